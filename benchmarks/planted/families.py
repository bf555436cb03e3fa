"""The kinds of planted problem. Each function draws one, or raises `Unsuitable`.

Where the flight must end near a body, it is flown backwards from there. The flight without the burns may then
miss the body by far, or hit it.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import gltgjax as gj
from benchmarks.planted import flights, goals
from benchmarks.planted.flights import (
    EARTH,
    FIRST,
    MOON,
    SUN,
    YEAR,
    Burn,
    Random,
    Unsuitable,
    any_direction,
    flown,
    log_uniform,
    periapsis,
    random_burns,
    state_of,
    until,
)
from gltgjax.environment.bodies import DAY, ECLIPTIC_POLE, STANDARD_GRAVITY

SMALL = 5e-4, 0.025  # km/s


class Planted(NamedTuple):
    """A `problem`, and the `cost` (km/s) of burns that are known to solve it. It may have a `thruster`."""

    problem: gj.Problem
    cost: float
    thruster: gj.Thruster | None = None
    mass: float = 1000.0

    def solved(self) -> Any:
        if self.thruster is None:
            return gj.least_dv(self.problem)
        return gj.least_propellant(self.problem, self.thruster, self.mass)


def low_orbit(random: Random) -> Planted:
    """Up to three burns over 2 to 45 revolutions, with J2."""
    a, e = random.uniform(6900, 7900), log_uniform(random, 2e-3, 0.03)
    return _in_orbit(random, flights.oblate(), a, e, log_uniform(random, 2, 45))


def high_ellipse(random: Random) -> Planted:
    """Up to three burns over 1 to 8 revolutions, with the Sun and the Moon."""
    low, high = random.uniform(6900, 12000), log_uniform(random, 25000, 200000)
    return _in_orbit(
        random, flights.cislunar(), (low + high) / 2, (high - low) / (high + low), random.uniform(1, 8)
    )


def libration_transfer(random: Random) -> Planted:
    """From a perigee towards L1 or L2 of the Sun and the Earth, to a point 30 to 180 days later.

    The flight with the burns stays beyond the Moon. That without them may fall back to the Earth.
    """
    t0, end = _date(random), random.uniform(30, 180) * DAY
    sunward = state_of("Sun", "Earth", t0)[:3]
    up = random.choice([-1, 1]) * sunward / np.linalg.norm(sunward) + 0.2 * random.normal(size=3)
    normal = np.add(ECLIPTIC_POLE, 0.3 * random.normal(size=3))
    x0 = periapsis(EARTH.mu, 6690.0, random.uniform(-0.8, -0.6), up / np.linalg.norm(up), normal)
    burns = random_burns(random, random.integers(1, 3), (0.2 * DAY, log_uniform(random, 1, 20) * DAY), SMALL)
    far_out = flown(flights.cislunar(), x0, t0, burns, 0.0, 20 * DAY)
    flight = gj.propagate(flights.cislunar(), far_out, t0 + 20 * DAY, t0 + end)
    x = np.asarray(flight.state)
    if flight.lowest < 4e5 or np.linalg.norm(x[:3]) > 3e6:
        raise Unsuitable
    target = _target(random, goals.PLACES, burns, EARTH, x, end, at=end)
    return _planted(flights.cislunar(), x0, t0, burns, target)


def lunar_flyby(random: Random) -> Planted:
    return _flyby(random, _lunar_approach(random))


def planetary_flyby(random: Random) -> Planted:
    return _flyby(random, _planetary_approach(random))


def capture(random: Random) -> Planted:
    """A correction, and a burn at the periapsis of the Moon or a planet."""
    way = random.choice([_lunar_approach, _planetary_approach])(random)
    radius, speed = np.linalg.norm(way.x.reshape(2, 3), axis=1)
    wanted = np.sqrt(way.body.mu / radius * (1 + random.uniform(0.05, 0.85)))
    braking, options = (wanted / speed - 1) * way.x[3:], {"body": way.body.name}
    if random.uniform() < 0.5:
        last = Burn(way.time, braking, gj.Maneuver("periapsis", direction="anti_velocity", **options), 1)
    else:
        braking = braking + 0.01 * any_direction(random)
        last = Burn(way.time, braking, gj.Maneuver("periapsis", **options), 3)
    flyby = _target(
        random, goals.FLYBYS, way.burns, way.body, way.x, way.time, after=len(way.burns) - 1, **options
    )
    sizes = ("a", "e", "period", "apoapsis_radius")
    orbit = _target(random, sizes, [last], way.body, way.x + np.r_[0, 0, 0, braking], way.time, **options)
    return _planted(way.force, way.x0, way.t0, [*way.burns, last], [flyby, orbit])


def chain(random: Random) -> Planted:
    """A flyby of one planet that leads to another, with a small burn before each."""
    first, second = (gj.body(name) for name in random.choice(["Venus", "Earth", "Mars"], 2, replace=False))
    force, date, cruise = flights.heliocentric(), _date(random) + YEAR, random.uniform(100, 350) * DAY
    here, there = state_of(first.name, "Sun", date), state_of(second.name, "Sun", date + cruise)
    v_inf = np.asarray(gj.lambert(here[:3], there[:3], cruise, SUN.mu, normal=ECLIPTIC_POLE).v1) - here[3:]
    if not 3 < np.linalg.norm(v_inf) < 11:
        raise Unsuitable
    passing = here + flights.leaving_periapsis(random, first, random.uniform(1.2, 4) * first.radius, v_inf)
    before = random.uniform(40, 150) * DAY
    t0, arrival = date - before, before + cruise
    early = random_burns(random, 1, (DAY, 0.6 * before), (1e-4, 5e-3))
    late = random_burns(random, 1, (before + 5 * DAY, before + 0.6 * cruise), (1e-4, 0.02))

    # The flyby is adjusted until the flight with the later burn passes the second planet.
    aim = second.radius * random.uniform(3, 10) * any_direction(random)
    for _ in range(8):
        end = flown(force, passing, t0, late, before, arrival - 10 * DAY)
        to_go = gj.kepler(end, 10 * DAY, SUN.mu)[:3] - there[:3] - aim
        stm = gj.propagate(force, passing, date, date + cruise - 10 * DAY, stm=True).stm
        passing[3:] -= np.linalg.solve(stm[:3, 3:] + 10 * DAY * stm[3:, 3:], to_go)
    if np.linalg.norm(to_go) > second.radius:
        raise Unsuitable
    time, x = until(force, end, t0, arrival - 10 * DAY, gj.Event.periapsis(second.name))
    x = x - state_of(second.name, "Sun", t0 + time)
    dated = goals.met_at("periapsis_time", first, passing - here, before)
    assist = gj.Target(first.mu, body=first.name, after=0, periapsis_altitude={"min": 200.0}, **dated)
    target = _target(random, goals.FLYBYS[:3], late, second, x, time, body=second.name)
    return _planted(force, flown(force, passing, t0, early, before, 0.0), t0, early + late, [assist, target])


def entry(random: Random) -> Planted:
    """A return to the Earth at 11 to 13 km/s: to 125 km, or for a third of them through the air to 45 km."""
    time, in_air = random.uniform(1, 10) * DAY, random.uniform() < 1 / 3
    force = flights.cislunar() + gj.Drag(mass=50.0, area=0.5 * in_air, cd=1.4)
    t0, up, gamma = _date(random), any_direction(random), np.radians(random.uniform(-15, -7))
    level = periapsis(EARTH.mu, EARTH.radius + 140, random.uniform(-1, 45), up, any_direction(random))
    x = np.r_[level[:3], np.cos(gamma) * level[3:] + np.sin(gamma) * np.linalg.norm(level[3:]) * up]
    burns = random_burns(random, random.integers(1, 3), (0.0, 0.8 * time), (2e-4, 5e-3))
    x0 = flown(force, x, t0, burns, time, 0.0)
    time, x = until(force, x, t0, time, gj.Event.radius(EARTH.radius + (35 if in_air else 115), -1))
    axes = flights.earth_axes()
    shape = {"radius": EARTH.radius, "flattening": EARTH.flattening, "orientation": axes}
    names = goals.ENTRIES[-1] if in_air else random.choice(goals.ENTRIES)
    wanted = goals.met_at(names, EARTH, x, time, np.asarray(axes.matrix(t0 + time)))
    return _planted(force, x0, t0, burns, gj.Target(EARTH.mu, **shape, **wanted))


class _Pushed(gj.Force):
    """A steady thrust from `t0` on, in a fixed direction of the VNB axes."""

    t0: Any
    direction: Any
    acceleration_at_first: Any
    exhaust_speed: Any

    def acceleration(self, t: Any, x: Any) -> Any:
        mass_share = 1 - self.acceleration_at_first * (t - self.t0) / self.exhaust_speed
        return self.acceleration_at_first / mass_share * self.direction @ gj.vnb(x)


def low_thrust(random: Random) -> Planted:
    """A steady push at part throttle, for 1 to 6 revolutions of a high orbit."""
    x0, period = _on_ellipse(random, random.uniform(15000, 42000), random.uniform(0.02, 0.4))
    end, cost, speed = random.uniform(1, 6) * period, log_uniform(random, 5e-3, 0.08), 1800 * STANDARD_GRAVITY
    push = -speed * np.expm1(-cost / speed) / end
    force = flights.oblate() + _Pushed(*map(np.asarray, (FIRST, any_direction(random), push, speed)))
    x = flown(force, x0, FIRST, [], 0.0, end)
    target = gj.Target(EARTH.mu, **goals.met_at(random.choice(goals.ELEMENTS), EARTH, x, end))
    problem = gj.Problem(flights.oblate(), x0, FIRST, [gj.Maneuver(window=(0, end))], target)
    return Planted(problem, cost, gj.Thruster(1e6 * push / random.uniform(0.4, 0.9), 1800.0))


FAMILIES: dict[str, Callable[[Random], Planted]] = {
    family.__name__: family
    for family in (
        *(low_orbit, high_ellipse, libration_transfer, lunar_flyby, planetary_flyby),
        *(chain, capture, entry, low_thrust),
    )
}


def planted(family: str, seed: int) -> Planted:
    """The problem of a family and a seed, which is always the same."""
    random = np.random.default_rng([list(FAMILIES).index(family), seed])
    while True:
        with contextlib.suppress(Unsuitable):
            return FAMILIES[family](random)


class _Approach(NamedTuple):
    """A flight from `x0` at `t0`, through `burns`, to the periapsis `x` about a `body` at `time`."""

    force: gj.Force
    x0: np.ndarray
    t0: float
    burns: list[Burn]
    body: gj.Body
    x: np.ndarray
    time: float


def _lunar_approach(random: Random) -> _Approach:
    t0, time = _date(random), random.uniform(1.5, 4) * DAY
    x = _flyby_periapsis(random, MOON, random.uniform(0.7, 1.3))
    burns = random_burns(random, random.integers(1, 3), (0.0, 0.7 * time), SMALL)
    x0 = flown(flights.cislunar(), x + state_of("Moon", "Earth", t0 + time), t0, burns, time, 0.0)
    return _Approach(flights.cislunar(), x0, t0, burns, MOON, x, time)


def _planetary_approach(random: Random) -> _Approach:
    body = gj.body(random.choice(["Venus", "Mars", "Jupiter"]))
    t0, time = _date(random), random.uniform(60, 300) * DAY
    force = gj.Legs(flights.heliocentric(), [(t0 + time - 5 * DAY, body.name)])
    x = _flyby_periapsis(random, body, random.uniform(2.5, 8))
    burns = random_burns(random, random.integers(1, 3), (0.0, 0.7 * time), SMALL)
    return _Approach(force, flown(force, x, t0, burns, time, 0.0), t0, burns, body, x, time)


def _flyby_periapsis(random: Random, body: gj.Body, speed: float) -> np.ndarray:
    radius = log_uniform(random, 1.05, 8) * body.radius
    return flights.leaving_periapsis(random, body, radius, speed * any_direction(random))


def _flyby(random: Random, way: _Approach) -> Planted:
    target = _target(random, goals.FLYBYS, way.burns, way.body, way.x, way.time, body=way.body.name)
    return _planted(way.force, way.x0, way.t0, way.burns, target)


def _in_orbit(random: Random, force: gj.Force, a: float, e: float, revolutions: float) -> Planted:
    """The goals apply at a time, or just after the last burn. A fifth of the first burns are at a node."""
    (x0, period), t0 = _on_ellipse(random, a, e), _date(random)
    end, burns = revolutions * period, list[Burn]()
    if random.uniform() < 0.2:
        count, time, x = int(random.integers(1, 1 + max(revolutions // 3, 1))), 0.0, x0
        for _ in range(count):
            time, x = until(force, x, t0, time, gj.Event(_above_the_equator, 1))
        dv = log_uniform(random, *SMALL) * any_direction(random)
        burns, end = [Burn(time, dv, gj.Maneuver("ascending_node", count=count), 3)], end + period
    opens = burns[0].time + 0.1 * period if burns else 0.0
    burns += random_burns(
        random, random.integers(1, 4 - len(burns)), (opens, opens + 0.9 * (end - opens)), SMALL
    )
    if random.uniform() < 0.35:
        x = flown(force, x0, t0, burns, 0.0, burns[-1].time)
        return _planted(force, x0, t0, burns, _target(random, goals.ELEMENTS, burns, EARTH, x, end))
    choices = goals.PLACES if random.uniform() < 0.7 else goals.ELEMENTS
    target = _target(random, choices, burns, EARTH, flown(force, x0, t0, burns, 0.0, end), end, at=end)
    return _planted(force, x0, t0, burns, target)


def _above_the_equator(t: Any, x: Any) -> Any:
    return x[2]


def _on_ellipse(random: Random, a: float, e: float) -> tuple[np.ndarray, float]:
    """A state anywhere on an ellipse in any plane, and its period."""
    elements = [a * (1 - e**2), e, random.uniform(0.1, 3), *random.uniform(-np.pi, np.pi, 3)]
    return np.asarray(gj.elements.from_classical(elements, EARTH.mu)), 2 * np.pi * np.sqrt(a**3 / EARTH.mu)


def _date(random: Random) -> float:
    return FIRST + random.uniform(0, YEAR)


def _target(
    random: Random,
    choices: Sequence[str],
    burns: list[Burn],
    about: gj.Body,
    x: Any,
    time: float,
    **options: Any,
) -> gj.Target:
    """One of the `choices` of goals that the burns have enough freedom for, as `x` meets it."""
    if not (allowed := [names for names in choices if goals.count(names) <= sum(b.freedoms for b in burns)]):
        raise Unsuitable
    return gj.Target(about.mu, **options, **goals.met_at(random.choice(allowed), about, x, time))


def _planted(force: gj.Force, x0: np.ndarray, t0: float, burns: list[Burn], target: Any) -> Planted:
    problem = gj.Problem(force, x0, t0, [burn.maneuver for burn in burns], target)
    return Planted(problem, float(sum(np.linalg.norm(burn.dv) for burn in burns)))
