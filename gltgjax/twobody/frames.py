"""Axes that travel with the spacecraft."""

from jaxtyping import ArrayLike, Float

from gltgjax.core.arrays import as_shape
from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import cross, unit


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


def rtn_axes(x: Float[Array, "6 *samples"]) -> Float[Array, "3 3 *samples"]:
    radial, normal = unit(x[:3]), unit(cross(x[:3], x[3:]))
    return xp.stack([radial, cross(normal, radial), normal])


def vnb_axes(x: Float[Array, "6 *samples"]) -> Float[Array, "3 3 *samples"]:
    along, normal = unit(x[3:]), unit(cross(x[:3], x[3:]))
    return xp.stack([along, normal, cross(along, normal)])
