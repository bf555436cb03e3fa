"""The stages of the launch-error chain at the edge of the Earth's sphere of influence.

The transition vector is [rho, longitude, latitude, V, lambda, latitude of the velocity, t], about the
Earth in ecliptic axes. lambda is the angle in the ecliptic from the direction in which a circular Earth
moves to the probe's velocity, positive away from the Sun. Stage 5 works in the axes of the moment: x
away from the Sun, z north. Names are as in `conics`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy import arctan2, cos, hypot, sin, tan
from jaxtyping import Array, ArrayLike

from gltgjax.core.arrays import as_shape
from gltgjax.core.vectors import Scalar, State, Vector, angles, dot, norm
from gltgjax.twobody.flight_conditions import horizon_axes
from gltgjax.uncertainty.launch.conics import Stage, inclination
from gltgjax.uncertainty.launch.transfer import Transfer


class Earth(NamedTuple):
    """The Earth's longitude, its state in the axes of the moment, and the rates of both."""

    longitude: Scalar
    state: State
    longitude_rate: Scalar
    state_rate: State


class _Probe(NamedTuple):
    """The probe about the Sun, in the axes of the moment."""

    position: Vector
    velocity: Vector
    dposition: Array
    dvelocity: Array


def earth_at(transfer: Transfer, t: Scalar) -> Earth:
    values, rates = jax.jvp(transfer.earth, (t,), (jnp.ones_like(t),))
    return Earth(*values, *rates)


def to_transition(crossing: Stage, earth: Earth) -> Stage:
    """The end of stage 4: lambda takes the place of the longitude of the velocity."""
    value, matrix = crossing
    return Stage(
        value.at[4].set(earth.longitude + jnp.pi / 2 - value[4]),
        matrix.at[4].set(earth.longitude_rate * matrix[6] - matrix[4]),
    )


def _probe(transition: Array, earth: Earth) -> _Probe:
    rho, alpha, delta, speed, lam, delta_v, _ = transition
    drho, dalpha, ddelta, dspeed, dlam, ddelta_v, dt = jnp.eye(7)
    place, heading = horizon_axes(alpha - earth.longitude, delta), horizon_axes(jnp.pi / 2 - lam, delta_v)
    dplace = jnp.stack([drho, rho * cos(delta) * (dalpha - earth.longitude_rate * dt), rho * ddelta])
    dheading = jnp.stack([dspeed, -speed * cos(delta_v) * dlam, speed * ddelta_v])
    return _Probe(
        earth.state[:3] + rho * place[0],
        earth.state[3:] + speed * heading[0],
        jnp.outer(earth.state_rate[:3], dt) + place.T @ dplace,
        jnp.outer(earth.state_rate[3:], dt) + heading.T @ dheading,
    )


def to_heliocentric(transition: Array, earth: Earth) -> Stage:
    """Stage 5, exactly: [r, V, gamma, t, longitude, latitude, azimuth] about the Sun."""
    position, velocity, dposition, dvelocity = _probe(transition, earth)
    dt = jnp.eye(7)[6]
    r, speed = norm(position), norm(velocity)
    beta, delta = angles(position)
    up, east, north = horizon_axes(beta, delta)
    dbeta, ddelta = east @ dposition / (r * cos(delta)), north @ dposition / r
    gamma = arctan2(dot(velocity, up), hypot(dot(velocity, east), dot(velocity, north)))
    azimuth = arctan2(dot(velocity, east), dot(velocity, north))
    c, s = cos(azimuth), sin(azimuth)
    dgamma = (cos(gamma) * up - sin(gamma) * (s * east + c * north)) @ dvelocity / speed
    dgamma += s * cos(delta) * dbeta + c * ddelta
    dazimuth = (c * east - s * north) @ dvelocity / (speed * cos(gamma))
    dazimuth += (sin(delta) - tan(gamma) * c * cos(delta)) * dbeta + tan(gamma) * s * ddelta
    dspeed, dalpha = velocity @ dvelocity / speed, earth.longitude_rate * dt + dbeta
    return Stage(
        jnp.stack([r, speed, gamma, transition[6], earth.longitude + beta, delta, azimuth]),
        jnp.stack([up @ dposition, dspeed, dgamma, dt, dalpha, ddelta, dazimuth]),
    )


def to_heliocentric_first_order(transition: Array, earth: Earth) -> tuple[Stage, Stage]:
    """Stage 5 to first order in rho over the Earth's distance, and the paper's inclination.

    It serves for dispersions, not for aiming. The inclination is an arc cosine that is far less
    accurate than the rest, and NaN for a departure close to the ecliptic; no later stage uses it.
    """
    position, (wx, wy, wz), dposition, (dwx, dwy, dwz) = _probe(transition, earth)
    dt = jnp.eye(7)[6]
    distance, ddistance = earth.state[0], earth.state_rate[0] * dt
    beta, delta = position[1] / distance, position[2] / distance
    dbeta, ddelta = (
        (dposition[1] - beta * ddistance) / distance,
        (dposition[2] - delta * ddistance) / distance,
    )
    speed = jnp.sqrt(wx**2 + wy**2 + wz**2)
    dspeed = (wx * dwx + wy * dwy + wz * dwz) / speed
    up, dup = wx + beta * wy + delta * wz, dwx + beta * dwy + delta * dwz + wy * dbeta + wz * ddelta
    east, deast = wy - beta * wx, dwy - beta * dwx - wx * dbeta
    north, dnorth = wz - delta * wx, dwz - delta * dwx - wx * ddelta
    gamma = jnp.arcsin(up / speed)
    level = speed * cos(gamma)
    dgamma = (dup - sin(gamma) * dspeed) / level
    azimuth, dazimuth = arctan2(east, north), (north * deast - east * dnorth) / (east**2 + north**2)
    i = jnp.arccos(east / level)
    di = (cos(i) * (dspeed / speed - tan(gamma) * dgamma) - deast / level) / sin(i)
    stage = Stage(
        jnp.stack([position[0], speed, gamma, transition[6], earth.longitude + beta, delta, azimuth]),
        jnp.stack([dposition[0], dspeed, dgamma, dt, earth.longitude_rate * dt + dbeta, ddelta, dazimuth]),
    )
    return stage, Stage(i, di)


def to_inclination_view(conditions: ArrayLike) -> tuple[Stage, Scalar]:
    """Flight conditions with the inclination in the place of the azimuth, and `north`.

    `north` is +1 when heading north and -1 when heading south, which the inclination does not tell.
    Multiply M5 by the matrix, on the left, for the paper's form of it.
    """
    conditions, rows = as_shape(conditions, (7,), "conditions"), jnp.eye(7)
    i, di = inclination(conditions[5], conditions[6], rows[5], rows[6])
    return Stage(conditions.at[6].set(i), rows.at[6].set(di)), jnp.where(cos(conditions[6]) < 0, -1.0, 1.0)


def from_inclination_view(view: ArrayLike, north: ArrayLike) -> Stage:
    """The inverse of `to_inclination_view`; multiply M6 by its matrix, on the right.

    It is singular when heading due east or west, and NaN at a latitude that the orbit does not reach.
    """
    view, rows = as_shape(view, (7,), "view"), jnp.eye(7)
    delta, i = view[5:]
    azimuth = arctan2(cos(i), north * jnp.sqrt(sin(i - delta) * sin(i + delta)))
    dazimuth = (sin(azimuth) * sin(delta) * rows[5] - sin(i) * rows[6]) / (cos(azimuth) * cos(delta))
    return Stage(view.at[6].set(azimuth), rows.at[6].set(dazimuth))
