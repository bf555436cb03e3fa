"""One on-board solve: the least change of the schedule that meets the goals, or comes nearest to them.

It takes the restoring steps of the corrector, within the limits of burns that have a length. No cost is
lowered, so the derivative is that of the steps as they are taken.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from gltgjax.core.backend import choose
from gltgjax.core.linalg import apply, decompose, length
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.guidance.predictor import Prediction
from gltgjax.guidance.schedule import BurnLimits, BurnSequence
from gltgjax.targeting.controls import join
from gltgjax.targeting.step import damping_for, next_trust_radius

_POLISHED = 1e-2  # of the tolerances: a smaller miss is not worth another flight
_STALLED = 1e-6  # nor is a step that promises less than this share of the squared miss
_LINEAR = 1e-6  # a last step shorter than this is taken without being flown
_AUTHORITY = 4.0  # the lit burn is steered while a radian is worth this many times the unreachable miss


class Correction(NamedTuple):
    """The best `schedule` and its `prediction`. It is `stalled` if no further step would lessen the miss."""

    schedule: BurnSequence
    prediction: Prediction
    stalled: Bool[Array, ""]


class _Loop(NamedTuple):
    trial: BurnSequence
    best: Correction
    step_length: Scalar  # the length of the step to the trial
    expected: Scalar  # the fall of the squared miss that the linear model expects of it
    trust_radius: Scalar  # the limit on steps
    flown: Array
    done: Array


def correct(
    predict: Callable[[BurnSequence], Prediction],
    schedule: BurnSequence,
    limits: BurnLimits,
    last: Prediction,
    flights: Array,
) -> Correction:
    """Levenberg-Marquardt steps from `schedule`, in at most `flights` predictions. One only predicts.

    `last` is where the previous solve ended, so its miss is what the burns cannot reach. Near
    cut-off, ever larger turns would be spent on that; the lit burn holds its attitude instead.
    """
    unreachable = jnp.where(last.status == Status.OK, length(last.miss), 0.0)

    def one_pass(loop: _Loop) -> _Loop:
        found, first = predict(loop.trial), loop.flown == 0
        fall = jnp.sum(loop.best.prediction.miss**2) - jnp.sum(found.miss**2)
        ratio = jnp.where(found.status == Status.OK, fall / loop.expected, -1.0)
        better = first | (ratio > 0)
        base, point = choose(better, (loop.trial, found), loop.best[:2])
        trust_radius = jnp.where(
            first, loop.trust_radius, next_trust_radius(loop.trust_radius, loop.step_length, ratio, 100.0)
        )

        change, step_length = _step(base, point, limits, unreachable, trust_radius)
        square = jnp.sum(point.miss**2)
        expected = square - jnp.sum((point.miss + apply(point.jacobian, change)) ** 2)
        stalled = ~(expected > _STALLED * square)
        met = jnp.abs(point.miss).max() <= jnp.where(better, _POLISHED, 1.0)
        done = met | stalled | (point.status != Status.OK) | (loop.flown + 1 >= flights)
        trial = limits.move(base, change)
        return _Loop(
            trial, Correction(base, point, stalled), step_length, expected, trust_radius, loop.flown + 1, done
        )

    one, best = jnp.ones(()), Correction(schedule, last, jnp.array(False))
    begin = _Loop(schedule, best, one, one, 0.3 * one, jnp.zeros((), int), flights == 0)
    end = jax.lax.while_loop(lambda loop: ~loop.done, one_pass, begin)
    # This last step also gives a schedule that needed no correction the derivative of one that does.
    polish = (flights > 1) & (end.step_length < _LINEAR) & (end.best.prediction.status == Status.OK)
    return end.best._replace(schedule=choose(polish, end.trial, end.best.schedule))


def _step(
    schedule: BurnSequence, point: Prediction, limits: BurnLimits, unreachable: Scalar, trust_radius: Scalar
) -> tuple[Array, Scalar]:
    """The damped least-squares change within the limits, and its length in units."""
    units = limits.units(schedule)
    turns = join(
        jnp.zeros_like(limits.time_units, bool), limits.lit[:, None] & jnp.array([False, True, True])
    )
    authority = length((point.jacobian * units * turns).ravel())
    units = jnp.where(turns & (authority < _AUTHORITY * unreachable), 0.0, units)
    matrix, (back, forward) = point.jacobian * units, limits.room(schedule)
    damping = damping_for(point.miss, trust_radius) + 1e-9 * length(matrix.ravel())

    def within_limits(past: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Solve for the controls that are not held, and hold those that go too far at their limits."""
        change, held, _ = past
        change = jnp.where(held, change, 0.0)
        inverse = decompose(jnp.where(held, 0.0, matrix), damping).inverse
        change -= jnp.where(held, 0.0, units * apply(inverse, point.miss + apply(point.jacobian, change)))
        short, over = change < -back, change > forward
        change = jnp.where(short, -back, jnp.where(over, forward, change))
        return change, held | short | over, jnp.any((short | over) & ~held)

    begin = (jnp.zeros_like(units), units == 0, jnp.array(True))
    change = jax.lax.while_loop(lambda past: past[2], within_limits, begin)[0]
    return change, length(change / jnp.where(units > 0, units, 1.0))
