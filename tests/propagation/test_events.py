"""Going on from an event, zeros that lie close together, and impact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj

MU, RADIUS, SPIN = 398600.4418, 6378.137, 7.292115e-5
EARTH = gj.ZonalGravity(MU, RADIUS)
A, E = 26600.0, 0.74
MOTION = np.sqrt(MU / A**3)


def on_ellipse(anomaly, a=A, e=E):
    return gj.elements.from_classical([a, e, 0.9, 0.4, 1.1, anomaly], MU, size="a")


def since_periapsis(anomaly, a=A, e=E):
    eccentric = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan(anomaly / 2))
    return (eccentric - e * np.sin(eccentric)) * np.sqrt(a**3 / MU)


def time_below(depth, a=A, e=E):
    """The time from periapsis to `depth` km above it."""
    eccentric = 2 * np.arcsin(np.sqrt(depth / (2 * a * e)))
    return (eccentric - e * np.sin(eccentric)) * np.sqrt(a**3 / MU)


def crossings(x, t, span, event, count):
    times, end = [], t + span
    for _ in range(count):
        flight = gj.propagate(EARTH, x, t, end, until=event)
        assert flight.ok
        x, t = flight.state, float(flight.time)
        times.append(t)
    return np.array(times)


def east_of_station(epoch, t, x):
    angle = 1.0 - 6e-4 * np.sin(1.0) + SPIN * (t - epoch)
    return x[1] * jnp.cos(angle) - x[0] * jnp.sin(angle)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("epoch", [0.0, 8.2e8, -3e9, 1.5e10])
def test_going_on_from_an_event_finds_each_crossing_once(epoch, sense):
    """A slightly eccentric geostationary orbit swings slowly through its station twice a day."""
    x0 = gj.elements.from_classical([(MU / SPIN**2) ** (1 / 3), 3e-4, 0, 0, 0, 1.0], MU, size="a")
    event = gj.Event(jax.tree_util.Partial(east_of_station, jnp.asarray(epoch)))
    times = crossings(x0, epoch, sense * 1e6, event, 12)
    assert_allclose(np.diff(times), sense * np.pi / SPIN, rtol=0, atol=5)


@pytest.mark.parametrize("sense", [1, -1])
def test_going_on_from_an_event_about_a_moving_body(sense):
    t0 = 8.2e8
    ephemeris = gj.Ephemeris.load(["Moon"], t0 - 1e5, t0 + 1e5)
    force = gj.ThirdBodies(ephemeris, ["Earth", "Moon"])
    x, t, times = ephemeris.state("Moon", t0) + np.array([1900, 0, 0, 0, 0, 1.62]), t0, []
    for _ in range(8):
        flight = gj.propagate(force, x, t, t0 + sense * 1e5, until=gj.Event.periapsis(301))
        x, t = flight.state, float(flight.time)
        times.append(t)
    a = 1 / (2 / 1900 - 1.62**2 / 4902.8)
    assert_allclose(np.diff(times), sense * 2 * np.pi * np.sqrt(a**3 / 4902.8), rtol=0.01)


def test_three_zeros_within_one_step_are_found_in_order():
    event = gj.Event(lambda t, x: (t - 100) * (t - 104) * (t - 108))
    x0 = [42164, 0, 0, 0, 3.07, 0]
    assert_allclose(crossings(x0, 0.0, 5e4, event, 3), [100, 104, 108], rtol=0, atol=1e-9)
    assert_allclose(crossings(x0, 5e3, -5e4, event, 3), [108, 104, 100], rtol=0, atol=1e-9)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("depth", [1e-2, 1e-3, 1e-5])
def test_a_shallow_dip_is_entered_and_left_wherever_the_steps_fall(depth, sense):
    event = gj.Event.radius(A * (1 - E) + depth)
    for anomaly in np.linspace(0.5, 3, 40):
        start = sense * since_periapsis(-anomaly)
        times = crossings(on_ellipse(-sense * anomaly), start, sense * 25000.0, event, 2)
        assert_allclose(times, sense * time_below(depth) * np.array([-1, 1]), rtol=2e-3)


def test_a_near_miss_is_no_event():
    for anomaly in np.linspace(-3, -0.5, 40):
        flight = gj.propagate(EARTH, on_ellipse(anomaly), 0.0, 25000.0, until=gj.Event.radius(6916 - 1e-5))
        assert flight.status == gj.Status.EVENT_NOT_FOUND


def test_a_start_that_touches_a_radius_is_not_a_crossing():
    flight = gj.propagate(EARTH, on_ellipse(0.0), 0.0, 25000.0, until=gj.Event.radius(6916.0))
    assert flight.status == gj.Status.EVENT_NOT_FOUND


def test_an_event_has_second_derivatives():
    def found(radius):
        return gj.propagate(EARTH, on_ellipse(0.0), 0.0, 25000.0, until=gj.Event.radius(radius)).time

    def exact(radius):
        eccentric = jnp.arccos((1 - radius / A) / E)
        return (eccentric - E * jnp.sin(eccentric)) / MOTION

    second = [jax.jit(jax.jacfwd(jax.jacfwd(time)))(9000.0) for time in (found, exact)]
    assert_allclose(*second, rtol=1e-5)  # the share of a step by which it may overshoot


class TestImpact:
    @pytest.mark.parametrize("sense", [1, -1])
    @pytest.mark.parametrize("depth", [500.0, 1e-3])
    def test_it_says_when_and_where_even_of_a_graze(self, depth, sense):
        a = (RADIUS - depth) / (1 - E)
        for anomaly in -sense * np.linspace(1, 3, 20):
            x0, t0 = on_ellipse(anomaly, a), since_periapsis(anomaly, a)
            flight = gj.propagate(EARTH, x0, t0, sense * 5000.0, stop_at_surface=True)
            assert flight.status == gj.Status.IMPACT
            assert flight.lowest == 0
            assert_allclose(flight.time, -sense * time_below(depth, a), rtol=0, atol=1e-4)
            assert_allclose(flight.state, gj.kepler(x0, flight.time - t0, MU), rtol=0, atol=1e-6)

    def test_by_default_and_on_a_near_miss_the_flight_goes_on(self):
        through = gj.propagate(EARTH, on_ellipse(-2.0, (RADIUS - 500) / (1 - E)), 0.0, 9000.0)
        assert through.ok
        assert_allclose(through.lowest, -500, atol=0.1)
        x0 = on_ellipse(-2.0, (RADIUS + 1e-3) / (1 - E))
        past = gj.propagate(EARTH, x0, 0.0, 9000.0, stop_at_surface=True)
        assert past.ok
        assert_allclose(past.lowest, 1e-3, atol=1e-4)

    def test_a_start_below_stops_at_once_and_one_on_the_surface_may_climb(self):
        below = gj.propagate(EARTH, [6000, 0, 0, 5, 5, 0], 7.0, 900.0, stop_at_surface=True)
        assert (below.status, below.time, below.state[0]) == (gj.Status.IMPACT, 7, 6000)
        assert below.lowest == 6000 - RADIUS
        hop = gj.propagate(EARTH, [RADIUS, 0, 0, 0.01, 0, 0], 0.0, 900.0, stop_at_surface=True)
        assert hop.status == gj.Status.IMPACT
        assert_allclose(hop.time, 0.02 * RADIUS**2 / MU, rtol=1e-4)

    def test_stopping_is_data_and_the_impact_moves_with_the_start(self):
        def fall(x0, stop):
            flight = gj.propagate(EARTH, x0, 0.0, 1500.0, stop_at_surface=stop)
            return flight.time, flight.state

        x0 = jnp.array([7000.0, 0, 0, 0, 6.0, 1.0])
        both = jax.jit(jax.vmap(lambda stop: (fall(x0, stop), jax.jacrev(fall)(x0, stop)[0])))
        (times, states), gradients = both(jnp.array([True, False]))
        up, stm = states[0, :3] / RADIUS, jax.jacfwd(gj.kepler)(x0, times[0], MU)
        assert_allclose(gradients[0], -up @ stm[:3] / (up @ states[0, 3:]), rtol=1e-4, atol=1e-9)
        assert times[0] < times[1] == 1500
        assert not gradients[1].any()

    def test_a_decayed_orbit_stops_on_the_ground_in_few_steps(self):
        force = EARTH + gj.Drag(mass=100.0, area=1.0, cd=2.2)
        flight = gj.propagate(force, [RADIUS + 160, 0, 0, 0, 7.81, 0], 0.0, 1e6, stop_at_surface=True)
        assert flight.status == gj.Status.IMPACT
        assert flight.steps < 3000
        assert_allclose(np.linalg.norm(flight.state[:3]), RADIUS, rtol=0, atol=1e-8)
        terminal = np.sqrt(2 * 100 * (1e3 * MU / RADIUS**2 - 1e3 * SPIN**2 * RADIUS) / (2.2 * 1.225))
        assert_allclose(1e3 * np.linalg.norm(gj.Atmosphere().airspeed(flight.state)), terminal, rtol=0.01)

    def test_on_another_body_after_a_change_of_centre(self):
        t0 = 8.2e8
        ephemeris = gj.Ephemeris.load(["Moon"], t0, t0 + 1e5)
        force = gj.Legs(
            gj.ThirdBodies(ephemeris, ["Earth", "Moon"]), [(t0 + 100, "Moon"), (t0 + 9e4, "Earth")]
        )
        x0 = ephemeris.state("Moon", t0) + np.array([5000, 0, 0, -1, 0.1, 0])
        flight = gj.propagate(force, x0, t0, t0 + 1e5, stop_at_surface=True, dense=True)
        assert flight.status == gj.Status.IMPACT
        assert_allclose(np.linalg.norm(flight.state[:3]), 1737.4, rtol=0, atol=1e-6)
        assert_allclose(flight.at(flight.time), flight.state, rtol=0, atol=1e-6)
