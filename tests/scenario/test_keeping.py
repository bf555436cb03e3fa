"""Scenarios of station-keeping, from the file to the report."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.commands.run import replay
from gltgjax.commands.shell import Progress
from gltgjax.report import flight_tables
from gltgjax.results.summary import Summary
from tests.scenario.scenarios import changed


def stated(name, **keeping):
    scenario = changed(name)
    scenario["station_keeping"] |= keeping
    return scenario


def circular(**keeping):
    """Eight revolutions of `nrho`, in the circular problem."""
    scenario = stated("nrho", **{"duration_days": 50} | keeping)
    return scenario | {"initial": {"orbit": scenario["initial"]["orbit"]}, "forces": None}


def test_the_summary_the_stored_rows_and_a_replay_are_of_the_samples_that_python_gives(tmp_path):
    result = gj.run(circular(), samples=792, seed=2, out=tmp_path)
    flown, columns = gj.load(circular()).station_keeping.monte_carlo(792, seed=2), result.samples.columns
    kept = result.samples.station_keeping
    assert result.plan.station_keeping.cycles == 8 and result.plan.station_keeping.burns_made == 0
    assert_allclose(columns["dv_total_km_s"], flown.dv_total, rtol=1e-9)
    assert_allclose(kept.per_year.dv_mean_km_s, flown.dv_per_year.mean(), rtol=1e-9)
    assert_allclose(kept.per_year.dv99_km_s, np.quantile(flown.dv_per_year, 0.99), rtol=0.01)
    assert_allclose(kept.burns_made.mean, flown.burns_made.mean())
    assert_allclose(columns["distance3_km"], flown.distances[:, 2], rtol=1e-6)
    assert "Delta-v 99 a year" in repr(gj.read_result(tmp_path))
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 2

    burns = replay(circular(), 5, 2, Progress())["replay"]["maneuvers"]
    made = flown.dv[5, :, 0][flown.dv[5, :, 0].any(axis=1)]
    assert_allclose([burn["dv_km_s"] for burn in burns], made, atol=1e-8)


def test_escapes_are_counted_and_leave_no_percentile(tmp_path):
    result = gj.run(circular(missed=1, escape_km=500), samples=792, out=tmp_path)
    sampled, columns = result.samples, result.samples.columns
    escaped = columns["status"] == "escaped"
    assert 0.1 < escaped.mean() == sampled.station_keeping.share_escaped
    assert columns["end_s"][escaped].min() < 0.8 * columns["end_s"][~escaped].min()
    assert_allclose(result.details["kept_samples"]["lost"][-1], escaped.mean())
    assert np.isnan(sampled.dv99_km_s) and "too many samples failed" in repr(result)


def test_propellant_that_is_not_on_board_is_warned_of():
    def run(on_board):
        craft = {"mass_kg": 1000, "isp_s": 220, "propellant_kg": on_board}
        return gj.run(circular() | {"spacecraft": craft}, samples=792)

    def of_the_tank(result):
        return [warning for warning in result.summary["warnings"] if "on board" in warning]

    enough = run(100)
    assert not of_the_tank(enough)
    assert "99 % of flights need up to" in of_the_tank(run(0.9 * enough.samples.propellant99_kg))[0]


def test_a_loaded_scenario_gives_the_reference_that_it_follows():
    loaded = gj.load(circular())
    kept = loaded.station_keeping
    assert_allclose(loaded.reference.at(kept.times[1:]), kept.nominal().states[0], atol=0.1)


def test_a_replay_gives_the_burns_of_a_long_flight_in_days():
    table = next(flight_tables.replay(Summary(**replay(circular(), 5, 2, Progress()))))
    assert "At (days)" in table.header


def test_enough_of_a_file_is_read_for_the_long_revolutions_near_mars(tmp_path):
    mars, t0 = gj.body("Mars"), gj.time.parse_epoch("2030-01-01")
    times = 86400.0 * np.arange(0, 1200, 10)
    radius = 1e6  # km
    rate = np.sqrt(mars.mu / radius**3)
    cos, sin, zero = np.cos(rate * times), np.sin(rate * times), 0 * times
    states = radius * np.column_stack([cos, sin, zero, -rate * sin, rate * cos, zero])
    gj.write_oem(tmp_path / "mars.oem", [gj.Segment(t0 + times, states, "Mars")])
    initial = {"file": str(tmp_path / "mars.oem"), "system": "Sun-Mars"}
    table = {"duration_days": 30, "every_days": 30, "rule": "crossing", "revolutions_ahead": 2}
    loaded = gj.load({"initial": initial, "forces": {"bodies": ["Sun"]}, "station_keeping": table})
    assert loaded.reference.duration > 687 * 86400  # two revolutions of a halo take a year of Mars


def test_an_unstable_rule_is_warned_of_at_once_and_in_the_summary():
    with pytest.warns(gj.keeping.UnstableRuleWarning):
        result = gj.run(circular(revolutions_ahead=1.5, phase_gain=0), samples=0)
    assert "linear loop is unstable" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (circular(every_days=3), "give only one of at and every_s"),
        (circular(points_days=[3]), 'points_s is for rule = "target_point"'),
        (circular(revolutions_ahead=None), "revolutions_ahead is missing"),
        (circular(revolutions_ahead=3.3), "station_keeping: revolutions must be a multiple of 0.5"),
        (circular() | {"duration_days": 3}, "duration_s has no meaning beside"),
        (circular() | {"initial": {"elements": {"a_km": 7000, "e": 0}}}, "a reference is missing"),
        (circular() | {"initial": {"file": "halo.oem"}}, "initial.system is missing"),
        (circular() | {"spacecraft": {"propellant_kg": 5}}, "propellant_kg needs mass_kg and isp_s"),
        (circular() | {"execution": {"isp_proportional": 0.01}}, "execution.isp_proportional has no meaning"),
        (stated("geo-keeping", altitude_km=400), "a deadband has either"),
        (stated("geo-keeping") | {"initial": {"geostationary_longitude_deg": 0}}, "needs an initial.epoch"),
    ],
)
def test_bad_input_is_named(scenario, message):
    with pytest.raises(ValueError, match=message):
        gj.load(scenario)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "days", "m_s_a_year"),
    [("nrho", 100, (1.0, 1.8)), ("sun-earth-l2", 365, (0.2, 1.0)), ("geo-keeping", 364, (42, 52))],
)
def test_an_example_keeps_its_flights_for_about_what_such_missions_spend(name, days, m_s_a_year):
    result = gj.run(stated(name, duration_days=days), samples=200)
    assert result.samples.failed == 0 and (result.plan.station_keeping.growth or 0) < 1
    assert m_s_a_year[0] < 1e3 * result.samples.station_keeping.per_year.dv_mean_km_s < m_s_a_year[1]
