import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax import Status, bplane, kepler
from gltgjax.twobody import bplane_forward, bplane_inverse
from tests.twobody.orbits import conic_state, random_state, relative_error

VARIANTS = list(itertools.product([False, True], ["b", "rp"]))
POLE = (0.2, -0.5, 2.0)


@jax.jit
@jax.jacfwd
def geometry_autodiff(x, pole, outgoing):
    return bplane.geometry(x, 1.0, pole=pole, outgoing=outgoing)[:-1]


# Behind the public functions the variants are traced flags, so one program serves all four.
@jax.jit
@jax.jacfwd
def forward_autodiff(x, pole, outgoing, by_periapsis):
    return bplane_forward.from_cartesian(x, 1.0, pole, 1.0 - 2 * outgoing, by_periapsis)


@jax.jit
@jax.jacfwd
def inverse_autodiff(state, pole, outgoing, by_periapsis):
    arguments = (state, 1.0, pole, 1.0 - 2 * outgoing, by_periapsis)
    return bplane_inverse.to_cartesian(*arguments), bplane_inverse.vectors(*arguments)


def hyperbolas():
    """Random states and poles, on both sides of e = √2, with a periapsis in each of two frames."""
    rng = np.random.default_rng(1)
    states = [random_state(rng, 1 + 10 ** rng.uniform(-2, 1)) for _ in range(50)]
    states += [conic_state(1, 1.3, 0), conic_state(1, 2.5, 0, 0.7, 2.0, -1.0)]
    return [(x, rng.normal(size=3)) for x in states]


@pytest.mark.parametrize("outgoing", [False, True])
def test_geometry_jacobian(outgoing):
    for x, pole in hyperbolas():
        by_hand = bplane.geometry_jacobian(x, 1, pole=pole, outgoing=outgoing)
        for name, expected in zip(by_hand._fields[:-1], geometry_autodiff(x, pole, outgoing), strict=True):
            assert relative_error(getattr(by_hand, name), expected) < 1e-10, name


@pytest.mark.parametrize(("outgoing", "size"), VARIANTS)
def test_state_jacobians(outgoing, size):
    for x, pole in hyperbolas():
        options = {"pole": pole, "outgoing": outgoing, "size": size}
        state = bplane.from_cartesian(x, 1, **options)
        there = np.asarray(bplane.from_cartesian_jacobian(x, 1, **options))
        back = np.asarray(bplane.to_cartesian_jacobian(state, 1, **options))
        for row, expected in zip(
            there, np.asarray(forward_autodiff(x, pole, outgoing, size == "rp")), strict=True
        ):
            assert relative_error(row, expected) < 1e-10
        by_hand = [back, *bplane.vectors_jacobian(state, 1, **options)]
        expected = jax.tree.leaves(inverse_autodiff(state, pole, outgoing, size == "rp"))
        assert max(map(relative_error, by_hand, expected)) < 1e-10
        np.testing.assert_allclose(back @ there, np.eye(6), rtol=0, atol=1e-10)


@given(seed=st.integers(0, 2**31), e=st.floats(1.001, 50), variant=st.sampled_from(VARIANTS))
def test_round_trip(seed, e, variant):
    x = random_state(np.random.default_rng(seed), e)
    options = {"pole": POLE, "outgoing": variant[0], "size": variant[1]}
    state = bplane.from_cartesian(x, 1, **options)
    assert relative_error(bplane.to_cartesian(state, 1, **options), x) < 1e-11
    geometry, vectors = (
        bplane.geometry(x, 1, pole=POLE, outgoing=variant[0]),
        bplane.vectors(state, 1, **options),
    )
    for name, vector in vectors._asdict().items():
        assert relative_error(vector, getattr(geometry, name)) < 1e-11, name


@pytest.mark.parametrize("outgoing", [False, True])
@pytest.mark.parametrize("e", [1.2, 3.0])
def test_s_and_b_describe_the_distant_flight(e, outgoing):
    x = conic_state(1, e, 0.5, 1.0, 2.0, 3.0)
    g = jax.device_get(bplane.geometry(x, 1, outgoing=outgoing))
    far = np.asarray(kepler(x, 1e9 if outgoing else -1e9, 1))
    assert relative_error(g.v_inf * g.s, far[3:]) < 1e-7
    assert relative_error(g.b, far[:3] - (far[:3] @ g.s) * g.s) < 1e-5


