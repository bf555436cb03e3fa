"""Axes that travel with the spacecraft."""

import numpy as np
from jaxtyping import ArrayLike, Float

from gltgjax.core.arrays import as_shape
from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import cross, dot, unit


def rtn(x: ArrayLike) -> Float[Array, "3 3"]:
    """The radial, transverse and normal axes: R is along the position, N along r × v, and T = N × R.

    Args:
        x: The state.

    Returns:
        The axes as rows. `rtn(x) @ a` gives the local components of an inertial vector, and `a @ rtn(x)`
        goes back. T and N are NaN if the motion is radial.
    """
    return rtn_axes(as_shape(x, (6,), "x"))


def vnb(x: ArrayLike) -> Float[Array, "3 3"]:
    """The velocity, normal and binormal axes: V is along the velocity, N along r × v, and B = V × N.

    Args:
        x: The state.

    Returns:
        The axes as rows. B points outwards. N and B are NaN if the motion is radial.
    """
    return vnb_axes(as_shape(x, (6,), "x"))


def local_axes(frame: str, x: Float[Array, "6 *samples"]) -> Float[Array, "3 3 *samples"]:
    """The "vnb" or "rtn" axes as rows. For radial motion all three are arbitrary: see `not_radial`."""
    return (vnb_axes if frame == "vnb" else rtn_axes)(not_radial(x))


def not_radial(x: Float[Array, "6 *samples"]) -> Float[Array, "6 *samples"]:
    """Radial motion has no axes, so it is given those of a fixed state."""
    h = cross(x[:3], x[3:])
    return xp.where(dot(h, h) == 0, np.array([1.0, 0, 0, 0, 1, 0]).reshape(6, *[1] * (x.ndim - 1)), x)


def rtn_axes(x: Float[Array, "6 *samples"]) -> Float[Array, "3 3 *samples"]:
    radial, normal = unit(x[:3]), unit(cross(x[:3], x[3:]))
    return xp.stack([radial, cross(normal, radial), normal])


def vnb_axes(x: Float[Array, "6 *samples"]) -> Float[Array, "3 3 *samples"]:
    along, normal = unit(x[3:]), unit(cross(x[:3], x[3:]))
    return xp.stack([along, normal, cross(along, normal)])
