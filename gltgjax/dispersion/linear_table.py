"""The table of nodes on the linear model: for linear covariance, and for the first guesses of solves."""

import dataclasses

import numpy as np

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import length
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.feedback import Feedback
from gltgjax.dispersion.linear_model import LinearModel
from gltgjax.dispersion.policies import Retarget
from gltgjax.dispersion.simulate import FlightState, Tanks, Trigger
from gltgjax.dispersion.solutions import Freedom
from gltgjax.dispersion.table import NodeBuilder, goals_of_targets
from gltgjax.dispersion.warm_start import WarmStart, guidance_law
from gltgjax.goals.constraints import Constraints
from gltgjax.targeting.controls import Controls
from gltgjax.targeting.shooting import SampleStart, Shooting
from gltgjax.trajectory.flight import Propagator
from gltgjax.trajectory.layout import BurnKind

_LARGE_BURN = 0.05  # a burn is large above this share of the speed; the goals' curvature then matters
_LINEAR_TIMES = 0.05  # a burn's time may move by this share of its time scale on the linear model


def linear_model(
    table: NodeBuilder, adaptive: Propagator, errors: Errors | None, last: int | None = None
) -> LinearModel:
    """The linear model about the plan of a `table`, without the burns after number `last` if given."""
    flight, dv = table.flight, table.reference.impulses[:-1, :, None]
    if last is not None:
        flight = flight.with_impulses(dv * (np.arange(len(dv)) <= table.timeline.burns[last])[:, None, None])
    return LinearModel.of(adaptive, table.nodes, table.timeline, flight, errors, table.is_timed)


