"""The conic propagator: Kepler's equation about a point mass."""

from typing import Any

import jax

from gltgjax.core.backend import Array, xp
from gltgjax.core.programs import each_sample
from gltgjax.core.vectors import Scalar, State, cross, dot, norm, unit
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, States, Trajectory, impulses, ok_for
from gltgjax.twobody.kepler import kepler

_ARCS_AT_A_TIME = 128


class Conic(Propagator):
    """Arcs about a sphere of gravitational parameter `mu`, which stands in for the force and every body."""

    mu: Scalar
    radius: Scalar

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        mu, duration = self.mu, trajectory.times[number + 1] - trajectory.times[number]
        stm, end = each_sample(_arc, mu, x, duration, width=_ARCS_AT_A_TIME, title="Kepler's equation")
        passes = next_descent(x, mu, 0.0) < duration
        periapsis = norm(cross(x[:3], x[3:])) ** 2 / (mu * (1 + eccentricity(x, mu)))
        nearest = xp.where(passes, periapsis, xp.minimum(norm(x[:3]), norm(end[:3])))
        return Arcs(end, nearest - self.radius, ok_for(x), stm)

    def rates(self, trajectory: Trajectory, states: Array) -> Rates:
        r = norm(xp.swapaxes(states, 0, 1))
        before = xp.concatenate([states[:, 3:], -self.mu / r[:, None] ** 3 * states[:, :3]], axis=1)
        return Rates(before, before + xp.roll(impulses(trajectory), 3, axis=1), r - self.radius)

    def body(self, name: str | None, times: Array, stop: Any = None) -> Array:
        return xp.zeros((9, 1))


def time_to_descent(x: Array, mu: Scalar, floor: Any) -> Array:
    """The time to where a conic sinks to the radius `floor`, or else to its periapsis.

    On an ellipse it is to the passage within half a period of the nearest periapsis, and it is
    negative if that is past.
    """
    r, h = norm(x[:3]), norm(cross(x[:3], x[3:]))
    c3 = dot(x[3:], x[3:]) - 2 * mu / r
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
    c3 = dot(x[3:], x[3:]) - 2 * mu / norm(x[:3])
    return xp.where(c3 < 0, 2 * xp.pi * mu / xp.abs(c3) ** 1.5, xp.inf)


def eccentricity(x: Array, mu: Scalar) -> Array:
    h, c3 = norm(cross(x[:3], x[3:])), dot(x[3:], x[3:]) - 2 * mu / norm(x[:3])
    return xp.sqrt(xp.maximum(1 + c3 * (h / mu) ** 2, 0.0))


def _arc(mu: Scalar, x: State, duration: Scalar) -> tuple[Array, State]:
    return jax.jacfwd(lambda x: (kepler(x, duration, mu),) * 2, has_aux=True)(x)
