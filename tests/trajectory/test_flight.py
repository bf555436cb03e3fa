"""Φ and the closed-form Γx against automatic differentiation of a flight that has neither."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax import Force, ZonalGravity
from gltgjax.core.drivers import host_or_jit
from gltgjax.propagation.coast import coast
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.axes import Axes, NodeAxes
from gltgjax.trajectory.conic import Conic
from gltgjax.trajectory.flight import Trajectory, fly
from gltgjax.trajectory.jacobian import Moves, control_jacobians

MU = 398600.4418
X0 = np.array([6101.0, -1236.1, -2643.4, 2.2507, 7.0307, 2.1388])
CONTROLS = np.array([700.0, 2900.0, 4100.0, 0.1, 0.4, -0.2, -0.3, 0.1, 0.2])


class Friction(Force):
    def acceleration(self, scene, x):
        return -1e-5 * x[3:]


FORCE = ZonalGravity(MU, 6378.137, [1.08e-3]) + Friction()


@host_or_jit
def closed_form(propagator, controls, axes=None):
    """The end state, Φ, and Γx without the column of the end time."""
    trajectory = Trajectory(
        X0[:, None], jnp.append(0.0, controls[:3])[:, None], controls[3:].reshape(2, 3, 1), axes=axes
    )
    arcs = fly(trajectory, propagator)
    rates = propagator.rates(trajectory.as_flown(arcs), arcs.states)
    gamma, stms = (
        control_jacobians(trajectory, propagator, arcs, rates, Moves.of_impulses(2))[-1][0][..., 0],
        arcs.transitions[..., 0],
    )
    return arcs.states[-1, :, 0], stms[2] @ stms[1] @ stms[0], jnp.delete(gamma, 2, axis=1)


@jax.jit
def by_autodiff():
    def end(x0, controls):
        def arc(past, now):
            return (coast(FORCE, past[0], 0.0, past[1], now[0], tol=1e-13).state + now[1], now[0]), None

        kicks = jnp.pad(controls[3:].reshape(2, 3), ((0, 1), (3, 0)))
        return jax.lax.scan(arc, (x0, jnp.zeros(())), (controls[:3], kicks))[0][0]

    return jax.jacfwd(end, (0, 1))(X0, CONTROLS)


def assert_close(found, expected, share):
    assert (np.abs(found - expected) <= share * np.abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("form", [closed_form, jax.jit(closed_form)], ids=["on the host", "traced"])
def test_gamma_and_phi_match_jacfwd(form):
    _, stm, gamma = form(Adaptive(FORCE, np.zeros(()), np.array(1e-13)), CONTROLS)
    expected = by_autodiff()
    assert_close(stm, expected[0], 1e-9)
    assert_close(gamma, np.delete(expected[1], 2, axis=1), 1e-9)


@given(seed=st.integers(0, 2**31))
def test_conics_and_adaptive_steps_fly_the_same_trajectory(seed):
    controls = CONTROLS * np.random.default_rng(seed).uniform(0.9, 1.1, 9)
    sphere, epoch = ZonalGravity(MU, 6378.137), np.zeros(())
    conic = closed_form(Conic(sphere, epoch, np.array(MU), np.array(6378.137)), controls)
    adaptive = closed_form(Adaptive(sphere, epoch, np.array(1e-13)), controls)
    for found, expected in zip(conic, adaptive, strict=True):
        assert_close(found, expected, 1e-9)


@given(seed=st.integers(0, 2**31), frames=st.permutations(["vnb", "rtn"]))
def test_gamma_of_impulses_in_local_axes_matches_differences(seed, frames):
    controls = CONTROLS * np.random.default_rng(seed).uniform(0.9, 1.1, 9)
    conic = Conic(FORCE, np.zeros(()), np.array(MU), np.array(6378.137))
    axes = NodeAxes(tuple(Axes(frame, None) for frame in frames))
    steps = np.delete(np.diag([1e-2] * 3 + [1e-5] * 6), 2, axis=0)
    ends = [[closed_form(conic, controls + sign * step, axes)[0] for sign in (1, -1)] for step in steps]
    expected = np.transpose([(a - b) / (2 * step.sum()) for (a, b), step in zip(ends, steps, strict=True)])
    assert_close(closed_form(conic, controls, axes)[2], expected, 1e-6)
