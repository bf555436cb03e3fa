import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.core.covariance import cholesky
from gltgjax.dispersion.propulsion import Propulsion

GATES = gj.Gates(
    magnitude_fixed=3e-6, magnitude_proportional=0.02, pointing_fixed=8e-6, pointing_proportional=0.004
)


@pytest.mark.parametrize("dv", [(1e-4, -2e-4, 2e-4), (0, 0, -5e-3)])
def test_gates_errors_have_the_closed_form_covariance(dv):
    dv, count = np.array(dv), 200_000
    normal = np.random.default_rng(1).normal(size=(3, count))
    errors = np.asarray(GATES.fly(np.tile(dv[:, None], count), normal)) - dv[:, None]
    size = np.linalg.norm(dv)
    axes = np.linalg.svd(dv[None])[2]
    along, across = np.hypot(3e-6, 0.02 * size), np.hypot(8e-6, 0.004 * size)
    whiten = axes / np.array([[along], [across], [across]])
    assert_allclose(np.cov(whiten @ errors), np.eye(3), atol=4 * np.sqrt(2 / count))
    assert_allclose((whiten @ errors).mean(axis=1), 0, atol=4 / np.sqrt(count))
    assert_allclose(whiten @ GATES.covariance(np.outer(dv, dv)) @ whiten.T, np.eye(3), rtol=0, atol=1e-12)


def test_a_burn_that_is_too_small_or_zero_is_not_made_and_has_no_error():
    gates, normal = gj.Gates(magnitude_fixed=1e-3, smallest_burn=0.01), np.ones(3)
    assert not gates.fly(np.array([0.0099, 0, 0]), normal).any()
    assert_allclose(gates.fly(np.array([0.0101, 0, 0]), normal), [0.0111, 0, 0])
    assert not jax.jacfwd(GATES.fly)(np.zeros(3), normal).any()


@given(st.integers(0, 1000), st.integers(1, 6))
def test_a_covariance_of_any_rank_and_mixed_units_is_kept(seed, rank):
    root = np.random.default_rng(seed).normal(size=(6, rank)) * np.repeat([1e3, 1e-7], 3)[:, None]
    sigmas = np.linalg.norm(root, axis=1)
    for found in (gj.Spread(root @ root.T).root, jax.jit(cholesky)(root @ root.T)):
        assert_allclose((found @ found.T - root @ root.T) / np.outer(sigmas, sigmas), 0, atol=1e-9)


def test_rtn_sigmas_lie_along_the_orbit():
    x = np.array([0.0, 7000, 0, 0, 1, 7])  # radial is +y, transverse +z and normal +x
    root = gj.Spread([1, 2, 3, 4, 5, 6], "RTN").inertial_root(x)
    assert_allclose(root @ root.T, np.diag([9, 1, 4, 36, 16, 25]), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gj.Spread([1, 1, -1, 1, 1, 1]), "not negative"),
        (lambda: gj.Spread(np.eye(6) + 2 * np.eye(6)[::-1]), "positive semi-definite"),
        (lambda: gj.Spread(np.triu(np.ones((6, 6)))), "not symmetric"),
        (lambda: gj.Spread(np.ones(3)), "six sigmas"),
        (lambda: gj.Spread(np.ones(6), "lvlh"), "frame"),
        (lambda: gj.Gates(pointing_fixed=-1), "pointing_fixed"),
        (lambda: gj.Errors(initial_states=np.ones(6)), r"shape \(samples, 6\), not \(6,\)"),
        (lambda: gj.Errors(initial_states=np.ones((6, 9))), r"shape \(samples, 6\), not \(6, 9\)"),
        (lambda: gj.Errors(initial_states=np.ones((0, 6))), r"shape \(samples, 6\), not \(0, 6\)"),
        (lambda: gj.Errors(gj.Spread(np.ones(6)), initial_states=np.ones((9, 6))), "and not both"),
    ],
)
def test_bad_errors_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": np.eye(6)}, "start must be a gj.StateCovariance or a gj.Distribution, not ndarray"),
        ({"knowledge": [None, GATES]}, "knowledge must be a gj.StateCovariance or .*, not Gates"),
        ({"execution": 0.01}, "execution must be a gj.Gates, not float"),
    ],
)
def test_an_error_of_another_kind_is_refused_by_name(arguments, message):
    with pytest.raises(TypeError, match=message):
        gj.Errors(**arguments)


def test_a_gates_sigma_of_zero_has_its_one_sided_derivative():
    names = "magnitude_fixed", "magnitude_proportional", "pointing_fixed", "pointing_proportional"

    def flown(sigmas):
        gates = gj.Gates(**dict(zip(names, sigmas, strict=True)))
        return gates.fly(np.array([0.01, -0.02, 0.02]), np.array([0.3, 1.0, -0.5]))

    differences = [(flown(1e-6 * step) - flown(np.zeros(4))) / 1e-6 for step in np.eye(4)]
    assert_allclose(jax.jacrev(flown)(np.zeros(4)).T, differences, rtol=1e-8)


def test_a_vehicle_without_engine_errors_can_be_traced():
    rules = (None,)  # only their number is read
    propulsion = Propulsion.of(gj.Vehicle(500.0, [None], isp=220.0), (None,), rules, None)
    supply = jax.jit(lambda: propulsion.supply(0, gj.Errors()))()
    assert supply.errors.isp == 0
