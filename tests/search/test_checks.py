"""What a search says of its own plan: the primer vector, the time limit, and why there is none."""

import json

import jax
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.commands.cluster import ProcessGroup
from gltgjax.commands.run import run_in_group
from gltgjax.commands.shell import Progress
from gltgjax.report import advice
from gltgjax.scenario.analysis import prepare
from tests.scenario.scenarios import APPROACH, changed

MU = 398600.435507
RENDEZVOUS = {
    "initial": {"position_km": [7000, 0, 0], "velocity_km_s": [0, 6.7, 3.6]},
    "maneuvers": [{"name": "First", "at_s": 600}, {"name": "Second", "at_s": 3100}],
    "target": {"at_s": 5000, "r_vec_km": [3750, -5290, -2800], "v_vec_km_s": [6.33, 3.6, 1.96]},
}
HOHMANN = {
    "initial": {"elements": {"a_km": 7000, "e": 0, "i_deg": 30}},
    "maneuvers": [{"window_s": [100, 2000]}, {"window_s": [2500, 8000]}],
    "target": {"a_km": 9000, "e": 0},
}


def total_of(scenario):
    return gj.run(scenario).summary["dv_total_km_s"]


def test_the_slope_by_each_burns_time_is_that_of_differences():
    result = gj.run(RENDEZVOUS)
    for number, (burn, slope) in enumerate(
        zip(RENDEZVOUS["maneuvers"], result.summary["optimality"]["slopes_km_s2"], strict=True)
    ):
        early, late = (
            total_of(changed(RENDEZVOUS, **{f"maneuvers__{number}__at_s": burn["at_s"] + step}))
            for step in (-0.5, 0.5)
        )
        assert_allclose(slope, late - early, rtol=1e-4)
        assert f"Making {burn['name']} {'earlier' if late > early else 'later'} would save" in repr(result)


def test_a_burn_at_the_primers_peak_saves_what_it_promises():
    summary = gj.run(RENDEZVOUS).summary
    peak, when = summary["optimality"]["primer_peak"], summary["optimality"]["primer_peak_s"]
    added = {"name": "Added", "at_s": when, "magnitude_m_s": 0.01}
    burns = sorted([*RENDEZVOUS["maneuvers"], added], key=lambda burn: burn["at_s"])
    saving = summary["dv_total_km_s"] - total_of(changed(RENDEZVOUS, maneuvers=burns))
    assert peak > 1.1
    assert_allclose(saving, (peak - 1) * 1e-5, rtol=0.01)


def test_hohmanns_transfer_cannot_be_bettered():
    result = gj.run(HOHMANN)
    assert_allclose(result.summary["optimality"]["primer_peak"], 1, atol=1e-4)
    assert "No further small burn" in repr(result) and not result.summary["warnings"]


def test_at_its_time_limit_a_search_gives_an_unfinished_plan_that_meets_the_goals():
    problem = prepare(RENDEZVOUS).problem
    plan = gj.least_dv(problem, time_limit=1e-6)
    assert plan.ok and not plan.finished
    assert gj.least_dv(problem, time_limit=1e4).finished
    with pytest.raises(ValueError, match="positive number of seconds"):
        gj.least_dv(problem, time_limit=0)
    with pytest.raises(TypeError, match="cannot work under jit"):
        jax.jit(lambda problem: gj.least_dv(problem, time_limit=1.0))(problem)


def test_an_unfinished_plan_is_not_sampled_and_its_folder_takes_the_whole_run(tmp_path):
    stopped = gj.run(APPROACH, time_limit=1e-6, out=tmp_path).summary
    assert stopped["unfinished"] and "monte_carlo" not in stopped
    assert any("time limit" in warning for warning in stopped["warnings"])
    whole = gj.run(APPROACH, out=tmp_path).summary
    assert not whole.get("unfinished") and whole["monte_carlo"]["samples"] == 1000


def test_samples_about_another_plan_are_not_extended(tmp_path):
    gj.run(APPROACH, samples=100, out=tmp_path)
    with pytest.raises(ValueError, match="holds the samples of one that did"):
        gj.run(APPROACH, time_limit=1e-6, out=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    (tmp_path / "summary.json").write_text(json.dumps(summary | {"dv_total_km_s": 3.797}))
    with pytest.raises(ValueError, match=r"about a plan of 3,797\.000 m/s"):
        gj.run(APPROACH, out=tmp_path)
    assert gj.read_result(tmp_path).summary["monte_carlo"]["samples"] == 100


def test_a_search_tells_of_its_progress():
    class Heard(Progress):
        def describe(self, doing):
            heard.append(doing)

    heard = []
    run_in_group(HOHMANN, None, 0, None, ProcessGroup(), Heard())
    assert "Searching: no burn" in heard
    assert any(doing.endswith("m/s so far") for doing in heard)


def test_goals_are_called_overdetermined_only_if_they_outnumber_the_controls():
    one_burn = changed(RENDEZVOUS, maneuvers=[{"at_s": 600}])
    too_weak = changed(HOHMANN, maneuvers__0__magnitude_m_s=10, maneuvers__1__magnitude_m_s=10)
    assert gj.run(one_burn).summary["status"] == "overdetermined"
    assert gj.run(too_weak).summary["status"] == "infeasible"


def test_advice_does_not_ask_for_what_the_scenario_has():
    fixed, windowed = (advice.for_more_freedom(prepare(scenario)) for scenario in (RENDEZVOUS, HOHMANN))
    assert "give a burn a window" in fixed and "widen" not in fixed and "size" not in fixed
    assert "widen the windows" in windowed and "give a burn a window" not in windowed
    assert "date" not in advice.for_settling(prepare(APPROACH))
    assert "B·T" not in advice.for_settling(prepare(APPROACH))
