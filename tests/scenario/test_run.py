"""`gj.run` on small scenarios, with what it stores."""

import json
import re

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from tests.scenario.scenarios import APPROACH, changed

MARS = 42828.375816


def table(folder):
    return {key: np.array(value) for key, value in pq.read_table(folder / "samples").to_pydict().items()}


def assert_warnings_quote_the_tables(result):
    """The figures that a warning compares are also in the tables above it."""
    shown = set(repr(result).split("Warning:")[0].split())
    pairs = [re.search(r"\((\S+) against (\S+)\)", warning) for warning in result.summary["warnings"]]
    figures = {figure for pair in pairs if pair for figure in pair.groups()}
    assert figures
    assert figures <= shown


def vectors(rows, pattern):
    return np.column_stack([rows[pattern.format(axis)] for axis in "xyz"])


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return gj.run(
        changed(APPROACH, spacecraft={"mass_kg": 900, "isp_s": 220}),
        seed=4,
        out=tmp_path_factory.mktemp("run"),
    )


def test_the_summary_is_that_of_the_stored_samples(stored):
    rows, summary = table(stored.folder), stored.summary["monte_carlo"]
    assert json.loads((stored.folder / "summary.json").read_text()) == stored.summary
    assert list(rows["sample"]) == list(range(1000))
    assert set(rows["status"]) == {"ok"}
    assert (summary["samples"], summary["failed"], stored.summary["warnings"]) == (1000, 0, [])
    assert_allclose(rows["dv_total_km_s"], np.linalg.norm(vectors(rows, "dv1_{}_km_s"), axis=1))
    assert_allclose(summary["dv_mean_km_s"], rows["dv_total_km_s"].mean())
    assert_allclose(summary["dv_sigma_km_s"], rows["dv_total_km_s"].std(ddof=1))
    assert_allclose(summary["dv99_km_s"], np.percentile(rows["dv_total_km_s"], 99))
    assert_allclose(220 * 0.00980665 * np.log(900 / (900 - summary["propellant99_kg"])), summary["dv99_km_s"])
    assert_allclose(vectors(rows, "v{}0_km_s").std(axis=0), 5e-4, rtol=0.1)
    assert_allclose(rows["b_dot_t_km"], -6800, rtol=0, atol=1e-3)


def test_the_stored_files_hold_the_flight(stored):
    burn, end = stored.summary["maneuvers"][0], stored.summary["end"]
    before, after = gj.read_oem(stored.folder / "trajectory.oem").segments
    assert_allclose(after.states[0] - before.states[-1], [0, 0, 0, *burn["dv_km_s"]], rtol=0, atol=1e-12)
    assert_allclose(after.states[-1], end["position_km"] + end["velocity_km_s"], rtol=0, atol=1e-5)
    (written,) = gj.read_opm(stored.folder / "maneuvers.opm").maneuvers
    assert_allclose(written.dv, burn["dv_km_s"], rtol=1e-15)
    assert_allclose(
        [written.epoch - before.times[0], written.delta_mass], [2e4, -stored.summary["propellant_kg"]]
    )
    assert "Approach" in (stored.folder / "report.html").read_text(encoding="utf-8")
    assert repr(gj.read_result(stored.folder)) == repr(stored)


def test_the_stored_scenario_runs_again_and_a_run_extends(stored, tmp_path):
    scenario = stored.folder / "scenario.toml"
    short = gj.run(scenario, samples=300, seed=4, out=tmp_path)
    assert "too few" in short.summary["warnings"][0]
    longer = gj.run(scenario, seed=4, out=tmp_path)
    assert_allclose(table(tmp_path)["dv1_x_km_s"], table(stored.folder)["dv1_x_km_s"], rtol=0, atol=1e-11)
    assert_allclose(longer.summary["monte_carlo"]["dv99_km_s"], stored.summary["monte_carlo"]["dv99_km_s"])


def test_another_runs_results_are_never_overwritten(stored):
    before = {path: path.read_bytes() for path in stored.folder.rglob("*.*")}
    same = stored.folder / "scenario.toml"
    for scenario, options, cause in (
        (APPROACH, {"seed": 4}, "another scenario"),
        (same, {}, "seed 4"),
        (same, {"seed": 4, "samples": 0}, "1,000"),
    ):
        with pytest.raises(ValueError, match=cause):
            gj.run(scenario, out=stored.folder, **options)
    assert {path: path.read_bytes() for path in stored.folder.rglob("*.*")} == before


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"initial__velocity_km_s": [0, 0.2, 0]}, "bound_orbit"),
        ({"target__b_dot_t_km": -100, "target__b_dot_r_km": 0}, "impact"),
        ({"maneuvers__0__magnitude_m_s": 1e-3}, "overdetermined|infeasible"),
        ({"initial__position_km": [0, 0, -5e5], "initial__velocity_km_s": [0, 0, 3]}, "asymptote_at_pole"),
    ],
)
def test_no_solution_is_a_summary_with_the_cause_and_no_numbers(changes, status, tmp_path):
    summary = gj.run(changed(APPROACH, **changes), out=tmp_path).summary
    assert summary["status"] in status.split("|")
    assert not summary["converged"]
    assert "residual" in summary["message"]
    assert summary["dv_total_km_s"] is None
    assert summary["maneuvers"][0]["dv_km_s"] is None
    assert "monte_carlo" not in summary


