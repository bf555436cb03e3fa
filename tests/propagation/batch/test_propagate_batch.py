import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gltgjax import Status, ZonalGravity, make_mesh, propagate_batch
from gltgjax.propagation.batch import kernel
from tests.propagation.batch.fleets import (
    DAY,
    FLYBY,
    J2,
    LOW,
    MOLNIYA,
    MU,
    OBLATE,
    RADIUS,
    SPHERE,
    TRANSFER,
    by_scipy,
    conic,
    dispersed,
    gaps,
)
from tests.twobody.orbits import j2_acceleration


def on_one_mesh(flights):
    return len(np.unique(flights.steps)) == 1 and flights.steps[0] % 6 == 0


@pytest.mark.parametrize("tol", [1e-9, 1e-12])
@pytest.mark.parametrize(
    ("x0", "duration"), [(LOW, DAY), (LOW, -3e4), (LOW, 0.5), (TRANSFER, DAY), (MOLNIYA, DAY), (FLYBY, DAY)]
)
def test_every_sample_is_within_tolerance_of_its_conic(x0, duration, tol):
    x0s = dispersed(x0, 100)
    flights = propagate_batch(SPHERE, x0s, 7e8, 7e8 + duration, tol=tol)
    truth, distance = conic(x0s, duration)
    assert flights.ok.all() and on_one_mesh(flights)
    assert np.all(gaps(flights.state, truth) < tol * np.maximum(distance, RADIUS))
    assert_allclose(flights.state[:, 3:], truth[:, 3:], rtol=0, atol=tol * 1e3)
    assert_array_equal(flights.time, 7e8 + duration)


def test_a_day_with_j2_agrees_with_scipy_to_a_millimetre():
    def rates(t, x):
        return np.r_[x[3:], j2_acceleration(x[:3], MU, RADIUS, J2)]

    x0s = dispersed(LOW, 1000)
    flights = propagate_batch(OBLATE, x0s, 0.0, DAY)
    assert flights.ok.all() and on_one_mesh(flights)
    assert gaps(flights.state[::333], [by_scipy(rates, x0, DAY) for x0 in x0s[::333]]).max() < 1e-6


@settings(max_examples=16)
@given(
    st.sampled_from([LOW, TRANSFER, MOLNIYA, FLYBY]),
    st.floats(0.05, 1),
    st.floats(9, 12),
    st.integers(0, 999),
)
def test_the_check_passes_no_sample_that_is_over_tolerance(x0, days, digits, seed):
    """The mesh is made for a tight batch, and tried on samples up to a thousand times as far out."""
    tol, duration = 10**-digits, days * DAY
    mesh = make_mesh(SPHERE, dispersed(x0, 100, seed=seed), 0.0, duration, tol=tol)
    x0s = dispersed(x0, 200, np.geomspace(0.1, 1000, 200)[:, None], seed)
    flights = propagate_batch(SPHERE, x0s, 0.0, duration, mesh=mesh)
    truth, distance = conic(x0s, duration)
    assert flights.ok[:40].all()
    assert np.all((gaps(flights.state, truth) < tol * distance) | (flights.status == Status.OVER_TOLERANCE))


def test_strays_and_failures_leave_the_other_samples_as_they_were():
    x0s = dispersed(LOW, 200)
    mesh = make_mesh(SPHERE, x0s, 0.0, 2e4)
    clean = propagate_batch(SPHERE, x0s, 0.0, 2e4, mesh=mesh)
    x0s[:4] = [np.full(6, np.nan), [7000.0, 0, 0, 0, 0, 0], LOW * [1, 1, 1, 1, 0.7, 0.7], [*LOW[:5], np.inf]]
    pure = propagate_batch(SPHERE, x0s, 0.0, 2e4, mesh=mesh)
    assert list(Status.names(pure.status[:4])) == [
        "not_finite",
        "over_tolerance",
        "over_tolerance",
        "not_finite",
    ]
    assert_array_equal(pure.state[4:], clean.state[4:])

    flights = propagate_batch(SPHERE, x0s, 0.0, 2e4)
    assert list(Status.names(flights.status[:4])) == ["not_finite", "step_too_small", "ok", "not_finite"]
    assert np.isnan(np.asarray(flights.state)[[0, 1, 3]]).all() and flights.ok[4:].all()
    assert gaps(flights.state[2], conic(x0s[2:3], 2e4)[0]) < 1e-6 and flights.lowest[2] < 0
    assert_allclose(flights.state[4:], clean.state[4:], rtol=0, atol=1e-7)


def test_a_wide_batch_is_flown_adaptively():
    random = np.random.default_rng(1)
    perigee, e = random.uniform(7000, 40000, (2, 70, 1)) * np.array([1, 1.7e-5])[:, None, None]
    axes = np.linalg.qr(random.normal(size=(70, 3, 3)))[0]
    x0s = np.hstack([axes[:, 0] * perigee, axes[:, 1] * np.sqrt(MU * (1 + e) / perigee)])
    flights = propagate_batch(SPHERE, x0s, 0.0, DAY)
    truth, distance = conic(x0s, DAY)
    assert flights.ok.all() and not on_one_mesh(flights)
    assert np.all(gaps(flights.state, truth) < 1e-12 * distance)


def test_a_tolerance_that_no_mesh_meets_is_left_to_adaptive_steps():
    x0s = dispersed(LOW, 40)
    assert not make_mesh(SPHERE, x0s, 0.0, 2e4, tol=1e-15).usable()
    flights = propagate_batch(SPHERE, x0s, 0.0, 2e4, tol=1e-15)
    assert flights.ok.all() and gaps(flights.state, conic(x0s, 2e4)[0]).max() < 1e-8


