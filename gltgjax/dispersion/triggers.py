"""When a node comes: at a time, in a window, or at an event that each sample meets on its own flight."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, for_all, only_for, until_done, xp
from gltgjax.core.linalg import apply, length
from gltgjax.core.status import Status, first_failure, ok_or_impact, then
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import Estimator, FlightState, Schedule, Trigger
from gltgjax.dispersion.solutions import Freedom, Solved
from gltgjax.goals.constraints import Constraints, Ending
from gltgjax.runtime.devices import NARROW, chunk_size
from gltgjax.targeting.controls import Bounds, join, split, with_end
from gltgjax.targeting.events import on_conic
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.shooting import PerSample, SampleStart, Shooting
from gltgjax.trajectory.flight import Propagator, States, Trajectory, fly
from gltgjax.twobody.osculating import period

_NEAR = 60  # body radii; only this near is a hyperbola a good predictor of an event's time
_MOST_PASSES = 20
_MOST_LAG = 1.0  # the limit on `_lag` in time scales r/v; on a nearly circular orbit it would be unbounded
# In time scales r/v. Over steps this short, the trapezoidal rule and Euler's are good to 1e-12.
_TRAPEZOID_STEP, _EULER_STEP = 2e-4, 1e-6


class At(Trigger):
    """Reaches a node at a fixed `time`, or at once if the previous burn was made later than that.

    `stops` are the previous node's stop and this one's. `on_time` is as in a `Trajectory`.
    """

    time: Scalar
    stops: tuple[int, int] = eqx.field(static=True)
    on_time: bool = eqx.field(static=True)

    def reach(
        self, truth: FlightState, schedule: Schedule, flights: Flights, estimator: Estimator
    ) -> tuple[FlightState, Schedule]:
        time = self.time[None]
        if not self.on_time:
            time = xp.where(truth.last_burn > time, truth.last_burn, time)
        return truth.coasted(time, self.stops, flights, self.on_time), schedule


class Window(Trigger):
    """Reaches a burn that has a window. It is decided at the plan's time, and made when the policy says."""

    due: At
    stop: int = eqx.field(static=True)

    def reach(
        self, truth: FlightState, schedule: Schedule, flights: Flights, estimator: Estimator
    ) -> tuple[FlightState, Schedule]:
        return self.due.reach(truth, schedule, flights, estimator)

    def wait(self, truth: FlightState, time: PerSample, flights: Flights) -> FlightState:
        return truth.coasted(xp.where(truth.ok, time, truth.time), (self.due.stops[1], self.stop), flights)


class Foreseen(Trigger):
    """Reaches a target without propagating, from the state that the last retargeting predicted there.

    That is exact when no error acts after the solve.
    """

    body: str | None = eqx.field(static=True)
    node: int = eqx.field(static=True)

    def reach(
        self, truth: FlightState, schedule: Schedule, flights: Flights, estimator: Estimator
    ) -> tuple[FlightState, Schedule]:
        time, _, forecast = schedule[self.node]
        x = forecast + flights.propagator.body(self.body, time)[:6]
        return truth._replace(time=time, x=xp.where(xp.isfinite(truth.x), x, xp.nan)), schedule


