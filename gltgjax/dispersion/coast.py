"""The dispersion of a flight without burns: the closed loop with no node but its end."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gltgjax.core.backend import Array, host, xp
from gltgjax.core.drivers import to_host
from gltgjax.dispersion import running
from gltgjax.dispersion.draws import as_seed
from gltgjax.dispersion.engines import Idle
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.linear_model import with_sensitivities
from gltgjax.dispersion.navigation import Dispersed, Stated
from gltgjax.dispersion.pilots import extremes, pilot_draws
from gltgjax.dispersion.policies import Given
from gltgjax.dispersion.simulate import ClosedLoop, FlightState, Node, Step
from gltgjax.dispersion.triggers import At
from gltgjax.forces.base import Force
from gltgjax.propagation.batch.integrator import Integrator
from gltgjax.propagation.batch.planning import Pilots, plan_mesh
from gltgjax.propagation.batch.table import tabulate
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory
from gltgjax.trajectory.mesh import OnMesh


class Coasts(NamedTuple):
    """Dispersed coasts, with the samples last. One that passes through a body fails by IMPACT."""

    status: Array
    x0: Array
    state: Array
    adaptive: Array


class DispersedCoast:
    """The coasts that `errors` make of one from `x0` at `t0`, for `duration` seconds.

    Attributes:
        deviation: Of the end state for one sigma of each error, a column for each.
    """

    def __init__(self, force: Force, x0: Any, t0: float, duration: float, errors: Errors, tol: float) -> None:
        errors, self._stops = to_host(errors), np.array([0.0, duration])
        self._adaptive = Adaptive(to_host(force), np.asarray(t0), np.asarray(tol))
        self._launcher = Dispersed(x0, np.zeros(()), errors)
        nominal = Trajectory.coast(x0[:, None], self._stops[:1], self._stops[1:])
        with host():
            arcs, by_parameters = with_sensitivities(nominal, self._adaptive, errors)
            assert arcs.transitions is not None
            by_start = arcs.transitions[0, ..., 0] @ errors.start.error(x0[:, None], np.eye(6))
        self.deviation = np.hstack([by_start, by_parameters[0] * errors.sigmas])

    def sampler(self, seed: int) -> Callable[[range, Callable[[int], None] | None], Coasts]:
        """A function `(samples, progress)` for flying a long run in parts."""
        end = Node(At(self._stops[1], (0, 1), True), Stated(), Given(np.zeros(3)), Idle())
        loop, parameters = ClosedLoop(self._launcher, (end,), ()), len(self._launcher.errors.sigmas)
        # Samples that are near one another meet the edges of shadows in the same steps.
        longest = np.linalg.svd(self.deviation[:3])[2][0]
        simulation = running.Simulation(
            loop, _coasts, self._on_mesh(), self._adaptive, (0, parameters), longest
        )
        fly = running.sampler(simulation, as_seed(seed))
        return lambda samples, progress: fly(np.arange(samples.start, samples.stop), progress).rows

    @host()
    def _on_mesh(self) -> OnMesh:
        force, epoch, stops = self._adaptive.force, self._adaptive.epoch, self._stops
        x = self._launcher.launch(pilot_draws(0, len(self._launcher.errors.sigmas))).x
        pilots = Pilots(x, *np.repeat(stops[:, None], x.shape[1], axis=1))
        pilots = extremes(
            [(pilots, np.zeros(x.shape[1]))], Pilots(self._launcher.x0[:, None], *stops[:, None])
        )
        mesh = plan_mesh(force, epoch, stops, [pilots], float(self._adaptive.tol))
        integrator = Integrator(force, tabulate(force, mesh, epoch, stops), None)
        return OnMesh(force, epoch, integrator, stops, (0, 1), mesh.arcs_with_edges())


def _coasts(start: FlightState, steps: Sequence[Step], flights: Flights, adaptive: bool) -> Coasts:
    end = steps[-1].after
    return Coasts(end.status, start.x, end.x, xp.full(end.status.shape, adaptive))
