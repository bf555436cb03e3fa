"""Longitude, latitude and height above an ellipsoid of revolution about the z axis.

With lengths in equatorial radii, the foot of the normal through a point is at (x, y) / (k + e²) and
z (1 - e²) / k, where k is the root of (x² + y²) / (k + e²)² + (1 - e²) z² / k² = 1 (H. Vermeille,
"Direct transformation from geocentric coordinates to geodetic coordinates"). Only squares of the
coordinates enter, so the height is smooth on the polar axis and on the equator.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.sharding import shardable
from gltgjax.core.vectors import Scalar, Vector, norm, safe_sqrt

_MAX_ITERATIONS = 50


def geodetic(r: ArrayLike, radius: ArrayLike, flattening: ArrayLike) -> tuple[Scalar, Scalar, Scalar]:
    """The geodetic coordinates of a position.

    Args:
        r: The position. The longitude counts from its x axis, so it is geographic only if `r` is body-fixed.
        radius, flattening: The equatorial radius, in the unit of `r`, and 0 for a sphere.

    Returns:
        The longitude in (-π, π], the latitude (rad) and the altitude. On the polar axis the longitude is 0,
        and both angles, which have no derivative there, are given the derivative 0. The latitude and
        altitude are NaN where the nearest point of the surface is not unique: in the equatorial plane
        within about 2 × flattening × radius of the centre.
    """
    r = as_shape(r, (3,), "r")
    normal, height = _normal_and_height(r, as_float(radius), as_float(flattening))
    on_axis = (r[0] == 0) & (r[1] == 0)
    longitude = jnp.arctan2(jnp.where(on_axis, 0.0, r[1]), jnp.where(on_axis, 1.0, r[0]))
    return longitude, jnp.arctan2(normal[2], safe_sqrt(normal[0] ** 2 + normal[1] ** 2)), height


def altitude(r: ArrayLike, radius: ArrayLike, flattening: ArrayLike) -> Scalar:
    """The altitude of `geodetic` alone. It has derivatives of every order, on the polar axis too."""
    return _normal_and_height(as_shape(r, (3,), "r"), as_float(radius), as_float(flattening))[1]


@jax.jit
@shardable
def _normal_and_height(r: Vector, radius: Scalar, flattening: Scalar) -> tuple[Vector, Scalar]:
    e2 = flattening * (2 - flattening)
    k = _root((r[0] ** 2 + r[1] ** 2) / radius**2, (1 - e2) * (r[2] / radius) ** 2, e2)
    normal = jnp.stack([r[0] / (k + e2), r[1] / (k + e2), r[2] / k])
    return normal, (k + e2 - 1) * norm(normal)


@jax.custom_jvp
def _root(p: Scalar, q: Scalar, e2: Scalar) -> Scalar:
    """The positive root k of p / (k + e2)² + q / k² = 1."""
    # The left side to the power -1/2 is concave and nearly straight, so Newton's method on that
    # climbs to the root from this lower bound without overshooting.
    start = jnp.maximum(jnp.sqrt(p + q) - e2, jnp.sqrt(q))

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, _, count = carry
        across, along = p / (k + e2) ** 2, q / k**2
        total = across + along
        change = total * (jnp.sqrt(total) - 1) / (across / (k + e2) + along / k)
        return k + change, change, count + 1

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        k, change, count = carry
        return (change > 1e-9 * k) & (count < _MAX_ITERATIONS)

    return jax.lax.while_loop(unsettled, step, (start, jnp.full_like(start, jnp.inf), jnp.int32(0)))[0]


@_root.defjvp
def _root_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (p, q, e2), (dp, dq, de2) = primals, tangents
    k = _root(p, q, e2)
    across, along = 2 * p / (k + e2) ** 3, 2 * q / k**3
    return k, (dp / (k + e2) ** 2 + dq / k**2 - across * de2) / (across + along)
