"""What is done at a node: a burn that is given, one that is retargeted, or that of a user's own policy."""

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
from gltgjax.targeting.shooting import Shooting, Start
from gltgjax.trajectory.axes import Axes
from gltgjax.trajectory.flight import Propagator, ok_for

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
    """A user's `policy`, at a node where the plan has this `state` and inertial `dv`."""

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
    """The impulse `dv`, or zero where there is no burn, in its `axes` at the estimate of this `stop`."""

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
    """This burn and the later planned ones, solved again from the estimate for the least delta-v.

    Attributes:
        shooting: The problem, without its propagator. Its first node is this one.
        nodes, end: The numbers in the table of its nodes, and of the one at which its goals apply.
        waits: Whether this burn has a window, and so need not be made at once.
        best_effort: Whether a least-squares miss will do, as when earlier errors leave too many goals.
        is_last: Whether no burn follows before the target, so that an impact on the way is not averted.
        warm_start: Gives each sample its first guess; without one, that is the schedule.
    """

    shooting: Shooting
    freedom: Freedom
    warm_start: WarmStart | None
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

        found = flights.solve(*self.posed(flights.propagator, estimate), self.freedom, search)
        usable = ok_or_impact(found.status) | (self.best_effort & (found.status == Status.OVERDETERMINED))
        status = first_failure((~usable, found.status))
        outlook = first_failure((self.is_last & (found.status == Status.IMPACT), Status.IMPACT))
        command = Command(split(found.controls)[0][0], found.impulses[0], status, outlook)
        return command, self._revised(schedule, found)

    def posed(self, propagator: Propagator, estimate: FlightState) -> tuple[Shooting, Start]:
        """The problem for the corrector. Γ is taken from Φ if the propagator gives that."""
        differenced = None if propagator.gives_transitions else self.shooting.differenced
        shooting = dataclasses.replace(self.shooting, propagator=propagator, differenced=differenced)
        opens = estimate.last_burn if self.waits else estimate.time
        return shooting, Start(estimate.x, estimate.time, shooting.nodes.bounds(opens))

    def scheduled(self, schedule: Schedule, count: int) -> Controls:
        """The controls as the schedule has them, for `count` samples."""
        intents = for_all([schedule[node][:2] for node in (*self.nodes, self.end)], count)
        times, dv = (xp.stack(each) for each in zip(*intents, strict=True))
        return join(times, dv[:-1])

    def settings(self, shooting: Shooting) -> Settings:
        by_differences = _ALONG_A_VALLEY if self.may_be_flat else _BY_DIFFERENCES
        settings = _WITH_TRANSITIONS if shooting.differenced is None else by_differences
        return settings._replace(square=self.freedom.square, width=chunk_size(NARROW))

    @property
    def may_be_flat(self) -> bool:
        """Whether the least delta-v may hardly depend on how it is shared among burns, or on a time."""
        return self.freedom.directions > 0 and (self.waits or len(self.nodes) > 1)

    def corrected(self, propagator: Propagator, estimate: FlightState, schedule: Schedule) -> Outcome:
        """The corrector's outcome from the warm start, and from the schedule if that does not converge."""
        (shooting, start), skip = self.posed(propagator, estimate), ~estimate.ok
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
    """A solve that passes through a body has a burn worth making only if it meets its goals."""
    best, status = outcome.best, outcome.status
    unmet = (status == Status.IMPACT) & ~(best.worst <= 1)
    return xp.where(unmet, np.int32(Status.OVERDETERMINED), status)
