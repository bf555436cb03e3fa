"""Returns without a guess: from the Moon against SciPy's flights and search, to the Sun against Hohmann."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, minimize_scalar

import gltgjax as gj
from tests.twobody.orbits import apsis_speed

MU, MOON, RADIUS, MOON_RADIUS, HOUR = 398600.435507, 4902.800118, 6378.137, 1737.4, 3600.0
SUN, AU = gj.body("Sun").mu, 149597870.7
T0 = 8.9e8 + 120 * HOUR
EPHEMERIS = gj.Ephemeris.load(["Earth", "Moon"], T0, T0 + 400 * HOUR, center="Moon")
FORCE = gj.ThirdBodies(EPHEMERIS, ["Earth", "Moon"])
ENTRY = {"altitude": 122.0, "gamma": np.radians(-6.5)}

pytestmark = pytest.mark.slow


def orbit(perilune, apolune, *degrees):
    """A state from two altitudes, the inclination, node, argument and anomaly; and its period."""
    low, high = MOON_RADIUS + perilune, MOON_RADIUS + apolune
    elements = [2 * low * high / (low + high), (high - low) / (high + low), *np.radians(degrees)]
    period = 2 * np.pi * np.sqrt(((low + high) / 2) ** 3 / MOON)
    return np.asarray(gj.elements.from_classical(elements, MOON)), period


def planned(x0, burn, **goals):
    return gj.least_dv(gj.Problem(FORCE, x0, T0, [burn], gj.Target(MU, body="Earth", flattening=0, **goals)))


@pytest.fixture(scope="module")
def earth():
    times = np.linspace(0, 300 * HOUR, 601)
    return CubicSpline(times, [EPHEMERIS.state("Earth", T0 + time) for time in times])


def flown(earth, x0, time, impulse):
    """The flight about the Moon up to the first perigee, after `impulse(x)` at `time`."""

    def rates(t, x):
        r, far = x[:3], earth(t)[:3]
        pulls = [each / np.linalg.norm(each) ** 3 for each in (r, r - far, far)]
        return np.r_[x[3:], -MOON * pulls[0] - MU * (pulls[1] + pulls[2])]

    def perigee(t, x):
        relative = x - earth(t)
        return relative[:3] @ relative[3:] if np.linalg.norm(relative[:3]) < 2e5 else -1.0

    perigee.terminal, perigee.direction = True, 1
    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-11}
    x = solve_ivp(rates, (0, time), x0, **options).y[:, -1]
    return solve_ivp(
        rates,
        (time, 300 * HOUR),
        x + np.r_[0, 0, 0, impulse(x)],
        events=perigee,
        dense_output=True,
        **options,
    )


def test_a_tangential_return_costs_the_least_that_scipy_finds(earth):
    x0, period = orbit(100, 100, 157, 180, 0, 0)

    def miss(size, time):
        flight = flown(earth, x0, time, lambda x: size * x[3:] / np.linalg.norm(x[3:]))
        return np.linalg.norm((flight.y[:, -1] - earth(flight.t[-1]))[:3]) - RADIUS - 5000

    best = minimize_scalar(
        lambda time: brentq(miss, 0.76, 0.825, (time,), xtol=1e-10),
        bounds=(1.0 * HOUR, 1.1 * HOUR),
        options={"xatol": 0.5},
    )
    plan = planned(x0, gj.Maneuver(window=(0, period), direction="velocity"), periapsis_altitude=5000)
    assert plan.ok and abs(plan.dv_total - best.fun) < 1e-6 and abs(plan.times[0] - best.x) < 2
    assert np.isnan(plan.estimate)


@pytest.mark.parametrize("at", [None, 96 * HOUR])
@pytest.mark.parametrize(
    "elements", [(100, 100, 157, 180, 0, 200), (300, 300, 90, 40, 0, 0), (100, 5000, 160, 0, 30, 200)]
)
def test_a_return_enters_and_costs_no_more_than_in_half_of_its_window(earth, elements, at):
    x0, period = orbit(*elements)
    plan, *halves = (
        planned(x0, gj.Maneuver(window=period * np.array(shares)), at=at, **ENTRY)
        for shares in [(0, 1), (0, 0.5), (0.5, 1)]
    )
    assert plan.ok and plan.dv_total < min(half.dv_total for half in halves if half.ok) + 1e-6
    assert abs(plan.estimate / plan.dv_total - 1) < 0.07
    time = float(plan.end_time)
    x = flown(earth, x0, float(plan.times[0]), lambda _: plan.dv[0]).sol(time) - earth(time)
    r, v = np.linalg.norm(x.reshape(2, 3), axis=1)
    assert abs(r - RADIUS - 122) < 0.01 and abs(np.arcsin(x[:3] @ x[3:] / (r * v)) - ENTRY["gamma"]) < 1e-5


def test_sinking_towards_the_moon_is_no_earlier_entry():
    x0, _ = orbit(100, 5000, 160, 0, 30, 200)
    plan = planned(x0, gj.Maneuver("periapsis"), **ENTRY)
    assert plan.ok and plan.lowest < 98


def solar_probe(date):
    """The force and the epoch of a departure from the Earth, and the Earth's state about the Sun."""
    t0 = gj.time.parse_epoch(date)
    ephemeris = gj.Ephemeris.load(["Sun", "Earth"], t0, t0 + 400 * 24 * HOUR, center="Earth")
    force = gj.CenterSwitch(gj.ThirdBodies(ephemeris, ["Sun", "Earth"]), [(t0 + 72 * HOUR, "Sun")])
    return force, t0, -np.asarray(ephemeris.state("Sun", t0))


def to_perihelion(force, x0, t0, radius):
    target = gj.Target(SUN, body="Sun", periapsis_radius=radius)
    return gj.Problem(force, x0, t0, [gj.Maneuver(window=(0, 5400))], target)


@pytest.mark.parametrize("date", ["2028-03-10", "2028-06-20"])
@pytest.mark.parametrize("perihelion", [0.2 * AU, 0.45 * AU, 0.7 * AU])
def test_a_solar_probe_from_the_plane_of_the_earths_orbit_costs_what_hohmanns_does(date, perihelion):
    force, t0, planet = solar_probe(date)
    distance, normal = np.linalg.norm(planet[:3]), np.cross(planet[:3], planet[3:])
    up, along = planet[:3] / distance, np.cross(normal, planet[:3]) / (np.linalg.norm(normal) * distance)
    low = RADIUS + 200
    plan = gj.least_dv(to_perihelion(force, np.r_[low * up, np.sqrt(MU / low) * along], t0, perihelion))
    v_inf = planet[3:] @ along - apsis_speed(SUN, distance, perihelion)
    assert plan.ok and np.linalg.norm(plan.state[:3]) == pytest.approx(perihelion)
    assert plan.dv_total == pytest.approx(np.sqrt(v_inf**2 + 2 * MU / low) - np.sqrt(MU / low), rel=0.005)


def test_a_perihelion_is_not_met_by_an_apsis_of_the_parking_orbit():
    """A small burn gives the conic about the Sun that perihelion for a moment, without any escape."""
    force, t0, _ = solar_probe("2028-06-20")
    problem = to_perihelion(force, [6578.137, 0, 0, 0, 6.841, 3.714], t0, 0.45 * AU)
    assert gj.solve(problem).status == gj.Status.EVENT_NOT_FOUND
