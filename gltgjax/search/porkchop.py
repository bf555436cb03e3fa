"""Transfers between two planets on conics, for every pair of dates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from gltgjax.core.arrays import as_float
from gltgjax.core.vectors import State, cross, norm, unit
from gltgjax.environment.bodies import BODIES, ECLIPTIC_POLE
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.runtime.programs import program
from gltgjax.twobody.lambert import lambert


class Transfers(NamedTuple):
    """The velocities at infinity on `leaving` and `arriving` (km/s), NaN where Lambert's `status` is not OK.

    `angle` is that swept about the Sun, from 0 to 2π, and `rate` (rad/s) is how fast it begins.
    """

    leaving: Float[Array, "departures arrivals 3"]
    arriving: Float[Array, "departures arrivals 3"]
    angle: Float[Array, "departures arrivals"]
    rate: Float[Array, "departures arrivals"]
    status: Int[Array, "departures arrivals"]


@program
def porkchop(
    ephemeris: Ephemeris, origin: str, destination: str, departures: ArrayLike, arrivals: ArrayLike
) -> Transfers:
    """The transfers of under one revolution, in the planets' direction, between their centres.

    `ephemeris` is about the Sun, and the two lists of dates are in TDB seconds past J2000.
    """
    departures, arrivals, pole = as_float(departures), as_float(arrivals), as_float(ECLIPTIC_POLE)
    states = jax.vmap(ephemeris.states)(jnp.concatenate([departures, arrivals]))
    first = states[: len(departures), None, ephemeris.index(origin)]
    last = states[None, len(departures) :, ephemeris.index(destination)]
    r1, r2 = first[..., :3], last[..., :3]
    arcs = lambert(r1, r2, arrivals - departures[:, None], BODIES["Sun"].mu, normal=pole)
    normal = jnp.cross(r1, r2)
    sine = jnp.copysign(jnp.linalg.norm(normal, axis=-1), normal @ pole)
    angle = jnp.arctan2(sine, jnp.sum(r1 * r2, axis=-1)) % (2 * jnp.pi)
    rate = jnp.linalg.norm(jnp.cross(r1, arcs.v1), axis=-1) / jnp.sum(r1**2, axis=-1)
    return Transfers(arcs.v1 - first[..., 3:], arcs.v2 - last[..., 3:], angle, rate, arcs.status)


@program
def departure(v_inf: ArrayLike, mu: ArrayLike, radius: ArrayLike) -> State:
    """The periapsis state, at `radius`, of the hyperbola that leaves with `v_inf` and is least inclined."""
    speed, s = norm(as_float(v_inf)), unit(as_float(v_inf))
    ahead = unit(cross(jnp.array([0.0, 0.0, 1.0]), s))
    cosine = -1 / (1 + radius * speed**2 / mu)  # of the asymptote's true anomaly
    sine = jnp.sqrt(1 - cosine**2)
    along = jnp.sqrt(speed**2 + 2 * mu / radius) * (sine * s + cosine * ahead)
    return jnp.concatenate([radius * (cosine * s - sine * ahead), along])
