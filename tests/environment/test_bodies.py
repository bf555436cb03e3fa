import pytest

import gltgjax as gj


def test_constants_are_found_by_any_spelling():
    assert gj.body("EARTH") is gj.body(399)
    assert isinstance(gj.body("mars"), gj.Body)
    assert (gj.body("Earth").mu, gj.body("Mars").radius) == (398600.435507, 3396.19)
    with pytest.raises(ValueError, match="did you mean 'Mars'"):
        gj.body("Marz")


@pytest.mark.parametrize(
    ("name", "polar"),
    {
        "Mercury": 2438.26,
        "Mars": 3376.2,
        "Jupiter": 66854,
        "Saturn": 54364,
        "Uranus": 24973,
        "Neptune": 24341,
    }.items(),
)
def test_the_polar_radii_are_the_iaus(name, polar):
    """As NAIF's pck00011.tpc gives them."""
    assert gj.body(name).radius * (1 - gj.body(name).flattening) == pytest.approx(polar, rel=1e-14)
