"""Low thrust under errors: a climb of three revolutions to a circular orbit."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from tests.targeting.thrusting import flown

pytestmark = pytest.mark.slow

MU, SPAN, SEGMENTS, SAMPLES = 398600.4, 2e4, 24, 500
X0 = np.array([7000, 0, 0, 0, np.sqrt(MU / 7000), 0])
PROBLEM = gj.Problem(
    gj.ZonalGravity(MU, 6378.0),
    X0,
    0.0,
    [gj.Maneuver(window=(0, SPAN))],
    gj.Target(MU, at=SPAN, a=7060.0, e=0.0),
)
VEHICLE = gj.Vehicle(500.0, gj.Thruster(1.2, 1500.0, segments=SEGMENTS, duty_cycle=0.75))


def errors(thrust=0.02, outages=0.0):
    engine = gj.EngineErrors(thrust=thrust, isp=0.01, outage_rate=outages / SPAN, outage_duration=200.0)
    return gj.Errors(gj.Spread([0.1, 0.1, 0.1, 1e-4, 1e-4, 1e-4]), engine=engine)


@pytest.fixture(scope="module")
def campaign():
    return gj.Campaign(PROBLEM, errors(outages=2.0), vehicle=VEHICLE)


def test_scipy_flies_the_stored_thrusts_to_the_same_state_and_mass(campaign):
    samples = campaign.monte_carlo(SAMPLES)
    assert samples.ok.all() and samples.adaptive.mean() < 0.01
    (fired,), k = samples.firings, np.argmax(samples.propellant)
    y = [*samples.x0[k], samples.masses[k, 0]]
    for begin, end, thrust in zip(fired.times[k], fired.times[k, 1:], fired.thrusts[k], strict=False):
        newtons = np.linalg.norm(thrust)
        y = flown(y, begin, end, MU, newtons, fired.isp[k], thrust / (newtons or 1), "vnb")
    assert_allclose(y[:3], samples.state[k, :3], rtol=0, atol=0.01)
    assert_allclose(y[6], samples.masses[k, 1], rtol=0, atol=1e-3)


def test_only_corrections_use_the_thrust_beyond_the_duty_cycle(campaign):
    def strongest(errors):
        return np.linalg.norm(
            campaign.moved(PROBLEM, errors).monte_carlo(SAMPLES).firings[0].thrusts, axis=2
        ).max()

    assert_allclose([strongest(gj.Errors()), strongest(errors(0.0, 2.0))], [0.75 * 1.2, 1.2], rtol=1e-4)


def test_corrections_take_out_most_of_the_miss_that_thrust_errors_leave(campaign):
    once = gj.Campaign(PROBLEM, errors(), vehicle=VEHICLE, guidance=gj.Guidance(np.inf)).monte_carlo(SAMPLES)
    often = campaign.moved(PROBLEM, errors()).monte_carlo(SAMPLES)
    assert_allclose(
        np.std(once.achieved["a"]), 0.02 * 60, rtol=0.1
    )  # the climb is in proportion to the thrust
    assert np.std(often.achieved["a"]) < 0.1 * np.std(once.achieved["a"])


def test_it_does_not_move_to_more_outages_than_can_be_drawn_or_to_more_thrusters(campaign):
    with pytest.raises(ValueError, match="100 outages in each segment"):
        campaign.moved(PROBLEM, errors(outages=100.0 * SEGMENTS))
    with pytest.raises(ValueError, match="each of the 1 maneuvers, not 2"):
        campaign.moved(PROBLEM, vehicle=gj.Vehicle(500.0, [VEHICLE.thrusters] * 2))


def test_outages_take_their_share_of_the_time():
    lost = gj.Campaign(PROBLEM, errors(0.0, 4.0), vehicle=VEHICLE, guidance=gj.Guidance(np.inf))
    climbs = lost.monte_carlo(SAMPLES).achieved["a"] - 7000
    assert_allclose(60 - np.mean(climbs), 60 * 4 * 200 / SPAN, rtol=0.1)


def test_the_gradient_of_propellant_99_is_that_of_central_differences(campaign):
    def propellant99(sigma):
        return campaign.moved(PROBLEM, errors(sigma, 2.0)).monte_carlo(SAMPLES).propellant99()

    slope = (propellant99(0.0201) - propellant99(0.0199)) / 2e-4
    assert_allclose(jax.grad(propellant99)(0.02), slope, rtol=0.02)
