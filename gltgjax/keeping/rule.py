"""What a rule of station-keeping is."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import length
from gltgjax.core.vectors import Scalar, State
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.policies import Custom, Policy
from gltgjax.dispersion.simulate import Commander, FlightState
from gltgjax.keeping.cycles import Course, Cycle
from gltgjax.keeping.passages import Surface
from gltgjax.runtime.devices import NARROW
from gltgjax.runtime.programs import each_sample

_ESCAPE = 0.1  # of the reference's greatest distance from the origin of its frame


class CycleView(NamedTuple):
    """One `cycle` as a rule sees it.

    Attributes:
        prepared: This cycle's row of what the rule's `prepare` gave.
        surface: The course's, which has the force, the frame and the epoch.
    """

    cycle: Cycle
    prepared: Any
    surface: Surface

    def stops(self, first: int, arcs: int = 1) -> tuple[int, ...]:
        """A `Trajectory`'s stops for so many `arcs` from `first` on. The rule's come first."""
        return tuple(range(first, first + arcs + 1))


class Opportunity(NamedTuple):
    """A burn of a cycle: its `policy`, and how long after the cycle's beginning it is decided.

    The policy of one that `waits` may command a later time, up to that of the next opportunity.
    """

    policy: Commander
    delay: Scalar | None = None
    waits: bool = False


class KeepingRule(eqx.Module):
    """A rule for the burns of each cycle of station-keeping."""

    @property
    def kinds(self) -> tuple[str, ...]:
        """A name for each burn of a cycle, if they have different purposes."""
        return ()

    @property
    def arcs(self) -> int:
        """How many different arcs it flies in a cycle, as for a prediction."""
        return 0

    @property
    def burns(self) -> int:
        """The number of its opportunities in a cycle."""
        return 1

    @abc.abstractmethod
    def prepare(self, course: Course) -> Any:
        """What it needs to know of each cycle, as arrays with the cycles first. It runs on the host."""

    @abc.abstractmethod
    def opportunities(self, view: CycleView) -> tuple[Opportunity, ...]:
        """The burns of one cycle, in order. The first has no delay."""

    @abc.abstractmethod
    def distance(self, view: CycleView, truth: FlightState, flights: Flights) -> Float[Array, " samples"]:
        """How far (km) each flight is from where it should be, at the end of the cycle."""

    @abc.abstractmethod
    def limit(self, course: Course) -> float:
        """The `distance` beyond which a flight has escaped, unless the user gives another."""

    def gains(self, prepared: Any) -> Float[Array, "3 7 cycles"] | None:
        """Each cycle's burn by the estimate's offset (see `LocalModel`), if the rule has a linear form."""
        return None


class Following(KeepingRule):
    """A rule that follows a reference orbit."""

    def distance(self, view: CycleView, truth: FlightState, flights: Flights) -> Float[Array, " samples"]:
        cycle = view.cycle
        return length(offset_of(truth, view.surface, cycle.end, cycle.rotating_end)[:3])

    def limit(self, course: Course) -> float:
        times = np.append(course.times, course.middles)
        rotating = course.surface.linearised(times, course.reference.at(times).T).rotating
        return _ESCAPE * float(length(rotating[:3]).max())


class OwnRule(Following):
    """A user's `policy`, which is told the reference's state at the beginning of the cycle."""

    policy: Policy

    def prepare(self, course: Course) -> tuple[()]:
        course.check_has_reference()
        return ()

    def opportunities(self, view: CycleView) -> tuple[Opportunity, ...]:
        return (Opportunity(Custom(self.policy, view.cycle.state, xp.zeros(3))),)


def offset_of(
    flight: FlightState, surface: Surface, time: Scalar, rotating: State
) -> Float[Array, "7 samples"]:
    """That of each sample from the point of the reference which has this `time` and `rotating` state."""
    seen = each_sample(Surface.seen, surface, flight.time, flight.x, width=NARROW, title="the rotating frame")
    lateness = xp.broadcast_to(flight.time - time, seen.shape[1:])
    return xp.concatenate([seen - rotating[:, None], lateness[None]])
