"""Builds the table of nodes that `simulate` flies, from a problem, its plan and its errors.

This is the one place that knows which kind of trigger, navigator, policy and engine each node has.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import length
from gltgjax.dispersion.delivery import BPlaneMap, Lookahead, b_plane
from gltgjax.dispersion.engines import Idle, Impulse, OpenLoopBurn
from gltgjax.dispersion.errors import Errors, Gates, for_each_burn
from gltgjax.dispersion.feedback import Feedback
from gltgjax.dispersion.guided import Guidance, Guided
from gltgjax.dispersion.low_thrust import LowThrust
from gltgjax.dispersion.narration import narrated
from gltgjax.dispersion.navigation import Dispersed, Stated
from gltgjax.dispersion.outcomes import Outcomes
from gltgjax.dispersion.policies import Custom, Given, Policy, Retarget
from gltgjax.dispersion.propulsion import Propulsion
from gltgjax.dispersion.reference import Reference
from gltgjax.dispersion.simulate import ClosedLoop, Commander, Executor, Intent, Navigator, Node, Trigger
from gltgjax.dispersion.solutions import Freedom
from gltgjax.dispersion.story import Story
from gltgjax.dispersion.timeline import Timeline, TimelineNode
from gltgjax.dispersion.triggers import At, AtEvent, Foreseen, Window
from gltgjax.dispersion.warm_start import Regression
from gltgjax.goals.constraints import Constraints, Ending
from gltgjax.targeting.controls import join
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.problem import Phase, Problem
from gltgjax.targeting.sensitivity import directions
from gltgjax.targeting.shooting import Shooting, TieBreak
from gltgjax.trajectory.axes import NodeAxes
from gltgjax.trajectory.layout import BurnKind
from gltgjax.trajectory.steering import Steering

TIE_BREAK = 2e-4
"""The price of straying from the plan. Moving all of the delta-v to another burn costs this share of it."""

_AT_ONCE = -1e30  # the window of a burn that is made as soon as it is decided


class BurnTuning(NamedTuple):
    """What a campaign learns about one burn when it is built. `Campaign.moved` keeps it.

    Attributes:
        freedom: How much choice the goals leave its retargeting solve.
        sizes: The typical size (km/s) of each burn in that solve, if a tie may have to be broken.
        regression: The fit to the pilots that its `WarmStart` uses.
        plane_map: Gives the B-plane that it leads to, if a later burn is aimed at the same flyby.
        feedback: The gains of its corrections, if it is a window of low thrust.
    """

    freedom: Freedom = Freedom(0, False)
    sizes: Float[Array, " nodes"] | None = None
    regression: Regression | None = None
    plane_map: BPlaneMap | None = None
    feedback: Feedback | None = None


class CampaignInputs(eqx.Module):
    """Everything but the plan that the table of nodes is built from."""

    problem: Problem
    errors: Errors
    policies: tuple[Policy | None, ...]
    timeline: Timeline
    tunings: tuple[BurnTuning, ...]
    propulsion: Propulsion | None = None
    story: Story | None = None

    @property
    def streams(self) -> tuple[int, int, int, int]:
        """The counts that `draw` takes: burns with errors, uncertain parameters, engines, story numbers."""
        errors, burns = self.errors, len(self.problem.rules)
        return (
            burns * bool(errors.knowledge or errors.execution),
            len(errors.sigmas),
            burns * bool(self.propulsion),
            self.story.by_normals.shape[2] if self.story else 0,
        )


class NodeBuilder:
    """Chooses and builds the trigger, navigator, policy and engine of each node, about a `reference` plan.

    Attributes:
        flight, times: The plan's trajectory, and its time at each stop.
        nodes: The problem's `Nodes`, with the goals that dispersed burns are aimed at.
    """

    def __init__(self, inputs: CampaignInputs, reference: Reference) -> None:
        self.inputs, self.reference = inputs, reference
        self.problem, self.timeline, self.places = inputs.problem, inputs.timeline, inputs.timeline.places
        self.flight = reference.flight(self.problem)
        self.times = self.timeline.times(self.flight)
        self.phases = [phase for phase in self.problem.phases() for _ in phase.burns]

    @functools.cached_property
    def nodes(self) -> Nodes:
        nodes = Nodes.of(self.problem)
        *earlier, last = (self._aimed(*numbered) for numbered in enumerate(goals_of_targets(nodes)))
        pairs = zip(nodes.waypoints, earlier, strict=True)
        waypoints = tuple(dataclasses.replace(waypoint, goals=goals) for waypoint, goals in pairs)
        return dataclasses.replace(nodes, goals=last, waypoints=waypoints)

    @functools.cached_property
    def intended(self) -> Reference:
        """The `reference`, with inertial impulses for the burns that have a user's policy."""
        has_policy = np.array([self._has_policy(node) for node in range(len(self.reference.dv))])[:, None]
        return self.reference._replace(dv=xp.where(has_policy, self.reference.impulses, self.reference.dv))

    @functools.cached_property
    def held(self) -> Nodes:
        """The `nodes` with each policy's burn fixed as planned, so that no solve relies on changing it."""
        nodes, count = self.nodes, len(self.nodes.active)
        has_policy = np.array([self._has_policy(node) for node in range(count)])
        if not has_policy.any():
            return nodes
        at_event = np.array([place.timing == "event" for place in self.places[:count]])
        times, dv = self.intended.times[:count, None], self.intended.dv[:count]
        stated = 0.0 if nodes.directions is None else nodes.directions
        axes = tuple(
            None if has_policy[k] else burn_axes
            for k, burn_axes in enumerate(nodes.axes.each if nodes.axes else ())
        )
        return dataclasses.replace(
            nodes,
            windows=xp.where((has_policy & ~at_event)[:, None], times, nodes.windows),
            magnitudes=xp.where(has_policy, length(dv, 1), nodes.magnitudes),
            directions=xp.where(has_policy[:, None], directions(dv), stated),
            axes=NodeAxes(axes) if any(axes) else None,
        )

    def loop(self) -> ClosedLoop:
        nodes = tuple(map(self.node, range(len(self.places))))
        times, dv = self.intended.times, self.intended.dv
        schedule = tuple(Intent(times[node, None], dv[node, :, None]) for node in range(len(nodes)))
        propulsion, steering = self.inputs.propulsion, self.problem.steering
        vehicle = propulsion.vehicle.mass if propulsion else None, steering.coasting() if steering else None
        return ClosedLoop(
            Dispersed(self.problem.x0, self.problem.start, self.errors, *vehicle, self.inputs.story),
            nodes,
            schedule,
        )

    def node(self, number: int) -> Node:
        place = self.places[number]
        node = Node(self.trigger(number), self.navigator(place), self.policy(number), self.engine(number))
        if (story := self.inputs.story) is None:
            return node
        return narrated(
            node, number, place.burn, place.burn is not None and self.is_retargeted(place.burn), story
        )

    def outcomes(self) -> Outcomes:
        deliveries = []
        for burn, tuning in enumerate(self.inputs.tunings):
            checkpoint = self.timeline.targets[self.aimed_at(burn)].checkpoint
            deliveries.append(tuning.plane_map and (self.lookahead(burn, checkpoint), tuning.plane_map))
        aimed_at, goals = tuple(map(self.aimed_at, range(len(deliveries)))), goals_of_targets(self.nodes)
        return Outcomes(self.timeline, self.problem.targets, goals, tuple(deliveries), aimed_at)

    @property
    def errors(self) -> Errors:
        return self.inputs.errors

    @property
    def is_timed(self) -> bool:
        """Whether every burn is an impulse at a fixed time, and every target has a fixed time."""
        burns = all(place.is_instant for place in self.places if place.burn is not None)
        return burns and not any(target.free_end for target in self.problem.targets)

    @property
    def is_on_time(self) -> bool:
        """Whether, besides, every sample reaches every node at the plan's time."""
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

    def navigator(self, place: TimelineNode) -> Navigator:
        if place.burn is None:
            return Stated()
        return Stated(
            for_each_burn(self.errors.knowledge, len(self.phases), "knowledge")[place.burn], place.burn
        )

    def gates(self, burn: int) -> Gates | None:
        return for_each_burn(self.errors.execution, len(self.phases), "execution")[burn]

    def engine(self, node: int) -> Executor:
        place, propulsion = self.places[node], self.inputs.propulsion
        if (burn := place.burn) is None:
            return Idle()
        if propulsion is None:
            return Impulse(self.gates(burn), None, burn)
        supply, steering = propulsion.supply(burn, self.errors), self.steering_of([node])
        if not (place.thrusts and steering):
            return Impulse(self.gates(burn), supply, burn)
        stops = place.stop, place.resumes - len(steering.shares)
        follows_burn = any(earlier.planned for earlier in self.places[:node])
        arc, cycles = (self.gates(burn), supply, steering, stops, follows_burn), propulsion.cycles[burn]
        if steering.layout.kinds[0] == BurnKind.WINDOW:
            return LowThrust(*arc, self.inputs.tunings[burn].feedback, self.navigator(place), cycles)
        if (guidance := self.guidance(burn)) is None:
            return OpenLoopBurn(*arc, propulsion.is_timed(burn))
        return Guided(*arc, False, guidance, NodeBuilder.retarget(self, burn), cycles)

    def guidance(self, burn: int) -> Guidance | None:
        """The guidance of a finite burn; None if it is not retargeted, and so has no goals to aim at."""
        propulsion = self.inputs.propulsion
        return propulsion.guidance[burn] if propulsion and self.is_retargeted(burn) else None

    def steering_of(self, nodes: Sequence[int]) -> Steering | None:
        """The plan's steering for some nodes, from its mass at the first; None without thrust arcs."""
        if not (self.problem.steering and self.flight.firings and nodes):
            return None
        mass = self.flight.firings.mass[self.flight.node_arcs[nodes[0]]]
        return self.problem.steering.picked(nodes)._replace(mass=mass)

    def stops_of(self, nodes: Sequence[int]) -> list[int]:
        """The stops at which the arcs of some nodes end."""
        return [
            stop for node in nodes for stop in range(self.places[node].stop, self.places[node].resumes + 1)
        ]

    def policy(self, node: int) -> Commander:
        place, nodes = self.places[node], self.nodes
        if place.burn is None:
            return Given(xp.zeros(3))
        if self.is_retargeted(place.burn):
            return self.retarget(place.burn)
        if custom := self.inputs.policies[place.burn]:
            return Custom(custom, self.reference.states[node], self.reference.impulses[node])
        assert nodes.directions is not None
        dv = xp.where(nodes.active[node], nodes.magnitudes[node] * nodes.directions[node], 0.0)
        return Given(dv, nodes.axes.each[node] if nodes.axes else None, place.stop)

    def is_retargeted(self, burn: int) -> bool:
        given = self.problem.rules[burn].given and self.places[self.timeline.burns[burn]].timing != "window"
        return not given and self.inputs.policies[burn] is None

    def retarget(self, burn: int) -> Retarget:
        """The policy that solves a burn again, without a warm start."""
        chosen, phase, tuning = self.solved_with(burn), self.phases[burn], self.inputs.tunings[burn]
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
        ends_at_burn &= not last.thrusts
        sizing[-1] &= not ends_at_burn
        differenced = tuple(np.flatnonzero([*timing, *np.repeat(sizing, 3)]).tolist())

        stops = first.pause if waits else first.stop, *self.stops_of(chosen), last.stop_of(chosen[-1] == end)
        timed = not any(timing) and not any(self.places[node].thrusts for node in chosen)
        shooting = Shooting(
            None,  # type: ignore[arg-type]
            nodes,
            stops,
            timed=timed,
            differenced=differenced,
            on_time=first.on_time and timed,
            ends_at_burn=ends_at_burn,
            tie_break=None if tuning.sizes is None else self._tie_break(chosen, end, tuning.sizes),
        )
        best_effort = burn > 0 or not self.problem.is_simple or any(map(self._has_policy, chosen))
        kind = chosen, end, waits, best_effort, burn == phase.burns[-1]
        return Retarget(shooting, tuning.freedom, None, self.steering_of(chosen), *kind)

    def solved_with(self, burn: int) -> tuple[int, ...]:
        """The nodes that retargeting a burn solves together: itself, later planned burns, earlier targets."""
        node, phase = self.timeline.burns[burn], self.phases[burn]
        if self.problem.is_biased(burn):
            return (node,)
        burns = self.timeline.burns[burn + 1 : phase.burns.stop]
        on_the_way = {self.timeline.targets[number].node for number in phase.targets[:-1]}
        return tuple(sorted({node, *(later for later in burns if self.places[later].planned), *on_the_way}))

    def lookahead(self, burn: int, checkpoint: int) -> Lookahead:
        """The flight from just after a burn to the `checkpoint` stop; an empty one if that is past."""
        node, *later = self.solved_with(burn)
        place, end = self.places[node], self.timeline.targets[self.aimed_at(burn)].node
        later = [
            other
            for other in later
            if self.places[other].planned and self.places[other].resumes <= checkpoint
        ]
        drift = self.inputs.story.place("onward", node) if self.inputs.story else None
        if checkpoint <= place.resumes:
            return Lookahead((), (), None, None, None, True, None, drift)
        stops = place.resumes, *self.stops_of(later), checkpoint
        free_end = self.problem.targets[self.aimed_at(burn)].free_end
        follows = (
            (end, self.reference.times[end]) if free_end and checkpoint >= self.places[end].pause else None
        )
        on_time = not follows and all(self.places[other].on_time for other in (node, *later))
        axes = self.held.axes and self.held.axes.picked(later)
        return Lookahead(
            tuple(later),
            stops,
            axes,
            self.times[checkpoint],
            follows,
            on_time,
            self.steering_of(later),
            drift,
        )

    def goals_of_solve(self, burn: int) -> Constraints:
        """The goals that a burn is retargeted for: its target's, or its aim point if it has one."""
        if not self.problem.is_biased(burn):
            return goals_of_targets(self.nodes)[self.aimed_at(burn)]
        return self.goals_of_aim(burn).biased(self.problem.aim_points()[burn])

    def goals_of_aim(self, burn: int) -> Constraints:
        """The goals into which a burn with an aim point puts that point's B·T and B·R."""
        return self._aimed(self.aimed_at(burn), self.problem.aimed_flyby(burn).constraints())

    def _aimed(self, number: int, goals: Constraints) -> Constraints:
        """The goals that dispersed burns aim at for one target: its own, or else the plan's B-plane there."""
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
        """A small penalty for leaving the plan's controls, so that a flat minimum has one solution.

        A change of an impulse is measured against the total delta-v, and one of a time against its burn's
        size and time scale.
        """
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
            event = next(candidate.goals for candidate in nodes.events if candidate.node == node)
        stops = place.previous, place.pause, place.stop
        solid = place.burn is not None or self.problem.targets[numbers[0]].ending != "entry"
        later = tuple(other for other in range(node + 1, len(self.places)) if self._follows_events(other))
        return AtEvent(
            event, self.times[np.array(stops)], stops, solid, node, later, self._is_estimated(node)
        )

    def _is_estimated(self, node: int) -> bool:
        """Whether the estimate at a node may differ from the truth."""
        story, is_burn = self.inputs.story, self.places[node].burn is not None
        return is_burn and bool(self.errors.knowledge or (story and story.place("error", node) is not None))

    def _follows_events(self, node: int) -> bool:
        """Whether a node's time is free, so that it comes later if an earlier event does."""
        timed = [
            target.end_time is not None or place.aims_at_plan
            for target, place in zip(self.problem.targets, self.timeline.targets, strict=True)
            if place.node == node and not place.after
        ]
        return self.places[node].timing == "event" and not any(timed)

    def _is_due_on_time(self, node: int) -> bool:
        """Whether every sample leaves the previous node on time, with no earlier burn that could run late."""
        burns = [place.is_instant for place in self.places[:node] if place.burn is not None]
        return node == 0 or (self.places[node - 1].on_time and all(burns[-1:]))

    def _time_is_solved(self, node: int) -> bool:
        return self.places[node].timing != "time"

    def _is_given(self, node: int) -> bool:
        burn = self.places[node].burn
        return self._has_policy(node) or (burn is not None and self.problem.rules[burn].given)

    def _has_policy(self, node: int) -> bool:
        return dict(zip(self.timeline.burns, self.inputs.policies, strict=True)).get(node) is not None

    def _is_foreseen(self, node: int) -> bool:
        """Whether this is the last node, and the last burn's solve has already flown the truth to it."""
        exact = self.problem.is_simple and not (self.errors.after_aiming or self.problem.steering)
        return exact and self.places[node].burn is None and self.is_retargeted(len(self.phases) - 1)


def goals_of_targets(nodes: Nodes) -> tuple[Constraints, ...]:
    return *(waypoint.goals for waypoint in nodes.waypoints), nodes.goals
