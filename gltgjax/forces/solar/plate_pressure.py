"""Solar pressure on plates: T. D. Nguyen, "Solar Radiation Pressure N-Plates Math Specification"."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.checks import positive
from gltgjax.core.vectors import Scalar, State, Vector, dot, product, unit, unit_jacobian
from gltgjax.environment.bodies import AU, BODIES, SOLAR_FLUX
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.forces.base import Description, ForceParameter, SurfaceForce
from gltgjax.forces.solar import reflectance
from gltgjax.forces.solar.attitude import Attitude, PointingInputs, SunPointing
from gltgjax.forces.solar.pose import Pose
from gltgjax.forces.solar.spacecraft import Spacecraft
from gltgjax.forces.solar.sunlight import Shadows, Sky, Sunlight


class Scene(NamedTuple):
    """The Sun and the shadowing bodies, the state of the attitude's body, and the time."""

    sky: Sky
    origin: State
    t: Scalar


class PlatePressure(SurfaceForce):
    """Solar radiation pressure by Nguyen's N-plate model: specular, diffuse and absorbed light.

    Light is reflected only once, and heat is not emitted again. Outside the span of a plate's
    history the acceleration is NaN; `Spacecraft.check_span` says so before a flight.

    Args:
        ephemeris, mass, shadows, flux, au, sun_radius: As in `CannonballPressure`.
        spacecraft: The `Spacecraft`.
        attitude: An `Attitude` in place of the spacecraft's own.

    Raises:
        ValueError: The ephemeris lacks a body, or the mass is not positive.
    """

    rough: ClassVar[bool] = True

    light: Sunlight
    spacecraft: Spacecraft
    mass: Scalar

    def __init__(
        self,
        ephemeris: Ephemeris,
        spacecraft: Spacecraft,
        *,
        mass: ArrayLike,
        attitude: Attitude | None = None,
        shadows: Shadows = None,
        flux: ArrayLike = SOLAR_FLUX,
        au: ArrayLike = AU,
        sun_radius: ArrayLike = BODIES["Sun"].radius,
    ) -> None:
        self.light = Sunlight(ephemeris, shadows, flux, au, sun_radius)
        self.spacecraft = spacecraft.flown_about(ephemeris, attitude)
        self.mass = positive(mass, "mass")

    def scene(self, epoch: Array, dt: Array) -> Scene:
        return Scene(
            self.light.sky(epoch, dt), *self.spacecraft.origin_and_time(self.light.ephemeris, epoch, dt)
        )

    def acceleration(self, scene: Scene, x: State) -> Vector:
        """Eq 7, over the mass."""
        pose = self.pose(scene, x)
        size = -self.light.pressure(scene.sky, x[:3]) / self.mass
        return size * product(pose.matrix.T, reflectance.total(pose, pose.lit_shares()))

    def partials(self, scene: Scene, x: State) -> Float[Array, "3 6"]:
        return PlatePressure.acceleration_and_partials(self, scene, x)[1]

    def acceleration_and_partials(self, scene: Scene, x: State) -> tuple[Vector, Float[Array, "3 6"]]:
        """Eq 7, and eq 8 for the state, corrected, with the shadow's term.

        Eq 8 is derived by hand, except for a user's attitude function and the change of self-shadowing.
        """
        now, pose = _situation(scene, x), self.pose(scene, x)
        d_matrix = self.spacecraft.attitude.derivative(now)
        d_sun = -jnp.pad(unit_jacobian(now.to_sun), ((0, 0), (0, 3)))  # eqs 37 and 38
        # Eq 41, and what eq 42 should be: the attitude depends on the velocity too.
        d_sunward = product(pose.matrix, d_sun) + dot(jnp.swapaxes(d_matrix, 0, 1), unit(now.to_sun))
        shares, d_shares = self._lit_shares(pose, scene.t, d_matrix, d_sunward)
        area, d_area = reflectance.total_and_derivative(pose, shares, d_matrix, d_sunward, d_shares)
        pressure, d_pressure = self.light.pressure_and_gradient(scene.sky, x[:3])
        inertial = product(pose.matrix.T, area)
        dimming = jnp.outer(inertial, jnp.pad(d_pressure, (0, 3)))
        turning = pressure * (dot(d_matrix, area) + product(pose.matrix.T, d_area))
        return -pressure / self.mass * inertial, -(dimming + turning) / self.mass

    def cp_partials(self, t: ArrayLike, x: ArrayLike) -> Float[Array, "3 owners"]:
        """The acceleration's derivatives at `t` and `x` by Cp of the body and each panel (eqs 21, 22)."""
        scene, x = self.scene(as_float(t), as_float(0.0)), as_shape(x, (6,), "x")
        pose = self.pose(scene, x)
        size = -self.light.pressure(scene.sky, x[:3]) / self.mass
        return size * product(pose.matrix.T, jnp.stack(reflectance.by_owner(pose, pose.lit_shares()), axis=1))

    def switches(self, scene: Scene, x: State) -> Float[Array, " switches"]:
        """The shadow edges, the cosines of the plates that can turn edge-on, and the rows of histories."""
        craft, pose = self.spacecraft, self.pose(scene, x)
        plates = craft.layout.sun_kinks
        if isinstance(craft.attitude, SunPointing):
            plates = craft.layout.turned
        rows = [history.switches(scene.t) for history in craft.histories]
        return jnp.concatenate(
            [self.light.switches(scene.sky, x[:3]), pose.cosines(pose.sunward, plates), *rows]
        )

    def pose(self, scene: Scene, x: State) -> Pose:
        now = _situation(scene, x)
        matrix = self.spacecraft.attitude.matrix(now)
        return Pose(self.spacecraft, scene.t, matrix, product(matrix, unit(now.to_sun)))

    def describe(self, center: str) -> Description:
        pressure = {"shape": "plates"} | self.light.describe()
        return {"solar_pressure": pressure, "plates": self.spacecraft.describe()}

    def uncertain_parameters(self) -> dict[str, ForceParameter]:
        return {"cp": ForceParameter(self.spacecraft.cp)}

    def _lit_shares(
        self, pose: Pose, t: Scalar, d_matrix: Array, d_sunward: Array
    ) -> tuple[Array, Array | None]:
        if not self.spacecraft.layout.receivers:
            return pose.lit_shares(), None

        def along(*change: Array) -> tuple[Array, Array]:
            return jax.jvp(
                lambda *at: Pose(self.spacecraft, t, *at).lit_shares(), (pose.matrix, pose.sunward), change
            )

        return jax.vmap(along, -1, (None, -1))(d_matrix, d_sunward)


def _situation(scene: Scene, x: State) -> PointingInputs:
    return PointingInputs(scene.t, x - scene.origin, scene.sky[0] - x[:3])
