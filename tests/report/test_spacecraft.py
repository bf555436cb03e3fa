import numpy as np
import pytest
from matplotlib.figure import Figure

from gltgjax import Plate, Spacecraft, plots
from tests.forces.skies import box, rectangle, wing


def drawn_areas(ax):
    """The areas in the picture that are yellow (lit) and blue (shaded)."""
    image = ax.images[0]
    red, _, blue = np.moveaxis(np.asarray(image.get_array()), -1, 0)
    left, right, bottom, top = image.get_extent()
    return np.array([np.mean(red > blue + 0.2), np.mean(blue > red + 0.2)]) * (right - left) * (top - bottom)


def test_the_picture_shows_the_shadow_where_it_falls():
    craft = Spacecraft(
        [Plate(vertices=rectangle((0, 3), (0, 3), 0)), Plate(vertices=rectangle((2, 3), (1, 2), 1))]
    )
    ax = plots.draw_spacecraft(craft, (1.5, 0, 1), to_viewer=(0, 0, 1), ax=Figure().add_subplot())
    assert drawn_areas(ax) == pytest.approx([8, 1], rel=0.02)
    assert ax.get_title() == "9.00 m² lit"


def test_plates_without_vertices_are_drawn_and_said_to_be_placed_arbitrarily():
    ax = plots.draw_spacecraft(
        Spacecraft(box(), [wing()]), (0, 0, 1), to_viewer=(0, 0, 1), ax=Figure().add_subplot()
    )
    assert drawn_areas(ax) == pytest.approx([4 + 15, 0], rel=0.04)
    assert "arbitrarily" in ax.get_title()
