"""A user's own policy, distribution, initial states and seed; and the samples that fail among them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gltgjax as gj
from tests.dispersion.low_orbit import (
    AIM,
    CLEANUP,
    END,
    FIRST,
    SIGMAS,
    X0,
    by_scipy,
    coast,
    errors,
    problem,
    usual_campaign,
    with_burn,
)


def assert_covariance(root, samples):
    whiten = np.linalg.inv(np.linalg.cholesky(root @ root.T))
    assert_allclose(np.cov(whiten @ samples.T), np.eye(len(root)), atol=4 * np.sqrt(2 / len(samples)))


def transition(x, start, end):
    steps = np.diag(0.1 * SIGMAS)
    return np.transpose(
        [(coast(x + h, start, end) - coast(x - h, start, end)) / (2 * h.sum()) for h in steps]
    )


class Feedback(gj.Policy):
    """Battin's guidance to a fixed time of arrival. It commands NaN beyond `most` km from the plan."""

    gain: jax.Array
    most: jax.Array

    def command(self, now):
        offset = now.estimate - now.planned_state
        dv = now.planned_dv + self.gain @ offset * now.time / FIRST
        return jnp.where(jnp.linalg.norm(offset[:3]) < self.most, dv, jnp.nan)


@pytest.fixture(scope="module")
def gain():
    phi = transition(with_burn(coast(X0, 0.0, FIRST), usual_campaign().plan.dv[0]), FIRST, END)
    return -np.linalg.solve(phi[:3, 3:], phi[:3])


def feedback(gain, most=np.inf):
    return Feedback(jnp.asarray(gain), jnp.asarray(most, float))


@pytest.fixture(scope="module")
def steered(gain):
    return gj.Campaign(problem(), errors(), policies=[feedback(gain), None])


def test_a_policy_commands_its_burn_and_the_other_is_retargeted(steered, gain):
    flown = steered.monte_carlo(300)
    assert flown.ok.all() and not flown.adaptive.any()
    offsets = flown.estimates[:, 0] - coast(X0, 0.0, FIRST)
    assert_allclose(flown.commanded[:, 0], steered.plan.dv[0] + offsets @ gain.T, rtol=0, atol=1e-9)
    for k in range(3):
        assert_allclose(flown.state[k], by_scipy(flown, k)[1], rtol=0, atol=1e-5)
        aimed = coast(with_burn(flown.estimates[k, 1], flown.commanded[k, 1]), CLEANUP, END)
        assert_allclose(aimed[:3], AIM, rtol=0, atol=1e-3)


def test_the_gain_of_the_textbook_has_the_linear_covariance_of_retargeting(steered):
    ours, retargeted = steered.linear(), usual_campaign().linear()
    for found, wanted in zip([*ours.dv, *ours.states], [*retargeted.dv, *retargeted.states], strict=True):
        sigmas = np.linalg.norm(wanted, axis=1)
        assert_allclose((found @ found.T - wanted @ wanted.T) / np.outer(sigmas, sigmas), 0, atol=1e-4)


def test_a_moved_policy_flies_with_its_new_numbers(steered, gain):
    moved = steered.moved(problem(), policies=[feedback(0.5 * gain), None])
    flown, linear = moved.monte_carlo(3000), moved.linear()
    offsets = flown.estimates[:, 0] - coast(X0, 0.0, FIRST)
    assert_allclose(flown.commanded[:, 0], steered.plan.dv[0] + 0.5 * offsets @ gain.T, rtol=0, atol=1e-9)
    for burn in range(2):
        assert_covariance(linear.dv[burn], flown.dv[:, burn])


def test_a_sample_for_which_a_policy_has_no_number_fails_alone_and_is_not_flown_again(steered, gain):
    clean = steered.monte_carlo(100)
    far = np.linalg.norm((clean.estimates[:, 0] - coast(X0, 0.0, FIRST))[:, :3], axis=1) >= 3.0
    flown = steered.moved(problem(), policies=[feedback(gain, 3.0), None]).monte_carlo(100)
    assert 5 < far.sum() < 50
    assert_array_equal(flown.status, np.where(far, gj.Status.NOT_FINITE, gj.Status.OK))
    assert np.isnan(flown.dv[far]).all() and not flown.adaptive.any()
    assert_allclose(flown.dv[~far], clean.dv[~far], rtol=0, atol=1e-9)


