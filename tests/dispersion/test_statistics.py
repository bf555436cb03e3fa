import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from gltgjax.dispersion.statistics import UpperTail, ellipse, impact_probability, smooth_percentile

PROBABILITY = jax.jit(impact_probability)


def percentile(values, part=10**9):
    tail = UpperTail(len(values))
    for first in range(0, len(values), part):
        tail.add(values[first : first + part])
    return tail.result()


@given(st.integers(1, 5000), st.integers(7, 900))
def test_the_percentile_is_exact_however_the_values_arrive(count, part):
    values = np.random.default_rng(count).exponential(size=count)
    assert_allclose(percentile(values, part)[0], np.percentile(values, 99), rtol=1e-12)


@pytest.mark.parametrize("count", [500, 5000])
def test_the_interval_holds_a_maxwell_percentile_as_often_as_claimed(count):
    rng, truth, trials = np.random.default_rng(0), stats.maxwell.ppf(0.99), 2000
    intervals = [percentile(np.sqrt(rng.chisquare(3, count)))[1:] for _ in range(trials)]
    held = np.mean([low <= truth <= high for low, high in intervals])
    assert 0.95 - 2 * np.sqrt(0.05 * 0.95 / trials) < held < 0.99


def test_too_few_values_leave_the_interval_open():
    assert percentile(np.arange(100.0))[2] == np.inf


def test_failures_count_against_both_percentiles():
    values = np.linspace(0, 1, 20_001)
    for failed, expected in ((0, 0.99), (100, 0.995), (300, np.inf)):
        ok = np.arange(len(values)) >= failed
        assert_allclose(percentile(np.where(ok, values, np.inf))[0], expected)
        assert_allclose(smooth_percentile(values, ok), expected, atol=1e-4)


def test_the_smooth_percentile_is_harrell_and_davis():
    values = np.random.default_rng(1).gamma(2, size=3000)
    expected = stats.mstats.hdquantiles(values, 0.99)[0]
    assert_allclose(smooth_percentile(values, np.ones(3000, bool)), expected, rtol=1e-5)


def turned(major, minor, angle):
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return axes @ np.diag([major**2, minor**2]) @ axes.T


def test_the_ellipse_has_the_axes_that_it_was_made_from():
    assert_allclose(ellipse(turned(7, 2, -0.6)), [7, 2, -0.6])


@given(st.floats(0, 3), st.floats(-2, 1), st.floats(0, 6))
def test_impact_of_a_round_spread_is_the_noncentral_chi_square(distance, log_sigma, angle):
    sigma, mean = 10**log_sigma, distance * np.array([np.cos(angle), np.sin(angle)])
    expected = stats.ncx2.cdf(1 / sigma**2, 2, (distance / sigma) ** 2 + 1e-30)
    assert_allclose(PROBABILITY(mean, sigma**2 * np.eye(2), 1.0), expected, rtol=1e-5, atol=1e-20)


def test_impact_of_a_long_thin_ellipse():
    mean, covariance = np.array([3.0, 1.5]), turned(6, 0.2, 0.3)
    density = stats.multivariate_normal(mean, covariance).pdf
    expected = integrate.dblquad(
        lambda r, a: r * density([r * np.cos(a), r * np.sin(a)]), 0, 2 * np.pi, 0, 1
    )[0]
    assert_allclose(PROBABILITY(mean, covariance, 1.0), expected, rtol=1e-7)
    assert PROBABILITY(np.array([0.5, 0]), np.zeros((2, 2)), 1.0) == pytest.approx(1)
    assert PROBABILITY(np.array([1.5, 0]), np.zeros((2, 2)), 1.0) == 0
