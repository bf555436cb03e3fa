"""The target-point rule of Howell and Pernicka, "Station-Keeping Method for Libration Point Trajectories"."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from gltgjax.core.arrays import as_float
from gltgjax.core.backend import Array, xp
from gltgjax.core.checks import known
from gltgjax.core.linalg import apply, matmul
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import Command, Commander, FlightState, Schedule
from gltgjax.keeping.cycles import Course
from gltgjax.keeping.rule import CycleView, Following, Opportunity, offset_of
from gltgjax.trajectory.flight import ok_for

MOST_POINTS = 8


class _Misses(NamedTuple):
    """At each point, the miss in position over the time until then (km/s).

    It is `coasting` for a flight from the reference itself, and has derivatives by the offset and the burn.
    """

    coasting: Float[Array, "points 3"]
    by_offset: Float[Array, "points 3 7"]
    by_burn: Float[Array, "points 3 3"]


class TargetPoints(Following):
    """Each burn trades its own size against the distance from the reference at some later times.

    It minimises Δv² + Σ weight (miss / time)², where each miss is that of the position so much time after
    the burn. The misses come from the reference's transition matrices, so nothing is iterated.

    Args:
        after: Those times (s), one or several.
        weights: One for all the points, or one for each. A greater weight keeps the flight nearer.

    Raises:
        ValueError: A time or a weight is not positive, their numbers differ, or there are over 8 points.
    """

    weights: Float[Array, " points"]
    after: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, after: ArrayLike, weights: ArrayLike = 1.0) -> None:
        self.after = tuple(np.ravel(np.asarray(after, float)).tolist())
        if not (0 < len(self.after) <= MOST_POINTS and all(0 < time < np.inf for time in self.after)):
            raise ValueError(f"after must be from 1 to {MOST_POINTS} positive times, not {list(self.after)}")
        given, numbers = as_float(weights), known(weights)
        if given.shape not in ((), (len(self.after),)):
            raise ValueError(f"weights must be one number, or one for each of the {len(self.after)} points")
        if numbers is not None and not np.all((numbers > 0) & np.isfinite(numbers)):
            raise ValueError(f"weights must be positive, not {numbers.tolist()}")
        self.weights = given * np.ones(len(self.after))

    def prepare(self, course: Course) -> _Misses:
        begins = course.times[:-1]
        course.check_reaches(begins[-1] + max(self.after), "the last burn aims at a point")
        points = []
        for time in self.after:
            reached, transitions = course.flown_to(begins + time)
            coasting, by_start = (reached - course.reference.at(begins + time).T)[:3], transitions[:3]
            by_offset = matmul(by_start, course.model.by_offset[..., :-1])
            points.append([own / time for own in (coasting, by_offset, by_start[:, 3:])])
        return _Misses(*(np.moveaxis(np.stack(field), -1, 0) for field in zip(*points, strict=True)))

    def opportunities(self, view: CycleView) -> tuple[Opportunity, ...]:
        return (Opportunity(_Feedback(self, view)),)

    def gains(self, prepared: _Misses) -> Float[Array, "3 7 cycles"]:
        return xp.moveaxis(self.burn_for(prepared.by_burn, prepared.by_offset), 0, -1)

    def burn_for(self, by_burn: Array, misses: Float[Array, "... points 3 n"]) -> Float[Array, "... 3 n"]:
        """The best burn for each column of `misses`."""
        weighted = self.weights[:, None, None] * by_burn
        normal = xp.eye(3) + xp.einsum("...pki,...pkj->...ij", weighted, by_burn)
        return -xp.linalg.solve(normal, xp.einsum("...pki,...pkj->...ij", weighted, misses))


class _Feedback(Commander):
    rule: TargetPoints
    view: CycleView

    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        cycle, misses = self.view.cycle, self.view.prepared
        offset = offset_of(estimate, self.view.surface, cycle.begin, cycle.rotating)
        gain = self.rule.burn_for(misses.by_burn, misses.by_offset)
        dv = self.rule.burn_for(misses.by_burn, misses.coasting[..., None]) + apply(gain[..., None], offset)
        return Command(estimate.time, dv, ok_for(dv), ok_for(dv)), schedule
