"""Step-size control that ends steps on the zeros of switching functions.

An error estimate alone steps over a shadow edge, and a sign test at the ends of a step misses a short
eclipse. So each function is interpolated by the cubic through its values and slopes at both ends, and
a step is taken again, shorter, if that cubic has a zero in it or turns close to zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.core.linalg import length, matmul
from gltgjax.core.vectors import Scalar, State, norm

OVERSHOOT = 1e-5  # a step may pass a zero by this share of the length that the tolerance allows
_START = 1e-9  # a zero within this share of the first step is the start itself
_CUBIC_ERROR = 0.05  # a bound on the cubic's error in mid-step, as a share of its slopes at the ends
_SLIGHT = 1e-12  # a shift of the position, as a share of its length
_TINY = 1e-200
_ERROR_CONSTANT = 2.4e-7  # of Dopri8's estimate on a linear equation
_FIRST = np.array([[True], [False]])  # picks the first of two rows

PerFunction = Float[Array, " functions"]


class Cubic(NamedTuple):
    """Hermite interpolants over one step, in the fraction u of it. Rows are its start and its end."""

    values: Float[Array, "2 functions"]
    slopes: Float[Array, "2 functions"]

    def __call__(self, u: Array) -> Array:
        rise = self.values[1] - self.values[0]
        bend = (1 - u) * (self.slopes[0] - rise) - u * (self.slopes[1] - rise)
        return (1 - u) * self.values[0] + u * self.values[1] + u * (1 - u) * bend

    def extremes(self) -> Float[Array, "2 functions"]:
        """Where each cubic turns, in order; 1 stands for an extreme that is not within the step."""
        rise, (first, last) = self.values[1] - self.values[0], self.slopes
        square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
        q = -square - jnp.copysign(jnp.sqrt(square * square - 3 * first * cube), square)
        roots = jnp.where(_FIRST, first, q) / jnp.where(_FIRST, q, 3 * cube)
        one, other = jnp.where((roots > 0) & (roots < 1), roots, 1.0)
        return jnp.where(_FIRST, jnp.minimum(one, other), jnp.maximum(one, other))


class Zeros(NamedTuple):
    """What the switching functions do in a step.

    Attributes:
        signs: The side of zero on which each begins; 0 if it is ignored, or cannot be told from zero.
        least: The least value of each.
        stop: The fraction of the step at which it should have ended, or 1.
    """

    signs: PerFunction
    least: PerFunction
    stop: Scalar


def error_ratio(
    states: Float[Array, "2 6"],
    changes: Float[Array, "2 6"],
    error: State,
    duration: Scalar,
    tolerance: Scalar,
) -> Scalar:
    """A step's error over the tolerance, against the lengths of r and v, so that the axes do not matter.

    Where forces cancel, as at a libration point, a share of the speed can be less than their rounding. So the
    velocity has a floor, in the problem's own units: an error is allowed if it keeps the position within the
    tolerance for the whole arc, and a slight shift of the position would explain it, as it would not a jump.

    Args:
        states, changes: At each end of the step, the state, and the step's length times its rate.
        duration: Of the arc.
    """
    differences = jnp.append(states[1, :3] - states[0, :3], changes[1, 3:] - changes[0, 3:])
    before, after, wrong, (moved, change_of_force) = _lengths(jnp.vstack([states, error, differences]).T)
    distance, speed = jnp.maximum(before, after)
    harmless, explained = tolerance / (duration + _TINY), _SLIGHT * change_of_force / (moved + _TINY)
    floor = distance * jnp.minimum(harmless, explained)
    allowed = jnp.stack([tolerance * distance, jnp.maximum(tolerance * speed, floor)])
    ratios = wrong / (allowed + _TINY) + 0 * after  # NaN if the end is not finite
    return jnp.maximum(ratios[0], ratios[1])


def error_of_transition(ends: Float[Array, "2 6 6"], error: Float[Array, "6 6"], seconds: Scalar) -> Scalar:
    """The relative error of the worst column of Φ, with its velocities times the step's length."""
    squares = jnp.concatenate([ends, error[None]]) ** 2
    before, after, wrong = squares[:, :3].sum(axis=1) + seconds**2 * squares[:, 3:].sum(axis=1)
    return jnp.sqrt(jnp.max(wrong / (jnp.maximum(before, after) + _TINY)))


