import jax
import numpy as np
import pytest

from gltgjax import launch
from gltgjax.launch.injection import state_of

# On the equator at longitude 0, heading east: x is up, y is east and z is north.
RADIUS, SPEED, GRAVITY, SPIN = 7000.0, 10.0, 0.008, 7e-5
X, RATE = [RADIUS, 0, 0, 0, SPEED, 0], [0, SPEED, 0, -GRAVITY, 0, 0]
GROUND = SPIN * RADIUS


def effects(spin, relative):
    """What one unit of each error does to the state, from the geometry."""
    stated = SPEED - GROUND * relative
    turn = np.array([0, RADIUS, 0, -SPEED, 0, 0])
    return np.array(
        [
            [1, 0, 0, 0, SPIN * relative, 0],
            [0, 0, 0, 0, 1, 0],
            [0, 0, 0, stated, 0, 0],
            spin * turn - RATE,
            turn,
            [0, 0, RADIUS, 0, 0, 0],
            [0, 0, 0, 0, 0, -stated],
        ]
    ).T


@pytest.mark.parametrize(("spin", "relative"), [(0, False), (SPIN, False), (SPIN, True)])
def test_covariance_with_correlations(spin, relative):
    sigmas = np.array([2, 0.003, 0.001, 2, 0.0005, 0.0004, 0.002])
    correlation = np.corrcoef(np.random.default_rng(0).normal(size=(7, 10)))
    columns = effects(spin, relative) * sigmas
    found = launch.injection_covariance(X, RATE, sigmas, correlation, spin=spin, relative=relative)
    np.testing.assert_allclose(found, columns @ correlation @ columns.T, rtol=1e-11)


@pytest.mark.parametrize("relative", [False, True])
def test_the_covariance_is_that_of_the_flight_conditions_traced_or_not(relative):
    stated, rate = np.array([RADIUS, SPEED, 0.3, 0, 2.0, 0.6, 1.1]), np.arange(6) * 1e-3

    def state(injection):
        return state_of(launch.to_inertial(injection, SPIN * relative))

    x, columns = map(np.array, jax.jit(lambda at: (state(at), jax.jacfwd(state)(at)))(stated))
    columns[:, 3] = SPIN * columns[:, 4] - rate
    sigmas = np.array([2, 0.003, 0.001, 2, 0.0005, 0.0004, 0.002])
    for function in (launch.injection_covariance, jax.jit(launch.injection_covariance)):
        found = function(x, rate, sigmas, spin=SPIN, relative=relative)
        np.testing.assert_allclose(found, columns * sigmas**2 @ columns.T, rtol=1e-10)


def test_northward_flight_over_turning_ground():
    latitude = 0.5
    found = jax.jit(launch.to_inertial)(np.array([RADIUS, SPEED, 0.2, 5, 4.0, latitude, 0]), SPIN)
    east, north, up = GROUND * np.cos(latitude), SPEED * np.cos(0.2), SPEED * np.sin(0.2)
    speed = np.hypot(SPEED, east)
    expected = [RADIUS, speed, np.arcsin(up / speed), 5, 4, latitude, np.arctan2(east, north)]
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def correlated(*entries):
    matrix = np.eye(7)
    for i, j, value in entries:
        matrix[i, j] = matrix[j, i] = value
    return matrix


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigmas": [1, -1, 1, 1, 1, 1, 1]}, "sigma of the speed"),
        ({"sigmas": [1, 1, 1, np.nan, 1, 1, 1]}, "sigma of the time"),
        ({"sigmas": np.ones(6)}, "sigmas must have shape"),
        ({"correlation": correlated((0, 6, 1.2))}, "radius with azimuth must lie between"),
        ({"correlation": correlated((1, 1, 0.5))}, "speed with speed must be 1"),
        ({"correlation": np.triu(correlated((0, 1, 0.5)))}, "mirror"),
        ({"correlation": correlated((0, 1, 0.9), (1, 2, 0.9), (0, 2, -0.9))}, "not positive semi-definite"),
        ({"relative": True}, "spin is 0"),
    ],
)
def test_bad_errors_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        launch.injection_covariance(X, RATE, **({"sigmas": np.ones(7), "spin": 0} | changes))
