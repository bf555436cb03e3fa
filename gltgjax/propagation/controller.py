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

from gltgjax.core.vectors import Scalar, State, norm

OVERSHOOT = 1e-5  # a step may pass a zero by this share of the length that the tolerance allows
_START = 1e-9  # a zero within this share of the first step is the start itself
_CUBIC_ERROR = 0.05  # a bound on the cubic's error in mid-step, as a share of its slopes at the ends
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


def error_ratio(states: Float[Array, "2 6"], error: State, tolerance: Scalar) -> Scalar:
    """A step's error over the tolerance, against the lengths of r and v, so that the axes do not matter."""
    before, after, wrong = norm(jnp.vstack([states, error]).reshape(3, 2, 3).transpose(2, 0, 1))
    ratios = wrong / (jnp.maximum(before, after) + 1e-300) + 0 * after  # NaN if the end is not finite
    return jnp.maximum(ratios[0], ratios[1]) / tolerance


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
