"""The stops of a dispersed flight through one phase of a mission."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar, norm
from gltgjax.propagation.centers import body_motion
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Phase, Problem
from gltgjax.twobody.osculating import speed_at_infinity

_CHECKPOINT_RADII = 25


@dataclasses.dataclass(frozen=True)
class Layout:
    """The stops of a phase, and what is known of its problem whatever the numbers.

    The stops are the start; for each node, the time when it is `due` in the plan and the time when it
    is `made`; the end; and among those a checkpoint, well short of a periapsis or an entry and otherwise
    at the end. The osculating B-plane there is a smooth stand-in for that at periapsis, however badly
    a flight is aimed. A node at an event is due well short of it too. The phase's burns are its first nodes.

    Attributes:
        planned, windowed, sized: For each node: whether it is solved for with the burns before it, and has
            a window or a fixed size.
        events, given, watched: Whether it is at an event, has nothing to solve for, and has a target.
        biased: The number of nodes, from the first, that are each solved alone for an aim point.
        early: The number of nodes before the checkpoint.
        ending: That of the goals which the burns are aimed at.
        aims_at_plan: Those are the plan's B·T, B·R and time of periapsis, and not the target's own.
        arrives: Whether a flight ends at its own periapsis or entry.
        simple: Whether the whole problem `is_simple`.
        square: For each node, whether it is solved alone, and the goals then leave it no freedom.
        curved: Whether the goals apply just after a lone, large burn with no window and freedom to spare,
            whose direction then depends to first order on their curvature.
    """

    phase: Phase
    planned: tuple[bool, ...]
    windowed: tuple[bool, ...]
    sized: tuple[bool, ...]
    events: tuple[bool, ...]
    given: tuple[bool, ...]
    watched: tuple[bool, ...]
    biased: int
    early: int
    ending: str
    aims_at_plan: bool
    arrives: bool
    simple: bool
    square: tuple[bool, ...] = ()
    curved: bool = False

    @classmethod
    def of(
        cls, problem: Problem, plan: Plan, phase: Phase, start: Scalar
    ) -> tuple["Layout", Float[Array, " nodes+1"]]:
        """The layout, before `LinearModel.classified`; and the leads (s) of due times and the checkpoint."""
        part = part_of(problem, plan, phase, start, problem.x0)
        nodes, target, last = Nodes.of(part), part.target, phase.targets[-1]
        times, end = node_times(part, nodes, plan, phase), plan.target_times[last]
        numbers, leads = np.arange(len(times)), np.zeros(len(times) + 1)
        if arrives := target.at_periapsis or target.ending == "entry":
            coast = end - times[nodes.active].max(initial=start)
            leads[-1] = np.fmin(_approach(plan.target_states[last], target.mu), coast / 4)
        early = int(np.sum(times <= end - leads[-1]))
        for event in nodes.events:
            node, goals, approach = event.node, event.goals, np.inf
            if node < len(phase.burns):
                body = body_motion(problem.force, goals.body, problem.t0, times[node, None])[:6, 0]
                approach = _approach(plan.states[phase.burns[node]] - body, goals.catalogue.mu)
            before = max(start, *times[:node], (node >= early) * (end - leads[-1]))
            leads[node] = np.fmin(approach, (times[node] - before) / 4)

        events = np.isin(numbers, [event.node for event in nodes.events])
        windowed = (np.ptp(nodes.windows, axis=1) > 0) & ~events
        given = np.array([rule.given for rule in problem.rules[phase.burns.start : phase.burns.stop]], bool)
        given = np.pad(given, (0, len(times) - len(given)), constant_values=True) & ~windowed
        watched = np.isin(numbers, [each.node for each in nodes.waypoints])
        layout = cls(
            phase=phase,
            planned=tuple((nodes.active & (numbers > part.biased)).tolist()),
            windowed=tuple(windowed.tolist()),
            sized=tuple(np.isfinite(nodes.magnitudes).tolist()),
            events=tuple(events.tolist()),
            given=tuple(given.tolist()),
            watched=tuple(watched.tolist()),
            biased=part.biased,
            early=early,
            ending="fixed" if (aims := _aims_at_plan(problem, plan, phase)) else target.ending,
            aims_at_plan=aims,
            arrives=arrives,
            simple=problem.is_simple,
        )
        return layout, leads

    @property
    def nodes(self) -> int:
        return len(self.planned)

    @property
    def due(self) -> Array:
        return xp.asarray([2 * k + 1 + (k >= self.early) for k in range(self.nodes)])

    @property
    def made(self) -> Array:
        return self.due + 1

    @property
    def checkpoint(self) -> int:
        return 2 * self.early + 1

    @property
    def handover(self) -> int:
        """The stop at which the next phase takes over: the checkpoint, or the last node if that is later."""
        return self.end - 1

    @property
    def end(self) -> int:
        return 2 * self.nodes + 2

    @property
    def timed(self) -> bool:
        """Whether no time is solved for."""
        return not (any(self.windowed) or any(self.events[1:])) and self.ending in ("burn", "fixed")

    @property
    def follows(self) -> bool:
        """Whether the checkpoint moves with the end, as it does if no node lies between."""
        return self.early == self.nodes

    @property
    def leaders(self) -> Int[Array, " stops"]:
        """The stop that each moves with."""
        leaders = np.arange(self.end + 1)
        leaders[self.checkpoint] += self.follows
        leaders[[2 * k + 1 + (k >= self.early) for k in np.flatnonzero(self.events)]] += 1
        return xp.asarray(leaders)

    def alone(self, node: int) -> bool:
        """Whether a burn is, in its turn, the only one solved for, with a fixed time and a free size."""
        return node < self.biased or not (
            any(self.planned[node + 1 :]) or any(self.watched) or self.windowed[node] or self.sized[node]
        )

    def times(self, start: Scalar, nodes: Array, end: Scalar, leads: Array) -> Float[Array, " stops"]:
        twice = xp.stack([nodes - leads[:-1], nodes], axis=1).ravel()
        first, last = twice[: 2 * self.early], twice[2 * self.early :]
        return xp.concatenate([start[None], first, (end - leads[-1])[None], last, end[None]])


def part_of(problem: Problem, plan: Plan, phase: Phase, start: Scalar, x: Array) -> Problem:
    """One phase alone. If it has no burn, its first node is at the flyby before it."""
    return problem.part(phase, start, x, plan.target_times[phase.targets.start - 1])


def node_times(part: Problem, nodes: Nodes, plan: Plan, phase: Phase) -> Float[Array, " nodes"]:
    """When the plan passes the nodes of one phase."""
    burns = plan.times[np.array(phase.burns)] if phase.burns else part.windows[:, 0]
    return nodes.times(burns, plan.target_times[np.array(phase.targets)])


def _approach(x: Array, mu: Scalar) -> Scalar:
    """The time that a hyperbola takes from the checkpoint to `x`; NaN for an ellipse."""
    return _CHECKPOINT_RADII * norm(x[:3]) / speed_at_infinity(x, mu)


def _aims_at_plan(problem: Problem, plan: Plan, phase: Phase) -> bool:
    """Whether a flyby has freedom that a later target depends on. A capture at an event needs no time."""
    target, later = problem.targets[phase.targets[-1]], problem.rules[phase.burns.stop :]
    if not (target.is_flyby and phase.targets.stop < len(problem.targets)):
        return False
    if np.isnan(speed_at_infinity(plan.target_states[phase.targets[-1]], target.mu)):
        return False  # an ellipse has no B-plane
    captures = (
        problem.afters[phase.targets.stop] >= phase.burns.stop
        and later[0].event
        and later[0].body == target.body
    )
    return not target.fixes_b_plane or (target.free_end and not captures)
