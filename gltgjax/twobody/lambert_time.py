"""The time equation of Lambert's problem and its root, element by element over arrays.

The variables are those of D. Izzo, "Revisiting Lambert's problem". With the chord c and the
semi-perimeter s, λ² = 1 - c/s, negative λ being the long way round; the time is scaled by √(2μ/s³);
and the unknown x has 1 - x² = s / 2a, so that it is below 1 on an ellipse.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_MAX_ITERATIONS = 80

# Battin's hypergeometric series 4/3 F(3, 1; 5/2; z), highest power first, for |z| below the limit.
_SERIES_LIMIT = 0.05
_SERIES = 4 / 3 * np.cumprod([1.0] + [(3 + n) / (2.5 + n) for n in range(13)])[::-1]


class Shape(NamedTuple):
    """What the time equation depends on. `chord` is c/s: 1 - λ², with its digits kept for short arcs."""

    lam: Array
    chord: Array
    revs: Array


def companion(x: Array, shape: Shape) -> Array:
    """The variable y that goes with x."""
    return jnp.sqrt(shape.chord + (shape.lam * x) ** 2)


def flight_time(x: Array, shape: Shape) -> Array:
    """The scaled time of flight."""
    lam, chord, revs = shape
    y = companion(x, shape)
    total = y + jnp.abs(lam * x)
    eta = jnp.where(lam * x > 0, chord / total, y - lam * x)
    cosine = lam + x * eta
    z = (1 - cosine) / 2
    # The closed form cancels near a parabola and on short arcs, unless whole revolutions outweigh that.
    near = (jnp.abs(z) < _SERIES_LIMIT) & (revs == 0)
    series = eta**3 * jnp.polyval(jnp.asarray(_SERIES), jnp.where(near, z, 0.0)) / 2 + 2 * lam * eta

    u = jnp.where(near, 1.0, (1 - x) * (1 + x))
    root = jnp.sqrt(jnp.abs(u))
    sine = eta * root
    # By the tangent of the half angle, since `arctan` is several times faster than `arctan2`.
    tangent = jnp.where(cosine > 0, sine, 1 - cosine) / jnp.where(cosine > 0, 1 + cosine, sine)
    angle = jnp.where(u > 0, 2 * jnp.arctan(tangent), jnp.log(sine + jnp.abs(cosine)))
    return jnp.where(near, series, ((angle + revs * jnp.pi) / root - x + lam * y) / u)


@jax.custom_jvp
def solve(shape: Shape, time: Array, larger: Array) -> tuple[Array, Array, Array]:
    """The root x, whether there is one, and whether the iteration settled; x is 0 unless both hold.

    With whole revolutions the time has one minimum, at an x in (0, 1). The root to its left has the
    smaller semi-major axis, and `larger` picks the other.
    """
    circling = shape.revs > 0
    zero = jnp.zeros_like(time)

    def towards_minimum(x: Array) -> tuple[Array, Array]:
        first, second, third = _slopes(x, flight_time(x, shape), shape)
        return first < 0, -2 * first * second / (2 * second**2 - first * third)  # Halley

    def split() -> tuple[Array, Array]:
        x, _ = _iterate(towards_minimum, shape, zero + 0.1, zero, zero + 1, circling)
        return x, ~circling | (flight_time(x, shape) <= time)

    lowest, exists = jax.lax.cond(circling.any(), split, lambda: (zero, ~circling))
    right = circling & larger
    low = jnp.where(right, lowest, -1.0)
    # With no revolutions the time is below 4 / x on a hyperbola.
    high = jnp.where(circling, jnp.where(right, 1.0, lowest), 1 + 4 / time)

    def towards_root(x: Array) -> tuple[Array, Array]:
        reached = flight_time(x, shape)
        late = reached - time
        first, second, third = _slopes(x, reached, shape)
        denominator = first * (first**2 - late * second) + third * late**2 / 6
        return (late > 0) != right, -late * (first**2 - late * second / 2) / denominator  # Householder

    x, settled = _iterate(towards_root, shape, _guess(shape, time, right), low, high, exists)
    return jnp.where(exists & settled, x, 0.0), exists, settled


@solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    shape = primals[0]
    x, exists, settled = solve(*primals)
    slope = jax.jvp(lambda x: flight_time(x, shape), (x,), (jnp.ones_like(x),))[1]
    delay = jax.jvp(lambda shape: flight_time(x, shape), (shape,), (tangents[0],))[1]
    fixed = np.zeros(x.shape, jax.dtypes.float0)
    return (x, exists, settled), ((tangents[1] - delay) / slope, fixed, fixed)


def _slopes(x: Array, time: Array, shape: Shape) -> tuple[Array, Array, Array]:
    """The first three derivatives of the time, well enough to steer an iteration."""
    lam, chord, revs = shape
    y, u = companion(x, shape), (1 - x) * (1 + x)
    first = (3 * time * x - 2 + 2 * lam**3 * x / y) / u
    second = (3 * time + 5 * x * first + 2 * chord * lam**3 / y**3) / u
    third = (7 * x * second + 8 * first - 6 * chord * lam**5 * x / y**5) / u
    parabolic = (jnp.abs(x - 1) < 1e-5) & (revs == 0)  # where all three are 0/0
    first = jnp.where(parabolic, 0.4 * (lam**5 - 1), first)
    return first, jnp.where(parabolic, 0.0, second), jnp.where(parabolic, 0.0, third)


def _guess(shape: Shape, time: Array, right: Array) -> Array:
    """Izzo's starting values, with one power for all the cases."""
    lam, chord, revs = shape
    least_energy = jnp.pi / 2 - jnp.arctan(lam / jnp.sqrt(chord)) + lam * jnp.sqrt(chord)
    parabolic = 2 / 3 * (1 - lam**3)
    circling = revs > 0
    turns = jnp.where(right, 8 * time / (revs * jnp.pi), (revs + 1) * jnp.pi / (8 * time))
    exponent = jnp.where(
        circling | (time > least_energy), 2 / 3, np.log(2) / jnp.log(least_energy / parabolic)
    )
    power = jnp.exp(exponent * jnp.log(jnp.where(circling, turns, least_energy / time)))
    hyperbolic = 1 + 2.5 * parabolic * (parabolic - time) / (time * (1 - lam**5))
    return jnp.where(circling, (power - 1) / (power + 1), jnp.where(time < parabolic, hyperbolic, power - 1))


