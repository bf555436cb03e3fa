import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax import kepler
from tests.twobody.orbits import central_differences, conic_state, integrate, random_state, relative_error

AWKWARD = {
    "circular and equatorial": ([1.0, 0, 0, 0, 1, 0], 9.0),
    "exactly parabolic": ([2.0, 0, 0, 0, 1, 0], 5.0),
    "barely bound": (conic_state(1, 1 - 1e-12, -1.0, 0.3), 7.0),
    "barely open": (conic_state(1, 1 + 1e-12, 1.0, 0.3), -7.0),
    "several turns back": (conic_state(1, 0.4, 2.0, 2.0, 1.0), -40.0),
    "very hyperbolic": (conic_state(1, 1e4, -1.5, 1.0), 3.0),
    "radial": ([1.0, 0, 0, 1.2, 0, 0], 4.0),
    "from rest": ([1.0, 2, 0, 0, 0, 0], 1.0),
}


def packed(z):
    return kepler(z[:6], z[6], z[7])


jacobian = jax.jit(jax.jacrev(packed))


@pytest.mark.parametrize(("x0", "dt"), AWKWARD.values(), ids=AWKWARD)
def test_state_and_derivatives_match_integration(x0, dt):
    x, stm = integrate(x0, dt)
    z = np.r_[x0, dt, 1.0]
    found = np.asarray(jacobian(z))
    assert relative_error(packed(z), x) < 1e-10
    assert relative_error(found[:, :6], stm) < 1e-10
    assert relative_error(found[:, 6], np.r_[x[3:], -x[:3] / np.linalg.norm(x[:3]) ** 3]) < 1e-10
    assert relative_error(found[:, 7], central_differences(packed, z)[:, 7]) < 1e-5


def test_zero_time_is_the_identity():
    for x0, _ in AWKWARD.values():
        z = np.r_[x0, 0.0, 1.0]
        np.testing.assert_array_equal(packed(z), x0)
        np.testing.assert_array_equal(np.asarray(jacobian(z))[:, :6], np.eye(6))


@pytest.mark.parametrize("dt", [1e-300, 1e-100, -1e-20])
def test_tiny_times(dt):
    for x0, _ in AWKWARD.values():
        np.testing.assert_allclose(kepler(x0, dt, 1), x0, atol=1e-15, rtol=0)


def test_second_derivatives():
    weights, heading = np.linspace(1, 2, 6), np.linspace(-1, 1, 8)
    gradient = jax.grad(lambda z: weights @ packed(z))
    curvature = jax.jit(lambda z: jax.jvp(gradient, (z,), (heading,))[1])
    for x0, dt in [*AWKWARD.values(), ([1.0, 0, 0, 0, 1, 0], 0.0)]:
        z = np.r_[x0, dt, 1.0]
        change = np.asarray(jacobian(z + 1e-7 * heading)) - np.asarray(jacobian(z - 1e-7 * heading))
        assert relative_error(curvature(z), weights @ change / 2e-7) < 1e-6


@given(
    seed=st.integers(0, 2**31),
    e=st.one_of(st.floats(0, 3), st.floats(1 - 1e-6, 1 + 1e-6), st.floats(3, 1e3)),
    dt=st.floats(-100, 100),
)
def test_two_flights_make_one(seed, e, dt):
    x0 = random_state(np.random.default_rng(seed), e)
    assert relative_error(kepler(kepler(x0, 0.3 * dt, 1), 0.7 * dt, 1), kepler(x0, dt, 1)) < 1e-10


def test_a_million_turns():
    dt = 2e6 * np.pi + 1
    expected = [np.cos(dt), np.sin(dt), 0, -np.sin(dt), np.cos(dt), 0]
    assert relative_error(kepler([1, 0, 0, 0, 1, 0], dt, 1), expected) < 1e-9


@pytest.mark.parametrize(("start", "end"), [(0, 200), (-14, 0), (-14, 14), (14, -3)])
def test_far_along_a_hyperbola(start, end):
    e = 3.0

    def state(f):
        r = np.array([e - np.cosh(f), np.sqrt(e**2 - 1) * np.sinh(f), 0])
        return np.r_[r, np.array([-np.sinh(f), np.sqrt(e**2 - 1) * np.cosh(f), 0]) / (e * np.cosh(f) - 1)]

    dt = e * (np.sinh(end) - np.sinh(start)) - (end - start)
    found = np.asarray(kepler(state(start), dt, 1))
    # Rounding of a distant start grows in proportion to its distance, and no faster.
    for part in (slice(3), slice(3, 6)):
        assert relative_error(found[part], state(end)[part]) < 1e-13 + 1e-14 * np.cosh(start)


def test_impossible_input_is_nan_and_leaves_the_batch_alone():
    good = [1, 0, 0, 0, 1, 0]
    x0 = [good, good, good, good, good, [0, 0, 0, 0, 1, 0], [1, 0, 0, np.nan, 1, 0]]
    x = np.asarray(kepler(x0, [np.pi, np.inf, np.nan, 1, 1, 1, 1], [1, 1, 1, 0, -1, 1, 1]))
    np.testing.assert_allclose(x[0], [-1, 0, 0, 0, -1, 0], rtol=1e-13, atol=1e-15)
    assert np.isnan(x[1:]).all()


def test_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="x0 must have shape"):
        kepler([1, 0, 0], 1, 1)
