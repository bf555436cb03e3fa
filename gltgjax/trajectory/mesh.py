"""The mesh propagator: a batch flown by Störmer's method, on steps chosen about a reference trajectory."""

import dataclasses
from typing import Any

from jaxtyping import Float, Int

from gltgjax.core.backend import Array, xp
from gltgjax.core.status import Status, first_failure
from gltgjax.propagation.batch.integrator import Integrated, Integrator
from gltgjax.trajectory.flight import Arcs, Propagator, States, Trajectory


class OnMesh(Propagator):
    """Arcs between the stops of a mesh, each sample at its own times. It gives no Φ.

    A sample that the mesh does not hold to its tolerance has the status OVER_TOLERANCE.

    Attributes:
        times: The reference's time at each stop. A flight passes the stops within an arc at these times,
        leaders: unless the arc ends at their leader, with which they then move. Most lead themselves.
        reach: The `Integrator`'s, for a free end.
    """

    integrator: Integrator
    times: Float[Array, " stops"]
    leaders: Int[Array, " stops"]
    reach: Array | None = None

    def with_free_end(self) -> "OnMesh":
        """The same propagator, in which the last stop may move even if it is traced."""
        return dataclasses.replace(self, integrator=dataclasses.replace(self.integrator, reach=self.reach))

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        assert trajectory.stops is not None
        first, last = trajectory.stops[number], trajectory.stops[number + 1]
        stops = xp.arange(len(self.times))[:, None]
        early = trajectory.times[number] - self.times[first]
        late = trajectory.times[number + 1] - self.times[last]
        moves = (stops == last) | (self.leaders[:, None] == last)
        delays = xp.where(stops == first, early, xp.where(moves, late, 0.0))
        flown = self.integrate(x, first, last, delays, trajectory)
        coarse = ~(flown.excess <= 1) | ((first == last) & (early != late))
        return Arcs(flown.x, flown.lowest, first_failure((coarse, Status.OVER_TOLERANCE)))

    def integrate(
        self, x: States, first: Any, last: Any, delays: Array, trajectory: Trajectory
    ) -> Integrated:
        return self.integrator(x, first, last, delays, trajectory.deviations)