def _iterate(
    towards: Callable[[Array], tuple[Array, Array]],
    shape: Shape,
    x: Array,
    low: Array,
    high: Array,
    active: Array,
) -> tuple[Array, Array]:
    """Iterate the `active` elements, bisecting where a step would leave the bracket.

    `towards(x)` says whether the answer lies above x, and proposes a step. An element stops by its own
    test, so its answer does not depend on the others.
    """

    # Convergence is of fourth order on the scale of the distance to the nearest singular point, except
    # near the shortest time for some revolutions, where two roots merge.
    fraction = jnp.where(shape.revs == 0, 1e-4, 1e-7)

    def step(carry: tuple) -> tuple:
        x, low, high, active, count = carry
        above, change = towards(x)
        low, high = jnp.where(above, x, low), jnp.where(above, high, x)
        rounding = 1e-15 * (1 + jnp.abs(x))
        small = jnp.abs(change) <= fraction * jnp.minimum(jnp.abs(1 - x * x), companion(x, shape)) + rounding
        inside = (x + change > low) & (x + change < high)
        moved = jnp.where(inside | small, x + change, (low + high) / 2)
        return jnp.where(active, moved, x), low, high, active & ~small & (high - low > rounding), count + 1

    first = (jnp.where((x > low) & (x < high), x, (low + high) / 2), low, high, active, jnp.int32(0))
    x, _, _, active, _ = jax.lax.while_loop(lambda c: c[3].any() & (c[4] < _MAX_ITERATIONS), step, first)
    return x, ~active
