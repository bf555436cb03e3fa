"""Plans and samples from the Python API are drawn as the results of the same scenario are."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.scenario.analysis import prepare
from tests.report import results
from tests.scenario.scenarios import APPROACH

SAMPLES = 200


@pytest.fixture(scope="module")
def result():
    return gj.run(APPROACH, samples=SAMPLES)


@pytest.fixture(scope="module")
def campaign():
    mission = prepare(APPROACH)
    return gj.Campaign(mission.problem, mission.errors)


@pytest.fixture(scope="module")
def samples(campaign):
    return campaign.monte_carlo(SAMPLES)


def drawn(plot, given, **options):
    """The points of each line and patch."""
    ax = plot(given, Figure().add_subplot(), **options)
    patches = [each.get_patch_transform().transform(each.get_path().vertices) for each in ax.patches]
    return [line.get_xydata() for line in ax.lines] + patches


def assert_alike(ours, theirs):
    assert ours
    for one, other in zip(ours, theirs, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", ["trajectory", "height", "convergence"])
def test_a_plan(name, result, campaign):
    plot, of = getattr(gj.plots, name), {} if name == "convergence" else {"of": campaign.problem}
    assert_alike(drawn(plot, campaign.plan, **of), drawn(plot, result))


@pytest.mark.parametrize(("name", "options"), [("b_plane", {}), ("b_plane", {"after": 0}), ("delta_v", {})])
def test_samples(name, options, result, campaign, samples):
    plot = getattr(gj.plots, name)
    assert_alike(drawn(plot, samples, of=campaign, **options), drawn(plot, result, **options))


def test_a_linear_covariance(result, campaign):
    plot = gj.plots.error_sources
    assert_alike(drawn(plot, campaign.linear(), of=campaign), drawn(plot, result))


def test_samples_alone_have_a_histogram(samples):
    ax = gj.plots.delta_v(samples, Figure().add_subplot(), burn="burn 1")
    (line,) = ax.lines
    assert_allclose(line.get_xdata(), np.percentile(1e3 * np.linalg.norm(samples.dv[:, 0], axis=1), 99))
    assert ax.patches[0].get_data().values.sum() == SAMPLES


def test_wrong_input_is_refused_with_what_to_give(campaign, samples):
    plan, problem, plots = campaign.plan, campaign.problem, gj.plots
    batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], plan)
    longer = gj.Problem(problem.force, problem.x0, 0.0, [gj.Maneuver(1.0), gj.Maneuver(2.0)], problem.target)
    for plot, given, of, error, message in [
        (plots.trajectory, plan, None, TypeError, "`of=problem`"),
        (plots.b_plane, samples, None, TypeError, "`of=campaign`"),
        (plots.b_plane, samples, problem, TypeError, "must be the Campaign behind the Samples, not Problem"),
        (plots.delta_v, campaign, None, TypeError, "not Campaign; give its samples"),
        (plots.delta_v, results.flyby().summary, None, TypeError, "takes a Result, .* not dict"),
        (plots.height, results.flyby(), problem, TypeError, "a Result holds all"),
        (plots.trajectory, batch, problem, ValueError, "a batch"),
        (plots.trajectory, plan, longer, ValueError, r"\(2, 1\), not \(1, 1\)"),
        (plots.delta_v, plan, problem, ValueError, "no delta-v histogram"),
        (plots.trajectory, samples, campaign, ValueError, "no trajectory .* a solved plan"),
    ]:
        with pytest.raises(error, match=message):
            plot(given, of=of)
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(plots.convergence, plan)


@pytest.mark.slow
def test_a_plan_that_changes_centre():
    result, problem = gj.run("mars", samples=0), prepare("mars").problem
    plan = gj.least_dv(problem)
    for center in ("Earth", "Sun", "Mars"):
        ours = drawn(gj.plots.trajectory, plan, of=problem, center=center)
        assert_alike(ours, drawn(gj.plots.trajectory, result, center=center))


@pytest.mark.slow
def test_a_resumed_plan_is_drawn_from_where_it_resumed(campaign):
    problem = campaign.problem
    x = gj.propagate(problem.force, problem.x0, problem.t0, problem.t0 + 7200).state
    resumed = problem.resumed(7200.0, x, [True])
    heights = drawn(gj.plots.height, gj.solve(resumed, guess=campaign.plan), of=resumed)[0]
    assert heights[0, 0] == 2
    assert_allclose(heights[-1], drawn(gj.plots.height, campaign.plan, of=problem)[0][-1], atol=1e-5)


@pytest.mark.slow
def test_a_thrust_plan():
    result, mission = gj.run("low-thrust"), prepare("low-thrust")
    plan = mission.thrusters.solve()
    assert_alike(drawn(gj.plots.thrust, plan), drawn(gj.plots.thrust, result)[1:])
    assert_alike(drawn(gj.plots.thrust_direction, plan), drawn(gj.plots.thrust_direction, result))
    assert_alike(drawn(gj.plots.trajectory, plan, of=mission.problem), drawn(gj.plots.trajectory, result))
