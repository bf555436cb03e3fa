"""`load` gives a scenario's own objects, ready to differentiate."""

import equinox as eqx
import jax
import numpy as np
import pytest

import gltgjax as gj
from tests.scenario.scenarios import APPROACH, changed

COAST = changed(APPROACH, maneuvers=None, target=None, duration_s=1e4)


@pytest.fixture(scope="module")
def approach():
    loaded = gj.load(APPROACH)
    jax.make_jaxpr(lambda: loaded.campaign.plan.dv)()  # its first use is within a trace
    return loaded


def test_the_plan_and_the_samples_are_those_of_a_run(approach):
    summary = gj.run(APPROACH, samples=200, seed=3).summary
    assert isinstance(approach.problem, gj.Problem) and isinstance(approach.errors, gj.Errors)
    assert approach.plan is approach.plan and approach.campaign is approach.campaign
    assert float(approach.plan.dv_total) == summary["dv_total_km_s"]
    totals = approach.campaign.monte_carlo(200, seed=3).dv_total
    assert np.mean(totals) == pytest.approx(summary["monte_carlo"]["dv_mean_km_s"], rel=1e-12)


@pytest.mark.slow
def test_the_gradient_of_delta_v_99_is_that_of_a_difference(approach):
    def dv99(scale):
        errors = eqx.tree_at(lambda e: e.start.root, approach.errors, replace_fn=lambda root: scale * root)
        return approach.campaign.moved(approach.problem, errors).monte_carlo(200).dv99()

    np.testing.assert_allclose(jax.grad(dv99)(1.0), (dv99(1.001) - dv99(0.999)) / 0.002, rtol=1e-4)


@pytest.mark.parametrize(
    ("scenario", "part", "message"),
    [
        (COAST, "plan", "a scenario without maneuvers has no `plan`; this one has `errors`"),
        ("launch-errors", "campaign", r"a \[launch\] scenario has no `campaign`; .* gj.run"),
        (changed(APPROACH, dispersion=None), "campaign", r"states no errors; add a \[dispersion\]"),
        (changed(APPROACH, dispersion=None), "errors", "states no errors"),
    ],
)
def test_a_part_that_a_scenario_lacks_is_named(scenario, part, message):
    with pytest.raises(ValueError, match=message):
        getattr(gj.load(scenario), part)


@pytest.mark.slow
def test_a_failed_plan_is_not_ok_and_has_no_campaign():
    loaded = gj.load(changed(APPROACH, target__b_dot_t_km=100, target__b_dot_r_km=100))
    assert not loaded.plan.ok
    with pytest.raises(ValueError, match="there is no plan to disperse"):
        _ = loaded.campaign


def test_it_prints_what_it_has():
    assert repr(gj.load(COAST)) == "<Approach: a scenario without maneuvers, which has `errors`>"
