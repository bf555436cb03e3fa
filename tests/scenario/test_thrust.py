"""Scenarios whose maneuvers have thrust."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.scenario.analysis import prepare
from tests.formats.ccsds_files import positions_by_oem_package
from tests.release.test_stored_runs import RECORDS, THRUST, keys, released_keys
from tests.scenario.scenarios import changed
from tests.targeting.thrusting import G0, flown

MU = 398600.435507
RAISE = {
    "initial": {"epoch": "2025-01-01", "position_km": [7000, 0, 0], "velocity_km_s": [0, 7, 3]},
    "spacecraft": {"mass_kg": 1000, "isp_s": 300},
    "maneuvers": [{"at_s": 1000, "direction": "velocity", "thrust": {"thrust_n": 500}}],
    "target": {"a_km": 8000},
}


@pytest.fixture(scope="module")
def low_thrust():
    return gj.run("low-thrust")


def test_low_thrust_has_the_keys_and_the_cost_that_were_released(low_thrust):
    assert released_keys(THRUST) <= keys(low_thrust.summary)
    released = gj.read_result(RECORDS / THRUST).summary
    # The release stopped once a round of its search saved under 1e-6 of the cost. This allows ten more.
    assert_allclose(low_thrust.summary["propellant_kg"], released["propellant_kg"], rtol=1e-5)


def test_low_thrust_comes_near_the_published_optimum_and_meets_mars_when_scipy_flies_it(low_thrust):
    scenario, result = changed("low-thrust"), low_thrust
    summary, start, target = result.summary, scenario["initial"], scenario["target"]
    assert summary["converged"] and not summary["warnings"]
    arc, y = summary["maneuvers"][0]["thrust"], [*start["position_km"], *start["velocity_km_s"], 1000]
    columns = [arc["segments"][key] for key in ("start_s", "end_s", "thrust_n", "direction")]
    for begin, end, thrust, direction in zip(*columns, strict=True):
        y = flown(y, begin, end, 132712440018, thrust, 2000, direction, arc["frame"])
    assert end == 348.795 * 86400 and max(columns[2]) <= 0.5 * (1 + 1e-9)
    assert_allclose(y[:3], target["r_vec_km"], rtol=0, atol=0.01)
    assert_allclose(y[3:6], target["v_vec_km_s"], rtol=0, atol=1e-9)
    assert 603.6 <= y[6] < 603.935
    assert_allclose(summary["propellant_kg"], 1000 - y[6], rtol=1e-10)
    values, days, _ = gj.plots.thrust(result, Figure().add_subplot()).patches[0].get_data()
    assert_allclose(values @ np.diff(days) * 86400 / (G0 * 2000), 1000 - y[6], rtol=1e-9)


def test_the_files_and_the_report_show_the_flight_that_thrusts(tmp_path):
    result = gj.run(RAISE, out=tmp_path)
    (burn,), t0 = result.summary["maneuvers"], gj.time.parse_epoch("2025-01-01")
    arc, impulse = burn["thrust"], gj.run(changed(RAISE, maneuvers__0__thrust=None)).summary["dv_total_km_s"]
    assert_allclose(burn["magnitude_km_s"] - result.summary["gravity_loss_km_s"], impulse, rtol=1e-9)
    assert_allclose(arc["ignition_s"] + arc["cutoff_s"], 2 * 1000)
    lit = flown([7000, 0, 0, 0, 7, 3, 1000], 0, arc["ignition_s"], MU)
    times = np.linspace(arc["ignition_s"] + 1, arc["cutoff_s"] - 1, 5)
    truth = [flown(lit, arc["ignition_s"], t, MU, 500, 300, (1, 0, 0), "vnb")[:3] for t in times]
    assert_allclose(
        positions_by_oem_package(tmp_path / "trajectory.oem", t0 + times), truth, rtol=0, atol=1e-3
    )
    assert_allclose(
        result.details["trajectory"][-1]["position_km"][-1], result.summary["end"]["position_km"], atol=1e-3
    )
    assert "Thrust arcs" in (tmp_path / "report.html").read_text() and "gravity loss" in str(result)
    assert not (tmp_path / "maneuvers.opm").exists()


@pytest.mark.parametrize("thrust", [{"thrust_n": 500}, None], ids=["finite", "impulse"])
def test_too_little_propellant_is_infeasible_by_the_shortfall(thrust):
    scenario = changed(RAISE, maneuvers__0__thrust=thrust)
    needed = gj.run(scenario).summary["propellant_kg"]
    summary = gj.run(changed(scenario, spacecraft__propellant_kg=needed - 12)).summary
    assert summary["status"] == "infeasible" and "12.0 kg more" in summary["message"]
    assert_allclose(summary["shortfall"]["propellant_kg"], 12)
    assert gj.run(changed(scenario, spacecraft__propellant_kg=needed + 1e-6)).summary["converged"]


def test_too_little_time_is_infeasible_by_the_thrust_that_is_lacking():
    window = {"window_s": [0, 600], "direction": "velocity", "thrust": {"thrust_n": 100, "segments": 2}}
    result = gj.run(changed(RAISE, maneuvers=[window]))
    summary, impulse = (
        result.summary,
        gj.run(changed(RAISE, maneuvers__0__thrust=None, maneuvers__0__at_s=300)),
    )
    assert summary["status"] == "infeasible" and "too little thrust for the time" in str(result)
    mean = impulse.summary["propellant_kg"] * G0 * 300 / 600
    assert_allclose(100 + summary["shortfall"]["thrust_n"], mean, rtol=5e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spacecraft": None}, "mass_kg is missing, and thrust"),
        ({"spacecraft__isp_s": None}, r"maneuvers\[1\].thrust.isp_s is missing"),
        ({"maneuvers__0__thrust__segments": 0}, "segments must be at least 1"),
        (
            {"engine": {"thrust_n": 1, "isp_s": 300}, "maneuvers__0__direction": None},
            "no maneuver can have thrust",
        ),
        ({"maneuvers__0__thrust__correct_every_s": 60}, "correct_every_s is for a window"),
        ({"guidance": {"cycle_s": 10}}, "needs errors to correct"),
        (
            {"maneuvers__0__thrust": None, "spacecraft": {"mass_kg": 9, "propellant_kg": 1}},
            "propellant_kg needs mass_kg and isp_s",
        ),
    ],
)
def test_what_cannot_be_flown_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        prepare(changed(RAISE, **changes))


@pytest.mark.slow
def test_an_insertion_is_budgeted_in_both_loops_about_its_finite_plan(tmp_path):
    result = gj.run("mars-insertion", samples=1000, out=tmp_path)
    summary, sampled, columns = (
        result.summary,
        result.summary["monte_carlo"],
        pq.read_table(tmp_path / "samples"),
    )
    assert sampled["failed"] == 0 and not summary["warnings"]
    assert summary["dv_total_km_s"] < sampled["dv99_km_s"] < summary["dv_total_km_s"] + 0.005
    assert_allclose(sampled["propellant99_kg"], np.quantile(columns["propellant_kg"], 0.99), atol=0.5)
    periapsis = sampled["targets"][0]["orbit"]["periapsis_radius_km"]
    assert (
        abs(periapsis["mean"] - summary["target"]["orbit"]["periapsis_radius_km"]) < 0.15 * periapsis["sigma"]
    )
    assert np.std(columns["period_s"]) < 0.2 * np.std(columns["open_loop_target1_period_s"])
    assert "open loop" in str(result) and "Propellant 99" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_three_apogee_burns_last_as_long_as_gsat_8s_and_no_sample_fails():
    summary = gj.run("geo-raising").summary
    assert not summary["warnings"]
    arcs = [burn["thrust"] for burn in summary["maneuvers"][:2]]
    assert_allclose([(arc["cutoff_s"] - arc["ignition_s"]) / 60 for arc in arcs], [95, 35.8], rtol=0.03)
    assert summary["monte_carlo"]["failed"] == 0 and summary["monte_carlo"]["adaptive"] < 10


@pytest.mark.slow
def test_a_finite_capture_at_mars_tends_to_the_impulse_and_low_thrust_can_lead_to_it():
    def capture(thrust, **changes):
        changes |= {"maneuvers__2__thrust": {"thrust_n": thrust}, "dispersion": None, "execution": None}
        summary = gj.run(changed("mars-capture", **changes)).summary
        assert summary["converged"] and not summary["warnings"]
        return summary

    weak, strong = capture(5e3), capture(5e4)
    assert 0 < strong["gravity_loss_km_s"] < 1e-4 and strong["dv_total_km_s"] < 1.6108  # GMAT's tutorial
    assert_allclose(weak["gravity_loss_km_s"] / strong["gravity_loss_km_s"], 100, rtol=0.05)
    cruise = {"name": "TCM", "window_days": [15, 60], "thrust": {"thrust_n": 0.02, "segments": 6}}
    assert 0 < capture(5e3, maneuvers__0=cruise)["dv_total_km_s"] - weak["dv_total_km_s"] < 0.005


@pytest.mark.slow
def test_a_long_flight_finds_the_revolution_in_which_mars_is_cheap():
    engine = {"thrust_n": 0.2, "isp_s": 2000, "segments": 30}
    long = changed(
        "low-thrust", target__at_days=900, maneuvers__0={"window_days": [0, 900], "thrust": engine}
    )
    hohmann = 5.59  # km/s, between the mean orbits
    assert gj.run(long).summary["dv_total_km_s"] < 1.05 * hohmann
