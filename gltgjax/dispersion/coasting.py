"""The dispersion of a flight without burns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gltgjax.core.backend import host, take
from gltgjax.core.drivers import to_host
from gltgjax.core.status import Status
from gltgjax.dispersion.draws import Draws, draw
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.linear_model import with_sensitivities
from gltgjax.dispersion.meshing import extremes, pilot_draws, with_stragglers
from gltgjax.forces.base import Force
from gltgjax.propagation.batch.integrator import Integrator
from gltgjax.propagation.batch.planning import Pilots, plan_mesh
from gltgjax.propagation.batch.table import tabulate
from gltgjax.runtime.devices import CPU_CHUNK
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Propagator, Trajectory, fly
from gltgjax.trajectory.mesh import OnMesh


class Coasts(NamedTuple):
    """Dispersed coasts, with the samples last. One that passes through a body fails by IMPACT."""

    status: np.ndarray
    x0: np.ndarray
    state: np.ndarray
    adaptive: np.ndarray


class DispersedCoast:
    """The coasts that `errors` make of one from `x0` at `t0`, for `duration` seconds.

    Attributes:
        deviation: Of the end state for one sigma of each error, a column for each.
    """

    def __init__(self, force: Force, x0: Any, t0: float, duration: float, errors: Errors, tol: float) -> None:
        self._errors, self._stops = to_host(errors), np.array([0.0, duration])
        self._adaptive = Adaptive(to_host(force), np.asarray(t0), np.asarray(tol))
        self._nominal = Trajectory.coast(x0[:, None], self._stops[:1], self._stops[1:], (0, 1))
        with host():
            arcs, by_parameters = with_sensitivities(self._nominal, self._adaptive, self._errors)
            assert arcs.transitions is not None
            by_start = arcs.transitions[0, ..., 0] @ self._errors.start.inertial_root(x0)
        self.deviation = np.hstack([by_start, by_parameters[0] * self._errors.sigmas])

    def sampler(self, seed: int) -> Callable[[range, Callable[[int], None] | None], Coasts]:
        """A function `(samples, progress)` for flying a long run in parts."""
        on_the_mesh, adaptively = (
            functools.partial(self._fly, each) for each in (self._on_mesh(), self._adaptive)
        )
        longest = np.linalg.svd(self.deviation[:3])[2][0]

        def fly_samples(samples: range, progress: Callable[[int], None] | None) -> Coasts:
            draws = draw(seed, samples, 0, len(self._errors.sigmas))
            # Samples that are near one another meet the edges of shadows in the same steps.
            order = np.argsort(np.einsum("i,ik->k", longest, np.vstack([draws.start, draws.parameters])))
            coasts = with_stragglers(on_the_mesh, adaptively, take(draws, order), progress)
            return take(coasts, np.argsort(order))

        return fly_samples

    @host()
    def _on_mesh(self) -> OnMesh:
        force, epoch, width = self._adaptive.force, self._adaptive.epoch, CPU_CHUNK
        x = self._dispersed(pilot_draws(0, len(self._errors.sigmas))).x0
        pilots = Pilots(x, *np.repeat(self._stops[:, None], x.shape[1], axis=1))
        pilots = extremes([(pilots, np.zeros(x.shape[1]))], Pilots(self._nominal.x0, *self._nominal.times))
        mesh = plan_mesh(force, epoch, self._stops, [pilots], float(self._adaptive.tol), width=width)
        integrator = Integrator.of(force, tabulate(force, mesh, epoch, self._stops), width)
        return OnMesh(force, epoch, integrator, self._stops, np.arange(2))

    def _dispersed(self, draws: Draws) -> Trajectory:
        x0 = self._nominal.x0 + self._errors.start.error(self._nominal.x0, draws.start)
        return self._nominal._replace(x0=x0, deviations=self._errors.deviations(draws.parameters))

    @host()
    def _fly(self, propagator: Propagator, draws: Draws) -> Coasts:
        arcs = fly(trajectory := self._dispersed(draws), propagator)
        status = arcs.failure_or_impact(True)
        state, adaptive = np.where(status == Status.OK, arcs.states[0], np.nan), propagator is self._adaptive
        return Coasts(status, np.asarray(trajectory.x0), state, np.full(status.shape, adaptive))
