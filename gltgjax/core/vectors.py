"""Algebra of 3-vectors, written by component.

Mapped over a trailing batch axis, these compile to vector instructions; `@`, `jnp.dot` and
`jnp.linalg.norm` compile to reductions that are several times slower.
"""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from gltgjax.core.backend import Array, xp

Scalar = Float[Array, ""]
Vector = Float[Array, "3"]
State = Float[Array, "6"]


def dot(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Vector, b: Vector) -> Vector:
    return xp.stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


@jax.jit
def product(matrix: Array, other: Array) -> Array:
    """`matrix @ other` for a 3×3 matrix and anything whose first axis has length 3, by component."""
    if other.ndim == 1:  # stacking keeps XLA from computing a chain of products anew for each component
        return jnp.stack([dot(row, other) for row in matrix])
    return dot(matrix.T.reshape(3, 3, *[1] * (other.ndim - 1)), other)


def norm(a: Array) -> Array:
    return xp.sqrt(dot(a, a))


def unit(a: Vector) -> Vector:
    return a / norm(a)


def safe_sqrt(square: Array) -> Array:
    """The square root, with value and derivative zero where `square` is not positive."""
    zero = square <= 0
    return xp.where(zero, 0.0, xp.sqrt(xp.where(zero, 1.0, square)))


def safe_norm(a: Array) -> Array:
    """The length, with derivative zero instead of NaN at the zero vector."""
    return safe_sqrt(dot(a, a))


def turned(a: Array, old: Array, new: Array) -> Array:
    """`a` after the least rotation that takes the unit vector `old` to `new`."""
    middle = old + new
    return a - dot(a, middle) / (1 + dot(old, new)) * middle + 2 * dot(a, old) * new


def skew(a: Vector) -> Float[Array, "3 3"]:
    """The matrix that maps b to a × b."""
    zero = xp.zeros_like(a[0])
    return xp.array([[zero, -a[2], a[1]], [a[2], zero, -a[0]], [-a[1], a[0], zero]])


def unit_jacobian(a: Vector) -> Float[Array, "3 3"]:
    """The derivative of `unit(a)` with respect to `a`."""
    direction = unit(a)
    return (xp.eye(3) - xp.outer(direction, direction)) / norm(a)


def direction(right_ascension: ArrayLike, declination: ArrayLike) -> Vector:
    """The unit vector at a right ascension and a declination."""
    c = xp.cos(declination)
    return xp.stack([c * xp.cos(right_ascension), c * xp.sin(right_ascension), xp.sin(declination)])


def angles(a: Vector) -> tuple[Scalar, Scalar]:
    """The right ascension, in (-π, π], and the declination of `a`."""
    return xp.arctan2(a[1], a[0]), xp.arctan2(a[2], xp.hypot(a[0], a[1]))


def wrap(angle: ArrayLike) -> Array:
    """The same angle in (-π, π]."""
    return xp.arctan2(xp.sin(angle), xp.cos(angle))
