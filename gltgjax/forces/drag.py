"""Drag on a sphere or on plates, about a body at the origin."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.checks import not_negative, positive
from gltgjax.core.vectors import Scalar, State, Vector, product, safe_norm, unit
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.forces.atmosphere import Atmosphere
from gltgjax.forces.base import Description, ForceParameter, SurfaceForce
from gltgjax.forces.solar.attitude import Attitude, PointingInputs
from gltgjax.forces.solar.pose import Pose
from gltgjax.forces.solar.spacecraft import Spacecraft

Scene = tuple[Vector, State, Scalar, Array]
"""The Sun's position and the attitude's body's state, about the air's body; the time; the air's scene."""


class Drag(SurfaceForce):
    """Atmospheric drag on a sphere: ½ ρ cd area v² / mass, against the velocity v through the air.

    Its body is at the origin; about another centre, wrap it in `AboutBody(..., pulls_center=False)`.

    Args:
        mass: In kg.
        area: The cross-section (m²).
        cd: The drag coefficient.
        atmosphere: An `Atmosphere`; the Earth's unless given.

    Raises:
        ValueError: The mass is not positive, or another number is negative.
    """

    at_origin: ClassVar[bool] = True

    atmosphere: Atmosphere
    mass: Scalar
    area: Scalar
    cd: Scalar

    def __init__(
        self, *, mass: ArrayLike, area: ArrayLike, cd: ArrayLike, atmosphere: Atmosphere | None = None
    ) -> None:
        self.atmosphere = Atmosphere() if atmosphere is None else atmosphere
        self.mass, self.area, self.cd = (
            positive(mass, "mass"),
            not_negative(area, "area"),
            not_negative(cd, "cd"),
        )

    def scene(self, epoch: Array, dt: Array) -> Array:
        return self.atmosphere.scene(epoch, dt)

    def acceleration(self, scene: Array, x: State) -> Vector:
        air = self.atmosphere.at(scene)
        airspeed = air.airspeed(x)
        return _braking(air, x, self.cd / self.mass) * self.area * safe_norm(airspeed) * airspeed

    def heights(self, scene: Array, x: State) -> Float[Array, "1"]:
        return self.atmosphere.at(scene).height(x[:3])[None]

    def describe(self, center: str) -> Description:
        return {
            "drag": {"shape": "cannonball", "area_m2": self.area, "cd": self.cd} | self.atmosphere.describe()
        }

    def uncertain_parameters(self) -> dict[str, ForceParameter]:
        return {"cd": ForceParameter(self.cd)}


class PlateDrag(SurfaceForce):
    """As `Drag`, on the area that a spacecraft's plates project along the flow. There is no lift.

    Args:
        ephemeris: It must hold the atmosphere's body, and the Sun, which steers the panels.
        spacecraft: The `Spacecraft`. Every plate that faces the flow counts in full, even behind another.
        mass, cd, atmosphere: As in `Drag`.
        attitude: An `Attitude` in place of the spacecraft's own.

    Raises:
        ValueError: The ephemeris lacks a body, the mass is not positive, or `cd` is negative.
    """

    rough: ClassVar[bool] = True
    at_origin: ClassVar[bool] = True

    ephemeris: Ephemeris
    spacecraft: Spacecraft
    atmosphere: Atmosphere
    mass: Scalar
    cd: Scalar

    def __init__(
        self,
        ephemeris: Ephemeris,
        spacecraft: Spacecraft,
        *,
        mass: ArrayLike,
        cd: ArrayLike,
        atmosphere: Atmosphere | None = None,
        attitude: Attitude | None = None,
    ) -> None:
        self.atmosphere = Atmosphere() if atmosphere is None else atmosphere
        for name in ("Sun", self.atmosphere.body):
            ephemeris.index(name)
        self.ephemeris, self.spacecraft = ephemeris, spacecraft.flown_about(ephemeris, attitude)
        self.mass, self.cd = positive(mass, "mass"), not_negative(cd, "cd")

    def scene(self, epoch: Array, dt: Array) -> Scene:
        ephemeris = self.ephemeris.about(self.atmosphere.body)
        sun, air = ephemeris.position("Sun", epoch, dt), self.atmosphere.scene(epoch, dt)
        return sun, *self.spacecraft.origin_and_time(ephemeris, epoch, dt), air

    def acceleration(self, scene: Scene, x: State) -> Vector:
        inflow, air = self._inflow(scene, x, None), self.atmosphere.at(scene[3])
        swept = self.spacecraft.area @ jnp.where(inflow <= 0, 0.0, inflow)
        return _braking(air, x, self.cd / self.mass) * swept * air.airspeed(x)

    def switches(self, scene: Scene, x: State) -> Float[Array, " switches"]:
        speed = safe_norm(self.atmosphere.at(scene[3]).airspeed(x))
        cosines = self._inflow(scene, x, self.spacecraft.layout.flow_kinks) / jnp.where(speed > 0, speed, 1.0)
        return jnp.concatenate(
            [cosines, *(history.switches(scene[2]) for history in self.spacecraft.histories)]
        )

    def heights(self, scene: Scene, x: State) -> Float[Array, "1"]:
        return self.atmosphere.at(scene[3]).height(x[:3])[None]

    def describe(self, center: str) -> Description:
        drag = {"shape": "plates", "cd": self.cd} | self.atmosphere.describe()
        return {"drag": drag, "plates": self.spacecraft.describe()}

    def uncertain_parameters(self) -> dict[str, ForceParameter]:
        return {"cd": ForceParameter(self.cd)}

    def _inflow(self, scene: Scene, x: State, plates: tuple[int, ...] | None) -> Array:
        """The airspeed along each plate's normal."""
        sun, origin, t, air = scene
        matrix = self.spacecraft.attitude.matrix(PointingInputs(t, x - origin, sun - x[:3]))
        pose = Pose(self.spacecraft, t, matrix, product(matrix, unit(sun - x[:3])))
        return pose.cosines(product(matrix, self.atmosphere.at(air).airspeed(x)), plates)


def _braking(atmosphere: Atmosphere, x: State, cd_over_mass: Scalar) -> Scalar:
    """The acceleration (km/s²) for 1 m² at 1 km/s."""
    return -500 * cd_over_mass * atmosphere.density(atmosphere.height(x[:3]))
