import jax
import numpy as np
import pytest

from gltgjax import Ephemeris, Status, body, kepler, launch
from gltgjax.environment.bodies import DAY, OBLIQUITY
from gltgjax.twobody import flight_conditions
from tests.launch import compiled
from tests.launch.compiled import analyze

EARTH, SUN = body("Earth"), body("Sun")
INJECTION = np.array([6578, 11.58, np.radians(3), 1200, *np.radians([65, 22, 110])])
SIGMAS = np.array([2, 0.003, 0.001, 2, 0.0005, 0.0005, 0.001])
DRAWS = np.random.default_rng(0).normal(size=(20000, 7))


def to_mars(radius=227.94e6, branch=1, **options):
    return launch.Transfer(radius, branch, earth_longitude=np.radians(130), **options)


def changed(index, value):
    return np.where(np.arange(7) == index, value, INJECTION)


def fly(analysis, errors):
    """In a batch of one size, which is compiled once."""
    batch = np.zeros_like(DRAWS)
    batch[: len(errors)] = errors
    return jax.tree.map(lambda a: np.asarray(a)[: len(errors)], compiled.fly(analysis, batch))


def assert_rows_close(value, expected, tolerance):
    """Compare matrices by the effect of one sigma of each error."""
    value, expected = np.asarray(value) * SIGMAS, np.asarray(expected) * SIGMAS
    assert (np.abs(value - expected) <= tolerance * np.abs(expected).max(1, keepdims=True)).all()


def assert_matrices_match_flights(analysis):
    ahead, behind = np.split(np.arange(14), 2)
    samples = fly(analysis, 1e-3 * np.vstack([np.diag(SIGMAS), -np.diag(SIGMAS)]))
    assert samples.ok.all()
    for values, matrix in ((samples.arrival, analysis.arrival_matrix), (samples.miss, analysis.miss_matrix)):
        assert_rows_close(matrix, (values[ahead] - values[behind]).T / (2e-3 * SIGMAS), 1e-6)


@pytest.mark.parametrize("branch", [1, -1])
@pytest.mark.parametrize(("spin", "relative"), [(0, False), (EARTH.spin, False), (EARTH.spin, True)])
def test_matrices_are_the_slopes_of_the_nonlinear_flight(branch, spin, relative):
    analysis = analyze(to_mars(branch=branch), INJECTION, SIGMAS, spin=spin, relative=relative)
    assert_matrices_match_flights(analysis)
    if not relative:
        assert_rows_close(analysis.chain.total, analysis.arrival_matrix, 1e-11)


def test_a_second_of_delay_with_and_without_the_rotation():
    for spin, miss in ((0, 9.5), (EARTH.spin, 2610)):
        matrix = np.asarray(analyze(to_mars(), INJECTION, SIGMAS, spin=spin).miss_matrix)
        assert np.hypot(*matrix[:2, 3]) == pytest.approx(miss, rel=0.01)


def test_correlated_errors_against_a_monte_carlo():
    correlation = np.corrcoef(np.random.default_rng(1).normal(size=(7, 5)))  # of rank 4
    analysis = analyze(to_mars(), INJECTION, SIGMAS / 10, correlation, spin=EARTH.spin)
    errors = np.asarray(analysis.errors(DRAWS))
    np.testing.assert_allclose(np.corrcoef(errors.T), correlation, atol=0.03)
    miss = fly(analysis, errors).miss
    np.testing.assert_allclose(miss.std(0), np.sqrt(np.diag(analysis.miss_covariance)), rtol=0.02)

    # An error's share is the covariance of its own part of the miss with the whole.
    parts = np.asarray(analysis.miss_matrix)[:2] * errors[:, None]
    shares = np.einsum("nij,ni->j", parts, miss[:, :2]) / np.sum(miss[:, :2] ** 2)
    np.testing.assert_allclose(analysis.shares, shares, atol=0.02)


def test_grazing_arrival_is_flagged_and_keeps_its_miss():
    nominal = analyze(to_mars(), INJECTION, SIGMAS, spin=0)
    assert not nominal.near_tangency
    a, e = np.asarray(nominal.chain.helio_elements.value)[:2]
    analysis = analyze(to_mars(a * (1 + e) - 1e5), INJECTION, SIGMAS, spin=0)
    assert analysis.near_tangency
    assert analysis.tangency_sigmas == pytest.approx(1e5 / 3.5e5, rel=0.02)

    samples = fly(analysis, analysis.errors(DRAWS))
    short = samples.status == Status.RADIUS_NOT_REACHED
    assert short.mean() == pytest.approx(0.388, abs=0.02)  # the normal tail beyond 0.286 sigma
    assert np.isnan(samples.arrival[short]).all()
    assert samples.ok[~short].all()
    assert (samples.miss_status == Status.OK).all()
    np.testing.assert_allclose(samples.miss.std(0), np.sqrt(np.diag(analysis.miss_covariance)), rtol=0.03)