def error_of_linear_motion(partials: Float[Array, "3 6"], seconds: Scalar) -> Scalar:
    """The same as Dopri8 would estimate it if the force's `partials` stayed as they are: C (hF)⁸."""
    power = jnp.vstack([np.eye(3, 6, 3), partials * seconds ** np.repeat([2, 1], 3)])
    for _ in range(3):
        power = matmul(power, power)
    return _ERROR_CONSTANT * jnp.max(length(power))


def _lengths(columns: Float[Array, "6 columns"]) -> Float[Array, "columns 2"]:
    """The lengths of the position and of the velocity in each column."""
    return norm(columns.reshape(2, 3, -1).transpose(1, 2, 0))


def allowed_step(step: Scalar, ratio: Scalar, previous: Scalar) -> Scalar:
    """The length that the tolerance allows after a `step` with this `error_ratio`: an integral controller."""
    allowed = step * jnp.where(jnp.isfinite(ratio), jnp.clip(0.85 * ratio**-0.125, 0.2, 8.0), 0.2)
    # A step that was cut short for a zero says little about how long the next may be.
    return jnp.where((ratio <= 1) & (step < 0.9 * previous), jnp.maximum(allowed, previous), allowed)


def find_zeros(
    cubic: Cubic, signs: PerFunction, noise: PerFunction, floor: PerFunction, margin: Scalar
) -> Zeros:
    """Examine a step, which may pass a zero by the fraction `margin`.

    It should end half of that past the first zero, or else at an extreme so near zero that the cubic
    cannot tell whether it is crossed; the function itself is then evaluated there.

    Args:
        signs: Those at the end of the step before. Where one is 0, as all are at first, it becomes that
            of the first value beyond the `noise`. A function that starts on a zero has thus left it
            already, on whichever side rounding has put it.
        floor: A function that stays below this size is ignored.
    """
    turns = cubic.extremes()
    values = [cubic.values[0], *(at_turns := cubic(turns)), cubic.values[1]]
    noise += _START * jnp.abs(cubic.slopes[0])
    for value in values:
        signs = jnp.where((signs == 0) & (jnp.abs(value) > noise), jnp.sign(value), signs)
    steepness = jnp.abs(cubic.slopes[0]) + jnp.abs(cubic.slopes[1])
    signs = jnp.where(jnp.abs(values[0]) + jnp.abs(values[3]) + steepness > floor, signs, 0.0)

    # The cubic is monotonic between its extremes, so the first of these stretches to cross has one zero.
    first, second, third = ((signs != 0) & (signs * value <= 0) for value in values[1:])
    low = jnp.where(first, 0.0, jnp.where(second, turns[0], jnp.where(third, turns[1], 1.0)))
    high = jnp.where(first, turns[0], jnp.where(second, turns[1], 1.0))

    def bisect(ends: Array) -> Array:
        middle = (ends[0] + ends[1]) / 2
        return jnp.where((signs * cubic(middle) > 0) == _FIRST, middle, ends)

    def too_wide(ends: Array) -> Array:
        return jnp.any(ends[1] - ends[0] > margin / 8)

    zero = jax.lax.while_loop(too_wide, bisect, jnp.where(_FIRST, low, high))[1]
    doubt = _CUBIC_ERROR * steepness * (4 * turns * (1 - turns)) ** 2
    grazing = (signs != 0) & (jnp.abs(at_turns) < doubt) & (turns > margin)
    stop = jnp.minimum(jnp.minimum(zero + margin / 2, high), jnp.where(grazing, turns, 1.0))
    return Zeros(signs, functools.reduce(jnp.minimum, values), jnp.min(stop, initial=1.0))
