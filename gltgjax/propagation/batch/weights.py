"""The weights of Störmer's method on uneven steps, in NumPy or in JAX.

The method keeps the last `RING` accelerations in a ring: node n's is in slot n mod `RING`. Every
weight is an integral of the Lagrange polynomial that is 1 at one of those nodes and 0 at the others.
Arrays have the slots on their first axis and any number of steps on the axes after it.
"""

import operator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

RING = 12

_POINTS, _SHARES = np.polynomial.legendre.leggauss(RING // 2 + 1)
_POINTS, _SHARES = (_POINTS + 1) / 2, _SHARES / 2

GAUSS_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
"""Where in a step, as a share of it, the nonsmooth forces are evaluated."""
GAUSS_SHARES = np.array([5.0, 8.0, 5.0]) / 18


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
    back that node lies. Only the newest `order` nodes are used.
    """
    xp = offsets.__array_namespace__()
    used = ages < order
    pairs = used[:, None] & used & ~np.eye(RING, dtype=bool).reshape(RING, RING, *(1,) * (used.ndim - 1))
    scales = xp.where(used, 1 / xp.prod(xp.where(pairs, offsets[:, None] - offsets, 1.0), axis=1), 0.0)

    def along(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *(1,) * (offsets.ndim - 1))

    def basis(times: Any) -> Any:
        factors = [xp.where(used[j], times - offsets[j], 1.0) for j in range(RING)]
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
