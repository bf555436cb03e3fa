"""Every shipped example does what its title says."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.commands.porkchop import survey
from gltgjax.commands.transfer import write_scenario
from gltgjax.environment.bodies import BODIES
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.shipped import examples
from tests.scenario.scenarios import changed

APPLICATIONS = ["least-dv", "fixed-stages", "intercept", "rendezvous", "deorbit"]
MISSIONS = ["gto", "lunar-orbit", "mars-capture", "galileo"]
# As flown: the altitudes (km) of the flybys, and the burns in deep space (km/s). Cassini's second is rounded.
TOURS = {"cassini": ([284, 600, 1166], 0.45), "clipper": ([884], 0.0)}


def solved(scenario, **options):
    result = gj.run(scenario, **options)
    assert result.summary["converged"]
    assert result.summary["warnings"] == []
    assert result.summary["name"][:20] in repr(result)
    return result.summary


def test_none_is_left_out_below():
    others = ["mars", "mars-campaign", "artemis2", "guided-escape", "launch-errors", "box-wing"]
    others += ["sun-synchronous"]  # in test_bodies.py
    others += ["mars-protected"]  # in test_optimize.py
    others += ["mars-lander"]  # in test_entry.py
    others += ["nrho", "sun-earth-l2", "geo-keeping"]  # in test_keeping.py
    others += ["mars-navigated"]  # in test_navigation.py
    others += ["low-thrust", "mars-insertion", "geo-raising"]  # in test_thrust.py
    assert sorted(examples()) == sorted([*APPLICATIONS, *MISSIONS, *TOURS, *others])


@pytest.mark.parametrize("name", APPLICATIONS)
def test_an_application_meets_its_goals_when_flown_again(name):
    summary, problem = solved(name), prepare(name).problem
    x, t = problem.x0, 0.0
    for burn in [*summary["maneuvers"], {"at_s": summary["end"]["at_s"], "dv_km_s": [0, 0, 0]}]:
        x, t = (
            gj.propagate(problem.force, x, t, burn["at_s"]).state + np.pad(burn["dv_km_s"], (3, 0)),
            burn["at_s"],
        )
    assert np.abs(problem.target.miss(t, x)).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("name", MISSIONS)
def test_a_mission_has_a_budget_and_a_report_with_a_spread_for_each_target(name, tmp_path):
    summary = gj.run(name, samples=1000, out=tmp_path).summary
    sampled, plan = summary["monte_carlo"], summary["dv_total_km_s"]
    assert sampled["failed"] == 0 and sampled["adaptive"] < 10
    assert plan < sampled["dv99_km_s"] < plan + 0.2
    page, columns = (tmp_path / "report.html").read_text(), pq.read_table(tmp_path / "samples")
    spreads, lone = sampled["targets"], name == "gto"
    assert len(spreads) == (1 if lone else 2)
    assert ("Orbit dispersion" in page) == any("orbit" in spread for spread in spreads)
    for number, spread in enumerate(spreads, 1):
        assert (lone or spread["name"] in page) and ("b_plane" in spread) != ("orbit" in spread)
        prefix = "" if lone else f"target{number}_"
        for key, goal in spread["goals"].items():
            assert_allclose(np.mean(columns[f"{prefix}{key}"]), goal["mean"], atol=1e-6)
    if name == "mars-capture":
        assert plan <= 1.6108  # GMAT's tutorial


@pytest.mark.slow
@pytest.mark.parametrize("name", TOURS)
def test_a_tour_is_found_from_its_dates_near_to_how_it_was_flown(name):
    summary, (altitudes, cost) = solved(name), TOURS[name]
    flybys = [target["flyby"] for target in summary["targets"]]
    found = [flyby["periapsis_radius_km"] - flyby["body_radius_km"] for flyby in flybys]
    assert_allclose(found[: len(altitudes)], altitudes, rtol=0.11)
    assert_allclose(summary["dv_total_km_s"], cost, atol=0.01)
    assert (summary["optimality"].get("primer_peak") or 0) < 10  # noise would put Cassini's at 68


def test_mars_samples_meet_the_target_when_flown_again(tmp_path):
    summary, problem = solved("mars", out=tmp_path), prepare("mars").problem
    assert summary["maneuvers"][0]["reference"]["difference_km_s"] < 1e-7
    assert (summary["monte_carlo"]["samples"], summary["monte_carlo"]["failed"]) == (10000, 0)
    assert_allclose(summary["monte_carlo"]["dv99_km_s"], 0.0100, atol=4e-4)
    rows = (
        pq.read_table(tmp_path / "samples")
        .sort_by("dv_total_km_s")
        .take([0, 5000, 9997, 9998, 9999])
        .to_pylist()
    )
    burn, end = problem.t0 + 15 * 86400, problem.t0 + problem.target.end_time
    for row in rows:
        x = [row[f"{axis}0_km"] for axis in "xyz"] + [row[f"v{axis}0_km_s"] for axis in "xyz"]
        x = gj.propagate(problem.force, x, problem.t0, burn, tol=1e-14).state
        x += np.array([0, 0, 0, *(row[f"dv1_{axis}_km_s"] for axis in "xyz")])
        plane = gj.bplane.geometry(
            gj.propagate(problem.force, x, burn, end, tol=1e-14).state, problem.target.mu
        )
        assert_allclose(
            [plane.b_dot_t, plane.b_dot_r, plane.time_to_periapsis], [2100, -6400, 0], rtol=0, atol=0.05
        )
    assert [segment.center for segment in gj.read_oem(tmp_path / "trajectory.oem").segments] == [
        "Earth",
        "Sun",
        "Sun",
        "Mars",
    ]


@pytest.mark.slow
def test_the_transfer_that_porkchop_chooses_runs_as_a_scenario(tmp_path):
    ranges = ("2026-10-01", "2026-12-01"), ("2027-07-01", "2027-10-01")
    found = survey(("Earth", "Mars"), ranges, 5.0, "c3", tmp_path / "plot.png")
    write_scenario(found, tmp_path / "transfer.toml")
    summary = solved(tmp_path / "transfer.toml", samples=1000)
    assert summary["dv_total_km_s"] < 0.001
    assert summary["monte_carlo"]["failed"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("heights", [(400.0, 33000.0), (500.0, 500.0)])
def test_porkchop_adds_a_capture_into_the_orbit_that_is_asked_for(heights, tmp_path):
    ranges = ("2026-10-01", "2026-12-01"), ("2027-07-01", "2027-10-01")
    found = survey(("Earth", "Mars"), ranges, 5.0, "c3", tmp_path / "plot.png")
    cost = write_scenario(found, tmp_path / "capture.toml", heights)["capture_km_s"]
    summary = solved(tmp_path / "capture.toml", samples=1000)
    mars, end = BODIES["Mars"], summary["end"]
    a, e = gj.elements.to_classical(end["position_km"] + end["velocity_km_s"], mars.mu, size="a")[:2]
    assert_allclose([a * (1 - e) - mars.radius, a * (1 + e) - mars.radius], heights, atol=0.2)
    escape, speed = 2 * mars.mu / (mars.radius + heights[0]), summary["targets"][0]["flyby"]["v_inf_km_s"]
    assert_allclose(cost, np.sqrt(speed**2 + escape) - np.sqrt(escape - mars.mu / a), atol=1e-4)
    assert_allclose(summary["dv_total_km_s"], cost, atol=1e-3)
    assert summary["monte_carlo"]["failed"] == 0 and not summary["warnings"]


@pytest.mark.slow
def test_each_correction_of_the_mars_campaign_shrinks_the_ellipse():
    sampled = solved("mars-campaign", samples=2000)["monte_carlo"]
    assert sampled["failed"] == 0
    assert np.all(np.diff([burn["b_plane"]["semi_major_km"] for burn in sampled["maneuvers"]]) < 0)


@pytest.mark.slow
def test_artemis2_agrees_with_the_flown_burn():
    summary = solved("artemis2")
    assert summary["maneuvers"][0]["reference"]["difference_km_s"] < 5e-5
    assert summary["monte_carlo"]["failed"] == 0


@pytest.mark.slow
def test_guidance_takes_out_the_engines_errors():
    assert solved("guided-escape")["guidance"]["improvement"] > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "earth",
    [{}, {"launch__earth_longitude_deg": None, "launch__epoch": "2031-01-30"}],
    ids=["circle", "real"],
)
def test_launch_errors_agree_both_ways(earth):
    summary = solved(changed("launch-errors", **earth))
    assert_allclose(summary["monte_carlo"]["miss_sigma"], summary["linear"]["miss_sigma"], rtol=0.03)
    assert max(summary["launch"]["errors"], key=lambda error: error["shares"])["name"] == "speed"


@pytest.mark.slow
def test_the_box_wing_is_eclipsed_once_a_revolution():
    summary = solved("box-wing", samples=300)
    entries = [eclipse["penumbra_entry_s"] for eclipse in summary["eclipses"]]
    assert len(entries) == 13
    assert_allclose(np.diff(entries), 2 * np.pi * np.sqrt(7714.4**3 / 398600.4), rtol=3e-3)