class AsPlanned(gj.Policy):
    def command(self, now):
        return now.planned_dv


@pytest.mark.parametrize("second", [gj.Maneuver(CLEANUP), gj.Maneuver(window=(2000.0, CLEANUP))])
def test_a_retargeted_burn_leaves_no_work_to_a_later_policy(second):
    speed = np.linalg.norm(coast(X0, 0.0, END)[3:]) + 0.02
    shared = problem(second=second, r=np.linalg.norm(AIM) + 30, v=speed, gamma=0.0)
    campaign = gj.Campaign(shared, gj.Errors(gj.Spread(0.1 * SIGMAS)), policies=[None, AsPlanned()])
    flown = campaign.monte_carlo(50)
    assert flown.ok.all() and np.linalg.norm(campaign.plan.dv, axis=1).min() > 1e-3
    assert_allclose(flown.dv[:, 1] - campaign.plan.dv[1], 0, atol=1e-12)
    for k in range(3):
        end = by_scipy(flown, k)[1]
        assert_allclose(np.linalg.norm(end[:3]), np.linalg.norm(AIM) + 30, rtol=0, atol=2e-3)
        assert_allclose(np.linalg.norm(end[3:]), speed, rtol=0, atol=2e-6)


class Scalar(gj.Policy):
    def command(self, now):
        return now.planned_dv[0]


@pytest.mark.parametrize(
    ("policies", "error", "message"),
    [
        (lambda now: now.planned_dv, TypeError, "policies must be a gj.Policy, not function"),
        ([Scalar()] * 3, ValueError, "policies has 3 entries for 2 maneuvers"),
        (Scalar(), ValueError, r"the result of a Policy's command must have shape \(3,\)"),
    ],
)
def test_a_bad_policy_is_named(policies, error, message):
    with pytest.raises(error, match=message):
        gj.Campaign(problem(), errors(), policies=policies)


def test_a_move_gives_no_other_burn_a_policy(steered, gain):
    with pytest.raises(ValueError, match="other burns have a policy"):
        steered.moved(problem(), policies=feedback(gain))


class Box(gj.Distribution):
    half_widths: jax.Array

    def transform(self, x, normal):
        return self.half_widths * (2 * jax.scipy.stats.norm.cdf(normal) - 1)


@pytest.fixture(scope="module")
def boxed():
    start, knowledge = Box(jnp.asarray(3 * SIGMAS)), Box(jnp.asarray(0.1 * SIGMAS))
    return gj.Campaign(problem(), gj.Errors(start, knowledge=knowledge))


def test_errors_from_a_box_are_uniform(boxed):
    flown = boxed.monte_carlo(3000)
    assert flown.ok.all() and not flown.adaptive.any()
    for shares in ((flown.x0 - X0) / (3 * SIGMAS), (flown.estimates - flown.states) / (0.1 * SIGMAS)):
        assert np.abs(shares).max() <= 1
        assert stats.kstest(shares.ravel(), stats.uniform(-1, 2).cdf).pvalue > 0.01


def test_the_linear_covariance_has_the_variance_of_the_box_and_not_its_slope(boxed):
    """The slope of the transform at zero would give a variance that is 91 % too large."""
    linear, flown = boxed.linear(), boxed.monte_carlo(3000)
    root = linear.departures[0] / (3 * SIGMAS[:, None])
    assert_allclose(root @ root.T, np.eye(6) / 3, rtol=0, atol=0.01)
    for burn in range(2):
        assert_covariance(linear.dv[burn], flown.dv[:, burn])


class PositionsOnly(gj.Distribution):
    def transform(self, x, normal):
        return normal[:3]


def test_a_distribution_of_another_shape_is_named():
    with pytest.raises(ValueError, match=r"the result of a Distribution's transform must have shape \(6,\)"):
        gj.Campaign(problem(), gj.Errors(PositionsOnly()))


STATES = X0 + SIGMAS * (np.random.default_rng(0).exponential(size=(2000, 6)) - 1)


def listing(states):
    return gj.Campaign(problem(), gj.Errors(initial_states=states), plan=usual_campaign().plan)


@pytest.fixture(scope="module")
def listed():
    return listing(STATES)


def test_each_sample_starts_from_its_own_row(listed):
    flown = listed.monte_carlo(range(1700, 2000), seed=4)
    assert flown.ok.all() and flown.adaptive.mean() < 0.01
    assert_array_equal(flown.x0, STATES[1700:])
    assert_array_equal(listed.replay(1999).x0[0], STATES[1999])
    for k in range(3):
        assert_allclose(by_scipy(flown, k)[1][:3], AIM, rtol=0, atol=1e-3)


