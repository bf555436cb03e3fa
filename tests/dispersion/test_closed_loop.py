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


def capture_without_cleanup(b_angle_deg, **tables):
    scenario = CASES["mars-capture"]
    approach = {"after": "TCM", "body": "Mars", "frame": "equator", "periapsis_altitude_km": 400}
    targets = [approach | {"b_angle_deg": b_angle_deg}, scenario["targets"][1]]
    return campaign_of(scenario | {"maneuvers": scenario["maneuvers"][::2], "targets": targets} | tables)


@pytest.mark.slow
def test_a_capture_is_found_wherever_the_periapsis_allows_one():
    """The periapses spread over thousands of km and hours, and each burn is that of the vis-viva equation."""
    execution = {"magnitude_proportional": 0.015, "pointing_proportional_mrad": 15}
    flown = capture_without_cleanup(-30, execution=execution).monte_carlo(264)
    r, v = (np.linalg.norm(part, axis=1) for part in np.split(flown.states[:, 1], 2, axis=1))
    # One in twenty has its periapsis beyond the apoapsis that is wanted.
    assert np.mean(~flown.ok & (flown.status != gj.Status.IMPACT)) < 0.06
    reachable, mu = flown.ok & (r < 12000), gj.body("Mars").mu
    assert np.sum(reachable & (r > 6500)) > 30
    needed = v - np.sqrt(mu * (2 / r - 2 / (r + 12000)))
    assert np.linalg.norm(flown.commanded[reachable, 1], axis=1) == pytest.approx(needed[reachable], abs=1e-5)


@pytest.mark.slow
def test_a_shadow_that_few_samples_enter_sends_none_of_the_others_off_the_mesh():
    """The arrivals at Mars are so wide that some, but not the plan, are eclipsed."""
    campaign = capture_without_cleanup(-90)
    flown = campaign.monte_carlo(200)
    assert flown.adaptive.mean() <= 0.01
    assert (flown.ok | (flown.status == gj.Status.IMPACT)).all()
    for sample in np.argsort(np.where(flown.ok, flown.arrivals[0].b_plane[:, 0], 0))[[0, -1]]:
        # With a free arrival the minimum is flat in the correction's direction, so sizes are compared.
        ours, adaptive = np.linalg.norm(
            [flown.commanded[sample], campaign.replay(int(sample)).commanded[0]], axis=2
        )
        assert ours == pytest.approx(adaptive, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "applies"),
    [("rendezvous", True), pytest.param("lunar-insertion", False, marks=pytest.mark.slow)],
)
def test_there_is_a_linear_headline_only_where_first_order_holds(name, applies):
    result = gj.run(CASES[name], samples=0)
    assert result.summary["linear"]["applies"] is applies
    assert ("by linear covariance" in repr(result)) == applies
    assert ("linear covariance does not apply" in repr(result)) != applies


def test_a_square_problem_meets_its_goals_on_the_first_flight_and_has_the_same_burns_when_moved(monkeypatch):
    campaign, flown, evaluate = campaign_of(CASES["mars"]), [], Shooting.evaluate

    def counted(shooting, start, controls, *rest):
        flown.append(controls.shape[1] * isinstance(shooting.propagator, OnMesh))
        return evaluate(shooting, start, controls, *rest)

    monkeypatch.setattr(Shooting, "evaluate", counted)
    samples = campaign.monte_carlo(SAMPLES)
    assert samples.ok.all() and SAMPLES <= sum(flown) < 1.1 * SAMPLES

    others = campaign.moved(campaign.problem).monte_carlo(SAMPLES)
    np.testing.assert_allclose(others.dv, samples.dv, rtol=0, atol=1e-9)
