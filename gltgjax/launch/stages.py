"""The stages of the launch-error chain.

Stages are numbered as the sections of Da Riva, Fraga and Liñán, "The Influence of Launching Errors on
the Trajectory of Space Probes". Each returns its output and its hand-derived matrix. A name that
starts with d is a row of derivatives with respect to the stage's input.

Elements are [a, e, time of the nearest periapsis, i, node, argument of periapsis], with a > 0 on a
hyperbola too. They are singular at e = 0, e = 1 and sin i = 0.

At the Earth's sphere of influence the transition vector is [rho, longitude, latitude, V, lambda, latitude
of the velocity, t], about the Earth in ecliptic axes. lambda is the angle in the ecliptic from the direction
in which a circular Earth moves to the probe's velocity, positive away from the Sun. Stage 5 works in
the Earth's orbital axes: x away from the Sun, z north.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy import arctan2, cos, hypot, sin, sqrt, tan
from jaxtyping import Array, ArrayLike, Bool

from gltgjax.core.arrays import as_shape
from gltgjax.core.vectors import Scalar, State, Vector, angles, dot, norm
from gltgjax.launch.transfer import Transfer
from gltgjax.twobody.flight_conditions import horizon_axes


class ChainStage(NamedTuple):
    value: Array
    matrix: Array


def _time_from_periapsis(
    a: Scalar, e: Scalar, theta: Scalar, revs: Scalar | float, mu: Scalar, da: Array, de: Array, dtheta: Array
) -> tuple[Scalar, Array]:
    flatness, nearness = (1 - e) * (1 + e), 1 + e * cos(theta)
    x = sqrt(jnp.abs(flatness)) * sin(theta) / nearness
    elliptic = arctan2(x, (e + cos(theta)) / nearness) - e * x + 2 * jnp.pi * revs
    tau = jnp.where(e < 1, elliptic, e * x - jnp.arcsinh(x)) * sqrt(a**3 / mu)
    p = a * jnp.abs(flatness)
    sweep = dtheta - sin(theta) * (1 + nearness) / flatness * de
    return tau, 1.5 * tau / a * da + (p / nearness) ** 2 / sqrt(mu * p) * sweep


def inclination(latitude: Scalar, azimuth: Scalar, dlatitude: Array, dazimuth: Array) -> tuple[Scalar, Array]:
    i = arctan2(hypot(sin(latitude), cos(latitude) * cos(azimuth)), cos(latitude) * sin(azimuth))
    return i, (sin(azimuth) * sin(latitude) * dlatitude - cos(azimuth) * cos(latitude) * dazimuth) / sin(i)


def to_elements(conditions: Array, mu: Scalar) -> ChainStage:
    """Stages 2 and 6: the elements of [r, V, gamma, t, longitude, latitude, azimuth]."""
    r, speed, gamma, t, alpha, delta, azimuth = conditions
    dr, dspeed, dgamma, dt, dalpha, ddelta, dazimuth = jnp.eye(7)
    q = r * speed**2 / mu
    dq = q * (dr / r + 2 * dspeed / speed)
    level, climb = cos(gamma) ** 2, sin(gamma) * cos(gamma)

    a = r / jnp.abs(2 - q)
    da = 2 * jnp.sign(2 - q) * a**2 * (dr / r**2 + speed * dspeed / mu)
    e = hypot(q * level - 1, q * climb)
    de = ((q - 1) * level * dq + q * (2 - q) * climb * dgamma) / e
    theta = arctan2(q * climb, q * level - 1)
    dtheta = (q * (q * level - cos(2 * gamma)) * dgamma - climb * dq) / e**2
    tau, dtau = _time_from_periapsis(a, e, theta, 0.0, mu, da, de, dtheta)

    i, di = inclination(delta, azimuth, ddelta, dazimuth)
    node = alpha - arctan2(sin(delta) * sin(azimuth), cos(azimuth))
    dnode = dalpha - (cos(delta) * sin(azimuth) * cos(azimuth) * ddelta + sin(delta) * dazimuth) / sin(i) ** 2
    u = arctan2(sin(delta), cos(delta) * cos(azimuth))
    du = (cos(azimuth) * ddelta + sin(delta) * cos(delta) * sin(azimuth) * dazimuth) / sin(i) ** 2
    return ChainStage(
        jnp.stack([a, e, t - tau, i, node, u - theta]), jnp.stack([da, de, dt - dtau, di, dnode, du - dtheta])
    )


def to_ecliptic(elements: Array, obliquity: Scalar) -> ChainStage:
    """Stage 3: equatorial elements as ecliptic ones."""
    i, node, argument = elements[3:]
    di, dnode, dargument = jnp.eye(6)[3:]
    c, s = cos(obliquity), sin(obliquity)
    x, y, z = c * sin(i) * cos(node) - s * cos(i), sin(i) * sin(node), c * cos(i) + s * sin(i) * cos(node)
    shift = arctan2(s * sin(node), c * sin(i) - s * cos(i) * cos(node))
    new_i = arctan2(hypot(x, y), z)
    dnew_i = cos(shift) * di + sin(i) * sin(shift) * dnode
    dnew_node = (sin(i) * cos(shift) * dnode - sin(shift) * di) / sin(new_i)
    dnew_argument = dargument + cos(i) * dnode - cos(new_i) * dnew_node
    return ChainStage(
        jnp.stack([*elements[:3], new_i, arctan2(y, x), argument - shift]),
        jnp.vstack([jnp.eye(6)[:3], dnew_i, dnew_node, dnew_argument]),
    )


def to_radius(
    elements: Array, mu: Scalar, radius: Scalar, branch: Scalar | float, after: Scalar
) -> tuple[ChainStage, Scalar, Bool[Array, ""]]:
    """Stages 4 and 7: the first crossing of `radius` on `branch` (+1 outbound) after the time `after`.

    The output is [radius, longitude, latitude, V, longitude and latitude of the velocity, t]. With it
    come the number of periapsis passages that it lies beyond that of `elements`, and whether it exists.
    """
    a, e, periapsis_time, i, node, argument = elements
    da, de, dperiapsis_time, di, dnode, dargument = jnp.eye(6)
    conic = jnp.sign(1 - e)
    p = conic * a * (1 - e) * (1 + e)
    e_cos = p / radius - 1
    e_sin = branch * sqrt((e - e_cos) * (e + e_cos))
    theta = arctan2(e_sin, e_cos)
    dtheta = ((e_cos / e + 2 * conic * a * e / radius) * de - p / (a * radius) * da) / e_sin
    speed = sqrt(mu * (2 / radius - conic / a))
    dspeed = conic * mu / (2 * a**2 * speed) * da
    gamma = arctan2(e_sin, 1 + e_cos)
    dgamma = (dspeed / speed - da / (2 * a) + e * de / ((1 - e) * (1 + e))) / jnp.tan(gamma)

    first = periapsis_time + _time_from_periapsis(a, e, theta, 0.0, mu, da, de, dtheta)[0]
    revs = jnp.where(e < 1, jnp.ceil((after - first) / (2 * jnp.pi * sqrt(a**3 / mu))), 0.0)
    tau, dtau = _time_from_periapsis(a, e, theta, revs, mu, da, de, dtheta)

    def pointing(u: Scalar, du: Array) -> tuple[tuple[Scalar, Scalar], tuple[Array, Array]]:
        level = hypot(cos(u), cos(i) * sin(u))
        dlongitude = dnode + (cos(i) * du - sin(i) * sin(u) * cos(u) * di) / level**2
        dlatitude = (sin(i) * cos(u) * du + cos(i) * sin(u) * di) / level
        longitude, latitude = node + arctan2(cos(i) * sin(u), cos(u)), arctan2(sin(i) * sin(u), level)
        return (longitude, latitude), (dlongitude, dlatitude)

    place, dplace = pointing(argument + theta, dargument + dtheta)
    heading, dheading = pointing(argument + theta + jnp.pi / 2 - gamma, dargument + dtheta - dgamma)
    stage = ChainStage(
        jnp.stack([radius, *place, speed, *heading, periapsis_time + tau]),
        jnp.stack([jnp.zeros(6), *dplace, dspeed, *dheading, dperiapsis_time + dtau]),
    )
    return stage, revs, (jnp.abs(e_cos) < e) & ((e < 1) | (first >= after))


class Earth(NamedTuple):
    """The Earth's longitude, its state in the orbital axes, and the rates of both."""

    longitude: Scalar
    state: State
    longitude_rate: Scalar
    state_rate: State


