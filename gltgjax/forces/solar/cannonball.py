"""Solar pressure on a sphere."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.checks import not_negative, positive
from gltgjax.core.vectors import Scalar, State, Vector, unit, unit_jacobian
from gltgjax.environment.bodies import AU, BODIES, SOLAR_FLUX
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.forces.base import Description, ForceParameter, SurfaceForce
from gltgjax.forces.solar.sunlight import Shadows, Sky, Sunlight


class CannonballPressure(SurfaceForce):
    """Solar radiation pressure on a sphere: ν (flux/c) (au/distance)² cr area / mass, away from the Sun.

    Args:
        ephemeris: It must hold the Sun and the bodies of `shadows`.
        mass: In kg.
        area: The cross-section (m²).
        cr: The coefficient of reflectivity.
        shadows: The bodies that cast a conical shadow ν, or a mapping from them to radii (km); `()` for
            none. Unless given it is the ephemeris's centre: the Earth and the Moon for their barycentre,
            and none for the Sun or the solar system's. They are spheres without an atmosphere.
        flux, au: The solar flux (W/m²), and the distance (km) at which it holds.
        sun_radius: In km.

    Raises:
        ValueError: The ephemeris lacks a body, the mass is not positive, or another number is negative.
    """

    rough: ClassVar[bool] = True

    light: Sunlight
    mass: Scalar
    area: Scalar
    cr: Scalar

    def __init__(
        self,
        ephemeris: Ephemeris,
        *,
        mass: ArrayLike,
        area: ArrayLike,
        cr: ArrayLike,
        shadows: Shadows = None,
        flux: ArrayLike = SOLAR_FLUX,
        au: ArrayLike = AU,
        sun_radius: ArrayLike = BODIES["Sun"].radius,
    ) -> None:
        self.light = Sunlight(ephemeris, shadows, flux, au, sun_radius)
        self.mass = positive(mass, "mass")
        self.area, self.cr = not_negative(area, "area"), not_negative(cr, "cr")

    def scene(self, epoch: Array, dt: Array) -> Sky:
        return self.light.sky(epoch, dt)

    def acceleration(self, scene: Sky, x: State) -> Vector:
        r = x[:3]
        size = -self.cr * self.area / self.mass * self.light.unshaded(scene, r)
        return size * self.light.fraction(scene, r) * (scene[0] - r)

    def partials(self, scene: Sky, x: State) -> Float[Array, "3 6"]:
        return CannonballPressure.acceleration_and_partials(self, scene, x)[1]

    def acceleration_and_partials(self, scene: Sky, x: State) -> tuple[Vector, Float[Array, "3 6"]]:
        to_sun = scene[0] - x[:3]
        pressure, d_pressure = self.light.pressure_and_gradient(scene, x[:3])
        gradient = jnp.outer(unit(to_sun), d_pressure) - pressure * unit_jacobian(to_sun)
        size = -self.cr * self.area / self.mass
        return size * pressure * unit(to_sun), jnp.pad(size * gradient, ((0, 0), (0, 3)))

    def switches(self, scene: Sky, x: State) -> Float[Array, " switches"]:
        return self.light.switches(scene, x[:3])

    def describe(self, center: str) -> Description:
        surface = {"shape": "cannonball", "area_m2": self.area, "cr": self.cr}
        return {"solar_pressure": surface | self.light.describe()}

    def uncertain_parameters(self) -> dict[str, ForceParameter]:
        return {"cr": ForceParameter(self.cr), "srp_area_m2": ForceParameter(self.area)}
