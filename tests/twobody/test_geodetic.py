import erfa
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax import geodetic
from gltgjax.twobody.geodetic import altitude

RADIUS, FLATTENING = 6378.137, 1 / 298.257223563
located = jax.jit(geodetic)
slopes = jax.jit(lambda *a: (jax.grad(altitude, (0, 1, 2))(*a), jax.hessian(altitude)(*a)))


@given(
    longitude=st.floats(-3.1, 3.1),
    latitude=st.floats(-1.57, 1.57),
    height=st.one_of(st.floats(-5000, 2000), st.floats(2000, 1e8)),
    flattening=st.sampled_from([0.0, FLATTENING, 0.098]),
)
def test_inverts_erfa(longitude, latitude, height, flattening):
    r = erfa.gd2gce(RADIUS, flattening, longitude, latitude, height)
    found = np.array(located(r, RADIUS, flattening))
    np.testing.assert_allclose(found[:2], [longitude, latitude], atol=1e-13, rtol=0)
    np.testing.assert_allclose(found[2], height, atol=1e-10, rtol=1e-14)


@pytest.mark.parametrize("degrees", [90, -90, 0, 37])
def test_derivatives_are_the_normal_and_the_curvatures(degrees):
    latitude, height = np.radians(degrees), 120.0
    r = erfa.gd2gce(RADIUS, FLATTENING, 0.0, latitude, height)
    r[np.abs(r) < 1e-9] = 0
    up, north = np.array([[np.cos(latitude), 0, np.sin(latitude)], [-np.sin(latitude), 0, np.cos(latitude)]])
    w = np.sqrt(1 - FLATTENING * (2 - FLATTENING) * up[2] ** 2)
    meridian, vertical = RADIUS * (1 - FLATTENING) ** 2 / w**3, RADIUS / w
    (by_r, by_radius, by_flattening), hessian = slopes(r, RADIUS, FLATTENING)
    np.testing.assert_allclose(by_r, up, rtol=0, atol=1e-14)
    np.testing.assert_allclose(by_radius, -w, rtol=0, atol=1e-14)
    np.testing.assert_allclose(by_flattening, vertical * (1 - FLATTENING) * up[2] ** 2, rtol=0, atol=1e-10)
    expected = np.outer(north, north) / (meridian + height) + np.diag([0, 1, 0]) / (vertical + height)
    np.testing.assert_allclose(hessian, expected, rtol=0, atol=1e-17)


def test_on_the_axis():
    r = np.array([0, 0, -7000.0])
    expected = [0, -np.pi / 2, 7000 - RADIUS * (1 - FLATTENING)]
    np.testing.assert_allclose(located(r, RADIUS, FLATTENING), expected, rtol=1e-13, atol=1e-11)
    assert np.isfinite(jax.jit(jax.jacrev(geodetic))(r, RADIUS, FLATTENING)).all()


def test_the_centre_has_no_altitude():
    assert np.isnan(located(np.zeros(3), RADIUS, FLATTENING)[2])
