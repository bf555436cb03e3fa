import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gltgjax import History, Panel, Plate, Spacecraft, tabulate_shadows
from gltgjax.forces.solar.polygons import outline, pieces
from tests.forces.skies import directions, rectangle

ELL = np.array([(0, 0, 0), (2, 0, 0), (2, 1, 0), (1, 1, 0), (1, 2, 0), (0, 2, 0)], float)
FLOOR = rectangle((-1, 1), (-1, 1), 0)


@eqx.filter_jit
def lit_areas(craft, suns, t=0.0):
    return jax.lax.map(lambda sun: craft.lit_areas(sun, t), suns)


def contains(polygon, axes, points):
    """By the parity of edge crossings."""
    (x, y), (u, v) = (points @ axes.T).T[:, :, None], (polygon @ axes.T).T
    u1, v1 = np.roll(u, -1), np.roll(v, -1)
    return (
        np.sum(((v > y) != (v1 > y)) & (((x - u) * (v1 - v) < (y - v) * (u1 - u)) == (v1 > v)), axis=1) % 2
        == 1
    )


def by_rays(polygons, sun):
    """Each polygon's lit area, from a lattice of rays."""
    planes = [np.linalg.svd(polygon - polygon.mean(0))[2] for polygon in polygons]
    k = np.arange(20000) + 0.5
    lattice, areas = np.column_stack([k / len(k), k * (5**0.5 - 1) / 2 % 1]), []
    for polygon, axes in zip(polygons, planes, strict=True):
        local = polygon @ axes.T
        low, size = local.min(0), np.ptp(local, axis=0)
        points = (low + np.pad(lattice, ((0, 0), (0, 1))) * size) @ axes
        lit = contains(polygon, axes[:2], points)
        for other, its_axes in zip(polygons, planes, strict=True):
            ahead = (other[0] - points) @ its_axes[2] / (sun @ its_axes[2])
            lit &= ~((ahead > 1e-9) & contains(other, its_axes[:2], points + ahead[:, None] * sun))
        faces_sun = np.sum(np.cross(polygon, np.roll(polygon, -1, axis=0)), axis=0) @ sun > 0
        areas.append(faces_sun * lit.mean() * size[0] * size[1])
    return areas


def test_concave_crossing_driven_and_turning_plates_against_ray_casting():
    """The paper's fourth case: polygons with a rotation history, here on a moving panel too."""
    tilted = Rotation.from_rotvec([0.9, 0.2, 0]).apply(ELL - 0.7)
    blade, hinge, pivot = (
        np.array(rectangle((-0.4, 0.4), (0, 1.5), 0)),
        np.array([0.1, -0.3, 0.6]),
        (0, 0.5, 0),
    )
    history = History.of_angles(0.0, [0, 10], [0, 1], (1, 0, 0))
    aimed = History.of_normals(0.0, [0, 10], [(0, 1, 0), (-1, 0, 0)])
    wall = np.array([(-0.5, 0.9, 0), (-0.5, 0.9, 1), (0.5, 0.9, 1)])
    craft = Spacecraft(
        [Plate(vertices=FLOOR), Plate(vertices=tilted), Plate(vertices=wall, history=aimed)],
        [
            Panel(
                hinge=hinge,
                plates=[Plate(vertices=v, history=history, pivot=pivot) for v in (blade, blade[::-1])],
            )
        ],
    )
    suns = directions(6, 7) + np.array([0, 0, 0.6])
    for sun, found in zip(suns, lit_areas(craft, suns, 5.0), strict=True):
        turned = Rotation.from_rotvec([0.5, 0, 0]).apply(blade - pivot) + pivot
        placed = hinge + Rotation.from_rotvec([0, np.arctan2(sun[0], sun[2]), 0]).apply(turned)
        swung = Rotation.from_rotvec([0, 0, np.pi / 4]).apply(wall)
        wanted = by_rays([np.array(FLOOR, float), tilted, swung, placed, placed[::-1]], sun)
        np.testing.assert_allclose(found, wanted, atol=5e-3)


@pytest.fixture(scope="module")
def roofed():
    """Two touching tiles 1 m above a floor, the second doubled, so that shadows share edges."""
    left, right = rectangle((-1, 0), (-1, 1), 1), rectangle((0, 1), (-1, 1), 1)
    return Spacecraft([Plate(vertices=v, diffuse=0.3) for v in (FLOOR, left, right, right[::-1])])