def test_departure_in_the_ecliptic():
    injection = np.array([6578, 11.58, 0.05, 0, np.pi / 2, OBLIQUITY, np.pi / 2])
    analysis = analyze(to_mars(), injection, SIGMAS, spin=0)
    assert analysis.chain.status == Status.SINGULAR_ELEMENTS
    assert not analysis.chain.ok
    assert np.isnan(analysis.chain.total).all()
    assert analysis.ok
    assert abs(analysis.arrival[2]) < 1e-15
    assert_matrices_match_flights(analysis)


def test_hyperbola_about_the_sun():
    outbound = analyze(to_mars(), changed(1, 30.0), SIGMAS, spin=0)
    assert outbound.chain.helio_elements.value[1] > 1
    assert_rows_close(outbound.chain.total, outbound.arrival_matrix, 1e-11)
    inbound = analyze(to_mars(branch=-1), changed(1, 30.0), SIGMAS, spin=0)
    assert inbound.status == inbound.chain.status == Status.RADIUS_NOT_REACHED


def test_failures_are_named_on_the_nominal_and_on_each_sample():
    failures = {
        Status.NO_ESCAPE: changed(1, 10.0),
        Status.RADIUS_NOT_REACHED: changed(1, 11.1),
        Status.IMPACT: changed(2, -0.5),
        Status.NOT_FINITE: changed(4, np.nan),
    }
    for status, injection in failures.items():
        analysis = analyze(to_mars(), injection, SIGMAS, spin=0)
        assert analysis.status == analysis.chain.status == status
        for result in (analysis.arrival, analysis.miss_covariance, analysis.shares, analysis.chain.total):
            assert np.isnan(result).all()
    samples = fly(analyze(to_mars(), INJECTION, SIGMAS, spin=0), [*failures.values(), INJECTION] - INJECTION)
    assert list(samples.status) == [*failures, Status.OK]
    np.testing.assert_allclose(samples.miss[-1], 0, atol=1e-4)


def test_asymptote_along_the_pole():
    nominal = jax.device_get(analyze(to_mars(), INJECTION, SIGMAS, spin=0))
    speed, alpha, delta = nominal.arrival[3:6]
    velocity = speed * np.array([np.cos(delta) * np.cos(alpha), np.cos(delta) * np.sin(alpha), np.sin(delta)])
    analysis = analyze(to_mars(pole=velocity - nominal.planet[3:]), INJECTION, SIGMAS, spin=0)
    assert analysis.status == Status.ASYMPTOTE_AT_POLE


@pytest.mark.slow
def test_real_earth_with_both_forms_of_stage_5():
    epoch = 29.5 * DAY  # the Earth is at 130° from the equinox
    ephemeris = Ephemeris.load(["Earth", "Sun"], epoch, epoch + 10 * DAY)

    @jax.jit
    def run(transfer, injection):
        analysis = launch.analyze(transfer, injection, SIGMAS, spin=EARTH.spin, first_order=True)
        exact = launch.chain(transfer, injection, spin=EARTH.spin)
        time = exact.transition.value[6]
        probe = kepler(
            flight_conditions.to_cartesian(injection[np.r_[:3, 4:7]]), time - injection[3], EARTH.mu
        )
        return analysis, exact, probe + ephemeris.about("Sun").state("Earth", epoch, time)

    transfer = launch.Transfer(227.94e6, ephemeris=ephemeris, epoch=epoch)
    analysis, exact, probe = jax.device_get(run(transfer, INJECTION))
    assert analysis.ok
    np.testing.assert_allclose(
        exact.helio_injection.value[:2], np.linalg.norm(probe.reshape(2, 3), axis=1), rtol=1e-13
    )
    unwrapped = np.array([0, 1, 0, 0, 1, 0, 0]) * 2 * np.pi
    np.testing.assert_allclose(exact.arrival.value, analysis.arrival + unwrapped, rtol=1e-12)
    assert_rows_close(analysis.arrival_matrix, exact.total, 2e-3)

    def arrival(step):
        return np.asarray(run(transfer, INJECTION + step + np.eye(7)[4] * EARTH.spin * step[3])[0].arrival)

    slopes = [arrival(step) - arrival(-step) for step in 1e-2 * np.diag(SIGMAS)]
    assert_rows_close(exact.total, np.transpose(slopes) / (2e-2 * SIGMAS), 1e-6)
    late, late_chain, _ = run(transfer, changed(3, 1000 * DAY))
    assert late.status == late_chain.status == Status.OUTSIDE_EPHEMERIS


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "place the Earth"),
        ({"earth_longitude": 0, "epoch": 0}, "place the Earth"),
        ({"earth_longitude": 0, "branch": 0}, "branch"),
        ({"earth_longitude": 0, "sphere_radius": -1}, "sphere_radius"),
    ],
)
def test_bad_transfers_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        launch.Transfer(2e8, **arguments)
