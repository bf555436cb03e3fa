"""Compiling a problem, its plan and its errors into the table of nodes that `simulate` flies.

This is the one place that knows which kind of trigger, navigator, policy and engine each node has.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import length
from gltgjax.dispersion.delivery import BPlaneMap, Lookahead, b_plane
from gltgjax.dispersion.engines import Idle, Impulse
from gltgjax.dispersion.errors import Errors, for_each_burn
from gltgjax.dispersion.navigation import Dispersed, Stated
from gltgjax.dispersion.outcomes import Outcomes
from gltgjax.dispersion.policies import Custom, Given, Policy, Retarget
from gltgjax.dispersion.reference import Reference
from gltgjax.dispersion.simulate import ClosedLoop, Commander, Executor, Intent, Navigator, Node, Trigger
from gltgjax.dispersion.solutions import Freedom
from gltgjax.dispersion.timeline import Place, Timeline
from gltgjax.dispersion.triggers import At, AtEvent, Foreseen, Window
from gltgjax.dispersion.warm_start import Regression
from gltgjax.targeting.constraints import Constraints, Ending
from gltgjax.targeting.controls import join
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.problem import Phase, Problem
from gltgjax.targeting.sensitivity import directions
from gltgjax.targeting.shooting import Shooting, TieBreak
from gltgjax.trajectory.axes import NodeAxes

TIE_BREAK = 2e-4
"""The price of straying from the plan. Moving all of the delta-v to another burn costs this share of it."""

_AT_ONCE = -1e30  # the window of a burn that is made as soon as it is decided


class BurnTuning(NamedTuple):
    """What a campaign learns about one burn when it is built, and keeps when it moves.

    Attributes:
        freedom: That of its solve, if it is retargeted.
        sizes: The typical size (km/s) of each burn in that solve, if a tie may have to be broken.
        regression: That of its `WarmStart`.
        plane_map: For its B-plane, if a later burn is aimed at the same flyby.
    """

    freedom: Freedom = Freedom(0, False)
    sizes: Float[Array, " nodes"] | None = None
    regression: Regression | None = None
    plane_map: BPlaneMap | None = None


class Mission(eqx.Module):
    """All that a table is made from, but for the plan."""

    problem: Problem
    errors: Errors
    policies: tuple[Policy | None, ...]
    timeline: Timeline
    tunings: tuple[BurnTuning, ...]


class Table:
    """Builds the parts of each node of a `mission`, about the `reference` of its plan.

    Attributes:
        times: The plan's time at each stop.
        nodes: The problem's, with the goals that dispersed burns are aimed at.
    """

    def __init__(self, mission: Mission, reference: Reference) -> None:
        self.mission, self.reference = mission, reference
        self.problem, self.timeline, self.places = mission.problem, mission.timeline, mission.timeline.places
        self.times = self.timeline.times(self.problem.start, reference)
        self.phases = [phase for phase in self.problem.phases() for _ in phase.burns]

    @functools.cached_property
    def nodes(self) -> Nodes:
        nodes = Nodes.of(self.problem)
        *earlier, last = (self._aimed(*each) for each in enumerate(goals_of_targets(nodes)))
        each = zip(nodes.waypoints, earlier, strict=True)
        waypoints = tuple(dataclasses.replace(waypoint, goals=goals) for waypoint, goals in each)
        return dataclasses.replace(nodes, goals=last, waypoints=waypoints)

    @functools.cached_property
    def intended(self) -> Reference:
        """The `reference`, in which the burns that have a policy are inertial, as a policy is told them."""
        has_policy = np.array([self._has_policy(node) for node in range(len(self.reference.dv))])[:, None]
        return self.reference._replace(dv=xp.where(has_policy, self.reference.impulses, self.reference.dv))

    @functools.cached_property
    def held(self) -> Nodes:
        """The `nodes`, with those burns held as planned. A solve cannot leave any work to a policy."""
        nodes, count = self.nodes, len(self.nodes.active)
        has_policy = np.array([self._has_policy(node) for node in range(count)])
        if not has_policy.any():
            return nodes
        at_event = np.array([place.timing == "event" for place in self.places[:count]])
        times, dv = self.intended.times[:count, None], self.intended.dv[:count]
        stated = 0.0 if nodes.directions is None else nodes.directions
        axes = tuple(
            None if has_policy[k] else own for k, own in enumerate(nodes.axes.each if nodes.axes else ())
        )
        return dataclasses.replace(
            nodes,
            windows=xp.where((has_policy & ~at_event)[:, None], times, nodes.windows),
            magnitudes=xp.where(has_policy, length(dv, 1), nodes.magnitudes),
            directions=xp.where(has_policy[:, None], directions(dv), stated),
            axes=NodeAxes(axes) if any(axes) else None,
        )

    def loop(self) -> ClosedLoop:
        nodes = tuple(
            Node(self.trigger(node), self.navigator(place), self.policy(node), self.engine(place))
            for node, place in enumerate(self.places)
        )
        times, dv = self.intended.times, self.intended.dv
        schedule = tuple(Intent(times[node, None], dv[node, :, None]) for node in range(len(nodes)))
        return ClosedLoop(Dispersed(self.problem.x0, self.problem.start, self.errors), nodes, schedule)

    def outcomes(self) -> Outcomes:
        deliveries = []
        for burn, tuning in enumerate(self.mission.tunings):
            checkpoint = self.timeline.targets[self.aimed_at(burn)].checkpoint
            deliveries.append(tuning.plane_map and (self.lookahead(burn, checkpoint), tuning.plane_map))
        aimed_at, goals = tuple(map(self.aimed_at, range(len(deliveries)))), goals_of_targets(self.nodes)
        return Outcomes(self.timeline, self.problem.targets, goals, tuple(deliveries), aimed_at)

    @property
    def errors(self) -> Errors:
        return self.mission.errors

    @property
    def is_timed(self) -> bool:
        """Whether every burn, and every flight of a solve, keeps the plan's times."""
        burns = all(place.timing == "time" for place in self.places if place.burn is not None)
        return burns and not any(target.free_end for target in self.problem.targets)

    @property
    def is_on_time(self) -> bool:
        """Whether the true flights do so too."""
        flown = self.places[:-1] if self._is_foreseen(len(self.places) - 1) else self.places
        return self.is_timed and all(place.on_time for place in flown)

    def aimed_at(self, burn: int) -> int:
        """The number of the target that a burn is retargeted for."""
        return self.phases[burn].targets[-1]

    def trigger(self, node: int) -> Trigger:
        place = self.places[node]
        if self._is_foreseen(node):
            return Foreseen(self.problem.target.body, node)
        if place.timing == "event":
            return self._at_event(node)
        due = self.at(node, place.pause)
        return Window(due, place.stop) if place.timing == "window" else due

    def at(self, node: int, stop: int) -> At:
        """The trigger that flies from the node before `node` to the plan's time at a `stop`."""
        return At(self.times[stop], (self.places[node].previous, stop), self._is_due_on_time(node))

    def navigator(self, place: Place) -> Navigator:
        if place.burn is None:
            return Stated()
        return Stated(
            for_each_burn(self.errors.knowledge, len(self.phases), "knowledge")[place.burn], place.burn
        )

    def engine(self, place: Place) -> Executor:
        if place.burn is None:
            return Idle()
        return Impulse(
            for_each_burn(self.errors.execution, len(self.phases), "execution")[place.burn], place.burn
        )

    def policy(self, node: int) -> Commander:
        place, nodes = self.places[node], self.nodes
        if place.burn is None:
            return Given(xp.zeros(3))
        if self.is_retargeted(place.burn):
            return self.retarget(place.burn)
        if custom := self.mission.policies[place.burn]:
            return Custom(custom, self.reference.states[node], self.reference.impulses[node])
        assert nodes.directions is not None
        dv = xp.where(nodes.active[node], nodes.magnitudes[node] * nodes.directions[node], 0.0)
        return Given(dv, nodes.axes.each[node] if nodes.axes else None, place.stop)

    def is_retargeted(self, burn: int) -> bool:
        given = self.problem.rules[burn].given and self.places[self.timeline.burns[burn]].timing != "window"
        return not given and self.mission.policies[burn] is None

    def retarget(self, burn: int) -> Retarget:
        """The policy that solves a burn again, without a warm start."""
        chosen, phase, tuning = self.solved_with(burn), self.phases[burn], self.mission.tunings[burn]
        first, end = self.places[chosen[0]], self.timeline.targets[phase.targets[-1]].node
        nodes, waits = self._nodes_of_solve(burn, chosen, phase), first.timing == "window"
        last, target = self.places[end], self.problem.targets[phase.targets[-1]]
        free_end = target.free_end and not self.timeline.targets[phase.targets[-1]].aims_at_plan
        active = [True, *(self.places[node].planned for node in chosen[1:])]

        # The controls that can move: times, and then impulses.
        timing = [waits, *(self._time_is_solved(node) for node in chosen[1:]), free_end]
        sizing = [
            is_active and not self._is_given(node) for node, is_active in zip(chosen, active, strict=True)
        ]
        axes = nodes.axes and nodes.axes.each[-1]
        ends_at_burn = chosen[-1] == end and not nodes.waypoints and (not axes or axes.body == target.body)
        sizing[-1] &= not ends_at_burn
        differenced = tuple(np.flatnonzero([*timing, *np.repeat(sizing, 3)]).tolist())

        stops = (
            (first.pause if waits else first.stop),
            *(self.places[node].stop for node in chosen),
            last.stop,
        )
        shooting = Shooting(
            None,  # type: ignore[arg-type]
            nodes,
            stops,
            timed=not any(timing),
            differenced=differenced,
            on_time=first.on_time and not any(timing),
            ends_at_burn=ends_at_burn,
            tie_break=None if tuning.sizes is None else self._tie_break(chosen, end, tuning.sizes),
        )
        best_effort = burn > 0 or not self.problem.is_simple or any(map(self._has_policy, chosen))
        return Retarget(
            shooting, tuning.freedom, None, chosen, end, waits, best_effort, burn == phase.burns[-1]
        )

    def solved_with(self, burn: int) -> tuple[int, ...]:
        """The nodes of a burn's solve: its own, the later planned burns, and those of targets on the way."""
        node, phase = self.timeline.burns[burn], self.phases[burn]
        if burn < self.problem.biased:
            return (node,)
        burns = self.timeline.burns[burn + 1 : phase.burns.stop]
        on_the_way = {self.timeline.targets[number].node for number in phase.targets[:-1]}
        return tuple(sorted({node, *(each for each in burns if self.places[each].planned), *on_the_way}))

    def lookahead(self, burn: int, checkpoint: int) -> Lookahead:
        """The flight from a burn to a stop before its target, unless that is past."""
        node, *later = self.solved_with(burn)
        place, end = self.places[node], self.timeline.targets[self.aimed_at(burn)].node
        later = [each for each in later if self.places[each].planned and self.places[each].stop <= checkpoint]
        if checkpoint <= place.stop:
            return Lookahead((), (), None, None, None, True)
        stops = place.stop, *(self.places[each].stop for each in later), checkpoint
        free_end = self.problem.targets[self.aimed_at(burn)].free_end
        follows = (
            (end, self.reference.times[end]) if free_end and checkpoint >= self.places[end].pause else None
        )
        on_time = not follows and all(self.places[each].on_time for each in (node, *later))
        axes = self.held.axes and self.held.axes.picked(later)
        return Lookahead(tuple(later), stops, axes, self.times[checkpoint], follows, on_time)

    def goals_of_solve(self, burn: int) -> Constraints:
        """Those that a burn is aimed at."""
        goals = goals_of_targets(self.nodes)[self.aimed_at(burn)]
        return goals.biased(self.problem.aim_points()[burn]) if burn < self.problem.biased else goals

    def _aimed(self, number: int, goals: Constraints) -> Constraints:
        """A target's goals, or the plan's B-plane in their place. A fixed time is that of its stop."""
        place = self.timeline.targets[number]
        time = self.reference.times[place.node]
        if place.aims_at_plan:
            goals = goals.aimed_at(
                b_plane(goals, time[None], self.reference.arrivals[number, :, None]).values
            )
        return dataclasses.replace(goals, end_time=time)

    def _nodes_of_solve(self, burn: int, chosen: tuple[int, ...], phase: Phase) -> Nodes:
        goals, target = self.goals_of_solve(burn), self.timeline.targets[phase.targets[-1]]
        if target.after and chosen[-1] < target.node:  # they apply at a cleanup, which is left out
            goals = dataclasses.replace(goals, ending=xp.asarray(Ending.FIXED, np.int32))
        waits = self.places[chosen[0]].timing == "window"
        nodes = dataclasses.replace(
            self.held,
            goals=goals,
            waypoints=self.nodes.waypoints[phase.targets.start : phase.targets.stop - 1],
            events=tuple(event for event in self.nodes.events if event.node != chosen[0]),
        )
        nodes = nodes.picked(np.array(chosen), [True, *(self.places[node].planned for node in chosen[1:])])
        is_now = (np.arange(len(chosen)) == 0)[:, None] & (not waits)
        return dataclasses.replace(nodes, windows=xp.where(is_now, _AT_ONCE, nodes.windows))

    def _tie_break(self, chosen: tuple[int, ...], end: int, sizes: Array) -> TieBreak:
        """An impulse's change counts against the total, and a time's against its own burn and time scale."""
        nodes = np.array(chosen)
        x, windows = detach((self.reference.states[nodes], self.nodes.windows[nodes]))
        in_window = np.array([self.places[node].timing == "window" for node in chosen])
        scales = xp.minimum(length(x[:, :3], 1) / length(x[:, 3:], 1), windows[:, 1] - windows[:, 0])
        of_times = xp.where(in_window & (scales > 0), sizes / scales**2, 0.0)
        of_impulses = xp.full((len(chosen), 3), 1 / sizes.sum())
        weights = TIE_BREAK * join(xp.append(of_times, 0.0), of_impulses)[:, None]
        return TieBreak(self.intended.controls(chosen, end), weights)

    def _at_event(self, node: int) -> AtEvent:
        place, nodes = self.places[node], self.nodes
        numbers = [number for number, target in enumerate(self.timeline.targets) if target.node == node]
        if place.burn is None:
            event = goals_of_targets(nodes)[numbers[0]].arrival()
        else:
            event = next(each.goals for each in nodes.events if each.node == node)
        stops = place.previous, place.pause, place.stop
        solid = place.burn is not None or self.problem.targets[numbers[0]].ending != "entry"
        later = tuple(each for each in range(node + 1, len(self.places)) if self._follows_events(each))
        return AtEvent(event, self.times[np.array(stops)], stops, solid, node, later)

    def _follows_events(self, node: int) -> bool:
        """Whether a node's time is free, so that it comes later if an earlier event does."""
        timed = [
            target.end_time is not None or place.aims_at_plan
            for target, place in zip(self.problem.targets, self.timeline.targets, strict=True)
            if place.node == node and not place.after
        ]
        return self.places[node].timing == "event" and not any(timed)

    def _is_due_on_time(self, node: int) -> bool:
        """Whether all samples leave the node before on time, and have made no burn too late for this one."""
        burns = [place.timing for place in self.places[:node] if place.burn is not None]
        return node == 0 or (self.places[node - 1].on_time and burns[-1:] in ([], ["time"]))

    def _time_is_solved(self, node: int) -> bool:
        return self.places[node].timing != "time"

    def _is_given(self, node: int) -> bool:
        burn = self.places[node].burn
        return self._has_policy(node) or (burn is not None and self.problem.rules[burn].given)

    def _has_policy(self, node: int) -> bool:
        return dict(zip(self.timeline.burns, self.mission.policies, strict=True)).get(node) is not None

    def _is_foreseen(self, node: int) -> bool:
        """Whether this is the end, and the last burn's solve has made the true flight to it."""
        exact = self.problem.is_simple and not self.errors.after_aiming
        return exact and self.places[node].burn is None and self.is_retargeted(len(self.phases) - 1)


def goals_of_targets(nodes: Nodes) -> tuple[Constraints, ...]:
    return *(waypoint.goals for waypoint in nodes.waypoints), nodes.goals
