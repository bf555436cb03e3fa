"""The cycles of station-keeping: when each begins, and where the reference is then."""

import dataclasses
import functools
import math
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from gltgjax.core.arrays import as_shape
from gltgjax.core.backend import Array
from gltgjax.core.drivers import to_host
from gltgjax.core.messages import suggestion
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State
from gltgjax.environment.bodies import DAY
from gltgjax.environment.rotating import Corotating
from gltgjax.forces.base import Force, check_force
from gltgjax.keeping.passages import LocalModel, Passages, Surface, off_plane, passages_of, radial_motion
from gltgjax.libration.reference import ReferenceOrbit
from gltgjax.trajectory.flight import Trajectory, fly

MOST_CYCLES = 20_000
EVENTS = {
    "apoapsis": radial_motion,
    "periapsis": radial_motion,
    "far_crossing": off_plane,
    "near_crossing": off_plane,
}

_ROUNDING = 1e-6  # of a cycle


class InitialOrbit(eqx.Module):
    """Where a flight starts that is kept within a deadband, and so has no reference to follow.

    Args:
        force: A `Force`, or a sum of them.
        x0, t0: The initial state (km, km/s), and its time in TDB seconds past J2000.
    """

    force: Force
    x0: State
    t0: Scalar

    def __init__(self, force: Force, x0: ArrayLike, t0: ArrayLike) -> None:
        check_force(force)
        self.force, self.x0, self.t0 = force, as_shape(x0, (6,), "x0"), as_shape(t0, (), "t0")


class Cycle(NamedTuple):
    """One cycle, or with a first axis all of them. Times are the reference's, in seconds after the epoch.

    Attributes:
        begin, end: Its burns are at the beginning.
        middle: The time of the opposite event, such as the periapsis, or else halfway.
        state: The reference's at the beginning; zero without a reference.
        rotating, rotating_end: The reference's state in its frame, at both ends.
    """

    begin: Scalar
    middle: Scalar
    end: Scalar
    state: State
    rotating: State
    rotating_end: State


