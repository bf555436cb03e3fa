import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gltgjax as gj
from gltgjax.propagation.coast import coast

EARTH = gj.ZonalGravity(398600.4418, 6378.137, [1.08262668e-3, -2.5e-6, -1.6e-6, -2.3e-7, 5.4e-7])
X0 = np.array([6100.9, -1236.1, -2643.4, 2.2507, 7.0307, 2.1388])
G0 = 9.80665
ISP = 320.0


class PlainThrust(gj.Force):
    """The same physics with no derivative rule of its own."""

    alpha: jax.Array
    beta: jax.Array
    newtons: jax.Array
    mass: jax.Array
    ignition: jax.Array

    def acceleration(self, t, x):
        a, b = self.alpha, self.beta
        mass = self.mass - self.newtons / (G0 * ISP) * (t - self.ignition)
        return (
            self.newtons
            / mass
            / 1e3
            * jnp.array([jnp.cos(a) * jnp.cos(b), jnp.sin(a) * jnp.cos(b), jnp.sin(b)])
        )


@jax.jit
def jacobian_of_flight(start, controls):
    """A coast from time 0, a burn, and a coast to the nominal time of cut-off."""

    def flight(inputs):
        alpha, beta, newtons, ignition, cutoff = inputs[7:]

        def arc(x, part):
            force = EARTH + PlainThrust(alpha, beta, part[2] * newtons, inputs[6], ignition)
            return coast(force, x, 0.0, part[0], part[1], tol=1e-14).state, None

        parts = jnp.array([[0.0, ignition, 0.0], [ignition, cutoff, 1.0], [cutoff, controls[4], 0.0]])
        x = jax.lax.scan(arc, inputs[:6], parts)[0]
        return jnp.append(x, inputs[6] - newtons / (G0 * ISP) * (cutoff - ignition))

    return jax.jacfwd(flight)(jnp.concatenate([start, controls]))


@given(
    alpha=st.floats(-np.pi, np.pi),
    beta=st.floats(-np.pi / 2, np.pi / 2),
    newtons=st.floats(10.0, 2e4),
    duration=st.floats(1.0, 400.0),
)
def test_phi_and_gamma_match_autodiff_of_the_flight(alpha, beta, newtons, duration):
    burn = gj.finite_burn(
        EARTH, gj.Thrust(newtons, ISP, alpha, beta, mass=4e3, t0=0.0), X0, duration, tol=1e-14
    )
    expected = np.array(
        jacobian_of_flight(np.append(X0, 4e3), np.array([alpha, beta, newtons, 0.0, duration]))
    )
    found = np.hstack([burn.stm, burn.gamma])
    for rows in (slice(0, 3), slice(3, 6), slice(6, 7)):
        error = np.linalg.norm(found[rows] - expected[rows], axis=0)
        assert np.all(error <= 1e-8 * np.linalg.norm(expected[rows], axis=0) + 1e-11)


def test_thrust_alone_obeys_the_rocket_equation():
    t0, seconds, speed = 8e8, 900.0, G0 * ISP / 1e3
    flight = gj.propagate(gj.Thrust(5e3, ISP, 0.0, np.pi / 2, mass=2e3, t0=t0), X0, t0, t0 + seconds)
    flow = 5 / speed
    left = 2e3 - flow * seconds
    dv = speed * np.log(2e3 / left)
    rise = speed * seconds - left / flow * dv
    np.testing.assert_allclose(flight.state[3:], X0[3:] + np.array([0, 0, dv]), rtol=1e-11)
    np.testing.assert_allclose(
        flight.state[:3], X0[:3] + seconds * X0[3:] + np.array([0, 0, rise]), rtol=1e-11
    )


def test_every_number_of_a_thrust_has_its_derivative():
    def ours(p):
        return gj.Thrust(p[0], p[1], p[2], p[3], mass=p[4], t0=p[5])(100.0, X0)

    def plain(p):
        return PlainThrust(p[2], p[3], p[0], p[4], 0.0)((100.0 - p[5]) * ISP / p[1], X0)

    p = jnp.array([5e3, 290.0, 0.4, -0.9, 2e3, 30.0])
    for derivative in (jax.jacrev, jax.hessian):
        np.testing.assert_allclose(
            jax.jit(derivative(ours))(p), jax.jit(derivative(plain))(p), rtol=1e-11, atol=1e-25
        )


def test_a_burn_of_no_length_changes_nothing():
    burn = gj.finite_burn(EARTH, gj.Thrust(5e3, ISP, 0.3, 0.2, mass=2e3, t0=0.0), X0, 0.0)
    assert burn.ok
    np.testing.assert_array_equal(burn.state, [*X0, 2e3])
    np.testing.assert_array_equal(burn.stm, np.eye(7))


def test_a_burn_cannot_use_more_than_the_whole_mass():
    burn = gj.finite_burn(EARTH, gj.Thrust(5e3, ISP, 0.3, 0.2, mass=100.0, t0=0.0), X0, 100.0)
    assert burn.status == gj.Status.OUT_OF_PROPELLANT
    assert np.isnan(burn.state).all()


def test_bad_numbers_are_refused_by_name():
    good = {"thrust_n": 1.0, "isp": ISP, "alpha": 0.0, "beta": 0.0, "mass": 10.0, "t0": 0.0}
    for name, value in [("thrust_n", -1.0), ("isp", 0.0), ("mass", np.nan), ("alpha", [0.0, 1.0])]:
        with pytest.raises(ValueError, match=name):
            gj.Thrust(**good | {name: value})
    with pytest.raises(ValueError, match="duration"):
        gj.finite_burn(EARTH, gj.Thrust(**good), X0, -1.0)
