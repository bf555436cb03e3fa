"""What would give a campaign wrong numbers without a sign is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gltgjax as gj
from gltgjax.dispersion import gradients
from tests.dispersion.approach import own_mu
from tests.dispersion.low_orbit import (
    AIM,
    CLEANUP,
    FIRST,
    FORCE,
    GATES,
    MU,
    RADIUS,
    SIGMAS,
    X0,
    errors,
    problem,
    usual_campaign,
)


@pytest.mark.parametrize(
    ("other", "change"),
    [
        (lambda: problem(gj.Maneuver(window=(100.0, 2500.0))), "maneuver 1 is of another kind"),
        (lambda: problem(gj.Maneuver("descending_node")), "maneuver 1 is of another kind"),
        (lambda: problem(gj.Maneuver(FIRST, magnitude=0.01)), "maneuver 1 is of another kind"),
        (lambda: problem(gj.Maneuver(FIRST, direction="velocity")), "maneuver 1 is of another kind"),
        (lambda: problem(second=gj.Maneuver(CLEANUP)), "maneuver 2 is of another kind"),
        (lambda: problem(v_vec=[7.0, 0, 0]), "target 1 has other goals"),
        (lambda: gj.Problem(FORCE, X0, 0.0, [gj.Maneuver(FIRST)], problem().target), "the number or the"),
    ],
    ids=["window", "event", "size", "direction", "no cleanup", "goals", "fewer burns"],
)
def test_a_campaign_does_not_move_to_another_form(other, change):
    with pytest.raises(ValueError, match=f"only to other numbers, but {change}.*build a new Campaign"):
        usual_campaign().moved(other())


def test_nor_to_other_parameters_or_a_design_of_another_form():
    with pytest.raises(ValueError, match="other uncertain parameters"):
        usual_campaign().moved(problem(), gj.Errors(errors().start, parameters=(own_mu, 1.0)))
    with pytest.raises(ValueError, match="maneuver 1 is of another kind"):
        gj.Campaign(problem(), errors(), designs=[problem(gj.Maneuver(window=(100.0, 2500.0)))])


def test_nor_to_as_many_other_parameters():
    campaign = gj.Campaign(problem(), gj.Errors(parameters=(lambda force: force.j, [1e-6])))
    assert campaign.moved(problem(), gj.Errors(parameters=(lambda force: force.j, [2e-6]))).plan.ok
    with pytest.raises(ValueError, match="other uncertain parameters"):
        campaign.moved(problem(), gj.Errors(parameters=(own_mu, 1.0)))


def test_a_design_needs_finite_bounds():
    with pytest.raises(ValueError, match="bounds must be finite"):
        gj.optimize(usual_campaign(), problem, FIRST, (0.0, np.inf))


def test_moved_to_a_problem_without_a_plan_it_has_no_linear_covariance():
    moved = usual_campaign().moved(problem(r_vec=0.8 * AIM))
    assert not moved.plan.ok and np.isnan(moved.linear().dv).all()


def test_moved_to_other_numbers_it_has_the_samples_of_a_new_campaign():
    other = problem(620.0, x0=X0 + 0.5 * SIGMAS, r_vec=AIM + 1), errors(0.8)
    moved, fresh = usual_campaign().moved(*other).monte_carlo(50), gj.Campaign(*other).monte_carlo(50)
    assert moved.ok.all()
    assert_allclose(moved.dv, fresh.dv, rtol=0, atol=1e-6)  # a tolerance of 0.7 m, 1,000 s before the end


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: problem(r_vec=AIM + 0.01), "does not meet the goals of target 1"),
        (lambda: problem(x0=X0 + np.eye(6)[0]), "do not follow from this start"),
        (lambda: problem(x0=X0 + 1e-3 * np.eye(6)[4]), "do not follow from this start"),
        (lambda: problem(force=gj.ZonalGravity(MU, RADIUS, [0.0])), "under this force"),
        (lambda: problem(FIRST + 1), "burn 1 has a time or a size"),
        (lambda: problem(second=gj.Maneuver(2000.0)), "burn 2 has a time or a size"),
    ],
    ids=["target", "position", "velocity", "force", "burn time", "no cleanup"],
)
def test_the_plan_of_another_problem_is_refused(other, cause):
    plan = gj.solve(other())
    assert plan.ok
    with pytest.raises(ValueError, match=f"plan is that of another problem: .*{cause}"):
        gj.Campaign(problem(), errors(), plan=plan)


def test_a_plan_with_its_cleanup_at_another_time_is_refused_or_flown_at_the_problems_time():
    plan = gj.solve(problem(second=gj.Maneuver(2500.0, cleanup=True)))
    try:
        campaign = gj.Campaign(problem(), errors(), plan=plan)
    except ValueError as error:
        assert "plan is that of another problem" in str(error)
    else:
        assert_array_equal(campaign.monte_carlo(8).times[:, 1], CLEANUP)


def test_its_own_plan_passes_and_gives_the_same_samples():
    given = gj.Campaign(problem(), errors(), plan=gj.solve(problem())).monte_carlo(50)
    assert given.ok.all()
    assert_allclose(given.dv, usual_campaign().monte_carlo(50).dv, rtol=0, atol=1e-6)


def test_a_list_of_errors_has_one_for_each_burn():
    with pytest.raises(ValueError, match="execution has 3 entries for 2 maneuvers"):
        gj.Campaign(problem(), gj.Errors(execution=[GATES] * 3))


class Outgassing(gj.Force):
    size: jax.Array

    def scene(self, epoch, dt):
        return self.size * jnp.cos(1e-3 * (epoch + dt))

    def acceleration(self, scene, x):
        return scene * x[3:] / 7.5


@pytest.mark.parametrize("sigma", [1e-6, 0.0], ids=["uncertain", "until it is moved"])
def test_an_uncertain_parameter_that_a_scene_reads_is_refused(sigma):
    leaking = problem(force=FORCE + Outgassing(jnp.array(0.0)))
    faults = gj.Errors(parameters=(lambda force: force[1].size, sigma))
    with pytest.raises(ValueError, match="Outgassing reads an uncertain parameter in its `scene`"):
        gj.Campaign(leaking, faults, plan=usual_campaign().plan)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.grad])
def test_second_derivatives_raise_before_any_sample_is_differentiated(outer, inner, monkeypatch):
    campaign = usual_campaign()

    def mean_square(scale):
        return jnp.mean(campaign.moved(campaign.problem, errors(scale)).monte_carlo(8).dv_total ** 2)

    monkeypatch.setattr(gradients, "simulate", lambda *_: pytest.fail("samples were flown again"))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        outer(inner(mean_square))(1.0)


@pytest.mark.parametrize("samples", [0, -3, range(5, 5), range(0, 10, 2), range(-1, 4)])
def test_samples_are_a_run_of_numbers(samples):
    with pytest.raises(ValueError, match="positive number or a run of consecutive ones"):
        usual_campaign().monte_carlo(samples)


def test_a_float_is_no_number_of_samples():
    with pytest.raises(TypeError, match=r"samples must be a whole number or a range, not 1000\.0"):
        usual_campaign().monte_carlo(1e3)


def test_a_campaign_is_not_built_under_a_transformation():
    with pytest.raises(ValueError, match="outside jit and grad"):
        jax.grad(lambda scale: np.sum(gj.Campaign(problem(), errors(scale)).pilot_totals))(1.0)
