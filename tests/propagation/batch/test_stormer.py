import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose

from gltgjax import Stormer
from gltgjax.propagation.batch.mesh import Piece, lay_out
from gltgjax.propagation.batch.stormer import GAUSS_POINTS, RAMP, RING, weigh
from tests.propagation.batch.fleets import LOW, MU, conic, dispersed, gaps


@given(st.integers(1, RING), st.integers(0, 2**32 - 1))
def test_the_weights_are_exact_for_polynomials_below_their_order(order, seed):
    random = np.random.default_rng(seed)
    after, *earlier = random.uniform(0.8, 1.2, RING)
    before, offsets = earlier[0], -np.append(0.0, np.cumsum(earlier))
    a = Polynomial(random.normal(size=order) / 4.0 ** np.arange(order))
    v, r = a.integ(), a.integ(2)
    weights = weigh(offsets, order, np.float64(before), np.float64(after), bend=True)
    mean = (r(after) - r(0)) / after
    assert_allclose(weights.kick @ a(offsets), mean - (r(0) - r(-before)) / before, atol=1e-8)
    assert_allclose(weights.lead @ a(offsets), v(after) - mean, atol=1e-8)
    assert_allclose(a(offsets) @ weights.bend, a(after * GAUSS_POINTS), atol=1e-7)
    if order > 1:
        lower = weigh(offsets, order - 1, np.float64(before), np.float64(after))
        assert_allclose(weights.check, weights.kick - lower.kick, rtol=0, atol=1e-9)


def uneven_mesh(steps):
    grid = np.linspace(0, 1, 200)
    mesh = lay_out([Piece(0, 0, (0, 1), False, grid, grid + grid**2 / 2)], [steps / 1.5], 0, np.zeros(0))
    rows = mesh.nodes, mesh.lengths, mesh.orders, mesh.kick
    return [each.reshape(-1, *each.shape[2:])[: mesh.steps()] for each in rows]


def test_the_start_does_not_amplify_rounding():
    gain = np.abs(uneven_mesh(300)[-1]).sum(axis=1)
    assert gain.max() < 10 * gain[len(RAMP) + RING]


@pytest.mark.parametrize("steps", [50, 300])
def test_a_mesh_steps_as_a_predictor_and_a_corrector_would(steps):
    """The two formulas are applied one after the other, to accelerations that no polynomial follows."""
    nodes, lengths, orders, kicks = uneven_mesh(steps)
    a, last = np.random.default_rng(0).normal(size=len(nodes)), len(nodes) - 1

    def kick(n, newest, order):
        rows = newest - np.arange(RING)
        return weigh(nodes[rows] - nodes[n], order, lengths[n - 1], lengths[n]).kick @ a[rows]

    ring, (r, u, folded_r, folded_u) = np.zeros(RING), np.zeros(4)
    for n in range(last + 1):
        ring[n % RING] = a[n]
        folded_u += kicks[n] @ ring
        folded_r += lengths[n] * folded_u
        if n < last:
            order = max(orders[n] - 2 + (n == last - 1), 1)
            assert folded_r == pytest.approx(r + lengths[n] * (u + kick(n, n, order)), abs=1e-11)
            u += kick(n, n + 1, order + 1)
            r += lengths[n] * u
    assert folded_u == pytest.approx(u + kick(last, last, RING), abs=1e-10)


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
