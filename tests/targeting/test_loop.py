"""`solve` and `least_dv` beyond the reference cases. The problems are shaped to share their programs."""

from functools import partial

import equinox as eqx
import jax
import numpy as np
import pytest

from gltgjax import (
    Ephemeris,
    Maneuver,
    Problem,
    Status,
    Target,
    ThirdBodies,
    ZonalGravity,
    bplane,
    kepler,
    least_dv,
    solve,
)
from gltgjax.environment.bodies import DAY
from tests.reference.cases import load
from tests.twobody.orbits import apsis_speed

MU, RADIUS = 398600.4418, 6378.137
EARTH = ZonalGravity(MU, RADIUS, [0.0])
SPEED = np.sqrt(MU / 7000)
speed = partial(apsis_speed, MU)
PERIOD = 2 * np.pi * 7000 / SPEED
CIRCLE = np.array([7000.0, 0, 0, 0, SPEED * np.cos(0.5), SPEED * np.sin(0.5)])
INBOUND = np.array([-4e5, 3e4, 1e4, 3.5, 0.0, 0.0])
ANY_TIME = Maneuver(window=(0, 2 * PERIOD))


def problem_of(*maneuvers, x0=CIRCLE, **goals):
    return Problem(EARTH, x0, 0.0, maneuvers, Target(MU, radius=RADIUS, **goals))


def artemis(maneuvers=None, **changes):
    case = load("artemis2")
    constants, t0 = case["about"]["constants"], case["tdb"]
    mu = constants["mu"]
    ephemeris = Ephemeris.load(["Sun", "Moon"], t0, t0 + 5 * DAY)
    force = ZonalGravity(mu["Earth"], constants["radius"], [constants["j2"]])
    force += ThirdBodies(ephemeris, {"Sun": mu["Sun"], "Moon": mu["Moon"]})
    aim = case["target"]
    goals = {"b_dot_t": aim["BdotT"], "b_dot_r": aim["BdotR"], "periapsis_time": aim["periapsis_tdb"] - t0}
    target = Target(mu["Moon"], body="Moon", **goals | changes)
    return Problem(force, case["state"], t0, maneuvers or [Maneuver(case["burn_after"])], target)


def flown(problem, plan):
    """The end state by Kepler's equation."""
    x, now = problem.x0, problem.start
    for t, dv in zip(plan.times, np.asarray(plan.dv), strict=True):
        x, now = np.asarray(kepler(x, t - now, MU)) + np.r_[0, 0, 0, dv], t
    return np.asarray(kepler(x, plan.end_time - now, MU))


def test_artemis_from_zero_burns():
    plan = least_dv(artemis())
    assert plan.ok and plan.iterations <= 6 and np.abs(plan.miss).max() < 0.01
    np.testing.assert_allclose(plan.dv[0], load("artemis2")["targeted_dv"], atol=1e-8)
    misses = np.asarray(plan.history.miss)
    assert misses[0] > 1000 and np.isnan(misses[int(plan.iterations) :]).all()


def test_an_aim_point_inside_the_moon_is_an_impact():
    assert least_dv(artemis(b_dot_t=-1000.0, b_dot_r=500.0)).status == Status.IMPACT


@pytest.mark.slow
def test_a_flyby_of_the_moon_is_found_from_a_parking_orbit():
    problem = artemis([Maneuver(window=(0, PERIOD))], periapsis_time=3.5e5)
    toward = np.asarray(problem.x0[:3]) / np.linalg.norm(problem.x0[:3])
    across = np.cross([0, -0.4, 0.9], toward)
    parked = np.r_[7000 * toward, SPEED * across / np.linalg.norm(across)]
    plan = least_dv(eqx.tree_at(lambda p: p.x0, problem, jax.numpy.asarray(parked)))
    assert plan.ok and 0 < plan.dv_total - (speed(7000, 3.7e5) - SPEED) < 0.3