@pytest.mark.parametrize("e", [1 + 1e-12, 1 + 1e-6, 1.01, 1.5, 100])
@pytest.mark.parametrize("anomaly", [-1.5, 0, 0.01, 1.4])
def test_periapsis_radius_and_time(e, anomaly):
    x = conic_state(1, e, anomaly, 0.5, 1.0, 2.0)
    g = jax.device_get(bplane.geometry(x, 1))
    assert g.periapsis_radius == pytest.approx(1, abs=1e-14)
    assert (
        relative_error(kepler(x, float(g.time_to_periapsis), 1), conic_state(1, e, 0, 0.5, 1.0, 2.0)) < 1e-13
    )

    # Along the flight the one is constant and the other runs down, a second each second.
    d = jax.device_get(bplane.geometry_jacobian(x, 1))
    rate = np.r_[x[3:], -x[:3] / np.linalg.norm(x[:3]) ** 3]
    np.testing.assert_allclose(
        [d.periapsis_radius @ rate, d.time_to_periapsis @ rate], [0, -1], rtol=0, atol=1e-12
    )


def test_inverse_is_regular_near_a_parabola():
    state = np.array([1e-9, 1.0, 0.3, 1.0, 2.0, -1.0])
    step = np.eye(6)[0] * 1e-7
    change = np.asarray(bplane.to_cartesian(state + step, 1, size="rp"))
    change = change - np.asarray(bplane.to_cartesian(state, 1, size="rp"))
    found = np.asarray(bplane.to_cartesian_jacobian(state, 1, size="rp"))
    assert relative_error(found[:, 0], change / 1e-7) < 1e-6


def undefined(geometry):
    return {name for name, value in geometry._asdict().items() if np.isnan(value).all()}


def test_what_is_undefined_is_nan_and_named():
    bound, hyperbola = conic_state(1, 0.5, 1.0, 0.5), conic_state(1, 2, 1.0, 0.5)
    axes = {"t", "r", "b_dot_t", "b_dot_r"}
    for function in (bplane.geometry, bplane.geometry_jacobian):
        g = function(bound, 1)
        assert g.status == Status.BOUND_ORBIT
        assert not g.ok
        assert undefined(g) == axes | {"s", "b", "b_unit", "v_inf", "time_to_periapsis"}
        g = function(hyperbola, 1, pole=bplane.geometry(hyperbola, 1).s)
        assert g.status == Status.ASYMPTOTE_AT_POLE
        assert undefined(g) == axes
    assert np.isnan(bplane.from_cartesian(bound, 1, size="rp")).all()
    assert bplane.geometry(hyperbola, -1).status == Status.MU_NOT_POSITIVE
    assert bplane.geometry(np.nan * hyperbola, 1).status == Status.NOT_FINITE


def test_what_is_defined_has_a_clean_gradient():
    def defined_part(x):
        g = bplane.geometry(x, 1)
        return jax.numpy.nansum(jax.numpy.concatenate([jax.numpy.ravel(field) for field in g[:-1]]))

    gradient = jax.jit(jax.grad(defined_part))
    head_on, along_pole, circular = [5.0, 0, 0, -2, 0, 0], [0, 0, 5.0, 0, 0, -2], [1.0, 0, 0, 0, 1, 0]
    for x in (head_on, along_pole, circular):
        assert np.isfinite(gradient(np.array(x))).all()
    g = bplane.geometry(head_on, 1)
    assert g.ok
    assert g.b_dot_t == g.b_dot_r == g.periapsis_radius == 0


@pytest.mark.parametrize(
    "state", [[1, 0, 0, 1, 0, 3.0], [-1, 0, 0, 1, 0, 0], [1, 0, 0, -1, 0, 0], [1, 0, np.pi / 2, 1, 0, 0]]
)
def test_impossible_b_plane_states_are_nan(state):
    assert np.isnan(bplane.to_cartesian(state, 1)).all()
    assert np.isnan(bplane.to_cartesian_jacobian(state, 1)).all()


def test_bad_arguments_are_refused_by_name():
    with pytest.raises(ValueError, match="size"):
        bplane.from_cartesian(np.ones(6), 1, size="r_p")
    with pytest.raises(ValueError, match="pole"):
        bplane.geometry(np.ones(6), 1, pole=(0, 1))
