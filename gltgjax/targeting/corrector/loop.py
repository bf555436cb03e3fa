"""The corrector's loop: fly the trial, judge it, and plan the next."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from gltgjax.core.backend import Array, choose, for_all, maybe, only_for, until_done, xp
from gltgjax.core.linalg import apply, inner, length, transposed
from gltgjax.core.status import Status, first_failure
from gltgjax.runtime.watch import out_of_time
from gltgjax.targeting.controls import Bounds, Controls, sizes_of
from gltgjax.targeting.corrector.active_set import ActiveSet, worth_releasing
from gltgjax.targeting.corrector.jacobian import JacobianEstimate
from gltgjax.targeting.corrector.null_space import LINEAR_MISS, NEAR, NullSpace, Taken
from gltgjax.targeting.corrector.restoration import Restoration
from gltgjax.targeting.corrector.settings import Flags, IterationHistory, Outcome, Settings
from gltgjax.targeting.shooting import Point, SampleStart, Shooting
from gltgjax.targeting.step import StepPair, frame_at, move, step_at

_RESERVE = 8  # the last 8 passes, or the last eighth if that is more, only restore the goals
_LONGEST = 0.5  # the longest restoring step, as a share of the speed
_SOLVABLE = 0.5  # the goals are within reach if the linear model leaves at most this share of the miss
_SHORT = 0.05  # a point whose restoring step is shorter than this is near the goals
_SLIGHT = 1e-4  # a step that a bound cuts to less than this share only moves onto that bound
_COARSEST_GAIN = 1e-5  # a step is futile if it gains under min(this, precision) ** 1.5 of the squared miss
_STATIONARY = 1e-3  # a point is a minimum if the scaled gradient of its miss or cost is below this


class _Iterate(NamedTuple):
    """The corrector's state between two flights.

    Attributes:
        base, trial: The best point so far, and the controls to fly next.
        scales: The unit of each control in the step from one to the other.
        flights, allowed: How many flights have been made, and how many may be.
        may_retry: Whether the sample can still start again from the fallback guess.
    """

    trial: Controls
    base: Point
    scales: Controls
    jacobian: JacobianEstimate
    restoration: Restoration
    null_space: NullSpace
    active_set: ActiveSet
    flights: Array
    allowed: Array
    status: Array
    may_retry: Flags
    done: Flags
    history: IterationHistory | None


def correct(
    shooting: Shooting,
    start: SampleStart,
    guess: Controls,
    settings: Settings,
    *,
    jacobian: Array | None = None,
    hessian: Array | None = None,
    fallback: Controls | None = None,
    skip: Flags | None = None,
) -> Outcome:
    """Iterate from `guess` to a local least total delta-v that meets the goals.

    Args:
        jacobian: A first estimate of Γ, for a propagator without Φ.
        hessian: A first estimate of the curvature of the goals, weighted by their multipliers.
        fallback: A second guess, from which a sample that does not converge starts again.
        skip: Samples that are not to be solved. Their status is NOT_CONVERGED.
    """
    first = _first_iterate(shooting, start, guess, settings, jacobian, hessian)
    first = first._replace(may_retry=first.may_retry | (fallback is not None))
    first = first if skip is None else first._replace(done=skip)

    def one_pass(given: tuple[SampleStart, Controls | None, Array | None], now: _Iterate) -> _Iterate:
        start, fallback, hessian = given
        if out_of_time():
            now = now._replace(allowed=xp.minimum(now.allowed, now.flights + _reserve(settings)))
        now = _judged(shooting, start, now, shooting.evaluate(start, now.trial, now.base), settings)
        now = _planned(now, start.bounds, shooting.scaled_tolerances(start.bounds), settings)
        retries = now.done & now.may_retry & (now.status == Status.NOT_CONVERGED)
        if fallback is None or not maybe(retries):
            return now
        afresh = _first_iterate(shooting, start, for_all(fallback, len(retries)), settings, None, hessian)
        return choose(retries, afresh, now)

    end = until_done(one_pass, (start, fallback, hessian), first, settings.width)
    return for_all(Outcome(end.base, end.status, end.flights, end.history), len(end.done))


def is_met(point: Point, bounds: Bounds) -> Flags:
    """Whether all constraints hold: the goals, the events, the joins of the flight and the burns' sizes."""
    return (point.largest_miss <= 1) & ~_unsized(point, bounds)