@pytest.mark.parametrize(
    "goals", [{"b_dot_t": 3e4, "b_dot_r": -5e3}, {"periapsis_radius": 8e3, "b_angle": -3.0}]
)
def test_a_b_plane_with_a_free_time_costs_least_there(goals):
    problem = problem_of(Maneuver(window=(1000, 5e4)), x0=INBOUND, **goals)
    plan = least_dv(problem)
    x = flown(problem, plan)
    found = bplane.geometry(x, MU)._asdict()
    found["b_angle"] = np.arctan2(found["b_dot_r"], found["b_dot_t"])
    assert plan.ok and plan.times[0] == 1000 and abs(found["time_to_periapsis"]) < 1e-4
    np.testing.assert_allclose([found[name] for name in goals], list(goals.values()), rtol=1e-8)
    # At the least burn that meets two goals, the burn is a combination of their gradients.
    slopes = problem.target.jacobian(0.0, x)[:2] @ np.asarray(plan.transitions)[1][:, 3:]
    spare = np.cross(*np.asarray(slopes))
    assert abs(spare @ plan.dv[0]) < 1e-7 * np.linalg.norm(spare) * plan.dv_total


def test_b_plane_failures_are_named():
    goals = {"b_dot_t": 2e4, "b_dot_r": 0.0}
    assert least_dv(problem_of(Maneuver(0), **goals)).status == Status.BOUND_ORBIT
    pole = bplane.geometry(INBOUND, MU).s
    assert (
        least_dv(problem_of(Maneuver(0), x0=INBOUND, pole=pole, **goals)).status == Status.ASYMPTOTE_AT_POLE
    )
    assert least_dv(problem_of(Maneuver(2e5), x0=INBOUND, **goals)).status == Status.EVENT_NOT_FOUND


@pytest.mark.slow
def test_overlapping_windows_and_elements_give_the_hohmann_transfer():
    plan = least_dv(problem_of(ANY_TIME, ANY_TIME, a=12000, e=0))
    expected = speed(7000, 12000) - SPEED + speed(12000, 12000) - speed(12000, 7000)
    assert plan.ok and plan.times[0] < plan.times[1] and abs(plan.dv_total - expected) < 1e-9


def test_a_burn_that_does_not_help_is_exactly_zero():
    problem = problem_of(Maneuver(100), Maneuver(2000), c3=-40.0)
    plan = solve(problem, guess=([100, 2000], [[0, 0.3, 0], [0, -0.3, -0.1]]))
    sizes = np.linalg.norm(plan.dv, axis=1)
    assert plan.ok and sizes.min() == 0 and abs(sizes.max() - (np.sqrt(2 * SPEED**2 - 40) - SPEED)) < 1e-9


def test_a_vanished_burn_returns_when_it_helps():
    """Near periapsis the second burn buys energy more cheaply than the first, which the guess relies on."""
    x0 = np.array([2e4, 0, 0, 0, speed(2e4, 7000), 0])
    problem = problem_of(Maneuver(0), Maneuver(np.pi * np.sqrt(13500**3 / MU)), x0=x0, c3=-25.0)
    first = solve(problem.resumed(0.0, x0, [True, False]))
    plan = solve(problem, guess=first)
    assert first.ok and not first.dv[1].any()
    assert plan.ok and plan.dv_total < 0.5 * first.dv_total


def test_a_target_that_is_already_met_costs_nothing():
    plan = least_dv(problem_of(ANY_TIME, a=7000, e=0, i=0.5))
    assert plan.ok and plan.dv_total < 1e-10


def test_cleanup_burns_are_zero_until_the_problem_is_resumed():
    goal = np.asarray(kepler(CIRCLE, 4000.0, MU))[:3] + 50
    problem = problem_of(Maneuver(500), Maneuver(2500, cleanup=True), at=4000, r_vec=goal)
    plan = solve(problem)
    assert plan.ok and not plan.dv[1].any()
    resumed = problem.resumed(2500.0, plan.states[1] + np.r_[1, -2, 1, 0, 0, 1e-3], [False, True])
    again = solve(resumed, guess=plan)
    assert again.ok and not again.dv[0].any() and again.dv[1].any()
    np.testing.assert_allclose(flown(resumed, again)[:3], goal, atol=1e-6)


