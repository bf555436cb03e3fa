"""The B-plane of a hyperbola, after N. Hatten, "Conversions Between Cartesian and B-Plane States".

S is the direction of the velocity at infinity, T = unit(S × pole), R = S × T, and B runs from the
centre to where the asymptote crosses the plane of T and R. A B-plane state is::

    [v_inf, right ascension of S, declination of S, b or r_p, theta, true anomaly]

with theta = atan2(B·R, B·T) and angles in (-π, π]. Each function takes one state, in any consistent
units. Whatever is undefined is NaN; `geometry(...).status` names the cause. The Jacobians are derived by
hand, for a fixed pole.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_shape
from gltgjax.core.vectors import State
from gltgjax.twobody import bplane_forward as _forward
from gltgjax.twobody import bplane_inverse as _inverse
from gltgjax.twobody.bplane_forward import Geometry
from gltgjax.twobody.bplane_inverse import Vectors

__all__ = [
    "Geometry",
    "Vectors",
    "from_cartesian",
    "from_cartesian_jacobian",
    "geometry",
    "geometry_jacobian",
    "to_cartesian",
    "to_cartesian_jacobian",
    "vectors",
    "vectors_jacobian",
]

Pole = ArrayLike | tuple[float, float, float]


def from_cartesian(
    x: ArrayLike, mu: ArrayLike, *, pole: Pole = (0, 0, 1), outgoing: bool = False, size: str = "b"
) -> State:
    """Convert a Cartesian state to a B-plane state.

    Args:
        x, mu, pole, outgoing: As in `geometry`.
        size: "b" for the length of B, or "rp" for the periapsis radius, which is better near e = 1.

    Returns:
        The B-plane state; NaN on a bound orbit. Theta is NaN if the asymptote lies along the pole or meets
        the centre.
    """
    return _forward.from_cartesian(*_checked(x, "x", mu, pole, outgoing), _by_periapsis(size))


def from_cartesian_jacobian(
    x: ArrayLike, mu: ArrayLike, *, pole: Pole = (0, 0, 1), outgoing: bool = False, size: str = "b"
) -> Float[Array, "6 6"]:
    """The derivative of `from_cartesian` with respect to `x`.

    Args:
        x, mu, pole, outgoing, size: As in `from_cartesian`.

    Returns:
        A 6 × 6 matrix.
    """
    return _forward.from_cartesian_jacobian(*_checked(x, "x", mu, pole, outgoing), _by_periapsis(size))


def to_cartesian(
    state: ArrayLike, mu: ArrayLike, *, pole: Pole = (0, 0, 1), outgoing: bool = False, size: str = "b"
) -> State:
    """Convert a B-plane state to a Cartesian state.

    Args:
        state: The B-plane state.
        mu, pole, outgoing, size: As in `from_cartesian`.

    Returns:
        The Cartesian state; NaN if v_inf or the size is not positive, the asymptote lies along the pole, or
        the anomaly is beyond the asymptote.
    """
    return _inverse.to_cartesian(*_checked(state, "state", mu, pole, outgoing), _by_periapsis(size))


def to_cartesian_jacobian(
    state: ArrayLike, mu: ArrayLike, *, pole: Pole = (0, 0, 1), outgoing: bool = False, size: str = "b"
) -> Float[Array, "6 6"]:
    """The derivative of `to_cartesian` with respect to `state`.

    Args:
        state, mu, pole, outgoing, size: As in `to_cartesian`.

    Returns:
        A 6 × 6 matrix.
    """
    return _inverse.to_cartesian_jacobian(*_checked(state, "state", mu, pole, outgoing), _by_periapsis(size))


def geometry(x: ArrayLike, mu: ArrayLike, *, pole: Pole = (0, 0, 1), outgoing: bool = False) -> Geometry:
    """The axes, B vector, B·T, B·R, periapsis radius and time to periapsis of a state.

    Args:
        x: The Cartesian state.
        mu: The gravitational parameter of the centre.
        pole: The reference vector, of any length, in the axes of the state.
        outgoing: Use the outgoing asymptote instead of the incoming one.

    Returns:
        The `Geometry`.
    """
    return _forward.geometry(*_checked(x, "x", mu, pole, outgoing))


def geometry_jacobian(
    x: ArrayLike, mu: ArrayLike, *, pole: Pole = (0, 0, 1), outgoing: bool = False
) -> Geometry:
    """The derivative of `geometry` with respect to `x`.

    Args:
        x, mu, pole, outgoing: As in `geometry`.

    Returns:
        A `Geometry` of the derivative of each field, on a last axis, and its `status`.
    """
    return _forward.geometry_jacobian(*_checked(x, "x", mu, pole, outgoing))


def vectors(
    state: ArrayLike, mu: ArrayLike, *, pole: Pole = (0, 0, 1), outgoing: bool = False, size: str = "b"
) -> Vectors:
    """The axes, B vector, angular momentum and eccentricity vector of a B-plane state.

    Args:
        state, mu, pole, outgoing, size: As in `to_cartesian`.

    Returns:
        The `Vectors`.
    """
    return _inverse.vectors(*_checked(state, "state", mu, pole, outgoing), _by_periapsis(size))


def vectors_jacobian(
    state: ArrayLike, mu: ArrayLike, *, pole: Pole = (0, 0, 1), outgoing: bool = False, size: str = "b"
) -> Vectors:
    """The derivative of `vectors` with respect to `state`.

    Args:
        state, mu, pole, outgoing, size: As in `to_cartesian`.

    Returns:
        The `Vectors` of the derivative of each field, on a last axis.
    """
    return _inverse.vectors_jacobian(*_checked(state, "state", mu, pole, outgoing), _by_periapsis(size))


def _checked(
    state: ArrayLike, name: str, mu: ArrayLike, pole: Pole, outgoing: bool
) -> tuple[Array, Array, Array, Array]:
    sense = jnp.where(outgoing, -1.0, 1.0)
    return as_shape(state, (6,), name), as_shape(mu, (), "mu"), as_shape(pole, (3,), "pole"), sense


def _by_periapsis(size: str) -> bool:
    if size not in ("b", "rp"):
        raise ValueError(f'size must be "b" or "rp", not {size!r}')
    return size == "rp"
