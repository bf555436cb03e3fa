"""The covariance of a day in a high orbit, against a real filter and against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gltgjax as gj

pytestmark = pytest.mark.slow

nav = gj.navigation
EARTH, T0, SPAN = gj.body("Earth"), 7.6e8, 86400.0
FORCE, X0 = gj.ZonalGravity(EARTH.mu, EARTH.radius), np.array([26000.0, 0, 0, 0, 2.4, 3.1])
SIGMAS, NOISES, BIAS, WHITE = np.array([1, 1, 1, 1e-4, 1e-4, 1e-4]), np.array([0.02, 5e-6]), 0.01, 2e-9
KINDS, EVERY = (nav.Range(), nav.Doppler(10.0)), 300.0


def errors(noises=NOISES, weights=None, **schedule):
    schedule = {"stations": "Madrid", "every": EVERY} | schedule
    tracking = [nav.Tracking(kind, sigma, **schedule) for kind, sigma in zip(KINDS, noises, strict=True)]
    navigation = gj.Navigation(tracking, range_bias=BIAS)
    navigation = navigation if weights is None else navigation.weighted(weights)
    return gj.Errors(
        gj.Spread(SIGMAS), navigation=navigation, acceleration=gj.RandomAcceleration(white=WHITE)
    )


@pytest.fixture(scope="module")
def determination():
    return gj.OrbitDetermination(FORCE, X0, T0, SPAN, errors())


def rate(x):
    return jnp.concatenate([x[3:], -EARTH.mu * x[:3] / jnp.linalg.norm(x[:3]) ** 3])


def stepped(x, h):
    """By the classical method of Runge and Kutta."""

    def stage(past, own):
        slope = rate(x + own[0] * h * past[0])
        return (slope, past[1] + own[1] * h * slope), None

    return jax.lax.scan(stage, (0 * x, x), np.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]]))[0][
        1
    ]


@eqx.filter_jit
def filter_errors(sky, tags, is_measured, key):
    """Those that an extended Kalman filter has at the end, for 400 flights with simulated data."""
    noise = WHITE**2 * np.kron([[EVERY**3 / 3, EVERY**2 / 2], [EVERY**2 / 2, EVERY]], np.eye(3))

    def measure(x, tag):
        view = nav.View(sky, lambda t: x + (t - tag) * rate(x + (t - tag) / 2 * rate(x)), "Madrid")
        return (jnp.stack([kind.value(view, tag) for kind in KINDS]),) * 2

    def one_step(past, own):
        (states, covariance, bias), (tag, is_measured, normals) = past, own
        transition = jax.jacfwd(stepped)(states[1], EVERY)
        states = (
            jax.vmap(stepped, (0, None))(states, EVERY).at[0].add(np.linalg.cholesky(noise) @ normals[:6])
        )
        covariance = transition @ covariance @ transition.T + noise
        (_, partials), (true, expected) = jax.vmap(jax.jacrev(measure, has_aux=True), (0, None))(states, tag)
        innovation = true + NOISES * normals[6:] + jnp.array([bias, 0]) - expected
        gain = (
            is_measured
            * covariance
            @ partials.T
            @ jnp.linalg.inv(partials @ covariance @ partials.T + np.diag(NOISES**2))
        )
        kept = np.eye(6) - gain @ partials
        return (
            states.at[1].add(gain @ innovation),
            kept @ covariance @ kept.T + gain * NOISES**2 @ gain.T,
            bias,
        ), None

    def flight(normals):
        first = jnp.stack([X0 + SIGMAS * normals[0, :6], X0]), np.diag(SIGMAS**2), BIAS * normals[0, 6]
        truth, estimate = jax.lax.scan(one_step, first, (tags, is_measured, normals[1:]))[0][0]
        return truth - estimate

    return jax.vmap(flight)(jax.random.normal(key, (400, len(tags) + 1, 8)))


def test_the_errors_of_a_nonlinear_filter_on_noisy_data_fit_the_covariance(determination):
    tags, passes = EVERY * np.arange(1, SPAN / EVERY + 1), determination.passes
    is_measured = ((tags[:, None] > passes.start) & (tags[:, None] < passes.end)).any(axis=1)
    assert 2 * is_measured.sum() == passes.points.sum() and 0.1 < is_measured.mean() < 0.6
    found = np.asarray(filter_errors(nav.Sky.load([], T0, T0 + SPAN), tags, is_measured, jax.random.key(1)))
    known = determination.knowledge(SPAN)

    def squares(covariance):
        return np.einsum("si,ij,sj->s", found, np.linalg.inv(covariance), found)

    assert 0.005 < stats.chi2.cdf(squares(known.covariance[0]).sum(), found.size) < 0.995
    assert stats.kstest(squares(known.covariance[0]), stats.chi2(6).cdf).pvalue > 0.01
    # The test has the power to see the considered bias.
    without_bias = known.covariance[0] - known.contributions["range bias"][0]
    assert stats.chi2.sf(squares(without_bias).sum(), found.size) < 1e-6


def test_a_pass_of_no_weight_is_as_if_it_were_not_scheduled(determination):
    passes = determination.passes
    weights = np.arange(len(passes.start)) > 0
    later = gj.OrbitDetermination(FORCE, X0, T0, SPAN, errors(intervals=[(passes.end[0], SPAN)]))
    weighted = determination.moved(errors(weights=weights)).knowledge(SPAN).sigmas
    assert_allclose(weighted, later.knowledge(SPAN).sigmas, rtol=1e-4)
    assert np.all(weighted > determination.knowledge(SPAN).sigmas)


class Height(nav.Measurement):
    """A measurement of a user's own, which is made only north of the equator."""

    needs_sky = False
    radius: float

    def value(self, view, t):
        return jnp.linalg.norm(view.about_center(t)[:3]) - self.radius

    def visible(self, view, t):
        return view.about_center(t)[2] > 0


