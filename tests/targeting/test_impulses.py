"""Φ and the closed-form Γx against automatic differentiation of a flight that has neither."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gltgjax.forces.base import Force
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.propagation.coast import coast
from gltgjax.targeting.flight import fly, integrator, through_burns
from gltgjax.targeting.model import Model
from gltgjax.targeting.problem import Maneuver, Problem
from gltgjax.targeting.target import Target

MU = 398600.4418
X0 = np.array([6101.0, -1236.1, -2643.4, 2.2507, 7.0307, 2.1388])
CONTROLS = np.array([700.0, 2900.0, 4100.0, 0.1, 0.4, -0.2, -0.3, 0.1, 0.2])


class Friction(Force):
    def acceleration(self, scene, x):
        return -1e-5 * x[3:]


FORCE = ZonalGravity(MU, 6378.137, [1.08e-3]) + Friction()


def problem_of(**goals):
    return Problem(FORCE, X0, 0.0, [Maneuver(700), Maneuver(2900)], Target(MU, radius=6378.137, **goals))


@jax.jit
def closed_form(model):
    return through_burns(*model, jnp.asarray(CONTROLS), integrator(model.problem, 1e-13))


@jax.jit
def by_autodiff(at_burn):
    def end(x0, controls):
        times = controls[:3].at[2].set(jnp.where(at_burn, controls[1], controls[2]))

        def arc(past, now):
            return (coast(FORCE, past[0], 0.0, past[1], now[0], tol=1e-13).state + now[1], now[0]), None

        kicks = jnp.pad(controls[3:].reshape(2, 3), ((0, 1), (3, 0)))
        return jax.lax.scan(arc, (x0, jnp.zeros(())), (times, kicks))[0][0]

    return jax.jacfwd(end, (0, 1))(X0, CONTROLS)


@pytest.mark.parametrize(
    "goals", [{"c3": -40}, {"altitude": 100}], ids=["at the last burn", "at a later time"]
)
def test_gamma_and_phi_match_jacfwd(goals):
    flown = closed_form(Model.of(problem_of(**goals)))
    stm, gamma = by_autodiff("c3" in goals)
    assert flown.ok and flown.end_time == (2900 if "c3" in goals else 4100)
    for found, expected in [(flown.stm, stm), (flown.gamma, gamma)]:
        assert (np.abs(found - expected) <= 1e-9 * np.abs(expected).max(axis=0)).all()
    np.testing.assert_allclose(np.linalg.multi_dot(np.asarray(flown.transitions)[::-1]), stm, rtol=1e-7)


def test_fly_takes_the_end_time_from_the_target_or_asks_for_it():
    burns = CONTROLS[:2], CONTROLS[3:].reshape(2, 3)
    with pytest.raises(ValueError, match="end_time"):
        fly(problem_of(altitude=100), *burns)
    flown = eqx.filter_jit(lambda problem: fly(problem, *burns, tol=1e-13).state)(problem_of(r=7000, at=4100))
    np.testing.assert_allclose(flown, closed_form(Model.of(problem_of(altitude=100))).state, rtol=1e-12)
