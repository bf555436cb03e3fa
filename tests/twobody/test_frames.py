import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax.twobody import flight_conditions, frames
from tests.twobody.orbits import random_state

rtn, vnb = jax.jit(frames.rtn), jax.jit(frames.vnb)
to_conditions, from_conditions = (
    jax.jit(flight_conditions.from_cartesian),
    jax.jit(flight_conditions.to_cartesian),
)


def test_axes_of_a_climbing_state():
    x = np.array([0, 2.0, 0, -4, 3, 0])
    np.testing.assert_allclose(rtn(x), [[0, 1, 0], [-1, 0, 0], [0, 0, 1]], rtol=1e-13, atol=1e-15)
    np.testing.assert_allclose(vnb(x), [[-0.8, 0.6, 0], [0, 0, 1], [0.6, 0.8, 0]], rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("direction", [[1.0, 0, 0], [0, -1.0, 0], [0, 0, 1.0]])
def test_a_radial_fall_keeps_the_first_axis_of_each_frame(direction):
    up = np.array(direction)
    falling = np.concatenate([7000 * up, -2 * up])
    for frame, first in (("rtn", up), ("vnb", -up)):
        axes = np.asarray(frames.local_axes(frame, falling))
        np.testing.assert_allclose(axes[0], first)
        np.testing.assert_allclose(axes @ axes.T, np.eye(3), atol=1e-15)


def test_flight_conditions_heading_east_and_south():
    np.testing.assert_allclose(
        to_conditions(np.array([0, 2.0, 0, -4, 3, 0])),
        [2, 5, np.arcsin(0.6), np.pi / 2, 0, np.pi / 2],
        rtol=1e-13,
        atol=1e-15,
    )
    south = from_conditions(np.array([2**0.5, 2**0.5, 0, 0, np.pi / 4, np.pi]))
    np.testing.assert_allclose(south, [1, 0, 1, 1, 0, -1], rtol=1e-13, atol=1e-15)


@given(seed=st.integers(0, 2**31), e=st.floats(0, 3))
def test_random_states(seed, e):
    x = random_state(np.random.default_rng(seed), e)
    np.testing.assert_allclose(from_conditions(to_conditions(x)), x, rtol=0, atol=1e-12)
    for axes in (np.asarray(rtn(x)), np.asarray(vnb(x))):
        np.testing.assert_allclose(axes @ axes.T, np.eye(3), rtol=0, atol=1e-14)
        assert np.linalg.det(axes) > 0
