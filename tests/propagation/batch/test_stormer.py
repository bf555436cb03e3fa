import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose

from gltgjax.propagation.batch.diffrax_solver import Stormer
from gltgjax.propagation.batch.stormer import GAUSS_POINTS, RAMP, RAMP_ORDERS, RING, weigh
from tests.propagation.batch.fleets import LOW, MU, conic, dispersed, gaps


@given(st.integers(1, RING), st.integers(0, RING - 1), st.integers(0, 2**32 - 1))
def test_the_weights_are_exact_for_polynomials_below_their_order(order, slot, seed):
    random = np.random.default_rng(seed)
    after, *earlier = random.uniform(0.8, 1.2, RING)
    ages, before = (slot - np.arange(RING)) % RING, earlier[0]
    offsets = -np.append(0.0, np.cumsum(earlier))[ages]
    a = Polynomial(random.normal(size=order) / 4.0 ** np.arange(order))
    v, r = a.integ(), a.integ(2)
    weights = weigh(offsets, ages, order, np.float64(before), np.float64(after), bend=True)
    mean = (r(after) - r(0)) / after
    assert_allclose(weights.kick @ a(offsets), mean - (r(0) - r(-before)) / before, atol=1e-8)
    assert_allclose(weights.lead @ a(offsets), v(after) - mean, atol=1e-8)
    assert_allclose(a(offsets) @ weights.bend, a(after * GAUSS_POINTS), atol=1e-7)
    if order > 1:
        lower = weigh(offsets, ages, order - 1, np.float64(before), np.float64(after))
        assert_allclose(weights.check, weights.kick - lower.kick, atol=1e-9)


def test_the_start_does_not_amplify_rounding():
    lengths = np.append(RAMP, np.ones(RING))
    nodes, rows = np.cumsum(lengths) - lengths, np.arange(len(lengths))
    ages, orders = (rows - np.arange(RING)[:, None]) % RING, np.append(RAMP_ORDERS, [RING] * RING)
    kick = weigh(nodes[rows - ages] - nodes, ages, orders, np.append(0, lengths[:-1]), lengths).kick
    gain = np.abs(kick).sum(axis=0)
    assert gain.max() < 10 * gain[-1]


def solve(field, y0, nodes, **options):
    controller = diffrax.StepTo(nodes)
    term = diffrax.ODETerm(field)
    return diffrax.diffeqsolve(
        term, Stormer(), nodes[0], nodes[-1], None, y0, stepsize_controller=controller, **options
    )


@jax.jit
def kepler_batch(x0, nodes):
    def field(t, x, args):
        return jnp.concatenate([x[3:], -MU * x[:3] / jnp.linalg.norm(x[:3], axis=0) ** 3])

    return solve(field, x0, nodes, saveat=diffrax.SaveAt(ts=jnp.array([0.37, 1.0]) * nodes[-1])).ys


@pytest.mark.parametrize("duration", [2e4, -2e4])
def test_diffeqsolve_flies_a_batch_with_it(duration):
    x0s = dispersed(LOW, 4)
    between, end = kepler_batch(x0s.T, Stormer.mesh(0.0, duration, 400))
    assert_allclose(end.T, conic(x0s, duration)[0], rtol=0, atol=2e-8)
    assert gaps(between.T, conic(x0s, 0.37 * duration)[0]).max() < 1e-3


def test_diffeqsolve_differentiates_it_on_a_damped_oscillator():
    def end(damping):
        def field(t, y, args):
            return jnp.stack([y[1], -(1 + damping**2) * y[0] - 2 * damping * y[1]])

        return solve(
            field, jnp.array([1.0, -damping]), Stormer.mesh(0.0, 10.0, 400), adjoint=diffrax.ForwardMode()
        ).ys[0, 0]

    value, slope = jax.jit(lambda damping: jax.jvp(end, (damping,), (1.0,)))(0.01)
    assert_allclose([value, slope], np.exp(-0.1) * np.cos(10.0) * np.array([1, -10]), rtol=1e-10)
