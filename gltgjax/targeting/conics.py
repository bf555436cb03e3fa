"""Coasts on conics, on which the search is run."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State, cross, dot, norm
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.targeting.flight import Coaster
from gltgjax.twobody.kepler import kepler


def conic_coaster(gravity: ZonalGravity) -> Coaster:
    """Coasts about the point mass of `gravity`."""
    mu = gravity.mu

    def coaster(x: State, start: Scalar, end: Scalar) -> tuple[State, Array, Scalar, Array]:
        transition, after = jax.jacfwd(lambda x: (kepler(x, end - start, mu),) * 2, has_aux=True)(x)
        wait, periapsis = next_descent(x, mu, jnp.zeros(()))
        nearest = jnp.where(wait < end - start, periapsis, jnp.minimum(norm(x[:3]), norm(after[:3])))
        return after, transition, nearest - gravity.radius, jnp.int32(Status.OK)

    return coaster


def next_descent(x: State, mu: Scalar, floor: Scalar) -> tuple[Scalar, Scalar]:
    """The time until the radius sinks to `floor`, or else until periapsis; and the periapsis radius.

    The time is infinite on the way out of a hyperbola.
    """
    r, h = norm(x[:3]), norm(cross(x[:3], x[3:]))
    c3 = dot(x[3:], x[3:]) - 2 * mu / r
    k = jnp.sqrt(jnp.abs(c3))
    periapsis = h**2 / (mu + jnp.sqrt(jnp.maximum(mu**2 + c3 * h**2, 0.0)))

    def since_periapsis(r: Scalar, radial: Scalar) -> Scalar:
        sine, cosine = radial * k, mu + r * c3
        anomaly = jnp.where(c3 < 0, jnp.arctan2(sine, cosine), jnp.arctanh(sine / cosine))
        return (radial - mu * anomaly / k) / c3

    sinking = -jnp.sqrt(jnp.maximum(floor * (floor * c3 + 2 * mu) - h**2, 0.0))
    wait = since_periapsis(floor, sinking) - since_periapsis(r, dot(x[:3], x[3:]))
    return jnp.where(wait < 0, wait + jnp.where(c3 < 0, 2 * jnp.pi * mu / k**3, jnp.inf), wait), periapsis
