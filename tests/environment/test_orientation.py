import erfa
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gltgjax as gj
from gltgjax.environment.bodies import BODIES, DAY
from gltgjax.environment.earth import tabulated_span
from gltgjax.environment.orientation import fixed_axes
from gltgjax.environment.rotation import LUNAR_SPAN

T0 = 8e8


@jax.jit
def motion(axes, t, dt=0.0):
    """The body-fixed axes, their angular velocity in inertial axes, and the equator's axes."""
    matrix, rate = jax.jvp(lambda dt: axes.matrix(t, dt), (dt,), (1.0,))
    turning = rate.T @ matrix
    return matrix, turning[(2, 0, 1), (1, 2, 0)], axes.equator(t, dt)


@given(st.sampled_from([name for name in BODIES if name != "Earth"]), st.floats(-6e9, 6e9))
def test_the_equator_has_the_pole_and_its_node(name, t):
    matrix, _, equator = map(np.asarray, motion(gj.Orientation.load(name, t, t), t))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(3), rtol=0, atol=1e-11)
    np.testing.assert_allclose(equator[2], matrix[2], rtol=1e-13, atol=4e-4 if name == "Moon" else 1e-15)
    node = np.cross([0, 0, 1], equator[2])
    np.testing.assert_allclose(equator[0], node / np.linalg.norm(node), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("name", "hours"),  # sidereal periods of NASA's planetary fact sheets; negative about the IAU's north
    [
        ("Sun", 609.12),
        ("Mercury", 1407.6),
        ("Venus", -5832.6),
        ("Earth", 23.9345),
        ("Moon", 655.72),
        ("Mars", 24.6229),
        ("Jupiter", 9.925),
        ("Saturn", 10.656),
        ("Uranus", -17.24),
        ("Neptune", 15.9663),  # Karkoschka (2011), which the IAU adopted
        ("Pluto", 153.2928),
    ],
)
def test_each_body_turns_in_its_day(name, hours):
    _, spin, equator = motion(gj.Orientation.load(name, T0, T0 + DAY), T0, 500.0)
    rates = [float(spin @ equator[2]), BODIES[name].spin]
    assert 2 * np.pi / 3600 / np.array(rates) == pytest.approx([hours, hours], rel=3e-4)


def test_the_earths_equator_is_the_true_one_of_date():
    equator = motion(gj.Orientation.load("Earth", T0, T0), T0)[2]
    np.testing.assert_allclose(equator, erfa.pnm06a(erfa.DJ00, T0 / DAY), atol=5e-9)  # less dX and dY


@given(
    st.tuples(*[st.floats(-9, 9)] * 3).filter(lambda pole: np.linalg.norm(pole) > 1e-3),
    st.floats(-1e10, 1e10),
)
def test_fixed_axes_keep_their_pole(pole, t):
    matrix, spin, _ = motion(fixed_axes(np.array(pole)), t)
    np.testing.assert_allclose(matrix[2], pole / np.linalg.norm(pole), rtol=1e-13, atol=1e-15)
    assert not np.any(spin)


def test_bodies_and_spans_share_their_shapes_and_end_in_nan():
    short, long = gj.Orientation.load("Earth", T0, T0), gj.Orientation.load("Mars", T0 + 1000 * DAY, T0)
    assert jax.tree.map(np.shape, short) == jax.tree.map(np.shape, long)
    assert np.isfinite(motion(short, T0, DAY)[0]).all()
    assert np.isnan(motion(short, T0, 2.1 * DAY)[0]).all()


@pytest.mark.parametrize(
    ("name", "t", "jump"),
    [*(("Earth", t, 1e-9) for t in tabulated_span()), *(("Moon", t, 1e-4) for t in LUNAR_SPAN)],
)
def test_the_axes_go_on_past_their_data(name, t, jump):
    axes = gj.Orientation.load(name, t - 60 * DAY, t + 60 * DAY)
    np.testing.assert_allclose(motion(axes, t, -1e-6)[0], motion(axes, t, 1e-6)[0], rtol=0, atol=jump)
    rates = [np.linalg.norm(motion(axes, t, day * DAY)[1]) for day in np.arange(-60.0, 60.0)]
    np.testing.assert_allclose(rates, rates[0], rtol=1e-7 if name == "Earth" else 1e-3)


@pytest.mark.parametrize(
    ("arguments", "path", "message"),
    [
        (("EMB", 0, 1), None, "no known mass"),
        (("Mars", 0, np.inf), None, "must be finite"),
        (("Mars", 0, 1e12), None, "at most 200 years"),
        (("Mars", 1e29, 1e29), None, "within 10,000 years"),
        (("Mars", 0, 1), __file__, "only the Moon's"),
        (("Moon", 0, 1), __file__, "not a binary PCK file"),
    ],
)
def test_bad_input_is_named(arguments, path, message):
    with pytest.raises(ValueError, match=message):
        gj.Orientation.load(*arguments, path=path)
