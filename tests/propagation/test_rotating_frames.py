"""Flights at or near rest in a rotating frame, whose state hides the motion about it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import gltgjax as gj

RATE, HOLD = 1.1e-3, np.array([0, -1.0, 0, 0, 0, 0])
MOON = 0.012150585609624


def hill(n):
    """The matrix of the Clohessy-Wiltshire equations."""
    lower = [[3 * n * n, 0, 0, 0, 2 * n, 0], [0, 0, 0, -2 * n, 0, 0], [0, 0, -n * n, 0, 0, 0]]
    return np.vstack([np.eye(3, 6, 3), lower])


class Relative(gj.Force):
    """Those equations, and a push along x that is the sum of some numbers."""

    matrix: jax.Array
    pushes: jax.Array

    def acceleration(self, t, x):
        return (self.matrix * x).sum(axis=1).at[0].add(self.pushes.sum())


def relative(pushes=(0.0,)):
    return Relative(jnp.asarray(hill(RATE)[3:]), jnp.asarray(pushes))


def assert_is_the_transition(found, seconds):
    units = np.repeat([1, RATE], 3)
    assert_allclose((found - expm(hill(RATE) * seconds)) * units / units[:, None], 0, atol=1e-7)


@pytest.mark.parametrize("seconds", [5000.0, 20000.0])
@pytest.mark.parametrize(
    "x0", [HOLD, np.zeros(6), [1, 0, 0, 0, -1.5 * RATE, 0]], ids=["hold", "docked", "drift"]
)
def test_the_transition_matrix_is_right_where_the_state_has_no_error(x0, seconds):
    flight = gj.propagate(relative(), x0, 0.0, seconds, stm=True)
    assert flight.ok and flight.steps < 200
    assert_is_the_transition(flight.stm, seconds)


def test_so_is_the_derivative_that_jax_takes():
    assert gj.propagate(relative(), HOLD, 0.0, 20000.0).steps == 1
    assert_is_the_transition(jax.jacrev(lambda x: gj.propagate(relative(), x, 0.0, 2e4).state)(HOLD), 2e4)


def _pushes(force):
    return force.pushes


@pytest.mark.slow
def test_and_so_are_a_sensitivity_and_the_adjoint():
    wanted = (1 - np.cos(RATE * 2e4)) / RATE**2
    assert_allclose(gj.propagate(relative(), HOLD, 0.0, 2e4, wrt=_pushes).sensitivity[0], wanted, rtol=1e-7)
    gradient = jax.grad(lambda pushes: gj.propagate(relative(pushes), HOLD, 0.0, 2e4).state[0])
    assert_allclose(jax.jit(gradient)(np.zeros(40)), wanted, rtol=1e-7)


@pytest.mark.parametrize(
    ("x0", "goal"),
    [(HOLD, [0, -0.1, 0.05]), (HOLD + 1e-12, [0, 0, 0]), (np.zeros(6), [0.1, -1.0, 0])],
    ids=["closer", "docking", "leaving"],
)
def test_a_burn_from_rest_is_that_of_the_closed_form(x0, goal):
    target = gj.Target(398600.4418, at=2000.0, r_vec=goal)
    plan, phi = gj.solve(gj.Problem(relative(), x0, 0.0, [gj.Maneuver(0.0)], target)), expm(hill(RATE) * 2e3)
    assert plan.ok
    assert_allclose(plan.dv[0], np.linalg.solve(phi[:3, 3:], goal - phi[:3] @ x0), rtol=0, atol=1e-10)


def test_docking_ends_at_rest_at_the_origin():
    target = gj.Target(398600.4418, r_vec=[0, 0, 0], v_vec=[0, 0, 0])
    burns = [gj.Maneuver(0.0), gj.Maneuver(window=(1000.0, 2000.0))]
    plan = gj.least_dv(gj.Problem(relative(), HOLD, 0.0, burns, target))
    assert plan.ok and plan.times[1] == 2000
    arrival = expm(hill(RATE) * 2000) @ np.append(HOLD[:3], plan.dv[0])
    assert_allclose(arrival + np.pad(plan.dv[1], (3, 0)), 0, atol=1e-7)


class ThreeBody(gj.Force):
    def acceleration(self, t, state):
        x, y, z, vx, vy, _ = state
        a = (1 - MOON) * ((x + MOON) ** 2 + y * y + z * z) ** -1.5
        b = MOON * ((x - 1 + MOON) ** 2 + y * y + z * z) ** -1.5
        along = x + 2 * vy - a * (x + MOON) - b * (x - 1 + MOON)
        return jnp.stack([along, y - 2 * vx - (a + b) * y, -(a + b) * z])


@pytest.mark.parametrize("duration", [3.0, 300.0])
@pytest.mark.parametrize("offset", [1e-8, 1e-11, 1e-14, 0.0])
def test_the_steps_near_l4_do_not_follow_the_rounding_of_the_force(offset, duration):
    point, shift = np.array([0.5 - MOON, 3**0.5 / 2, 0, 0, 0, 0]), offset * np.eye(6)[0]
    flight = gj.propagate(ThreeBody(), point + shift, 0.0, duration)
    assert flight.ok and flight.steps < 20 * duration
    linear = np.vstack([np.eye(3, 6, 3), ThreeBody().partials(0.0, point)])
    assert_allclose(flight.state - point, expm(linear * duration) @ shift, rtol=0, atol=1e-12)
