"""The order of a mission's nodes, and the stops at which dispersed flights pause.

It is what a campaign keeps when its numbers move: nothing here is ever differentiated.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar, norm
from gltgjax.dispersion.reference import Reference
from gltgjax.goals.target import Target
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.problem import Phase, Problem
from gltgjax.trajectory.flight import Propagator, Trajectory
from gltgjax.twobody.osculating import speed_at_infinity

_APPROACH_RADII = 25  # propagation pauses this many periapsis radii before the periapsis of a hyperbola
_LEAD = 0.25  # but no earlier than this fraction of the coast before the event


class TimelineNode(NamedTuple):
    """Where one node lies among the stops, and what sets its time.

    Attributes:
        burn: The number of its maneuver; None at a target without one.
        planned: Whether that burn is other than zero in the plan.
        timing: Whether a fixed time, a window or an event sets its time.
        previous: The stop at which the previous node ends.
        pause: The stop at which a window's burn is decided, or the search for an event begins.
        stop: The stop of the node itself.
        resumes: The stop at which its burn ends. Only for a thrust arc is that later than `stop`.
        on_time: Whether all samples pass it, and leave it, at the plan's time.
    """

    burn: int | None
    planned: bool
    timing: Literal["time", "window", "event"]
    previous: int
    pause: int
    stop: int
    resumes: int
    on_time: bool

    @property
    def thrusts(self) -> bool:
        return self.resumes > self.stop

    @property
    def is_instant(self) -> bool:
        """Whether it is at a fixed time and takes no time."""
        return self.timing == "time" and not self.thrusts

    def stop_of(self, after: bool) -> int:
        """The stop just before its burn, or the one just `after` it."""
        return self.resumes if after else self.stop


class TargetPlace(NamedTuple):
    """Where a target applies: at a `node`, just `after` its impulse or else just before.

    Attributes:
        checkpoint: For a flyby, a stop well before it. The osculating B-plane there approximates that at
            periapsis, and stays smooth however badly a flight is aimed.
        aims_at_plan: Burns are aimed at the plan's B·T, B·R and time of periapsis, and not at its own goals.
        has_b_plane: It is a flyby, or an entry from a hyperbola.
    """

    node: int
    after: bool
    checkpoint: int
    aims_at_plan: bool
    has_b_plane: bool


class Timeline(eqx.Module):
    """The nodes and the stops of a mission, in the order of flight.

    Attributes:
        places: Each node as `Nodes` numbers them, and then the end of the flight.
        targets: Where each target applies.
        owners, leads: Stop k + 1 comes `leads[k]` seconds before the end of the plan's arc `owners[k]`.
            Stop 0 is the start.
        arcs: The plan's arc on which each of those stops lies. That is its owner, except for a checkpoint
            that comes before a late cleanup burn.
    """

    places: tuple[TimelineNode, ...] = eqx.field(static=True)
    targets: tuple[TargetPlace, ...] = eqx.field(static=True)
    owners: tuple[int, ...] = eqx.field(static=True)
    arcs: tuple[int, ...] = eqx.field(static=True)
    leads: Float[Array, " stops-1"]

    @classmethod
    def of(cls, problem: Problem, reference: Reference, propagator: Propagator) -> "Timeline":
        """The timeline of a problem's plan. The numbers must be concrete, not traced."""
        nodes, times = Nodes.of(problem), reference.times
        ends_at_burn = problem.target.ending == "burn"
        count = len(nodes.active) + (not ends_at_burn)
        at = [(waypoint.node, waypoint.after) for waypoint in nodes.waypoints] + [(count - 1, ends_at_burn)]
        flight = reference.flight(problem)
        arcs, ends = flight.node_arcs.tolist(), flight.times[1:, 0]
        arrivals = _arrivals(
            problem, nodes, reference, ends[flight.node_arcs[1:] - 1], [node for node, _ in at]
        )
        leads, events = {}, {event.node: event.goals for event in nodes.events}
        for node in events.keys() & nodes.burns:
            body = propagator.body(events[node].body, times[node, None])[:6, 0]
            leads[node] = _approach(reference.states[node] - body, events[node].goal_functions.mu)
        leads |= arrivals

        stops, places, checkpoints = list[tuple[int, int, float]](), list[TimelineNode](), dict[int, int]()

        def latest() -> float:
            return float(ends[stops[-1][0]] - stops[-1][2] if stops else problem.start)

        for node in range(count):
            previous, arc = len(stops), arcs[node]
            for arrival, lead in arrivals.items():  # a late cleanup comes after the checkpoint
                if node < arrival and arrival not in checkpoints and times[node] > times[arrival] - lead:
                    stops.append((arcs[arrival], arc, lead))
                    checkpoints[arrival] = len(stops)
            timing: Literal["time", "window", "event"] = "time"
            if node in leads:
                timing, lead = "event", leads[node]
                if node in checkpoints or node not in arrivals:
                    lead = np.fmin(lead, _LEAD * (times[node] - latest()))
                stops.append((arc, arc, lead))
                checkpoints.setdefault(node, len(stops))
            elif node in nodes.burns and np.ptp(nodes.windows[node]) > 0:
                timing = "window"
                stops.append((arc, arc, 0.0))
            stop = len(stops) + 1
            stops += [(burn_arc, burn_arc, 0.0) for burn_arc in range(arc, [*arcs, arcs[-1] + 1][node + 1])]
            burn = nodes.burns.index(node) if node in nodes.burns else None
            burn_before = [place for place in places if place.burn is not None][-1:]
            planned, pause = burn is not None and bool(nodes.active[node]), stop - (timing != "time")
            place = TimelineNode(burn, planned, timing, previous, pause, stop, len(stops), False)
            places.append(place._replace(on_time=all(passed.is_instant for passed in (place, *burn_before))))

        aims = {phase.targets[-1] for phase in problem.phases() if _aims_at_plan(problem, reference, phase)}
        planes = list(map(_has_b_plane, problem.targets, reference.arrivals))
        targets = tuple(
            TargetPlace(node, after, checkpoints.get(node, places[node].stop), number in aims, planes[number])
            for number, (node, after) in enumerate(at)
        )
        owners, passed, before = zip(*stops, strict=True)
        return cls(tuple(places), targets, owners, passed, np.array(before))

    @property
    def burns(self) -> list[int]:
        """The node of each burn."""
        return [node for node, place in enumerate(self.places) if place.burn is not None]

    @property
    def has_b_plane(self) -> bool:
        """Whether any target has a B-plane."""
        return any(target.has_b_plane for target in self.targets)

    @property
    def leaders(self) -> tuple[int, ...]:
        """For each stop, the stop whose delay it copies. The pause before an event copies the event's."""
        follows = {place.pause: place.stop for place in self.places if place.timing == "event"}
        return tuple(follows.get(stop, stop) for stop in range(len(self.owners) + 1))

    def times(self, flight: Trajectory) -> Float[Array, " stops"]:
        """The time at each stop of the plan's `flight`."""
        return xp.append(flight.times[0], flight.times[1 + np.array(self.owners), 0] - self.leads)