def test_too_many_goals_give_the_least_squares_in_tolerances():
    goal = np.asarray(kepler(CIRCLE, 1500.0, MU)) + np.r_[5, -3, 2, 0, 0, 0]
    problem = problem_of(
        Maneuver(100), at=1500, r_vec=goal[:3], v_vec=goal[3:], tolerances={"r_vec": 1e-3, "v_vec": 1e-5}
    )
    plan = solve(problem)
    slopes = np.asarray(plan.transitions)[1][:, 3:] / np.repeat([1e-3, 1e-5], 3)[:, None]
    assert plan.status == Status.OVERDETERMINED and np.abs(plan.miss).max() > 1
    assert np.abs(np.linalg.lstsq(slopes, plan.miss)[0]).max() < 1e-8


def test_a_path_through_the_body_is_not_offered():
    problem = problem_of(Maneuver(0), at=900, r_vec=[-7000, 1000, 500])
    assert least_dv(problem).status == Status.IMPACT


def test_fixed_sizes_and_escapes_start_from_zero_burns():
    goals = {"c3": 10.0, "rla": 2.3, "dla": 0.3}
    free = solve(problem_of(Maneuver(window=(0, 400)), **goals))
    fixed = solve(problem_of(Maneuver(window=(0, 900), magnitude=free.dv_total + 0.1), **goals))
    assert free.ok and fixed.ok and abs(fixed.dv_total - free.dv_total - 0.1) < 1e-12


def test_an_entry_is_the_first_descent():
    problem = problem_of(Maneuver(0), altitude=120, gamma=-0.03)
    plan = least_dv(problem)
    x = flown(problem, plan)
    period = 2 * np.pi * MU / (2 * MU / np.linalg.norm(x[:3]) - x[3:] @ x[3:]) ** 1.5
    late = solve(problem, guess=(plan.times, plan.dv, plan.end_time + period))
    assert plan.ok and late.status == Status.NO_ENTRY and np.abs(late.miss).max() < 1


@pytest.mark.slow
def test_functions_are_goals_and_a_batch_keeps_its_failures_apart():
    def apoapsis(t, x):
        h, c3 = jax.numpy.cross(x[:3], x[3:]), x[3:] @ x[3:] - 2 * MU / jax.numpy.linalg.norm(x[:3])
        return 9000.0**2 * c3 + 2 * MU * 9000 - h @ h

    def planned(x0):
        return solve(problem_of(Maneuver(100), x0=x0, functions=[apoapsis]))

    plans = jax.jit(jax.vmap(planned))(np.stack([CIRCLE, np.full(6, np.nan)]))
    assert plans.status.tolist() == [Status.OK, Status.NOT_FINITE]
    assert abs(plans.dv_total[0] - (speed(7000, 9000) - SPEED)) < 1e-9


@pytest.mark.slow
def test_three_burns_under_jit_beat_the_hohmann_transfer():
    low, far, high = 7000.0, 280000.0, 140000.0
    out, back = (np.pi * np.sqrt(((far + r) / 2) ** 3 / MU) for r in (low, high))
    windows = [(0, PERIOD), (0.5 * out, 1.5 * out), (out, out + back)]
    problem = problem_of(*(Maneuver(window=window) for window in windows), a=high, e=0)
    plan = jax.jit(least_dv)(problem)
    hohmann = speed(low, high) - SPEED + speed(high, high) - speed(high, low)
    bielliptic = (
        speed(low, far) - SPEED + speed(far, high) - speed(far, low) + speed(high, far) - speed(high, high)
    )
    x = flown(problem, plan)
    # Burns off the apsides can go further out in the same time, but none beats the bi-parabolic transfer.
    biparabolic = (np.sqrt(2) - 1) * (SPEED + speed(high, high))
    assert plan.ok and biparabolic < plan.dv_total < bielliptic + 1e-9 < hohmann
    np.testing.assert_allclose(np.linalg.norm(x.reshape(2, 3), axis=1), [high, speed(high, high)], rtol=1e-9)
