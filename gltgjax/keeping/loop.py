"""One cycle of station-keeping as nodes of the closed loop, and its repetition. Samples are on the last axis.

A cycle is the rule's burns, any unloadings of the wheels, and the coast to the next cycle.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from gltgjax.core.arrays import as_float
from gltgjax.core.backend import Array, for_all, scan, xp
from gltgjax.core.checks import not_negative
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.engines import Idle, Impulse
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.navigation import Dispersed, Stated
from gltgjax.dispersion.policies import Given
from gltgjax.dispersion.simulate import (
    ClosedLoop,
    Estimator,
    Executed,
    Executor,
    FlightState,
    Launcher,
    Node,
    Order,
    Schedule,
    Step,
    Trigger,
    simulate,
)
from gltgjax.keeping.cycles import Cycle
from gltgjax.keeping.noise import Noise
from gltgjax.keeping.passages import Surface
from gltgjax.keeping.rule import CycleView, KeepingRule
from gltgjax.keeping.tracking import Recursion
from gltgjax.targeting.shooting import PerSample

MOST_UNLOADINGS = 16


class Unloading(eqx.Module):
    """The unloading of reaction wheels, as small random impulses that no rule foresees.

    Args:
        sigma: That of each impulse on each axis (km/s).
        count: How many there are in a cycle, evenly spread after its burns.

    Raises:
        ValueError: `sigma` is negative, or `count` is not from 1 to 16.
    """

    sigma: Scalar
    count: int = eqx.field(static=True)

    def __init__(self, sigma: ArrayLike, count: int = 1) -> None:
        if count not in range(1, MOST_UNLOADINGS + 1):
            raise ValueError(f"count must be a whole number from 1 to {MOST_UNLOADINGS}, not {count}")
        self.sigma, self.count = not_negative(as_float(sigma), "sigma"), int(count)

    @property
    def shares(self) -> list[float]:
        """How far each is through the coast of a cycle."""
        return [(number + 0.5) / self.count for number in range(self.count)]


class CycleRecord(NamedTuple):
    """What happened in a cycle, or with a first axis in each. After a failure the numbers are NaN.

    Attributes:
        times, commanded, dv: Of each burn: when it is due, and its impulse as aimed and as flown.
        end_time, distance: When the cycle ends, and the rule's distance then.
        state: The state then, if it is kept.
    """

    times: Float[Array, "burns samples"]
    commanded: Float[Array, "burns 3 samples"]
    dv: Float[Array, "burns 3 samples"]
    end_time: PerSample
    distance: PerSample
    state: Float[Array, "6 samples"] | None


class KeptFlights(NamedTuple):
    """Each sample's `status`, start and `cycles`, and its time and `state` at the end or at its failure."""

    status: Int[Array, " samples"]
    x0: Float[Array, "6 samples"]
    end_time: PerSample
    state: Float[Array, "6 samples"]
    cycles: CycleRecord


