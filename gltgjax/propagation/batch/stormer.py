"""Störmer's multistep method for r″ = a(t, r, v), with one force evaluation a step.

With u the mean velocity over a step, a step is `u += Σ kick[j] a[j]` and `r += h u`. A step that
follows one of zero length starts from the true velocity, and one of zero length ends on it, so
starts and stops are only rows of weights. The method and this summed form, which keeps rounding small, are
in Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", section III.10.

The method keeps the last `RING` accelerations in a ring: node n's is in slot n mod `RING`. Every
weight is an integral of the Lagrange polynomial that is 1 at one of those nodes and 0 at the others.
"""

import operator
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

RING = 12

_POINTS, _SHARES = np.polynomial.legendre.leggauss(RING // 2 + 1)
_POINTS, _SHARES = (_POINTS + 1) / 2, _SHARES / 2

GAUSS_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
"""Where in a step, as a share of it, the nonsmooth forces are evaluated."""
GAUSS_SHARES = np.array([5.0, 8.0, 5.0]) / 18

_RATIOS = [5.0] * 4 + [2.0] * 6 + [1.4] * 5 + [1.15] * 6 + [1.06] * 8
RAMP = np.append(1 / np.cumprod(_RATIOS[::-1])[::-1], 1.0)
"""The first steps after a start, as shares of a full step."""
RAMP_ORDERS = np.repeat(np.arange(1, RING + 1), [1, 2, 2, 4, 3, 3, 3, 2, 3, 3, 3, 1])
"""Their orders: lower ones would truncate, and higher ones amplify rounding on nodes this uneven."""


class Weights(NamedTuple):
    """What the ring's accelerations are multiplied by in one step.

    Attributes:
        kick: Turns the mean velocity over the previous step into that over this one.
        lead: Turns the mean velocity over this step into the velocity at its end.
        check: The part of `kick` that is owed to the oldest node, which measures the local error.
        bend: Gives the acceleration at each of `GAUSS_POINTS`, along a second axis; or None.
    """

    kick: Any
    lead: Any
    check: Any
    bend: Any


def weigh(offsets: Any, ages: Any, order: Any, before: Any, after: Any, *, bend: bool = False) -> Weights:
    """The weights of a step of length `after` that follows one of length `before`. Either may be zero.

    `offsets` is the time from the step's start to each slot's node, and `ages` is how many steps
    back that node lies. Only the newest `order` nodes are used. The arrays, of NumPy or of JAX, have the
    slots on their first axis and any number of steps on the axes after it.
    """
    xp = offsets.__array_namespace__()
    used = ages < order
    pairs = used[:, None] & used & ~np.eye(RING, dtype=bool).reshape(RING, RING, *(1,) * (used.ndim - 1))
    scales = xp.where(used, 1 / xp.prod(xp.where(pairs, offsets[:, None] - offsets, 1.0), axis=1), 0.0)

    def along(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *(1,) * (offsets.ndim - 1))

    def basis(times: Any) -> Any:
        factors = list(xp.where(used[:, None], times - offsets[:, None], 1.0))
        left = accumulate([1.0, *factors[:-1]], operator.mul)
        right = list(accumulate([1.0, *factors[:0:-1]], operator.mul))[::-1]
        return xp.stack([a * b for a, b in zip(left, right, strict=True)]) * scales[:, None]

    def integral(values: Any, shares: np.ndarray) -> Any:
        # The Lagrange polynomials sum to 1. Restoring that stops rounding from acting like a change of μ.
        means = xp.sum(values * along(shares), axis=1)
        return means + xp.where(ages == order - 1, 0.5 - xp.sum(means, axis=0), 0.0)

    behind, ahead = basis(-before * along(_POINTS)), basis(after * along(_POINTS))
    falling, rising = _SHARES * (1 - _POINTS), _SHARES * _POINTS
    kick = before * integral(behind, falling) + after * integral(ahead, falling)
    oldest = xp.sum(xp.where(ages == order - 1, kick / xp.where(used, scales, 1.0), 0.0), axis=0)
    curve = basis(after * along(GAUSS_POINTS)) if bend else None
    return Weights(kick, after * integral(ahead, rising), oldest * scales, curve)


class SolverState(NamedTuple):
    """Position, mean velocity over the last step, and the ring of past accelerations."""

    r: Float[Array, "3 *samples"]
    u: Float[Array, "3 *samples"]
    ring: Float[Array, "ring 3 *samples"]

    @classmethod
    def start(cls, x: Float[Array, "6 *samples"]) -> "SolverState":
        r, v = jnp.split(x, 2)
        return cls(r, v, jnp.zeros((RING, *r.shape)))

    def state(self, lead: Array, scale: ArrayLike) -> Float[Array, "6 *samples"]:
        """Position and velocity, given the last step's `lead`. XLA drops the sum if nothing reads it."""
        return jnp.concatenate([self.r, self.u + scale * combine(lead, self.ring)])

    def step(self, a: Array, slot: Array, kick: Array, h: Array, scale: ArrayLike) -> "SolverState":
        """One step from where the acceleration is `a`, with `kick` in units of `scale` seconds."""
        ring = jax.lax.dynamic_update_index_in_dim(self.ring, a, slot, 0, allow_negative_indices=False)
        u = self.u + scale * combine(kick, ring)
        return SolverState(self.r + h * u, u, ring)


def combine(weights: Array, ring: Array) -> Array:
    """Σ weights[j] ring[j], written out, because XLA makes a product of matrices several times slower."""
    # In reverse mode, indexing would make a whole padded ring of each term.
    terms = [weight * a for weight, a in zip(jnp.unstack(weights), jnp.unstack(ring), strict=True)]
    return sum(terms[2::2], terms[0]) + sum(terms[3::2], terms[1])
