"""The policies that command a burn: a given burn, retargeting, or a user's own rule."""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np

from gltgjax.core.arrays import as_shape
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.linalg import apply
from gltgjax.core.status import Status, first_failure, ok_or_impact
from gltgjax.core.vectors import Scalar, State, Vector
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import Command, Commander, FlightState, Intent, Schedule
from gltgjax.dispersion.solutions import Freedom, Solved
from gltgjax.dispersion.warm_start import WarmStart
from gltgjax.runtime.devices import CPU_CHUNK, NARROW, chunk_size
from gltgjax.runtime.programs import each_sample
from gltgjax.targeting.controls import Controls, join, split
from gltgjax.targeting.corrector import Outcome, Settings, correct
from gltgjax.targeting.shooting import SampleStart, Shooting
from gltgjax.trajectory.axes import Axes
from gltgjax.trajectory.flight import Propagator, ok_for
from gltgjax.trajectory.steering import Steering

_WITH_TRANSITIONS = Settings(passes=200, precision=1e-9)
# On a GPU all samples wait for the slowest, so one that creeps along a valley is stopped early.
_BY_DIFFERENCES = Settings(passes=48, precision=4e-6, polish=0.3, resolution=1e-9)
_ALONG_A_VALLEY = _BY_DIFFERENCES._replace(precision=1e-5, negligible=1e-9)  # whose walls are steep


class Situation(NamedTuple):
    """What a `Policy` is told before a burn.

    Attributes:
        time: Seconds after the problem's `t0`.
        estimate: The state as navigation knows it, about the centre of that time (km, km/s).
        planned_state, planned_dv: The plan's state just before this burn, and its inertial impulse.
    """

    time: Scalar
    estimate: State
    planned_state: State
    planned_dv: Vector


class Policy(eqx.Module):
    """A rule of your own for a burn of a dispersed flight, in place of retargeting.

    Subclass it, declare its numbers as array fields, and define `command`. Give it to a `Campaign` as
    `policies`, and to its `moved` to differentiate by those numbers.
    """

    @abc.abstractmethod
    def command(self, now: Situation) -> Vector:
        """The inertial impulse (km/s) of one sample. It must be a JAX function.

        `now` has the `time`, the `estimate` of the state, and the `planned_state` and `planned_dv`.
        """


class Custom(Commander):
    """Calls a user's `policy`. `state` and `dv` are the plan's state and inertial impulse at this node."""

    policy: Policy
    state: State
    dv: Vector

    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        dv = each_sample(_commanded, self, estimate.time, estimate.x, width=CPU_CHUNK, title="a policy")
        status = first_failure((~xp.isfinite(dv.sum(axis=0)), Status.NOT_FINITE))
        return Command(estimate.time, dv, status, ok_for(dv)), schedule


def _commanded(custom: Custom, time: Scalar, estimate: State) -> Vector:
    dv = custom.policy.command(Situation(time, estimate, custom.state, custom.dv))
    return as_shape(dv, (3,), "the result of a Policy's command")


class Given(Commander):
    """Commands the fixed impulse `dv`, which is zero at a node without a burn.

    If it is stated in local `axes`, those are taken from the estimated state at the node's `stop`.
    """

    dv: Vector
    axes: Axes | None = eqx.field(static=True, default=None)
    stop: int = eqx.field(static=True, default=0)

    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        dv, ok = for_all(self.dv[:, None], estimate.x.shape[1]), ok_for(estimate.x)
        if self.axes:
            body = flights.propagator.body(self.axes.body, estimate.time, self.stop)
            dv = apply(self.axes.matrix(estimate.x - body[:6]), dv)
        return Command(estimate.time, dv, ok, ok), schedule


