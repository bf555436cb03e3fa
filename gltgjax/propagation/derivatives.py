"""A coast with derivatives of every mode and order, at a cost that does not grow with the force's numbers.

The derivatives by the start, the times and a few parameters come from a Jacobian in forward mode. Those
by many parameters come from the discrete adjoint: a sweep back over the integrator's steps. It keeps only
one segment of steps at a time, and flies the earlier ones again from checkpoints (Griewank and Walther,
"Evaluating Derivatives", chapter 12).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gltgjax.core.adjoint import MANY, count_of, linear_map, moving_part, unless_many, with_tangent
from gltgjax.core.arrays import as_float, replaced
from gltgjax.core.autodiff import by_forward_mode
from gltgjax.core.linalg import apply
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.forces.legs import center_shift, leg_at, leg_changes
from gltgjax.propagation.arc import ArcState, one_step
from gltgjax.propagation.coast import DEFAULT_TOL, MAX_STEPS, CoastEnd, coast, first_columns, fly_on
from gltgjax.propagation.dynamics import Columns, EquationsOfMotion, heights_of

_SEGMENT, _BLOCK = 2048, 56  # the steps that are kept, and that are differentiated side by side


class _Span(NamedTuple):
    """The flight under `dynamics` from `y0` at `start` to the fixed time `end`, on `checkpoints` segments."""

    dynamics: EquationsOfMotion
    y0: Columns
    start: Scalar
    end: Scalar
    tol: Scalar
    checkpoints: int

    def fly(self, force: Force, y: Columns, start: Scalar, steps: int, nodes: Array | None) -> ArcState:
        dynamics = EquationsOfMotion(
            force, jnp.array(0), self.dynamics.epoch, wrt=self.dynamics.wrt, for_adjoint=True
        )
        return fly_on(dynamics, y, start, self.end, self.tol, steps, nodes)


def differentiable_coast(
    force: Force, x0: State, epoch: Any, start: Any, end: Any, **options: Any
) -> CoastEnd:
    """As `coast`. If it keeps its steps, all of its derivatives come from forward mode."""
    fly = functools.partial(coast, x0=x0, epoch=epoch, start=start, end=end, **options)
    if options.get("record"):
        return by_forward_mode(fly, force)
    flown = by_forward_mode(fly, unless_many(force))
    dynamics = EquationsOfMotion(
        force, jnp.array(0), as_float(epoch), options.get("until"), wrt=options.get("wrt")
    )
    y0 = first_columns(force, x0, options.get("stm", False), dynamics.wrt)
    steps = limit if isinstance(limit := options.get("max_steps"), int) else MAX_STEPS
    checkpoints = 2 * steps * (len(leg_changes(force, epoch)) + 1) // _SEGMENT + 2
    span = _Span(
        dynamics, y0, as_float(start), flown.time, as_float(options.get("tol", DEFAULT_TOL)), checkpoints
    )
    return with_tangent(flown, (span, flown.status), _by_many)


def _by_many(flown: CoastEnd, args: tuple[_Span, Array], changes: tuple[_Span, Any]) -> CoastEnd | None:
    """The change that many parameters make: that at a fixed time, and then the move back onto any event."""
    (span, status), change = args, changes[0].dynamics.force
    if count_of(change) <= MANY:
        return None
    moving, still = moving_part(span.dynamics.force, change)
    force, epoch = span.dynamics.force, span.dynamics.epoch
    without_event = span._replace(dynamics=replaced(span.dynamics, until=None))

    def change_at(time: Scalar) -> Columns:
        known = moving, still, without_event._replace(end=time)
        return linear_map(_forward, _backward, known, change, span.y0)

    def on_leg(moving: Any, time: Scalar) -> EquationsOfMotion:
        return replaced(span.dynamics, force=eqx.combine(moving, still), leg=leg_at(force, epoch, time))

    # A flight that has failed has no derivative, and must not spoil those of the others in a batch.
    y = jnp.column_stack([result for result in flown[:3] if result is not None])
    y = jnp.where(jnp.isfinite(y), y, span.y0)
    dy = change_at(span.end)

    def stops(moving: Any, t: Scalar, x: State) -> Scalar:
        """What is zero where the flight has stopped short."""
        event, _, heights = on_leg(moving, span.end).switching_functions(t, x)[0]
        at_surface = jnp.append(heights, 0.0)[jnp.argmin(jnp.append(heights, jnp.inf))]
        return jnp.where(status == Status.IMPACT, at_surface, jnp.where(status == Status.OK, event.sum(), 0))

    rate = on_leg(moving, span.end).rate(span.end, y)
    slope = jax.jvp(functools.partial(stops, moving), (span.end, y[:, 0]), (jnp.ones(()), rate[:, 0]))[1]
    missed = jax.jvp(lambda moved, x: stops(moved, span.end, x), (moving, y[:, 0]), (change, dy[:, 0]))[1]
    dt = missed * jnp.where(slope != 0, -1 / jnp.where(slope != 0, slope, 1.0), 0.0)
    dy = dy + rate * dt

    def least_height(moving: Any, t: Scalar, x: State) -> Scalar:
        return jnp.min(heights_of(on_leg(moving, t), t, x), initial=jnp.inf)

    # A shift in time changes the lowest point only where that is the end.
    _, time, x = flown.nadir
    at_end, x = time == span.end, jnp.where(jnp.isfinite(x), x, y[:, 0])
    moves = change, jnp.where(at_end, dt, 0.0), jnp.where(at_end, dy[:, 0], change_at(time)[:, 0])
    lowest = jax.jvp(least_height, (moving, time, x), moves)[1]
    stm = None if flown.stm is None else dy[:, 1:7]
    sensitivity = None if flown.sensitivity is None else dy[:, 7:]
    still_nadir = jax.tree.map(jnp.zeros_like, flown.nadir)
    return CoastEnd(dy[:, 0], stm, sensitivity, dt, None, lowest, None, None, still_nadir)  # type: ignore[arg-type]


def _forward(known: tuple[Any, Any, _Span], change: Any) -> Columns:
    moving, still, span = known

    def end(moving: Any) -> Columns:
        return span.fly(eqx.combine(moving, still), span.y0, span.start, _SEGMENT * span.checkpoints, None).y

    return jax.jvp(end, (moving,), (change,))[1]


def _backward(known: tuple[Any, Any, _Span], cotangent: Columns) -> Any:
    return by_forward_mode(_sweep, *known, cotangent)


def _sweep(moving: Any, still: Any, span: _Span, cotangent: Columns) -> Any:
    force, epoch = eqx.combine(moving, still), span.dynamics.epoch

    def state_of(node: Array) -> Columns:
        return node[1:].reshape(-1, 6).T

    def step(moving: Any, node: Array, end: Scalar) -> Columns:
        legs = [leg_at(force, epoch, t) for t in (node[0], (node[0] + end) / 2)]
        y = state_of(node).at[:, 0].add(center_shift(force, legs[0], legs[1], epoch, node[0]))
        dynamics = EquationsOfMotion(eqx.combine(moving, still), legs[1], epoch, wrt=span.dynamics.wrt)
        return one_step(dynamics, y, node[0], end).T.ravel()

    def back_over(nodes: Array, last: Array, past: tuple[Array, Any]) -> tuple[Array, Any]:
        """The block of steps that ends at node `last`. Those before the first node have no length."""
        rows = jnp.maximum(last - np.arange(_BLOCK + 1), 0)
        begins, ends = nodes[rows[1:]], nodes[rows[:-1], 0]

        def jacobian(node: Array, end: Scalar) -> Array:
            return jax.jacfwd(lambda y: step(moving, jnp.append(node[0], y), end))(node[1:])

        def chain(adjoint: Array, jacobian: Array) -> tuple[Array, Array]:
            return apply(jacobian.T, adjoint), adjoint

        adjoint, by_step = jax.lax.scan(chain, past[0], jax.vmap(jacobian)(begins, ends))
        gradient = _pull_back(
            lambda moving: jax.vmap(step, (None, 0, 0))(moving, begins, ends), moving, by_step
        )
        return adjoint, jax.tree.map(jnp.add, past[1], gradient)

    def segment(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """Fly one segment. On the way out it gives the next checkpoint, and on the way back it is swept."""
        number, returning, checkpoints, past = carry
        nodes = jnp.broadcast_to(checkpoints[number], (_SEGMENT + 1, checkpoints.shape[1]))
        flown = span.fly(force, state_of(nodes[0]), nodes[0, 0], _SEGMENT, nodes)
        assert flown.nodes is not None
        steps = jnp.minimum(flown.steps, _SEGMENT)
        cut_short = (flown.status == Status.MAX_STEPS) | (flown.steps > _SEGMENT)
        returning |= ~cut_short | (number + 1 == span.checkpoints)
        blocks, nodes = jnp.where(returning & jnp.any(cotangent != 0), -(-steps // _BLOCK), 0), flown.nodes
        past = jax.lax.fori_loop(0, blocks, lambda k, past: back_over(nodes, steps - k * _BLOCK, past), past)
        checkpoints = checkpoints.at[number + 1].set(nodes[steps], mode="drop")
        return number + jnp.where(returning, -1, 1), returning, checkpoints, past

    first = jnp.append(span.start, span.y0.T)
    checkpoints = jnp.broadcast_to(first, (span.checkpoints, len(first)))
    carry = (
        jnp.array(0),
        jnp.array(False),
        checkpoints,
        (cotangent.T.ravel(), jax.tree.map(jnp.zeros_like, moving)),
    )
    return jax.lax.while_loop(lambda carry: carry[0] >= 0, segment, carry)[3][1]


def _pull_back(function: Callable[[Any], Array], at: Any, cotangent: Array) -> Any:
    """A force with a `while_loop` in it has no reverse mode, and is taken forwards."""
    try:
        return jax.vjp(function, at)[1](cotangent)[0]
    except ValueError:
        return jax.vjp(functools.partial(by_forward_mode, function), at)[1](cotangent)[0]
