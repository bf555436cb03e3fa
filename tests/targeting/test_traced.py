"""`solve` and `least_dv` under `jit` give the plan of a plain call, or say that they searched less."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gltgjax as gj
from gltgjax.core.backend import host, is_traced
from gltgjax.core.drivers import to_host
from gltgjax.search.multistart import about_the_centre
from gltgjax.search.scatter import _draws_for
from gltgjax.targeting.nodes import Nodes

MU, RADIUS = 398600.4418, 6378.137
EARTH = gj.ZonalGravity(MU, RADIUS, [0.0])
SPEED = np.sqrt(MU / 7000)
PERIOD = 2 * np.pi * 7000 / SPEED
CIRCLE = np.array([7000.0, 0, 0, 0, SPEED * np.cos(0.5), SPEED * np.sin(0.5)])
INBOUND = np.array([-4e5, 3e4, 1e4, 3.5, 0.0, 0.0])
search = jax.jit(gj.least_dv)


def flyby(aim=3e4):
    """A correction, a flyby, and then a cleanup and a planned burn for another energy."""
    burns = [gj.Maneuver(1000.0), gj.Maneuver(1.5e5, cleanup=True), gj.Maneuver(2e5)]
    targets = [gj.Target(MU, b_dot_t=aim, b_dot_r=-5e3, after=0), gj.Target(MU, c3=11.0)]
    return gj.Problem(EARTH, INBOUND, 0.0, burns, targets)


def to_a_point(center, x0, window, point):
    """A problem that names the Earth. The centre is data, so all of these share one program."""
    ephemeris = gj.Ephemeris.load(["Earth", "Moon"], 0.0, 1e6, center=center)
    target = gj.Target(MU, body="Earth", at=2.2 * PERIOD, r_vec=point)
    force = gj.ThirdBodies(ephemeris, ["Earth", "Moon"])
    return gj.Problem(force, x0, 0.0, [gj.Maneuver(window=window)], target)


def test_the_flight_restarts_at_the_first_active_burn_after_a_flyby():
    def restarts(problem):
        with host():
            nodes = Nodes.of(to_host(problem))
        return [nodes.burns.index(node) for node in nodes.after_flybys]

    problem = flyby()
    assert restarts(problem) == [2]
    assert restarts(problem.resumed(0.0, INBOUND, [True, True, True])) == [1]
    assert restarts(problem.resumed(0.0, INBOUND, [True, False, False])) == []
    assert jax.tree.structure(problem.resumed(0.0, INBOUND, [False, False, True])) == jax.tree.structure(
        problem
    )


def test_the_guesses_for_a_traced_number_of_burns_only_repeat_those_for_a_known_one():
    active = np.array([True, False, True])
    for traced, plain in zip(jax.jit(_draws_for)(active), _draws_for(active), strict=True):
        assert_array_equal(traced, np.concatenate([plain, plain[..., :128]], axis=-1))


def test_a_traced_search_holds_the_conics_only_for_a_body_that_may_be_the_centre():
    force = EARTH + gj.ThirdBodies(gj.Ephemeris.load(["Moon"], 0.0, 1e6), ["Moon"])

    @jax.jit
    def look(force):
        targets = (gj.Target(MU, body=body, a=9000.0) for body in ("Earth", "Moon"))
        earth, moon = (about_the_centre(gj.Problem(force, CIRCLE, 0.0, [gj.Maneuver(0)], t)) for t in targets)
        assert is_traced(earth) and moon is False
        return earth

    assert look(force)


def test_a_limit_on_the_iterations_stops_a_hard_problem_and_leaves_an_easy_one():
    goal = np.asarray(gj.kepler(CIRCLE, 4000.0, MU))[:3] + 5
    target = gj.Target(MU, at=4000.0, r_vec=goal)
    easy, hard = (
        gj.Problem(EARTH, CIRCLE, 0.0, [gj.Maneuver(t)], target) for t in (2500.0, 4000 - PERIOD / 2)
    )
    assert_array_equal(gj.solve(easy, max_iterations=10).dv, gj.solve(easy).dv)
    stopped = gj.solve(hard, max_iterations=10)
    assert not stopped.ok and stopped.iterations <= 10 < gj.solve(hard).iterations
    for bad in (0, 2.5):
        with pytest.raises(ValueError, match="max_iterations must be a whole number"):
            gj.solve(easy, max_iterations=bad)


def two_burns_at_apoapsides():
    x0 = np.array([7000.0, 0, 0, 0, 8.0, 1.0])
    burns = [gj.Maneuver("apoapsis"), gj.Maneuver("apoapsis")]
    return gj.Problem(EARTH, x0, 0.0, burns, gj.Target(MU, a=9500.0, i=0.2))


def test_a_plan_that_is_cut_short_is_ok_only_if_its_events_hold_too():
    """Its `miss` has only the target's rows, which some of these iterations meet before the events."""
    plans = [gj.solve(two_burns_at_apoapsides(), max_iterations=limit) for limit in range(1, 20)]
    assert not plans[0].ok and any(plan.ok and not plan.settled for plan in plans)
    for plan in plans:
        radial_speeds = np.sum(plan.states[:, :3] * plan.states[:, 3:], axis=1) / 9000
        assert not plan.ok or (np.abs(plan.miss).max() <= 1 and np.abs(radial_speeds).max() < 1e-5)
    assert gj.solve(two_burns_at_apoapsides()).settled


