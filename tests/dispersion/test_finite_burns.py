"""Finite burns in the Monte Carlo, in open loop and under guidance."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from tests.dispersion.insertion import ISP, MASS, MU, PERIOD, THRUST, errors, problem, vehicle
from tests.targeting.thrusting import G0, flown

SAMPLES = 1000


@pytest.fixture(scope="module")
def campaign():
    return gj.Campaign(problem(), errors(), vehicle=vehicle())


@pytest.fixture(scope="module")
def samples(campaign):
    return campaign.monte_carlo(SAMPLES)


def orbits(states):
    """The periapsis and the apoapsis radius of each state."""
    r, v = np.linalg.norm(states[:, :3], axis=1), np.linalg.norm(states[:, 3:6], axis=1)
    a, h = 1 / (2 / r - v**2 / MU), np.linalg.norm(np.cross(states[:, :3], states[:, 3:6]), axis=1)
    e = np.sqrt(1 - h**2 / (MU * a))
    return np.stack([a * (1 - e), a * (1 + e)], axis=1)


def test_scipy_flies_the_stored_thrusts_to_the_same_orbit_and_mass(samples):
    assert samples.ok.all() and not samples.adaptive.any()
    (fired,) = samples.firings
    for k in np.argsort(samples.propellant)[[0, SAMPLES // 2, -1]]:
        (ignition, cutoff), (thrust,) = fired.times[k], fired.thrusts[k]
        y, newtons = flown([*samples.x0[k], samples.masses[k, 0]], 0, ignition, MU), np.linalg.norm(thrust)
        y = flown(y, ignition, cutoff, MU, newtons, fired.isp[k], thrust / newtons, "vnb")
        assert_allclose(orbits(y[None]), orbits(samples.state[k, None]), rtol=0, atol=0.01)
        assert_allclose(y[6], samples.masses[k, 1], rtol=0, atol=1e-3)


def test_each_error_of_the_engine_has_its_stated_sigma(samples):
    (fired,) = samples.firings
    sigmas = np.std([np.linalg.norm(fired.thrusts[:, 0], axis=1) / THRUST, fired.isp / ISP], axis=1)
    assert_allclose([*sigmas, np.std(samples.masses[:, 0])], [5e-3, 5e-3, 5.0], rtol=0.08)


def test_the_samples_spread_about_the_finite_plan_as_the_linear_covariance_says(campaign, samples):
    linear, plan = campaign.linear(), campaign.plan
    misses = orbits(samples.state) - orbits(np.asarray(plan.state)[None])
    assert np.all(np.abs(misses.mean(axis=0)) < 4 * misses.std(axis=0) / np.sqrt(SAMPLES))
    assert_allclose(np.linalg.norm(linear.masses[-1]), np.std(samples.masses[:, -1]), rtol=0.08)
    assert_allclose(np.linalg.norm(linear.dv[0]), np.sqrt(np.var(samples.dv[:, 0], axis=0).sum()), rtol=0.08)


def test_a_timer_leaves_the_thrusts_error_in_the_burn_and_an_accelerometer_does_not(samples):
    timed = gj.Campaign(problem(), errors(), vehicle=vehicle(cutoff="timer")).monte_carlo(SAMPLES)

    def error(of):
        return np.std(of.dv_total / np.linalg.norm(of.commanded[:, 0], axis=1))

    assert_allclose(error(samples), 1e-3, rtol=0.08)
    # By the rocket equation, for a mass ratio R, a share more thrust gives (R - 1) / ln R more delta-v.
    ratio = np.exp(1e3 * np.mean(timed.dv_total) / (G0 * ISP))
    gain = (ratio - 1) / np.log(ratio)
    shares = gain * 5e-3, (gain - 1) * 5e-3, gain * 5.0 / MASS, 1e-3
    assert_allclose(error(timed), np.linalg.norm(shares), rtol=0.08)


@pytest.mark.slow
def test_as_the_thrust_grows_the_samples_tend_to_those_of_impulses():
    plain = errors(scale=0.0)
    impulses = gj.Campaign(problem(), plain, vehicle=gj.Vehicle(MASS, isp=ISP)).monte_carlo(200)

    def gap(thrust):
        finite = gj.Campaign(problem(), plain, vehicle=vehicle(thrust)).monte_carlo(200)
        return np.abs(finite.propellant - impulses.propellant).max(), np.abs(
            orbits(finite.state) - orbits(impulses.state)
        )[:, 0].max()

    weak, strong = np.array([gap(30 * THRUST), gap(300 * THRUST)])
    assert np.all(strong < 0.12 * weak) and np.all(strong < [1e-3, 0.02])


def test_a_sample_that_runs_dry_has_failed_and_counts_against_the_percentile(campaign, samples):
    on_board = float(np.quantile(samples.propellant, 0.9))
    short = campaign.moved(problem(), vehicle=vehicle(propellant=on_board)).monte_carlo(SAMPLES)
    assert_allclose(short.propellant, samples.propellant)
    assert np.array_equal(
        short.status, np.where(samples.propellant > on_board, gj.Status.OUT_OF_PROPELLANT, 0)
    )
    assert np.isinf(short.propellant99()) and np.isinf(short.dv99())


@pytest.mark.slow
def test_a_burn_that_would_begin_before_the_last_has_ended_has_its_own_status():
    burns = [gj.Maneuver(at, dv=[0.05, 0, 0]) for at in (1000.0, 1110.0)]
    given = gj.Problem(
        gj.ZonalGravity(MU, 3396.0),
        [5000, 0, 0, 0, 3, 0],
        0.0,
        burns,
        gj.Target(MU, at=3000.0, after=1),
    )
    late = gj.Errors(engine=gj.EngineErrors(timing=5.0))
    both = gj.Campaign(given, late, vehicle=vehicle()).monte_carlo(400)
    overlaps = both.status == gj.Status.BURNS_OVERLAP
    assert 0.1 < overlaps.mean() < 0.4 and np.all(both.ok | overlaps)
    first, second = (fired.times[both.ok] for fired in both.firings)
    assert np.all(second[:, 0] > first[:, 1])


def propellant99(campaign, values):
    thrust, period, scale = values
    moved = campaign.moved(problem(period * PERIOD), errors(scale), vehicle=vehicle(thrust * THRUST))
    return moved.monte_carlo(500).propellant99()


@pytest.mark.slow
@pytest.mark.parametrize("guidance", [None, gj.Guidance(250.0, noise=1e-6)], ids=["open", "guided"])
def test_the_gradient_of_propellant_99_is_that_of_central_differences(guidance):
    campaign = gj.Campaign(problem(), errors(), vehicle=vehicle(), guidance=guidance)
    gradient = jax.grad(lambda values: propellant99(campaign, values))(np.ones(3))
    steps = 1e-3 * np.eye(3)
    slopes = [(propellant99(campaign, 1 + step) - propellant99(campaign, 1 - step)) / 2e-3 for step in steps]
    assert_allclose(gradient, slopes, rtol=0.02)


@pytest.mark.slow
def test_guidance_takes_out_all_but_what_its_accelerometers_cannot_see():
    exact = errors(magnitude=0.0)
    guided = gj.Campaign(problem(), exact, vehicle=vehicle(cutoff="timer"), guidance=gj.Guidance(30.0))
    biased = guided.moved(problem(), guidance=gj.Guidance(30.0, bias=5e-8))
    each = [own.monte_carlo(500) for own in (guided.in_open_loop(), guided, biased)]
    assert all(own.ok.all() for own in each)
    opened, closed, misled = (np.std(own.achieved["period"]) for own in each)
    assert closed < 1e-3 * opened
    # A bias b along the burn makes it short by b times its duration, and dP = 3 P a v dv / μ.
    a, speed = (MU * (PERIOD / (2 * np.pi)) ** 2) ** (1 / 3), 4.45
    duration = np.mean(np.diff(each[2].firings[0].times))
    assert_allclose(misled, 3 * PERIOD * a * speed * 5e-8 * duration / MU, rtol=0.15)


def test_errors_of_an_engine_need_a_vehicle():
    with pytest.raises(ValueError, match="vehicle"):
        gj.Campaign(problem(), errors())