class LinearTable(NodeBuilder):
    """The nodes of an `exact` table on its linear `model`. A target is passed at the plan's time."""

    def __init__(self, exact: NodeBuilder, model: LinearModel) -> None:
        super().__init__(exact.inputs, exact.reference)
        self.exact, self.model, self.linear, nodes = exact, model, model.propagator, model.nodes
        # Only within a part of its window is a change of a burn's time of first order.
        stops = np.array([place.stop for place in self.places[: len(nodes.active)]])
        x, times = self.linear.arriving[stops], self.times[stops, None]
        reach = detach(_LINEAR_TIMES * length(x[:, :3], 1) / length(x[:, 3:], 1))[:, None] * np.array([-1, 1])
        beyond = (xp.abs(nodes.windows - times) > xp.abs(reach)) & ~nodes.pinned[:, None]
        self.nodes = dataclasses.replace(nodes, windows=xp.where(beyond, times + reach, nodes.windows))

    def trigger(self, node: int) -> Trigger:
        place = self.places[node]
        return self.at(node, place.stop) if place.burn is None else super().trigger(node)

    def guidance(self, burn: int) -> None:
        """The model has no stops within a segment, so it flies finite burns in open loop."""

    def feedback(self, burn: int) -> Feedback | None:
        """The feedback of a window of low thrust; None for other burns, or with no goals or no freedom."""
        node, propulsion = self.timeline.burns[burn], self.inputs.propulsion
        place, steering = self.places[node], self.steering_of([node])
        if not (propulsion and steering and steering.layout.kinds[0] == BurnKind.WINDOW):
            return None
        rows = [
            self._rows_of(number) for number in self.phases[burn].targets if self.problem.targets[number].rows
        ]
        if not rows or propulsion.rules[burn].given:
            return None
        engine = steering.engines.thrust_n[0, 0], steering.engines.exhaust_speeds[0, 0]
        directions = steering.directions[..., 0], propulsion.rules[burn].directed
        return Feedback.of(self.linear, range(place.stop, place.resumes), rows, engine, *directions)

    def _rows_of(self, number: int) -> tuple[int, Array]:
        """A target's stop, and its scaled H there, less the part that a free time of arrival can cancel."""
        goals, target = goals_of_targets(self.nodes)[number], self.timeline.targets[number]
        assert goals.expansion is not None
        rows, stop = goals.pick(goals.expansion.rows), self.places[target.node].stop_of(target.after)
        slopes = (rows.jacobian / goals.scales[:, None])[..., 0]
        if target.aims_at_plan or not self.problem.targets[number].free_end:
            return stop, slopes
        motion = (
            self.linear.nominal_rates.before[stop]
            - self.linear.body(goals.body, self.times[stop, None], stop)[3:]
        )
        rate = slopes @ motion + rows.rates / goals.scales
        return stop, np.linalg.svd(rate)[0][:, 1:].T @ slopes

    def goals_of_solve(self, burn: int) -> Constraints:
        """A burn's goals. The model includes the later burns, so an aim point becomes the plan's arrival."""
        target_goals = goals_of_targets(self.nodes)[self.aimed_at(burn)]
        if not self.problem.is_biased(burn):
            return target_goals
        assert target_goals.expansion is not None
        goals = self.exact.goals_of_aim(burn).linearised(
            target_goals.expansion.time, target_goals.expansion.state
        )
        assert goals.expansion is not None
        miss = goals.difference(goals.pick(goals.expansion.rows).values)
        return dataclasses.replace(goals, wanted=goals.wanted + miss)

    def on_the_plan(self, burn: int) -> tuple[Retarget, Shooting, SampleStart, Controls]:
        """A burn's policy, its shooting problem and start at the plan's state, and the plan's controls."""
        policy = self.retarget(burn)
        assert policy.shooting.stops is not None
        stop, earlier = policy.shooting.stops[0], self.timeline.burns[:burn]
        last_burn = self.times[self.places[earlier[-1]].resumes if earlier else 0, None]
        x, status = self.linear.arriving[stop, :, None], xp.zeros(1, np.int32)
        tanks = policy.steering and Tanks(policy.steering.mass, policy.steering.mass, xp.zeros(1))
        shooting, start = policy.shooting_problem(
            self.linear, FlightState(self.times[stop, None], x, status, last_burn, None, tanks or None)
        )
        return policy, shooting, start, self.intended.controls(policy.nodes, policy.end)

    def freedom(self, burn: int) -> Freedom:
        """The `Freedom` of a burn's solve. The numbers must be concrete."""
        policy, shooting, start, controls = self.on_the_plan(burn)
        freedom, node = Freedom.of(shooting, start, controls), policy.nodes[0]
        # If a coast or a time could change too, the flight's curvature would count as much as the goals'.
        lone = node == policy.end and len(self.phases[burn].burns) == 1 and not policy.waits
        speed = length(self.reference.arrivals[self.aimed_at(burn), 3:])
        steerable = freedom.directions > 0 and not self.problem.rules[burn].directed
        large = length(self.reference.impulses[node]) > _LARGE_BURN * speed
        return dataclasses.replace(freedom, curved=bool(lone and steerable and large))

    def is_solved_before(self, burn: int) -> bool:
        """Whether the solve of an earlier burn has planned this one."""
        earlier = [other for other in range(self.phases[burn].burns.start, burn) if self.is_retargeted(other)]
        node = self.timeline.burns[burn]
        return self.places[node].planned and any(node in self.solved_with(other) for other in earlier)

    def warm_start(self, burn: int) -> WarmStart:
        """The first guess of a burn's solve, with the plan's Γ and a linear law for the controls.

        The law is zero for a burn that an earlier solve has already planned, or that is at an event.
        """
        (policy, shooting, start, controls), tuning = self.on_the_plan(burn), self.inputs.tunings[burn]
        jacobian, gain = shooting.evaluate(start, controls).jacobian, xp.zeros((len(controls), 6))
        is_new = not self.is_solved_before(burn)
        if is_new and self.places[self.timeline.burns[burn]].timing != "event":
            gain = guidance_law(shooting, self.linear, [self.places[node].stop for node in policy.nodes])
        plan = start.time[0], start.x0[:, 0], jacobian, controls if is_new else None
        return WarmStart(*plan, gain, tuning.regression)


class WarmTable(NodeBuilder):
    """The nodes of a table, with a warm start from its linear model for each retargeted burn."""

    def __init__(self, linear: LinearTable) -> None:
        super().__init__(linear.inputs, linear.reference)
        self.linear, self.nodes = linear, linear.exact.nodes

    def retarget(self, burn: int) -> Retarget:
        return dataclasses.replace(super().retarget(burn), warm_start=self.linear.warm_start(burn))
