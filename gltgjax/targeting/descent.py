"""The GLTG iteration, for any way of flying the controls. Each pass makes exactly one flight.

It *restores* the goals by Levenberg-Marquardt steps. Once they are nearly met, it *advances* along
them within a trust region, towards less delta-v. An advance is on probation until Newton
corrections bring it back to the goals, and is then kept or undone by what it saved.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar
from gltgjax.targeting.controls import Controls, Limits, join, split
from gltgjax.targeting.householder import length, product
from gltgjax.targeting.step import Frame, Point, Step, cost_gradient, frame_at, move, step_at

T = TypeVar("T")

_POLISHED = 1e-4  # of the tolerances: a smaller miss is not worth another flight
_NEAR = 0.1  # a point is back at the goals if its correction is this share of the advance
_CORRECTIONS = 4  # allowed to one advance
_IDLE = 6  # advances that save no more than noise, after which the minimum is taken as found
_PATIENCE = 50  # passes in which to come near the goals at all
_RESERVE = 8  # last passes, kept for restoring the goals


class History(NamedTuple):
    """The largest miss (in tolerances) and the total delta-v of each flight, then NaN."""

    miss: Float[Array, " passes"]
    dv_total: Float[Array, " passes"]


class Outcome(NamedTuple):
    best: Point
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: History


class _Advance(NamedTuple):
    """What an advance is judged against: the point that it left, and the model that held there."""

    anchor: Point
    multipliers: Array
    inverse: Array
    scales: Array
    length: Scalar
    saving: Scalar
    noise: Scalar


class _Loop(NamedTuple):
    trial: Controls
    base: Point
    advance: _Advance
    probation: Array  # flights since the advance under judgement; zero if there is none
    forced: Array  # the trial is to be kept whatever its miss
    expected: Scalar  # fall of the squared residual that the model expects of a restoring step
    stride: Scalar  # length of that step
    reach: Scalar  # limit on restoring steps, as a share of the most allowed
    radius: Scalar  # limit on advances
    learned: Array  # curvature of the goals, weighted by the multipliers
    released: Array  # coordinates on a bound that may leave it
    aims: Array  # the most useful direction of each burn
    lean: Array  # advances have begun, so a burn of zero stays so unless it is released
    clean: Array  # the miss is at the level of the flight's noise
    idle: Array
    flights: Array
    status: Array
    done: Array
    history: History


def descend(
    evaluate: Callable[[Controls], Point],
    limits: Limits,
    guess: Controls,
    tolerances: Array,
    *,
    passes: int,
    precision: float,
) -> Outcome:
    """Iterate from `guess` to a local least total delta-v that meets the goals, in at most `passes` flights.

    `tolerances` are in the rows of the residual. `precision` is the scaled gradient at which to stop.
    """
    flown = jax.jit(evaluate, inline=True)  # traced once, for its shapes and for the loop
    guess = limits.confine(guess)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), flown.eval_shape(guess))
    size, zero, no, none = len(guess), jnp.zeros(()), jnp.array(False), jnp.zeros((), int)
    begin = _Loop(
        trial=guess,
        base=blank,
        advance=_Advance(blank, blank.residual, blank.jacobian.T, jnp.ones(size), zero, zero, zero),
        probation=none,
        forced=~no,
        expected=zero,
        stride=zero,
        reach=zero + 1,
        radius=zero + 0.3,
        learned=jnp.zeros((size, size)),
        released=jnp.zeros(size, bool),
        aims=jnp.zeros((size // 4, 3)).at[:, 0].set(1.0),
        lean=no,
        clean=no,
        idle=none,
        flights=none,
        status=jnp.int32(Status.OK),
        done=no,
        history=History(jnp.full(passes, jnp.nan), jnp.full(passes, jnp.nan)),
    )

    def one_pass(loop: _Loop) -> _Loop:
        point = flown(loop.trial)
        now = jnp.arange(passes) == loop.flights
        history = _choose(now, History(point.worst, point.total), loop.history)
        judged = _choose(loop.probation > 0, _judge_advance(loop, point), _judge_restoration(loop, point))
        loop = judged._replace(flights=loop.flights + 1, history=history)
        return _plan_next(loop, limits, tolerances, passes, precision)

    end = jax.lax.while_loop(lambda loop: ~loop.done, one_pass, begin)
    return Outcome(end.base, end.status, end.flights, end.history)


def _choose(condition: ArrayLike, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def _judge_restoration(loop: _Loop, point: Point) -> _Loop:
    """Keep the trial if it lessened the miss, and set the damping by how well that was predicted."""
    old, new = jnp.sum(loop.base.residual**2), jnp.sum(point.residual**2)
    usable = point.status == Status.OK
    ratio = jnp.where(usable, (old - new) / loop.expected, -1.0)
    forced = loop.forced & (usable | (loop.flights == 0))
    base = _choose(forced | (ratio > 1e-4), point, loop.base)
    shorter = jnp.minimum(loop.reach, loop.stride) * jnp.where(ratio > 1e-4, 0.6, 0.3)
    reach = jnp.where(ratio > 0.25, jnp.minimum(loop.reach * jnp.where(ratio > 0.6, 3.0, 1.0), 1.0), shorter)
    stalled = ~(usable & (new < 0.25 * old))
    clean = (base.worst <= 1) & jnp.where(forced, loop.clean, stalled)
    return loop._replace(base=base, reach=jnp.where(forced, loop.reach, reach), clean=clean)


def _judge_advance(loop: _Loop, point: Point) -> _Loop:
    """Keep the advance, undo it, or correct it once more; and learn the curvature from it."""
    advance, anchor = loop.advance, loop.advance.anchor
    usable = point.status == Status.OK
    near = (length(product(advance.inverse, point.residual)) <= _NEAR * advance.length) | (
        point.worst <= _POLISHED
    )
    closing = (loop.probation == 1) | (length(point.residual) < 0.7 * length(loop.base.residual))
    pending = usable & ~near & closing & (loop.probation <= _CORRECTIONS)
    saved = anchor.total - point.total + jnp.sum(advance.multipliers * (anchor.residual - point.residual))
    ratio = (saved + advance.noise) / (advance.saving + advance.noise)
    kept = usable & near & (ratio > 1e-2)
    growth = jnp.where((ratio > 0.6) & (loop.probation <= 3), 2.0, 1.0)
    wider = jnp.clip(growth * advance.length, loop.radius, 1.0)
    radius = jnp.where(kept, jnp.where(ratio > 0.25, wider, 0.6 * advance.length), 0.3 * advance.length)

    # The symmetric rank-one update, which unlike BFGS can learn a curvature of either sign.
    moved = point.controls - anchor.controls
    surprise = product((point.jacobian - anchor.jacobian).T, advance.multipliers) - product(
        loop.learned, moved
    )
    overlap, distance = jnp.sum(surprise * moved), length(moved / advance.scales)
    telling = (jnp.abs(overlap) > 1e-3 * distance * length(surprise * advance.scales)) & (distance > 1e-8)
    update = jnp.where(usable & near & telling, jnp.outer(surprise, surprise) / overlap, 0.0)
    return loop._replace(
        base=_choose(kept | pending, point, anchor),
        probation=jnp.where(pending, loop.probation + 1, 0),
        radius=jnp.where(pending, loop.radius, radius),
        learned=loop.learned + update,
        clean=jnp.array(False),
    )


def _plan_next(loop: _Loop, limits: Limits, tolerances: Array, passes: int, precision: float) -> _Loop:
    """Choose the next trial from the base, or stop."""
    base, correcting = loop.base, loop.probation > 0
    miss = length(base.residual)
    vanished = limits.active & (length(split(base.controls)[1]) == 0)
    unsized = jnp.any(vanished & limits.sized)
    met = (base.worst <= 1) & ~unsized
    clean = met & (loop.clean | (base.worst <= _POLISHED))
    lean = loop.lean | clean
    frame = frame_at(base, limits, loop.aims, lean)
    released = loop.released & frame.bounded & ~correcting
    longest = 0.5 * base.speed / frame.unit
    step = step_at(
        base, frame, limits, frame.bounded & ~released, loop.reach * longest, loop.radius, loop.learned
    )

    solvable = clean | (length(step.left) <= 0.5 * miss)
    normal = jnp.where(clean, 0.0, step.normal)
    near = solvable & (length(normal) <= 0.05)
    wanted, aims = _releases(base, frame, limits, step, near, loop.aims, 100 * precision)
    pending = jnp.any(wanted & ~released)

    late = loop.flights >= passes - _RESERVE
    settled = (length(step.slope) <= precision) | (loop.idle >= _IDLE) | late
    ready = near & (length(normal) <= _NEAR * length(step.tangent)) & (lean | ~jnp.any(vanished))
    advancing = ready & ~settled & ~correcting & ~unsized
    # A burn that an advance drives through zero stops there, even if that advance is the first.
    edges = frame._replace(back=jnp.where(advancing, jnp.minimum(frame.back, frame.to_zero), frame.back))
    stride = normal + jnp.where(advancing, step.tangent, 0.0)
    trial, share, stopped = move(base, edges, limits, stride)
    blocked = stopped & released
    slight = (share < 1e-4) | (length(stride) == 0)

    saving = -frame.unit * share * (jnp.sum(step.slope * step.tangent) + share * step.bend / 2)
    noise = 1e-2 * precision * frame.unit + _POLISHED * jnp.sum(jnp.abs(step.multipliers) * tolerances)
    scales = join(frame.clocks, jnp.full_like(aims, frame.unit))
    advance = _Advance(base, step.multipliers, step.inverse, scales, share * length(stride), saving, noise)
    begun = advancing & ~slight
    idle = jnp.where(advancing, jnp.where(saving > noise, 0, loop.idle + 1), loop.idle)
    # A minimum on the bounds that are held is none if one of them is about to be released.
    reopened = pending & settled & clean & (loop.idle < 2 * _IDLE)
    idle = jnp.where(reopened, jnp.where(loop.idle == _IDLE, _IDLE - 3, loop.idle + 1), idle)

    gain = 1 - jnp.sum(step.left**2) / miss**2
    stuck = ~(gain > precision**1.5) & ~clean & ~pending & ~lean & ~unsized
    astray = (loop.flights >= _PATIENCE) & (loop.advance.length == 0) & ~near
    finished = ~correcting & ((clean & settled & (late | ~reopened)) | stuck | astray)
    predicted = base.residual + share * product(step.matrix, normal)
    return loop._replace(
        trial=trial,
        advance=_choose(begun, advance, loop.advance),
        probation=jnp.where(begun, 1, loop.probation),
        forced=slight | unsized,
        expected=miss**2 - jnp.sum(predicted**2),
        stride=share * length(normal) / longest,
        reach=jnp.where(begun | clean, 1.0, loop.reach),
        released=jnp.where(jnp.any(blocked), released & ~blocked, released | wanted),
        aims=aims,
        lean=(lean | advancing) & (solvable | met | correcting),
        clean=clean,
        idle=idle,
        status=_verdict(base, step, met, finished & ~late),
        done=finished | (base.status != Status.OK) | (loop.flights >= passes),
    )


def _releases(
    base: Point, frame: Frame, limits: Limits, step: Step, near: Array, aims: Array, margin: float
) -> tuple[Bool[Array, " controls"], Array]:
    """The coordinates that should leave their bounds, and the direction in which each burn helps most.

    Near the goals that is judged by delta-v: a vanished burn returns if its primer vector is longer
    than one. Far from them it is judged by the miss.
    """
    moments, primers = split(product(base.jacobian.T, jnp.where(near, step.multipliers, step.left)))
    strengths = length(primers)
    aims = jnp.where(strengths[:, None] > 0, -primers / strengths[:, None], aims)
    price = near & jnp.any(cost_gradient(frame, limits) != 0)
    along = (price - strengths)[:, None] * jnp.array([1.0, 0.0, 0.0])
    return frame.inward(join(moments * frame.clocks / frame.unit, along), jnp.where(near, margin, 0.0)), aims


def _verdict(base: Point, step: Step, met: Array, finished: Array) -> Int[Array, ""]:
    gradient = length(product(step.matrix.T, base.residual))
    least_squares = gradient <= 1e-3 * length(step.matrix.ravel()) * length(base.residual)
    unsettled = ~finished & (length(step.slope) > 1e-3)
    geometric = (base.flaw == Status.BOUND_ORBIT) | (base.flaw == Status.ASYMPTOTE_AT_POLE)
    return first_failure(
        (base.status != Status.OK, base.status),
        ((base.flaw != Status.OK) & (met | least_squares | geometric), base.flaw),
        (~met & least_squares, Status.OVERDETERMINED),
        (~met | unsettled, Status.NOT_CONVERGED),
    )
