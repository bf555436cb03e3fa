"""Goals, crossings, transfers and plots in rotating axes."""

import tomllib

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.environment.bodies import BODIES, DAY
from gltgjax.report.page import page
from gltgjax.scenario.analysis import prepare
from tests.libration import flights
from tests.libration.flights import NRHO, T0, dated, de440, reference_in
from tests.pages import blocks

MU = BODIES["Moon"].mu
TO_PERILUNE = {
    "maneuvers": [{"at": "falling_crossing"}],
    "target": {"at": "rising_crossing", "rotating_vx_m_s": 0, "rotating_z_km": 3400},
}
APPROACHING = NRHO | {"phase": 0.7}
PARKED = {"elements": {"periapsis_altitude_km": 200, "e": 0, "i_deg": 28.5}}


@pytest.fixture(scope="module")
def reference():
    return reference_in(dated(orbit=NRHO), 14)[2]


@pytest.fixture(scope="module")
def crossing():
    return gj.run(dated(orbit=APPROACHING) | TO_PERILUNE)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def path_in(ax):
    return max((line.get_xydata() for line in ax.lines if line.get_linestyle() == "-"), key=len)


def rotating_state(x, date, center="Moon"):
    """By SPICE, with the velocity from central differences. Within `de440`."""
    here, ahead, behind = (
        flights.rotating_position(x[:3] + dt * x[3:], date + dt, center) for dt in (0, 1, -1)
    )
    return np.concatenate([here, (ahead - behind) / 2])


@given(st.floats(0, 13 * DAY), st.lists(st.floats(-1, 1), min_size=6, max_size=6))
def test_rotating_goals_about_another_body_and_their_rows_of_h(reference, t, shares):
    goals = {f"rotating_{name}": 1.0 for name in ("x", "y", "z", "vx", "vy", "vz")}
    target = gj.Target(BODIES["Earth"].mu, body="Earth", rotating=reference.frame, t0=T0, **goals)
    x = np.repeat([4e5, 1.0], 3) * shares + 1e-2
    with de440():
        expected, zero, *moved = (rotating_state(y, T0 + t, "Earth") for y in (x, 0 * x, *1e3 * np.eye(6)))
    assert_allclose(target.values(t, x), expected, atol=1e-6)
    assert_allclose(target.jacobian(t, x), (np.array(moved) - zero).T / 1e3, atol=1e-9)


def test_a_flight_stops_at_a_crossing():
    system = gj.ThreeBody.of("Earth", "Moon")
    orbit = reference_in({"initial": {"orbit": NRHO}}, 1)[3]
    flight = gj.propagate(system, orbit.state, 0.0, 20 * DAY, until=gj.Event.crossing(system.frame, -1))
    assert float(flight.time) == pytest.approx(float(orbit.period), abs=1e-3)


@pytest.mark.slow
def test_a_burn_at_one_crossing_meets_goals_at_the_next_when_scipy_flies_it(crossing):
    start, (burn,), end = (crossing.summary[key] for key in ("start", "maneuvers", "end"))
    x, others = np.ravel([start["position_km"], start["velocity_km_s"]]), ["Earth", "Sun"]
    with de440():
        before = flights.by_scipy(x, T0, T0 + burn["at_s"], "Moon", others)
        after = before + np.pad(burn["dv_km_s"], (3, 0))
        last = flights.by_scipy(after, T0 + burn["at_s"], T0 + end["at_s"], "Moon", others)
        at_burn, at_end = rotating_state(before, T0 + burn["at_s"]), rotating_state(last, T0 + end["at_s"])
    assert burn["at_s"] < 3 * DAY < end["at_s"] < 6 * DAY
    assert at_burn[4] < 0 < at_end[4]
    assert_allclose([at_burn[1], at_end[1], at_end[2]], [0, 0, 3400], atol=2e-3)
    assert abs(at_end[3]) < 1e-6


@pytest.mark.slow
def test_the_report_shows_the_flight_in_rotating_axes(crossing, ax):
    path = path_in(gj.plots.rotating(crossing, ax, plane="yz"))
    assert_allclose(path[-1], [0, 3.4], atol=1e-5)
    assert "Earth-Moon L2 southern halo" in page(crossing)


@pytest.mark.slow
def test_each_sample_burns_at_its_own_crossing_in_the_circular_problem():
    errors = {"dispersion": {"position_sigma_km": 10, "velocity_sigma_cm_s": 10}}
    loaded = gj.load({"initial": {"orbit": APPROACHING}} | TO_PERILUNE | errors)
    system, samples = loaded.problem.force, jax.device_get(loaded.campaign.monte_carlo(20))
    assert samples.ok.all()
    for x0, (time,) in zip(samples.x0[:3], samples.times, strict=False):
        alone = gj.propagate(system, x0, 0.0, 9 * DAY, until=gj.Event.crossing(system.frame, -1))
        assert time == pytest.approx(float(alone.time), abs=0.05)
    assert np.ptp(samples.times) > 100
    assert_allclose(samples.state[:, 1:3], np.tile([0, 3400], (20, 1)), atol=2e-3)


