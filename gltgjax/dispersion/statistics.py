"""Percentiles, B-plane ellipses and the probability of impact."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import ArrayLike, Bool, Float

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, is_traced, xp
from gltgjax.core.vectors import Scalar, safe_sqrt

LEVEL = 0.99
CONFIDENCE = 0.95


def interval_ranks(count: int, level: float = LEVEL) -> tuple[int, int]:
    """The ranks, from 0, of two sorted values that enclose the true percentile with `CONFIDENCE` or more.

    The number of values below the percentile is binomial, whatever their distribution. A rank of
    -1 or of `count` means that there are too few values to bound that side.
    """
    from scipy.special import bdtr

    reach = int(5 * math.sqrt(count * level * (1 - level))) + 5
    below = np.arange(max(int(count * level) - reach, 0), min(int(count * level) + reach, count) + 1)
    chance = bdtr(below, count, level)
    tail = (1 - CONFIDENCE) / 2
    return int(below[0] + np.sum(chance <= tail)) - 1, int(below[np.argmax(chance >= 1 - tail)])


class UpperTail:
    """An exact high percentile of `count` values that arrive in parts; only the largest are kept."""

    def __init__(self, count: int, level: float = LEVEL) -> None:
        self._count, self._position = count, level * (count - 1)
        self._ranks = interval_ranks(count, level)
        self._keep = count - max(min(self._ranks[0], int(self._position)), 0)
        self._parts: list[np.ndarray] = []

    def add(self, values: np.ndarray) -> None:
        """Take more values. A failed sample is infinite, so that it counts against the percentile."""
        self._parts.append(values)
        if sum(map(len, self._parts)) > 2 * self._keep:
            self._parts = [np.partition(np.concatenate(self._parts), -self._keep)[-self._keep :].copy()]

    def result(self) -> tuple[float, float, float]:
        """The percentile, interpolated as NumPy does, and the two ends of its confidence interval."""
        largest = np.sort(np.concatenate(self._parts))

        def ranked(rank: int) -> float:
            return (
                0.0 if rank < 0 else math.inf if rank >= self._count else float(largest[rank - self._count])
            )

        low, high = ranked(math.floor(self._position)), ranked(math.ceil(self._position))
        value = high if math.isinf(high) else low + (high - low) * (self._position % 1)
        return value, ranked(self._ranks[0]), ranked(self._ranks[1])


def smooth_percentile(values: Float[Array, " n"], ok: Bool[Array, " n"], level: float = LEVEL) -> Scalar:
    """Harrell and Davis's estimate: a weighted mean of the sorted values near the percentile.

    Its gradient is shared by many samples, where that of the plain percentile jumps from one to
    the next. Failed samples rank highest. If they are the share beyond the percentile or more, the result
    is infinite. If they are fewer, any of them that has a weight counts as the largest value that is `ok`.
    """
    from scipy.special import betainc

    count = len(values)
    weights = np.diff(betainc(level * (count + 1), (1 - level) * (count + 1), np.arange(count + 1) / count))
    used = np.flatnonzero(weights > 1e-4 * weights.max())
    failures = jnp.sum(~ok)
    ranked = jnp.sort(jnp.where(ok, values, jnp.inf))[jnp.minimum(used, count - 1 - failures)]
    estimate = ranked @ (weights[used] / weights[used].sum())
    return jnp.where(failures < round((1 - level) * count, 9), estimate, jnp.inf)


def moments(values: Float[Array, "n m"]) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The mean and covariance of the rows that are finite."""
    used = jnp.all(jnp.isfinite(values), axis=1, keepdims=True)
    mean = jnp.sum(jnp.where(used, values, 0.0), axis=0) / jnp.sum(used)
    deviations = jnp.where(used, values - mean, 0.0)
    return mean, deviations.T @ deviations / (jnp.sum(used) - 1)


def ellipse(covariance: Float[ArrayLike, "2 2"]) -> tuple[Scalar, Scalar, Scalar]:
    """The one-sigma semi-major and semi-minor axes, and the major axis's angle from T towards R."""
    (tt, tr), (_, rr) = xp.asarray(covariance)
    middle, gap = (tt + rr) / 2, safe_sqrt(((tt - rr) / 2) ** 2 + tr**2)
    return safe_sqrt(middle + gap), safe_sqrt(middle - gap), xp.arctan2(2 * tr, tt - rr) / 2


def impact_probability(mean: Float[Array, "2"], covariance: Float[Array, "2 2"], radius: ArrayLike) -> Scalar:
    """The share of a Gaussian in the B-plane that lies within `radius` of the origin.

    The integral along the major axis is in closed form. That across it is by Gauss's rule over
    the part of the disc within 12 sigma, so that a thin ellipse is resolved too.
    """
    from scipy.special import ndtr as on_numbers

    ndtr = special.ndtr if is_traced((mean, covariance, radius)) else on_numbers
    angle = detach(ellipse(covariance)[2])
    turn = xp.array([[-xp.sin(angle), xp.cos(angle)], [xp.cos(angle), xp.sin(angle)]])
    (x0, y0), c = turn @ mean, turn @ covariance @ turn.T + xp.eye(2) * (1e-9 * radius) ** 2
    across = xp.sqrt(xp.maximum(c[0, 0], 1e-12 * c[1, 1]))
    along = xp.sqrt(c[1, 1] - (c[0, 1] / across) ** 2)
    low, high = detach(xp.arcsin(xp.clip((x0 + xp.array([-12, 12]) * across) / radius, -1, 1)))
    nodes, weights = np.polynomial.legendre.leggauss(96)
    phi = low + (high - low) * (nodes + 1) / 2
    z, half = (radius * xp.sin(phi) - x0) / across, radius * xp.cos(phi)
    middle = xp.abs(y0 + c[0, 1] / across * z)
    chord = ndtr((half - middle) / along) - ndtr((-half - middle) / along)
    density = xp.exp(-(z**2) / 2) / (across * math.sqrt(2 * math.pi))
    return xp.minimum((high - low) / 2 * xp.sum(weights * half * density * chord), 1.0)
