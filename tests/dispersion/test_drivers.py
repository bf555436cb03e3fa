"""Each shape of problem gives the same samples plainly and under `jit`, and the slopes of its differences."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gltgjax as gj
from tests.dispersion import low_orbit
from tests.dispersion.shapes import SHAPES, campaign_of

pytestmark = pytest.mark.slow


def assert_has_the_slopes_of_its_differences(function, rtol):
    differences = [(function(step) - function(-step)) / 2e-2 for step in 1e-2 * np.eye(2)]
    assert_allclose(jax.grad(function)(np.zeros(2)), differences, rtol=rtol)


@pytest.mark.parametrize("name", SHAPES)
def test_jit_flies_the_same_samples(name):
    campaign = campaign_of(name)
    plain, traced = campaign.monte_carlo(300), jax.jit(lambda each: each.monte_carlo(300))(campaign)
    assert plain.ok.mean() > 0.95 and traced.adaptive.mean() < 0.01
    assert_array_equal(traced.status, plain.status)
    assert_allclose(traced.x0, plain.x0, rtol=1e-14, atol=1e-14)
    assert_allclose(traced.dv_total, plain.dv_total, rtol=0, atol=1e-6)
    assert_allclose(traced.state, plain.state, rtol=0, atol=1e-2)


class Damping(gj.Policy):
    gain: jax.Array

    def command(self, now):
        return now.planned_dv - self.gain * (now.estimate - now.planned_state)[3:]


def test_a_jitted_design_travels_over_its_stated_range_with_a_policy():
    ends = [low_orbit.problem(time) for time in (200.0, 1500.0)]
    policies = [Damping(np.array(0.5)), None]
    campaign = gj.Campaign(low_orbit.problem(), low_orbit.errors(), policies=policies, designs=ends)

    def flown(campaign, time):
        return campaign.moved(low_orbit.problem(time)).monte_carlo(100)

    jitted = jax.jit(flown)
    for time in (250.0, 1400.0):
        traced = jitted(campaign, time)
        assert traced.ok.all() and not traced.adaptive.any()
        assert_allclose(traced.dv_total, flown(campaign, time).dv_total, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", SHAPES)
def test_delta_v_99_has_a_gradient(name):
    def dv99(numbers):
        return campaign_of(name).moved(SHAPES[name](numbers)).monte_carlo(600).dv99()

    assert_has_the_slopes_of_its_differences(dv99, 0.02)


def test_a_sample_that_left_the_mesh_is_differentiated_along_its_own_flight():
    """Its start is 200 km and 200 m/s off, so its slopes are not those of the flights near the plan."""
    near = low_orbit.X0 + low_orbit.SIGMAS * np.random.default_rng(0).normal(size=(64, 6))
    campaign = gj.Campaign(low_orbit.problem(), gj.Errors(initial_states=near))
    states = np.vstack([low_orbit.X0 + 200 * low_orbit.SIGMAS, near[1:]])

    def flown(numbers):
        problem = low_orbit.problem(low_orbit.FIRST + 100 * numbers[0], r_vec=low_orbit.AIM + numbers[1])
        return campaign.moved(problem, gj.Errors(initial_states=states)).monte_carlo(8)

    assert flown(np.zeros(2)).ok.all()
    assert_array_equal(flown(np.zeros(2)).adaptive, np.arange(8) == 0)
    assert_has_the_slopes_of_its_differences(lambda numbers: flown(numbers).dv_total[0], 1e-3)


def test_the_linear_covariance_has_a_gradient_through_its_solves_and_events():
    def variance(numbers):
        return (campaign_of("capture").moved(SHAPES["capture"](numbers)).linear().dv ** 2).sum()

    assert_has_the_slopes_of_its_differences(variance, 0.02)