class Keeper(eqx.Module):
    """All that the loop needs.

    Attributes:
        cycles, prepared: The `Cycle`s and what the rule knows of them, each with the cycles first.
        threshold: A cycle's burns are missed if its standard normal number is below this.
        limit: The distance beyond which a flight has escaped.
        recursion: Carries the errors of navigation and the random accelerations, if there are any.
    """

    rule: KeepingRule
    errors: Errors
    unloading: Unloading | None
    threshold: Scalar | None
    limit: Scalar
    surface: Surface
    cycles: Cycle
    prepared: Any
    at_events: bool = eqx.field(static=True)
    recursion: Recursion | None = None

    def fly(
        self, noise: Noise, flights_from: Callable[[Scalar], Flights], cycles: int, keep_states: bool = False
    ) -> KeptFlights:
        """Fly the first so many `cycles`, each by the flights that its beginning is given."""
        count = len(noise.numbers)
        start, varied = noise.draw("start", 6), noise.draw("parameters", len(self.errors.sigmas))
        draws = Draws(noise.numbers, start, varied, xp.zeros((0, 6, count)), xp.zeros((0, 3, count)))
        first = Dispersed(self.cycles.state[0], self.cycles.begin[0], self.errors).launch(draws)
        if self.recursion:
            first = first._replace(story=self.recursion.begun(first, self.cycles.state[0], noise))

        def one_cycle(past: FlightState, number: Any) -> tuple[FlightState, CycleRecord]:
            cycle, prepared = jax.tree.map(
                lambda leaf: xp.asarray(leaf)[number], (self.cycles, self.prepared)
            )
            view = CycleView(cycle, prepared, self.surface)
            truth, record = self._cycle(past, view, number, noise, flights_from(cycle.begin))
            record = record._replace(state=truth.x if keep_states else None)
            return for_all((truth, record), count)

        last, records = scan(one_cycle, for_all(first, count), cycles)
        return KeptFlights(last.status, first.x, last.time, last.x, records)

    def time_in_coast(self, cycle: Cycle, share: float, begin: Array, lateness: Array | float = 0.0) -> Array:
        """When a flight is a `share` of the way through the coast from `begin` to the end of a `cycle`.

        If the cycles are at events, halfway is at the opposite event.
        """
        end = cycle.end + lateness
        middle = cycle.middle + lateness if self.at_events else (begin + end) / 2
        if share < 0.5:
            return begin + 2 * share * (middle - begin)
        return end - 2 * (1 - share) * (end - middle)

    def _cycle(
        self, past: FlightState, view: CycleView, number: Any, noise: Noise, flights: Flights
    ) -> tuple[FlightState, CycleRecord]:
        """Fly one cycle on from the end of the last, `past`."""
        arcs, lateness = itertools.count(self.rule.arcs), past.time - view.cycle.begin
        burns, last_burn = self._burns(view, lateness, number, noise, arcs)
        nodes = burns + self._coast(view, last_burn, lateness, number, noise, arcs)
        start = past
        if self.recursion:
            start, nodes = self.recursion.narrated(past, nodes, number, noise, view)
        loop = ClosedLoop(_Resumed(start), tuple(nodes), ())
        _, steps = simulate(loop, self._draws(noise, number), flights)

        distance = self.rule.distance(view, steps[-1].after, flights)
        truth = steps[-1].after.failing(first_failure((~(distance <= self.limit), Status.ESCAPED)))
        # A flight that has failed keeps the time and the state at which that was first seen.
        for earlier in reversed([past, *(step.before for step in steps)]):
            truth = _kept_where(~earlier.ok, earlier, truth)
        return truth, _record(steps[: len(burns)], steps[-1].after, distance)

    def _draws(self, noise: Noise, number: Any) -> Draws:
        """The errors of knowledge and of execution for the burns of one cycle."""
        burns, count = self.rule.burns, len(noise.numbers)
        knowledge = noise.draw("knowledge", 6 * burns if self.errors.knowledge else 0, number)
        execution = noise.draw("execution", 3 * burns if self.errors.execution else 0, number)
        return Draws(
            noise.numbers, None, None, knowledge.reshape(-1, 6, count), execution.reshape(-1, 3, count)
        )

    def _burns(
        self, view: CycleView, lateness: PerSample, number: Any, noise: Noise, arcs: Iterator[int]
    ) -> tuple[list[Node], PerSample]:
        """The nodes of the rule's burns, and the time of the last."""
        knowledge = self.errors.knowledge[0] if self.errors.knowledge else None
        gates = self.errors.execution[0] if self.errors.execution else None
        missed = False if self.threshold is None else noise.draw("missed", 1, number)[0] < self.threshold
        nodes = []
        for burn, (policy, delay, waits) in enumerate(self.rule.opportunities(view)):
            time = view.cycle.begin + lateness + (0.0 if delay is None else delay)
            trigger = _Due(time, None if delay is None else next(arcs), next(arcs) if waits else None)
            engine = _Missable(Impulse(gates, None, burn), missed)
            nodes.append(Node(trigger, Stated(knowledge, burn), policy, engine))
        return nodes, time

    def _coast(
        self,
        view: CycleView,
        begin: PerSample,
        lateness: PerSample,
        number: Any,
        noise: Noise,
        arcs: Iterator[int],
    ) -> list[Node]:
        """The nodes after the burns. One at the opposite event keeps the mesh in phase with the orbit."""
        cycle, unloadings = view.cycle, self.unloading.shares if self.unloading else []
        impulses = noise.draw("unloading", 3 * len(unloadings), number).reshape(-1, 3, len(noise.numbers))
        nodes = []
        for share in sorted({*unloadings, *([0.5] if self.at_events else []), 1.0}):
            trigger: Trigger = _Due(self.time_in_coast(cycle, share, begin, lateness), next(arcs), None)
            engine: Executor = Idle()
            if self.unloading and share in unloadings:
                engine = _Disturbance(self.unloading.sigma * impulses[unloadings.index(share)])
            if self.at_events and share == 1:
                trigger = _AtPassage(trigger, view.surface)
            nodes.append(Node(trigger, Stated(), Given(np.zeros(3)), engine))
        return nodes