@dataclasses.dataclass(frozen=True)
class Course:
    """What a rule is told as it is prepared. Its methods run on the host.

    Attributes:
        orbit: The reference, or the start of a flight that has none.
        times: The beginning of each cycle, and then the end of the last.
        surface, passages: If the cycles begin at an event, its surface, and where the reference meets that.
    """

    orbit: ReferenceOrbit | InitialOrbit
    times: Float[np.ndarray, " cycles+1"]
    middles: Float[np.ndarray, " cycles"]
    surface: Surface
    passages: Passages | None = None

    @classmethod
    def of(
        cls, orbit: ReferenceOrbit | InitialOrbit, duration: float, at: str | None, every: float | None
    ) -> "Course":
        """The fewest whole cycles that cover a `duration`, which begin `at` an event or `every` so often."""
        if (at is None) == (every is None):
            raise ValueError("give either `at`, an event, or `every`, the time between burns")
        if at is not None and at not in EVENTS:
            raise ValueError(
                f"unknown event {at!r}; {suggestion(at, EVENTS, 'they are ' + ', '.join(EVENTS))}"
            )
        frame = getattr(orbit, "frame", None) or Corotating(np.zeros(3))
        surface = to_host(Surface(orbit.force, frame, orbit.t0, EVENTS[at or "far_crossing"]))
        if every is not None:
            if (count := math.ceil(duration / every - _ROUNDING)) > MOST_CYCLES:
                raise ValueError(f"that makes {count:,} cycles, and the most is {MOST_CYCLES:,}")
            times = every * np.arange(max(count, 1) + 1)
            course = cls(orbit, times, times[:-1] + every / 2, surface)
        else:
            passages = _passages(orbit, surface, str(at))
            course = cls(orbit, *_between_events(passages, duration, str(at)), surface, passages)
        if isinstance(orbit, ReferenceOrbit):
            course.check_reaches(course.times[-1], "the last cycle ends")
        return course

    @property
    def at_events(self) -> bool:
        return self.passages is not None

    def crossings(self) -> Float[np.ndarray, " crossings"]:
        """The times at which the reference crosses the x-z plane of its frame."""
        if self.passages is not None and self.surface.function is off_plane:
            return self.passages.times
        return passages_of(self.reference, self.surface.plane()).times

    @property
    def reference(self) -> ReferenceOrbit:
        self.check_has_reference()
        return cast(ReferenceOrbit, self.orbit)

    def check_has_reference(self) -> None:
        if not isinstance(self.orbit, ReferenceOrbit):
            raise ValueError("this rule follows a reference, so it needs a ReferenceOrbit")

    @functools.cached_property
    def states(self) -> Float[np.ndarray, "cycles+1 6"]:
        """The reference's at the `times`. Without one, the first is the start and the rest are zero."""
        if isinstance(self.orbit, ReferenceOrbit):
            return self.orbit.at(self.times)
        return np.eye(len(self.times), 1) * np.asarray(self.orbit.x0)

    @functools.cached_property
    def model(self) -> LocalModel:
        """The reference's at the `times`."""
        self.check_has_reference()
        return self.surface.linearised(self.times, self.states.T)

    def cycles(self) -> Cycle:
        rotating = self.model.rotating.T if isinstance(self.orbit, ReferenceOrbit) else 0 * self.states
        return Cycle(
            self.times[:-1], self.middles, self.times[1:], self.states[:-1], rotating[:-1], rotating[1:]
        )

    def check_reaches(self, time: float, what: str) -> None:
        """Raise `ValueError` unless the reference lasts until `time`, at which `what` happens."""
        if time > self.reference.duration * (1 + 1e-9):
            raise ValueError(
                f"the reference ends too soon, on day {self.reference.duration / DAY:,.1f}: {what} on day "
                f"{time / DAY:,.1f}"
            )

    def flown_to(self, ends: Float[np.ndarray, " cycles"]) -> tuple[Float[Array, "6 cycles"], Array]:
        """The state at one of `ends` of a coast from the reference at each cycle's beginning, and its Φ."""
        coast = Trajectory.coast(self.states[:-1].T, self.times[:-1], ends)
        arcs = fly(coast, self.reference.propagator())
        if (failed := arcs.failure[arcs.failure != Status.OK]).size:
            raise ValueError(f"the reference cannot be flown: {Status(int(failed[0])).advice}")
        assert arcs.transitions is not None
        return arcs.states[0], arcs.transitions[0]


def _passages(orbit: ReferenceOrbit | InitialOrbit, surface: Surface, at: str) -> Passages:
    """Those of the event `at`, and of its opposite."""
    if not isinstance(orbit, ReferenceOrbit):
        raise ValueError("burns at an event need a reference that has it; without one, give `every`")
    if surface.function is off_plane and orbit.frame is None:
        raise ValueError(f"{at} needs a reference that has a rotating frame")
    passages = passages_of(orbit, surface)
    if len(passages.times) < 3:
        raise ValueError(f"the reference does not pass {at} twice")
    return passages


def _between_events(passages: Passages, duration: float, at: str) -> tuple[np.ndarray, np.ndarray]:
    """The times of an event until a `duration` after the first, and those of the opposite event between."""
    first = int(passages.rises[0] != _rises(passages, at))
    events, opposite = passages.times[first::2], passages.times[first + 1 :: 2]
    count = max(int(np.searchsorted(events - events[0], duration - _ROUNDING * np.diff(events).mean())), 1)
    if count >= len(events):
        raise ValueError(
            f"the reference ends too soon: its last {at} is on day {events[-1] / DAY:,.1f}, and the cycles "
            f"need one on day {(events[0] + duration) / DAY:,.1f} or later"
        )
    return events[: count + 1], opposite[:count]


def _rises(passages: Passages, at: str) -> bool:
    """Whether the surface's function rises at an event."""
    if EVENTS[at] is radial_motion:
        return at == "periapsis"
    rising, falling = (passages.distances[own].mean() for own in (passages.rises, ~passages.rises))
    return bool(rising > falling) == (at == "far_crossing")
