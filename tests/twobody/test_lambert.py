import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax import Status, kepler, lambert
from tests.twobody.orbits import central_differences, conic_state, random_state, relative_error

X, Y, Z = np.eye(3)
HOHMANN_TIME = np.pi * 1.5**1.5  # from radius 1 to radius 2


def test_random_batch_arrives_on_the_branch_and_in_the_direction_asked():
    rng = np.random.default_rng(0)
    r1, r2 = rng.normal(size=(2, 50, 50, 3))
    tof = 10 ** rng.uniform(-0.5, 2.5, (50, 50))
    revs, prograde = rng.integers(0, 4, (50, 50)), rng.random((50, 50)) < 0.5
    axes = []
    fly = jax.jit(kepler)
    for branch in ("smaller_sma", "larger_sma"):
        found = jax.device_get(lambert(r1, r2, tof, 1, revs=revs, prograde=prograde, branch=branch))
        ok = found.ok
        assert ok[revs == 0].all()
        assert (found.status[~ok] == Status.TOO_MANY_REVOLUTIONS).all()
        end = np.asarray(fly(np.concatenate([r1, found.v1], -1), tof, 1))
        np.testing.assert_allclose(end[ok], np.concatenate([r2, found.v2], -1)[ok], rtol=1e-7, atol=1e-8)
        assert ((np.cross(r1, found.v1)[..., 2] > 0) == prograde)[ok].all()
        inverse_axis = 2 / np.linalg.norm(r1, axis=-1) - np.sum(found.v1**2, -1)
        assert (np.floor(tof * np.maximum(inverse_axis, 0) ** 1.5 / (2 * np.pi)) == revs)[ok].all()
        axes.append(1 / inverse_axis[ok & (revs > 0)])
    assert len(axes[0]) > 500
    assert (axes[0] < axes[1]).all()


@given(seed=st.integers(0, 2**31), e=st.floats(0, 0.9), turns=st.floats(0.02, 0.98), revs=st.integers(0, 20))
def test_every_ellipse_is_found(seed, e, turns, revs):
    x = random_state(np.random.default_rng(seed), e)
    tof = (revs + turns) * 2 * np.pi / (2 / np.linalg.norm(x[:3]) - x[3:] @ x[3:]) ** 1.5
    r2, normal = np.asarray(kepler(x, tof, 1))[:3], np.cross(x[:3], x[3:])
    found = [
        lambert(x[:3], r2, tof, 1, revs=revs, normal=normal, branch=b) for b in ("smaller_sma", "larger_sma")
    ]
    assert min(relative_error(solution.v1, x[3:]) for solution in found) < 1e-8


@pytest.mark.parametrize("e", [1 - 1e-6, 1 - 1e-13, 1, 1 + 1e-9, 1 + 1e-4, 1e4])
@pytest.mark.parametrize("tof", [1e-3, 2.0, 300.0])
def test_open_and_nearly_open_arcs(e, tof):
    x = conic_state(1, e, -1.5, 0.4)
    assert relative_error(lambert(x[:3], np.asarray(kepler(x, tof, 1))[:3], tof, 1).v1, x[3:]) < 1e-10


@pytest.mark.parametrize(
    ("normal", "prograde", "along"), [(Z, True, Y), (Z, False, -Y), (X - 3 * Y, True, Z)]
)
def test_hohmann_transfer_in_the_plane_of_the_normal(normal, prograde, along):
    found = lambert(X, -2 * X, HOHMANN_TIME, 1, normal=normal, prograde=prograde)
    np.testing.assert_allclose(found.v1, np.sqrt(4 / 3) * along, rtol=0, atol=1e-14)
    np.testing.assert_allclose(found.v2, -np.sqrt(1 / 3) * along, rtol=0, atol=1e-14)


def test_polar_transfer_goes_the_way_of_the_normal():
    np.testing.assert_allclose(lambert(X, Z, np.pi / 2, 1, normal=-Y).v1, Z, rtol=0, atol=1e-14)
    np.testing.assert_allclose(lambert(X, Z, 1.5 * np.pi, 1, normal=Y).v1, -Z, rtol=0, atol=1e-14)