def _record(burns: list[Step], end: FlightState, distance: PerSample) -> CycleRecord:
    def of_burns(part: Callable[[Step], Array]) -> Array:
        return xp.stack([xp.where(step.before.ok, part(step), xp.nan) for step in burns])

    return CycleRecord(
        times=of_burns(lambda step: step.before.time),
        commanded=of_burns(lambda step: step.commanded),
        dv=of_burns(lambda step: step.dv),
        end_time=xp.where(end.ok, end.time, xp.nan),
        distance=xp.where(end.ok, distance, xp.nan),
        state=None,
    )


def _kept_where(failed: Array, then: FlightState, now: FlightState) -> FlightState:
    return now._replace(time=xp.where(failed, then.time, now.time), x=xp.where(failed, then.x, now.x))


class _Resumed(Launcher):
    truth: FlightState

    def launch(self, draws: Draws) -> FlightState:
        return self.truth._replace(x=xp.where(self.truth.ok, self.truth.x, xp.nan))


class _Due(Trigger):
    """At a `time`, after any coast on this `arc` of the mesh. A burn may be `waiting` on another arc."""

    time: PerSample
    arc: int | None = eqx.field(static=True)
    waiting: int | None = eqx.field(static=True)

    def reach(
        self, truth: FlightState, schedule: Schedule, flights: Flights, estimator: Estimator
    ) -> tuple[FlightState, Schedule]:
        return _coasted(truth, self.time, self.arc, flights), schedule

    def wait(self, truth: FlightState, time: PerSample, flights: Flights) -> FlightState:
        return _coasted(truth, xp.where(truth.ok, time, truth.time), self.waiting, flights)


def _coasted(truth: FlightState, time: PerSample, arc: int | None, flights: Flights) -> FlightState:
    return truth if arc is None else truth.coasted(time, (arc, arc + 1), flights)


class _AtPassage(Trigger):
    """Where each sample meets a `surface`, which it is `near` at another trigger."""

    near: Trigger
    surface: Surface

    def reach(
        self, truth: FlightState, schedule: Schedule, flights: Flights, estimator: Estimator
    ) -> tuple[FlightState, Schedule]:
        truth, schedule = self.near.reach(truth, schedule, flights, estimator)
        return self.surface.reached(truth)[0], schedule


class _Missable(Executor):
    """An `engine` that does nothing for the samples whose burn is `missed`."""

    engine: Executor
    missed: Any

    def execute(self, truth: FlightState, order: Order, draws: Draws, flights: Flights) -> Executed:
        command = order.command._replace(dv=xp.where(self.missed, 0.0, order.command.dv))
        return self.engine.execute(truth, order._replace(command=command), draws, flights)


class _Disturbance(Executor):
    """An impulse `dv` that nobody commanded."""

    dv: Float[Array, "3 samples"]

    def execute(self, truth: FlightState, order: Order, draws: Draws, flights: Flights) -> Executed:
        x = xp.where(truth.ok, truth.x + xp.pad(self.dv, ((3, 0), (0, 0))), xp.nan)
        return Executed(truth._replace(x=x), self.dv)
