"""The motion and its variational equations about one centre, integrated by diffrax's Dopri8.

The solver is stepped by a loop of our own, since `diffeqsolve` does not show a step-size controller the
stages. With them the switching functions need no copy of the force, which halves what is compiled.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, Int

from gltgjax.core.autodiff import detach, if_differentiated, tangent_of
from gltgjax.core.backend import choose
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar, State, norm
from gltgjax.propagation import controller
from gltgjax.propagation.dynamics import Columns, EquationsOfMotion, heights_of, rate_of, switching_functions
from gltgjax.propagation.nadir import Stride

_LOCAL_SHARE = 0.25  # of `tol`, allowed to one step; makes `tol` about the error over distance in a day
_TIGHTEST = 1e-16
_OF_DERIVATIVES = 1e3  # times the tolerance; so lax that it binds only where the state hides a motion
_SWITCH_NOISE = 1e-12  # a switch that stays below this has no zeros worth stopping for
_HEIGHT_NOISE = 1e-6  # km; a start this near a surface is on it
_NEWTON_STEPS = 6  # two would do, but for a zero that is close to another
_RUNNING = -1


class ArcState(NamedTuple):
    """How far a flight has come: see `Coast`. `status` is EVENT_NOT_FOUND if it merely ran out of time.

    `lowest` has no derivative. That comes from the `lowest_step`, in which it lies.
    """

    y: Columns
    time: Scalar
    status: Int[Array, ""]
    lowest: Scalar
    lowest_step: Stride
    steps: Int[Array, ""]
    nodes: Float[Array, "nodes width"] | None  # the time, then as many columns as fit


class _LoopState(NamedTuple):
    """What one attempt at a step hands to the next. Steps are measured in s, which runs from 0 to 1.

    Attributes:
        step: The length to try next; `allowed` is what the tolerance alone would allow.
        signs: The side of zero on which each switching function is.
        impact: The value and the derivative by s of a height that has just passed zero; else zeros.
        sinking: Whether the flight is now at its lowest.
        below: The attempts in a row that began below a surface.
        cause: The status to report if the steps shrink to nothing.
    """

    flight: ArcState
    s: Scalar
    solver_state: Any
    step: Scalar
    allowed: Scalar
    signs: Float[Array, " functions"]
    impact: Float[Array, "2 functions"]
    sinking: Bool[Array, ""]
    tries: Int[Array, ""]
    below: Int[Array, ""]
    cause: Int[Array, ""]


def dopri8(field: Callable[..., Any] | None = None) -> tuple[Any, Any]:
    """diffrax's solver, and a vector field as its term.

    diffrax is slow to import, and a run whose programs are all stored never needs it.
    """
    with jax.core.eval_context():
        import diffrax
    return diffrax.Dopri8(scan_kind="lax"), field and diffrax.ODETerm(field)


def integrate(
    dynamics: EquationsOfMotion, past: ArcState, end: Scalar, tol: Scalar, max_steps: int
) -> ArcState:
    """Go on from `past` to the time `end`, the event or a surface, in at most `max_steps` attempts.

    The solve runs over s from 0 to 1. One program then serves both directions, and derivatives
    with respect to the two times are right even where they coincide.
    """
    start, span = past.time, end - past.time
    solver, term = dopri8(lambda s, y, _: span * rate_of(dynamics, start + s * span, y))
    fixed, fixed_start, fixed_span, x0 = detach((dynamics, start, span, past.y[:, 0]))
    tolerance = jnp.maximum(_LOCAL_SHARE * detach(tol), _TIGHTEST)

    def with_slopes(step: Scalar, s: Scalar, x: State, change: State) -> tuple[Array, Array, Array]:
        at, along = (fixed_start + s * fixed_span, x), (step * fixed_span, change)
        values, slopes, in_tables = jax.jvp(partial(switching_functions, fixed), at, along, has_aux=True)
        return jnp.concatenate(values), jnp.concatenate(slopes), in_tables

    events, switches, heights = map(len, switching_functions(fixed, fixed_start, x0)[0])  # only their number
    is_height = np.arange(events + switches + heights) >= events + switches
    floor = jnp.where(is_height & jnp.logical_not(fixed.stop_at_surface), jnp.inf, _SWITCH_NOISE)
    noise, direction = jnp.where(is_height, _HEIGHT_NOISE, _SWITCH_NOISE), jnp.zeros(())
    if fixed.until is not None:
        floor, noise = jnp.append(0.0, floor[1:]), jnp.append(fixed.event_noise(fixed_start, x0), noise[1:])
        direction = jnp.sign(fixed_span) * fixed.until.direction

    def attempt(old: _LoopState) -> _LoopState:
        s, flight = jnp.minimum(old.s + old.step, 1.0), old.flight
        step, running = s - old.s, flight.status == _RUNNING
        y, error, dense, solver_state, _ = solver.step(
            term, old.s, s, flight.y, None, old.solver_state, False
        )
        stages: Any = dense["k"]  # the first and the last are the step times the rates at its ends
        ends, shares = jnp.stack([flight.y, y]), jnp.stack([old.s, s])
        stride = Stride(dynamics.leg, time_at(shares), ends[..., 0], stages[:: len(stages) - 1, :, 0])
        (states, changes), seconds = detach((stride.states, stride.changes)), jnp.abs(step * fixed_span)
        ratio = controller.error_ratio(states, changes, detach(error[:, 0]), jnp.abs(fixed_span), tolerance)
        error_of_derivatives = _error_of_derivatives(fixed, stride, ends, error, seconds)
        of_derivatives = error_of_derivatives / (_OF_DERIVATIVES * tolerance)
        ratio = jnp.where(of_derivatives > ratio, of_derivatives, ratio)  # a Φ of NaN leaves the state alone
        allowed = controller.allowed_step(step, ratio, old.allowed)

        values, slopes, in_tables = jax.vmap(partial(with_slopes, step))(shares, states, changes)
        margin = controller.OVERSHOOT * old.allowed / step
        zeros = controller.find_zeros(controller.Cubic(values, slopes), old.signs, noise, floor, margin)
        overshot = jnp.isfinite(ratio) & (zeros.stop < 1 - margin / 2)
        starts_below = (ratio <= 1) & jnp.any(is_height & (zeros.signs < 0))
        keep = running & (ratio <= 1) & ~overshot & ~starts_below
        crossed = keep & (zeros.signs != 0) & (zeros.signs * values[1] <= 0)

        # Closing in on the end of a table, the last step may be a good one: remember the bad ones.
        cause = first_failure(
            (~in_tables[1], Status.OUTSIDE_EPHEMERIS),
            (~jnp.isfinite(ratio), Status.NOT_FINITE),
            (keep & (step > 1e-12), Status.STEP_TOO_SMALL),
            (True, old.cause),
        )
        below = jnp.where(jnp.any(is_height & (values[0] < 0)), old.below + 1, 0)
        is_buried = below > (dynamics.most_steps_below or np.inf)
        status = first_failure(
            (~running, flight.status),
            (jnp.any((crossed & (zeros.signs * direction <= 0))[:events]), Status.OK),
            (starts_below | is_buried | jnp.any(crossed & is_height), Status.IMPACT),
            (keep & (s == 1), Status.EVENT_NOT_FOUND),
            (~(allowed > 1e-15 * jnp.maximum(old.s, 1e-6)), cause),
            (old.tries + 1 >= max_steps, Status.MAX_STEPS),
            (True, _RUNNING),
        )
        lowest = jnp.min(jnp.where(keep, zeros.least, values[0]), where=is_height, initial=jnp.inf)
        sinks = lowest < flight.lowest
        lowest_step = choose(keep & sinks, stride, flight.lowest_step)
        sinking = jnp.where(keep, sinks & jnp.any(is_height & (values[1] == lowest)), old.sinking)
        if (nodes := flight.nodes) is not None:
            node = jnp.append(time_at(s), y.T)[: nodes.shape[1]]
            nodes = nodes.at[jnp.where(keep, flight.steps + 1, len(nodes))].set(node, mode="drop")
        signs = jnp.abs(zeros.signs) * jnp.sign(values[1])
        impact = jnp.where(crossed & is_height, jnp.stack([values[1], slopes[1] / step]), 0.0)
        y, s, solver_state, signs, impact = jax.tree.map(
            partial(jnp.where, keep),
            (y, s, solver_state, signs, impact),
            (flight.y, old.s, old.solver_state, old.signs, old.impact),
        )
        lowest = jnp.minimum(flight.lowest, lowest)
        flight = ArcState(y, start, status, lowest, lowest_step, flight.steps + keep, nodes)
        step = jnp.where(overshot, jnp.minimum(zeros.stop * step, allowed), allowed)
        return _LoopState(
            flight, s, solver_state, step, allowed, signs, impact, sinking, old.tries + 1, below, cause
        )

    def time_at(s: Scalar) -> Scalar:
        return jnp.where(s == 1, end, start + s * span)

    guess = 0.05 * norm(x0[:3]) / norm(x0[3:]) / jnp.abs(fixed_span)
    step = jnp.where((guess > 1e-9) & (guess < 1), guess, 1.0)
    first = _LoopState(
        flight=past._replace(status=jnp.int32(_RUNNING)),
        s=jnp.zeros(()),
        solver_state=solver.init(term, jnp.zeros(()), step, past.y, None),
        step=step,
        allowed=step,
        signs=jnp.zeros(len(is_height)),
        impact=jnp.zeros((2, len(is_height))),
        sinking=jnp.array(False),
        tries=jnp.zeros((), int),
        below=jnp.zeros((), int),
        cause=jnp.int32(Status.STEP_TOO_SMALL),
    )
    # Flights that have ended stand still by themselves, or else `vmap` would copy their nodes at every step.
    last = jax.lax.while_loop(lambda now: unvmap_any(now.flight.status == _RUNNING), attempt, first)
    flight = last.flight._replace(time=time_at(last.s))
    rate = last.solver_state[1]  # by s: the last stage, which the solver keeps as the next step's first
    flight = _onto_surface(dynamics, flight, last.impact[:, events + switches :], rate, span)
    if dynamics.until is not None:
        flight = _onto_event(dynamics, flight, rate / jnp.where(span == 0, 1, span))
        height = jnp.min(heights_of(fixed, *detach((flight.time, flight.y[:, 0]))), initial=jnp.inf)
        flight = flight._replace(
            lowest=jnp.where(last.sinking & (flight.status == Status.OK), height, flight.lowest)
        )
    at_end = Stride.at(dynamics.leg, flight.time, flight.y[:, 0])
    return flight._replace(lowest_step=choose(last.sinking, at_end, flight.lowest_step))


def _error_of_derivatives(
    dynamics: EquationsOfMotion, stride: Stride, ends: Array, error: Columns, seconds: Scalar
) -> Scalar:
    """A step's relative error in Φ. The state cannot show it where it is at rest, as at an equilibrium.

    Without Φ it is estimated from the force's partials, but only if the flight is differentiated.
    """
    if error.shape[1] > 1:
        return controller.error_of_transition(*detach((ends[..., 1:7], error[:, 1:7])), seconds)

    def from_partials(dynamics: EquationsOfMotion, time: Scalar, x: State, seconds: Scalar) -> Scalar:
        return controller.error_of_linear_motion(dynamics.partials(time, x), seconds)

    given = dynamics, stride.times[0], stride.states[0], seconds
    return from_partials(*detach(given)) if dynamics.for_adjoint else if_differentiated(from_partials, *given)


def one_step(dynamics: EquationsOfMotion, y: State | Columns, begin: Scalar, end: Scalar) -> Any:
    """Advance `y` by one step of the integrator's formula.

    Begun at one of a flight's steps, this lands on the next at any tolerance, whereas `Flight.at` jumps.
    It takes only the tableau from diffrax, whose own loop is many times slower in reverse mode under `vmap`.
    """
    tableau, step = dopri8()[0].tableau, end - begin
    count = len(tableau.a_lower)  # the last stage only serves the next step
    rows = np.array([np.pad(row, (0, count - len(row))) for row in (np.zeros(0), *tableau.a_lower)])

    def advanced(weights: Array, stages: Array) -> Array:
        return y + step * jnp.sum(jnp.moveaxis(stages, 0, -1) * weights, axis=-1)

    def stage(stages: Array, inputs: tuple[Any, ...]) -> tuple[Array, None]:
        rate = rate_of(dynamics, begin + inputs[2] * step, advanced(inputs[1], stages).reshape(6, -1))
        return stages.at[inputs[0]].set(rate.reshape(y.shape)), None

    by_stage = np.arange(count), rows[:-1], np.append(0.0, tableau.c[:-1])
    return advanced(rows[-1], jax.lax.scan(stage, jnp.zeros((count, *y.shape)), by_stage)[0])


def _onto_surface(
    dynamics: EquationsOfMotion, flight: ArcState, impact: Array, rate: Columns, span: Scalar
) -> ArcState:
    """Move from just below a surface onto it by one Newton step in s, which gives first derivatives too."""
    heights = heights_of(dynamics, flight.time, flight.y[:, 0])  # computed only for those
    depth = jnp.sum(jnp.where(impact[1] != 0, impact[0] + tangent_of(heights), 0.0))
    slope = jnp.sum(impact[1])
    move = (flight.status == Status.IMPACT) & (slope != 0)
    ds = -jnp.where(move, depth, 0.0) / jnp.where(move, slope, 1.0)
    lowest = jnp.where(move, 0.0, flight.lowest)
    return flight._replace(y=flight.y + ds * rate, time=flight.time + ds * span, lowest=lowest)


def _onto_event(dynamics: EquationsOfMotion, flight: ArcState, rate: Columns) -> ArcState:
    """Move from just past the event onto it, by Newton's method on a step of the midpoint rule.

    That rule is of second order, so the event's time also gets its first and second derivatives.
    """

    def newton(_: int, past: tuple[Scalar, ArcState]) -> tuple[Scalar, ArcState]:
        dt = past[0]
        middle = rate_of(dynamics, flight.time + dt / 2, flight.y + dt / 2 * rate)
        time, y = flight.time + dt, flight.y + dt * middle
        value, slope = jax.jvp(dynamics.event, (time, y[:, 0]), (jnp.ones(()), (2 * middle - rate)[:, 0]))
        move = (flight.status == Status.OK) & (slope != 0)
        dt -= jnp.where(move, value, 0.0) / jnp.where(move, slope, 1.0)
        return dt, flight._replace(y=y, time=time)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (jnp.zeros(()), flight))[1]
