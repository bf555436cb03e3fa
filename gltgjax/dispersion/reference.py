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
from gltgjax.targeting.aims import AimStage, stages_of
from gltgjax.targeting.controls import Controls, join, split, with_end
from gltgjax.targeting.events import first_arrival
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import SampleStart, Shooting
from gltgjax.trajectory.flight import Propagator, Trajectory, impulses


class Reference(NamedTuple):
    """The plan, tabulated at each of its problem's `Nodes` and then at the end of the flight.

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
        for number, waypoint in enumerate([*nodes.waypoints, nodes.constrained[-1]]):
            if waypoint.node not in states:
                body = propagator.body(waypoint.goals.body, times[waypoint.node, None])[:6, 0]
                states[waypoint.node] = plan.target_states[number] + body
        before, inertial = xp.stack([states[node] for node in range(len(times))]), nodes.of_burns(plan.dv)
        local = nodes.local(propagator, times[:, None], inertial[..., None], before[..., None])
        local = nodes.bounds(problem.start[None]).resized(local)[..., 0]
        return cls(times, before, _with_end(inertial), _with_end(local), plan.target_states)

    def flight(self, problem: Problem) -> Trajectory:
        """The plan's trajectory, with inertial impulses."""
        x0, start, times = problem.x0[:, None], problem.start[None], self.times[:, None]
        if problem.steering is None:
            return Trajectory(x0, xp.concatenate([start[None], times]), self.impulses[:-1, :, None])
        flight = problem.steering.trajectory(
            x0, start, times, self.dv[:-1, :, None], problem.target.ending == "burn"
        )
        return flight.with_impulses(self.impulses[:-1, :, None])

    def controls(self, nodes: Sequence[int], end: int) -> Controls:
        """The plan's times and impulses at some `nodes` as a control vector, for goals at the node `end`."""
        return join(self.times[np.array([*nodes, end])], self.dv[np.array(nodes)])[:, None]

    def differentiable(
        self, problem: Problem, flights: Differentiable, freedoms: Sequence[Freedom]
    ) -> "Reference":
        """A copy with the same values, and with their derivatives by `problem`.

        `freedoms` holds one `Freedom` for each of the problem's `plan_solves`.
        """
        time, x, parts, arrivals = problem.start[None], problem.x0[:, None], [], []
        solves = plan_solves(problem, Nodes.of(problem))
        for (stage, numbers, nodes), freedom in zip(solves, freedoms, strict=True):
            shooting = Shooting(flights.propagator, nodes)
            start = SampleStart(x, time, nodes.bounds(time), steering=problem.steering)
            controls = self.controls(numbers, len(self.times) - 1)
            if stage.aimed:
                controls = flights.tape.next(_with_arrival(*detach((shooting, start, controls))))
            sensitivity = flights.tape.next(_sensitivity(*detach((shooting, start)), controls, freedom))
            controls, arcs = sensitivity.flight(shooting, start, controls)
            flown = shooting.trajectory(start, controls).as_flown(arcs)
            count = len(numbers) + (not stage.aimed)
            dv = shooting.impulses(controls, flown, arcs), split(controls)[1]
            of_stage = flown.times[1 + flown.node_arcs], arcs.states[flown.node_arcs], *map(_with_end, dv)
            parts.append([leaf[:count, ..., 0] for leaf in of_stage])
            met = [*nodes.waypoints, nodes.constrained[-1]][: len(stage.targets)]
            arrivals += [shooting.relative(waypoint, flown, arcs)[0][:, 0] for waypoint in met]
            last = len(numbers) - 1
            time, x = flown.times[1 + last], arcs.states[last] + impulses(flown)[last]
        moving = *(xp.concatenate(column) for column in zip(*parts, strict=True)), xp.stack(arrivals)
        return Reference(*(value + tangent_of(change) for value, change in zip(self, moving, strict=True)))


def plan_solves(problem: Problem, nodes: Nodes) -> list[tuple[AimStage, range, Nodes]]:
    """The stages in which a plan is made, each with the numbers of its nodes and those nodes."""
    solves, first = [], 0
    for stage in stages_of(problem):
        last, stage_nodes = stage.burns[-1], nodes
        numbers = range(first, nodes.burns[last] + 1 if stage.aimed else len(nodes.active))
        if stage.aimed:
            goals = problem.aimed_flyby(last).constraints().biased(problem.aim_points()[last])
            stage_nodes = dataclasses.replace(nodes, goals=goals)
        solves.append(
            (stage, numbers, stage_nodes.picked(np.array(numbers), nodes.active[first : numbers.stop]))
        )
        first = numbers.stop
    return solves


def _with_arrival(shooting: Shooting, start: SampleStart, controls: Controls) -> Callable[[], Controls]:
    """A function that adds to `controls` the arrival time of a burn with an aim point, which a plan lacks."""

    def completed() -> Controls:
        times, dv = split(controls)
        arrival = first_arrival(shooting, start, join(with_end(times[:-1], times[0] + xp.inf), dv))
        return start.bounds.confine(join(with_end(times[:-1], xp.nan_to_num(arrival)), dv))

    return completed


def _sensitivity(
    shooting: Shooting, start: SampleStart, controls: Controls, freedom: Freedom
) -> Callable[[], Sensitivity]:
    status = xp.full(1, Status.OK, np.int32)
    return lambda: Sensitivity.of(shooting, start, controls, status, freedom)


def _with_end(of_nodes: Array) -> Array:
    return xp.concatenate([of_nodes, xp.zeros_like(of_nodes[:1])])