def test_a_coast_with_a_wide_dispersion_counts_impacts_and_warns_of_the_linear_answer(tmp_path):
    initial = {"position_km": [6700, 0, 0], "velocity_km_s": [0, 7.72, 0]}
    errors = {"frame": "rtn", "velocity_sigma_m_s": [0, 100, 0], "samples": 400}
    result = gj.run({"duration_hours": 8, "initial": initial, "dispersion": errors}, out=tmp_path)
    summary, rows, mu = result.summary, table(tmp_path), 398600.435507
    starts = np.hstack([vectors(rows, "{}0_km"), vectors(rows, "v{}0_km_s")])
    other_apsis = 2 / (2 / 6700 - starts[:, 4] ** 2 / mu) - 6700
    clear = np.abs(other_apsis - 6378.137) > 1
    assert list(rows["status"][clear]) == list(np.where(other_apsis < 6378.137, "impact", "ok")[clear])
    assert summary["monte_carlo"]["failures"] == {"impact": np.sum(~rows["ok"])}
    assert np.isnan(rows["x_end_km"][~rows["ok"]].astype(float)).all()
    k = np.argmax(rows["ok"])
    assert_allclose(vectors(rows, "{}_end_km")[k], gj.kepler(starts[k], 8 * 3600, mu)[:3], rtol=0, atol=1e-6)
    assert any("disagree on the radial sigma" in warning for warning in summary["warnings"])
    assert_warnings_quote_the_tables(result)


def test_a_warning_about_a_burn_quotes_the_budget():
    result = gj.run(changed(APPROACH, execution={"smallest_burn_m_s": 500}))  # no sample makes the burn
    for name in ("the rms of burn 1", "the ellipse after burn 1", "the arrival time after burn 1"):
        assert any(name in warning for warning in result.summary["warnings"])
    assert_warnings_quote_the_tables(result)


@pytest.mark.slow
def test_a_warning_about_a_launch_quotes_the_b_plane_table():
    wide = changed("launch-errors", dispersion__injection__gamma_sigma_mrad=150, dispersion__samples=2000)
    assert_warnings_quote_the_tables(gj.run(wide))


def test_a_sample_that_hits_the_body_is_in_the_ellipse_and_in_no_mean(tmp_path):
    errors = {"pointing_fixed_m_s": 15, "magnitude_fixed_m_s": 1}
    sampled = gj.run(changed(APPROACH, execution=errors), out=tmp_path).summary["monte_carlo"]
    rows, (burn,) = table(tmp_path), sampled["maneuvers"]
    assert sampled["failures"].keys() == {"impact"}
    assert sampled["failed"] > 20
    assert np.isfinite(rows["dv_total_km_s"]).all()
    assert (burn["made"], burn["b_plane"]["samples"]) == (1000 - sampled["failed"], 1000)
    assert_allclose(burn["b_plane"]["b_dot_t_km"], rows["after1_b_dot_t_km"].mean(), rtol=1e-12)
    assert_allclose(sampled["goals"]["b_dot_t_km"]["mean"], rows["b_dot_t_km"][rows["ok"]].mean(), rtol=1e-12)
    assert sampled["dv99_km_s"] is None


@pytest.mark.slow
def test_two_free_burns_are_solved_again_in_each_dispersed_flight(tmp_path):
    errors = {"position_sigma_km": 0.5, "velocity_sigma_m_s": 0.5, "samples": 96}
    summary = gj.run(changed("least-dv", dispersion=errors, target__i_deg=10), out=tmp_path).summary
    rows, sampled = table(tmp_path), summary["monte_carlo"]
    assert sampled["failed"] == 0
    assert not any("disagree" in warning for warning in summary["warnings"])
    assert rows["dv2_at_s"].std() > 0.1
    assert_allclose(rows["a_km"], 42164, rtol=1e-6)
    force = gj.ZonalGravity(398600.435507, 6378.137, [1.08262668e-3])
    for k in range(3):
        x, t = np.hstack([vectors(rows, "{}0_km"), vectors(rows, "v{}0_km_s")])[k], 0.0
        for burn in ("dv1", "dv2"):
            x, t = gj.propagate(force, x, t, rows[f"{burn}_at_s"][k]).state, rows[f"{burn}_at_s"][k]
            x += np.pad(vectors(rows, burn + "_{}_km_s")[k], (3, 0))
        p, e, i = gj.elements.to_classical(x, 398600.435507)[:3]
        assert_allclose([p / 42164, e, i], [1, 0, np.radians(10)], rtol=0, atol=1e-6)


def test_the_linear_percentile_has_the_long_tail_of_errors_in_proportion_to_a_random_burn():
    """The cleanup is a product of two random numbers."""
    burns = [{"at_s": 2e4}, {"at_s": 1e5, "cleanup": True}]
    errors = {"execution": {"magnitude_proportional": 0.05}, "dispersion__velocity_sigma_m_s": [8, 0, 0]}
    summary = gj.run(changed(APPROACH, maneuvers=burns, **errors), samples=8000).summary
    linear, sampled = (summary[key]["maneuvers"][1] for key in ("linear", "monte_carlo"))
    assert linear["dv99_km_s"] == pytest.approx(sampled["dv99_km_s"], rel=0.1)
    assert sampled["dv99_km_s"] > 3 * sampled["dv_rms_km_s"]  # a Gaussian's is at most 2.58 times
