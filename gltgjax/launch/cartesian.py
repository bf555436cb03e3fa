"""The flight of the launch-error chain in vectors, which has no singular elements.

It is regular for an equatorial launch, a departure in the ecliptic and a parabola about the Sun.
The miss is [B·T, B·R, delay of closest approach] at a massless planet whose centre the nominal path
meets. Unlike the crossing of the arrival radius, it stays regular when the path grazes that radius.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gltgjax.core.sharding import shardable
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import Scalar, State, Vector, angles, cross, direction, dot, norm, unit
from gltgjax.launch.injection import TIME, Injection, state_of
from gltgjax.launch.transfer import Transfer, turned
from gltgjax.twobody.bplane_forward import plane_axes
from gltgjax.twobody.flight_conditions import horizon_axes
from gltgjax.twobody.kepler import kepler
from gltgjax.twobody.periapsis import time_since_periapsis

_MAX_ITERATIONS = 30
_SETTLED = 1e-2  # s; the step in the time of closest approach at which the iteration ends


class HeliocentricState(NamedTuple):
    """A state about the Sun in ecliptic axes, and its time. Both are meaningless unless the status is OK."""

    state: State
    time: Scalar
    status: Int[Array, ""]


def escape_status(transfer: Transfer, injection: Injection) -> Int[Array, ""]:
    """Whether the injection leads out through the sphere of influence on a hyperbola."""
    radius, speed, gamma = injection[:3]
    mu, surface = transfer.mu_earth, transfer.surface_radius
    c3 = speed**2 - 2 * mu / radius
    reaches_surface = surface * (surface * c3 + 2 * mu) > (radius * speed * jnp.cos(gamma)) ** 2
    return first_failure(
        (~jnp.isfinite(injection).all(), Status.NOT_FINITE),
        ((radius <= surface) | ((jnp.sin(gamma) < 0) & reaches_surface), Status.IMPACT),
        ((c3 <= 0) | (speed < 0), Status.NO_ESCAPE),
        (radius >= transfer.sphere_radius, Status.RADIUS_NOT_REACHED),
    )


def depart(transfer: Transfer, injection: Injection) -> HeliocentricState:
    """Where the probe leaves the Earth's sphere of influence."""
    status = escape_status(transfer, injection)
    start = transfer.to_ecliptic(state_of(injection))
    leaving, delay, _ = _crossing(start, transfer.mu_earth, transfer.sphere_radius, 1.0)
    time = injection[TIME] + delay
    longitude, earth = transfer.earth(time)
    lost = Status.NOT_FINITE if transfer.ephemeris is None else Status.OUTSIDE_EPHEMERIS
    status = then(status, first_failure((jnp.isnan(time), Status.NOT_FINITE), (jnp.isnan(longitude), lost)))
    return HeliocentricState(leaving + turned(earth, longitude), time, status)


def arrive(transfer: Transfer, departure: HeliocentricState) -> HeliocentricState:
    """Where the probe first crosses the arrival radius on the transfer's branch."""
    state, delay, reached = _crossing(
        departure.state, transfer.mu_sun, transfer.arrival_radius, transfer.branch
    )
    status = then(departure.status, first_failure((~reached, Status.RADIUS_NOT_REACHED)))
    return HeliocentricState(state, departure.time + delay, status)


def arrival_vector(transfer: Transfer, arrival: HeliocentricState) -> Float[Array, "7"]:
    """[R, longitude, latitude, V, longitude and latitude of the velocity, t], or NaN after a failure."""
    r, v = arrival.state[:3], arrival.state[3:]
    vector = jnp.stack([transfer.arrival_radius, *angles(r), norm(v), *angles(v), arrival.time])
    return jnp.where(arrival.status == Status.OK, vector, jnp.nan)


def inverse_apsides(x: State, mu: Scalar) -> Float[Array, "2"]:
    """One over the periapsis and the apoapsis radius; the second is negative on a hyperbola."""
    h = cross(x[:3], x[3:])
    e = norm(cross(x[3:], h) / mu - unit(x[:3]))
    return jnp.stack([1 + e, 1 - e]) * mu / dot(h, h)


def _crossing(
    x: State, mu: Scalar, radius: Scalar, branch: Scalar | float
) -> tuple[State, Scalar, Bool[Array, ""]]:
    """The state at the next crossing of `radius` on `branch`, the time until then, and whether it exists."""
    r, v = x[:3], x[3:]
    h = cross(r, v)
    e_vector = cross(v, h) / mu - unit(r)
    e, p, c3 = norm(e_vector), dot(h, h) / mu, dot(v, v) - 2 * mu / norm(r)
    crosses = jnp.abs(p / radius - 1) < e
    # The latus rectum stands in for a radius that is never reached, to keep NaN out of gradients.
    radius = jnp.where(crosses, radius, p)
    e_cos = p / radius - 1
    e_sin = branch * jnp.sqrt((e - e_cos) * (e + e_cos))
    outward = (e_cos * e_vector + e_sin * cross(unit(h), e_vector)) / e**2
    state = jnp.concatenate([radius * outward, cross(h, outward + e_vector) / p])

    radii, r_dot_v = jnp.stack([norm(r), radius]), jnp.stack([dot(r, v), radius * e_sin * norm(h) / p])
    start, end = time_since_periapsis(radii, r_dot_v, c3, e, p, mu)
    next_turn = (end < start) & (c3 < 0)
    period = 2 * jnp.pi * mu / jnp.where(next_turn, -c3, 1.0) ** 1.5
    return state, end - start + jnp.where(next_turn, period, 0.0), crosses & ((end >= start) | next_turn)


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


@shardable
def closest_approach(
    transfer: Transfer, probe: HeliocentricState, planet: HeliocentricState
) -> tuple[Vector, Int[Array, ""]]:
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
        return (jnp.abs(carry[1]) > _SETTLED) & (carry[2] < _MAX_ITERATIONS)

    delay = jax.lax.while_loop(unsettled, step, (jnp.zeros(()), jnp.full((), jnp.inf), jnp.int32(0)))[0]
    change, offset, velocity, nearest = _newton_step(*problem, delay)
    t, r, defined = plane_axes(unit(velocity), transfer.pole)
    found = nearest & (jnp.abs(change) < _SETTLED) & (planet.time + delay > probe.time)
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
