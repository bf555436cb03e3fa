"""The forces of the planted problems, their random burns, and the flights that those make."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import gltgjax as gj
from gltgjax.environment.bodies import DAY

Random = np.random.Generator
EARTH, MOON, SUN = map(gj.body, ("Earth", "Moon", "Sun"))
FIRST, YEAR = 8e8, 365 * DAY  # all flights begin within about a year of that date
PLANETS = ["Sun", "Venus", "Earth", "Mars", "Jupiter"]


class Unsuitable(Exception):
    """The flight that was drawn hits a body, or misses the one that it is for. Another is drawn."""


class Burn(NamedTuple):
    """An inertial impulse at a `time` after the start, and the `maneuver` that lets a plan make it."""

    time: float
    dv: np.ndarray
    maneuver: gj.Maneuver
    freedoms: int


@functools.cache
def oblate() -> gj.Force:
    return gj.ZonalGravity(EARTH.mu, EARTH.radius, [1.08262668e-3])


@functools.cache
def ephemeris(center: str) -> gj.Ephemeris:
    bodies = PLANETS if center == "Sun" else ["Sun", "Moon"]
    return gj.Ephemeris.load(bodies, FIRST - YEAR, FIRST + 5 * YEAR, center=center)


@functools.cache
def cislunar() -> gj.Force:
    return oblate() + gj.ThirdBodies(ephemeris("Earth"), ["Sun", "Moon"])


@functools.cache
def heliocentric() -> gj.Force:
    return gj.ThirdBodies(ephemeris("Sun"), PLANETS)


@functools.cache
def earth_axes() -> gj.Orientation:
    return gj.Orientation.load("Earth", FIRST - YEAR / 4, FIRST + 1.1 * YEAR)


def state_of(body: str, center: str, date: float) -> np.ndarray:
    return np.asarray(ephemeris(center).state(body, date))


def log_uniform(random: Random, least: float, most: float) -> float:
    return float(np.exp(random.uniform(np.log(least), np.log(most))))


def any_direction(random: Random) -> np.ndarray:
    vector = random.normal(size=3)
    return vector / np.linalg.norm(vector)


def periapsis(mu: float, radius: float, c3: float, up: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The state at a periapsis that lies along `up`, in the plane that is nearest to having that `normal`."""
    ahead = np.cross(normal, up)
    return np.r_[radius * up, np.sqrt(c3 + 2 * mu / radius) * ahead / np.linalg.norm(ahead)]


def leaving_periapsis(random: Random, body: gj.Body, radius: float, v_inf: np.ndarray) -> np.ndarray:
    """The periapsis of a hyperbola, in any plane, that leaves with the velocity `v_inf`."""
    speed, normal = np.linalg.norm(v_inf), np.cross(v_inf, any_direction(random))
    normal, anomaly = normal / np.linalg.norm(normal), np.arccos(-1 / (1 + radius * speed**2 / body.mu))
    up = Rotation.from_rotvec(-anomaly * normal).apply(v_inf / speed)
    return periapsis(body.mu, radius, speed**2, up, normal)


def random_burns(
    random: Random, count: int, span: tuple[float, float], sizes: tuple[float, float]
) -> list[Burn]:
    """Burns in any direction, each in its own part of `span`. A third have a window, and a few a size."""
    burns, edges = [], np.linspace(*span, count + 1)
    for opens, closes in itertools.pairwise(edges):
        time, size, kind = random.uniform(opens, closes), log_uniform(random, *sizes), random.uniform()
        if kind < 0.35:
            maneuver, freedoms = gj.Maneuver(window=(opens, closes)), 4
        elif kind < 0.4:
            maneuver, freedoms = gj.Maneuver(time, magnitude=size), 2
        else:
            maneuver, freedoms = gj.Maneuver(time), 3
        burns.append(Burn(time, size * any_direction(random), maneuver, freedoms))
    return burns


def flown(
    force: gj.Force, x: np.ndarray, t0: float, burns: list[Burn], begin: float, end: float
) -> np.ndarray:
    """The state at `end`, from `x` at `begin`. A flight backwards takes the burns out again."""
    sense = 1 if end >= begin else -1
    for time, dv in [*((burn.time, burn.dv) for burn in burns[::sense]), (end, np.zeros(3))]:
        flight = gj.propagate(force, x, t0 + begin, t0 + time, stop_at_surface=True)
        if not (flight.ok and flight.lowest > 10):
            raise Unsuitable
        x, begin = np.asarray(flight.state) + np.r_[0, 0, 0, sense * dv], time
    return x


def until(
    force: gj.Force, x: np.ndarray, t0: float, begin: float, event: gj.Event
) -> tuple[float, np.ndarray]:
    """The time after `t0`, and the state, of the next `event`."""
    flight = gj.propagate(force, x, t0 + begin, t0 + begin + YEAR, until=event, stop_at_surface=True)
    if not flight.ok:
        raise Unsuitable
    return float(flight.time) - t0, np.asarray(flight.state)
