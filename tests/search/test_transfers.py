"""Lunar injections without a guess, against tangential burns from which their targets were made."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gltgjax as gj
from gltgjax.core.backend import host
from gltgjax.core.drivers import to_host
from gltgjax.search.patched import aimed_at
from gltgjax.targeting.nodes import Nodes

MU, MOON, RADIUS, DAY = 398600.435507, 4902.800118, 6378.137, 86400.0
T0, PARKED = 8e8, RADIUS + 200
EPHEMERIS = gj.Ephemeris.load(["Sun", "Moon"], T0, T0 + 40 * DAY)
FORCE = gj.ZonalGravity(MU, RADIUS, [1.08262668e-3]) + gj.ThirdBodies(EPHEMERIS, ["Sun", "Moon"])
PERILUNE = gj.Event(lambda t, x: x[:3] @ x[3:], 1, "Moon")


def injection(seed, angles=(168, 178)):
    """A start, its date, the time and size of a tangential burn, and the flyby that it leads to."""
    random = np.random.default_rng(seed)
    while True:
        arrival, anomaly = T0 + random.uniform(8, 35) * DAY, np.radians(random.uniform(*angles))
        aim = np.asarray(EPHEMERIS.position("Moon", arrival)) + random.normal(size=3) * 6000
        distance = np.linalg.norm(aim)
        e = (distance - PARKED) / (PARKED - distance * np.cos(anomaly))
        eccentric = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan(anomaly / 2))
        burn = arrival - (eccentric - e * np.sin(eccentric)) * np.sqrt((PARKED / (1 - e)) ** 3 / MU)
        normal = np.cross(aim, random.normal(size=3))
        normal /= np.linalg.norm(normal)
        up = Rotation.from_rotvec(-anomaly * normal).apply(aim / distance)
        x, at = np.r_[PARKED * up, np.sqrt(MU / PARKED) * np.cross(normal, up)], random.uniform(300, 5000)
        dv = x[3:] * (np.sqrt(1 + e) - 1)
        late = gj.propagate(FORCE, x + np.r_[0, 0, 0, dv], burn, burn + DAY).state
        flight = gj.propagate(FORCE, late, burn + DAY, arrival + DAY, until=PERILUNE)
        plane = gj.bplane.geometry(flight.state - EPHEMERIS.state("Moon", flight.time), MOON)
        if flight.ok and 1800 < plane.periapsis_radius < 12000:
            start = gj.propagate(FORCE, x, burn, burn - at).state
            return start, burn - at, at, np.linalg.norm(dv), plane, float(flight.time) - (burn - at)


def goals_of(plane, polar):
    if polar:
        return {
            "periapsis_radius": plane.periapsis_radius,
            "b_angle": np.arctan2(plane.b_dot_r, plane.b_dot_t),
        }
    return {"b_dot_t": plane.b_dot_t, "b_dot_r": plane.b_dot_r}


@pytest.mark.parametrize("seed", [pytest.param(k, marks=[pytest.mark.slow] * (k > 2)) for k in range(50)])
def test_an_injection_costs_no_more_than_the_burn_that_it_was_made_from(seed):
    x0, t0, at, cost, plane, time = injection(seed)
    burn = gj.Maneuver(at) if seed % 3 == 2 else gj.Maneuver(window=(0, 5300))
    target = gj.Target(MOON, body="Moon", periapsis_time=time, **goals_of(plane, seed % 2))
    plan = gj.least_dv(gj.Problem(FORCE, x0, t0, [burn], target))
    assert plan.ok and plan.dv_total < cost + 1e-6
    assert abs(plan.estimate / plan.dv_total - 1) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "goals", [("b_dot_t", "b_dot_r"), ("periapsis_radius", "b_angle"), ("periapsis_radius",)]
)
def test_a_free_arrival_costs_no_more(goals):
    x0, t0, _, cost, plane, _ = injection(60)
    stated = goals_of(plane, True) | goals_of(plane, False)
    target = gj.Target(MOON, body="Moon", **{name: stated[name] for name in goals})
    plan = gj.least_dv(gj.Problem(FORCE, x0, t0, [gj.Maneuver(window=(0, 5300))], target))
    assert plan.ok and plan.dv_total < cost + 1e-6


@pytest.mark.slow
def test_an_injection_and_a_capture_are_planned_together():
    x0, t0, _, cost, plane, time = injection(61)
    radius = plane.periapsis_radius
    burns = [gj.Maneuver(window=(0, 5300)), gj.Maneuver(time)]
    plan = gj.least_dv(gj.Problem(FORCE, x0, t0, burns, gj.Target(MOON, body="Moon", a=radius, e=0)))
    capture = np.sqrt(plane.v_inf**2 + 2 * MOON / radius) - np.sqrt(MOON / radius)
    assert plan.ok and plan.dv_total < cost + capture + 1e-6


@pytest.mark.parametrize("seed", [100, pytest.param(110, marks=pytest.mark.slow)])
def test_an_injection_near_180_degrees_is_not_left_on_the_wrong_side_of_the_ridge(seed):
    x0, t0, _, cost, plane, time = injection(seed, (176, 184))
    target = gj.Target(MOON, body="Moon", periapsis_time=time, **goals_of(plane, False))
    plan = gj.least_dv(gj.Problem(FORCE, x0, t0, [gj.Maneuver(window=(0, 5300))], target))
    assert plan.ok and plan.dv_total < cost + 1e-6


def test_a_guess_at_an_aim_point_keeps_a_burn_at_its_crossing():
    frame = gj.RotatingFrame(EPHEMERIS, "Earth", "Moon")
    flyby = gj.Target(MOON, body="Moon", periapsis_radius=2000, rotating=frame)
    problem = gj.Problem(FORCE, [PARKED, 0, 0, 0, 7.8, 0], T0, [gj.Maneuver("rising_crossing")], flyby)
    with host():
        (event,) = Nodes.of(aimed_at(to_host(problem), np.array([5000.0, 0.0]))).events
    assert event.goals.goal_functions.names[event.goals.index[0]] == "rotating_y"
