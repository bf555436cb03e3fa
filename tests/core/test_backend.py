"""The loops give what plain Python does under either driver, and skip the work that they promise to."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gltgjax.core.backend import Array, host, in_groups, only_for, scan, until_done, when, xp
from gltgjax.core.drivers import host_or_jit, in_batches, in_counted_batches, in_traced_chunks

COUNT = 11
X = np.arange(1.0, 1 + 2 * COUNT).reshape(2, COUNT)
SHARED = np.array([[10.0], [100.0]])
FLAGS = [np.isin(np.arange(COUNT), some) for some in ([], range(COUNT), [0], [10], [1, 2, 4, 5, 6, 9, 10])]

widths = pytest.mark.parametrize("width", [None, 1, 4, 64])


@pytest.fixture(params=["host", "jit"])
def driver(request):
    return jax.jit if request.param == "jit" else host()


class Calls(list):
    """What a function was really given, call by call, whether or not it was traced."""

    def note(self, numbers):
        if isinstance(numbers, np.ndarray):
            self.append(numbers.tolist())
        else:
            jax.debug.callback(lambda each: self.append(each.tolist()), numbers)

    def taken(self):
        jax.effects_barrier()
        calls, self[:] = self[:], []
        return calls


@widths
def test_only_for_computes_the_flagged_samples(driver, width):
    calls = Calls()

    def function(given):
        calls.note(given["x"][0])
        return given["x"] * given["shared"], given["x"][0] > 5

    @driver
    def run(flags, x):
        return only_for(flags, function, {"x": x, "shared": SHARED}, (-x, xp.zeros(COUNT, bool)), width)

    for flags in FLAGS:
        product, large = run(flags, X)
        assert_array_equal(product, np.where(flags, X * SHARED, -X), strict=True)
        assert_array_equal(large, flags & (X[0] > 5), strict=True)
        made, gathers = calls.taken(), width in (1, 4)
        if gathers or driver is not jax.jit or not flags.any():
            assert {each for call in made for each in call} == set(X[0, flags])
        if gathers and driver is jax.jit:
            assert [len(call) for call in made] == [width] * -(-flags.sum() // width)


@pytest.mark.parametrize("width", [1, 3, 64])
def test_in_groups_never_mixes_two_groups(driver, width):
    def function(given):
        groups, x, shared = given
        return x * shared + groups[0]  # right only if all are of the first one's group

    run = driver(lambda groups, x: in_groups(groups, function, (groups, x, SHARED), -SHARED, width))
    for groups in map(np.array, ([7, -1, 0, 7, 7, 2, -3, 7, 0, 7, 7], [-1] * COUNT, [4] * COUNT)):
        assert_array_equal(run(groups, X), np.where(groups < 0, -SHARED, X * SHARED + groups), strict=True)


class Hailstone(NamedTuple):
    value: Array
    steps: Array
    done: Array


def collatz_steps(n):
    return 0 if n == 1 else 1 + collatz_steps(3 * n + 1 if n % 2 else n // 2)


@widths
def test_until_done_stops_each_sample_at_its_own_end(driver, width):
    def body(data, now):
        (three, worth), value = data, now.value
        value = xp.where(value % 2, three * value + 1, value // 2)
        return Hailstone(value, now.steps + worth, value == 1)

    @driver
    def run(starts, worth):
        return until_done(body, (np.array([3]), worth), Hailstone(starts, 0 * starts, starts == 1), width)

    worth = np.arange(1, COUNT + 1)
    for starts in ([6, 1, 27, 2, 7, 7, 1, 16, 9, 3, 97], [1] * COUNT, [5] * COUNT):
        end = run(np.array(starts), worth)
        assert_array_equal(end.steps, worth * [collatz_steps(n) for n in starts])
        assert np.all(end.value == 1) and np.all(end.done)


@pytest.mark.parametrize(("driver", "width"), [(host(), None), (jax.jit, 2)], ids=["host", "jit"])
def test_one_slow_sample_does_not_hold_up_the_rest(driver, width):
    calls = Calls()

    def body(_, now):
        calls.note(now.value)
        return Hailstone(now.value - 1, now.steps, now.value == 1)

    passes = np.array([1, 1, 1, 50, 1, 1, 1, 1])
    driver(lambda left: until_done(body, (), Hailstone(left, left, left == 0), width))(passes)
    assert passes.sum() <= sum(map(len, calls.taken())) <= (width or 1) * passes.sum()


def test_when_computes_nothing_unless_it_holds(driver):
    calls = Calls()
    run = driver(lambda holds, x: when(holds, lambda: calls.note(x[0]) or 2 * x, x))
    assert_array_equal(run(np.False_, X), X)
    assert not calls.taken()
    assert_array_equal(run(np.True_, X), 2 * X)
    assert len(calls.taken()) == 1


@pytest.mark.parametrize("unrolled", [False, True])
def test_scan_gives_the_last_state_and_every_result(driver, unrolled):
    rows = X.T

    def run(rows):
        return scan(lambda total, k: (total + rows[k], total), xp.zeros(2), COUNT, unrolled)

    total, before = driver(run)(rows)
    assert_array_equal(total, rows.sum(axis=0))
    assert_array_equal(before, rows.cumsum(axis=0) - rows)


@widths
@pytest.mark.parametrize("count", [1, 8, COUNT])
def test_in_batches_has_one_width_and_loses_nothing(driver, width, count):
    seen = set()

    def function(given):
        seen.add(given[0].shape[-1])
        return {"product": given[0] * given[1], "first": given[0][0].astype(int)}

    found = driver(lambda x: in_batches(function, (x, SHARED), 4, width))(X[:, :count])
    assert_array_equal(found["product"], (X * SHARED)[:, :count], strict=True)
    assert_array_equal(found["first"], np.arange(1, count + 1), strict=True)
    assert seen == {min(count, width or count) if driver is jax.jit else 4}


@pytest.mark.parametrize(("count", "counts"), [(1, [1]), (8, [8]), (COUNT, [8, 3])])
def test_a_counted_batch_computes_no_chunk_that_is_mere_filling(count, counts):
    told, calls = [], Calls()

    def squared(x):
        calls.note(x[0])
        return x * x

    def batch(x, wanted):
        told.append(int(wanted))
        with host(False):
            return in_traced_chunks(squared, jax.device_put(x), 2, jax.device_put(wanted))

    with host():
        found = in_counted_batches(batch, X[:, :count], 8)
    assert_array_equal(found, X[:, :count] ** 2)
    assert told == counts
    assert sorted(chunk[0] for chunk in calls.taken()) == X[0, :count:2].tolist()


def test_host_or_jit_runs_numbers_as_numpy_even_within_a_trace():
    kinds = []

    @host_or_jit
    def doubled(x):
        kinds.append(type(xp.asarray(x)))
        return 2 * x

    known = jax.device_put(X)
    assert_array_equal(doubled(known), 2 * X)
    assert_array_equal(jax.jit(lambda x: doubled(x) + doubled(known))(X), 4 * X)
    assert kinds[::2] == [np.ndarray] * 2 and issubclass(kinds[1], jax.core.Tracer)
