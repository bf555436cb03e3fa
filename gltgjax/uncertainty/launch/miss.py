"""The miss at a massless planet whose centre the nominal path meets: [B·T, B·R, delay of closest approach].

Unlike the crossing of the arrival radius, it stays regular when the path grazes that radius.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import Scalar, State, Vector, direction, dot, norm, unit
from gltgjax.twobody.bplane_forward import plane_axes
from gltgjax.twobody.flight_conditions import horizon_axes
from gltgjax.twobody.kepler import kepler
from gltgjax.uncertainty.launch.cartesian import Point
from gltgjax.uncertainty.launch.transfer import Transfer

_MAX_ITERATIONS = 30


def planet_state(transfer: Transfer, arrival: Float[Array, "7"]) -> State:
    """The planet about the Sun at the nominal `arrival`."""
    up, east, _ = horizon_axes(arrival[1], arrival[2])
    velocity = transfer.planet_velocity
    if velocity is None:
        velocity = jnp.sqrt(transfer.mu_sun / arrival[0]) * east
    return jnp.concatenate([arrival[0] * up, velocity])


def miss_matrix(
    arrival: Float[Array, "7"], planet_velocity: Vector, pole: Vector
) -> tuple[Array, Int[Array, ""]]:
    """The 3 × 7 derivative of the miss with respect to the arrival vector, and its status."""
    radius, alpha, delta, speed, alpha_v, delta_v, _ = arrival
    dradius, dalpha, ddelta, *_, dt = jnp.eye(7)
    v_inf = speed * direction(alpha_v, delta_v) - planet_velocity
    t, r, defined = plane_axes(unit(v_inf), pole)
    dplace = jnp.stack([dradius, radius * jnp.cos(delta) * dalpha, radius * ddelta])
    doffset = horizon_axes(alpha, delta).T @ dplace - jnp.outer(planet_velocity, dt)
    matrix = jnp.stack([t @ doffset, r @ doffset, dt - v_inf @ doffset / dot(v_inf, v_inf)])
    return jnp.where(defined, matrix, jnp.nan), first_failure((~defined, Status.ASYMPTOTE_AT_POLE))


def closest_approach(transfer: Transfer, probe: Point, planet: Point) -> tuple[Vector, Int[Array, ""]]:
    """The miss at the closest approach nearest to the planet's time, in the probe's own B-plane.

    Both coast on conics about the Sun. The first derivatives are those of the solution.
    """
    problem = (
        jnp.stack([probe.state, planet.state]),
        jnp.stack([planet.time - probe.time, 0.0]),
        transfer.mu_sun,
    )

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        delay, _, count = carry
        change = _newton_step(*jax.lax.stop_gradient(problem), delay)[0]
        return delay + change, change, count + 1

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        return (jnp.abs(carry[1]) > 1e-2) & (carry[2] < _MAX_ITERATIONS)

    delay = jax.lax.while_loop(unsettled, step, (jnp.zeros(()), jnp.full((), jnp.inf), jnp.int32(0)))[0]
    change, offset, velocity, nearest = _newton_step(*problem, delay)
    t, r, defined = plane_axes(unit(velocity), transfer.pole)
    found = nearest & (jnp.abs(change) < 1e-2) & (planet.time + delay > probe.time)
    outcome = first_failure((~found, Status.NOT_CONVERGED), (~defined, Status.ASYMPTOTE_AT_POLE))
    status = then(then(probe.status, planet.status), outcome)
    miss = jnp.stack([dot(t, offset), dot(r, offset), delay + change])
    return jnp.where(status == Status.OK, miss, jnp.nan), status


def _newton_step(
    starts: Array, times: Array, mu: Scalar, delay: Scalar
) -> tuple[Scalar, Vector, Vector, Array]:
    """The time to closest approach, the relative position and velocity then, and whether it is a minimum."""
    probe, planet = kepler(starts, times + delay, mu)
    offset, velocity = probe[:3] - planet[:3], probe[3:] - planet[3:]
    pull = mu * (planet[:3] / norm(planet[:3]) ** 3 - probe[:3] / norm(probe[:3]) ** 3)
    curvature = dot(velocity, velocity) + dot(offset, pull)
    change = -dot(offset, velocity) / jnp.where(curvature > 0, curvature, dot(velocity, velocity))
    return change, offset + change * velocity, velocity + change * pull, curvature > 0
