"""Right-handed axes from two directions, and their derivative: Nguyen's eqs 4 and 16, normalised."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gltgjax.core.vectors import Vector, cross, dot, norm, product, skew, unit_jacobian

Matrix = Float[Array, "3 3"]
Slope = Float[Array, "3 n"]

_PARALLEL = 1e-12  # rad


@jax.jit
def triad(first: Vector, second: Vector) -> tuple[Vector, Vector, Vector]:
    """Unit vectors along `first`, along `first` × `second`, and across `first` towards `second`.

    Where `second` is zero or parallel to `first`, the z axis takes its place, or the x axis if
    `first` is within 45° of ±z.
    """
    along = first / norm(first)
    normal = cross(along, _usable(along, second)[0])
    normal /= norm(normal)
    return along, normal, cross(normal, along)


@jax.jit
def triad_derivative(first: Vector, second: Vector, d_first: Slope, d_second: Slope) -> tuple[Slope, ...]:
    """The derivatives of the three axes, given those of the two directions (eqs 10 to 15, and 47).

    The paper leaves out the second `unit_jacobian`, as it does not normalise the cross product.
    """
    along, normal, _ = triad(first, second)
    second, replaced = _usable(along, second)
    d_along = product(unit_jacobian(first), d_first)
    d_cross = product(skew(along), jnp.where(replaced, 0.0, d_second)) - product(skew(second), d_along)
    d_normal = product(unit_jacobian(cross(along, second)), d_cross)
    return d_along, d_normal, product(skew(normal), d_along) - product(skew(along), d_normal)


def _usable(along: Vector, second: Vector) -> tuple[Vector, Array]:
    normal = cross(along, second)
    parallel = dot(normal, normal) <= _PARALLEL**2 * dot(second, second)
    spare = jnp.where(along[2] ** 2 > 0.5, jnp.array([1.0, 0.0, 0.0]), jnp.array([0.0, 0.0, 1.0]))
    return jnp.where(parallel, spare, second), parallel
