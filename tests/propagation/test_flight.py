import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gltgjax as gj

MU, RADIUS, J2 = 398600.4, 6378.1, 1.08e-3
EARTH = gj.ZonalGravity(MU, RADIUS, [J2])
POINT = gj.ZonalGravity(MU, RADIUS, [0.0])
X0 = jnp.array([7000.0, 500.0, -300.0, 0.9, 7.2, 3.5])
EPOCH = 8.1e8


def conic(x):
    """Semi-major axis, eccentricity, period and time since periapsis."""
    r = np.linalg.norm(x[:3])
    a = 1 / (2 / r - x[3:] @ x[3:] / MU)
    sine, cosine = x[:3] @ x[3:] / np.sqrt(MU * a), 1 - r / a
    n = np.sqrt(MU / a**3)
    return a, np.hypot(sine, cosine), 2 * np.pi / n, (np.arctan2(sine, cosine) - sine) / n


@given(st.floats(6700, 30000), st.floats(1.0, 1.6), st.floats(0, 3), st.floats(-4e4, 4e4))
def test_energy_and_polar_momentum_are_conserved(r, speed, tilt, duration):
    def invariants(x):
        d = np.linalg.norm(x[:3])
        potential = -MU / d * (1 - J2 * (RADIUS / d) ** 2 * (1.5 * (x[2] / d) ** 2 - 0.5))
        return np.array(
            [(x[3:] @ x[3:] / 2 + potential) * r / MU, np.cross(x[:3], x[3:])[2] / np.sqrt(MU * r)]
        )

    v = speed * np.sqrt(MU / r)
    x0 = np.array([r, 0, 0, 0, v * np.cos(tilt), v * np.sin(tilt)])
    flight = gj.propagate(EARTH, x0, 0.0, duration)
    assert flight.ok
    assert_allclose(invariants(np.asarray(flight.state)), invariants(x0), rtol=0, atol=1e-11)


@pytest.mark.parametrize("sense", [1, -1])
def test_stops_at_periapsis_in_either_direction(sense):
    a, e, period, since = conic(np.asarray(X0))
    flight = gj.propagate(POINT, X0, 0.0, sense * 1e5, until=gj.Event.periapsis())
    assert flight.ok
    assert_allclose(flight.time, (period if sense > 0 else 0) - since, rtol=0, atol=1e-7)
    assert_allclose(np.linalg.norm(flight.state[:3]), a * (1 - e), rtol=1e-11)
    assert_allclose(flight.lowest, a * (1 - e) - RADIUS, atol=0.01)

    again = gj.propagate(POINT, flight.state, 0.0, sense * 1e5, until=gj.Event.periapsis())
    assert_allclose(again.time, sense * period, rtol=1e-10)


def test_a_missing_event_is_a_failure_with_the_state_at_the_limit():
    flight = gj.propagate(POINT, X0, 0.0, 100.0, until=gj.Event.periapsis())
    assert flight.status == gj.Status.EVENT_NOT_FOUND
    assert_allclose(flight.state, gj.kepler(X0, 100.0, MU), rtol=1e-11)


def test_a_radius_is_found_even_if_it_is_grazed_within_one_step():
    a, e, period, since = conic(np.asarray(X0))
    radius = a * (1 + e) - 0.05
    flight = gj.propagate(POINT, X0, 0.0, 1e5, until=gj.Event.radius(radius, +1))
    anomaly = np.arccos((1 - radius / a) / e)
    assert_allclose(flight.time, (anomaly - e * np.sin(anomaly)) * period / (2 * np.pi) - since, atol=1e-4)


def test_an_event_moves_with_the_start_and_with_its_own_numbers():
    def crossing(x0, height):
        return gj.propagate(POINT, x0, 0.0, 1e4, until=gj.Event(lambda t, x: x[2] - height, -1))

    flight = crossing(X0, 50.0)
    by_start, by_height = jax.grad(lambda *args: crossing(*args).time, (0, 1))(X0, 50.0)
    stm = jax.jacfwd(gj.kepler)(X0, flight.time, MU)
    assert_allclose(flight.state[2], 50.0, rtol=0, atol=1e-9)
    assert_allclose(by_start, -stm[2] / flight.state[5], rtol=1e-8)
    assert_allclose(by_height, 1 / flight.state[5], rtol=1e-9)


