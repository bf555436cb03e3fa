"""Derivatives of solutions against central differences of `solve`."""

import equinox as eqx
import jax
import numpy as np
import pytest

from gltgjax import Maneuver, Problem, Status, Target, ZonalGravity, least_dv, solve
from gltgjax.core.drivers import host_or_jit
from gltgjax.runtime.programs import program
from gltgjax.targeting.controls import split
from gltgjax.targeting.sensitivity import at_solution
from gltgjax.targeting.shooting import Shooting
from gltgjax.targeting.solve import Guess, first_controls, formulate

MU, RADIUS = 398600.4418, 6378.137
EARTH = ZonalGravity(MU, RADIUS, [1.08262668e-3])
X0 = np.array([1488.2, -9582.8, -3291.4, 5.5847, 1.4305, -0.5654])
LOW = np.array([6101.0, -1236.1, -2643.4, 2.2507, 7.0307, 2.1388])
ORBIT = {"a": 17000.0, "e": 0.3, "i": 0.6, "node": 1.0, "argp": 0.4}
ESCAPE = {"c3": 9.5, "rla": -1.08, "dla": -0.58}
STEP = 2e-5


def problem_of(x0, first, second, **goals):
    return Problem(EARTH, x0, 0.0, [first, second], Target(MU, radius=RADIUS, flattening=1 / 298, **goals))


def window(earliest, latest, **options):
    return Maneuver(window=(earliest, latest), **options)


PROBLEMS = {
    "redundant rows": lambda: problem_of(X0, window(2000, 6000), window(8000, 14000), **ORBIT),
    "spare controls": lambda: problem_of(X0, window(0, 6000), window(11000, 15000), a=2e4, e=0.3, i=0.58),
    "on a bound": lambda: problem_of(X0, window(500, 1000), window(11000, 15000), a=2e4, e=0.3, i=0.58),
    "fixed times": lambda: problem_of(
        LOW, Maneuver(300), Maneuver(2500), at=4000, r_vec=[-3000, -6000, -900], v_vec=[6.3, -2.7, -3.4]
    ),
    "a fixed size": lambda: problem_of(LOW, window(100, 900, magnitude=0.2), window(1500, 4000), **ESCAPE),
    "a vanished burn": lambda: problem_of(LOW, Maneuver(100), window(1000, 5000), altitude=120, gamma=-0.03),
    "least squares": lambda: problem_of(
        LOW, Maneuver(300), Maneuver(900, cleanup=True), at=2000, r_vec=[-2800, 5300, 3100], v=7.7
    ),
}


def numbers(problem):
    """Whatever is moved: the start, the force, the windows, the sizes and the goals."""
    return (
        problem.x0,
        problem.force,
        problem.windows,
        problem.magnitudes,
        problem.target.goals,
        problem.target.at,
    )


def moved(problem, distance):
    """The problem with each of its numbers changed by a different share of `distance`."""
    leaves, structure = jax.tree.flatten(numbers(problem))
    weights = [np.cos(1 + k + np.nan_to_num(leaf)) * np.nan_to_num(leaf) for k, leaf in enumerate(leaves)]
    new = [leaf + distance * weight for leaf, weight in zip(leaves, weights, strict=True)]
    return eqx.tree_at(
        numbers, problem, jax.tree.unflatten(structure, new), is_leaf=lambda leaf: leaf is None
    )


@host_or_jit
def posing(problem):
    return formulate(problem, np.array(1e-13), False)


@program
def slopes(given, direction, point, status):
    """Along one direction, so that problems with as many rows share the program."""

    def solution(distance):
        there = jax.tree.map(
            lambda a, b: a + distance * b if eqx.is_inexact_array(a) else a, given, direction
        )
        best = at_solution(*there, point, status)
        times, dv = split(best.controls)[0], best.impulses
        ends = {"end_time": there[0].end_time(best.controls), "state": best.state, "dv_total": best.total}
        return ends | {
            "times": times[:-1],
            "dv": dv,
            "states": best.arcs.states[:-1],
            "transitions": best.arcs.transitions,
        }

    return jax.jvp(solution, (0.0,), (1.0,))[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_derivatives_match_central_differences(name):
    problem = PROBLEMS[name]()
    plan = solve(problem, guess=None if name == "least squares" else least_dv(problem), tol=1e-13)
    sizes = np.linalg.norm(plan.dv, axis=1)
    assert plan.status == (Status.OVERDETERMINED if name == "least squares" else Status.OK)
    assert (sizes.min() == 0) == (name in ("a vanished burn", "least squares"))
    assert name != "on a bound" or plan.times[0] in (500, 1000)

    ahead, behind = moved(problem, STEP), moved(problem, -STEP)
    direction = jax.tree.map(
        lambda a, b: (np.nan_to_num(1.0 * a) - np.nan_to_num(1.0 * b)) / (2 * STEP),
        *map(posing, (ahead, behind)),
    )
    controls = host_or_jit(first_controls)(problem, *posing(problem), Guess.of(plan))
    point = host_or_jit(Shooting.evaluate)(*posing(problem), controls)
    found = slopes(posing(problem), direction, point, plan.status)
    ahead, behind = (solve(other, guess=plan, tol=1e-13) for other in (ahead, behind))
    for field, slope in found.items():
        expected = (np.asarray(getattr(ahead, field)) - np.asarray(getattr(behind, field))) / (2 * STEP)
        assert np.abs(slope[..., 0] - expected).max() <= 1e-5 * np.abs(expected).max(), field


@pytest.mark.slow
def test_reverse_mode_through_the_search():
    problem = PROBLEMS["spare controls"]()

    def figure(j2, a):
        force = ZonalGravity(MU, RADIUS, [j2])
        plan = least_dv(
            eqx.tree_at(lambda p: (p.force, p.target), problem, (force, problem.target.replace(a=a)))
        )
        return plan.dv[0, 0] + plan.dv_total

    def slope(moved, step):
        """A burn is solved to only 1e-9 km/s, so the steps are long and the difference of fourth order."""
        return (8 * (moved(step) - moved(-step)) - (moved(2 * step) - moved(-2 * step))) / (12 * step)

    by_j2, by_a = slope(lambda h: figure(1e-3 + h, 2e4), 4e-4), slope(lambda h: figure(1e-3, 2e4 + h), 100.0)
    np.testing.assert_allclose(jax.grad(figure, (0, 1))(1e-3, 2e4), (by_j2, by_a), rtol=1e-5)