def _reserve(settings: Settings) -> int:
    return max(_RESERVE, settings.passes // _RESERVE)


def _vanished(point: Point, bounds: Bounds) -> Array:
    return bounds.active & (sizes_of(point.controls) == 0)


def _unsized(point: Point, bounds: Bounds) -> Flags:
    """Whether a burn of fixed size is still zero."""
    return xp.any(_vanished(point, bounds) & bounds.sized, axis=0)


def _first_iterate(
    shooting: Shooting,
    start: SampleStart,
    guess: Controls,
    settings: Settings,
    jacobian: Array | None = None,
    hessian: Array | None = None,
) -> _Iterate:
    guess = start.bounds.confine(guess)
    blank, count, given = shooting.blank(start, guess), guess.shape[1], jacobian is not None
    no = xp.zeros(count, bool)
    return _Iterate(
        trial=guess,
        base=blank._replace(jacobian=jacobian) if given else blank,
        scales=xp.ones_like(guess),
        jacobian=JacobianEstimate(no | given, no | (given and settings.trusted)),
        restoration=Restoration.start(blank, settings.trust_radius),
        null_space=NullSpace.start(blank, settings.fully_determined, hessian),
        active_set=ActiveSet.start(blank),
        flights=xp.zeros(count, int),
        allowed=xp.full(count, settings.passes, int),
        status=xp.full(count, Status.NOT_CONVERGED, np.int32),
        may_retry=no,
        done=no,
        history=IterationHistory(*xp.full((2, settings.passes, count), xp.nan)) if settings.history else None,
    )


def _judged(
    shooting: Shooting, start: SampleStart, now: _Iterate, trial: Point, settings: Settings
) -> _Iterate:
    """Update each part of the corrector from the flown `trial`, and choose the new base."""
    base, restoration, null_space = now.base, now.restoration, now.null_space
    if shooting.differenced is not None:
        jacobian, base, trial, stale = now.jacobian.updated(
            shooting, start, (base, trial), now.scales, (restoration, null_space), settings
        )
        restoration = restoration._replace(length=xp.where(stale, xp.inf, restoration.length))
        now = now._replace(jacobian=jacobian)
    if now.history is not None:
        latest = np.arange(settings.passes)[:, None] == now.flights
        now = now._replace(
            history=choose(latest, IterationHistory(trial.largest_miss, trial.total), now.history)
        )

    judged = (*restoration.judged(base, trial, now.flights == 0), null_space)
    if not settings.fully_determined and maybe(null_space.correcting):
        contracts = restoration.contracts(base, trial)
        searched, kept = null_space.judged(base, trial, contracts, now.scales, settings.polish)
        unconverged = restoration._replace(converged=xp.zeros_like(contracts))
        judged = choose(null_space.correcting, (unconverged, kept, searched), judged)
    return now._replace(restoration=judged[0], base=judged[1], null_space=judged[2], flights=now.flights + 1)


def _planned(now: _Iterate, bounds: Bounds, tolerances: Array, settings: Settings) -> _Iterate:
    """Choose the next trial for each sample, or mark it as done."""
    if not settings.fully_determined:
        return _next_trial(now, bounds, tolerances, settings)
    # With no freedom left, a sample that meets the goals needs no further algebra.
    met = (now.base.largest_miss <= settings.polish) & (now.base.status == Status.OK)
    finished = now._replace(done=met, status=now.base.violation)
    return only_for(
        ~met,
        lambda given: _next_trial(given[0], given[1], given[2], settings),
        (now, bounds, tolerances),
        finished,
    )


def _next_trial(now: _Iterate, bounds: Bounds, tolerances: Array, settings: Settings) -> _Iterate:
    base, restoration, null_space, active = now.base, now.restoration, now.null_space, now.active_set
    correcting, miss = null_space.correcting, length(base.residual)
    vanished, unsized, met = _vanished(base, bounds), _unsized(base, bounds), is_met(base, bounds)
    converged = met & (restoration.converged | (base.largest_miss <= settings.polish))

    # The two steps that the linear model offers, with the bounds that are held.
    zeros_held = active.zeros_held | converged
    frame = frame_at(base, bounds, active.directions, zeros_held)
    released = active.released & frame.bounded & ~correcting
    held, longest = frame.bounded & ~released, _LONGEST * base.speed / frame.unit
    trust_radius = restoration.trust_radius * longest
    step = step_at(base, frame, bounds, held, trust_radius, null_space.radius, null_space.hessian)
    normal = xp.where(converged, 0.0, step.normal)
    solvable = converged | (length(step.left) <= _SOLVABLE * miss)
    near = solvable & (length(normal) <= _SHORT) & (miss <= LINEAR_MISS)

    wanted, directions = worth_releasing(
        base, frame, bounds, step, near, active.directions, settings.precision
    )
    wanted = wanted & (not settings.fully_determined)
    releasing = xp.any(wanted & ~released, axis=0)

    # The step in the null space is taken only from near the goals.
    late = now.flights >= now.allowed - _reserve(settings)
    settled = null_space.settled(step, base.speed / frame.unit, settings) | late
    ready = near & (length(normal) <= NEAR * length(step.tangent)) & (zeros_held | ~xp.any(vanished, axis=0))
    advancing = ready & ~settled & ~correcting & ~unsized
    whole = normal + xp.where(advancing, step.tangent, -apply(step.inverse, restoration.curvature))
    # A burn that a null-space step drives through zero stops there, even if that step is the first.
    edges = frame._replace(back=xp.where(advancing, xp.minimum(frame.back, frame.to_zero), frame.back))
    trial, share, stopped = move(base, edges, bounds, whole, held)
    slight = (share < _SLIGHT) | (length(whole) == 0)
    begun, blocked = advancing & ~slight, stopped & released

    taken = Taken(share, share * length(whole), frame.unit, tolerances)
    searched = null_space.departed(advancing, begun, base, step, taken, settings.precision)
    # A minimum on the bounds that are held is none if one of them is about to be released.
    searched, reopened = searched.reopened(releasing & settled & converged)

    gain = 1 - inner(step.left, step.left) / miss**2
    futile = ~(gain > min(settings.precision, _COARSEST_GAIN) ** 1.5)
    # At the least miss that the held bounds allow, a step is mostly noise, and must not limit the next one.
    moot = releasing & (gain < _STATIONARY**2)
    stuck = futile & ~converged & ~releasing & ~zeros_held & ~unsized
    astray = (now.flights >= settings.passes // 2) & null_space.never_begun & ~near
    finished = ~correcting & ((converged & settled & (late | ~reopened)) | stuck | astray)
    predicted = base.residual + share * apply(step.matrix, normal)
    return now._replace(
        trial=trial,
        scales=xp.where(correcting, now.scales, frame.scales),
        restoration=restoration._replace(
            forced=slight | unsized,
            predicted=predicted,
            expected=miss**2 - inner(predicted, predicted),
            inverse=step.inverse,
            length=xp.where(moot, xp.inf, share * length(normal) / longest),
            trust_radius=xp.where(begun | converged, 1.0, restoration.trust_radius),
            converged=converged,
        ),
        null_space=searched,
        active_set=ActiveSet(
            released=xp.where(xp.any(blocked, axis=0), released & ~blocked, released | wanted),
            directions=directions,
            zeros_held=(zeros_held | advancing) & (solvable | met | correcting),
        ),
        status=_verdict(base, step, met, finished & ~late),
        done=finished | (base.status != Status.OK) | (now.flights >= now.allowed),
    )


def _verdict(base: Point, step: StepPair, met: Flags, finished: Flags) -> Int[Array, " samples"]:
    gradient = length(apply(transposed(step.matrix), base.residual))
    least_squares = gradient <= _STATIONARY * length(step.matrix, (0, 1)) * length(base.residual)
    unsettled = ~finished & (length(step.slope) > _STATIONARY)
    geometric = (base.violation == Status.BOUND_ORBIT) | (base.violation == Status.ASYMPTOTE_AT_POLE)
    return first_failure(
        (base.status != Status.OK, base.status),
        ((base.violation != Status.OK) & (met | least_squares | geometric), base.violation),
        (~met & least_squares, Status.OVERDETERMINED),
        (~met | unsettled, Status.NOT_CONVERGED),
    )
