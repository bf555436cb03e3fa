"""The size of a hyperbola. These are for batches too, in NumPy or JAX."""

from jaxtyping import ArrayLike

from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import dot, norm


def speed_at_infinity(x: Array, mu: ArrayLike) -> Array:
    """NaN on a bound orbit."""
    return xp.sqrt(dot(x[3:], x[3:]) - 2 * mu / norm(x[:3]))


def impact_parameter(mu: ArrayLike, radius: ArrayLike, v_inf: ArrayLike) -> Array:
    """The length of B at which a hyperbola has its periapsis at `radius`."""
    return xp.sqrt(radius**2 + 2 * mu * radius / v_inf**2)
