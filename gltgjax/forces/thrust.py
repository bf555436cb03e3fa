"""Constant thrust along a fixed inertial direction, with mass flow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_shape
from gltgjax.core.checks import not_negative, positive
from gltgjax.core.vectors import Scalar, State, Vector, direction
from gltgjax.environment.bodies import STANDARD_GRAVITY
from gltgjax.forces.base import Force
from gltgjax.twobody.flight_conditions import horizon_axes


class Thrust(Force):
    """An engine that fires throughout a flight, so propagate each burn from its ignition to its cut-off.

    Args:
        thrust_n: The thrust, in newtons.
        isp: The specific impulse (s).
        alpha: The right ascension of the thrust (rad).
        beta: Its declination (rad).
        mass: The spacecraft's mass (kg) at `t0`. It falls at `flow`, and a flight fails where none is
            left. Other forces that hold a mass keep their own.
        t0: In TDB seconds past J2000.
        start: Seconds to add to `t0`, which by itself is rounded to about 1e-7 s.

    Raises:
        ValueError: The thrust is negative, or `isp` or `mass` is not positive.
    """

    thrust_n: Scalar
    isp: Scalar
    alpha: Scalar
    beta: Scalar
    mass: Scalar
    t0: Scalar
    start: Scalar

    def __init__(
        self,
        thrust_n: ArrayLike,
        isp: ArrayLike,
        alpha: ArrayLike,
        beta: ArrayLike,
        *,
        mass: ArrayLike,
        t0: ArrayLike,
        start: ArrayLike = 0.0,
    ) -> None:
        self.thrust_n, self.isp = not_negative(thrust_n, "thrust_n"), positive(isp, "isp")
        self.alpha, self.beta = as_shape(alpha, (), "alpha"), as_shape(beta, (), "beta")
        self.mass = positive(mass, "mass")
        self.t0, self.start = as_shape(t0, (), "t0"), as_shape(start, (), "start")

    @property
    def flow(self) -> Scalar:
        """The propellant burnt in a second (kg/s)."""
        return mass_flow(self.thrust_n, self.isp)

    def scene(self, epoch: Array, dt: Array) -> tuple[Array, Array]:
        return epoch, dt

    def acceleration(self, scene: tuple[Array, Array], x: State) -> Vector:
        return self.push((scene[0] - self.t0) + (scene[1] - self.start))

    def partials(self, scene: tuple[Array, Array], x: State) -> Float[Array, "3 6"]:
        return jnp.zeros((3, 6))

    def push(self, elapsed: Scalar) -> Vector:
        """The acceleration (km/s²) after `elapsed` seconds of burning."""
        spent = elapsed * mass_flow(1.0, self.isp)
        return _push(self.alpha, self.beta, self.thrust_n, self.mass, spent)


def mass_flow(thrust_n: Array | float, isp: Array) -> Array:
    """In kg/s."""
    return thrust_n / (1e3 * STANDARD_GRAVITY * isp)


def _per_newton(thrust_n: Scalar, mass: Scalar, spent: Scalar) -> Scalar:
    """The acceleration (km/s²) that one newton gives, when each newton has burnt `spent` kg."""
    left = mass - thrust_n * spent
    return 1e-3 / jnp.where(left > 0, left, jnp.nan)


@jax.custom_jvp
def _push(alpha: Scalar, beta: Scalar, thrust_n: Scalar, mass: Scalar, spent: Scalar) -> Vector:
    return thrust_n * _per_newton(thrust_n, mass, spent) * direction(alpha, beta)


@_push.defjvp
def _control_partials(primals: tuple[Scalar, ...], tangents: tuple[Scalar, ...]) -> tuple[Vector, Vector]:
    """The GLTG memo's G, derived by hand. Every derivative of a thrust goes through it.

    With a = T/m and m = m₀ − T t/c, the columns for α, β, T and m₀ are a cos β ê, a n̂, (m₀/m²) û and
    −(a/m) û. The factor m₀/m in the third is the mass flow: more thrust also leaves a lighter vehicle.
    """
    alpha, beta, thrust_n, mass, spent = primals
    d_alpha, d_beta, d_thrust, d_mass, d_spent = tangents
    along, east, north = horizon_axes(alpha, beta)
    gain = _per_newton(thrust_n, mass, spent)
    size = thrust_n * gain
    growth = 1e3 * gain**2 * (mass * d_thrust - thrust_n * d_mass + thrust_n**2 * d_spent)
    return size * along, growth * along + size * (jnp.cos(beta) * d_alpha * east + d_beta * north)
