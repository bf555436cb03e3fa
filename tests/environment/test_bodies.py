import pytest

import gltgjax as gj


def test_constants_are_found_by_any_spelling():
    assert gj.body("EARTH") is gj.body(399)
    assert isinstance(gj.body("mars"), gj.Body)
    assert (gj.body("Earth").mu, gj.body("Mars").radius) == (398600.435507, 3396.19)
    with pytest.raises(ValueError, match="did you mean 'Mars'"):
        gj.body("Marz")
