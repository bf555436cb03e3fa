"""The size of the osculating conic, and the times to its apsides and nodes. Samples are on the last axis."""

from typing import Any

from jaxtyping import ArrayLike

from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar, cross, dot, norm, unit


def _c3(x: Array, mu: ArrayLike) -> Array:
    return dot(x[3:], x[3:]) - 2 * mu / norm(x[:3])


def speed_at_infinity(x: Array, mu: ArrayLike) -> Array:
    """NaN on a bound orbit."""
    return xp.sqrt(_c3(x, mu))


def impact_parameter(mu: ArrayLike, radius: ArrayLike, v_inf: ArrayLike) -> Array:
    """The length of B at which a hyperbola has its periapsis at `radius`."""
    return xp.sqrt(radius**2 + 2 * mu * radius / v_inf**2)


def time_to_descent(x: Array, mu: Scalar, floor: Any) -> Array:
    """The time to where a conic sinks to the radius `floor`, or else to its periapsis.

    On an ellipse it is to the passage within half a period of the nearest periapsis, and it is
    negative if that is past.
    """
    r, h, c3 = norm(x[:3]), norm(cross(x[:3], x[3:])), _c3(x, mu)
    k = xp.sqrt(xp.abs(c3))

    def since_periapsis(r: Any, radial: Array) -> Array:
        sine, cosine = radial * k, mu + r * c3
        anomaly = xp.where(c3 < 0, xp.arctan2(sine, cosine), xp.arctanh(sine / cosine))
        return (radial - mu * anomaly / k) / c3

    sinking = -xp.sqrt(xp.maximum(floor * (floor * c3 + 2 * mu) - h**2, 0.0))
    return since_periapsis(floor, sinking) - since_periapsis(r, dot(x[:3], x[3:]))


def next_descent(x: Array, mu: Scalar, floor: Any) -> Array:
    """As `time_to_descent`, for the next one. It is infinite on the way out of a hyperbola."""
    wait = time_to_descent(x, mu, floor)
    return xp.where(wait < 0, wait + period(x, mu), wait)


def time_to_node(x: Array, mu: Scalar, pole: Array) -> Array:
    """As `time_to_descent`, to the ascending node on the plane of `pole`; NaN if the conic has none."""
    h = cross(x[:3], x[3:])
    up, e = unit(cross(pole, h)), cross(x[3:], h) / mu - unit(x[:3])
    there = xp.concatenate([up * dot(h, h) / (mu * (1 + dot(e, up))), mu / dot(h, h) * cross(h, e + up)])
    wait = time_to_descent(x, mu, 0.0) - time_to_descent(there, mu, 0.0)
    # A circle has no periapsis to count from.
    angle = xp.arctan2(dot(unit(h), cross(x[:3], up)), dot(x[:3], up))
    wait = xp.where(norm(e) < 1e-6, angle * dot(x[:3], x[:3]) / norm(h), wait)
    return xp.where(1 + dot(e, up) > 0, wait, xp.nan)


def period(x: Array, mu: Scalar) -> Array:
    """Infinite unless the conic is an ellipse."""
    c3 = _c3(x, mu)
    return xp.where(c3 < 0, 2 * xp.pi * mu / xp.abs(c3) ** 1.5, xp.inf)


def eccentricity(x: Array, mu: Scalar) -> Array:
    h = norm(cross(x[:3], x[3:]))
    return xp.sqrt(xp.maximum(1 + _c3(x, mu) * (h / mu) ** 2, 0.0))


def periapsis_radius(x: Array, mu: Scalar) -> Array:
    return norm(cross(x[:3], x[3:])) ** 2 / (mu * (1 + eccentricity(x, mu)))
