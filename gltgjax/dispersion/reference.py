"""The plan at each node of a mission, and its derivative by the numbers of the problem."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.autodiff import detach, tangent_of
from gltgjax.core.backend import Array, xp
from gltgjax.core.status import Status
from gltgjax.dispersion.flights import Differentiable
from gltgjax.dispersion.solutions import Freedom, Sensitivity
from gltgjax.targeting.controls import Controls, join, split
from gltgjax.targeting.events import first_arrival
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import Shooting, Start
from gltgjax.trajectory.flight import Propagator, impulses


class Reference(NamedTuple):
    """A plan, at each of its problem's `Nodes` and then at the end.

    Attributes:
        states: Just before each node's impulse, about the centre of its time.
        impulses, dv: That impulse in inertial axes, and in those of its controls.
        arrivals: The state at each target, about its body.
    """

    times: Float[Array, " nodes+1"]
    states: Float[Array, "nodes+1 6"]
    impulses: Float[Array, "nodes+1 3"]
    dv: Float[Array, "nodes+1 3"]
    arrivals: Float[Array, "targets 6"]

    @classmethod
    def of(cls, problem: Problem, plan: Plan, propagator: Propagator) -> "Reference":
        nodes = Nodes.of(problem)
        times = xp.append(nodes.times(plan.times, plan.target_times), plan.end_time)
        states = {node: plan.states[burn] for burn, node in enumerate(nodes.burns)}
        for number, each in enumerate([*nodes.waypoints, nodes.posed[-1]]):
            if each.node not in states:
                body = propagator.body(each.goals.body, times[each.node, None])[:6, 0]
                states[each.node] = plan.target_states[number] + body
        before, inertial = xp.stack([states[node] for node in range(len(times))]), nodes.of_burns(plan.dv)
        local = nodes.local(propagator, times[:, None], inertial[..., None], before[..., None])
        local = nodes.bounds(problem.start[None]).resized(local)[..., 0]
        return cls(times, before, _with_end(inertial), _with_end(local), plan.target_states)

    def controls(self, nodes: Sequence[int], end: int) -> Controls:
        """Those of some nodes, for goals at the node `end`."""
        return join(self.times[np.array([*nodes, end])], self.dv[np.array(nodes)])[:, None]

    def differentiable(
        self, problem: Problem, flights: Differentiable, freedoms: Sequence[Freedom]
    ) -> "Reference":
        """The same numbers, as a function of `problem`. The `freedoms` are those of its `plan_solves`."""
        time, x, parts = problem.start[None], problem.x0[:, None], []
        for (numbers, nodes), freedom in zip(plan_solves(problem, Nodes.of(problem)), freedoms, strict=True):
            shooting, start = Shooting(flights.propagator, nodes), Start(x, time, nodes.bounds(time))
            is_last = numbers[0] == problem.biased
            controls = self.controls(numbers, len(self.times) - 1)
            controls = flights.tape.next(_completed(*detach((shooting, start, controls)), is_last))
            sensitivity = flights.tape.next(_sensitivity(*detach((shooting, start)), controls, freedom))
            controls, arcs = sensitivity.flight(shooting, start, controls)
            flown, count = shooting.trajectory(start, controls).as_flown(arcs), len(numbers) + is_last
            each = flown.times[1:], arcs.states, _with_end(flown.dv), _with_end(split(controls)[1])
            parts.append([leaf[:count, ..., 0] for leaf in each])
            time, x = flown.times[1], arcs.states[0] + impulses(flown)[0]
        ends = [*nodes.waypoints, nodes.posed[-1]]
        arrivals = xp.stack([shooting.relative(each, flown, arcs)[0][:, 0] for each in ends])
        moving = *(xp.concatenate(each) for each in zip(*parts, strict=True)), arrivals
        return Reference(*(value + tangent_of(change) for value, change in zip(self, moving, strict=True)))


def plan_solves(problem: Problem, nodes: Nodes) -> list[tuple[range, Nodes]]:
    """The solves that make a plan, with the numbers of their nodes: each biased burn alone, then the rest."""
    solves, rest = [], range(problem.biased, len(nodes.active))
    flyby = [*nodes.waypoints, nodes.posed[-1]][problem.phases()[0].targets[-1]].goals
    for burn in range(problem.biased):
        alone = dataclasses.replace(nodes, goals=flyby.biased(problem.aim_points()[burn]))
        solves.append((range(burn, burn + 1), alone.picked([burn], nodes.active[burn, None])))
    return [*solves, (rest, nodes.picked(np.array(rest), nodes.active[rest.start :]))]


def _completed(shooting: Shooting, start: Start, controls: Controls, is_last: bool) -> Callable[[], Controls]:
    """A plan does not hold the time at which a biased burn would arrive, so that is found again."""

    def completed() -> Controls:
        if is_last:
            return controls
        times, dv = split(controls)
        arrival = first_arrival(shooting, start, join(xp.stack([times[0], times[0] + xp.inf]), dv))
        return start.bounds.confine(join(xp.stack([times[0], xp.nan_to_num(arrival)]), dv))

    return completed


def _sensitivity(
    shooting: Shooting, start: Start, controls: Controls, freedom: Freedom
) -> Callable[[], Sensitivity]:
    status = xp.full(1, Status.OK, np.int32)
    return lambda: Sensitivity.of(shooting, start, controls, status, freedom)


def _with_end(of_nodes: Array) -> Array:
    return xp.concatenate([of_nodes, xp.zeros_like(of_nodes[:1])])
