"""A body's whole gravity field, in spherical harmonics that turn with it."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core import checks
from gltgjax.core.arrays import as_float
from gltgjax.core.text import FilePath
from gltgjax.core.vectors import Scalar, State, Vector, dot, norm, product
from gltgjax.environment import bodies
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.environment.gravity_files import Field, read_field
from gltgjax.environment.orientation import Orientation
from gltgjax.environment.rotation import DATA
from gltgjax.environment.series import Series
from gltgjax.forces.base import Description, Force
from gltgjax.forces.description import point_mass
from gltgjax.forces.synthesis import MAX_DEGREE, gradient

LOVE_NUMBERS = {"Earth": 0.3, "Moon": 0.024, "Mars": 0.17}
"""k2, to two digits."""

_RAISERS = {"Earth": ("Sun", "Moon"), "Moon": ("Sun", "Earth")}  # of tides; on other bodies the Sun alone
_PERMANENT_TIDE = 4.4228e-8 * -0.31460  # the Earth's C20 over k2: IERS Conventions (2010), equation 6.14


class Tide(eqx.Module):
    """The solid tide of degree 2 on the last of `ids`, raised by the others, with one k2 and no lag.

    It holds the `series` of an ephemeris, and not the `Ephemeris`, which would move with a flight's centre.
    """

    k2: Scalar
    series: Series
    ids: tuple[int, ...] = eqx.field(static=True)

    def tensor(self, epoch: Array, dt: Array) -> Float[Array, "3 3"]:
        """The matrix T for which the raisers' potential at r is rᵀ T r."""
        positions = Ephemeris(self.series, jnp.asarray(len(self.ids) - 1), self.ids).positions(epoch, dt)
        total = jnp.zeros((3, 3))
        for raiser, d in zip(self.ids[:-1], positions, strict=False):
            total += (
                bodies.body(raiser).mu / (2 * norm(d) ** 5) * (3 * jnp.outer(d, d) - dot(d, d) * jnp.eye(3))
            )
        return total

    def acceleration(self, tensor: Array, r: Vector, radius: Scalar) -> Vector:
        """The gradient of k2 (radius / r)⁵ rᵀ T r."""
        pull, shrink = product(tensor, r), 1 / dot(r, r)
        return self.k2 * radius**5 * shrink**2 * jnp.sqrt(shrink) * (2 * pull - 5 * shrink * dot(r, pull) * r)


class FieldScene(NamedTuple):
    to_body: Float[Array, "3 3"]
    tide: Float[Array, "3 3"] | None