def test_other_numbers_in_a_measurement_need_a_new_geometry():
    def measuring(radius, sigma):
        navigation = gj.Navigation(nav.Tracking(Height(jnp.array(radius)), sigma, every=1000.0))
        return gj.Errors(gj.Spread(SIGMAS), navigation=navigation)

    own = gj.OrbitDetermination(FORCE, X0, T0, SPAN, measuring(6000.0, 0.05))
    noisier = measuring(6000.0, 0.1)
    assert jax.jit(lambda new: own.moved(new))(noisier).errors.navigation.tracking[0].sigma == 0.1
    assert own.moved(noisier).errors is noisier
    with pytest.raises(ValueError, match="other measurements"):
        own.moved(measuring(6100.0, 0.05))


def test_a_measurement_of_ones_own_gives_the_covariance_of_least_squares():
    navigation = gj.Navigation(nav.Tracking(Height(EARTH.radius), 0.05, every=1000.0))
    own = gj.OrbitDetermination(FORCE, X0, T0, SPAN, gj.Errors(gj.Spread(SIGMAS), navigation=navigation))
    flights = [gj.propagate(FORCE, X0, 0.0, t, stm=True) for t in np.arange(1000, SPAN, 1000)]
    rows = np.array(
        [
            each.state[:3] @ each.stm[:3] / np.linalg.norm(each.state[:3])
            for each in flights
            if each.state[2] > 0
        ]
    )
    assert own.passes.points.sum() == len(rows)
    covariance = np.linalg.inv(np.diag(SIGMAS**-2) + rows.T @ rows / 0.05**2)
    stm = flights[-1].stm
    assert_allclose(own.knowledge(86000.0).sigmas[0], np.sqrt(np.diag(stm @ covariance @ stm.T)), rtol=1e-4)


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (
            {"stations": nav.Station.geodetic("in a well", 0.7, 0.0, mask=1.57)},
            r"1 \(Range\) has no visible pass",
        ),
        ({"intervals": [(2 * SPAN, 3 * SPAN)]}, "no visible pass"),
    ],
)
def test_a_schedule_without_a_point_is_refused(schedule, message):
    with pytest.raises(ValueError, match=message):
        gj.OrbitDetermination(FORCE, X0, T0, SPAN, errors(**schedule))


