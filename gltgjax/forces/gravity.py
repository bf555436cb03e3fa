"""The gravity of the central body: a point mass and zonal harmonics."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.backend import is_traced
from gltgjax.core.checks import direction
from gltgjax.core.vectors import Scalar, State, Vector, dot, norm
from gltgjax.forces.base import Description, Force, ForceParameter
from gltgjax.forces.description import point_mass


class ZonalGravity(Force):
    """A point mass at the origin with zonal harmonics. There are no tesseral terms.

    The potential is (μ/r)(1 − Σ Jn (radius/r)ⁿ Pn(sin latitude)).

    Args:
        mu: The gravitational parameter (km³/s²).
        radius: The equatorial radius (km).
        j: J2, J3, ...; it may be empty.
        pole: The body's axis, fixed in inertial space; +z unless given.
    """

    at_origin: ClassVar[bool] = True

    mu: Scalar
    radius: Scalar
    j: Float[Array, " degrees"]
    pole: Vector | None

    def __init__(self, mu: ArrayLike, radius: ArrayLike, j: Any = (), *, pole: Any = None) -> None:
        self.mu = as_shape(mu, (), "mu")
        self.radius = as_shape(radius, (), "radius")
        self.j = jnp.ravel(as_float(j)) if is_traced(j) else as_float(np.ravel(j))
        self.pole = None if pole is None else direction(pole, "pole")

    def acceleration(self, scene: Any, x: State) -> Vector:
        r = x[:3]
        inverse = jnp.sqrt(1 / dot(r, r))  # XLA does not vectorise the reciprocal of a root
        s = self._along_pole(r) * inverse
        slopes = _legendre_slopes(s, len(self.j) + 2)
        radial, polar = 1.0, 0.0
        for n, size in self._sizes(inverse):
            radial, polar = radial - size * slopes[n + 1], polar + size * slopes[n]
        pull = -self.mu * inverse * inverse
        central = pull * inverse * radial * r
        return central + pull * polar * self._axis() if len(self.j) else central

    def partials(self, scene: Any, x: State) -> Float[Array, "3 6"]:
        """The hand-derived gravity gradient: the GLTG memo's F′, with the zonal terms that it leaves out.

        With s the sine of the latitude, the acceleration is −(μ/r²)(A r̂ + B p̂), where
        A = 1 − Σ cn P′(n+1), B = Σ cn P′(n) and cn = Jn (radius/r)ⁿ.
        """
        inverse = 1 / norm(x[:3])
        up, axis = x[:3] * inverse, self._axis()
        s = self._along_pole(up)
        slopes = _legendre_slopes(s, len(self.j) + 2)
        curvatures = [0.0, 0.0]
        for n in range(1, len(slopes) - 1):
            curvatures.append(s * curvatures[n] + (n + 2) * slopes[n])
        identity, up_up, mixed, axis_axis = 1.0, -3.0, 0.0, 0.0
        for n, size in self._sizes(inverse):
            identity -= size * slopes[n + 1]
            up_up += size * ((n + 3) * slopes[n + 1] + s * curvatures[n + 1])
            mixed -= size * curvatures[n + 1]
            axis_axis += size * curvatures[n]
        gradient = identity * jnp.eye(3) + jnp.outer(up, up_up * up + mixed * axis)
        gradient += jnp.outer(axis, mixed * up + axis_axis * axis)
        return jnp.pad(-self.mu * inverse**3 * gradient, ((0, 0), (0, 3)))

    def heights(self, scene: Any, x: State) -> Float[Array, "1"]:
        return (norm(x[:3]) - self.radius)[None]

    def describe(self, center: str) -> Description:
        zonal = {"j": self.j, "pole": np.eye(3)[2] if self.pole is None else self.pole}
        return {"gravity": [point_mass(center, self.mu, self.radius) | (zonal if len(self.j) else {})]}

    def uncertain_parameters(self) -> dict[str, ForceParameter]:
        return {"j2": ForceParameter(self.j, first_only=True)}

    def _axis(self) -> Vector:
        return jnp.array([0.0, 0.0, 1.0]) if self.pole is None else self.pole

    def _along_pole(self, r: Vector) -> Scalar:
        return r[2] if self.pole is None else dot(r, self.pole)

    def _sizes(self, inverse: Scalar) -> list[tuple[int, Any]]:
        return [(n, self.j[n - 2] * (self.radius * inverse) ** n) for n in range(2, len(self.j) + 2)]


def _legendre_slopes(s: Scalar, degree: int) -> list[Any]:
    """The derivatives P′0 to P′degree of the Legendre polynomials at `s`."""
    slopes: list[Any] = [0.0, 1.0]
    for n in range(1, degree):
        slopes.append((2 * n + 1) / n * s * slopes[n] - (n + 1) / n * slopes[n - 1])
    return slopes


def central_field(force: Force) -> Any:
    """The term that is the gravity of a body at the origin, which has a `mu` and a `radius`; or None."""
    return next((term for term in force.terms() if term.at_origin and hasattr(term, "mu")), None)