@pytest.mark.slow
def test_a_goal_may_close_over_the_number_that_is_differentiated():
    def cost(target):
        return gj.solve(gj.Problem(EARTH, CIRCLE, 0.0, [gj.Maneuver(600.0)], target)).dv_total

    def own(radius):
        return cost(gj.Target(MU, at=4000.0, functions=[lambda t, x: (x[:3] @ x[:3]) ** 0.5 - radius]))

    costs = [cost(gj.Target(MU, at=4000.0, r=radius)) for radius in (7299.0, 7301.0)]
    assert_allclose(jax.grad(own)(7300.0), (costs[1] - costs[0]) / 2, rtol=1e-5)


def test_a_force_that_closes_over_it_is_told_what_to_do():
    def cost(size):
        class Push(gj.Force):
            def acceleration(self, t, x):
                return size * x[3:]

        return gj.solve(gj.Problem(Push(), CIRCLE, 0.0, [gj.Maneuver(0.0)], gj.Target(MU, v=8.0))).dv_total

    with pytest.raises(TypeError, match="closes over a number that JAX is tracing; make that number"):
        jax.grad(cost)(1e-9)


@pytest.mark.slow
def test_a_guess_at_the_wrong_event_is_solved_again_from_the_right_one():
    x0 = np.array([7000.0, 0, 0, 0, np.sqrt(MU * (2 / 7000 - 1 / 8000)), 0])
    period = 2 * np.pi * np.sqrt(8000**3 / MU)
    problem = gj.Problem(EARTH, x0, 0.0, [gj.Maneuver("apoapsis")], gj.Target(MU, a=8500.0))
    guess = np.array([1.5 * period]), np.zeros((1, 3))

    def solved(problem):
        return gj.solve(problem, guess=guess)

    for plan in (solved(problem), jax.jit(solved)(problem)):
        assert plan.ok and abs(plan.times[0] - period / 2) < 1e-3


@pytest.mark.slow
def test_multiple_shooting_takes_the_steps_of_a_plain_call_from_the_states_of_a_guess():
    problem, guess = flyby(), gj.solve(flyby(aim=2.5e4))
    plain = gj.solve(problem, guess=guess)
    traced = jax.jit(lambda problem, guess: gj.solve(problem, guess=guess))(problem, guess)
    assert plain.ok and traced.ok
    assert_allclose(traced.dv, plain.dv, atol=1e-8)
    assert_allclose(traced.history.dv_total[:3], plain.history.dv_total[:3], rtol=1e-9)
    assert_allclose(traced.history.miss[:3], plain.history.miss[:3], rtol=1e-6)


@pytest.mark.slow
def test_a_target_that_names_the_centre_has_the_whole_search():
    """From zero burns, the corrector does not find the cheapest arc to this point."""
    problem = to_a_point("Earth", CIRCLE, (0, PERIOD), [-9000.0, -3000.0, 500.0])
    plain, traced, from_zero = gj.least_dv(problem), search(problem), gj.solve(problem)
    assert not (from_zero.ok and from_zero.dv_total < 1.1 * plain.dv_total)
    assert traced.ok and traced.full_search
    assert_allclose(traced.dv, plain.dv, atol=1e-7)


@pytest.mark.slow
def test_a_plan_says_whether_guesses_were_left_out():
    earth = np.asarray(gj.Ephemeris.load(["Earth"], 0.0, 1e6, center="Moon").state("Earth", 0.0))
    near = np.asarray(gj.kepler(CIRCLE, 2.2 * PERIOD, MU))[:3] + 5
    correction = to_a_point("Moon", earth + CIRCLE, (100, 100), near)
    plain, traced = gj.least_dv(correction), search(correction)
    assert plain.full_search and traced.full_search and traced.ok
    assert_allclose(traced.dv, plain.dv, atol=1e-8)

    with_a_window = to_a_point("Moon", earth + CIRCLE, (100, 200), near)
    assert not search(with_a_window).full_search
    from_lunar_orbit = to_a_point("Moon", [3000.0, 0, 0, 0, 1.28, 0], (100, 100), near)
    assert not search(from_lunar_orbit).full_search
