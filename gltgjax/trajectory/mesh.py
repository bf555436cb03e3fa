"""The mesh propagator: a batch flown by Störmer's method, on steps chosen about a reference trajectory."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.status import Status, first_failure
from gltgjax.propagation.batch.integrator import Integrator
from gltgjax.trajectory.flight import Arcs, Propagator, States, Trajectory


class OnMesh(Propagator):
    """Flies arcs between the stops of a mesh, stretched to each sample's own times. It gives no Φ.

    A sample whose estimated error exceeds the mesh's tolerance has the status OVER_TOLERANCE.

    Attributes:
        times: The reference's time at each stop.
        leaders: For each stop, the stop whose delay it copies. An arc that ends at that leader passes the
            stop equally late; any other stop within an arc is passed at the reference's time.
        edges: For each stop, whether the force has a kink, such as a shadow's edge, before the next stop.
    """

    integrator: Integrator
    times: Float[Array, " stops"]
    leaders: tuple[int, ...] = eqx.field(static=True)
    edges: tuple[bool, ...] = eqx.field(static=True)

    @property
    def gives_transitions(self) -> bool:
        return False

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        assert trajectory.stops is not None
        first, last = trajectory.stop(number), trajectory.stop(number + 1)
        integrator = (
            dataclasses.replace(self.integrator, bank=None) if trajectory.on_time else self.integrator
        )
        delays = self.delays(trajectory, number)
        edges = any(
            self.edges[trajectory.stops[0] : trajectory.stops[-1] if trajectory.onward is None else None]
        )
        flown = integrator(x, first, last, delays, trajectory.deviations_on(number), edges=edges)
        stands_still = (first == last) & (trajectory.times[number] != trajectory.times[number + 1])
        status = first_failure(
            (~xp.isfinite(x.sum(axis=0)), Status.NOT_FINITE),
            (~(flown.excess <= 1) | stands_still, Status.OVER_TOLERANCE),
        )
        return Arcs(flown.x, flown.lowest, status)

    def delays(self, trajectory: Trajectory, number: Any) -> Float[Array, "stops samples"]:
        """How late each sample passes each stop on one arc."""
        first, last = trajectory.stop(number), trajectory.stop(number + 1)
        early = trajectory.times[number] - self.times[first]
        late = trajectory.times[number + 1] - self.times[last]
        stops = np.arange(len(self.times))[:, None]
        moves = (stops == last) | (np.array(self.leaders)[:, None] == last)
        return xp.where(stops == first, early, xp.where(moves, late, 0.0))
