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
    """The "vnb" or "rtn" axes as rows. For radial motion the last two are arbitrary."""
    return (vnb_axes if frame == "vnb" else rtn_axes)(not_radial(frame, x))


def not_radial(frame: str, x: Float[Array, "6 *samples"]) -> Float[Array, "6 *samples"]:
    """The state `x`; or if its motion is radial, another that has a plane and the same first axis of `frame`.

    A state at rest has no V either, and is given y.
    """
    unit_x, unit_y, unit_z = np.eye(3).reshape(3, 3, *[1] * (x.ndim - 1))
    first, default = (x[3:], unit_y) if frame == "vnb" else (x[:3], unit_x)
    first = xp.where(dot(first, first) == 0, default, first)
    across = xp.where((first[0] == 0) & (first[1] == 0), unit_x, cross(first, unit_z))
    planar = xp.concatenate([across, first] if frame == "vnb" else [first, -across])
    h = cross(x[:3], x[3:])
    return xp.where(dot(h, h) == 0, planar, x)


def rtn_axes(x: Float[Array, "6 *samples"]) -> Float[Array, "3 3 *samples"]:
    radial, normal = unit(x[:3]), unit(cross(x[:3], x[3:]))
    return xp.stack([radial, cross(normal, radial), normal])


def vnb_axes(x: Float[Array, "6 *samples"]) -> Float[Array, "3 3 *samples"]:
    along, normal = unit(x[3:]), unit(cross(x[:3], x[3:]))
    return xp.stack([along, normal, cross(along, normal)])
