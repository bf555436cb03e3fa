"""A user's own goals, against the vis-viva equation and the built-in goals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gltgjax as gj

MU, RADIUS = 398600.4418, 6378.137
EARTH = gj.ZonalGravity(MU, RADIUS, [0.0])
SPEED = np.sqrt(MU / 7000)
CIRCLE = np.array([7000.0, 0, 0, 0, SPEED * np.cos(0.5), SPEED * np.sin(0.5)])


def energy(t, x):
    """Twice the energy, which is C3; about -56.9 km²/s² on the circle."""
    return x[3:] @ x[3:] - 2 * MU / jnp.linalg.norm(x[:3])


def position(t, x):
    return x[:3]


def with_energy(value):
    return gj.Target(MU, functions={"energy": gj.Goal(energy, value, unit="km²/s²")})


def problem_of(target):
    return gj.Problem(EARTH, CIRCLE, 0.0, [gj.Maneuver(100.0)], target)


def speed_for(c3):
    return np.sqrt(c3 + 2 * MU / 7000)


@pytest.mark.parametrize(
    ("value", "reached"),
    [
        (-50.0, -50.0),
        ({"min": -50.0}, -50.0),
        ({"min": -50.0, "max": -40.0}, -50.0),
        ({"min": -60.0, "max": -57.5}, -57.5),
        ({"max": -50.0}, -(SPEED**2)),
        ({"min": -60.0, "max": -40.0}, -(SPEED**2)),
    ],
)
def test_the_burn_reaches_a_value_or_the_nearer_end_and_is_zero_within_a_range(value, reached):
    target = with_energy(value)
    plan = gj.solve(problem_of(target))
    assert plan.ok and abs(plan.dv_total - abs(speed_for(reached) - SPEED)) < 1e-8
    assert_allclose(target.achieved(plan.end_time, plan.state)["energy"], reached, rtol=1e-8)


def test_rows_values_and_misses_of_several_goals_beside_a_built_in_one():
    box = {"min": [6000.0, 10.0, -20.0], "max": [6990.0, 30.0, 20.0]}
    functions = {
        "position": gj.Goal(position, box, unit="km", tolerance=2.0),
        "energy": gj.Goal(energy, -50.0, unit="km²/s²", tolerance=7.0),
        "clock": lambda t, x: t,
    }
    target = gj.Target(MU, i=0.5, functions=functions, tolerances={"energy": 0.5, "clock": 1.0})
    positions = [(f"position_{k}", "km") for k in range(3)]
    assert target.rows == (("i", "rad"), *positions, ("energy", "km²/s²"), ("clock", ""))
    assert_allclose(target.miss(3.0, CIRCLE), [0, 5, -5, 0, (50 - SPEED**2) / 0.5, 3], atol=1e-6)

    achieved = target.achieved(3.0, CIRCLE)
    expected = {"i": 0.5, "position": CIRCLE[:3], "energy": -(SPEED**2), "clock": 3.0}
    assert achieved.keys() == expected.keys()
    for name, value in expected.items():
        assert_allclose(achieved[name], value, strict=True)

    moved = target.replace(position={"max": 6998.0}, energy=-(SPEED**2), clock=1.0)
    assert_allclose(moved.miss(3.0, CIRCLE), [0, 1, 0, 0, 0, 2], atol=1e-6)


def test_a_bare_function_with_the_name_of_a_goal_leaves_that_name_to_the_goal():
    target = gj.Target(MU, i=0.4, functions={"i": energy})
    assert_allclose(target.achieved(0.0, CIRCLE)["i"], 0.5)
    assert_allclose(target.replace(i=0.5).wanted, [0.5, 0.0])


@pytest.mark.slow
def test_the_derivative_by_the_ends_of_a_range_is_that_of_the_end_that_binds():
    target = with_energy({"min": -50.0, "max": -40.0})

    def cost(ends):
        return gj.solve(problem_of(target.replace(energy={"min": ends[0], "max": ends[1]}))).dv_total

    slope = jax.grad(cost)
    assert_allclose(slope(np.array([-50.0, -40.0])), [0.5 / speed_for(-50.0), 0], atol=1e-9)
    assert_allclose(slope(np.array([-60.0, -57.5])), [0, -0.5 / speed_for(-57.5)], atol=1e-9)
    assert_allclose(slope(np.array([-60.0, -40.0])), [0, 0], atol=1e-9)


def test_a_goal_can_be_made_of_a_traced_value():
    def miss(value):
        goal = gj.Goal(energy, value, tolerance=0.25)
        return gj.Target(MU, functions=[goal]).miss(0.0, CIRCLE)[0]

    assert_allclose(jax.jit(jax.value_and_grad(miss))(-50.0), [4 * (50 - SPEED**2), -4])


@pytest.mark.slow
def test_samples_keep_to_a_range_and_report_it_by_name():
    functions = {"energy": gj.Goal(energy, {"min": -57.0}), "position": gj.Goal(position, {"max": 1e5})}
    problem = problem_of(gj.Target(MU, functions=functions))
    campaign = gj.Campaign(problem, gj.Errors(start=gj.StateCovariance(np.diag([1.0] * 3 + [1e-4] * 3))))
    samples = campaign.monte_carlo(32)
    arriving = jax.vmap(energy, (None, 0))(0.0, samples.states[:, 0])
    assert samples.ok.all() and 0 < np.sum(arriving < -57) < 32
    assert_allclose(samples.achieved["energy"], np.maximum(arriving, -57), atol=1e-4)
    assert_allclose(samples.achieved["position"], samples.states[:, 0, :3])


def test_a_plan_for_a_goal_can_be_plotted():
    problem = problem_of(with_energy({"min": -50.0}))
    assert gj.plots.trajectory(gj.solve(problem), Figure().subplots(), of=problem).lines


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: gj.Goal(3.0), TypeError, "needs a function"),
        (lambda: gj.Goal(energy, unit=None), TypeError, "unit must be a string"),
        (lambda: gj.Goal(energy, np.nan), ValueError, "must be finite"),
        (lambda: gj.Goal(energy, {"least": 1.0}), ValueError, "a min, a max or both"),
        (lambda: gj.Goal(position, {"min": [0, 2, 0], "max": 1}), ValueError, "is empty"),
        (lambda: gj.Goal(position, {"min": [0, 0], "max": [1, 1, 1]}), ValueError, "differ in shape"),
        (lambda: gj.Goal(energy, tolerance=0.0), ValueError, "tolerance must be a positive"),
        (lambda: with_energy([1.0, 2.0]), ValueError, "energy must be one number"),
        (lambda: gj.Target(MU, functions=gj.Goal(energy)), TypeError, "a mapping or a list"),
        (lambda: gj.Target(MU, c3=1.0, functions={"c3": gj.Goal(energy)}), ValueError, "already has c3"),
        (lambda: with_energy(1.0).replace(energy={"min": 1.0}), ValueError, "must stay one value"),
        (lambda: with_energy({"min": 1.0}).replace(energy=1.0), ValueError, "must stay a range"),
        (lambda: with_energy(1.0).replace(enrgy=1.0), ValueError, "energy"),
    ],
)
def test_bad_goals_are_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_function_that_returns_a_list_is_named():
    with pytest.raises(TypeError, match="must return an array, not a list"):
        gj.Target(398600.0, functions=[lambda t, x: [x[0], x[1]]])
