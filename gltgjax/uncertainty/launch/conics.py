"""The stages of the launch-error chain that stay on one conic: 2, 3, 4, 6 and 7.

Stages are numbered as the sections of Da Riva, Fraga and Liñán, "The Influence of Launching Errors on
the Trajectory of Space Probes". Each returns its output and its hand-derived matrix. A name that
starts with d is a row of derivatives with respect to the stage's input.

Elements are [a, e, time of the nearest periapsis, i, node, argument of periapsis], with a > 0 on a
hyperbola too. They are singular at e = 0, e = 1 and sin i = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.numpy import arctan2, cos, hypot, sin, sqrt
from jaxtyping import Array, Bool

from gltgjax.core.vectors import Scalar


class Stage(NamedTuple):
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


def to_elements(conditions: Array, mu: Scalar) -> Stage:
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
    return Stage(
        jnp.stack([a, e, t - tau, i, node, u - theta]), jnp.stack([da, de, dt - dtau, di, dnode, du - dtheta])
    )


def to_ecliptic(elements: Array, obliquity: Scalar) -> Stage:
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
    return Stage(
        jnp.stack([*elements[:3], new_i, arctan2(y, x), argument - shift]),
        jnp.vstack([jnp.eye(6)[:3], dnew_i, dnew_node, dnew_argument]),
    )


def to_radius(
    elements: Array, mu: Scalar, radius: Scalar, branch: Scalar | float, after: Scalar
) -> tuple[Stage, Scalar, Bool[Array, ""]]:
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
        return (node + arctan2(cos(i) * sin(u), cos(u)), arctan2(sin(i) * sin(u), level)), (
            dlongitude,
            dlatitude,
        )

    place, dplace = pointing(argument + theta, dargument + dtheta)
    heading, dheading = pointing(argument + theta + jnp.pi / 2 - gamma, dargument + dtheta - dgamma)
    stage = Stage(
        jnp.stack([radius, *place, speed, *heading, periapsis_time + tau]),
        jnp.stack([jnp.zeros(6), *dplace, dspeed, *dheading, dperiapsis_time + dtau]),
    )
    return stage, revs, (jnp.abs(e_cos) < e) & ((e < 1) | (first >= after))
