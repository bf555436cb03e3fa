import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax.core.drivers import host_or_jit
from gltgjax.core.linalg import decompose

jitted = jax.jit(decompose)


@pytest.mark.parametrize("form", [jitted, host_or_jit(decompose)], ids=["traced", "on the host"])
@pytest.mark.parametrize("shape", [(6, 4), (5, 5), (3, 9)])
@given(seed=st.integers(0, 2**31), rank=st.integers(0, 5), damping=st.sampled_from([0.0, 0.3]))
def test_any_shape_and_rank_agrees_with_the_svd(form, shape, seed, rank, damping):
    random = np.random.default_rng(seed)
    rank = min(rank, *shape)
    matrix = random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1]))
    u, s, vt = np.linalg.svd(matrix)
    u, s, vt = u[:, :rank], s[:rank], vt[:rank]
    found = form(matrix, damping)
    assert found.rank == rank
    expected = vt.T * (s / (s**2 + damping**2)) @ u.T
    np.testing.assert_allclose(found.inverse, expected, rtol=0, atol=1e-9 * np.abs(expected).max())
    np.testing.assert_allclose(found.null, np.eye(shape[1]) - vt.T @ vt, rtol=0, atol=1e-9)


def test_a_weak_direction_keeps_the_digits_that_normal_equations_would_lose():
    random = np.random.default_rng(1)
    left, right = (np.linalg.qr(random.normal(size=(5, 5)))[0] for _ in range(2))
    matrix = left * np.logspace(0, -9, 5) @ right
    np.testing.assert_allclose(jitted(matrix, 0.0).inverse @ matrix, np.eye(5), atol=1e-6)
