import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from gltgjax import History


@eqx.filter_jit
def rotations(history, times):
    return jax.vmap(history.rotation)(times)


def pointing(azimuth, elevation):
    a, e = np.radians([azimuth, elevation])
    return [np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)]


@pytest.mark.parametrize(
    ("start", "end", "middle"),
    [((-60, 0), (60, 0), (0, 0)), ((0, -60), (0, 60), (0, 0)), ((-15, 10), (175, 50), (-100, 30))],
)
def test_normals_move_evenly_in_azimuth_and_elevation_the_short_way(start, end, middle):
    axes = Rotation.from_rotvec([0.4, 0.1, -0.7]).as_matrix()
    history = History.of_normals(100.0, [0, 10], [pointing(*start), 3 * np.array(pointing(*end))], axes=axes)
    normals = rotations(history, np.array([100.0, 105.0, 110.0]))[:, :, 0]
    np.testing.assert_allclose(
        normals @ axes.T, [pointing(*each) for each in (start, middle, end)], rtol=0, atol=1e-14
    )


@pytest.mark.parametrize(("axes", "cause"), [(2 * np.eye(3), "unit vectors"), (-np.eye(3), "reflection")])
def test_the_axes_of_normals_must_be_a_rotation(axes, cause):
    with pytest.raises(ValueError, match=cause):
        History.of_normals(0.0, [0, 10], np.eye(2, 3), axes=axes)


def test_quaternions_and_angles_agree_with_scipy():
    times, rows = np.array([0.5, 4.0, 9.0]), Rotation.from_quat(np.random.default_rng(0).normal(size=(2, 4)))
    history = History.of_quaternions(0.0, [0, 10], rows.as_quat() * [[2], [-1]])
    np.testing.assert_allclose(
        rotations(history, times), Slerp([0, 10], rows)(times).as_matrix(), rtol=0, atol=1e-14
    )
    spinning = History.of_angles(0.0, [0, 10], [0, 20], (0, 2, 0))
    wanted = Rotation.from_rotvec(np.outer(2 * times, [0, 1, 0])).as_matrix()
    np.testing.assert_allclose(rotations(spinning, times), wanted, rtol=0, atol=1e-14)


@pytest.mark.parametrize("count", [3, 10, 17])
def test_one_switch_changes_sign_at_each_row_and_no_step_can_hide_rows(count):
    times = np.cumsum(np.random.default_rng(count).uniform(1, 50, count))
    history = History.of_angles(0.0, times, times, (1, 0, 0))
    probes = np.column_stack([times[:-1] + 1e-6, times[1:] - 1e-6])
    probes[0, 0], probes[-1, 1] = times[0], times[-1]
    signs = np.sign(eqx.filter_jit(jax.vmap(History.switches, (None, 0)))(history, probes.ravel()))
    assert signs.all() and (signs[0::2] == signs[1::2]).all()
    assert (np.sum(signs[2::2] != signs[:-2:2], axis=1) == 1).all()
    assert len(np.unique(signs, axis=0)) == count - 1