class _Probe(NamedTuple):
    """The probe about the Sun, in the orbital axes."""

    position: Vector
    velocity: Vector
    dposition: Array
    dvelocity: Array


def earth_at(transfer: Transfer, t: Scalar) -> Earth:
    values, rates = jax.jvp(transfer.earth, (t,), (jnp.ones_like(t),))
    return Earth(*values, *rates)


def to_transition(crossing: ChainStage, earth: Earth) -> ChainStage:
    """The end of stage 4: lambda takes the place of the longitude of the velocity."""
    value, matrix = crossing
    return ChainStage(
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


def to_heliocentric(transition: Array, earth: Earth) -> ChainStage:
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
    return ChainStage(
        jnp.stack([r, speed, gamma, transition[6], earth.longitude + beta, delta, azimuth]),
        jnp.stack([up @ dposition, dspeed, dgamma, dt, dalpha, ddelta, dazimuth]),
    )


def to_heliocentric_first_order(transition: Array, earth: Earth) -> tuple[ChainStage, ChainStage]:
    """Stage 5 to first order in rho over the Earth's distance, and the paper's inclination.

    It serves for dispersions, not for aiming. The inclination is an arc cosine that is far less
    accurate than the rest, and NaN for a departure close to the ecliptic; no later stage uses it.
    """
    position, (wx, wy, wz), dposition, (dwx, dwy, dwz) = _probe(transition, earth)
    dt = jnp.eye(7)[6]
    distance, ddistance = earth.state[0], earth.state_rate[0] * dt
    beta, delta = position[1] / distance, position[2] / distance
    dbeta = (dposition[1] - beta * ddistance) / distance
    ddelta = (dposition[2] - delta * ddistance) / distance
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
    stage = ChainStage(
        jnp.stack([position[0], speed, gamma, transition[6], earth.longitude + beta, delta, azimuth]),
        jnp.stack([dposition[0], dspeed, dgamma, dt, earth.longitude_rate * dt + dbeta, ddelta, dazimuth]),
    )
    return stage, ChainStage(i, di)


def to_inclination_view(conditions: ArrayLike) -> tuple[ChainStage, Scalar]:
    """Put the inclination in the place of the azimuth, as the paper does.

    Args:
        conditions: The `value` of stage 5.

    Returns:
        The new `value` with its `matrix`, and `north`. That is +1 when heading north and -1 when south,
        which the inclination does not tell. Multiply M5 by the matrix, on the left, for the paper's form.
    """
    conditions, rows = as_shape(conditions, (7,), "conditions"), jnp.eye(7)
    i, di = inclination(conditions[5], conditions[6], rows[5], rows[6])
    north = jnp.where(cos(conditions[6]) < 0, -1.0, 1.0)
    return ChainStage(conditions.at[6].set(i), rows.at[6].set(di)), north


def from_inclination_view(view: ArrayLike, north: ArrayLike) -> ChainStage:
    """The inverse of `to_inclination_view`. It is singular when heading due east or west.

    Args:
        view, north: As `to_inclination_view` gives them.

    Returns:
        The flight conditions as `value`, which is NaN at a latitude that the orbit does not reach, and
        their `matrix`. Multiply M6 by that, on the right.
    """
    view, rows = as_shape(view, (7,), "view"), jnp.eye(7)
    delta, i = view[5:]
    azimuth = arctan2(cos(i), north * jnp.sqrt(sin(i - delta) * sin(i + delta)))
    dazimuth = (sin(azimuth) * sin(delta) * rows[5] - sin(i) * rows[6]) / (cos(azimuth) * cos(delta))
    return ChainStage(view.at[6].set(azimuth), rows.at[6].set(dazimuth))
