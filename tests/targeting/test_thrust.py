"""Finite burns and low thrust, against closed forms and SciPy's flights."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.core.backend import host
from gltgjax.core.drivers import to_host
from gltgjax.forces.powered import INERTIAL, Firing, powered
from gltgjax.thrust.rows import flown_with, slopes_of
from gltgjax.thrust.solve import checked_vehicle
from gltgjax.thrust.transcription import Transcription
from gltgjax.trajectory.layout import Burns
from tests.targeting.thrusting import G0, flown_plan

MU, RADIUS, DAY = 398600.4418, 6378.137, 86400.0
GRAVITY = gj.ZonalGravity(MU, RADIUS, [])


def circle(r, i=0.5):
    return np.array([r, 0, 0, 0, np.cos(i), np.sin(i)]) * np.repeat([1, np.sqrt(MU / r)], 3)


def problem(r, maneuvers, force=GRAVITY, **goals):
    return gj.Problem(force, circle(r), 0.0, maneuvers, gj.Target(MU, radius=RADIUS, **goals))


def size_and_shape(y):
    return np.asarray(gj.elements.to_classical(y[:6], MU, size="a"))[:3]


def hohmann():
    burns = [gj.Maneuver(1000.0, direction="velocity"), gj.Maneuver("apoapsis", direction="velocity")]
    return problem(7000.0, burns, a=14000.0, e=0.0)


def test_finite_burns_tend_to_hohmanns_transfer_as_the_square_of_the_thrust():
    ideal = np.sqrt(MU / 7000) * (np.sqrt(4 / 3) - 1) + np.sqrt(MU / 14000) * (1 - np.sqrt(2 / 3))
    plans = [gj.least_propellant(hohmann(), gj.Thruster(thrust, 300), 1000) for thrust in (2e3, 2e4)]
    assert all(plan.ok for plan in plans)
    weak, strong = (plan.dv_total - ideal for plan in plans)
    assert 0 < strong < 2e-5
    assert_allclose(weak / strong, 100, rtol=0.03)
    end = flown_plan(plans[0], circle(7000.0), 1000, MU, [300, 300])
    assert_allclose(size_and_shape(end)[:2], [14000, 0], rtol=1e-9, atol=1e-9)
    assert_allclose(1000 - end[6], plans[0].propellant, rtol=1e-11)


@pytest.mark.parametrize(
    ("revolutions", "given", "count"), [(3, None, 60), (20.1, None, 120), (90, None, 200), (20, 7, 7)]
)
def test_the_segments_of_a_window_follow_its_revolutions_unless_given(revolutions, given, count):
    window = gj.Maneuver(window=(0, revolutions * 2 * np.pi * np.sqrt(30000**3 / MU)))
    thruster = gj.Thruster(0.2, 2000, segments=given)
    vehicle = checked_vehicle(problem(30000.0, [window], i=0.49), gj.Vehicle(1000, thruster))
    assert vehicle.thrusters[0].segments == count


def test_a_slow_spiral_costs_the_difference_of_the_circular_speeds():
    spiral = problem(
        30000.0, [gj.Maneuver(window=(0, 12 * DAY), direction="velocity")], a=33000.0, e={"max": 2e-3}
    )
    plan = gj.least_propellant(spiral, gj.Thruster(0.2, 2000, segments=6), 1000)
    assert plan.ok
    assert_allclose(plan.dv_total, np.sqrt(MU / 30000) - np.sqrt(MU / 33000), rtol=2e-4)
    assert np.all(plan.segments.direction == np.array([1, 0, 0]))


@settings(max_examples=2)
@given(st.floats(31000, 34000), st.floats(0.47, 0.53), st.floats(4, 10))
def test_random_orbits_are_reached_within_the_thrust(a, i, thrust):
    raising = problem(30000.0, [gj.Maneuver(window=(3600, DAY))], a=a, e=0.0, i=i)
    plan = gj.least_propellant(raising, gj.Thruster(thrust, 1500, segments=8), 1000)
    assert plan.ok and plan.segments.thrust_n.max() <= thrust * (1 + 1e-9)
    end = flown_plan(plan, circle(30000.0), 1000, MU, [1500])
    assert_allclose(size_and_shape(end), [a, 0, i], rtol=1e-8, atol=1e-8)
    impulses = np.sqrt(MU / 30000) * (np.sqrt(2 * a / (a + 30000)) - 1)
    impulses += np.sqrt(MU / a) * (1 - np.sqrt(60000 / (a + 30000)))
    assert plan.dv_total >= impulses
    assert_allclose(plan.dv_total, 1e-3 * G0 * 1500 * np.log(1000 / end[6]), rtol=1e-9)


def test_too_little_thrust_is_infeasible_and_the_thrust_that_is_asked_for_is_the_least():
    raising = problem(30000.0, [gj.Maneuver(window=(0, DAY))], a=33000.0, e=0.0)

    def plan(thrust):
        return gj.least_propellant(raising, gj.Thruster(thrust, 1500, segments=10), 1000)

    weak = plan(1.0)
    assert weak.status == gj.Status.INFEASIBLE and np.abs(weak.miss).max() > 1
    assert weak.segments.thrust_n.max() <= 1 + 1e-6
    assert plan(1.002 * weak.thrust_needed).ok
    assert plan(0.998 * weak.thrust_needed).status == gj.Status.INFEASIBLE


def test_a_finite_burn_that_does_not_fit_says_what_thrust_would():
    given_burn = problem(7000.0, [gj.Maneuver(500.0, dv=[0.1, 0, 0])], after=0, at=1000.0)
    plan = gj.least_propellant(given_burn, gj.Thruster(40, 300), 1000)
    least = 1000 * G0 * 300 * -np.expm1(-100 / (G0 * 300)) / 1000  # the whole impulse in 1000 s
    assert plan.status == gj.Status.INFEASIBLE
    assert least <= 40 * plan.thrust_needed < 1.05 * least


def test_windows_that_overlap_are_named():
    windows = [gj.Maneuver(window=(0, DAY)), gj.Maneuver(window=(DAY / 2, 2 * DAY))]
    plan = gj.least_propellant(problem(30000.0, windows, a=31000.0), gj.Thruster(3, 2000, segments=2), 1000)
    assert plan.status == gj.Status.BURNS_OVERLAP


@pytest.mark.slow
def test_a_burn_after_a_spiral_is_at_the_first_apoapsis_after_it():
    burns = [gj.Maneuver(window=(0, 40000.0), direction="velocity"), gj.Maneuver("apoapsis")]
    x0 = circle(9000.0) * np.repeat([1, 1.1], 3)
    whole = gj.Problem(GRAVITY, x0, 0.0, burns, gj.Target(MU, radius=RADIUS, a=15000.0, e=0.0))
    plan = gj.least_propellant(whole, [gj.Thruster(8, 2000, segments=4), None], 1000, isp=300)
    x, a = np.asarray(plan.states[1]), size_and_shape(plan.states[1])[0]
    assert plan.ok and abs(x[:3] @ x[3:]) < 1e-3 and np.linalg.norm(x[:3]) > a
    assert 0 <= plan.times[1] - 40000 < 2 * np.pi * np.sqrt(a**3 / MU)


def mixed(a=6900.0, thrust=6.0, mass=100.0, closes=4000.0, area=20.0, most=0.004):
    """An impulse, a finite burn and a low-thrust arc in thick air, each with an engine of its own."""
    burns = [
        gj.Maneuver(100.0, dv=[0.001, 0.03, 0.002], frame="rtn"),
        gj.Maneuver(1500.0, direction=[0.2, 1.0, 0.1], frame="rtn", magnitude=0.03),
        gj.Maneuver(window=(2000.0, closes)),
    ]
    air = GRAVITY + gj.Drag(mass=mass, area=area, cd=2.2)
    thrusters = [None, gj.Thruster(20, 30), gj.Thruster(thrust, 100, segments=4)]
    return problem(6650.0, burns, air, a=a, e={"max": most}), thrusters, mass


@pytest.mark.slow
def test_drag_sees_the_mass_fall():
    raising, thrusters, mass = mixed()
    plan = gj.least_propellant(raising, thrusters, mass, isp=20)
    assert plan.ok
    on_one_kg = jax.jit(lambda x: gj.Drag(mass=1.0, area=20.0, cd=2.2)(0.0, x))
    end = flown_plan(plan, raising.x0, mass, MU, [20, 30, 100], lambda x: 1e3 * np.asarray(on_one_kg(x)))
    assert_allclose(end[:3], plan.target_states[0, :3], rtol=0, atol=1e-5)
    assert_allclose(mass - end[6], plan.propellant, rtol=1e-10)


class OwnDrag(gj.Force):
    mass: jax.Array

    def acceleration(self, t, x):
        return -1e-6 * x[3:] / self.mass

    def with_mass(self, mass):
        return OwnDrag(mass)


def test_a_force_of_ones_own_is_given_the_falling_mass_wherever_it_is_held():
    ephemeris, x = gj.Ephemeris.load(["Earth"], 0.0, 1e4), circle(7000.0)
    held = gj.AboutBody(OwnDrag(np.array(100.0)), ephemeris, "Earth", pulls_center=False)
    force = GRAVITY + held
    burning = powered(force, Firing(np.array([98.0665, 0, 0]), 100.0, 0.1, 0.0, INERTIAL), 0.0)
    wanted = GRAVITY(0.0, x) + (np.array([0.0980665, 0, 0]) - 1e-6 * x[3:]) / 60
    assert_allclose(burning(400.0, x), wanted, rtol=1e-12)


def test_the_jacobian_of_every_kind_of_burn_is_that_of_differences():
    burns = [gj.Maneuver(window=(0, 500.0)), gj.Maneuver("apoapsis"), gj.Maneuver(window=(4000.0, 5000.0))]
    air = GRAVITY + gj.Drag(mass=100, area=20.0, cd=2.2)
    targets = [gj.Target(MU, a=6800.0, after=1), gj.Target(MU, radius=RADIUS, altitude=150.0, gamma=-0.01)]
    whole = gj.Problem(air, circle(6650.0), 0.0, burns, targets)
    vehicle = checked_vehicle(
        whole,
        gj.Vehicle(100, [None, gj.Thruster(20, 30, segments=2), gj.Thruster(5, 100, segments=2)], isp=20),
    )
    random = np.random.default_rng(0)
    at = np.array([200.0, 2500.0, 4000.0, 6000.0]), np.full(3, 0.3), random.normal(0.01, 0.01, (5, 3))
    with host():
        layout = Transcription(*to_host((whole, vehicle)), np.array(1e-12), [True] * 3)

        def flown(times, leads, dv):
            sizes = np.linalg.norm(dv, axis=1)
            return flown_with(layout, Burns(times, leads, sizes, dv / sizes[:, None]))

        slopes = slopes_of(layout, flown(*at))
        for part, step in enumerate((1e-2, 1e-4, 1e-6)):
            change = step * random.normal(size=at[part].shape)
            ahead, behind = (
                flown(*(own + sign * change if k == part else own for k, own in enumerate(at))).values
                for sign in (1, -1)
            )
            expected = np.tensordot(slopes[part], change, change.ndim)
            assert_allclose(expected, (ahead - behind) / 2, rtol=1e-5, atol=1e-12)


@pytest.mark.slow
def test_the_gradient_of_the_least_propellant_is_that_of_differences():
    def propellant(numbers):
        return gj.least_propellant(*mixed(*numbers), isp=20).propellant

    at = np.array([6900.0, 6.0, 100.0, 4000.0, 20.0, 0.004])
    steps = np.diag([0.1, 2e-3, 0.1, 2.0, 2.0, 2e-5])
    differences = [(propellant(at + step) - propellant(at - step)) / (2 * step.sum()) for step in steps]
    assert np.all(np.abs(differences) > 1e-5)
    assert_allclose(jax.grad(propellant)(at), differences, rtol=2e-3)


@pytest.mark.slow
def test_the_rest_of_the_plan_has_no_derivative_that_could_be_taken_for_zero():
    def figures(numbers):
        plan = gj.least_propellant(*mixed(*numbers), isp=20)
        return plan.propellant, plan.cutoffs[1]

    pull_back = jax.vjp(figures, np.array([6900.0, 6.0, 100.0, 4000.0, 20.0, 0.004]))[1]
    assert np.isfinite(pull_back((1.0, 0.0))[0]).all() and np.isnan(pull_back((0.0, 1.0))[0]).all()


@pytest.mark.parametrize(
    ("burns", "thrusters", "message"),
    [
        ([gj.Maneuver(0.0)], [None], "not all None"),
        ([gj.Maneuver(0.0)], [gj.Thruster(1, 300)] * 2, "each of the 1 maneuvers"),
        ([gj.Maneuver(window=(5, 5))], gj.Thruster(1, 300), "window is empty"),
        ([gj.Maneuver(0.0), gj.Maneuver(9.0, cleanup=True)], [gj.Thruster(1, 300)] * 2, "2 is a cleanup"),
    ],
)
def test_thrusters_that_do_not_suit_the_maneuvers_are_refused(burns, thrusters, message):
    with pytest.raises(ValueError, match=message):
        gj.least_propellant(problem(7000.0, burns, a=8000.0), thrusters, 1000)


def test_jit_is_refused_by_name():
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(lambda mass: gj.least_propellant(hohmann(), gj.Thruster(1e3, 300), mass).propellant)(1000.0)
