import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax import elements
from tests.twobody.orbits import conic_state, relative_error

ANGLE = st.floats(-3.1, 3.1)
SINGULAR = {
    "circular": conic_state(1, 0, 1.0, 0.5, 2.0),
    "equatorial": conic_state(1, 0.3, 1.0, argument=2.0),
    "both": np.array([1.0, 0, 0, 0, 1, 0]),
    "parabolic": np.array([2.0, 0, 0, 0, 0.6, 0.8]),
    "retrograde equatorial": np.array([0, 1.0, 0, 1.1, 0.1, 0]),
}


@given(e=st.floats(0.01, 5), i=st.floats(0.01, 3.1), node=ANGLE, argument=ANGLE, anomaly=st.floats(-1.5, 1.5))
def test_elements_of_a_state_built_from_them(e, i, node, argument, anomaly):
    x = conic_state(2, e, anomaly, i, node, argument)
    classical = [2 * (1 + e), e, i, node, argument, anomaly]
    np.testing.assert_allclose(elements.to_classical(x, 1), classical, rtol=0, atol=1e-11)
    assert relative_error(elements.from_classical(classical, 1), x) < 1e-13
    for sense in (1, -1):
        apsis = e * np.exp(1j * (argument + sense * node))
        tilt = np.tan(i / 2) ** sense * np.exp(1j * node)
        longitude = np.angle(apsis * np.exp(1j * anomaly))
        equinoctial = [classical[0], apsis.real, apsis.imag, tilt.real, tilt.imag, longitude]
        assert relative_error(elements.to_equinoctial(x, 1, retrograde=sense < 0), equinoctial) < 1e-10
        assert relative_error(elements.from_equinoctial(equinoctial, 1, retrograde=sense < 0), x) < 1e-13


@pytest.mark.parametrize("e", [0.5, 3.0])
def test_semi_major_axis(e):
    x = conic_state(2, e, 1.0, 0.5)
    classical = np.asarray(elements.to_classical(x, 1, size="a"))
    assert classical[0] == pytest.approx(2 / (1 - e), rel=1e-14)
    assert relative_error(elements.from_classical(classical, 1, size="a"), x) < 1e-14


def classical_trip(x):
    return elements.from_classical(elements.to_classical(x, 1), 1)


def equinoctial_trip(x):
    retrograde = x[0] * x[4] < x[1] * x[3]
    there = elements.to_equinoctial(x, 1, retrograde=retrograde)
    return elements.from_equinoctial(there, 1, retrograde=retrograde)


jacobians = jax.jit(jax.jacrev(lambda x: (classical_trip(x), equinoctial_trip(x))))


@pytest.mark.parametrize("name", SINGULAR)
def test_round_trips_at_singular_points(name):
    x = SINGULAR[name]
    assert relative_error(classical_trip(x), x) < 1e-14
    assert relative_error(equinoctial_trip(x), x) < 1e-14
    classical, equinoctial = jacobians(x)
    assert np.isfinite(classical).all()
    np.testing.assert_allclose(equinoctial, np.eye(6), rtol=0, atol=1e-14)
    if name == "parabolic":
        np.testing.assert_allclose(classical, np.eye(6), rtol=0, atol=1e-14)


def test_conventions_at_singular_points():
    np.testing.assert_allclose(
        elements.to_classical(SINGULAR["circular"], 1), [1, 0, 0.5, 2, 0, 1], rtol=0, atol=1e-14
    )
    np.testing.assert_allclose(
        elements.to_classical(SINGULAR["equatorial"], 1), [1.3, 0.3, 0, 0, 2, 1], rtol=1e-13, atol=1e-14
    )


def test_what_is_no_orbit_is_nan():
    assert np.isnan(elements.from_classical([1, 2, 0, 0, 0, 3], 1)).all()
    assert np.isnan(elements.from_classical([1, -0.1, 0, 0, 0, 0], 1)).all()
    assert np.isnan(elements.from_classical([1, 2, 0, 0, 0, 0], 1, size="a")).all()
    assert np.isnan(elements.to_classical([1, 0, 0, 1, 0, 0], 1)).all()
    assert np.isnan(elements.to_equinoctial([1, 0, 0, 1, 0, 0], 1)).all()
    with pytest.raises(ValueError, match="size"):
        elements.to_classical(np.ones(6), 1, size="rp")