@pytest.mark.slow
def test_a_transfer_ends_on_the_nrho_and_stays_there():
    burns = [{"window_minutes": [0, 90]}, {"at_days": 5}]
    mission = {
        "forces": {"bodies": ["Moon", "Sun"]},
        "maneuvers": burns,
        "target": {"at_days": 5, "orbit": NRHO},
    }
    summary = gj.run(dated(**PARKED) | mission).summary
    end, injection = summary["end"], summary["maneuvers"][0]
    assert injection["magnitude_km_s"] > 3.1  # what it takes to reach the Moon's distance
    x, arrival, period = np.ravel([end["position_km"], end["velocity_km_s"]]), T0 + 5 * DAY, 6.56235 * DAY
    with de440():
        later = flights.by_scipy(x, arrival, arrival + period, "Earth", ["Moon", "Sun"])
        first, second = rotating_state(x, arrival, "Earth"), rotating_state(later, arrival + period, "Earth")
    for apolune in (first, second):
        assert np.linalg.norm(apolune[:3] - [13_140, 0, -70_000]) < 4000


def test_a_periodic_orbit_and_a_reference_are_drawn_smoothly(reference, ax):
    orbit = reference_in({"initial": {"orbit": NRHO}}, 1)[3]
    path = path_in(gj.plots.rotating(orbit, ax, plane="yz"))
    assert_allclose(path[[0, -1]], [[0, -70.0]] * 2, atol=1e-3)
    assert np.abs(np.diff(np.unwrap(np.arctan2(*np.diff(path, axis=0).T)))).max() < 0.25
    ax = gj.plots.rotating(reference, Figure().add_subplot(), plane="xz")
    assert ax.get_title() == "Earth-Moon rotating axes"
    with de440():
        last = flights.rotating_position(np.asarray(reference.states)[-1, :3], T0 + 14 * DAY)
    assert_allclose(path_in(ax)[-1], last[[0, 2]] / 1e3, atol=1e-5)
    with pytest.raises(ValueError, match="plane must be one of xy"):
        gj.plots.rotating(orbit, ax, plane="xx")


def test_a_coast_in_the_circular_problem_comes_round_and_is_reported_as_such():
    result = gj.run({"duration_days": 2 / 9 * 29.530589, "initial": {"orbit": NRHO}})
    assert_allclose(result.summary["end"]["position_km"], result.summary["start"]["position_km"], atol=1e-3)
    report = page(result)
    assert "circular restricted three-body problem" in report and "Inertial" not in report


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rotating_x": 0}, "rotating_x needs rotating axes"),
        ({"at": "rising_crossing", "r": 1e4}, "rising_crossing needs rotating axes"),
        ({"at": "crossing", "r": 1e4}, "at must be a time, or one of rising_crossing"),
        ({"at": "rising_crossing", "rotating_y": 5}, "rotating_y is zero at a crossing"),
    ],
)
def test_bad_targets_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        gj.Target(MU, **arguments)


def test_a_burn_at_a_crossing_needs_axes(reference):
    with pytest.raises(ValueError, match="maneuver 1 is at a crossing, so the next target needs `rotating`"):
        gj.Problem(
            reference.force, reference.states[0], T0, [gj.Maneuver("rising_crossing")], gj.Target(MU, e=0)
        )


@pytest.mark.parametrize(
    ("start", "target", "message"),
    [
        (dated(**PARKED), {"rotating_x_km": 0}, "name them in target.system"),
        (dated(**PARKED), {"rotating_x_km": 0, "system": "Earth-Moon"}, "target.system: Moon has no gravity"),
        (dated(**PARKED), {"orbit": NRHO}, "an orbit needs at_s or epoch"),
        (dated(**PARKED), {"orbit": NRHO, "at_days": 5, "e": 0}, "e has no meaning beside it"),
        (dated(**PARKED), {"at": 5, "e": 0}, "did you mean 'at_s'"),
        ({"initial": {"orbit": NRHO}}, {"a_km": 5000}, "target.a_km needs initial.epoch"),
        ({"initial": {"orbit": NRHO}}, {"rotating_x_km": 0, "system": "Sun-Earth"}, "must be that of"),
    ],
)
def test_bad_scenarios_are_refused_by_name(start, target, message):
    with pytest.raises(ValueError, match=message):
        prepare(start | {"maneuvers": [{"at_s": 0}], "target": target})


def test_the_scenario_at_the_top_of_the_manuals_page_is_valid():
    (_, scenario), _ = blocks("docs/libration.md", "toml")
    assert prepare(tomllib.loads(scenario)).start.center == "Moon"


@pytest.mark.slow
def test_the_manuals_injection_reaches_its_halo():
    _, (_, scenario) = blocks("docs/libration.md", "toml")
    summary = gj.run(tomllib.loads(scenario)).summary
    assert round(1e3 * summary["dv_total_km_s"], 1) == 5.3
    arrival = gj.time.parse_epoch("2026-12-09") + 192 * DAY
    x = np.ravel([summary["end"]["position_km"], summary["end"]["velocity_km_s"]])
    with de440():
        later = flights.by_scipy(x, arrival, arrival + 180 * DAY, "Earth", ["Moon", "Sun"])
        sun = flights.state_of("Sun", "Earth", arrival + 180 * DAY)[:3]
    assert -later[:3] @ sun / np.linalg.norm(sun) == pytest.approx(1.67e6, rel=0.05)  # a revolution later
