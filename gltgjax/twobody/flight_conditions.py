"""A state as launchers give it: [radius, speed, flight-path angle, longitude, latitude, azimuth].

Longitude and latitude are the right ascension and declination of the position in the axes of the
state. The flight-path angle is positive when climbing; the azimuth runs from north towards east.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_shape
from gltgjax.core.vectors import State, angles, direction, dot, norm


def horizon_axes(longitude: ArrayLike, latitude: ArrayLike) -> Float[Array, "3 3"]:
    """Up, east and north as rows: a direction, then those in which it turns as its two angles grow."""
    up = direction(longitude, latitude)
    east = jnp.stack([-jnp.sin(longitude), jnp.cos(longitude), jnp.zeros_like(up[0])])
    north = jnp.stack([-up[2] * east[1], up[2] * east[0], jnp.cos(latitude)])
    return jnp.stack([up, east, north])


def from_cartesian(x: ArrayLike) -> Float[Array, "6"]:
    """The flight conditions of the state `x`, with longitude and azimuth in (-π, π].

    The longitude is arbitrary on the polar axis and the azimuth in vertical flight; neither has a
    derivative there.
    """
    x = as_shape(x, (6,), "x")
    longitude, latitude = angles(x[:3])
    up, east, north = (dot(axis, x[3:]) for axis in horizon_axes(longitude, latitude))
    gamma = jnp.arctan2(up, jnp.hypot(east, north))
    return jnp.stack([norm(x[:3]), norm(x[3:]), gamma, longitude, latitude, jnp.arctan2(east, north)])


def to_cartesian(conditions: ArrayLike) -> State:
    """The state with the given flight conditions."""
    radius, speed, gamma, longitude, latitude, azimuth = as_shape(conditions, (6,), "conditions")
    up, east, north = horizon_axes(longitude, latitude)
    heading = jnp.sin(azimuth) * east + jnp.cos(azimuth) * north
    return jnp.concatenate([radius * up, speed * (jnp.sin(gamma) * up + jnp.cos(gamma) * heading)])
