"""Gradients by more of a force's numbers than forward mode is used for."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.core.adjoint import MANY
from gltgjax.propagation import derivatives

MU, RADIUS = 398600.4418, 6378.137
X0 = np.array([7000.0, 300.0, 100.0, -0.4, 6.1, 4.6])
RANDOM = np.random.default_rng(5)
WEIGHTS, ALONG = RANDOM.normal(size=(2, 10, 6))
assert WEIGHTS.size > MANY


class Network(gj.Force):
    weights: jax.Array

    def acceleration(self, t, x):
        hidden = jnp.tanh(self.weights @ (x / np.repeat([7000.0, 7.5], 3)))
        return 1e-6 * hidden @ self.weights[:, :3]


class Iterating(Network):
    """It has no reverse mode of its own."""

    def acceleration(self, t, x):
        first = Network.acceleration(self, t, x)
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] / 2), (0, first))[1]


def force_of(weights, kind=Network):
    return gj.ZonalGravity(MU, RADIUS) + kind(weights)


def check(function, step=1e-5, rtol=1e-6):
    """The gradient against central differences along a random direction."""
    difference = (function(WEIGHTS + step * ALONG) - function(WEIGHTS - step * ALONG)) / (2 * step)
    assert_allclose(np.vdot(jax.grad(function)(WEIGHTS), ALONG), difference, rtol=rtol)


@pytest.mark.slow
def test_a_flight_of_several_segments():
    def distance(weights):
        return gj.propagate(force_of(weights), X0, 0.0, 4e5).state[1]

    assert gj.propagate(force_of(WEIGHTS), X0, 0.0, 4e5).steps > derivatives._SEGMENT
    check(distance, 1e-6, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [{"until": gj.Event.radius(6600.0)}, {"stop_at_surface": True}])
def test_an_event_moves_with_the_force(stop):
    def figure(weights):
        flight = gj.propagate(force_of(weights), X0 * [1, 1, 1, 1, 0.9, 0.9], 0.0, 5e3, stm=True, **stop)
        return flight.time + flight.state[2] + flight.stm[0, 4]

    assert gj.propagate(force_of(WEIGHTS), X0 * [1, 1, 1, 1, 0.9, 0.9], 0.0, 5e3, **stop).time < 5e3
    check(figure, 1e-4, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("ends", [(0.0, 2e5), (2e5, 0.0)])
def test_across_a_change_of_centre(ends):
    t0 = 8e8
    ephemeris = gj.Ephemeris.load(["Earth", "Moon"], t0, t0 + 3e5, center="Earth")

    def figure(weights):
        force = gj.Legs(
            gj.ThirdBodies(ephemeris, ["Earth", "Moon"]) + Network(0.03 * weights), [(t0 + 1e5, "Moon")]
        )
        return gj.propagate(force, 10 * X0 * [1, 1, 1, 0.03, 0.03, 0.03], t0 + ends[0], t0 + ends[1]).state[0]

    check(figure, 1e-4)


@pytest.mark.slow
def test_every_mode_and_order_with_the_start_too():
    def figure(weights, push=0.0, kind=Network):
        return gj.propagate(force_of(weights, kind), X0 + push * jnp.eye(6)[4], 0.0, 3e3).state[0]

    gradient, by_push = jax.grad(figure, (0, 1))(WEIGHTS, 0.0)
    assert_allclose(jax.jvp(figure, (WEIGHTS,), (ALONG,))[1], np.vdot(gradient, ALONG), rtol=1e-9)
    assert_allclose(by_push, (figure(WEIGHTS, 1e-5) - figure(WEIGHTS, -1e-5)) / 2e-5, rtol=1e-6)
    both = jax.vmap(jax.grad(figure))(np.stack([WEIGHTS, ALONG]))
    assert_allclose(both[0], gradient, rtol=1e-8)
    check(lambda weights: jax.grad(figure, (0, 1))(weights, 0.0)[1], 1e-4, 1e-5)
    check(lambda weights: jnp.vdot(jax.grad(figure)(weights), WEIGHTS), 1e-4, 1e-5)
    check(lambda weights: figure(weights, kind=Iterating), 1e-4)


@pytest.mark.slow
def test_through_the_targeter():
    def total(weights):
        burns = [gj.Maneuver(600.0), gj.Maneuver(2400.0)]
        target = gj.Target(MU, at=4000.0, r_vec=[-3300.0, -5300.0, -3900.0])
        return gj.solve(gj.Problem(force_of(weights), X0, 0.0, burns, target)).dv[0, 0]

    check(total, 1e-3, 1e-4)


@pytest.mark.slow
def test_the_coefficients_of_a_field():
    field = gj.HarmonicGravity.load("Earth", 0.0, 1e4, degree=6)
    change = 1e-7 * np.tril(RANDOM.normal(size=(7, 7)))

    def figure(c):
        return gj.propagate(eqx.tree_at(lambda field: field.c, field, c), X0, 0.0, 6e3).state[1]

    difference = (figure(field.c + change) - figure(field.c - change)) / 2
    assert_allclose(np.vdot(jax.grad(figure)(field.c), change), difference, rtol=1e-6)


@pytest.mark.slow
def test_the_least_altitude_on_the_way_and_at_the_end():
    def altitudes(weights):
        return sum(gj.propagate(force_of(weights), X0, 0.0, end).min_altitude for end in (8000.0, 20.0))

    check(altitudes, 1e-3, 1e-3)
