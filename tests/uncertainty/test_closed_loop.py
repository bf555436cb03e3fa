"""Every shape of problem flies on the mesh, and its samples are those of separate adaptive solves."""

import numpy as np
import pytest

import gltgjax as gj
from benchmarks.missions import campaign_of, scenarios, solved_again
from gltgjax.scenario.budget import linear_budget
from gltgjax.targeting.shooting import Shooting
from gltgjax.trajectory.mesh import OnMesh

CASES, SAMPLES = scenarios(), 776
QUICK = ("gto", "rendezvous", "fixed-stages", "mars")


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in CASES if "target" in CASES[n]],
)
def test_samples_stay_on_the_mesh_meet_the_goals_and_cost_the_least(name):
    campaign = campaign_of(CASES[name])
    flown = campaign.monte_carlo(SAMPLES, seed=5)
    assert flown.adaptive.mean() < 0.01
    assert (flown.ok | (flown.status == gj.Status.IMPACT)).all() and flown.ok.mean() > 0.99
    for sample in np.flatnonzero(flown.ok)[:4]:
        miss, excess = solved_again(campaign, flown, sample)
        assert miss <= 1 and excess <= 1

    plan, linear = float(campaign.plan.dv_total), linear_budget(campaign)
    sampled = np.quantile(flown.dv_total[flown.ok], 0.99)
    assert linear.applies or name == "lunar-insertion"
    assert not linear.applies or linear.dv.dv99_km_s - plan == pytest.approx(sampled - plan, rel=0.2)


@pytest.mark.slow
def test_no_sample_of_a_burn_near_180_degrees_ends_at_the_dearer_minimum():
    """The two minima are some ten seconds apart, so the earliest and the latest burns are at risk."""
    campaign = campaign_of(CASES["lunar-injection"])
    flown = campaign.monte_carlo(SAMPLES)
    for sample in np.argsort(flown.times[:, 0])[[0, 1, -2, -1]]:
        miss, excess = solved_again(campaign, flown, sample)
        assert miss <= 1 and excess <= 0.1


@pytest.mark.slow
def test_a_shadow_that_few_samples_enter_sends_none_of_the_others_off_the_mesh():
    """With no cleanup the arrivals at Mars are so wide that some, but not the plan, are eclipsed."""
    scenario = CASES["mars-capture"]
    approach = {"after": "TCM", "body": "Mars", "frame": "equator", "periapsis_altitude_km": 400}
    targets = [approach | {"b_angle_deg": -90}, scenario["targets"][1]]
    campaign = campaign_of(scenario | {"maneuvers": scenario["maneuvers"][::2], "targets": targets})
    flown = campaign.monte_carlo(200)
    assert flown.adaptive.mean() <= 0.01
    assert (flown.ok | (flown.status == gj.Status.IMPACT)).all()
    for sample in np.argsort(np.where(flown.ok, flown.arrivals[0].b_plane[:, 0], 0))[[0, -1]]:
        assert flown.dv[sample] == pytest.approx(campaign.replay(int(sample)).dv[0], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "applies"),
    [("rendezvous", True), pytest.param("lunar-insertion", False, marks=pytest.mark.slow)],
)
def test_there_is_a_linear_headline_only_where_first_order_holds(name, applies):
    result = gj.run(CASES[name], samples=0)
    assert result.summary["linear"]["applies"] is applies
    assert ("by linear covariance" in repr(result)) == applies
    assert ("linear covariance does not apply" in repr(result)) != applies


def test_a_square_problem_meets_its_goals_on_the_first_flight_and_when_moved(monkeypatch):
    campaign, flown, evaluate = campaign_of(CASES["mars"]), [], Shooting.evaluate

    def counted(shooting, start, controls, *rest):
        flown.append(controls.shape[1] * isinstance(shooting.propagator, OnMesh))
        return evaluate(shooting, start, controls, *rest)

    monkeypatch.setattr(Shooting, "evaluate", counted)
    samples = campaign.monte_carlo(SAMPLES)
    assert samples.ok.all() and SAMPLES <= sum(flown) < 1.1 * SAMPLES

    # A moved campaign has no response surface, so it reaches the same burns by another way.
    flown.clear()
    others = campaign.moved(campaign.problem).monte_carlo(SAMPLES)
    assert sum(flown) >= 2 * SAMPLES
    np.testing.assert_allclose(others.dv, samples.dv, rtol=0, atol=1e-9)