@pytest.mark.parametrize("count", [0, 1, 33, 800])
def test_any_number_of_samples_and_no_time_at_all(count):
    x0s = dispersed(LOW, count)
    flights = propagate_batch(OBLATE, x0s, 5.0, 5.0)
    assert_array_equal(flights.state, x0s)
    assert flights.ok.shape == (count,) and flights.ok.all()


def test_the_least_height_is_the_perigees():
    x0s = dispersed(FLYBY, 50, 10.0)
    momentum = np.cross(x0s[:, :3], x0s[:, 3:])
    e = np.cross(x0s[:, 3:], momentum) / MU - x0s[:, :3] / np.linalg.norm(x0s[:, :3], axis=1, keepdims=True)
    perigee = np.sum(momentum**2, axis=1) / MU / (1 + np.linalg.norm(e, axis=1))
    flights = propagate_batch(SPHERE, x0s, 0.0, DAY)
    assert on_one_mesh(flights)
    assert_allclose(flights.lowest, perigee - RADIUS, rtol=0, atol=1.0)


@pytest.mark.parametrize("sign", [1, -1])
def test_phi_and_the_states_at_requested_times(sign):
    x0s, elapsed = (
        dispersed(TRANSFER, 40),
        sign * np.array([4e4, 0.0, 1e-4, 12.3, 12.31, 3.8e4, 4.1e4, -1.0, 2e4]),
    )
    flights = propagate_batch(SPHERE, x0s, 1e3, 1e3 + sign * 4e4, stm=True, times=1e3 + elapsed)
    assert flights.ok.all() and on_one_mesh(flights)
    for i, dt in enumerate(elapsed):
        expected = conic(x0s, dt)[0] if 0 <= sign * dt <= 4e4 else np.nan
        assert_allclose(flights.states[:, i], expected, rtol=0, atol=2e-7)
    steps = np.repeat([1e-3, 1e-6], 3)
    ahead, behind = (conic(x0s[7] + side * np.diag(steps), sign * 4e4)[0] for side in (1, -1))
    assert_allclose(flights.stm[7] * steps, (ahead - behind).T / 2, rtol=1e-6, atol=1e-10)


def test_new_counts_tolerances_and_durations_compile_nothing(monkeypatch):
    propagate_batch(OBLATE, dispersed(LOW, 50), 0.0, 1e4)
    monkeypatch.setattr(kernel.BatchForce, "each", None)  # tracing any flight would call it
    other = ZonalGravity(0.99 * MU, RADIUS, [2 * J2])
    assert propagate_batch(other, dispersed(TRANSFER, 901), 3.0, 2 * DAY, tol=1e-10).ok.all()


def test_with_a_mesh_it_is_pure_and_has_gradients_in_both_modes():
    x0s = dispersed(LOW, 800)
    x0s[5] = np.nan
    mesh = make_mesh(OBLATE, x0s, 0.0, 6e3)

    def mean_height(j2, speed, t1, mesh):
        force = eqx.tree_at(lambda force: force.j, OBLATE, j2[None])
        flights = propagate_batch(force, x0s + speed * np.eye(6)[4], 0.0, t1, mesh=mesh)
        return jnp.sum(jnp.where(flights.ok, flights.state[:, 2], 0.0)) / 799

    at, steps = np.array([J2, 0.0, 6e3]), np.array([1e-6, 1e-6, 1e-2])
    differences = [(mean_height(*(at + d), mesh) - mean_height(*(at - d), mesh)) / 2 for d in np.diag(steps)]
    backward = jax.jit(jax.grad(mean_height, (0, 1, 2)))(*at, mesh)
    forward = jax.jit(lambda mesh: jax.jvp(lambda *a: mean_height(*a, mesh), tuple(at), tuple(steps))[1])(
        mesh
    )
    assert_allclose(backward * steps, differences, rtol=1e-6)
    assert_allclose(forward, backward @ steps, rtol=1e-10)


def test_under_jit_without_a_mesh_it_flies_adaptively():
    x0s = dispersed(LOW, 64)
    flights = jax.jit(lambda: propagate_batch(SPHERE, x0s, 0.0, 3e3))()
    assert gaps(flights.state, conic(x0s, 3e3)[0]).max() < 1e-7
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda x0s: make_mesh(SPHERE, x0s, 0.0, 3e3))(x0s)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"x0s": LOW}, ValueError, r"\(samples, 6\), not \(6,\)"),
        ({"x0s": np.zeros((6, 40))}, ValueError, r"not \(6, 40\)"),
        ({"t1": np.ones(3)}, ValueError, "t1 must have shape"),
        ({"tol": 0.0}, ValueError, "tol must lie between 0 and 1"),
        ({"force": MU}, TypeError, "must be a Force"),
        ({"mesh": np.arange(5.0)}, TypeError, "make_mesh"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    with pytest.raises(error, match=words):
        propagate_batch(**{"force": OBLATE, "x0s": dispersed(LOW, 40), "t0": 0.0, "t1": 1.0} | change)


def test_a_time_that_is_not_finite_fails_every_sample():
    assert np.all(propagate_batch(OBLATE, dispersed(LOW, 40), 0.0, np.nan).status == Status.NOT_FINITE)
    with pytest.raises(ValueError, match="finite times"):
        make_mesh(OBLATE, dispersed(LOW, 40), 0.0, np.inf)
