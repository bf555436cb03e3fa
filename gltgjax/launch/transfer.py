"""The patched-conic model in which launch errors are carried from the Earth to a planet."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_shape
from gltgjax.core.checks import known, positive
from gltgjax.core.vectors import Scalar, State, Vector
from gltgjax.environment.bodies import AU, OBLIQUITY, body
from gltgjax.environment.ephemeris import Ephemeris

_EARTH, _SUN = body("Earth"), body("Sun")


class Transfer(eqx.Module):
    """A hyperbola about the Earth out to its sphere of influence, then a conic about the Sun.

    Args:
        arrival_radius: The planet's distance from the Sun at the arrival (km).
        branch: +1 to arrive moving away from the Sun, -1 towards it; the first such crossing counts.
        earth_longitude, earth_distance: The Earth's longitude (rad) seen from the Sun at time 0, and the
            radius (km) of its circle. The real Earth's speed differs from that by up to 0.5 km/s.
        ephemeris, epoch: In place of those, the real Earth: an ephemeris that holds the Earth and the Sun
            for the days of the escape, and time 0 in TDB seconds past J2000.
        planet_velocity: At the arrival (km/s), in ecliptic axes. By default it is that of a circular orbit,
            parallel to the ecliptic. The planet is massless, and the nominal path meets its centre.
        pole: The reference vector of the B-plane, in ecliptic axes.
        sphere_radius: That of the sphere of influence (km).
        surface_radius: An escape that dips below this (km) is an impact.
        mu_earth, mu_sun: The gravitational parameters (km³/s²).
        obliquity: That of the ecliptic (rad).

    Raises:
        ValueError: The Earth is placed in neither way or in both, or `branch` is not ±1.
    """

    arrival_radius: Scalar
    branch: Scalar
    earth_longitude: Scalar | None
    ephemeris: Ephemeris | None
    epoch: Scalar | None
    planet_velocity: Vector | None
    pole: Vector
    sphere_radius: Scalar
    surface_radius: Scalar
    earth_distance: Scalar
    mu_earth: Scalar
    mu_sun: Scalar
    obliquity: Scalar

    def __init__(
        self,
        arrival_radius: ArrayLike,
        branch: ArrayLike = 1,
        *,
        earth_longitude: ArrayLike | None = None,
        ephemeris: Ephemeris | None = None,
        epoch: ArrayLike | None = None,
        planet_velocity: ArrayLike | None = None,
        pole: ArrayLike | tuple[float, float, float] = (0, 0, 1),
        sphere_radius: ArrayLike = 900000.0,
        surface_radius: ArrayLike = _EARTH.radius,
        earth_distance: ArrayLike = AU,
        mu_earth: ArrayLike = _EARTH.mu,
        mu_sun: ArrayLike = _SUN.mu,
        obliquity: ArrayLike = OBLIQUITY,
    ) -> None:
        if (earth_longitude is None) == (ephemeris is None) or (ephemeris is None) != (epoch is None):
            raise ValueError("place the Earth either by earth_longitude, or by both ephemeris and epoch")
        if known(branch) is not None and branch not in (1, -1):
            raise ValueError(f"branch must be +1 (outbound) or -1 (inbound), not {branch}")
        self.arrival_radius = positive(arrival_radius, "arrival_radius")
        self.branch = as_shape(branch, (), "branch")
        self.earth_longitude = _optional(earth_longitude, (), "earth_longitude")
        self.ephemeris = None if ephemeris is None else ephemeris.about("Sun")
        self.epoch = _optional(epoch, (), "epoch")
        self.planet_velocity = _optional(planet_velocity, (3,), "planet_velocity")
        self.pole = as_shape(pole, (3,), "pole")
        self.sphere_radius = positive(sphere_radius, "sphere_radius")
        self.surface_radius = as_shape(surface_radius, (), "surface_radius")
        self.earth_distance = positive(earth_distance, "earth_distance")
        self.mu_earth = positive(mu_earth, "mu_earth")
        self.mu_sun = positive(mu_sun, "mu_sun")
        self.obliquity = as_shape(obliquity, (), "obliquity")

    def earth(self, t: Scalar) -> tuple[Scalar, State]:
        """The Earth's longitude, and its state about the Sun in ecliptic axes turned to that longitude."""
        if self.ephemeris is None or self.epoch is None:
            speed = jnp.sqrt(self.mu_sun / self.earth_distance)
            state = jnp.zeros(6).at[0].set(self.earth_distance).at[4].set(speed)
            return speed / self.earth_distance * t + jnp.asarray(self.earth_longitude), state
        state = self.to_ecliptic(self.ephemeris.state("Earth", self.epoch, t))
        longitude = jnp.arctan2(state[1], state[0])
        return longitude, turned(state, -longitude)

    def to_ecliptic(self, x: State) -> State:
        """A state in equatorial axes, in ecliptic ones."""
        cos, sin = jnp.cos(self.obliquity), jnp.sin(self.obliquity)
        return _rotated(x, jnp.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]]))


def turned(x: State, angle: Scalar) -> State:
    """A state turned about the z axis."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return _rotated(x, jnp.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]))


def _rotated(x: State, matrix: Float[Array, "3 3"]) -> State:
    return (x.reshape(2, 3) @ matrix.T).ravel()


def _optional(value: ArrayLike | None, shape: tuple[int, ...], name: str) -> Array | None:
    return None if value is None else as_shape(value, shape, name)