def test_shadows_that_share_edges_have_the_exact_area_and_gradient(roofed):
    shifts = np.array(
        [(0, 0), (0.5, 0), (1, 0), (0, 2), (1, 1), (0.3, -0.4), (-1.3, 0.7), (3, 0.1), (1e-12, 0)]
    )
    floor = eqx.filter_jit(jax.vmap(jax.value_and_grad(lambda s: roofed.lit_areas([s[0], s[1], 1.0])[0])))
    areas, slopes = floor(shifts)
    overlap = np.maximum(2 - np.abs(shifts), 0)
    np.testing.assert_allclose(areas, 4 - overlap.prod(axis=1), rtol=0, atol=1e-11)
    assert np.isfinite(slopes).all()
    # The Sun's direction is nudged by 1e-13, to part edges that coincide.
    np.testing.assert_allclose(slopes[4:7], (np.sign(shifts) * overlap[:, ::-1])[4:7], rtol=1e-11, atol=1e-12)


def test_a_table_stays_within_its_stated_error(roofed):
    table = tabulate_shadows(roofed, 4.0)
    suns = np.vstack([directions(300, 9), np.eye(3), -np.eye(3)])
    found = np.asarray(lit_areas(table, suns))
    up = suns[:, 2] > 0
    shifts = np.abs(suns[up, :2] / suns[up, 2:])
    misses = (found[up, 0] - (4 - np.maximum(2 - shifts, 0).prod(axis=1))) * suns[up, 2]
    mean_force = np.mean(np.abs(suns[:, 2])) * 4  # roughly
    assert 0 < table.table.rms_error < table.table.error < 0.1
    assert (
        0.3 * table.table.rms_error
        < np.sqrt(np.sum(misses**2) / len(suns)) / mean_force
        < 3 * table.table.rms_error
    )
    np.testing.assert_allclose(found[up, 1:3], 2, rtol=0, atol=1e-12)
    assert np.isfinite(
        eqx.filter_jit(lambda suns: jax.vmap(jax.jacrev(table.table.shares))(suns))(suns)
    ).all()


def test_what_cannot_be_tabulated(roofed):
    with pytest.raises(ValueError, match=r"from 0\.5 to 30"):
        tabulate_shadows(roofed, 0.01)
    turning = Plate(name="flap", vertices=FLOOR, history=History.of_angles(0.0, [0, 1], [0, 1], (1, 0, 0)))
    with pytest.raises(ValueError, match="'flap' has a history"):
        tabulate_shadows(Spacecraft([turning]))


def test_self_shadowing_can_be_switched_off():
    plates = [Plate(vertices=FLOOR), Plate(vertices=rectangle((0, 1), (0, 1), 1))]
    craft = Spacecraft(plates, self_shadowing=False)
    np.testing.assert_allclose(eqx.filter_jit(Spacecraft.lit_areas)(craft, np.array([0, 0, 1.0])), [4, 1])


@given(st.lists(st.floats(0.2, 3), min_size=4, max_size=24), st.integers(0, 99))
def test_any_star_shaped_polygon_is_tiled_by_its_pieces(radii, seed):
    flat = np.array(radii) * np.exp(2j * np.pi * np.arange(len(radii)) / len(radii))
    turn = Rotation.from_rotvec(np.random.default_rng(seed).normal(size=3))
    points, normal, area = outline(turn.apply(np.column_stack([flat.real, flat.imag, 0 * flat.real + 1])))
    assert area == pytest.approx(np.sum(radii * np.roll(radii, 1)) * np.sin(2 * np.pi / len(radii)) / 2)
    np.testing.assert_allclose(normal, turn.apply([0, 0, 1]), rtol=0, atol=1e-12)
    sizes = [np.cross(c - a, d - b) @ normal / 2 for a, b, c, d in pieces(points, normal)]
    assert min(sizes) > 0 and sum(sizes) == pytest.approx(area)


def test_repeated_and_collinear_vertices_are_dropped():
    points, _, area = outline([(0, 0, 0), (1, 0, 0), (1, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0), (0, 0, 0)])
    assert len(points) == 4 and area == pytest.approx(4)