class HarmonicGravity(Force):
    """A spherical-harmonic gravity field about the origin, with its point mass. `load` reads one.

    The potential is (μ/r) Σ (radius/r)ⁿ Pnm(sin latitude) (Cnm cos mλ + Snm sin mλ). About another
    centre, wrap the force in `AboutBody`.

    Args:
        mu: The gravitational parameter (km³/s²).
        radius: The reference radius (km). The series may diverge within it, and altitudes count from it.
        c, s: The fully normalised coefficients, indexed by degree and order. `c[0, 0]` is 1.
        axes: The `Orientation` that the latitude and the longitude λ refer to.
        tide: The solid tide, as `load` makes it.

    Raises:
        ValueError: `c` and `s` differ in shape, or the degree is over 720.
    """

    at_origin: ClassVar[bool] = True

    mu: Scalar
    radius: Scalar
    c: Float[Array, "degrees orders"]
    s: Float[Array, "degrees orders"]
    axes: Orientation
    tide: Tide | None

    def __init__(
        self, mu: ArrayLike, radius: ArrayLike, c: Any, s: Any, axes: Orientation, tide: Tide | None = None
    ) -> None:
        self.mu, self.radius = checks.positive(mu, "mu"), checks.positive(radius, "radius")
        self.c, self.s, self.axes, self.tide = as_float(c), as_float(s), axes, tide
        if self.c.ndim != 2 or self.c.shape != self.s.shape:
            raise ValueError(f"c and s must be tables of one shape, not {self.c.shape} and {self.s.shape}")
        _check_size(self.c.shape[0] - 1, self.c.shape[1] - 1)

    @classmethod
    def load(
        cls,
        body: str | int,
        t0: float,
        t1: float,
        degree: int = 20,
        order: int | None = None,
        path: FilePath | None = None,
        tides: bool | float = False,
        *,
        axes: Orientation | None = None,
    ) -> "HarmonicGravity":
        """Read a body's field, with the μ and the radius of its file.

        Args:
            body: A name or a NAIF id.
            t0, t1: The span for which its axes and tide are loaded, in TDB seconds past J2000.
            degree, order: Where the series ends, at 720 at most. The order is the degree unless given.
            path: An ICGEM `.gfc`, GMAT `.cof` or PDS `.tab` file. The Earth's default is EGM2008, to 120.
                A field that varies in time is taken at `t0`. One of Mars in the IAU's axes of 1991 is
                turned into those of 2015.
            tides: Add the solid tide of degree 2, which the Sun raises, and the Earth and the Moon on each
                other. A number is the Love number k2; True takes that of the Earth, the Moon or Mars.
                EGM2008 is tide free: without this it lacks even the permanent part of the tide, which
                moves a low orbit by metres a day.
            axes: To use in place of `Orientation.load(body, t0, t1)`.

        Returns:
            The force.

        Raises:
            ValueError: The file is damaged, too short, unnormalised, of other dates or another body's.
        """
        field = field_at(body, t0, degree, order, path)
        field, tide = with_tide(field, body, t0, t1, tides)
        return cls(field.mu, field.radius, field.c, field.s, axes or Orientation.load(body, t0, t1), tide)

    def scene(self, epoch: Array, dt: Array) -> FieldScene:
        return FieldScene(self.axes.matrix(epoch, dt), self.tide.tensor(epoch, dt) if self.tide else None)

    def acceleration(self, scene: FieldScene, x: State) -> Vector:
        fixed = gradient(jnp.stack([self.c, self.s]), product(scene.to_body, x[:3]) / self.radius)
        total = self.mu / self.radius**2 * product(scene.to_body.T, fixed)
        if self.tide is not None and scene.tide is not None:
            total += self.tide.acceleration(scene.tide, x[:3], self.radius)
        return total

    def acceleration_and_partials(self, scene: FieldScene, x: State) -> tuple[Vector, Float[Array, "3 6"]]:
        """One pass over the harmonics gives both."""
        partials, acceleration = jax.jacfwd(lambda x: (self.acceleration(scene, x),) * 2, has_aux=True)(x)
        return acceleration, partials

    def heights(self, scene: FieldScene, x: State) -> Float[Array, "1"]:
        return (norm(x[:3]) - self.radius)[None]

    def describe(self, center: str) -> Description:
        size = {"degree": self.c.shape[0] - 1, "order": self.c.shape[1] - 1}
        tide = {"k2": self.tide.k2} if self.tide else {}
        return {"gravity": [point_mass(center, self.mu, self.radius) | size | tide]}


def field_at(body: str | int, t: float, degree: int, order: int | None, path: FilePath | None) -> Field:
    """The coefficients of a body at the time `t`. The arguments are as for `HarmonicGravity.load`."""
    planet, order = bodies.body(body), degree if order is None else order
    _check_size(degree, order)
    if path is None and planet.name != "Earth":
        raise ValueError(f"only the Earth's field is built in; give a file of that of {planet.name}")
    return read_field(DATA / "egm2008.gfc.gz" if path is None else path, planet, degree, order, t)


def with_tide(
    field: Field, body: str | int, t0: float, t1: float, tides: bool | float
) -> tuple[Field, Tide | None]:
    """The tide that `HarmonicGravity.load` adds for these arguments, and the `field` to add it to."""
    name, c = bodies.body(body).name, field.c.copy()
    tide = _tide(name, tides, t0, t1) if tides else None
    if tide and field.tide_system not in ("tide_free", "unknown"):
        if (name, field.tide_system) != ("Earth", "zero_tide"):
            raise ValueError(f"tides cannot be added to a field of {name} in {field.tide_system}")
        c[2:3, 0] -= float(tide.k2) * _PERMANENT_TIDE  # or it would be counted twice
    return field._replace(c=c), tide


def _check_size(degree: Any, order: Any) -> None:
    for name, value, most in (("degree", degree, MAX_DEGREE), ("order", order, degree)):
        if isinstance(value, bool) or not (isinstance(value, int | np.integer) and 0 <= value <= most):
            raise ValueError(f"the {name} must be a whole number from 0 to {most}, not {value!r}")


def _tide(name: str, k2: bool | float, t0: float, t1: float) -> Tide:
    if isinstance(k2, bool | np.bool_):
        if name not in LOVE_NUMBERS:
            raise ValueError(f"the Love number k2 of {name} is not built in; give it as tides")
        k2 = LOVE_NUMBERS[name]
    ephemeris = Ephemeris.load(_RAISERS.get(name, ["Sun"]), t0, t1, center=name)
    return Tide(checks.positive(k2, "tides"), ephemeris.series, ephemeris.ids)
