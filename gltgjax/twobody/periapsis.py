"""The time since periapsis, in forms that keep their digits near a parabola.

With w = r·v / μe and C3 = v² - 2μ/r, the sinh of the hyperbolic anomaly is w √C3, and Kepler's
equation splits into two terms of one sign: t = r_p w + μ w³ excess(w² C3).
"""

import math

import jax.numpy as jnp
import numpy as np

from gltgjax.core.vectors import Scalar

# (z - asinh z) / z³ as a polynomial in z², highest power first, for |z²| below the limit.
_SERIES_LIMIT = 0.04
_SERIES = np.array([(-1) ** (n + 1) * math.comb(2 * n, n) / 4**n / (2 * n + 1) for n in range(13, 0, -1)])


def time_since_periapsis(
    radius: Scalar, r_dot_v: Scalar, c3: Scalar, e: Scalar, p: Scalar, mu: Scalar
) -> Scalar:
    """The time since the nearest periapsis, on any conic but a circle; `p` is the semi-latus rectum."""
    w = r_dot_v / (mu * e)
    square, cosine = w * w * c3, (1 + radius * c3 / mu) / e
    elliptic = (square <= -_SERIES_LIMIT) | (cosine < 0)
    k = jnp.sqrt(jnp.where(elliptic, -c3, 1.0))
    by_anomaly = (mu * jnp.arctan2(w * k, cosine) / k - r_dot_v) / k**2
    return jnp.where(
        elliptic, by_anomaly, p / (1 + e) * w + mu * w**3 * excess(jnp.where(elliptic, 0.0, square))
    )


def excess(square: Scalar) -> Scalar:
    """(z - asinh z) / z³, given z²."""
    small = square < _SERIES_LIMIT
    z = jnp.sqrt(jnp.where(small, 1.0, square))
    series = jnp.polyval(jnp.asarray(_SERIES), jnp.where(small, square, 0.0))
    return jnp.where(small, series, (z - jnp.arcsinh(z)) / z**3)


def excess_slope(square: Scalar) -> Scalar:
    """The derivative of `excess`."""
    small = square < _SERIES_LIMIT
    large = jnp.where(small, 1.0, square)
    cosh = jnp.sqrt(1 + large)
    series = jnp.polyval(jnp.asarray(np.polyder(_SERIES)), jnp.where(small, square, 0.0))
    return jnp.where(small, series, (1 / (cosh * (1 + cosh)) - 3 * excess(large)) / (2 * large))
