"""The order of a mission's nodes, and the stops at which its dispersed flights pause.

It is what a campaign keeps when its numbers move: nothing here is ever differentiated.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar, norm
from gltgjax.dispersion.reference import Reference
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.problem import Phase, Problem
from gltgjax.trajectory.flight import Propagator
from gltgjax.twobody.osculating import speed_at_infinity

_APPROACH_RADII = 25  # of a hyperbola's periapsis, at which propagation pauses before it
_LEAD = 0.25  # of the coast before an event, which is the most by which that pause precedes it


class Place(NamedTuple):
    """One node.

    Attributes:
        burn: The number of the maneuver there, if any; it is `planned` unless it is zero in the plan.
        timing: What sets its time.
        previous, pause, stop: The stop of the node before; the one where a window's decision is due, or the
            search for an event begins; and its own.
        on_time: Whether all samples pass it at the plan's time.
    """

    burn: int | None
    planned: bool
    timing: Literal["time", "window", "event"]
    previous: int
    pause: int
    stop: int
    on_time: bool


class TargetPlace(NamedTuple):
    """The `node` at which a target applies, just `after` its impulse or else before.

    Attributes:
        checkpoint: For a flyby, a stop well short of it. The osculating B-plane there is a smooth stand-in
            for that at periapsis, however badly a flight is aimed.
        aims_at_plan: Burns are aimed at the plan's B·T, B·R and time of periapsis, and not at its own goals.
    """

    node: int
    after: bool
    checkpoint: int
    aims_at_plan: bool


class Timeline(eqx.Module):
    """The `places` of the nodes, as `Nodes` numbers them and then the end; and those of the `targets`.

    Each stop after the start comes `leads` seconds before the node that is its owner.
    """

    places: tuple[Place, ...] = eqx.field(static=True)
    targets: tuple[TargetPlace, ...] = eqx.field(static=True)
    owners: tuple[int, ...] = eqx.field(static=True)
    leads: Float[Array, " stops-1"]

    @classmethod
    def of(cls, problem: Problem, reference: Reference, propagator: Propagator) -> "Timeline":
        """That of a problem's plan, whose numbers must be known."""
        nodes, times = Nodes.of(problem), reference.times
        ends_at_burn = problem.target.ending == "burn"
        count = len(nodes.active) + (not ends_at_burn)
        at = [(each.node, each.after) for each in nodes.waypoints] + [(count - 1, ends_at_burn)]
        arrivals = _arrivals(problem, nodes, reference, [node for node, _ in at])
        leads, events = {}, {event.node: event.goals for event in nodes.events}
        for node in events.keys() & nodes.burns:
            body = propagator.body(events[node].body, times[node, None])[:6, 0]
            leads[node] = _approach(reference.states[node] - body, events[node].catalogue.mu)
        leads |= arrivals

        stops, places, checkpoints = list[tuple[int, float]](), list[Place](), dict[int, int]()

        def latest() -> float:
            return float(times[stops[-1][0]] - stops[-1][1] if stops else problem.start)

        for node in range(count):
            previous = len(stops)
            for arrival, lead in arrivals.items():  # a late cleanup comes after the checkpoint
                if node < arrival and arrival not in checkpoints and times[node] > times[arrival] - lead:
                    stops.append((arrival, lead))
                    checkpoints[arrival] = len(stops)
            timing: Literal["time", "window", "event"] = "time"
            if node in leads:
                timing, lead = "event", leads[node]
                if node in checkpoints or node not in arrivals:
                    lead = np.fmin(lead, _LEAD * (times[node] - latest()))
                stops.append((node, lead))
                checkpoints.setdefault(node, len(stops))
            elif node in nodes.burns and np.ptp(nodes.windows[node]) > 0:
                timing = "window"
                stops.append((node, 0.0))
            stops.append((node, 0.0))
            burn = nodes.burns.index(node) if node in nodes.burns else None
            burn_before = [place.timing for place in places if place.burn is not None][-1:]
            on_time = timing == "time" and burn_before in ([], ["time"])
            planned, pause = burn is not None and bool(nodes.active[node]), len(stops) - (timing != "time")
            places.append(Place(burn, planned, timing, previous, pause, len(stops), on_time))

        aims = {phase.targets[-1] for phase in problem.phases() if _aims_at_plan(problem, reference, phase)}
        targets = tuple(
            TargetPlace(node, after, checkpoints.get(node, places[node].stop), number in aims)
            for number, (node, after) in enumerate(at)
        )
        owners, before = zip(*stops, strict=True)
        return cls(tuple(places), targets, owners, np.array(before))

    @property
    def burns(self) -> list[int]:
        """The node of each burn."""
        return [node for node, place in enumerate(self.places) if place.burn is not None]

    @property
    def leaders(self) -> tuple[int, ...]:
        """For each stop, the stop whose delay it copies: the pause before an event follows that event."""
        follows = {place.pause: place.stop for place in self.places if place.timing == "event"}
        return tuple(follows.get(stop, stop) for stop in range(len(self.owners) + 1))

    def times(self, start: Scalar, reference: Reference) -> Float[Array, " stops"]:
        """The plan's time at each stop."""
        return xp.append(start, reference.times[np.array(self.owners)] - self.leads)


def _arrivals(problem: Problem, nodes: Nodes, reference: Reference, at: list[int]) -> dict[int, float]:
    """The nodes `at` which a flight meets its own periapsis or entry, with the lead of the pause before."""
    found = {}
    for number, (target, node) in enumerate(zip(problem.targets, at, strict=True)):
        if target.at_periapsis or target.ending == "entry":
            earlier = [*np.flatnonzero(nodes.active[:node]), *(each for each in at if each < node)]
            coast = reference.times[node] - reference.times[np.array(earlier, int)].max(initial=problem.start)
            found[node] = float(np.fmin(_approach(reference.arrivals[number], target.mu), _LEAD * coast))
    return found


def _approach(x: Array, mu: Scalar) -> Scalar:
    """The time that a hyperbola takes from the pause to `x`; NaN for an ellipse."""
    return _APPROACH_RADII * norm(x[:3]) / speed_at_infinity(x, mu)


def _aims_at_plan(problem: Problem, reference: Reference, phase: Phase) -> bool:
    """Whether a flyby has freedom that a later target depends on. A capture at an event needs no time."""
    target, later = problem.targets[phase.targets[-1]], problem.rules[phase.burns.stop :]
    if not (target.is_flyby and phase.targets.stop < len(problem.targets)):
        return False
    if np.isnan(speed_at_infinity(reference.arrivals[phase.targets[-1]], target.mu)):
        return False  # an ellipse has no B-plane
    burn_follows = problem.afters[phase.targets.stop] >= phase.burns.stop
    captures = burn_follows and later[0].event and later[0].body == target.body
    return not target.fixes_b_plane or (target.free_end and not captures)