def test_the_linear_covariance_of_listed_states_is_their_mean_square_about_the_plan(listed):
    root, offsets = listed.linear().departures[0] / SIGMAS[:, None], (STATES - X0) / SIGMAS
    assert_allclose(root @ root.T, offsets.T @ offsets / len(offsets), rtol=0, atol=1e-6)


def test_there_are_no_more_samples_than_rows(listed):
    for call in (lambda: listed.monte_carlo(2001), lambda: listed.replay(2000)):
        with pytest.raises(ValueError, match="sample 2000 is asked for, but there are 2000 initial_states"):
            call()


@pytest.mark.parametrize("rows", [1, 3])
def test_a_few_rows_are_enough(rows):
    flown = listing(STATES[:rows]).monte_carlo(rows)
    assert flown.ok.all()
    assert_allclose(by_scipy(flown, rows - 1)[1][:3], AIM, rtol=0, atol=1e-3)


def test_one_row_that_is_no_number_spoils_no_other_sample_of_a_new_campaign(listed):
    states = STATES.copy()
    states[0, 2] = np.nan
    campaign = listing(states)
    flown = campaign.monte_carlo(20)
    assert list(np.flatnonzero(~flown.ok)) == [0] and not flown.adaptive.any()
    assert_allclose(flown.dv[1:], listed.monte_carlo(20).dv[1:], rtol=0, atol=1e-6)
    assert np.isfinite(campaign.pilot_totals).all()
    found, clean = (np.linalg.norm(each.linear().dv[0]) for each in (campaign, listed))
    assert_allclose(found, clean, rtol=0.01)


def spoiled(listed, count, failures):
    states = STATES.copy()
    states[3 : 3 + failures, 0] = np.nan
    return listed.moved(problem(), gj.Errors(initial_states=states)).monte_carlo(count)


@pytest.mark.parametrize(("count", "failures"), [(500, 1), (500, 4), (2000, 7), (2000, 19)])
def test_delta_v_99_is_finite_while_under_one_in_a_hundred_fail(listed, count, failures):
    flown = spoiled(listed, count, failures)
    assert np.sum(~flown.ok) == failures
    totals = np.linalg.norm(flown.dv, axis=2).sum(axis=1)
    expected = stats.mstats.hdquantiles(np.where(flown.ok, totals, np.nanmax(totals)), 0.99)[0]
    assert_allclose(flown.dv99(), expected, rtol=1e-4)


@pytest.mark.parametrize(("count", "failures"), [(500, 5), (2000, 20)])
def test_delta_v_99_is_infinite_when_one_in_a_hundred_fail(listed, count, failures):
    assert spoiled(listed, count, failures).dv99() == np.inf


def test_a_hopeless_sample_is_not_flown_again(listed):
    flown = spoiled(listed, 10, 2)
    assert list(flown.status[2:6]) == [gj.Status.OK, gj.Status.NOT_FINITE, gj.Status.NOT_FINITE, gj.Status.OK]
    assert not flown.adaptive.any()


def test_only_a_sample_that_the_mesh_does_not_suit_is_flown_adaptively(listed):
    states = STATES.copy()
    states[4, :3] *= 0.94
    clean, flown = (
        listed.moved(problem(), gj.Errors(initial_states=each)).monte_carlo(10) for each in (STATES, states)
    )
    assert flown.ok.all() and list(np.flatnonzero(flown.adaptive)) == [4]
    assert_array_equal(np.delete(flown.dv, 4, axis=0), np.delete(clean.dv, 4, axis=0))
    assert_allclose(by_scipy(flown, 4)[1][:3], AIM, rtol=0, atol=1e-3)


def test_a_key_is_a_seed():
    campaign, key = usual_campaign(), jax.random.key(1)
    flown = campaign.monte_carlo(8, key)
    number = int(jax.random.bits(key, (1,), jnp.uint64)[0])
    assert_array_equal(flown.dv, campaign.monte_carlo(8, number).dv)
    assert_allclose(campaign.replay(5, key).x0[0], flown.x0[5], rtol=1e-15)
    assert not np.isin(campaign.monte_carlo(8, jax.random.key(2)).x0, flown.x0).any()
