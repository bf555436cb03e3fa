"""Periodic orbits in the ephemeris, and references from files."""

import numpy as np
import pytest
import spiceypy
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.environment.bodies import AU, DAY, SOLAR_FLUX
from gltgjax.libration.views import rotating_states
from gltgjax.scenario.analysis import prepare
from tests.libration import flights
from tests.libration.flights import ABOUT_MOON, HALO, NRHO, T0, dated, de440, reference_in

CONTINUOUS = 1e-3, 1e-6  # km and km/s
CRAFT = -1176


@pytest.fixture(scope="module")
def year():
    return reference_in(dated(orbit=NRHO), 365)


@pytest.fixture(scope="module")
def files(year, tmp_path_factory):
    """Twenty days of the NRHO, as an OEM about the Earth and as an SPK about the Moon."""
    folder, times = tmp_path_factory.mktemp("tracks"), np.arange(0, 20 * DAY + 1, 1200.0)
    states = year[2].at(times)
    with de440():
        moon = np.array([flights.state_of("Moon", "Earth", T0 + t) for t in times])
    gj.write_oem(folder / "earth.oem", [gj.Segment(T0 + times, states + moon, "Earth")], scale="TDB")
    gj.write_oem(folder / "moon.oem", [gj.Segment(T0 + times, states, "Moon")], scale="TDB")
    handle = spiceypy.spkopn(str(folder / "moon.bsp"), "test", 0)
    head = handle, CRAFT, 301, "J2000", T0, T0 + times[-1], "test"
    spiceypy.spkw13(*head, 11, len(times), states.copy(), T0 + times)
    spiceypy.spkcls(handle)
    return folder


def test_a_year_of_the_nrho_is_continuous_when_scipy_flies_each_arc(year):
    start, _, reference, _ = year
    assert (start.center, reference.duration) == ("Moon", 365 * DAY)
    assert_allclose(start.state, reference.states[0], rtol=0)
    assert (flights.gaps_by_scipy(reference, "Moon", ["Earth", "Sun"]) < CONTINUOUS).all()


def test_it_keeps_the_shape_and_the_resonance(year):
    _, _, reference, orbit = year
    times = float(orbit.period) * np.arange(55)
    apolunes = rotating_states(reference.frame, T0 + times, reference.at(times))
    circular = np.asarray(orbit.system.frame.to_rotating(0.0, orbit.state))
    assert np.linalg.norm(apolunes[:, :3] - circular[:3], axis=1).max() < 0.07 * orbit.distances[1]


def test_an_orbit_may_start_at_any_phase():
    start = reference_in(dated(orbit=NRHO | {"phase": 0.5}), 14)[0]
    assert np.linalg.norm(start.state[:3]) == pytest.approx(3300, abs=300)  # perilune


@pytest.mark.slow
def test_a_halo_about_the_sun_and_the_earth_takes_solar_pressure():
    craft = {"mass_kg": 6200, "srp": {"area_m2": 160, "cr": 1.8, "shadows": []}}
    scenario = dated(orbit=HALO) | {"forces": {"bodies": ["Sun", "Moon"]}, "spacecraft": craft}
    reference = reference_in(scenario, 730)[2]

    def sunlight(date, r):
        away = r - flights.state_of("Sun", "Earth", date)[:3]
        return 1.8 * 160 / 6200 * SOLAR_FLUX / 299_792_458e3 * AU**2 * away / (away @ away) ** 1.5

    assert (flights.gaps_by_scipy(reference, "Earth", ["Sun", "Moon"], sunlight) < CONTINUOUS).all()
    assert flights.gaps_by_scipy(reference, "Earth", ["Sun", "Moon"])[0] > 100


def test_without_an_epoch_it_is_the_circular_problem():
    start, dynamics, reference, orbit = reference_in({"initial": {"orbit": NRHO | {"phase": 0.7}}}, 20)
    assert isinstance(dynamics.force, gj.ThreeBody) and start.epoch is None
    assert_allclose(reference.at(0.3 * float(orbit.period)), orbit.state, atol=1e-5)
    assert reference.gaps().max() < 1e-5


def test_a_state_in_rotating_axes():
    stated = {"system": "earth - moon", "position_km": [9000, -200, -7e4], "velocity_km_s": [0, -0.1, 0]}
    start = prepare(dated(**stated, center="Earth") | {"duration_s": 1, "forces": {"bodies": ["Moon"]}}).start
    with de440():
        here, *near = (
            flights.rotating_position(start.state[:3] + dt * start.state[3:], T0 + dt, "Earth")
            for dt in (0, 1, -1)
        )
    assert_allclose(here, stated["position_km"], atol=1e-6)
    assert_allclose((near[0] - near[1]) / 2, stated["velocity_km_s"], atol=1e-7)


