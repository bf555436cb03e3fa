"""When a flight meets its events: first estimates of the times that the corrector then holds by rows."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gltgjax.core.backend import Array, maybe, xp
from gltgjax.core.vectors import Scalar, State, Vector, dot, norm
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.environment.rotating import Synodic
from gltgjax.forces.base import Force
from gltgjax.forces.legs import body_state
from gltgjax.goals.constraints import Constraints, Ending, is_crossing, is_node
from gltgjax.propagation.coast import coast
from gltgjax.propagation.events import Event
from gltgjax.runtime.programs import each_sample
from gltgjax.targeting.controls import Controls, join, split
from gltgjax.targeting.nodes import NodeEvent
from gltgjax.targeting.shooting import PerSample, SampleStart, Shooting
from gltgjax.trajectory.conic import Conic
from gltgjax.trajectory.flight import Propagator, States, fly
from gltgjax.twobody.osculating import eccentricity, period, time_to_descent, time_to_node

_HORIZON = 1e9  # s, where no ephemeris sets one
_APPROACHES = 100
_GOVERNS = 0.01  # an event counts if the body gives this share of the acceleration
_AT_THE_BURN = np.radians(1.0)  # an event this soon after a burn is where that was made, and does not count
_CIRCULAR = 1e-7
_TOL = 1e-10


def with_events(
    shooting: Shooting, start: SampleStart, controls: Controls, events: Iterable[NodeEvent]
) -> Controls:
    """`controls` with the times of `events`, each found on the flight through the earlier ones.

    It is NaN for an event that never comes.
    """
    times, dv = split(controls)
    numbers = np.arange(len(times))[:, None]
    for event in events:
        since = times[event.since] if event.since >= 0 else start.time
        x = state_after(shooting, start, join(times, dv * (numbers[:-1, None] <= event.since)), since)
        early = event.since >= 0 and event.node in shooting.nodes.burns
        time = next_event(shooting.propagator, event.goals, x, since, event.number, early)
        times = xp.where(numbers == event.node, time, times)
    return join(times, dv)


def first_arrival(shooting: Shooting, start: SampleStart, controls: Controls) -> PerSample:
    """When the flight through `controls` arrives, after all of its nodes; NaN if it never does."""
    bounds = start.bounds
    controls = bounds.confine(controls)
    last = xp.where(bounds.active | bounds.pinned[:-1], split(controls)[0][:-1], start.time).max(axis=0)
    x = state_after(shooting, start, controls, last)
    return next_event(
        shooting.propagator, shooting.goals.arrival(), x, last, 1, bool(shooting.nodes.waypoints)
    )


def state_after(shooting: Shooting, start: SampleStart, controls: Controls, time: PerSample) -> States:
    """The state at `time`, by when all the impulses in `controls` are made."""
    trajectory = shooting.trajectory(start, controls)
    return fly(trajectory._replace(times=xp.fmin(trajectory.times, time)), shooting.propagator).states[-1]


def next_event(
    propagator: Propagator,
    event: Constraints,
    x: States,
    time: PerSample,
    number: int = 1,
    after_burn: bool = False,
) -> PerSample:
    """When that `number` of an event comes, from `x` at `time`.

    Far from its body only a crossing counts, but the nearest event there stands in if there is no other.
    """
    early = _AT_THE_BURN * after_burn
    if isinstance(propagator, Conic):
        wait, turn = on_conic(event, x, time), period(x, event.goal_functions.mu)
        past = number - (wait > (early + 1e-9) * norm(x[:3]) / norm(x[3:]))
        wait = wait + xp.where(past > 0, past * turn, 0.0)
        exists = xp.isfinite(wait) & ~_is_rounding(event.ending, x, event.goal_functions.mu)
        return time + xp.where(exists, wait, xp.nan)
    body = event.goal_functions
    floor = xp.where(event.ending == Ending.ENTRY, body.radius + event.floor, np.float64(0))
    kind = _Kind(event.ending, floor, xp.asarray(number), xp.asarray(float(early)), body.rotating)
    shared = propagator.force, propagator.epoch, event.body, body.mu, kind
    pole = body.axes(time)[2]
    return each_sample(_search, shared, x, time, pole, width=1, title="the search for events")


def on_conic(event: Constraints, x: States, time: PerSample) -> PerSample:
    """The time to an event on the conic of `x` about its body, within one period either way.

    A conic does not tell when a rotating plane is crossed, so that is NaN.
    """
    body, kind = event.goal_functions, event.ending
    floor = xp.where(kind == Ending.ENTRY, body.radius * (1 - body.flattening / 2) + event.floor, 0.0)
    wait = time_to_descent(x, body.mu, floor)
    wait = xp.where(kind == Ending.APOAPSIS, wait + period(x, body.mu) / 2, wait)
    if body.rotating is not None:
        wait = xp.where(is_crossing(kind), xp.nan, wait)
    if not maybe(is_node(kind)):
        return wait
    pole = xp.where(kind == Ending.ASCENDING_NODE, 1.0, -1.0) * body.axes(time)[2]
    return xp.where(is_node(kind), time_to_node(x, body.mu, pole), wait)


def _is_rounding(ending: Array, x: Array, mu: Scalar) -> Array:
    """Whether an apsis at `x` is only rounding, as the orbit is a circle even there."""
    return ((ending == Ending.PERIAPSIS) | (ending == Ending.APOAPSIS)) & (eccentricity(x, mu) < _CIRCULAR)


class _Kind(NamedTuple):
    ending: Array
    floor: Scalar
    number: Array
    early: Scalar
    rotating: Synodic | None

    def seen(self, t: Scalar, x: State) -> State:
        """The state in the axes that the event belongs to."""
        if self.rotating is None:
            return x
        return jnp.where(is_crossing(self.ending), self.rotating.to_rotating(t, x), x)


class _EventSearch(NamedTuple):
    x: State
    time: Scalar
    nearest: Scalar
    estimate: Scalar
    seen: Array
    counted: Array
    done: Array


def _rises(kind: _Kind, pole: Vector, t: Scalar, x: State) -> Scalar:
    """Rises through zero at the event. An entry that is missed is looked for at periapsis."""
    outward = dot(x[:3], x[3:]) / norm(x[3:])
    arrives, height = jnp.maximum(outward, kind.floor - norm(x[:3])), dot(pole, x[:3])
    y = kind.seen(t, x)[1]
    return jnp.stack([arrives, arrives, -outward, height, -height, y, -y])[kind.ending - Ending.ENTRY]


def _search(
    shared: tuple[Force, Scalar, Any, Scalar, _Kind], x: State, start: Scalar, pole: Vector
) -> Scalar:
    force, epoch, body, mu, kind = shared
    spans = [ephemeris.series.span[1] - epoch - 1 for ephemeris in ephemerides_in(force)]
    # On an ellipse, an apsis or a node comes within a few periods or never.
    first = kind.seen(epoch + start, x - body_state(force, body, epoch, start))
    repeats = (kind.ending == Ending.APOAPSIS) | is_node(kind.ending)
    turns = jnp.where(repeats, 2 * (kind.number + 1) * period(first, mu), jnp.inf)
    horizon = jnp.min(jnp.array([start + _HORIZON, start + turns, *spans]))
    opens = start + kind.early * norm(first[:3]) / norm(first[3:])
    event = Event(jax.tree_util.Partial(_rises, kind, pole), 1, body)

    def onward(past: _EventSearch) -> _EventSearch:
        arc = coast(force, past.x, epoch, past.time, horizon, tol=_TOL, until=event)
        relative = arc.state - body_state(force, body, epoch, arc.time)
        distance, speed = norm(relative[:3]), norm(relative[3:])
        is_true = arc.ok & ~(_is_rounding(kind.ending, relative, mu) & (arc.time >= opens))
        pull, found = mu / distance**2, is_true & (arc.time >= opens)
        governs = pull > _GOVERNS * norm(force.acceleration(force.scene(epoch, arc.time), arc.state))
        governs |= is_crossing(kind.ending)
        counted = past.counted + (found & governs)
        better = jnp.where(governs, counted == kind.number, (distance < past.nearest) & (kind.number == 1))
        # On a nearly circular orbit periapsis means little; a descent takes about a third of a turn.
        circular = (jnp.abs(speed**2 / (pull * distance) - 1) < 0.01) & (kind.floor > 0)
        estimate = jnp.where(circular, start + 2 * distance / speed, arc.time)
        return _EventSearch(
            arc.state,
            arc.time,
            jnp.where(found & better, distance, past.nearest),
            jnp.where(found & better, estimate, past.estimate),
            past.seen + 1,
            counted,
            ~is_true | (counted == kind.number) | (past.seen >= _APPROACHES + kind.number),
        )

    none = jnp.zeros((), int)
    begin = _EventSearch(x, start, jnp.array(jnp.inf), jnp.array(jnp.nan), none, none, jnp.array(False))
    return jax.lax.while_loop(lambda search: ~search.done, onward, begin).estimate