def test_dense_output_and_requested_times_are_as_good_as_the_end():
    times = np.array([-5000.0, -12.5, 0.0, -9000.0, -7777.7])
    flight = gj.propagate(POINT, X0, EPOCH, EPOCH - 9000, dense=True, times=[*(EPOCH + times), EPOCH + 1])
    expected = [gj.kepler(X0, (EPOCH + t) - EPOCH, MU) for t in times]
    assert_allclose(flight.states[:-1], expected, rtol=0, atol=1e-7)
    assert_allclose(flight.at(EPOCH + times), expected, rtol=0, atol=1e-7)
    assert np.isnan(flight.states[-1]).all()
    assert np.isnan(flight.at(EPOCH + 1)).all()


def test_reverse_mode_reaches_the_state_the_force_and_the_time():
    def height(force, x0, t1):
        return gj.propagate(force, x0, 0.0, t1).state[2]

    gradient = jax.jit(jax.grad(height, (0, 1, 2)))
    flight = gj.propagate(EARTH, X0, 0.0, 5000.0, stm=True, wrt=lambda force: (force.mu, force.j))
    by_force, by_state, by_time = gradient(EARTH, X0, 5000.0)
    ends = [height(gj.ZonalGravity(MU, RADIUS, [J2 + step]), X0, 5000.0) for step in (-1e-6, 1e-6)]
    assert_allclose(by_force.j[0], (ends[1] - ends[0]) / 2e-6, rtol=1e-6)
    assert_allclose([by_force.mu, by_force.j[0]], [flight.sensitivity[0][2], flight.sensitivity[1][2, 0]])
    assert_allclose(by_state, flight.stm[2], rtol=1e-10)
    assert_allclose(by_time, flight.state[5], rtol=1e-9)
    assert_allclose(gradient(EARTH, X0, 0.0)[2], X0[5], rtol=1e-14)


@pytest.mark.slow
def test_reverse_over_reverse_gives_second_derivatives():
    def second(flight):
        return jax.jit(jax.grad(jax.grad(lambda v: flight(X0.at[4].set(v))[0])))(7.2)

    numerical = second(lambda x: gj.propagate(POINT, x, 0.0, 3000.0).state)
    assert_allclose(numerical, second(lambda x: gj.kepler(x, 3000.0, MU)), rtol=1e-8)


def test_steps_end_on_the_kinks_of_a_force():
    class Pulse(gj.Force):
        def acceleration(self, t, x):
            return jnp.array([1e-6, 0, 0]) * jnp.maximum(1 - ((t - 5000) / 400) ** 2, 0)

        def switches(self, t, x):
            return (1 - ((t - 5000) / 400) ** 2)[None]

    flight = gj.propagate(Pulse(), [1e6, 0, 0, 0, 1, 0], 0.0, 9000.0)
    assert_allclose(flight.state[3], 1e-6 * 400 * 4 / 3, rtol=1e-8)


def test_failures_are_named_and_give_no_numbers():
    fall = gj.propagate(POINT, [7000, 0, 0, 0, 0, 0], 0.0, 5000.0)
    broken = gj.propagate(POINT, X0.at[0].set(jnp.nan), 0.0, 5000.0)
    endless = gj.propagate(POINT, X0, 0.0, jnp.inf)
    short = gj.propagate(POINT, X0, 0.0, 5000.0, max_steps=5)
    statuses = [str(gj.Status.names(flight.status)) for flight in (fall, broken, endless, short)]
    assert statuses == ["step_too_small", "not_finite", "not_finite", "max_steps"]
    assert all(np.isnan(flight.state).all() for flight in (fall, broken, endless, short))


def test_bad_arguments_are_refused_by_name():
    with pytest.raises(ValueError, match="x0 must have shape"):
        gj.propagate(POINT, X0[:3], 0.0, 1.0)
    with pytest.raises(ValueError, match="tol"):
        gj.propagate(POINT, X0, 0.0, 1.0, tol=0.0)
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        gj.propagate(POINT, [7000, 0, 0, 0, 7, 0], 0.0, 1.0)


def test_new_numbers_do_not_trace_again():
    traces = []

    class Spring(gj.Force):
        stiffness: jax.Array = eqx.field(converter=jnp.asarray)

        def acceleration(self, t, x):
            traces.append(t)
            return -self.stiffness * x[:3]

    gj.propagate(Spring(1.0), X0, 0.0, 1.0)
    count = len(traces)
    flight = gj.propagate(Spring(4.0), X0, 0, 2, tol=1e-13)
    assert len(traces) == count
    assert_allclose(flight.state[:3], X0[:3] * np.cos(4) + X0[3:] / 2 * np.sin(4), rtol=1e-11)