def test_too_many_points_and_times_outside_the_flight_are_refused(determination):
    dense = gj.Navigation(nav.Tracking(nav.Range(), 1.0, every=1e-6))
    with pytest.raises(ValueError, match="at most 1,000,000"):
        gj.OrbitDetermination(FORCE, X0, T0, SPAN, gj.Errors(gj.Spread(SIGMAS), navigation=dense))
    with pytest.raises(ValueError, match="a cutoff is at -1 s, before the start"):
        determination.knowledge(-1.0)
    with pytest.raises(ValueError, match="another schedule"):
        determination.moved(errors(every=600.0))
    hidden = gj.Navigation(errors().navigation.tracking, range_bias=BIAS, bodies=["Sun"])
    with pytest.raises(ValueError, match="other bodies"):
        determination.moved(gj.Errors(navigation=hidden, acceleration=errors().acceleration))


def test_it_does_not_move_to_as_many_other_uncertain_parameters():
    def uncertain(where):
        return gj.Errors(gj.Spread(SIGMAS), navigation=errors().navigation, parameters=(where, 1e-3))

    determination = gj.OrbitDetermination(FORCE, X0, T0, SPAN, uncertain(lambda force: force.mu))
    determination.moved(uncertain(lambda force: force.mu))
    with pytest.raises(ValueError, match="other uncertain parameters"):
        determination.moved(uncertain(lambda force: force.radius))


def test_optical_data_find_a_body_whose_position_radio_data_do_not_know():
    moon = gj.body("Moon")
    force = FORCE + gj.ThirdBodies(gj.Ephemeris.load(["Moon"], T0, T0 + SPAN), {"Moon": 1e-9 * moon.mu})
    fixes, camera = nav.Tracking(nav.PositionFix(), 1e-3), nav.Tracking(nav.Optical("Moon"), 1e-5)

    def known(*tracking):
        navigation = gj.Navigation(
            tracking, body=gj.Body("Moon", 301, 0.0, moon.radius), body_position=5.0, estimate="body_position"
        )
        return gj.OrbitDetermination(force, X0, T0, SPAN, gj.Errors(gj.Spread(SIGMAS), navigation=navigation))

    assert_allclose(known(fixes).knowledge(SPAN).sigmas[0, :3], 5.0, rtol=1e-3)
    both = known(fixes, camera)
    across = np.sqrt(np.linalg.eigvalsh(both.knowledge(SPAN).covariance[0, :3, :3])[0])
    distance = np.linalg.norm(force[1].ephemeris.position("Moon", T0 + SPAN / 2))
    assert_allclose(across, 1e-5 * distance / np.sqrt(both.passes.points.sum() - SPAN / 600), rtol=0.06)


def test_a_body_hides_what_is_behind_it():
    sky = nav.Sky.load(["Moon"], T0, T0)
    moon = sky.ephemeris.state("Moon", T0) - sky.ephemeris.state("Earth", T0)
    sideways = np.cross(moon[:3], moon[3:]) / np.linalg.norm(np.cross(moon[:3], moon[3:]))

    @eqx.filter_jit
    @jax.vmap
    def sees_the_moon(offset):
        behind_the_earth = jnp.append(-0.1 * moon[:3] + offset * sideways, jnp.zeros(3))
        return nav.Optical("Moon").visible(nav.View(sky, lambda t: behind_the_earth), 0.0)

    assert sees_the_moon(1.1 * EARTH.radius * np.array([0, 0.99, 1.01])).tolist() == [False, False, True]
