"""Batches under forces that are rough, depend on the velocity, or change their centre."""

from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gltgjax import (
    CannonballPressure,
    Ephemeris,
    Force,
    Legs,
    Status,
    ThirdBodies,
    make_mesh,
    propagate,
    propagate_batch,
)
from gltgjax.propagation.batch.kernel import BatchForce, integrate
from gltgjax.propagation.batch.planning import Pilots, plan_mesh
from gltgjax.propagation.batch.table import tabulate
from gltgjax.propagation.parameters import Deviations
from tests.propagation.batch.fleets import DAY, LOW, MU, OBLATE, SPHERE, by_scipy, dispersed, gaps

T0 = 8e8
EPHEMERIS = Ephemeris.load(["Sun", "Moon"], T0, T0 + 3 * DAY)


@pytest.mark.slow
def test_a_day_of_eclipses_is_within_a_millimetre_of_flights_that_step_to_each_edge():
    force = OBLATE + CannonballPressure(EPHEMERIS, mass=1000.0, area=20.0, cr=1.3)
    x0s, times = dispersed(LOW, 64), T0 + np.linspace(0, DAY, 98)
    mesh = make_mesh(force, x0s, T0, T0 + DAY)
    flights = propagate_batch(force, x0s, T0, T0 + DAY, times=times, mesh=mesh)
    assert mesh.split and flights.ok.all()
    for i in range(0, 64, 4):
        x = x0s[i]
        for k, span in enumerate(pairwise(times)):
            x = propagate(force, x, *span, tol=1e-15).state
            assert gaps(np.asarray(flights.states)[i, k + 1], x) < 1e-6
        assert gaps(flights.state[i], x) < 1e-6


class Lid(Force):
    """A push along z that grows from nothing above the plane z = `level`."""

    rough = True
    level: jax.Array

    def acceleration(self, scene, x):
        return jnp.array([0.0, 0.0, 1e-12]) * jnp.maximum(x[2] - self.level, 0.0)

    def switches(self, scene, x):
        return x[2:3] - self.level


def lidded(level):
    return SPHERE + Lid(jnp.asarray(level))


def test_an_edge_that_only_a_stray_meets_is_caught_by_the_check():
    x0s = dispersed(LOW, 40)
    mesh = make_mesh(lidded(5700.0), x0s, 0.0, 2e4)
    x0s[0, 4:] = np.hypot(*LOW[4:]) * np.array([0.5, 0.75**0.5])
    flights = propagate_batch(lidded(5700.0), x0s, 0.0, 2e4, mesh=mesh)
    assert not mesh.split
    assert flights.status[0] == Status.OVER_TOLERANCE and flights.ok[1:].all()
    assert propagate_batch(lidded(7000.0), x0s, 0.0, 2e4, mesh=mesh).ok.all()


@pytest.mark.slow
def test_gradients_pass_through_edges():
    x0s = dispersed(LOW, 8)
    mesh = make_mesh(lidded(3000.0), x0s, 0.0, 6e3)

    @jax.jit
    @jax.value_and_grad
    def along_track(level):
        return jnp.sum(propagate_batch(lidded(level), x0s, 0.0, 6e3, mesh=mesh).state[:, 1])

    assert mesh.split
    assert_allclose(along_track(3000.0)[1], (along_track(3005.0)[0] - along_track(2995.0)[0]) / 10, rtol=1e-4)


class Headwind(Force):
    rate: jax.Array

    def acceleration(self, scene, x):
        return -self.rate * (1 + jnp.sin(scene / 700)) * x[3:]


def test_a_force_that_depends_on_velocity_and_time_agrees_with_scipy():
    def rates(t, x):
        return np.append(
            x[3:], -MU * x[:3] / np.linalg.norm(x[:3]) ** 3 - 1e-6 * (1 + np.sin(t / 700)) * x[3:]
        )

    x0s = dispersed(LOW, 40)
    force = SPHERE + Headwind(jnp.asarray(1e-6))
    flights = propagate_batch(force, x0s, 0.0, 1e4, mesh=make_mesh(force, x0s, 0.0, 1e4))
    assert flights.ok.all()
    assert_allclose(flights.state[:2], [by_scipy(rates, x0, 1e4) for x0 in x0s[:2]], rtol=0, atol=1e-7)


LEGS = Legs(ThirdBodies(EPHEMERIS, ["Earth", "Moon"]), [(T0 + 3e4, "Moon"), (T0 + 6e4, "Earth")])
HIGH = np.array([20000.0, 0.0, 3000.0, 0.5, 5.0, 1.0])
STOPS = np.array([0.0, 3e4, 3e4, 5e4, 9e4])


def adaptively(x0, start, end, force=LEGS):
    return np.asarray(propagate(force, x0, T0 + start, T0 + end, tol=1e-14).state)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "end"), [(0.0, 9e4), (9e4, 0.0), (0.0, 3e4), (6e4, 3e4)])
