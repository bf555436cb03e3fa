import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln

import gltgjax as gj
from gltgjax.environment.bodies import BODIES, DAY
from gltgjax.forces.synthesis import MAX_DEGREE, gradient
from tests.environment.field_files import text_of
from tests.forces.skies import directions

T0 = 8e8
LEO = np.array([6878.0, 0, 0, 0, 4.75, 5.98])
COEFFICIENTS = np.tril(np.random.default_rng(0).normal(size=(2, 5, 5)))

call = eqx.filter_jit(lambda force, t, x: force(t, x))


def potential(coefficients, r):
    """The textbook's sum, in angles and with the Legendre functions as derivatives of polynomials."""
    distance, longitude, total = jnp.linalg.norm(r), jnp.arctan2(r[1], r[0]), 0.0
    sine = r[2] / distance
    for n, m in zip(*np.tril_indices(coefficients.shape[1]), strict=True):
        powers = np.polynomial.Legendre.basis(n).deriv(m).convert(kind=np.polynomial.Polynomial).coef
        scale = np.sqrt((2 - (m == 0)) * (2 * n + 1) * np.exp(gammaln(n - m + 1) - gammaln(n + m + 1)))
        legendre = scale * (1 - sine**2) ** (m / 2) * sum(a * sine**k for k, a in enumerate(powers))
        wave = coefficients[0, n, m] * jnp.cos(m * longitude) + coefficients[1, n, m] * jnp.sin(m * longitude)
        total += legendre * wave / distance ** (n + 1)
    return total


@eqx.filter_jit
def both_gradients(coefficients, r):
    return gradient(coefficients, r), jax.grad(potential, 1)(coefficients, r)


@given(st.integers(0, 10**6), st.floats(1, 30))
def test_the_gradient_is_that_of_the_textbooks_potential(seed, distance):
    coefficients = np.tril(np.random.default_rng(seed).normal(size=(2, 5, 5)))
    found, wanted = both_gradients(coefficients, distance * directions(1, seed)[0])
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-12 * np.linalg.norm(wanted))


@pytest.mark.slow
def test_every_mode_of_differentiation_and_mapping():
    def derivatives(function):
        def mixed(coefficients, r):
            return jax.jacrev(function)(coefficients, r), jax.jacfwd(jax.jacrev(function, 1), (0, 1))(
                coefficients, r
            )

        each = jax.vmap(jax.vmap(mixed, (None, 0)), (0, None))
        return eqx.filter_jit(each)(
            np.stack([COEFFICIENTS, COEFFICIENTS**2])[..., :3, :3], 1.2 * directions(3)
        )

    found, wanted = derivatives(gradient), derivatives(jax.grad(potential, 1))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11)


@pytest.mark.slow
def test_the_largest_degree_gives_a_buried_mass():
    """A mass at depth has coefficients d^n Pnm / (2n + 1); on the equator Pnm has a closed form."""
    n, m = np.ogrid[: MAX_DEGREE + 1, : MAX_DEGREE + 1]
    there, low, high = (m <= n) & ((n - m) % 2 == 0), np.maximum(n - m, 0) // 2, (n + m) // 2
    logs = (
        (gammaln(2 * low + 1) + gammaln(2 * high + 1)) / 2
        - gammaln(low + 1)
        - gammaln(high + 1)
        - n * np.log(2)
    )
    depth = 0.96
    c = there * (-1.0) ** low * np.exp(logs) * np.sqrt((2 - (m == 0)) / (2 * n + 1)) * depth**n
    points = np.array([[1.0, 0, 0], [0.998, 0.03, 0.06], [0, 0, -1], [0.01, 0, 1], [-3, 4, 5]])
    found = eqx.filter_jit(jax.vmap(gradient, (None, 0)))(np.stack([c, 0 * c]), points)
    offsets = [depth, 0, 0] - points
    np.testing.assert_allclose(
        found, offsets / np.linalg.norm(offsets, axis=1, keepdims=True) ** 3, 1e-9, 1e-9
    )


def test_the_program_does_not_grow_with_the_degree():
    def operations(degree):
        lowered = jax.jit(gradient).lower(np.zeros((2, degree + 1, degree + 1)), np.ones(3))
        return lowered.as_text().count("stablehlo.")

    assert operations(360) < 1.4 * operations(24)


