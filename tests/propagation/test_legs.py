import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from tests.forces.skies import box

T0 = 8.2e8
EPHEMERIS = gj.Ephemeris.load(["Sun", "Moon"], T0, T0 + 3e5)
OBLATE = gj.ZonalGravity(398600.435507, 6378.137, [1.08263e-3])
OTHERS = gj.ThirdBodies(EPHEMERIS, ["Sun", "Moon"])
LEGS = gj.Legs(gj.AboutBody(OBLATE, EPHEMERIS, "Earth") + OTHERS, [(T0 + 3e4, "Moon"), (T0 + 6e4, "Earth")])
X0 = jnp.array([20000.0, 0.0, 3000.0, 0.5, 5.0, 1.0])


def fly(x, t0, t1):
    return gj.propagate(LEGS, x, t0, t1, dense=True)


def test_about_another_centre_the_force_is_less_by_that_centres_own_acceleration():
    t = T0 + 4e4
    moon = EPHEMERIS.state("Moon", t)
    on_the_moon = (OBLATE + gj.ThirdBodies(EPHEMERIS, ["Sun"]))(t, moon)
    on_the_earth = 4902.800118 * moon[:3] / np.linalg.norm(moon[:3]) ** 3
    expected = (OBLATE + OTHERS)(t, X0) - (on_the_moon - on_the_earth)
    assert_allclose(LEGS(t, X0 - moon), expected, rtol=0, atol=1e-16)


def test_the_state_is_continuous_across_a_change_of_centre():
    flight = fly(X0, T0, T0 + 9e4)
    for change, sign in ((T0 + 3e4, 1), (T0 + 6e4, -1)):
        before, after = flight.at(np.array([change - 2**-20, change]))
        assert_allclose(after + sign * EPHEMERIS.state("Moon", change), before, rtol=0, atol=5e-6)


@pytest.mark.parametrize("duration", [3e4, 4e4, 9e4])
def test_a_flight_back_across_the_changes_returns_to_the_start(duration):
    there = fly(X0, T0, T0 + duration)
    back = fly(there.state, T0 + duration, T0)
    times = T0 + np.array([0, 1e4, 2.9999e4, 3e4, duration])
    assert_allclose(back.state, X0, rtol=0, atol=1e-6)
    assert_allclose(back.at(times), there.at(times), rtol=0, atol=1e-6)


def test_leaving_the_ephemeris_is_named():
    for flight in (fly(X0, T0, T0 + 3e6), fly(X0, T0 - 3e7, T0)):
        assert flight.status == gj.Status.OUTSIDE_EPHEMERIS
        assert np.isnan(flight.state).all()


AIR = gj.Drag(mass=100.0, area=1.0, cd=2.2)
PLATE_AIR = gj.PlateDrag(EPHEMERIS, gj.Spacecraft(box()), mass=100.0, cd=2.2)


class Magnet(gj.Force):
    at_origin = True

    def acceleration(self, t, x):
        return -1e-12 * x[:3]


@pytest.mark.parametrize("tied", [OBLATE, AIR, PLATE_AIR, Magnet()])
def test_a_force_tied_to_the_origin_cannot_change_centre(tied):
    with pytest.raises(ValueError, match="AboutBody"):
        gj.Legs(tied + OTHERS, [(T0, "Moon")])
    with pytest.raises(ValueError, match="AboutBody"):
        LEGS + tied
    with pytest.raises(ValueError, match="AboutBody"):
        tied + LEGS


@pytest.mark.parametrize("drag", [AIR, PLATE_AIR])
def test_wrapped_air_stays_with_its_body(drag):
    x = jnp.array([6600.0, 0, 100, 0, 7.0, 3.0])
    legs = gj.Legs(gj.AboutBody(drag, EPHEMERIS, "Earth", pulls_center=False), [(T0, "Moon")])
    assert_allclose(legs(T0 + 1, x - EPHEMERIS.state("Moon", T0 + 1)), drag(T0 + 1, x), rtol=1e-9)


def test_changes_out_of_order_and_legs_within_legs_are_refused():
    with pytest.raises(ValueError, match="increasing order"):
        gj.Legs(OTHERS, [(T0 + 2, "Moon"), (T0 + 1, "Sun")])
    with pytest.raises(ValueError, match="cannot hold Legs"):
        gj.Legs(LEGS, [(T0, "Sun")])