def test_points_in_one_direction_are_joined_radially():
    v1 = np.asarray(lambert(X, 2 * X, 3.0, 1).v1)
    np.testing.assert_allclose(np.asarray(kepler(np.r_[X, v1], 3.0, 1))[:3], 2 * X, rtol=0, atol=1e-13)


def velocities(z, revs):
    found = lambert(z[:3], z[3:6], z[6], z[7], revs=revs, normal=Z)
    return jax.numpy.concatenate([found.v1, found.v2])


reverse = jax.jit(jax.jacrev(velocities))


def test_derivatives_in_both_modes():
    forward = jax.jit(jax.jacfwd(velocities))
    parabola = conic_state(1, 1, -1.0, 0.4)
    problems = [
        ([1, 0.2, 0.1, -1, 1.5, 0.3, 3.0, 1.1], 0),
        ([1, 0.2, 0.1, -1, -1.5, 0.3, 0.5, 1.1], 0),
        ([1, 0.2, 0.1, -1, 1.5, 0.3, 40.0, 1.1], 2),
        ([*parabola[:3], *np.asarray(kepler(parabola, 3.0, 1))[:3], 3.0, 1.0], 0),
    ]
    for z, revs in problems:
        z = np.array(z)
        expected = central_differences(lambda z, revs=revs: velocities(z, revs), z)
        assert relative_error(forward(z, revs), expected) < 1e-8
        assert relative_error(reverse(z, revs), forward(z, revs)) < 1e-13


def test_derivatives_within_the_plane_at_180_degrees():
    z, in_plane = np.r_[X, -2 * X, HOHMANN_TIME, 1], [0, 1, 3, 4, 6, 7]
    found, expected = np.asarray(reverse(z, 0)), central_differences(lambda z: velocities(z, 0), z)
    assert np.isfinite(found).all()
    assert relative_error(found[:, in_plane], expected[:, in_plane]) < 1e-8


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"r2": X}, Status.SAME_POINTS),
        ({"r1": 0 * X}, Status.ZERO_RADIUS),
        ({"r2": 0 * X}, Status.ZERO_RADIUS),
        ({"tof": 0.0}, Status.TIME_NOT_POSITIVE),
        ({"tof": -1.0}, Status.TIME_NOT_POSITIVE),
        ({"mu": 0.0}, Status.MU_NOT_POSITIVE),
        ({"tof": np.inf}, Status.NOT_FINITE),
        ({"r1": np.nan * X}, Status.NOT_FINITE),
        ({"revs": 1}, Status.TOO_MANY_REVOLUTIONS),
        ({"r2": -2 * X}, Status.NEEDS_NORMAL),
        ({"r2": Z}, Status.NEEDS_NORMAL),
        ({"normal": X + Y}, Status.BAD_NORMAL),
        ({"normal": 0 * X}, Status.BAD_NORMAL),
        ({"r2": -2 * X, "normal": X}, Status.BAD_NORMAL),
        ({"r2": 2 * X, "revs": 1, "tof": 100.0}, Status.IMPACT),
    ],
)
def test_bad_problems_are_named_and_leave_gradients_clean(changes, status):
    problem = {"r1": X, "r2": Y, "tof": 2.0, "mu": 1.0, "revs": 0} | changes
    found = lambert(**problem)
    assert found.status == status
    assert not found.ok
    assert np.isnan([found.v1, found.v2]).all()
    z = np.r_[problem["r1"], problem["r2"], problem["tof"], problem["mu"]]
    assert np.isfinite(reverse(z, problem["revs"])).all()


@pytest.mark.parametrize("bad", [{"branch": "left"}, {"revs": -1}, {"revs": 0.5}, {"normal": [0, 1]}])
def test_bad_arguments_are_refused_by_name(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        lambert(X, Y, 1, 1, **bad)