def test_legs_in_both_directions(start, end):
    x0s = dispersed(adaptively(HIGH, 0.0, start), 40)
    elapsed = np.clip([1e4, 3e4, 4e4, 6e4, 7e4], *sorted((start, end)))
    mesh = make_mesh(LEGS, x0s, T0 + start, T0 + end)
    flights = propagate_batch(LEGS, x0s, T0 + start, T0 + end, times=T0 + elapsed, mesh=mesh)
    assert flights.ok.all()
    assert_allclose(flights.state[3], adaptively(x0s[3], start, end), rtol=0, atol=5e-7)
    assert_allclose(flights.states[3], [adaptively(x0s[3], start, t) for t in elapsed], rtol=0, atol=5e-7)


@pytest.fixture(scope="module")
def arcs():
    """Four arcs, one of them of no length, and a stop on a change of centre."""
    pilots = [
        Pilots(dispersed(adaptively(HIGH, 0.0, begin), 16, 5.0).T, np.full(16, begin), np.full(16, end))
        for begin, end in pairwise(STOPS)
    ]
    return plan_mesh(LEGS, np.array(T0), STOPS, pilots, tol=1e-12)


def masses(force):
    return (force.force.mu,)


@eqx.filter_jit
def across(mesh, stops, x, mu, first, last, reverse=False):
    force = BatchForce(LEGS, Deviations(mu - LEGS.force.mu[:, None], masses), reverse=reverse)
    end = integrate(force, tabulate(LEGS, mesh, T0, stops).blocks, x, mesh.starts[first], mesh.starts[last])
    return end.x, end.excess


MU_EACH = np.asarray(LEGS.force.mu)[:, None] * (1 + 1e-6 * np.arange(8))


@pytest.mark.parametrize("shift", [0.0, 40.0, -40.0])
@pytest.mark.parametrize(("first", "last"), [(0, 4), (0, 1), (1, 2), (2, 4), (3, 3)])
def test_arcs_between_moved_stops_with_a_force_for_each_sample(arcs, first, last, shift):
    stops = STOPS + np.array([-shift, 0, abs(shift), shift, 2 * shift])
    x0s = dispersed(adaptively(HIGH, 0.0, stops[first]), 8, 0.1)
    x, excess = across(arcs, stops, x0s.T, MU_EACH, np.array(first), np.array(last))
    own = eqx.tree_at(masses, LEGS, (jnp.asarray(MU_EACH[:, 5]),))
    assert np.all(excess <= 1)
    assert_allclose(x[:, 5], adaptively(x0s[5], stops[first], stops[last], own), rtol=0, atol=5e-7)


def test_a_stop_that_moves_past_a_change_is_about_the_centre_of_its_time(arcs):
    for time in (3e4 - 1, 3e4 + 1):
        stops, x0 = np.array([0.0, time, time, 5e4, 9e4]), dispersed(HIGH, 8, 0.0).T
        x = across(arcs, stops, x0, MU_EACH, np.array(0), np.array(1))[0]
        assert_allclose(x[:, 0], adaptively(HIGH, 0.0, time), rtol=0, atol=5e-7)


@pytest.mark.slow
def test_reverse_mode_through_arcs_matches_differences(arcs):
    x0 = dispersed(HIGH, 8).T

    def total(stops, mu, reverse=False):
        x, excess = across(arcs, stops, x0, mu, np.array(0), np.array(4), reverse)
        return jnp.sum(x[0]), excess

    (by_stop, by_mu), excess = jax.jit(jax.grad(total, (0, 1), has_aux=True), static_argnums=2)(
        STOPS, MU_EACH, True
    )
    assert np.all(excess <= 1)
    for i in (0, 3, 4):
        step = 0.125 * np.eye(5)[i]
        slope = (total(STOPS + step, MU_EACH)[0] - total(STOPS - step, MU_EACH)[0]) / 0.25
        assert_allclose(by_stop[i], slope, rtol=1e-6, atol=1e-6)
    assert_allclose(by_mu.sum(), (total(STOPS, MU_EACH + 1)[0] - total(STOPS, MU_EACH - 1)[0]) / 2, rtol=1e-6)


def test_a_rough_force_alone_needs_no_smooth_one():
    x0s = dispersed([0.0, 0.0, -100.0, 0.0, 0.0, 1.0], 8, 0.0)
    mesh = make_mesh(Lid(jnp.asarray(0.0)), x0s, 0.0, 1100.0)
    flights = propagate_batch(Lid(jnp.asarray(0.0)), x0s, 0.0, 1100.0, mesh=mesh)
    assert flights.ok.all()
    assert_allclose(flights.state[:, 2], np.sinh(1e-3) * 1e6, rtol=1e-12)


def test_the_pure_path_lowers_for_cuda_without_a_callback():
    x0s = dispersed(LOW, 8)
    mesh = make_mesh(lidded(3000.0), x0s, 0.0, 6e3)
    force = OBLATE + CannonballPressure(EPHEMERIS, mass=1000.0, area=20.0, cr=1.3)

    def flown(x0s, mesh):
        return propagate_batch(force, x0s, T0, T0 + 6e3, stm=True, mesh=mesh)

    text = jax.jit(flown).trace(x0s, mesh).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text
