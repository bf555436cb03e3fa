"""Rules that follow a reference, on the 9:2 NRHO of the three-body problem."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import gltgjax as gj
from gltgjax import keeping, navigation
from gltgjax.keeping.preparation import impulse_times
from tests.keeping import by_scipy

SYSTEM = gj.ThreeBody.of("Earth", "Moon")
UNITS = np.repeat([SYSTEM.length, SYSTEM.length / SYSTEM.time], 3)
START, KNOWN = np.repeat([2.0, 2e-5], 3), np.repeat([1.0, 1e-5], 3)
GATES = gj.Gates(magnitude_proportional=0.005, pointing_proportional=0.006)
ERRORS = gj.Errors(gj.StateCovariance(START), knowledge=gj.StateCovariance(KNOWN), execution=GATES)
RULE, CYCLES, SAMPLES = keeping.CrossingControl(3.5, 0.3), 8, 792


@pytest.fixture(scope="module")
def orbit():
    return gj.periodic_orbit(SYSTEM, "L2 southern halo", resonance="9:2")


@pytest.fixture(scope="module")
def kept(orbit):
    period = float(orbit.period)
    reference = orbit.reference(40 * period)

    def build(rule=RULE, errors=ERRORS, cycles=CYCLES, **settings):
        settings = settings if settings.keys() & {"at", "every"} else settings | {"at": "far_crossing"}
        return gj.StationKeeping(reference, rule, errors, duration=cycles * period, tol=1e-9, **settings)

    return build


@pytest.fixture(scope="module")
def plain(kept):
    return kept()


def test_without_errors_no_burn_is_needed(plain):
    nominal = plain.nominal()
    assert nominal.dv_total[0] < 1e-8
    assert nominal.distances.max() < 1e-2


def test_scipy_flies_a_sample_again_from_its_burns(orbit, plain):
    samples = plain.monte_carlo(SAMPLES, seed=3)
    burns = samples.dv[5, :, 0] / UNITS[3]
    end = by_scipy.after_cycles(float(SYSTEM.mu), orbit.period / SYSTEM.time, samples.x0[5] / UNITS, burns)
    assert np.linalg.norm(end[:3] * UNITS[0] - samples.state[5, :3]) < 0.05  # errors double in each cycle
    assert_allclose(plain.replay(5, seed=3).dv[0], samples.dv[5], atol=1e-9)


def test_a_sample_does_not_depend_on_the_others(plain):
    part, whole = plain.monte_carlo(range(100, 100 + SAMPLES)), plain.monte_carlo(SAMPLES)
    assert_allclose(part.dv[: SAMPLES - 100], whole.dv[100:], rtol=0, atol=1e-13)


def test_burns_at_apoapsis_cost_what_those_at_the_far_crossing_do(kept, plain):
    costs = [own.monte_carlo(SAMPLES).dv_total.mean() for own in (kept(at="apoapsis"), plain)]
    assert_allclose(*costs, rtol=0.01)


def test_a_burn_for_target_points_is_the_minimum_that_scipy_finds(orbit, kept):
    period, weights = float(orbit.period), np.array([3.0, 1.5])
    after = period * np.array([1.0, 3.0])
    rule = keeping.TargetPoints(after, weights)
    offset = np.array([0.5, 0, -0.3, 0.2, -0.4, 0.1])
    flown = kept(rule).with_draws([offset], np.zeros((1, CYCLES, 6)), np.zeros((1, CYCLES, 3)))

    def cost(cm_s):
        x = orbit.state + offset * START + np.pad(1e-5 * cm_s, (3, 0))
        ends = np.array([gj.propagate(SYSTEM, x, 0.0, time).state[:3] for time in after])
        misses = 1e5 * (ends - orbit.state[:3]) / after[:, None]
        return cm_s @ cm_s + weights @ np.sum(misses**2, axis=1)

    best = minimize(cost, np.zeros(3), method="BFGS", options={"eps": 1e-5, "gtol": 1e-3}).x
    assert_allclose(1e5 * flown.commanded[0, 0, 0], best, atol=0.005 * np.linalg.norm(best))


def test_missed_burns_are_as_frequent_as_stated_and_cost_more(kept, plain):
    samples = kept(missed=0.25).monte_carlo(SAMPLES)
    assert abs(1 - samples.burns_made.mean() / CYCLES - 0.25) < 4 * np.sqrt(0.25 * 0.75 / (SAMPLES * CYCLES))
    assert samples.dv_total.mean() > plain.monte_carlo(SAMPLES).dv_total.mean()


def test_an_unloading_moves_the_flight_as_the_transition_matrix_says(orbit, kept):
    sigma, period = 1e-6, float(orbit.period)
    samples = kept(errors=gj.Errors(), cycles=1, every=period, unloading=keeping.Unloading(sigma))
    by_impulse = gj.propagate(SYSTEM, orbit.opposite, 0.0, period / 2, stm=True).stm[:3, 3:]
    rms = np.sqrt(np.mean(samples.monte_carlo(SAMPLES).distances ** 2))
    assert_allclose(rms, sigma * np.linalg.norm(by_impulse), rtol=4 / np.sqrt(2 * SAMPLES))


def test_the_filter_puts_an_unloading_at_the_opposite_event_even_if_that_is_not_halfway(plain):
    cycles = plain.keeper.cycles._replace(middle=plain.keeper.cycles.middle + 3600)
    keeper = dataclasses.replace(plain.keeper, cycles=cycles, unloading=keeping.Unloading(1e-6))
    assert_allclose(impulse_times(keeper), np.column_stack([cycles.begin, cycles.middle]), rtol=1e-12)


class Idle(gj.Policy):
    def command(self, now):
        return jnp.zeros(3)


def test_a_sample_that_escapes_keeps_its_time_and_counts_against_the_percentile(kept):
    drifting = kept(Idle(), limit=500.0)
    samples = drifting.monte_carlo(SAMPLES)
    escaped = samples.status == gj.Status.ESCAPED
    assert 0.1 < escaped.mean() < 1 and (escaped | samples.ok).all()
    cycle = (samples.distances[escaped] > 500).argmax(axis=1)
    assert_allclose(samples.end_time[escaped], drifting.times[cycle + 1], rtol=0.01)
    assert np.isfinite(samples.state).all() and np.isnan(samples.dv_total[escaped]).all()
    assert samples.dv99() == np.inf


def test_an_unstable_rule_draws_a_warning_as_it_is_built(kept):
    with pytest.warns(keeping.UnstableRuleWarning, match="grow 1.24") as caught:
        kept(keeping.CrossingControl(1.5), cycles=1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cycles": 38}, "the reference ends too soon, on day 262.5: the last burn aims at a crossing"),
        ({"cycles": 50}, "the reference ends too soon"),
        ({"at": "apolune"}, "unknown event 'apolune'"),
        ({"at": "apoapsis", "every": 1e5}, "either `at`"),
        ({"every": 1.0}, "the most is 20,000"),
        ({"missed": 1.5}, "missed"),
        ({"errors": gj.Errors(knowledge=[gj.StateCovariance(KNOWN)] * 2)}, "share one knowledge"),
    ],
)
def test_bad_input_is_named(kept, settings, message):
    with pytest.raises(ValueError, match=message):
        kept(**settings)


def test_only_numbers_can_be_moved(plain):
    with pytest.raises(ValueError, match="only the numbers of the rule"):
        plain.moved(keeping.CrossingControl(2.5, 0.3))


class Telling(gj.Policy):
    """A burn too small to matter, from which the estimated velocity can be read."""

    def command(self, now):
        return 1e-6 * (now.estimate - now.planned_state)[3:]


@pytest.mark.slow
def test_errors_of_navigation_carried_over_cycles_are_those_of_one_long_filter(orbit, kept):
    period, lead = float(orbit.period), 86400.0
    fixes = navigation.Tracking(navigation.PositionFix(), 0.05, every=20_000.0)
    errors = gj.Errors(
        gj.StateCovariance(START / 10),
        navigation=gj.Navigation(fixes, cutoff=lead),
        acceleration=gj.RandomAcceleration(white=2e-9),
    )
    two, three = (kept(Telling(), errors, cycles, every=period).monte_carlo(SAMPLES) for cycles in (2, 3))
    error = 1e6 * three.commanded[:, 2, 0] - (two.state - orbit.state)[:, 3:]
    determination = gj.OrbitDetermination(SYSTEM, orbit.state, 0.0, 2 * period, errors)
    sigmas = determination.knowledge(2 * period - lead, 2 * period).sigmas[0, 3:]
    assert_allclose(error.std(axis=0), sigmas, rtol=4 / np.sqrt(2 * SAMPLES))


@pytest.mark.slow
def test_the_gradient_of_delta_v_99_is_that_of_central_differences(plain):
    def dv99(numbers):
        errors = gj.Errors(ERRORS.start, knowledge=gj.StateCovariance(numbers[1] * KNOWN), execution=GATES)
        return plain.moved(keeping.CrossingControl(3.5, numbers[0]), errors).monte_carlo(200).dv99()

    numbers = np.array([0.3, 1.0])
    value, gradient = jax.jit(jax.value_and_grad(dv99))(numbers)
    assert_allclose(value, dv99(numbers), rtol=1e-6)
    differences = [(dv99(numbers + step) - dv99(numbers - step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    assert_allclose(gradient, differences, rtol=0.02)
