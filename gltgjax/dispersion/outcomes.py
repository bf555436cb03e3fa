"""From what happened at each node to the `Samples`, which have the samples last here."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.status import Status, ok_or_impact
from gltgjax.dispersion.delivery import BPlaneMap, Lookahead, b_plane
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.samples import Arrival, Samples
from gltgjax.dispersion.simulate import FlightState, Step
from gltgjax.dispersion.timeline import Timeline
from gltgjax.targeting.constraints import Constraints
from gltgjax.targeting.target import Target


class Outcomes(eqx.Module):
    """Measures a mission's flights.

    Attributes:
        targets, goals: Each target, and its rows.
        aimed_at: For each burn, the number of the target that it is retargeted for.
        deliveries: For each burn before the last one to a flyby, how its B-plane is found; else None.
    """

    timeline: Timeline
    targets: tuple[Target, ...]
    goals: tuple[Constraints, ...]
    deliveries: tuple[tuple[Lookahead, BPlaneMap] | None, ...]
    aimed_at: tuple[int, ...] = eqx.field(static=True)

    def __call__(
        self, start: FlightState, steps: Sequence[Step], flights: Flights, adaptive: bool
    ) -> Samples:
        count, status = start.x.shape[1], steps[-1].after.status
        arrivals = tuple(self._arrival(number, steps, flights) for number in range(len(self.targets)))
        burns, planes = [steps[node] for node in self.timeline.burns], []
        for step, number, delivery in zip(burns, self.aimed_at, self.deliveries, strict=True):
            plane = arrivals[number].b_plane
            if delivery:
                plane, coarse = self._delivered(self.goals[number], *delivery, step, flights)
                status = xp.where(coarse & ok_or_impact(status), np.int32(Status.OVER_TOLERANCE), status)
            planes.append(xp.full((3, count), xp.nan) if plane is None else plane)

        def made(step: Step) -> tuple[Array, ...]:
            each = step.before.time, step.before.x, step.estimate, step.commanded, step.dv
            return tuple(xp.where(step.before.ok, leaf, xp.nan) for leaf in each)

        times, states, estimates, commanded, dv = map(xp.stack, zip(*map(made, burns), strict=True))
        last = arrivals[-1]
        return Samples(
            status=status,
            x0=start.x,
            times=times,
            states=states,
            estimates=estimates,
            commanded=commanded,
            dv=dv,
            end_time=last.time,
            state=last.state,
            achieved=last.achieved,
            b_plane=xp.stack(planes) if any(target.is_flyby for target in self.targets) else None,
            impact_radius=last.impact_radius,
            adaptive=xp.full(count, adaptive),
            arrivals=arrivals,
            aimed_at=self.aimed_at,
        )

    def _arrival(self, number: int, steps: Sequence[Step], flights: Flights) -> Arrival:
        place, goals = self.timeline.targets[number], self.goals[number]
        truth = steps[place.node].after if place.after else steps[place.node].before
        x = truth.x - flights.propagator.body(goals.body, truth.time)[:6]
        arrival = Arrival.of(self.targets[number], goals.catalogue, truth.time, x)
        arrived = ok_or_impact(truth.status) & xp.isfinite(x[0])
        return jax.tree.map(lambda leaf: xp.where(arrived, leaf, xp.nan), arrival)

    def _delivered(
        self, goals: Constraints, lookahead: Lookahead, plane_map: BPlaneMap, step: Step, flights: Flights
    ) -> tuple[Array, Array]:
        """The B-plane that a burn leads to, and where the mesh was too coarse for the flight to it."""
        truth = lookahead.flown(step, flights)
        x = truth.x - flights.propagator.body(goals.body, truth.time)[:6]
        plane = b_plane(goals, truth.time, x).values + plane_map.correction(x, truth.deviations)
        return for_all(plane, x.shape[1]), truth.status == Status.OVER_TOLERANCE
