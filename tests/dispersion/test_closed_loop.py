"""Every shape of problem flies on the mesh, and its samples are those of separate adaptive solves."""

import functools

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import gltgjax as gj
from benchmarks.missions import campaign_of, scenarios, solved_again
from gltgjax.scenario.budget import linear_budget
from gltgjax.targeting.shooting import Shooting
from gltgjax.trajectory.mesh import OnMesh
from tests.dispersion.low_orbit import J2, coast, with_burn

CASES, SAMPLES = scenarios(), 776
QUICK = ("rendezvous", "fixed-stages", "mars")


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
    assert not linear.applies or linear.dv99_km_s - plan == pytest.approx(sampled - plan, rel=0.2)


def to_geostationary(x0, first, dv, second):
    """By SciPy: the delta-v to a circle in the equator, and the miss in z and radius at the `second` burn."""
    earth = gj.body("Earth")
    body, radius = (earth.mu, earth.radius, J2), np.cbrt(earth.mu * (86164.09 / (2 * np.pi)) ** 2)
    r, v = np.split(coast(with_burn(coast(x0, 0.0, first, body), dv), first, second, body), 2)
    circular = np.sqrt(earth.mu / radius) * np.cross([0, 0, 1], r) / np.hypot(*r[:2])
    return np.array([np.linalg.norm(dv) + np.linalg.norm(circular - v), r[2], np.linalg.norm(r) - radius])


@pytest.mark.slow
def test_scipy_finds_no_cheaper_way_to_geostationary_than_a_sample_does():
    """`solved_again` shares the corrector with the Monte Carlo. This judge takes only the plan as a guess."""
    campaign = campaign_of(CASES["gto"])
    flown, plan = campaign.monte_carlo(SAMPLES, seed=5), campaign.plan
    sample = np.argmax(flown.dv_total)
    x0, (first, second), dv = flown.x0[sample], flown.times[sample], flown.commanded[sample, 0]
    node = brentq(lambda time: to_geostationary(x0, first, dv, time)[1], second - 3000, second + 3000)
    cost, _, radial_miss = to_geostationary(x0, first, dv, node)
    assert abs(radial_miss) < 0.01

    @functools.cache
    def judged(*controls):  # in units of 10,000 s, km/s and 10,000 km
        times, burn = 1e4 * np.array(controls[:2]), np.array(controls[2:])
        return to_geostationary(x0, times[0], burn, times[1]) * [1, 1e-4, 1e-4]

    least = minimize(
        lambda controls: judged(*controls)[0],
        np.r_[plan.times / 1e4, plan.dv[0]],
        method="SLSQP",
        bounds=[*np.asarray(campaign.problem.windows) / 1e4, *[(None, None)] * 3],
        constraints={"type": "eq", "fun": lambda controls: judged(*controls)[1:]},
        options={"ftol": 1e-7, "eps": 1e-7},
    )
    assert least.success and abs(cost - least.fun) < 1e-5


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


def test_a_fully_determined_burn_takes_one_flight_and_is_the_same_when_moved(monkeypatch):
    campaign, flown, evaluate = campaign_of(CASES["mars"]), [], Shooting.evaluate

    def counted(shooting, start, controls, *rest):
        flown.append(controls.shape[1] * isinstance(shooting.propagator, OnMesh))
        return evaluate(shooting, start, controls, *rest)

    monkeypatch.setattr(Shooting, "evaluate", counted)
    samples = campaign.monte_carlo(SAMPLES)
    assert samples.ok.all() and SAMPLES <= sum(flown) < 1.1 * SAMPLES

    others = campaign.moved(campaign.problem).monte_carlo(SAMPLES)
    np.testing.assert_allclose(others.dv, samples.dv, rtol=0, atol=1e-9)
