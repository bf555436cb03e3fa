"""Broyden's method for a chunk of samples, which are on the last axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gltgjax.core.vectors import cross, dot

Vectors = Float[Array, "3 samples"]
Flags = Bool[Array, " samples"]

_EARLY_FLIGHTS = 2
_MOST_FLIGHTS = 14


class _Iterate(NamedTuple):
    flights: Array
    dv: Vectors
    inverse: Float[Array, "3 3 samples"]
    miss: Vectors
    step: Vectors
    met: Flags
    lost: Flags


def apply(matrix: Float[Array, "rows columns ..."], vectors: Float[Array, "columns samples"]) -> Array:
    """A matrix, shared or each sample's own, times each sample's vector."""
    matrix = matrix if matrix.ndim == 3 else matrix[:, :, None]
    return sum((matrix[:, j] * vectors[j] for j in range(1, len(vectors))), matrix[:, 0] * vectors[0])


def invert(matrix: Float[Array, "3 3 ..."]) -> Float[Array, "3 3 ..."]:
    """The inverse of one matrix, or of each sample's."""
    a, b, c = matrix
    return jnp.stack([cross(b, c), cross(c, a), cross(a, b)], axis=1) / dot(a, cross(b, c))


def broyden(
    miss: Callable[[Vectors, Array], tuple[Vectors, Flags]], guess: Vectors, inverse: Float[Array, "3 3"]
) -> tuple[Vectors, Flags]:
    """Bring every component of each sample's miss within ±1; return the burns, and which succeeded.

    `miss(dv, early)` returns the miss and whether it can be relied on. For the first flights `early`
    is true, and it may use a cheaper stand-in. `inverse` is that of the nominal's Jacobian. A sample
    stops where it succeeds, so that its result does not depend on the others.
    """

    def iterate(old: _Iterate) -> _Iterate:
        dv = old.dv + old.step
        now, reliable = miss(dv, old.flights < _EARLY_FLIGHTS)
        image = apply(old.inverse, now - old.miss)
        size, length = dot(old.step, image), dot(old.step, old.step)
        # No update across the change of stand-in, or from a step so short that it shows only rounding.
        learn = (old.flights != _EARLY_FLIGHTS) & (size > 0.1 * length) & (size < 10 * length)
        row = apply(jnp.swapaxes(old.inverse, 0, 1), old.step) / jnp.where(learn, size, jnp.inf)
        inverse = old.inverse + (old.step - image)[:, None] * row
        met = old.met | (reliable & jnp.all(jnp.abs(now) <= 1, axis=0))
        lost = ~met & ~jnp.isfinite(dot(now, now))
        return _Iterate(
            old.flights + 1, dv, inverse, now, jnp.where(met, 0.0, -apply(inverse, now)), met, lost
        )

    def unfinished(now: _Iterate) -> Array:
        return (now.flights < _MOST_FLIGHTS) & ~jnp.all(now.met | now.lost)

    none, zero = jnp.zeros(guess.shape[1], bool), jnp.zeros_like(guess)
    inverse = jnp.broadcast_to(inverse[:, :, None], (3, *guess.shape))
    end = jax.lax.while_loop(
        unfinished, iterate, _Iterate(jnp.array(0), guess, inverse, zero, zero, none, none)
    )
    return end.dv, end.met