class AtEvent(Trigger):
    """Reaches an event, such as an apsis, a node or an altitude, where the one row of `event` is zero.

    Propagation pauses short of the event, and the search for it starts there.

    Attributes:
        times, stops: The plan's times and stops of three points: the previous node, the pause and the
            event.
        solid: Whether a flight that dips below a body's sphere before the pause has hit it.
        node, later: The number of this node, and those of the later nodes that a delay here delays too.
        estimated: Whether the estimate has an error, and so meets the event at another time than the truth.
    """

    event: Constraints
    times: Array
    stops: tuple[int, int, int] = eqx.field(static=True)
    solid: bool = eqx.field(static=True)
    node: int = eqx.field(static=True)
    later: tuple[int, ...] = eqx.field(static=True)
    estimated: bool = eqx.field(static=True)

    def reach(
        self, truth: FlightState, schedule: Schedule, flights: Flights, estimator: Estimator
    ) -> tuple[FlightState, Schedule]:
        propagator, earliest, scheduled = flights.propagator, truth.last_burn, schedule[self.node].time
        expected = self._expected(propagator, truth, self.stops[0], scheduled, _NEAR)
        paused = truth.coasted(self._pause(truth.time, expected), self.stops[:2], flights, solid=self.solid)

        def search() -> Solved:
            guess = self._expected(propagator, paused, self.stops[1], expected, np.inf)
            return _locate(*detach((self.event, propagator, paused, earliest, guess)), self.stops[1:])

        found = flights.solve(*self._shooting_problem(propagator, paused, earliest), Freedom(0, True), search)
        time = split(found.controls)[0][-1]
        x = found.state + propagator.body(self.event.body, time, self.stops[2])[:6]
        # A flight that is too coarse to be trusted may not be called an impact.
        status = xp.where(paused.status == Status.IMPACT, then(found.status, paused.status), found.status)
        status = then(truth.status, xp.where(ok_or_impact(paused.status), status, paused.status))
        delay = detach(xp.nan_to_num(time - scheduled))
        schedule = tuple(
            intent._replace(time=intent.time + delay) if node in (self.node, *self.later) else intent
            for node, intent in enumerate(schedule)
        )
        truth = truth._replace(time=time, x=x, status=status)
        if self.estimated:
            lag = self._lag(truth, estimator(truth), flights)
            truth = paused._replace(status=status).coasted(time + lag, self.stops[1:], flights, solid=False)
        return truth, schedule

    def _lag(self, truth: FlightState, estimate: FlightState, flights: Flights) -> PerSample:
        """The seconds by which the estimate meets the event after the `truth` does, to first order."""
        event, at = detach((self.event, truth))

        def slopes(propagator: Propagator) -> tuple[States, PerSample]:
            coast = Trajectory.coast(at.x, at.time, at.time, self.stops[1:], at.deviations)
            body = propagator.body(event.body, at.time, self.stops[2])
            relative, moving = at.x - body[:6], propagator.rates(coast, at.x[None]).before[0] - body[3:]
            row = event.pick(event.at(at.time, relative, True))
            rate = (apply(row.jacobian, moving) + row.rates)[0]
            longest = _MOST_LAG * length(relative[:3]) / length(relative[3:])
            return -xp.asarray(row.jacobian)[0] / rate, longest

        by_state, most = flights.constant(slopes)
        return xp.nan_to_num(xp.clip(xp.sum(by_state * (estimate.x - truth.x), axis=0), -most, most))

    def _expected(
        self, propagator: Propagator, truth: FlightState, stop: int, aimed: PerSample, radii: float
    ) -> PerSample:
        """Predict the event's time from the osculating conic, on the revolution nearest to the time `aimed`.

        Returns `aimed` itself where the conic is a poor guide, as a hyperbola is beyond `radii` body
        radii.
        """
        event, truth, aimed = detach((self.event, truth, aimed))
        x = truth.x - detach(propagator).body(event.body, truth.time, stop)[:6]
        time, turn = truth.time + on_conic(event, x, truth.time), period(x, event.goal_functions.mu)
        bound = xp.isfinite(turn)
        time = xp.where(bound, time + xp.round((aimed - time) / turn) * turn, time)
        near = ~(length(x[:3]) > radii * event.goal_functions.radius)
        plausible = xp.abs(time - aimed) < xp.abs(aimed - truth.time)
        return xp.where(plausible & (bound | near), time, aimed)

    def _pause(self, now: PerSample, expected: PerSample) -> PerSample:
        """When to pause: the same fraction of the way from `now` to the `expected` event as in the plan."""
        before, pause, event = self.times
        share = xp.where(event > before, (pause - before) / (event - before), 0.0)
        return pause + detach((1 - share) * (now - before) + share * (expected - event))

    def _shooting_problem(
        self, propagator: Propagator, paused: FlightState, earliest: Array
    ) -> tuple[Shooting, SampleStart]:
        """The search for the event as a shooting problem whose only control is the end time."""
        time, earliest = for_all((paused.time, earliest), paused.x.shape[1])
        no = xp.zeros((1, len(time)), bool)
        lower, upper = xp.stack([time, earliest]), xp.stack([time, xp.full_like(time, xp.inf)])
        bounds = Bounds(lower, upper, with_end(no, True), no, no, 1.0 + no)
        nodes = Nodes(xp.zeros((1, 2)), xp.zeros(1), xp.zeros(1, bool), self.event)
        stops = self.stops[1], *self.stops[1:]
        return Shooting(propagator, nodes, stops), SampleStart(paused.x, time, bounds, paused.deviations)