@pytest.mark.parametrize("name", ["earth.oem", "moon.bsp"])
def test_a_reference_from_a_file(year, files, name):
    _, dynamics, whole, _ = year
    read = gj.read_reference(files / name, dynamics.force, "Moon", t0=T0 + 1e5, frame=whole.frame)
    times = np.linspace(0, read.duration, 50)
    assert read.duration == pytest.approx(20 * DAY - 1e5)
    assert (np.abs(read.at(times) - whole.at(times + 1e5)) < np.repeat(CONTINUOUS, 3)).all()


def test_a_burn_in_an_oem_begins_an_arc(year, tmp_path):
    _, dynamics, whole, _ = year
    before, after = np.arange(0, 1.3e5 + 1, 1e4), np.arange(1.3e5, 2e5 + 1, 1e4)
    kicked = whole.at(1.3e5) + 1e-3 * np.eye(6)[3]
    onward = gj.ReferenceOrbit(dynamics.force, T0 + 1.3e5, [0, 7e4], [kicked] * 2).at(after[:-1] - 1.3e5)
    parts = gj.Segment(T0 + before, whole.at(before), "Moon"), gj.Segment(T0 + after[:-1], onward, "Moon")
    gj.write_oem(tmp_path / "burn.oem", parts, scale="TDB")
    read = gj.read_reference(tmp_path / "burn.oem", dynamics.force, "Moon")
    assert_allclose(read.at(after[:-1]), onward, atol=1e-4)
    assert read.gaps()[:, 1].sum() == pytest.approx(1e-3, rel=1e-4)


@pytest.mark.parametrize("name", ["moon.oem", "moon.bsp"])
def test_a_scenario_takes_as_much_of_its_file_as_there_is(year, files, name):
    scenario = {"initial": {"file": str(files / name), "system": "Earth-Moon"}} | ABOUT_MOON
    start, _, reference, orbit = reference_in(scenario, 10, spare=30)
    assert (orbit, start.center, start.notes) == (None, "Moon", ())
    assert reference.duration == pytest.approx(20 * DAY)
    assert isinstance(reference.frame, gj.RotatingFrame)
    assert_allclose(start.state, year[0].state, atol=1e-6)
    with pytest.raises(
        ValueError, match=r"initial.file: the reference ends too soon, on day 20.00 of the 25"
    ):
        reference_in(scenario, 25)


def test_forces_that_are_not_those_of_the_file_are_noted(files):
    forces = {"bodies": ["Earth", "Sun"], "body_mu_km3_s2": {"Sun": 1.0}}
    start = reference_in({"initial": {"file": str(files / "moon.oem")}, "forces": forces}, 10)[0]
    assert "do not reproduce initial.file" in start.notes[-1]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (dated(orbit=NRHO | {"resonance": "1:1"}), r"initial.orbit: .* range is 5.9\d* to 14.8\d* days"),
        (dated(orbit=NRHO | {"size_km": 1}), "only one of resonance and size_km"),
        (dated(orbit=NRHO | {"family": "L2 sothern halo"}), "initial.orbit.family.*L2 southern halo"),
        (dated(orbit=NRHO | {"system": "Moon-Earth"}), "Earth does not circle Moon"),
        (dated(orbit=NRHO | {"system": "Moon"}), "must be two bodies"),
        (dated(orbit=NRHO, system="Earth-Moon"), "only one of system and orbit"),
        (dated(orbit=NRHO) | {"forces": {"bodies": ["Sun"]}}, "Earth has no gravity in this scenario"),
        ({"initial": {"orbit": NRHO}} | ABOUT_MOON, "initial.epoch is missing.*forces.bodies"),
        ({"initial": {"orbit": NRHO, "center": "Moon"}}, "initial.center has no meaning"),
        (dated(elements={"a_km": 7000, "e": 0}), "a reference is missing"),
    ],
)
def test_bad_scenarios_are_refused_by_name(scenario, message):
    with pytest.raises(ValueError, match=message):
        reference_in(scenario, 10)


def test_bad_arguments_are_refused_by_name(year, files):
    _, dynamics, reference, orbit = year
    force, frame, ephemeris = dynamics.force, reference.frame, reference.frame.ephemeris
    about_earth = gj.RotatingFrame(ephemeris.about("Earth"), "Earth", "Moon")
    refusals = {
        "does not hold day": lambda: orbit.in_ephemeris(force, frame, T0, 500 * DAY),
        "frame's ephemeris is about Earth": lambda: orbit.in_ephemeris(force, about_earth, T0, DAY),
        "phase is a share": lambda: orbit.in_ephemeris(force, frame, T0, DAY, phase=1.0),
        "lasts 365.00 days": lambda: reference.at(366 * DAY),
        "is about Moon": lambda: gj.read_reference(files / "earth.oem", force, "Earth"),
        "does not hold the start": lambda: gj.read_reference(files / "moon.bsp", force, "Moon", t0=0.0),
        f"holds: {CRAFT}": lambda: gj.read_reference(files / "moon.bsp", force, "Moon", object_name=-5),
    }
    for message, call in refusals.items():
        with pytest.raises(ValueError, match=message):
            call()
