"""Deadbands, against what the perturbations that they work against should cost."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import gltgjax as gj
from gltgjax import keeping
from gltgjax.keeping.geostationary import in_slot

EARTH, DAY = gj.body("Earth"), 86400.0
YEAR = 365.25 * DAY
GEOSTATIONARY = (EARTH.mu / EARTH.spin**2) ** (1 / 3)
BOX = np.radians(0.05)


def geostationary(date, longitude, duration=YEAR):
    t0 = gj.time.parse_epoch(date)
    t1 = t0 + duration + 20 * DAY
    axes = gj.Orientation.load("Earth", t0, t1)
    field = gj.HarmonicGravity.load("Earth", t0, t1, 3, axes=axes)
    force = field + gj.ThirdBodies(gj.Ephemeris.load(["Sun", "Moon"], t0, t1), ["Sun", "Moon"])
    rule = keeping.GeostationaryBox(axes, longitude, BOX, BOX)
    start = keeping.InitialOrbit(force, in_slot(axes, t0, longitude), t0)
    return gj.StationKeeping(start, rule, duration=duration, every=7 * DAY), t0


def secular_drift(t):
    """The yearly drift of the orbit's pole (rad), from the Sun and the Moon as rings (Soop's handbook)."""
    obliquity, tilt = np.radians([23.44, 5.145])
    node = np.radians(125.045 - 1934.136 * t / (100 * YEAR))
    c, s = np.cos(obliquity), np.sin(obliquity)
    to_equator = np.array([[1, 0, 0], [0, c, -s], [0, s, c]])
    lunar = to_equator @ [np.sin(tilt) * np.sin(node), -np.sin(tilt) * np.cos(node), np.cos(tilt)]
    rings = [(1.32712e11 / 1.495979e8**3, to_equator[:, 2]), (4902.8 / (384400.0**3 * 0.9955), lunar)]
    rate = sum(0.75 * tide / EARTH.spin * pole[2] * np.cross([0, 0, 1], pole) for tide, pole in rings)
    return np.linalg.norm(rate) * YEAR


@pytest.mark.slow
@pytest.mark.parametrize("date", ["2024-06-01", "2033-06-01"])
def test_north_south_costs_what_the_moons_node_says_and_the_box_is_held(date):
    kept, t0 = geostationary(date, np.radians(117.0), 2 * YEAR)
    flown = kept.nominal()
    years = float(flown.duration) / YEAR
    north_south, east_west = np.linalg.norm(flown.dv[0], axis=-1).sum(axis=0) / years
    expected = secular_drift(t0 + YEAR) * GEOSTATIONARY * EARTH.spin
    assert 0.040 < expected < 0.052
    assert_allclose(north_south, expected, rtol=0.06)  # a whole burn more or less is 5 %
    assert 0.0017 < east_west < 0.0024  # 117° east is the worst longitude
    eccentricity = 2e-4  # from the Moon and from single burns; it swings the longitude by twice as much
    assert flown.distances.max() < GEOSTATIONARY * np.hypot(BOX + 2 * eccentricity, BOX)


@pytest.mark.slow
def test_drag_make_up_is_the_integral_of_the_drag():
    altitude, days = 400.0, 20
    gravity, drag = gj.ZonalGravity(EARTH.mu, EARTH.radius), gj.Drag(mass=100.0, area=6.0, cd=2.2)
    radius = EARTH.radius + altitude
    x0 = np.array([radius, 0, 0, 0, *np.sqrt(EARTH.mu / radius) * np.array([0.6, 0.8])])
    rule = keeping.AltitudeBand(EARTH.mu, EARTH.radius, altitude, 1.0)
    errors = gj.Errors(execution=gj.Gates(magnitude_proportional=0.02))
    start = keeping.InitialOrbit(gravity + drag, x0, 0.0)
    samples = gj.StationKeeping(start, rule, errors, duration=days * DAY, every=DAY / 8).monte_carlo(8)

    def with_drag_integral(t, y):
        return np.r_[y[3:6], gravity(t, y[:6]), np.linalg.norm(drag(t, y[:6]))]

    period = float(rule.period)
    a_revolution = solve_ivp(with_drag_integral, (0, period), np.append(x0, 0), "DOP853", rtol=1e-8).y[6, -1]
    assert samples.ok.all()
    assert_allclose(samples.dv_total, a_revolution * days * DAY / period, rtol=0.05)
    sinks = a_revolution * (DAY / 8) / np.pi  # km between two checks, since da = 2 dv / n
    assert 1.0 < samples.distances.max() < 1.0 + 1.05 * sinks


def test_a_box_needs_a_geostationary_start():
    start = keeping.InitialOrbit(gj.ZonalGravity(EARTH.mu, EARTH.radius), [7000, 0, 0, 0, 7.5, 0], 0.0)
    rule = keeping.GeostationaryBox(gj.Orientation.load("Earth", 0.0, 30 * DAY), 0.0, BOX)
    with pytest.raises(ValueError, match="the start is 7,000 km from the centre"):
        gj.StationKeeping(start, rule, duration=14 * DAY, every=7 * DAY)
    with pytest.raises(ValueError, match="without one, give `every`"):
        gj.StationKeeping(start, rule, duration=14 * DAY, at="apoapsis")


@pytest.mark.slow
def test_a_white_acceleration_spreads_the_altitude_as_a_random_walk_wherever_the_samples_are():
    """The samples drift far along an orbit whose plane turns, so each needs the noise in its own axes."""
    gravity, radius, white = gj.ZonalGravity(EARTH.mu, EARTH.radius, [1.08263e-3]), 6800.0, 1e-7
    x0 = np.array([radius, 0, 0, 0, *np.sqrt(EARTH.mu / radius) * np.array([0.6, 0.8])])
    rule = keeping.AltitudeBand(EARTH.mu, EARTH.radius, radius - EARTH.radius, 100.0)
    start, spread = keeping.InitialOrbit(gravity, x0, 0.0), gj.StateCovariance([10, 0, 0, 0, 0, 0])
    errors = gj.Errors(spread, acceleration=gj.RandomAcceleration(white=white))
    samples = gj.StationKeeping(start, rule, errors, duration=6 * DAY, every=DAY).monte_carlo(792)

    def energy(x):
        r = np.linalg.norm(x[:, :3], axis=1)
        oblate = 1.08263e-3 * (EARTH.radius / r) ** 2 * (1.5 * (x[:, 2] / r) ** 2 - 0.5)
        return np.sum(x[:, 3:] ** 2, axis=1) / 2 - EARTH.mu / r * (1 - oblate)

    expected = np.linalg.norm(x0[3:]) * white * np.sqrt(6 * DAY)
    assert not samples.burns_made.any()
    assert_allclose(np.std(energy(samples.state) - energy(samples.x0)), expected, rtol=4 / np.sqrt(2 * 792))