class _Flown(NamedTuple):
    """The end of a coast towards an event: its state, its least height on the way, and its status."""

    x: States
    lowest: PerSample
    status: Array


class _Search(NamedTuple):
    """A point near an event, with the `rate` of its state, and Newton's `step` from it.

    `dip` is how far the flight sank below its end, and `relative` the state about the body after that step.
    """

    time: PerSample
    flown: _Flown
    rate: States
    step: PerSample
    time_scale: PerSample
    dip: PerSample
    relative: States
    status: Array
    passes: Array
    done: Array


def _locate(
    event: Constraints,
    propagator: Propagator,
    paused: FlightState,
    earliest: PerSample,
    guess: PerSample,
    stops: tuple[int, ...],
) -> Solved:
    """Newton's method on an event's time. A long step is flown afresh, and a short one is extrapolated."""
    missing = xp.where(event.ending == Ending.ENTRY, Status.NO_ENTRY, Status.EVENT_NOT_FOUND).astype(np.int32)
    width = chunk_size(NARROW)

    def coast(paused: FlightState, time: PerSample) -> Trajectory:
        return Trajectory.coast(paused.x, paused.time, time, stops, paused.deviations)

    def flown_to(given: tuple[FlightState, PerSample]) -> _Flown:
        arcs = fly(coast(*given), propagator)
        return _Flown(arcs.states[0], arcs.lowest[0], arcs.status[0])

    def one_pass(given: tuple[FlightState, PerSample], now: _Search) -> _Search:
        paused, earliest = given
        time, far = now.time + now.step, ~(xp.abs(now.step) < _TRAPEZOID_STEP * now.time_scale)
        step = time - now.time  # as rounded
        flown = only_for(far, flown_to, (paused, time), now.flown._replace(x=now.flown.x + now.rate * step))
        rates = propagator.rates(coast(paused, time), flown.x[None])
        rate, height = rates.before[0] + xp.zeros_like(flown.x), rates.heights[0]
        flown = flown._replace(x=flown.x + xp.where(far, 0.0, (rate - now.rate) * step / 2))
        dip = xp.where(far, height - flown.lowest, now.dip)

        body = propagator.body(event.body, time, stops[1])
        relative, moving = flown.x - body[:6], rate - body[3:]
        measured = event.at(time, relative, True)
        row = event.pick(measured)
        slope = (apply(row.jacobian, moving) + row.rates)[0]
        time_scale = length(relative[:3]) / length(relative[3:])
        newton = -event.residual(row.values)[0] / slope
        step = xp.maximum(xp.clip(newton, -time_scale, time_scale), earliest - time)
        found = xp.abs(newton) <= _EULER_STEP * time_scale
        wrong_way = event.wrong_way(slope / event.scales[0] * time_scale) != Status.OK
        status = then(flown.status, first_failure((~found | wrong_way, missing)))
        if event.expansion is None:
            status = then(status, event.violation(relative, measured, flown.lowest, dip))
        done = found | ~(xp.abs(step) > 0) | (now.passes + 1 >= _MOST_PASSES)
        relative = relative + moving * (time + step - time)
        return _Search(time, flown, rate, step, time_scale, dip, relative, status, now.passes + 1, done)

    count = paused.x.shape[1]
    zero, none, skipped = xp.zeros(count), xp.full((6, count), xp.nan), ~ok_or_impact(paused.status)
    lost = _Flown(none, zero, paused.status)
    first = _Search(
        guess + zero, lost, none, zero, zero, zero, none, paused.status, zero.astype(int), skipped
    )
    end = until_done(one_pass, (paused, earliest), first, width)
    dv = xp.zeros((1, 3, count))
    return for_all(
        Solved(join(xp.stack([paused.time + zero, end.time + end.step]), dv), dv, end.relative, end.status),
        count,
    )