def test_the_tide_is_the_iers_change_of_the_coefficients():
    """IERS Conventions (2010), equation 6.6."""
    field = gj.HarmonicGravity.load("Earth", T0, T0, 2, tides=True)
    sky, c, s = gj.Ephemeris.load(["Sun", "Moon"], T0, T0), np.array(field.c), np.array(field.s)
    places = eqx.filter_jit(lambda: sky.positions(T0) @ field.axes.matrix(T0).T)()
    for name, place in zip(["Sun", "Moon"], np.asarray(places), strict=False):
        x, y, z = place / np.linalg.norm(place)
        size = (
            0.3 / 5 * BODIES[name].mu / float(field.mu) * (float(field.radius) / np.linalg.norm(place)) ** 3
        )
        change = (
            size
            * np.sqrt(15)
            * np.array([(3 * z * z - 1) / np.sqrt(12), z * (x + 1j * y), (x + 1j * y) ** 2 / 2])
        )
        c[2], s[2] = c[2] + change.real, s[2] + change.imag
    changed, x = gj.HarmonicGravity(field.mu, field.radius, c, s, field.axes), np.r_[4e3, -3e3, 5e3, 0, 0, 0]
    np.testing.assert_allclose(call(field, T0, x), call(changed, T0, x), rtol=0, atol=1e-17)  # of 1e-10


def test_a_zero_tide_field_does_not_count_the_permanent_tide_twice(tmp_path):
    text = text_of("gfc", mu=398600.4415, radius=6378.1363)
    (path := tmp_path / "a.gfc").write_text(text.replace("tide_free", "zero_tide"))
    plain, tidal = (gj.HarmonicGravity.load("Earth", T0, T0, 2, 0, path, tides) for tides in (False, True))
    assert np.asarray(plain.c)[2, 0] - np.asarray(tidal.c)[2, 0] == pytest.approx(
        -4.1736e-9, rel=1e-3
    )  # IERS, 6.1
    path.write_text(text.replace("tide_free", "mean_tide"))
    with pytest.raises(ValueError, match="mean_tide"):
        gj.HarmonicGravity.load("Earth", T0, T0, 2, 0, path, True)


@pytest.mark.slow
def test_a_batch_agrees_with_single_flights_and_has_the_gradient_by_the_coefficients():
    field, t1 = gj.HarmonicGravity.load("Earth", T0, T0 + DAY, 4), T0 + 6000
    starts = LEO + np.repeat([1, 1e-3], 3) * np.random.default_rng(0).normal(size=(40, 6))
    mesh = gj.make_mesh(field, starts, T0, t1)

    def single(c):
        return gj.propagate(eqx.tree_at(lambda f: f.c, field, c), starts[0], T0, t1).state[1]

    def batch(c):
        return gj.propagate_batch(eqx.tree_at(lambda f: f.c, field, c), starts, T0, t1, mesh=mesh).state[0, 1]

    (alone, slopes), (together, more) = (jax.jit(jax.value_and_grad(f))(field.c) for f in (single, batch))
    assert abs(alone - together) < 1e-7
    np.testing.assert_allclose(more, slopes, rtol=1e-6, atol=1e-4)
    step = 1e-7 * np.eye(5)[3, :, None] * np.eye(5)[1]
    np.testing.assert_allclose(slopes[3, 1], (single(field.c + step) - single(field.c - step)) / 2e-7, 1e-5)


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        ("Earth", {"degree": 121}, "goes to degree 120"),
        ("Earth", {"degree": 721}, "degree must be a whole number from 0 to 720"),
        ("Earth", {"degree": 4.5}, "degree must be a whole number"),
        ("Earth", {"degree": 4, "order": 5}, "order must be a whole number from 0 to 4"),
        ("Earth", {"tides": -1.0}, "tides must be a positive number"),
        ("Mars", {}, "only the Earth's field is built in"),
        ("Mars", {"path": "absent.tab"}, "absent.tab: No such file"),
    ],
)
def test_bad_input_is_named(body, options, message):
    with pytest.raises(ValueError, match=message):
        gj.HarmonicGravity.load(body, T0, T0, **options)
