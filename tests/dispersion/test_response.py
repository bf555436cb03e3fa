import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gltgjax.dispersion.response import ResponseSurface


def cubic(x):
    return np.stack([1 + x[0] * x[1] * x[-1] - x[1] ** 2, x[0] ** 3, np.full(x.shape[1], 0.1)])


@given(st.integers(2, 6), st.integers(0, 2**32 - 1))
def test_it_recovers_a_cubic_from_inputs_of_any_scale_and_rank(rank, seed):
    random = np.random.default_rng(seed)
    mixing = np.geomspace(1e4, 1e-3, 6)[:, None] * random.normal(size=(6, rank))
    known, fresh = random.normal(size=(rank, 264)), random.normal(size=(rank, 50))
    outputs = cubic(known)
    outputs[0, 7] = np.nan
    surface = ResponseSurface.fit(5.0 + mixing @ known, outputs)
    found = surface(5.0 + mixing @ fresh)
    assert_allclose(found, cubic(fresh), atol=1e-6)
    assert surface.errors.max() < 1e-6 and np.all(found[2] == 0.1)


def test_its_errors_are_those_of_leaving_each_sample_out():
    x = np.random.default_rng(0).normal(size=30)
    y = np.abs(x)
    misses = [np.polyval(np.polyfit(np.delete(x, k), np.delete(y, k), 3), x[k]) - y[k] for k in range(30)]
    expected = np.quantile(np.abs(misses), 0.9) / y.std()
    assert ResponseSurface.fit(x[None], y[None]).errors == pytest.approx([expected])


@pytest.mark.parametrize("count, spread, output", [(100, 1.0, 1.0), (264, 0.0, 1.0), (264, 1.0, np.nan)])
def test_there_is_none_through_samples_that_are_few_or_alike_or_failed(count, spread, output):
    inputs = 0.3 + spread * np.random.default_rng(0).normal(size=(6, count))
    assert ResponseSurface.fit(inputs, np.full((1, count), output)) is None
