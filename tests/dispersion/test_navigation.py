"""Samples that are navigated, or feel random accelerations, on the approach to an oblate planet."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from tests.dispersion import insertion
from tests.dispersion.approach import FORCE, MU, RADIUS, X0, errors, own_mu

nav = gj.navigation
TARGET = gj.Target(MU, radius=RADIUS, b_dot_t=-6800.0, b_dot_r=-2900.0, periapsis_time=1.62e5)
SAMPLES, USUAL = 2000, errors()
INTERVALS = (0, 3e4), (4e4, 7e4), (8e4, 1.6e5)


def problem(time=1.1e5):
    return gj.Problem(FORCE, X0, 0.0, [gj.Maneuver(2e4), gj.Maneuver(time, cleanup=True)], TARGET)


def navigated(sigma=20.0, cutoff=5000.0, weights=(1.0, 1.0, 1.0), **others):
    tracking = nav.Tracking(nav.PositionFix(), sigma, every=50.0, intervals=INTERVALS)
    navigation = gj.Navigation(tracking, cutoff=cutoff, estimate="parameters").weighted(weights)
    acceleration = gj.RandomAcceleration(1e-9, 2e4)
    stated = {"execution": USUAL.execution, "parameters": (own_mu, 20.0), "acceleration": acceleration}
    return gj.Errors(USUAL.start, navigation=navigation, **stated | others)


@pytest.fixture(scope="module")
def campaign():
    return gj.Campaign(problem(), navigated())


@pytest.mark.slow
def test_each_samples_errors_are_those_of_the_filter_and_persist(campaign):
    samples, times = campaign.monte_carlo(SAMPLES), np.array([2e4, 1.1e5])
    assert samples.ok.all() and not samples.adaptive.any()
    known = campaign.orbit_determination.knowledge(times - 5000.0, at=times)
    found = (samples.states - samples.estimates).reshape(SAMPLES, 12) / np.ravel(known.sigmas)
    wanted = np.reshape(known.joint, (12, 12)) / np.outer(known.sigmas, known.sigmas)
    assert_allclose(np.cov(found.T), wanted, rtol=0, atol=4.5 * np.sqrt(2 / SAMPLES))
    assert_allclose(samples.ellipse()[:2], campaign.linear().ellipse()[:2], rtol=0.07)


@pytest.mark.slow
def test_the_gradient_of_delta_v_99_is_that_of_central_differences(campaign):
    def dv99(values):
        sigma, cutoff, time, *weights = values * np.array([20.0, 5000.0, 1.1e5, 1, 1, 1])
        return campaign.moved(problem(time), navigated(sigma, cutoff, weights)).monte_carlo(500).dv99()

    steps = np.diag([0.01, 0.05, 0.005, 0.01, 0.01, 0.01])
    slopes = [(dv99(1 + step) - dv99(1 - step)) / (2 * step.sum()) for step in steps]
    assert_allclose(jax.grad(dv99)(np.ones(6)), slopes, rtol=0.02)


@pytest.mark.slow
def test_random_accelerations_move_the_truth_as_they_would_a_free_particle():
    sigma, tau, white, start, time = 1e-8, 1e4, 1e-6, 5e3, 1.5e4
    acceleration = gj.RandomAcceleration([sigma, 0, 0], tau, white=[0, white, 0])
    drifting = gj.Errors(knowledge=USUAL.knowledge, acceleration=acceleration)
    later = problem().resumed(start, gj.propagate(FORCE, X0, 0.0, start).state, [True, False])
    states = gj.Campaign(later, drifting).monte_carlo(SAMPLES).states[:, 0]
    of_markov = sigma * tau * np.sqrt(2 * (time / tau - 1 + np.exp(-time / tau)))
    wanted = white * np.sqrt(time**3 / 3), of_markov, white * np.sqrt(time)
    assert_allclose(states[:, [1, 3, 4]].std(axis=0), wanted, rtol=4 / np.sqrt(2 * SAMPLES))


def test_a_burn_at_an_event_is_made_when_the_estimate_meets_it():
    unsure = gj.Errors(knowledge=gj.Spread([20, 20, 20, 0, 0, 0]))
    samples = gj.Campaign(insertion.problem(), unsure).monte_carlo(300)

    def climbs(states):
        return np.sum(states[:, 0, :3] * states[:, 0, 3:], axis=1)

    assert samples.ok.all() and samples.times.std() > 1
    assert np.abs(climbs(samples.estimates)).max() < 0.02 * np.abs(climbs(samples.states)).max()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cutoff": 3e4}, "cutoff of maneuver 1 is 10,000 s before the start"),
        ({"knowledge": [None, USUAL.knowledge[1]]}, "maneuver 2 has both a knowledge error and navigation"),
    ],
)
def test_a_burn_that_cannot_be_navigated_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        gj.Campaign(problem(), navigated(**given))
