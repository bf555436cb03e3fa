"""A problem as the corrector sees it: nodes with bounded times and impulses, and rows to meet at them.

Each burn is a node, and so is each earlier target that has a time of its own. An event is one more row,
which holds its node's time. These are the interior-point constraints of Bryson and Ho, "Applied Optimal
Control", section 3.5.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from gltgjax.core.arrays import STATIC, record
from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import apply, transposed
from gltgjax.environment import bodies
from gltgjax.forces.gravity import central_field
from gltgjax.forces.legs import Legs
from gltgjax.goals.constraints import CROSSINGS, Constraints, Ending, GoalFunctions
from gltgjax.goals.target import Target
from gltgjax.targeting.controls import Bounds
from gltgjax.targeting.maneuver import WHENEVER, Rule
from gltgjax.targeting.problem import Problem
from gltgjax.trajectory.axes import Axes, NodeAxes
from gltgjax.trajectory.flight import Propagator

_EVENT_TOLERANCE = 10.0  # times that of a flight's own arrival, which makes it 1 ms at a periapsis


@record
class Waypoint:
    """Rows to be met at a `node`, just before its impulse or just `after` it."""

    goals: Constraints
    node: int = field(metadata=STATIC)
    after: bool = field(metadata=STATIC, default=False)


@record
class NodeEvent(Waypoint):
    """The event that times a node: that `number` of its kind since an earlier node, or the start for −1.

    It is not `constrained` as a row where a target's own rows say the same.
    """

    number: int = field(metadata=STATIC, default=1)
    since: int = field(metadata=STATIC, default=-1)
    constrained: bool = field(metadata=STATIC, default=True)


@record
class Nodes:
    """The nodes of a problem, and the `goals` at its end.

    Attributes:
        windows, magnitudes, active: As a `Problem`'s.
        directions: Of the burns that have one, in their `axes`; zero for the others.
        waypoints: One for each earlier target.
        burns: The node of each burn.
        following: The nodes of those whose rule says that they follow a flyby.
    """

    windows: Float[Array, "nodes 2"]
    magnitudes: Float[Array, " nodes"]
    active: Bool[Array, " nodes"]
    goals: Constraints
    directions: Float[Array, "nodes 3"] | None = None
    axes: NodeAxes | None = None
    events: tuple[NodeEvent, ...] = ()
    waypoints: tuple[Waypoint, ...] = ()
    burns: tuple[int, ...] = field(metadata=STATIC, default=())
    following: tuple[int, ...] = field(metadata=STATIC, default=())

    @classmethod
    def of(cls, problem: Problem) -> "Nodes":
        targets, afters, rules = problem.targets, problem.afters, problem.rules
        goals = [target.constraints() for target in targets]
        windows, burns, events, waypoints = list[Array](), list[int](), [], list[Waypoint]()
        for k, rule in enumerate(rules):
            since, node = burns[-1] if burns else -1, len(windows)
            burns.append(node)
            windows.append(problem.windows[k])
            if rule.event:
                met = bool(waypoints) and waypoints[-1].node == node and targets[len(waypoints) - 1].free_end
                row = _event(problem, rule, goals[np.searchsorted(afters, k)])
                events.append(NodeEvent(row, node, False, rule.number, since, not met))
            for number in [number for number, after in enumerate(afters[:-1]) if after == k]:
                target, target_node = targets[number], len(windows)
                if target.ending == "burn":
                    target_node = node
                elif afters[number + 1] == k or not _is_at(rules[k + 1], target):
                    windows.append(xp.asarray(WHENEVER if target.free_end else [target.end_time] * 2))
                    if target.free_end:
                        events.append(NodeEvent(goals[number].arrival(), target_node, False, 1, node, False))
                waypoints.append(Waypoint(goals[number], target_node, target.ending == "burn"))

        def spread(values: Array, other: Any) -> Array:
            return xp.stack([values[burns.index(n)] if n in burns else other for n in range(len(windows))])

        axes = tuple(_axes(problem, burns.index(n)) if n in burns else None for n in range(len(windows)))
        return cls(
            xp.stack(windows),
            spread(problem.magnitudes, np.nan),
            spread(problem.active, False),
            goals[-1],
            None if problem.directions is None else spread(problem.directions, np.zeros(3)),
            NodeAxes(axes) if any(axes) else None,
            tuple(events),
            tuple(waypoints),
            tuple(burns),
            tuple(node for node, rule in zip(burns, rules, strict=True) if rule.follows_flyby),
        )

    @property
    def constrained(self) -> list[Waypoint]:
        """All the rows: those of the earlier targets, of the events, and of the end as one more node."""
        events = [event for event in self.events if event.constrained]
        return [*self.waypoints, *events, Waypoint(self.goals, len(self.active))]

    @property
    def pinned(self) -> np.ndarray:
        """The nodes whose times matter even without a burn."""
        return np.isin(
            np.arange(len(self.active)), [waypoint.node for waypoint in (*self.events, *self.waypoints)]
        )

    @property
    def ranged(self) -> bool:
        return any(waypoint.goals.limits is not None for waypoint in self.constrained)

    @property
    def after_flybys(self) -> tuple[int, ...]:
        """The first active burn after each flyby, unless that is a capture."""
        flybys = [
            waypoint.node
            for waypoint in self.waypoints
            if waypoint.goals.goal_functions.has_flyby and waypoint.node not in self.burns
        ]
        later = [[node for node in self.following if node > flyby] for flyby in flybys]
        return tuple(sorted({nodes[0] for nodes in later if nodes}))

    def windowed(self, bounds: Bounds) -> Bool[Array, " nodes"]:
        """Which nodes are burns that may be made at any time of a window, by the first sample's `bounds`."""
        at_events = np.isin(np.arange(len(self.active)), [event.node for event in self.events])
        return (bounds.active & (bounds.upper > bounds.lower)[:-1])[:, 0] & ~at_events

    def column(self, name: str) -> Array:
        """One of the `Constraints`' columns, for all the rows."""
        return xp.concatenate([getattr(waypoint.goals, name) for waypoint in self.constrained])

    def limits(self) -> Float[Array, "2 rows 1"]:
        goals = [waypoint.goals for waypoint in self.constrained]
        return xp.hstack([xp.zeros((2, *g.wanted.shape)) if g.limits is None else g.limits for g in goals])

    def bounds(self, start: Array) -> Bounds:
        """When each sample's burns may be made from its `start` on."""
        flags = self.active, self.pinned
        return Bounds.of(start, self.windows, self.magnitudes, *flags, self.directions, self.goals)

    def times(self, of_burns: Array, of_targets: Array) -> Float[Array, " nodes"]:
        """The time of each node, given those of the burns and of the targets."""
        places = {waypoint.node: len(self.burns) + number for number, waypoint in enumerate(self.waypoints)}
        places |= {node: k for k, node in enumerate(self.burns)}
        return xp.concatenate([of_burns, of_targets])[np.array([places[n] for n in range(len(places))])]

    def of_burns(self, vectors: Float[Array, "burns n"]) -> Float[Array, "nodes n"]:
        """A vector for each node, given those of the burns; zero for the others."""
        return xp.stack(
            [
                vectors[self.burns.index(n)] if n in self.burns else 0 * vectors[0]
                for n in range(len(self.active))
            ]
        )

    def local(
        self, propagator: Propagator, times: Array, dv: Array, states: Array, stops: Sequence[int] = ()
    ) -> Array:
        """Inertial impulses `dv` in the controls' axes, given the `states` before them, at any `stops`."""

        def in_axes(node: int, axes: Axes) -> Array:
            x = states[node] - propagator.body(axes.body, times[node], stops[node] if stops else None)[:6]
            return apply(transposed(axes.matrix(x)), dv[node])

        if self.axes is None:
            return dv
        by_node = [in_axes(node, axes) if axes else dv[node] for node, axes in enumerate(self.axes.each)]
        return xp.stack(xp.broadcast_arrays(*by_node))

    def picked(self, chosen: Sequence[int] | Array, active: Array) -> "Nodes":
        """Only some nodes, of which some are `active`."""
        chosen, numbers = np.array(chosen), {int(old): new for new, old in enumerate(chosen)}

        def kept(waypoints: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(
                dataclasses.replace(waypoint, node=numbers[waypoint.node])
                for waypoint in waypoints
                if waypoint.node in numbers
            )

        return Nodes(
            xp.asarray(self.windows)[chosen],
            xp.asarray(self.magnitudes)[chosen],
            xp.asarray(active),
            self.goals,
            None if self.directions is None else self.directions[chosen],
            self.axes and self.axes.picked(numbers),
            kept(self.events),
            kept(self.waypoints),
        )

    def with_goals(self, change: Callable[[Waypoint], Constraints]) -> "Nodes":
        """The same nodes with other constraints."""
        events = tuple(dataclasses.replace(event, goals=change(event)) for event in self.events)
        waypoints = tuple(
            dataclasses.replace(waypoint, goals=change(waypoint)) for waypoint in self.waypoints
        )
        return dataclasses.replace(
            self, goals=change(self.constrained[-1]), events=events, waypoints=waypoints
        )


def _axes(problem: Problem, burn: int) -> Axes | None:
    """The axes of a burn's controls; None if they are inertial.

    A burn whose time moves must turn with the orbit, so the goals are far more linear in its VNB components.
    Where the centre changes those would jump, unless they are about a named body.
    """
    rule, target = problem.rules[burn], problem.targets[np.searchsorted(problem.afters, burn)]
    if rule.directed or not (rule.windowed or rule.event):
        return rule.axes if rule.directed else None
    body = rule.body or (target.body if burn in problem.afters and target.ending == "burn" else None)
    return None if body is None and isinstance(problem.force, Legs) else Axes("vnb", body)


def _is_at(rule: Rule, target: Target) -> bool:
    """Whether a burn is made at the periapsis or the crossing where the target just before it applies."""
    if target.ending in CROSSINGS:
        return (rule.event, rule.number) == (target.ending, 1)
    return target.at_periapsis and (rule.event, rule.number, rule.body) == ("periapsis", 1, target.body)


def _event(problem: Problem, rule: Rule, following: Constraints) -> Constraints:
    """The row of a burn's event. It shares the axes, and the program, of the next target about its body."""
    goal_functions = following.goal_functions
    body = following.body if rule.event in CROSSINGS else rule.body  # a plane is the same from any body
    if following.body != body:
        known = [target.mu for target in problem.targets if target.body == rule.body]
        if rule.body is None:
            known.append((central_field(problem.force) or goal_functions).mu)
        mu = known[0] if known else xp.asarray(bodies.body(rule.body or "").mu)
        goal_functions = GoalFunctions(mu, xp.eye(3)[2], 0 * mu, 0 * mu, xp.zeros(3), (), False, False)
    row = Constraints.of_event(goal_functions, body, Ending[str(rule.event).upper()])
    return dataclasses.replace(row, tolerances=_EVENT_TOLERANCE * row.tolerances)