class Retarget(Commander):
    """Solves this burn and the later planned ones again, from the estimate, for the least delta-v.

    Attributes:
        shooting: The problem, without its propagator. Its first node is this one.
        steering: The plan's steering of those burns; None without thrust arcs.
        nodes: The numbers of the nodes that it solves for.
        end: The number of the node at which its goals apply.
        waits: Whether this burn has a window, and so need not be made at once.
        best_effort: Whether a least-squares solution is accepted when the goals cannot all be met.
        is_last: Whether it is the last burn before its target, so that a predicted impact is final.
        warm_start: Gives each sample its first guess; without one, that is the schedule.
    """

    shooting: Shooting
    freedom: Freedom
    warm_start: WarmStart | None
    steering: Steering | None
    nodes: tuple[int, ...] = eqx.field(static=True)
    end: int = eqx.field(static=True)
    waits: bool = eqx.field(static=True)
    best_effort: bool = eqx.field(static=True)
    is_last: bool = eqx.field(static=True)

    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        def search() -> Solved:
            outcome = detach(self).corrected(*detach((flights.propagator, estimate, schedule)))
            return Solved.of(outcome.best, _verdict(outcome))

        found = flights.solve(*self.shooting_problem(flights.propagator, estimate), self.freedom, search)
        usable = ok_or_impact(found.status) | (self.best_effort & (found.status == Status.OVERDETERMINED))
        status = first_failure((~usable, found.status))
        outlook = first_failure((self.is_last & (found.status == Status.IMPACT), Status.IMPACT))
        command = Command(split(found.controls)[0][0], found.impulses[0], status, outlook)
        return command, self._revised(schedule, found)

    def shooting_problem(self, propagator: Propagator, estimate: FlightState) -> tuple[Shooting, SampleStart]:
        """The corrector's problem and start for these estimates. With a vehicle it uses the booked mass."""
        shooting = self.flown_by(self.shooting, propagator)
        opens = estimate.last_burn if self.waits else estimate.time
        steering = (
            self.steering._replace(mass=estimate.tanks.booked) if self.steering and estimate.tanks else None
        )
        return shooting, SampleStart(
            estimate.x, estimate.time, shooting.nodes.bounds(opens), steering=steering
        )

    def flown_by(self, shooting: Shooting, propagator: Propagator) -> Shooting:
        """`shooting` with this `propagator`. Γ comes from its Φ, or from differences if it has none."""
        differenced = None if propagator.gives_transitions else self.shooting.differenced
        return dataclasses.replace(shooting, propagator=propagator, differenced=differenced)

    def scheduled(self, schedule: Schedule, count: int) -> Controls:
        """The times and impulses of the `schedule` as the corrector's controls, for `count` samples."""
        intents = for_all([schedule[node][:2] for node in (*self.nodes, self.end)], count)
        times, dv = (xp.stack(column) for column in zip(*intents, strict=True))
        return join(times, dv[:-1])

    def settings(self, shooting: Shooting) -> Settings:
        by_differences = _ALONG_A_VALLEY if self.may_be_flat else _BY_DIFFERENCES
        settings = _WITH_TRANSITIONS if shooting.differenced is None else by_differences
        return settings._replace(fully_determined=self.freedom.fully_determined, width=chunk_size(NARROW))

    @property
    def may_be_flat(self) -> bool:
        """Whether the least delta-v may hardly depend on how it is shared among burns, or on a time."""
        return self.freedom.directions > 0 and (self.waits or len(self.nodes) > 1)

    def corrected(self, propagator: Propagator, estimate: FlightState, schedule: Schedule) -> Outcome:
        """Run the corrector from the warm start, and again from the schedule for samples that fail."""
        (shooting, start), skip = self.shooting_problem(propagator, estimate), ~estimate.ok
        scheduled, settings = self.scheduled(schedule, len(skip)), self.settings(shooting)
        if self.warm_start is None:
            return correct(shooting, start, scheduled, settings, skip=skip)
        guess = self.warm_start.guess(estimate.time, estimate.x, scheduled)
        settings = settings._replace(trusted=self.warm_start.smooth and not self.may_be_flat)
        first = {"jacobian": guess.jacobian, "hessian": guess.hessian}
        return correct(shooting, start, guess.controls, settings, **first, fallback=scheduled, skip=skip)

    def _revised(self, schedule: Schedule, found: Solved) -> Schedule:
        times, dv = split(found.controls)
        solved = {node: Intent(times[k], dv[k]) for k, node in enumerate(self.nodes)}
        if self.end not in solved:
            solved[self.end] = Intent(times[-1], schedule[self.end].dv, found.state)
        return tuple(solved.get(node, intent) for node, intent in enumerate(schedule))


def _verdict(outcome: Outcome) -> Array:
    """The status of a solve. One that hits a body without meeting its goals is OVERDETERMINED, not IMPACT."""
    best, status = outcome.best, outcome.status
    unmet = (status == Status.IMPACT) & ~(best.largest_miss <= 1)
    return xp.where(unmet, np.int32(Status.OVERDETERMINED), status)