def _arrivals(
    problem: Problem, nodes: Nodes, reference: Reference, departures: Array, at: list[int]
) -> dict[int, float]:
    """For each target at a periapsis or another event, its node and the seconds by which a pause precedes it.

    `at` holds the node of every target, and `departures` the time at which the plan leaves each node.
    """
    found = {}
    for number, (target, node) in enumerate(zip(problem.targets, at, strict=True)):
        if target.at_periapsis or target.free_end:
            earlier = [*np.flatnonzero(nodes.active[:node]), *(other for other in at if other < node)]
            coast = reference.times[node] - departures[np.array(earlier, int)].max(initial=problem.start)
            found[node] = float(np.fmin(_approach(reference.arrivals[number], target.mu), _LEAD * coast))
    return found


def _approach(x: Array, mu: Scalar) -> Scalar:
    """The time that a hyperbola takes from the pause to `x`; NaN for an ellipse."""
    return _APPROACH_RADII * norm(x[:3]) / speed_at_infinity(x, mu)


def _has_b_plane(target: Target, x: Array) -> bool:
    return target.is_flyby or bool(target.is_entry and speed_at_infinity(x, target.mu) > 0)


def _aims_at_plan(problem: Problem, reference: Reference, phase: Phase) -> bool:
    """Whether dispersed burns should aim at the plan's B-plane in place of a flyby's own goals.

    They should if those goals leave some freedom, and a later target depends on how it is used. A free
    time of arrival does not count if a capture burn at an event follows.
    """
    target, later = problem.targets[phase.targets[-1]], problem.rules[phase.burns.stop :]
    if not (target.is_flyby and phase.targets.stop < len(problem.targets)):
        return False
    if np.isnan(speed_at_infinity(reference.arrivals[phase.targets[-1]], target.mu)):
        return False  # an ellipse has no B-plane
    burn_follows = problem.afters[phase.targets.stop] >= phase.burns.stop
    captures = burn_follows and later[0].event and later[0].body == target.body
    return not target.fixes_b_plane or (target.free_end and not captures)
