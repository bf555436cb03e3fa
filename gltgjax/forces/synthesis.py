"""Derivatives of a potential in solid spherical harmonics, in Cartesian coordinates and regular at the poles.

The method is Cunningham's (Celestial Mechanics 2, 1970): a derivative of a harmonic is a sum of harmonics of
the next degree. So each derivative of the potential is the same kind of series, with shifted coefficients,
and one loop serves the acceleration, its gradient and every further derivative.

The harmonic of degree m + j and order m is B(j, m) (x + iy)ᵐ / r²ᵐ, with B(0, m) = 1 / r and
B(j + 1, m) = (z B(j, m) − β B(j − 1, m)) / r². Tables are indexed by j and m.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from gltgjax.core.sharding import shardable
from gltgjax.core.vectors import Vector, dot
from gltgjax.runtime.placement import tracing_for_gpu
from gltgjax.runtime.programs import compiles_whole_loops

MAX_DEGREE = 720  # the tables reach 2 to the power of the degree, and overflow near 1,000

Coefficients = Float[Array, "2 degrees orders"]

# The loop covers the triangle of j and m with tiles, which take so many values of j, and so many orders
# that their arrays stay in a core's cache. A GPU launches kernels for each tile, so its own are the largest.
_DEPTH = 6
_TILE_NUMBERS, _TILE_NUMBERS_IN_WHOLE_LOOPS = 1600, 200
_WIDEST = 24


def gradient(coefficients: Coefficients, r: Vector) -> Vector:
    """The gradient of Σ Pnm(sin latitude) (C cos mλ + S sin mλ) / rⁿ⁺¹, with Pnm fully normalised."""
    return _derivatives(coefficients, r, 1)


def _axes(highest: int) -> list[tuple[int, ...]]:
    """The axes of each distinct derivative, from the first to the `highest`."""
    levels = (itertools.combinations_with_replacement(range(3), k) for k in range(1, highest + 1))
    return list(itertools.chain(*levels))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _derivatives(coefficients: Coefficients, r: Vector, highest: int) -> Array:
    """The potential's derivatives along each of `_axes(highest)`."""
    return _samples_last(_weights(coefficients, highest)[..., None], r[:, None])[:, 0]


