import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gltgjax.core.backend import host
from gltgjax.dispersion.draws import as_seed, draw, normals

SEEDS = st.integers(0, 2**64 - 1)
STREAMS = ((0, 6), (1, 1), (2, 9), (700, 4))  # the number of each, and how many normal numbers it gives


def drawn(seed, numbers, burns, parameters):
    with host():
        return draw(as_seed(seed), np.asarray(numbers), burns, parameters)


def by_numpy(seed, stream, count, sample):
    """Box and Muller's transform of NumPy's bits. One wrong bit in a round would change every digit."""
    blocks = -(-count // 4)
    words = np.random.Philox(key=seed + (stream << 64), counter=sample * blocks).random_raw(4 * blocks)
    first, second = (((words >> np.uint64(11)) + 0.5) / 2**53).reshape(-1, 2).T
    pairs = np.sqrt(-2 * np.log(first)) * np.exp(2j * np.pi * second)
    return np.column_stack([pairs.real, pairs.imag]).ravel()[:count]


def of_streams(seed, numbers):
    return normals(as_seed(seed), STREAMS, numbers)


@pytest.mark.parametrize("driver", [host()(of_streams), jax.jit(of_streams)], ids=["host", "jit"])
@given(seed=SEEDS, numbers=st.lists(st.integers(0, 2**60), min_size=3, max_size=3))
@example(seed=2**64 - 1, numbers=[0, 2**31, 2**32 - 1])
def test_the_bits_are_those_of_numpys_philox(driver, seed, numbers):
    for found, (stream, count) in zip(driver(np.uint64(seed), np.array(numbers)), STREAMS, strict=True):
        expected = [by_numpy(seed, stream, count, sample) for sample in numbers]
        assert_allclose(found.T, expected, rtol=0, atol=1e-14)


def test_each_error_reads_its_own_stream():
    found = drawn(11, [40], burns=2, parameters=5)
    assert_allclose(found.start[:, 0], by_numpy(11, 0, 6, 40), rtol=0, atol=1e-14)
    assert_allclose(found.parameters[:, 0], by_numpy(11, 1, 5, 40), rtol=0, atol=1e-14)
    of_burns = np.hstack([found.knowledge, found.execution])[..., 0]
    assert_allclose(of_burns, [by_numpy(11, 2, 9, 40), by_numpy(11, 3, 9, 40)], rtol=0, atol=1e-14)


def test_draws_are_independent_standard_normals():
    _, *each = drawn(5, range(40_000), burns=2, parameters=1)
    rows = np.concatenate([np.reshape(leaf, (-1, 40_000)) for leaf in each if leaf is not None])
    assert stats.kstest(rows.ravel(), "norm").pvalue > 0.01
    assert_allclose(np.cov(rows), np.eye(len(rows)), atol=4.5 * np.sqrt(2 / 40_000))
    assert abs(np.mean(rows[:, 1:] * rows[:, :-1])) < 4 / np.sqrt(rows.size)


@given(SEEDS, st.integers(0, 10**9), st.integers(0, 30))
def test_a_samples_draws_depend_only_on_the_seed_and_its_number(seed, first, skip):
    many, one = drawn(seed, range(first, first + 31), 3, 2), drawn(seed, [first + skip], 1, 0)
    assert_array_equal(many.start[:, skip], one.start[:, 0])
    assert_array_equal(many.knowledge[0, :, skip], one.knowledge[0, :, 0])
    assert not np.isin(drawn(seed ^ 1, range(first, first + 31), 0, 0).start, many.start).any()


def start_of(seed):
    return normals(as_seed(seed), STREAMS[:1], np.arange(4))[0].T


def test_traced_seeds_give_the_draws_of_their_numbers():
    found = jax.jit(jax.vmap(start_of))(jnp.arange(7, 10))
    expected = [[by_numpy(seed, 0, 6, sample) for sample in range(4)] for seed in (7, 8, 9)]
    assert_allclose(found, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_jax_key_stands_for_its_first_64_bits(make):
    number = int(jax.random.bits(jax.random.key(3), (1,), jnp.uint64)[0])
    assert as_seed(make(3)).item() == number != as_seed(make(4)).item()
    expected = [by_numpy(number, 0, 6, sample) for sample in range(4)]
    assert_allclose(jax.jit(start_of)(make(3)), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("seed", "error", "message"),
    [
        (-1, ValueError, r"between 0 and 2\^64 - 1"),
        (2**64, ValueError, r"between 0 and 2\^64 - 1"),
        (1.5, TypeError, "whole number or a JAX key"),
        (None, TypeError, "whole number or a JAX key"),
        ("seven", TypeError, "whole number or a JAX key"),
        ([1, 2, 3], TypeError, "whole number or a JAX key"),
    ],
)
def test_any_other_seed_is_refused(seed, error, message):
    with pytest.raises(error, match=message):
        as_seed(seed)
