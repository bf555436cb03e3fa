"""The share of the Sun's disc that spheres leave in view.

The Sun is uniformly bright, and it and the bodies are flat discs of their angular radii: a for the
Sun and b for a body, whose centres are c apart. Vectors point from the spacecraft; those to bodies
are the columns of a matrix.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from gltgjax.core.vectors import Scalar, Vector, dot, norm, safe_norm, safe_sqrt

Columns = Float[Array, "3 bodies"]
Radii = Float[Array, " bodies"]


def edges(to_sun: Vector, sun_radius: Scalar, to_bodies: Columns, radii: Radii) -> Float[Array, "2 bodies"]:
    """Nearly c − (a + b) and c − |a − b|: negative inside each shadow, and inside its umbra or antumbra.

    Chords of the unit sphere stand in for the angles, which keeps the signs and needs no trigonometry.
    """
    sun_distance, distances = norm(to_sun), norm(to_bodies)
    sin_a, cos_a = _half_angle(sun_radius, sun_distance)
    sin_b, cos_b = _half_angle(radii, distances)
    apart = safe_norm(to_bodies / distances - (to_sun / sun_distance)[:, None])
    apart += jnp.maximum(distances / sun_distance - 1, 0.0)  # a body beyond the Sun hides none of it
    sines = jnp.stack([sin_a + sin_b, sin_a - sin_b])
    return apart - safe_sqrt(sines**2 + (cos_a - cos_b) ** 2)


def fraction(to_sun: Vector, sun_radius: Scalar, to_bodies: Columns, radii: Radii) -> Scalar:
    """ν, from 0 in the umbra to 1 in full sunlight."""
    sun_distance, distances = norm(to_sun), norm(to_bodies)
    a = jnp.arctan2(*_half_angle(sun_radius, sun_distance))
    b = jnp.arctan2(*_half_angle(radii, distances))
    sun, up = (to_sun / sun_distance)[:, None], to_bodies / distances
    c = 2 * jnp.arctan2(safe_norm(up - sun), safe_norm(up + sun))
    y = safe_sqrt((a + b - c) * (c + a - b) * (c - a + b) * (a + b + c))
    lens = a * a * jnp.arctan2(y, (c - b) * (c + b) + a * a) + b * b * jnp.arctan2(y, c * c + b * b - a * a)
    each = jnp.where(c <= b - a, 0.0, 1 - (lens - y / 2) / (jnp.pi * a * a))
    return jnp.prod(jnp.where(distances < sun_distance, each, 1.0))


def fraction_gradient(to_sun: Vector, sun_radius: Scalar, to_bodies: Columns, radii: Radii) -> Vector:
    """The derivative of ν with respect to the spacecraft's position."""
    import jax

    return jax.jacfwd(lambda r: fraction(to_sun - r, sun_radius, to_bodies - r[:, None], radii))(jnp.zeros(3))


def within_cone(r: Vector, sun: Vector, sun_radius: Scalar, center: Vector, radius: Scalar) -> Array:
    """A cheap test that holds throughout one body's shadow, and only very near it. Points are positions."""
    length = norm(center - sun)
    sine = (sun_radius + radius) / length
    offset = r - center
    along = dot(offset, (center - sun) / length)
    width = (radius + along * sine) * (1.0001 / jnp.sqrt(1 - sine * sine))
    return (along > -2 * radius * sine) & (dot(offset, offset) < along * along + width * width)


def _half_angle(radius: Array, distance: Array) -> tuple[Array, Array]:
    """The sine and cosine of a sphere's angular radius. From inside, it fills half the sky."""
    sine = jnp.minimum(radius / distance, 1.0)
    return sine, safe_sqrt((1 - sine) * (1 + sine))
