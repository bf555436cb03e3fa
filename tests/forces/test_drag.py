import equinox as eqx
import jax
import numpy as np
import pytest

from gltgjax import AboutBody, Atmosphere, Drag, PlateDrag, Spacecraft
from gltgjax.environment.orientation import fixed_axes
from gltgjax.forces.atmosphere import EARTH_TABLE
from gltgjax.twobody.geodetic import altitude
from tests.forces.skies import SUN, box, directions, still, wing


def densities(atmosphere, heights):
    return np.asarray(
        eqx.filter_jit(jax.vmap(Atmosphere.density, (None, 0)))(atmosphere, np.asarray(heights, float))
    )


def test_the_density_passes_through_the_table_and_falls_steadily():
    heights, wanted = np.transpose(EARTH_TABLE)
    np.testing.assert_allclose(densities(Atmosphere(), heights), wanted, rtol=1e-9)
    fine = np.append(np.linspace(0, 1500, 3001), [1e4, 4e4])
    found = np.log(densities(Atmosphere(), fine))
    assert (np.diff(found) < 0).all()
    gap = np.abs(found - np.interp(fine, heights, np.log(wanted)))[fine <= 1000].max()
    assert gap < 0.07


def test_two_rows_make_an_exponential_and_a_sharp_bend_does_not_ring():
    heights = np.array([-50.0, 100, 133, 400, 1e9])
    mars = Atmosphere([(100, 1e-7), (110, 1e-7 / np.e)], body="Mars", pole=(0, 1, 1), scale=2.0)
    np.testing.assert_allclose(densities(mars, heights), 2e-7 * np.exp((100 - heights) / 10), rtol=1e-10)
    bent = Atmosphere([(0, 1.0), (100, 1e-7), (101, 1e-9), (102, 0.99e-9), (500, 1e-10)])
    found = densities(bent, np.linspace(102, 500, 50))
    assert found.min() > 0.9e-10 and found.max() < 1.1e-9


@pytest.mark.parametrize(("body", "bound"), [("Earth", 1e-9), ("Mars", 1e-9), ("Jupiter", 1e-3)])
def test_the_height_is_geodetic(body, bound):
    air = Atmosphere(EARTH_TABLE, body=body, pole=(0, 0, 1))
    points = directions(200) * np.linspace(1, 1.5, 200)[:, None] * float(air.radius)
    errors = eqx.filter_jit(jax.vmap(lambda r: air.height(r) - altitude(r, air.radius, air.flattening)))(
        points
    )
    assert np.abs(errors).max() < bound


def test_plates_show_the_air_their_projected_area_about_any_centre():
    air = Atmosphere(spin=0.0)
    ephemeris = still(Moon=np.array([4e5, 0, 0]), Earth=np.zeros(3), Sun=SUN)
    craft = Spacecraft(box(), [wing()])
    plates = PlateDrag(ephemeris.about("Earth"), craft, mass=100.0, cd=2.2, atmosphere=air)
    x = np.array([0, 6778.0, 0, -6, 4.5, 0])  # climbing at 36.87°, with the Sun straight behind
    shown = 2 * 0.8 + 4 * 0.6 + 15 * 0.8
    ball = Drag(mass=100.0, area=shown, cd=2.2, atmosphere=air)
    afar = AboutBody(plates, ephemeris, "Earth", pulls_center=False)
    found, wanted, switches = eqx.filter_jit(
        lambda: (
            afar(0.0, x - [4e5, 0, 0, 0, 0, 0]),
            ball(0.0, x),
            plates.switches(plates.scene(0.0, 0.0), x),
        )
    )()
    np.testing.assert_allclose(found, wanted, rtol=1e-4)
    np.testing.assert_allclose(np.abs(switches), [0.8, 0, 0.6, 0.8], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": [(100, 1e-7)]}, "from 2 to 256 rows"),
        ({"table": [(100, 1e-7), (100, 1e-8)]}, "row 2 .* higher"),
        ({"table": [(100, 0), (200, 1e-8)]}, "row 1 .* positive density"),
        ({"table": [(100, 1e-7), (200, np.nan)]}, "row 2 .* not finite"),
        ({"table": [(100, 1e-7), (200, 1e-7)]}, "row 2 .* thinner"),
        ({"body": "Mars"}, "table and a pole for Mars"),
        ({"pole": (0, 0, 1), "axes": fixed_axes(np.ones(3))}, "only one of pole and axes"),
        ({"pole": (0, 0, 0)}, "pole is zero"),
    ],
)
def test_bad_atmospheres(options, message):
    with pytest.raises(ValueError, match=message):
        Atmosphere(**options)
