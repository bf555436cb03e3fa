"""The table of nodes on the linear model: for linear covariance, and for the first guesses of solves."""

import dataclasses

import numpy as np

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import xp
from gltgjax.core.linalg import length
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.linear_model import LinearModel
from gltgjax.dispersion.policies import Retarget
from gltgjax.dispersion.simulate import FlightState, Trigger
from gltgjax.dispersion.solutions import Freedom
from gltgjax.dispersion.table import Table, goals_of_targets
from gltgjax.dispersion.warm_start import WarmStart, guidance_law
from gltgjax.targeting.constraints import Constraints
from gltgjax.targeting.controls import Controls
from gltgjax.targeting.shooting import Shooting, Start
from gltgjax.trajectory.flight import Propagator

_LARGE_BURN = 0.05  # of the speed; leaving out the goals' curvature errs by about that share
_LINEAR_TIMES = 0.05  # of its time scale: how far a burn's time may move on the linear model


def linear_model(
    table: Table, adaptive: Propagator, errors: Errors | None, burns: int | None = None
) -> LinearModel:
    """That about the plan of a table, with only its first so many `burns` if they are given."""
    dv = table.reference.impulses
    if burns is not None:
        dv = dv * (np.arange(len(dv)) < burns)[:, None]
    flight = table.problem.x0, table.times, dv
    return LinearModel.of(adaptive, table.nodes, table.timeline, flight, errors, table.is_timed)


class LinearTable(Table):
    """The nodes of an `exact` table on its linear `model`. A target is passed at the plan's time."""

    def __init__(self, exact: Table, model: LinearModel) -> None:
        super().__init__(exact.mission, exact.reference)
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

    def goals_of_solve(self, burn: int) -> Constraints:
        """The model passes the plan's later burns, so a biased burn keeps the target's goals."""
        return goals_of_targets(self.nodes)[self.aimed_at(burn)]

    def on_the_plan(self, burn: int) -> tuple[Retarget, Shooting, Start, Controls]:
        """A burn's policy, with the problem that the plan's own state poses, and the plan's controls."""
        policy = self.retarget(burn)
        assert policy.shooting.stops is not None
        stop, earlier = policy.shooting.stops[0], self.timeline.burns[:burn]
        last_burn = self.times[self.places[earlier[-1]].stop if earlier else 0, None]
        x, status = self.linear.arriving[stop, :, None], xp.zeros(1, np.int32)
        shooting, start = policy.posed(
            self.linear, FlightState(self.times[stop, None], x, status, last_burn, None)
        )
        return policy, shooting, start, self.intended.controls(policy.nodes, policy.end)

    def freedom(self, burn: int) -> Freedom:
        """That of a burn's solve. It needs numbers."""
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
        earlier = [each for each in range(self.phases[burn].burns.start, burn) if self.is_retargeted(each)]
        node = self.timeline.burns[burn]
        return self.places[node].planned and any(node in self.solved_with(each) for each in earlier)

    def warm_start(self, burn: int) -> WarmStart:
        """It has no law for a burn that the schedule has already allowed for, or that is at an event."""
        (_, shooting, start, controls), tuning = self.on_the_plan(burn), self.mission.tunings[burn]
        jacobian, gain = shooting.evaluate(start, controls).jacobian, xp.zeros((len(controls), 6))
        is_new = not self.is_solved_before(burn)
        if is_new and self.places[self.timeline.burns[burn]].timing != "event":
            gain = guidance_law(shooting, self.linear)
        plan = start.time[0], start.x0[:, 0], jacobian, controls if is_new else None
        return WarmStart(*plan, gain, tuning.regression)


class WarmTable(Table):
    """The nodes of a table, with a warm start from its linear model for each retargeted burn."""

    def __init__(self, linear: LinearTable) -> None:
        super().__init__(linear.mission, linear.reference)
        self.linear, self.nodes = linear, linear.exact.nodes

    def retarget(self, burn: int) -> Retarget:
        return dataclasses.replace(super().retarget(burn), warm_start=self.linear.warm_start(burn))
