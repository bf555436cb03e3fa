"""Turns the record of each node into `Samples`. Here the samples are still on the last axis."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.status import Status, ok_or_impact
from gltgjax.dispersion.delivery import BPlaneMap, Lookahead, b_plane
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.samples import Arrival, Samples
from gltgjax.dispersion.simulate import Fired, FlightState, Step
from gltgjax.dispersion.timeline import Timeline
from gltgjax.goals.constraints import Constraints
from gltgjax.goals.target import Target


class Outcomes(eqx.Module):
    """Measures a batch of flights: their burns, their arrival at each target and their B-planes.

    Attributes:
        targets, goals: Each target, and its constraints.
        aimed_at: For each burn, the number of the target that it is retargeted for.
        deliveries: For each burn, how to find the B-plane that it leads to. It is None for the last burn
            before a flyby, whose B-plane is the arrival's, and for a burn with no flyby ahead.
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
            fields = step.before.time, step.before.x, step.estimate, step.commanded, step.dv
            return tuple(xp.where(step.before.ok, leaf, xp.nan) for leaf in fields)

        times, states, estimates, commanded, dv = map(xp.stack, zip(*map(made, burns), strict=True))
        last, masses = arrivals[-1], None
        if start.tanks:
            after = [
                xp.where(step.before.ok, step.after.tanks.mass, xp.nan) for step in burns if step.after.tanks
            ]
            masses = xp.stack(for_all([start.tanks.mass, *after], count))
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
            b_plane=xp.stack(planes) if self.timeline.has_b_plane else None,
            impact_radius=last.impact_radius,
            adaptive=xp.full(count, adaptive),
            arrivals=arrivals,
            aimed_at=self.aimed_at,
            masses=masses,
            firings=tuple(map(_fired, burns)),
        )

    def _arrival(self, number: int, steps: Sequence[Step], flights: Flights) -> Arrival:
        place, goals = self.timeline.targets[number], self.goals[number]
        truth = steps[place.node].after if place.after else steps[place.node].before
        x = truth.x - flights.propagator.body(goals.body, truth.time)[:6]
        arrival = Arrival.of(self.targets[number], goals.goal_functions, truth.time, x, place.has_b_plane)
        arrived = ok_or_impact(truth.status) & xp.isfinite(x[0])
        return jax.tree.map(lambda leaf: xp.where(arrived, leaf, xp.nan), arrival)

    def _delivered(
        self, goals: Constraints, lookahead: Lookahead, plane_map: BPlaneMap, step: Step, flights: Flights
    ) -> tuple[Array, Array]:
        """The B-plane that a burn leads to, and a flag for the samples that the mesh was too coarse for."""
        truth = lookahead.flown(step, flights)
        x = truth.x - flights.propagator.body(goals.body, truth.time)[:6]
        plane = b_plane(goals, truth.time, x).values + plane_map.correction(x, truth.deviations)
        return for_all(plane, x.shape[1]), truth.status == Status.OVER_TOLERANCE


def _fired(step: Step) -> Fired | None:
    return jax.tree.map(lambda leaf: xp.where(step.before.ok, leaf, xp.nan), step.fired)
