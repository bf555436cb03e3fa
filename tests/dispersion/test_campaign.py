"""A two-day approach to an oblate planet, with a correction, a cleanup and every source of error."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gltgjax as gj
from gltgjax.core.backend import host, is_traced
from gltgjax.dispersion import gradients
from gltgjax.dispersion.campaign import mesh_suits
from gltgjax.dispersion.draws import as_seed, draw
from gltgjax.dispersion.simulate import simulate
from gltgjax.runtime.programs import program
from tests.dispersion.approach import FORCE, J2, MU, RADIUS, X0, by_scipy, errors, own_mu

NUMBERS = np.array([2e4, 1.1e5, -6800.0, -2900.0, 0.0])  # two burn times, the aim point and a start velocity


def problem_at(numbers):
    first, second, b_dot_t, b_dot_r, sideways = numbers
    target = gj.Target(MU, radius=RADIUS, b_dot_t=-6800.0, b_dot_r=-2900.0, periapsis_time=1.62e5)
    burns = [gj.Maneuver(first), gj.Maneuver(second, cleanup=True)]
    x0 = jnp.asarray(X0).at[4].add(sideways)
    return gj.Problem(FORCE, x0, 0.0, burns, target.replace(b_dot_t=b_dot_t, b_dot_r=b_dot_r))


@pytest.fixture(scope="module")
def campaign():
    campaign = gj.Campaign(problem_at(NUMBERS), errors())
    assert all(tuning.freedom.fully_determined for tuning in campaign.setup.inputs.tunings)
    return campaign


def draws_of(count, seed=0):
    with host():
        return draw(as_seed(seed), np.arange(count), burns=2, parameters=1)


def test_a_mesh_that_a_move_has_outgrown_is_noticed(campaign):
    near, far = (campaign.moved(problem_at(NUMBERS + delay * np.eye(5)[1])) for delay in (100.0, 4.5e4))
    assert mesh_suits(near) and not near.monte_carlo(4).adaptive.any()
    assert not mesh_suits(far) and far.monte_carlo(4).adaptive.all()


def test_burns_are_aimed_from_the_estimate_and_flown_from_the_truth(campaign):
    flown, draws = campaign.monte_carlo(6, seed=3), draws_of(6, seed=3)
    assert flown.ok.all()
    for k in range(6):
        x, t, mu = flown.x0[k], 0.0, MU + 20 * draws.parameters[0, k]
        for burn, due in enumerate(NUMBERS[:2]):
            x, t = by_scipy(x, t, due, mu)
            x[3:] += flown.dv[k, burn]
            aimed, when = by_scipy(
                flown.estimates[k, burn] + np.pad(flown.commanded[k, burn], (3, 0)), due, 2e5
            )
            plane = gj.bplane.geometry(aimed, MU)
            assert_allclose([plane.b_dot_t, plane.b_dot_r, when], [-6800, -2900, 1.62e5], rtol=0, atol=1.1e-3)
        x, t = by_scipy(x, t, 2e5, mu)
        assert abs(t - 1.62e5) > 1e-3
        assert_allclose([*flown.state[k], flown.end_time[k]], [*x, t], rtol=0, atol=1e-5)


def test_linear_covariance_agrees_within_sampling_error(campaign):
    count, linear = 8000, campaign.linear()
    flown = campaign.monte_carlo(count)
    for burn in range(2):
        for root, sampled in (
            (linear.dv[burn], flown.dv[:, burn]),
            (linear.b_plane[burn + 1], flown.b_plane[:, burn]),
        ):
            whiten = np.linalg.inv(np.linalg.cholesky(root @ root.T))
            assert_allclose(np.cov(whiten @ sampled.T), np.eye(3), atol=4 * np.sqrt(2 / count))
        assert_allclose(flown.ellipse(burn)[:2], linear.ellipse(burn)[:2], rtol=4 / np.sqrt(2 * count))


def test_a_sample_is_the_same_in_any_range(campaign):
    whole, part = campaign.monte_carlo(600, seed=9), campaign.monte_carlo(range(250, 333), seed=9)
    assert_array_equal(part.x0, whole.x0[250:333])
    assert_allclose(part.dv, whole.dv[250:333], rtol=0, atol=1e-11)
    assert not np.isin(campaign.monte_carlo(600, seed=10).x0, whole.x0).any()


def test_the_adaptive_replay_finds_the_same_flight(campaign):
    batch, alone = campaign.monte_carlo(20), campaign.replay(17)
    assert_allclose(alone.dv[0], batch.dv[17], rtol=0, atol=1e-7)
    assert_allclose(alone.state[0], batch.state[17], rtol=0, atol=1e-2)
    assert_allclose(alone.b_plane[0, 1], batch.b_plane[17, 1], rtol=0, atol=1e-2)
    assert_allclose(alone.b_plane[0, 0], batch.b_plane[17, 0], rtol=0, atol=0.01 * float(batch.ellipse(0)[0]))


class Lost(gj.Distribution):
    """The `usual` error, but no estimate at all for the sample whose first normal number is `unlucky`."""

    usual: gj.Spread
    unlucky: jax.Array

    def transform(self, x, normal):
        return jnp.where(normal[0] == self.unlucky, jnp.nan, self.usual.transform(x, normal))


def test_a_sample_keeps_the_burns_before_its_failure(campaign):
    usual = campaign.errors
    lost = Lost(usual.knowledge[1], jnp.asarray(draws_of(18).knowledge[1, 0, 17]))
    spoiled = campaign.moved(campaign.problem, eqx.tree_at(lambda each: each.knowledge[1], usual, lost))
    unspoiled = campaign.moved(campaign.problem)
    for fly in (lambda each: each.replay(17), lambda each: each.monte_carlo(range(17, 18))):
        clean, failed = fly(unspoiled), fly(spoiled)
        assert clean.ok[0] and failed.status[0] == gj.Status.NOT_FINITE
        assert_array_equal(failed.dv[0, 0], clean.dv[0, 0])
        assert np.isnan(failed.dv[0, 1]).all() and np.isnan(failed.state).all()
        assert np.isnan(failed.dv_total[0])


def test_impacts_are_named_counted_and_predicted(campaign):
    flown = gj.Campaign(campaign.problem, errors(knowledge=600), plan=campaign.plan).monte_carlo(1024)
    hits = flown.status == gj.Status.IMPACT
    assert_array_equal(hits, np.linalg.norm(flown.state[:, :3], axis=1) < RADIUS)
    assert (hits | flown.ok).all()
    assert hits.mean() > 0.05
    assert abs(flown.impact_probability() - hits.mean()) < 3 * np.sqrt(hits.mean() / 1024)
    assert flown.dv99() == np.inf


def test_an_impact_that_is_foreseen_before_the_cleanup_keeps_its_arrival(campaign):
    """A sample that starts nearer must slow down to arrive on time, and its aim point is then an impact."""
    start = gj.Spread([3e4, 10, 10, 0, 0, 0])
    faults = gj.Errors(start, execution=gj.Gates(pointing_proportional=1e-3))
    flown = gj.Campaign(problem_at(np.array([2e4, 1.1e5, -6600, -1900, 0])), faults).monte_carlo(400)
    hits = flown.status == gj.Status.IMPACT
    assert hits.mean() > 0.2 and (hits | flown.ok).all()
    assert_array_equal(hits, np.linalg.norm(flown.state[:, :3], axis=1) < RADIUS)


def test_a_wild_sample_is_solved_and_a_bad_one_fails_alone(campaign):
    def flown_from(states):
        usual = campaign.errors
        others = {"knowledge": usual.knowledge, "execution": usual.execution, "parameters": (own_mu, 20.0)}
        return campaign.moved(campaign.problem, gj.Errors(initial_states=states, **others)).monte_carlo(12)

    states = campaign.monte_carlo(12).x0
    spoiled = states.copy()
    spoiled[3] = X0 + 1500 * (states[3] - X0)
    spoiled[5, 0] = np.nan
    clean, flown = flown_from(states), flown_from(spoiled)
    assert list(np.flatnonzero(~flown.ok)) == [5]
    assert flown.status[5] == gj.Status.NOT_FINITE
    assert np.isnan(flown.dv[5]).all()
    assert_array_equal(np.delete(flown.dv, [3, 5], axis=0), np.delete(clean.dv, [3, 5], axis=0))
    assert np.linalg.norm(flown.dv[3, 0]) > 0.1
    aimed = by_scipy(flown.estimates[3, 0] + np.pad(flown.commanded[3, 0], (3, 0)), NUMBERS[0], 2e5)
    assert_allclose(gj.bplane.geometry(aimed[0], MU).b_dot_t, -6800, rtol=0, atol=1.1e-3)


def figures(flown):
    return jnp.array([flown.dv99(), flown.ellipse()[0], flown.ellipse(0)[1], flown.impact_probability()])


@pytest.mark.slow
def test_gradients_match_central_differences_on_the_same_draws(campaign):
    campaign = gj.Campaign(campaign.problem, errors(knowledge=150), plan=campaign.plan)

    def measured(numbers, campaign):
        return figures(campaign.moved(problem_at(numbers)).monte_carlo(512))

    @program
    def gradient(numbers, campaign, weights):
        return jax.grad(lambda numbers: measured(numbers, campaign) @ weights)(numbers)

    slopes = [gradient(NUMBERS, campaign, weights) for weights in np.eye(4)]
    steps = np.diag([20.0, 20.0, 0.5, 0.5, 5e-6])
    differences = [(measured(NUMBERS + h, campaign) - measured(NUMBERS - h, campaign)) / 2 for h in steps]
    for slope, difference in zip(slopes, np.transpose(differences), strict=True):
        assert_allclose(slope @ steps, difference, rtol=0.01, atol=1e-3 * np.abs(difference).max())


@pytest.mark.slow
def test_a_free_arrival_and_its_linear_covariance_have_gradients_too():
    def problem(time):
        target = gj.Target(MU, radius=RADIUS, b_dot_t=-6800.0, b_dot_r=-2900.0)
        return gj.Problem(FORCE, X0, 0.0, [gj.Maneuver(time)], target)

    faults = gj.Errors(errors().start, execution=gj.Gates(pointing_proportional=0.01))
    campaign = gj.Campaign(problem(2e4), faults)

    def measured(time):
        moved = campaign.moved(problem(time))
        return jnp.array([moved.monte_carlo(16).dv_total.mean(), moved.linear().ellipse()[0]])

    slopes = jax.jvp(measured, (2e4,), (1.0,))[1]
    assert_allclose(slopes, (measured(2.01e4) - measured(1.99e4)) / 200, rtol=1e-3)
    backwards = jax.grad(lambda time: campaign.moved(problem(time)).monte_carlo(16).dv_total.mean())(2e4)
    assert_allclose(backwards, slopes[0], rtol=1e-6)


@pytest.mark.slow
def test_a_percentile_differentiates_only_its_tail(campaign, monkeypatch):
    def dv99(numbers):
        return campaign.moved(problem_at(numbers)).monte_carlo(4000).dv99()

    def counted(loop, draws, flights):
        if not is_traced(draws):  # a traced pass reads a tape, and flies nothing
            again.extend(draws.numbers.tolist())
        return simulate(loop, draws, flights)

    again = []
    monkeypatch.setattr(gradients, "simulate", counted)
    slope, step = jax.grad(dv99)(NUMBERS), np.array([1.0, -1.0, 0.02, 0.02, 2e-7])
    assert_allclose(slope @ step, (dv99(NUMBERS + step) - dv99(NUMBERS - step)) / 2, rtol=1e-3)
    assert 20 < len(again) < 100
    assert len(set(again)) == len(again)
    assert np.isin(again, np.argsort(campaign.monte_carlo(4000).dv_total)[-100:]).all()


@pytest.mark.slow
def test_the_force_the_errors_and_an_aim_point_have_gradients_too():
    def stated(numbers):
        force = gj.ZonalGravity(MU, RADIUS, [J2 * (1 + 50 * numbers[0])])
        burns = [gj.Maneuver(2e4, aim=[-8000 + 1e3 * numbers[1], -3000]), gj.Maneuver(1.1e5)]
        faults = gj.Errors(
            gj.Spread(np.full(6, 1e-4) * (1 + numbers[2])), parameters=(own_mu, 20 * (1 + numbers[3]))
        )
        return gj.Problem(force, X0, 0.0, burns, problem_at(NUMBERS).target), faults

    campaign = gj.Campaign(*stated(np.zeros(4)))

    def measured(numbers):
        flown = campaign.moved(*stated(numbers)).monte_carlo(200)
        return 1e4 * flown.dv_total.mean() + flown.ellipse(0)[0] + flown.ellipse()[0]

    differences = [(measured(step) - measured(-step)) / 2e-3 for step in 1e-3 * np.eye(4)]
    assert_allclose(jax.grad(measured)(np.zeros(4)), differences, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call", [lambda c: c.monte_carlo(512), lambda c: gj.solve(c.problem)], ids=["samples", "solve"]
)
def test_it_lowers_for_cuda_without_callbacks(campaign, call):
    traced = jax.jit(call).trace(campaign)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in text
    assert "callback" not in text


def test_there_is_no_campaign_without_a_plan():
    with pytest.raises(ValueError, match="no plan to disperse"):
        gj.Campaign(problem_at(NUMBERS * [1, 1, 0.1, 0.1, 1]), errors())


def test_the_campaign_and_what_it_returns_show_their_figures(campaign):
    def shown(result):
        return " ".join(repr(result).split())

    plan, samples, linear = campaign.plan, campaign.monte_carlo(300), campaign.linear()
    assert f"status ok dv_total {plan.dv_total:.6g} km/s" in shown(plan)
    assert f"plan.dv_total {plan.dv_total:.6g} km/s errors start, knowledge, execution" in shown(campaign)
    assert "300 ok" in shown(samples) and f"dv99() {samples.dv99():.6g} km/s" in shown(samples)
    assert f"rms deviation of each burn [{np.linalg.norm(linear.dv[0]):.6g}" in shown(linear)
    plans = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), plan)
    assert "status 2 ok" in shown(plans) and "min_altitude" not in shown(plans)