@functools.partial(_derivatives.defjvp, symbolic_zeros=True)
def _derivatives_jvp(highest: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (coefficients, r), (change, step) = primals, tangents
    derivatives, further = _axes(highest), _axes(highest + 1)
    moves = not isinstance(step, SymbolicZero)
    values = _derivatives(coefficients, r, highest + moves)
    slope = jnp.zeros(len(derivatives))
    for axis in range(3 * moves):
        slope += step[axis] * jnp.stack(
            [values[further.index(tuple(sorted((*axes, axis))))] for axes in derivatives]
        )
    if not isinstance(change, SymbolicZero):
        slope += _sum(_weights(change, highest)[..., None], r[:, None])[:, 0]
    return values[: len(derivatives)], slope


@functools.cache
def _recurrence(degrees: int, orders: int) -> tuple[np.ndarray, np.ndarray]:
    """β, and what turns a normalised coefficient into that of a harmonic here."""
    j, m = np.ogrid[:degrees, :orders]
    beta = j * (j + 2 * m) / (4 * (j + m) ** 2 - 1)
    sectoral = np.cumprod(np.sqrt([1.0, 3.0, *(1 + 0.5 / np.arange(2, orders))]))[None, :orders]
    ratios = np.where(j + m < degrees, np.concatenate([sectoral, beta[1:] ** -0.5]), 0.0)
    return beta, np.cumprod(ratios, axis=0)


def _weights(coefficients: Coefficients, highest: int) -> Float[Array, "derivatives 2 j m"]:
    """For each derivative, what multiplies the real and the imaginary part of each harmonic."""
    degrees, orders = (size + highest for size in coefficients.shape[1:])
    j, m = np.ogrid[:degrees, :orders]
    table = coefficients.at[:, j + m, m].get(mode="fill", fill_value=0.0) * _recurrence(degrees, orders)[1]

    def shifted(table: Array, down: int, right: int) -> Array:
        return jax.lax.pad(table, 0.0, [(0, 0, 0), (down, -down, 0), (right, -right, 0)])

    def derivative(table: Array, axis: int) -> Array:
        if axis == 2:
            return shifted(table, 1, 0) * (1 - 2 * (j + m))
        # Order 0 has no imaginary part, and its way down to order -1 is a second way up.
        up, down = shifted(table * np.where(m, 1, [[[2]], [[0]]]), 0, 1), shifted(table, 2, -1)
        turned = down - up if axis == 0 else (down + up)[::-1] * np.array([[[1]], [[-1]]])
        return turned * (j + m - 0.5)

    tables: dict[tuple[int, ...], Array] = {(): table}
    for axes in _axes(highest):
        tables[axes] = derivative(tables[axes[:-1]], axes[-1])
    return jnp.stack(list(tables.values())[1:])


@jax.jit
@shardable
def _sum(weights: Float[Array, "derivatives 2 j m #samples"], r: Float[Array, "3 samples"]) -> Array:
    """Each derivative for each sample."""
    count, _, degrees, orders, _ = weights.shape
    depth, width = _tile(degrees, orders, r.shape[1])
    corners = np.array([(j, m) for m in range(0, orders, width) for j in range(0, degrees - m, depth)])
    spare = -degrees % depth, -orders % width
    weights = jnp.pad(weights, [(0, 0), (0, 0), (0, spare[0]), (0, spare[1]), (0, 0)])
    beta = _recurrence(*weights.shape[2:4])[0][..., None]

    shrink = 1 / dot(r, r)
    x, y, z = r * shrink
    real, imaginary = _powers(x, y, beta.shape[1])

    def tile(past: tuple[Array, Array, Array], corner: Any) -> tuple[tuple[Array, Array, Array], None]:
        def orders_of(table: Array, axis: int) -> Array:
            return jax.lax.dynamic_slice_in_dim(table, corner[1], width, axis, allow_negative_indices=False)

        def tile_of(table: Any) -> Array:
            rows = jax.lax.dynamic_slice_in_dim(table, corner[0], depth, -3, allow_negative_indices=False)
            return orders_of(rows, -2)

        total, before, now = past
        now, tile_weights, betas = jnp.where(corner[0] == 0, 1.0, now), tile_of(weights), tile_of(beta)
        cosine = sine = jnp.zeros(())
        for j in range(depth):
            cosine, sine = cosine + tile_weights[:, 0, j] * now, sine + tile_weights[:, 1, j] * now
            before, now = now, z * now - betas[j] * shrink * before
        return (total + orders_of(real, 0) * cosine + orders_of(imaginary, 0) * sine, before, now), None

    # With a recurrence for each derivative, all the arrays of a tile have one shape, and make one kernel.
    recurrences = [count] if tracing_for_gpu() else []
    zero = jnp.zeros((*recurrences, width, r.shape[1]))
    total = jax.lax.scan(tile, (jnp.zeros((count, *zero.shape[-2:])), zero, zero), corners)[0][0]
    return jnp.sqrt(shrink) * sum(jnp.unstack(total, axis=1))


def _tile(degrees: int, orders: int, samples: int) -> tuple[int, int]:
    """How many values of j, and how many orders, a tile takes."""
    if tracing_for_gpu():
        return min(_WIDEST, degrees), min(_WIDEST, orders)
    numbers = _TILE_NUMBERS_IN_WHOLE_LOOPS if compiles_whole_loops() else _TILE_NUMBERS
    return _DEPTH, min(max(numbers // samples, 1), _WIDEST, orders)


def _powers(x: Array, y: Array, count: int) -> tuple[Array, Array]:
    """The real and imaginary parts of the first `count` powers of x + iy, from the zeroth."""
    real, imaginary = jnp.ones_like(x)[None], jnp.zeros_like(x)[None]
    while len(real) < count:
        a, b = real[: count - len(real)], imaginary[: count - len(real)]
        real, imaginary = jnp.concatenate([real, a * x - b * y]), jnp.concatenate([imaginary, a * y + b * x])
        x, y = x * x - y * y, 2 * x * y
    return real, imaginary


_samples_last = custom_vmap(_sum)


@_samples_last.def_vmap
def _mapped(size: int, batched: list[bool], weights: Array, r: Array) -> tuple[Array, bool]:
    """`vmap` would put the samples first within the loop, where XLA does not vectorise over them."""
    samples = r.shape[-1]

    def merged(array: Array, mapped: bool) -> Array:
        array = jnp.moveaxis(array, 0, -2) if mapped else array[..., None, :]
        return jnp.broadcast_to(array, (*array.shape[:-2], size, samples)).reshape(*array.shape[:-2], -1)

    shared = not batched[0] and weights.shape[-1] == 1
    total = _samples_last(weights if shared else merged(weights, batched[0]), merged(r, batched[1]))
    return jnp.moveaxis(total.reshape(-1, size, samples), 1, 0), True
