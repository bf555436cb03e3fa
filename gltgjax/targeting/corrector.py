"""The corrector: the GLTG loop, for any propagator and a batch of samples. Each pass makes one flight.

It restores the goals by Levenberg-Marquardt steps, with second-order corrections where those follow a
curved valley. Once the goals are nearly met, it takes steps in the null space of Γ towards less delta-v,
within a trust region. Such a step is accepted or rejected after second-order corrections have restored
the goals. This is the composite-step SQP method of Byrd and Omojokun (Nocedal and Wright, "Numerical
Optimization", chapter 18), with an active set for the bounds and the ranges.

Where the propagator gives no Φ, Γ follows Broyden's update, and on the host is refreshed by differences.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gltgjax.core.backend import Array, choose, for_all, maybe, on_host, only_for, until_done, xp
from gltgjax.core.linalg import apply, inner, length, transposed
from gltgjax.core.status import Status, first_failure
from gltgjax.targeting.controls import Bounds, Controls, join, sizes_of, split
from gltgjax.targeting.multiple_shooting import Restarts
from gltgjax.targeting.shooting import PerSample, Point, Shooting, Slack, Start
from gltgjax.targeting.step import ALONG, Frame, Step, cost_gradient, frame_at, move, next_reach, step_at
from gltgjax.trajectory.flight import Arcs

Flags = Bool[Array, " samples"]

_NEAR = 0.1  # a point is back at the goals if its correction is this share of the null-space step
_LINEAR = 0.3  # and the miss, in the rows' natural sizes, is no more than this
_CORRECTIONS = 4  # allowed to one null-space step
_IDLE = 6  # null-space steps that save no more than noise, after which the minimum is taken as found
_RESERVE = 8  # last passes, kept for restoring the goals
_WIDEST = 64.0  # trust region
_BENDS = 2  # second-order corrections allowed to one restoring step
_FLAT = 1e-4  # of the base's Γ
_SLOW = 0.3  # a step that leaves this share of the miss calls for a fresh Γ
_DRIFT = 1e-3  # if Γ is not square, so does a step this long in the frame's units, that errs by this share


class Settings(NamedTuple):
    """When to stop.

    Attributes:
        passes: The most flights, of which half may be spent on coming near the goals at all.
        precision: The scaled gradient of the total delta-v that counts as zero.
        polish: The miss, in tolerances, below which another flight is not worth making.
        square: It is known that the goals leave the controls no freedom, and that they can be met.
        history: Whether to keep one.
        negligible: If the model promises to save less than this share of the total, as it does along a
            stiff direction, ten times the `precision` will do.
        trusted: The first estimate of Γ is as good as one by differences.
    """

    passes: int
    precision: float
    polish: float = 1e-4
    square: bool = False
    history: bool = False
    negligible: float = 0.0
    trusted: bool = False


class History(NamedTuple):
    """The largest miss (in tolerances) and the total delta-v of each flight, then NaN."""

    miss: Float[Array, "passes ..."]
    dv_total: Float[Array, "passes ..."]


class Outcome(NamedTuple):
    """`estimate` is the total delta-v by patched conics, where a search began with them."""

    best: Point
    status: Int[Array, " samples"]
    iterations: Int[Array, " samples"]
    history: History | None
    estimate: PerSample | None = None


class _NullStep(NamedTuple):
    """What a null-space step is judged against: the point that it left, and the model that held there."""

    anchor: Point
    multipliers: Array
    inverse: Array
    length: PerSample
    saving: PerSample
    noise: PerSample


class _Iterate(NamedTuple):
    trial: Controls
    base: Point  # the best point so far, from which the trial is a step
    scales: Controls  # the units of that step
    exact: Flags  # the base's Γ is no estimate
    null_step: _NullStep
    corrections: Array  # flights since the null-space step under judgement; zero if there is none
    forced: Flags  # the trial is to be kept whatever its miss
    expected: PerSample  # fall of the squared residual that the model expects of a restoring step
    predicted: Array  # the residual that it expects
    curvature: Array  # what earlier flights of that step left beyond that, and the trial is to make up for
    bends: Array  # the number of those flights
    stride: PerSample  # length of that step
    inverse: Array  # the pseudo-inverse of Γ that gave it
    reach: PerSample  # limit on restoring steps, as a share of the most allowed
    radius: PerSample  # limit on null-space steps
    hessian: Array | None  # SR1 estimate of the goals' curvature, weighted by the multipliers
    released: Array  # coordinates on a bound that may leave it
    aims: Array  # the most useful direction of each burn
    zeros_held: Flags  # null-space steps have begun, so a burn of zero stays so unless it is released
    clean: Flags  # the miss is at the level of the flight's noise
    idle: Array
    flights: Array
    status: Array
    done: Flags
    history: History | None


def correct(
    shooting: Shooting,
    start: Start,
    guess: Controls,
    settings: Settings,
    *,
    jacobian: Array | None = None,
    skip: Flags | None = None,
) -> Outcome:
    """Iterate from `guess` to a local least total delta-v that meets the goals.

    Args:
        jacobian: A first estimate of Γ, for a propagator without Φ. Traced, that needs one.
        skip: Samples that are not to be solved. Their status is NOT_CONVERGED.
    """
    guess = start.bounds.confine(guess)
    (size, count), rows = guess.shape, len(tolerances := shooting.nodes.column("tolerances"))
    zero, no, none = xp.zeros(count), xp.zeros(count, bool), xp.zeros(count, int)
    blank = _blank(shooting, guess)
    begin = _Iterate(
        trial=guess,
        base=blank if jacobian is None else blank._replace(jacobian=jacobian),
        scales=xp.ones_like(guess),
        exact=no | settings.trusted,
        null_step=_NullStep(blank, blank.residual, xp.zeros((size, rows, count)), zero, zero, zero),
        corrections=none,
        forced=~no,
        expected=zero,
        predicted=blank.residual,
        curvature=blank.residual,
        bends=none,
        stride=zero,
        inverse=xp.zeros((size, rows, count)),
        reach=zero + 1,
        radius=zero + 0.3,
        hessian=None if settings.square else xp.zeros((size, size, count)),
        released=xp.zeros((size + rows * shooting.nodes.ranged, count), bool),
        aims=xp.zeros_like(split(guess)[1]) + ALONG,
        zeros_held=no,
        clean=no,
        idle=none,
        flights=none,
        status=xp.full(count, Status.NOT_CONVERGED, np.int32),
        done=no if skip is None else skip,
        history=History(*xp.full((2, settings.passes, count), xp.nan)) if settings.history else None,
    )

    def one_pass(start: Start, now: _Iterate) -> _Iterate:
        point = shooting.evaluate(start, now.trial, now.base)
        if shooting.differenced is not None:
            now, point = _estimate_jacobian(shooting, start, now, point, settings, jacobian is not None)
        if now.history is not None:
            latest = np.arange(settings.passes)[:, None] == now.flights
            now = now._replace(history=choose(latest, History(point.worst, point.total), now.history))
        judged = _judge_restoration(now, point)
        if not settings.square and maybe(now.corrections > 0):
            judged = choose(now.corrections > 0, _judge_null_step(now, point, settings), judged)
        judged = judged._replace(flights=now.flights + 1)
        given = judged, start.bounds, tolerances / shooting.row_units(start.bounds)
        if not (settings.square and on_host()):
            return _plan_next(*given, settings)
        # With no freedom left, a sample that meets the goals needs no further algebra.
        met = (judged.base.worst <= settings.polish) & (judged.base.status == Status.OK)
        finished = judged._replace(done=met, status=judged.base.violation)
        return only_for(~met, lambda own: _plan_next(own[0], own[1], own[2], settings), given, finished)

    end = until_done(one_pass, start, begin)
    return for_all(Outcome(end.base, end.status, end.flights, end.history), count)


def _blank(shooting: Shooting, controls: Controls) -> Point:
    """A point that has not been flown."""
    (size, count), rows = controls.shape, len(shooting.nodes.column("index"))
    arcs, fine = size // 4 + 1, xp.zeros(count, np.int32)
    shapes = [(rows,), (rows, size), (), (arcs,), (), (rows,), (6,), ()]
    residual, jacobian, worst, scales, speed, values, state, lowest = (
        xp.zeros((*shape, count)) for shape in shapes
    )
    flight = None
    if shooting.keeps_arcs:
        states, heights, stms = (xp.zeros((arcs, *shape, count)) for shape in [(6,), (), (6, 6)])
        flight = Arcs(states, heights, xp.zeros((arcs, count), np.int32), stms)
    dv = None if shooting.nodes.axes is None else xp.zeros((arcs - 1, 3, count))
    ends = values, state, lowest, flight, dv, Slack(*[residual] * 3) if shooting.nodes.ranged else None
    point = Point(controls, residual, jacobian, worst + xp.inf, scales, speed, fine, fine, *ends)
    if not shooting.restarts:
        return point
    nowhere = xp.full((arcs - 1, 6, count), xp.nan)
    return point._replace(restarts=Restarts(nowhere, xp.zeros((arcs - 1, 6, size, count))))


def _estimate_jacobian(
    shooting: Shooting, start: Start, now: _Iterate, point: Point, settings: Settings, estimated: bool
) -> tuple[_Iterate, Point]:
    """Give the trial a Γ by Broyden's update of the base's. Refresh that of the better one if need be."""
    base, first = now.base, now.flights == 0
    moved = (point.controls - base.controls) / now.scales
    surprise = point.gap - base.gap - apply(base.jacobian, point.controls - base.controls)
    distance = length(moved)
    update = surprise[:, None] * (moved / now.scales / xp.where(distance > 0, distance**2, 1.0))
    point = point._replace(jacobian=base.jacobian + xp.where(point.status == Status.OK, update, 0.0))
    if not on_host():  # differences would compile every flight twice
        return now, point

    left = xp.where(point.status == Status.OK, length(point.residual) / length(base.residual), xp.inf)
    rejected = ~(left < 1) & ~_contracts(now, point) & ~now.forced & (now.corrections == 0)
    slow = ~(left < _SLOW) & ~now.forced & (now.corrections != 1) & (point.worst > settings.polish)
    foreseen = length(apply(now.inverse, surprise)) < _DRIFT * distance
    exact = now.exact & (rejected | (distance < _DRIFT) | foreseen)
    wanted = (slow & ~(rejected & exact)) | (~exact & (not settings.square)) | (first & (not estimated))
    better = choose(rejected, base, point)
    wanted = wanted & (better.status == Status.OK)
    fresh = only_for(wanted, lambda own: shooting.differences(*own), (start, better), better.jacobian)
    base = base._replace(jacobian=xp.where(rejected, fresh, base.jacobian))
    # A step that failed for a stale Γ says nothing about how long a step may be.
    stride = xp.where(rejected & wanted, xp.inf, now.stride)
    return now._replace(base=base, exact=exact | wanted, stride=stride), point._replace(jacobian=fresh)


def _contracts(now: _Iterate, point: Point) -> Flags:
    """Whether a full Newton step has at least halved the next one, whatever it did to the miss.

    This is Deuflhard's natural monotonicity test ("Newton Methods for Nonlinear Problems"). Where Γ is
    ill-conditioned, as near 180°, a good step along a weak direction can make the miss grow.
    """
    old, new = (length(apply(now.inverse, each.residual)) for each in (now.base, point))
    full = now.expected > 0.98 * inner(now.base.residual, now.base.residual)
    return (point.status == Status.OK) & (now.base.worst > 1) & full & (new < 0.5 * old)


def _judge_restoration(now: _Iterate, point: Point) -> _Iterate:
    """Keep the trial if it lessened the miss, and set the damping by how well that was predicted."""
    old, new = inner(now.base.residual, now.base.residual), inner(point.residual, point.residual)
    usable = point.status == Status.OK
    ratio = xp.where(usable, (old - new) / now.expected, -1.0)
    ratio = xp.where(_contracts(now, point), xp.maximum(ratio, 0.5), ratio)
    # There is no way back from a plateau, as of the apoapsis once a burn has made it the periapsis.
    flat = length(point.jacobian, (0, 1)) < _FLAT * length(now.base.jacobian, (0, 1))
    ratio = xp.where(flat & (point.worst > 1), -1.0, ratio)
    forced = now.forced & (usable | (now.flights == 0))
    # Along a curved valley a good step lands on the side. If it is near to the floor, it is bent there.
    curvature = now.curvature + point.residual - now.predicted
    bend, step = (length(apply(now.inverse, each)) for each in (curvature, now.base.residual))
    bent = (
        usable & ~forced & (ratio <= 0.25) & (now.bends < _BENDS) & (bend < 0.5 * step) & (now.base.worst > 1)
    )
    bent = bent & xp.isfinite(now.stride)
    now = now._replace(curvature=xp.where(bent, curvature, 0.0), bends=xp.where(bent, now.bends + 1, 0))
    base = choose(forced | ((ratio > 1e-4) & ~bent), point, now.base)
    reach = next_reach(now.reach, now.stride, ratio, 1.0)
    stalled = ~(usable & (new < 0.25 * old))
    clean = (base.worst <= 1) & xp.where(forced, now.clean, stalled)
    return now._replace(
        base=base, reach=xp.where(forced | bent | xp.isinf(now.stride), now.reach, reach), clean=clean
    )


def _judge_null_step(now: _Iterate, point: Point, settings: Settings) -> _Iterate:
    """Keep the null-space step, undo it, or correct it once more; and learn the curvature from it."""
    assert now.hessian is not None
    step, anchor = now.null_step, now.null_step.anchor
    usable = point.status == Status.OK
    near = length(apply(step.inverse, point.residual)) <= _NEAR * step.length
    near = near & (length(point.residual) <= _LINEAR)
    near = near | (point.worst <= settings.polish)
    closing = (now.corrections == 1) | (length(point.residual) < 0.7 * length(now.base.residual))
    closing = closing | _contracts(now, point)
    pending = usable & ~near & closing & (now.corrections <= _CORRECTIONS)
    saved = anchor.total - point.total + inner(step.multipliers, anchor.residual - point.residual)
    ratio = (saved + step.noise) / (step.saving + step.noise)
    kept = usable & near & (ratio > 1e-2)
    growth = xp.where((ratio > 0.6) & (now.corrections <= 3), 2.0, 1.0)
    wider = xp.clip(growth * step.length, now.radius, _WIDEST)
    radius = xp.where(kept, xp.where(ratio > 0.25, wider, 0.6 * step.length), 0.3 * step.length)

    # The symmetric rank-one update, which unlike BFGS can learn a curvature of either sign.
    moved = point.controls - anchor.controls
    surprise = apply(transposed(point.jacobian - anchor.jacobian), step.multipliers) - apply(
        now.hessian, moved
    )
    overlap, distance = inner(surprise, moved), length(moved / now.scales)
    telling = (xp.abs(overlap) > 1e-3 * distance * length(surprise * now.scales)) & (distance > 1e-8)
    return now._replace(
        base=choose(kept | pending, point, anchor),
        corrections=xp.where(pending, now.corrections + 1, 0),
        radius=xp.where(pending, now.radius, radius),
        hessian=now.hessian + xp.where(usable & near & telling, surprise[:, None] * surprise / overlap, 0.0),
        clean=xp.zeros_like(now.clean),
    )


def _plan_next(now: _Iterate, bounds: Bounds, tolerances: Array, settings: Settings) -> _Iterate:
    """Choose the next trial from the base, or stop."""
    base, correcting, precision = now.base, now.corrections > 0, settings.precision
    miss = length(base.residual)
    vanished = bounds.active & (sizes_of(base.controls) == 0)
    unsized = xp.any(vanished & bounds.sized, axis=0)
    met = (base.worst <= 1) & ~unsized
    clean = met & (now.clean | (base.worst <= settings.polish))
    zeros_held = now.zeros_held | clean
    frame = frame_at(base, bounds, now.aims, zeros_held)
    released = now.released & frame.bounded & ~correcting
    longest, held = 0.5 * base.speed / frame.unit, frame.bounded & ~released
    step = step_at(base, frame, bounds, held, now.reach * longest, now.radius, now.hessian)

    solvable = clean | (length(step.left) <= 0.5 * miss)
    normal = xp.where(clean, 0.0, step.normal)
    near = solvable & (length(normal) <= 0.05) & (miss <= _LINEAR)
    wanted, aims = _releases(base, frame, bounds, step, near, now.aims, min(100 * precision, 1e-3))
    wanted = wanted & (not settings.square)
    pending = xp.any(wanted & ~released, axis=0)

    late = now.flights >= settings.passes - _RESERVE
    worthless = -inner(step.slope, step.tangent) - step.bend / 2 < settings.negligible
    settled = (length(step.slope) <= precision * xp.where(worthless, 10, 1)) | (now.idle >= _IDLE) | late
    ready = near & (length(normal) <= _NEAR * length(step.tangent)) & (zeros_held | ~xp.any(vanished, axis=0))
    advancing = ready & ~settled & ~correcting & ~unsized
    # A burn that a null-space step drives through zero stops there, even if that step is the first.
    edges = frame._replace(back=xp.where(advancing, xp.minimum(frame.back, frame.to_zero), frame.back))
    stride = normal + xp.where(advancing, step.tangent, -apply(step.inverse, now.curvature))
    trial, share, stopped = move(base, edges, bounds, stride, held)
    blocked = stopped & released
    slight = (share < 1e-4) | (length(stride) == 0)

    saving = -frame.unit * share * (inner(step.slope, step.tangent) + share * step.bend / 2)
    noise = 1e-2 * precision * frame.unit + 1e-4 * inner(xp.abs(step.multipliers), tolerances)
    null_step = _NullStep(base, step.multipliers, step.inverse, share * length(stride), saving, noise)
    begun = advancing & ~slight
    idle = xp.where(advancing, xp.where(saving > noise, 0, now.idle + 1), now.idle)
    # A minimum on the bounds that are held is none if one of them is about to be released.
    reopened = pending & settled & clean & (now.idle < 2 * _IDLE)
    idle = xp.where(reopened, xp.where(now.idle == _IDLE, _IDLE - 3, now.idle + 1), idle)

    gain = 1 - inner(step.left, step.left) / miss**2
    stuck = ~(gain > min(precision, 1e-5) ** 1.5) & ~clean & ~pending & ~zeros_held & ~unsized
    astray = (now.flights >= settings.passes // 2) & (now.null_step.length == 0) & ~near
    finished = ~correcting & ((clean & settled & (late | ~reopened)) | stuck | astray)
    predicted = base.residual + share * apply(step.matrix, normal)
    return now._replace(
        trial=trial,
        scales=xp.where(correcting, now.scales, frame.scales),
        null_step=now.null_step if settings.square else choose(begun, null_step, now.null_step),
        corrections=xp.where(begun, 1, now.corrections),
        forced=slight | unsized,
        expected=miss**2 - inner(predicted, predicted),
        predicted=predicted,
        stride=share * length(normal) / longest,
        inverse=step.inverse,
        reach=xp.where(begun | clean, 1.0, now.reach),
        released=xp.where(xp.any(blocked, axis=0), released & ~blocked, released | wanted),
        aims=aims,
        zeros_held=(zeros_held | advancing) & (solvable | met | correcting),
        clean=clean,
        idle=idle,
        status=_verdict(base, step, met, finished & ~late),
        done=finished | (base.status != Status.OK) | (now.flights >= settings.passes),
    )


def _releases(
    base: Point, frame: Frame, bounds: Bounds, step: Step, near: Flags, aims: Array, margin: float
) -> tuple[Bool[Array, "controls samples"], Array]:
    """The coordinates that should leave their bounds, and the direction in which each burn helps most.

    Near the goals that is judged by delta-v: a vanished burn returns if Lawden's primer vector is
    longer than one. Far from them it is judged by the miss.
    """
    times, primers = split(apply(transposed(base.jacobian), xp.where(near, step.multipliers, step.left)))
    strengths = length(primers, 1)
    aims = xp.where(strengths[:, None] > 0, -primers / strengths[:, None], aims)
    strengths = xp.where(bounds.directed, -xp.sum(primers * frame.directions, axis=1), strengths)
    price = near & xp.any(cost_gradient(frame, bounds) != 0, axis=0)
    gradient = join(times * frame.time_units / frame.unit, (price - strengths)[:, None] * ALONG)
    if base.slack is not None:
        gradient = xp.concatenate([gradient, xp.where(near, -step.multipliers / frame.unit, 0.0)])
    return frame.inward(gradient, xp.where(near, margin, 0.0)), aims


def _verdict(base: Point, step: Step, met: Flags, finished: Flags) -> Int[Array, " samples"]:
    gradient = length(apply(transposed(step.matrix), base.residual))
    least_squares = gradient <= 1e-3 * length(step.matrix, (0, 1)) * length(base.residual)
    unsettled = ~finished & (length(step.slope) > 1e-3)
    geometric = (base.violation == Status.BOUND_ORBIT) | (base.violation == Status.ASYMPTOTE_AT_POLE)
    return first_failure(
        (base.status != Status.OK, base.status),
        ((base.violation != Status.OK) & (met | least_squares | geometric), base.violation),
        (~met & least_squares, Status.OVERDETERMINED),
        (~met | unsettled, Status.NOT_CONVERGED),
    )
