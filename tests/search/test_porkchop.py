import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax.search.porkchop import departure

MU, RADIUS = 398600.4418, 6578.0


@given(st.floats(0.5, 15), st.floats(-3.14, 3.14), st.floats(-1.5, 1.5))
def test_a_departure_is_at_periapsis_of_the_least_inclined_hyperbola_with_that_asymptote(speed, rla, dla):
    s = np.array([np.cos(dla) * np.cos(rla), np.cos(dla) * np.sin(rla), np.sin(dla)])
    r, v = np.split(np.asarray(departure(speed * s, np.asarray(MU), np.asarray(RADIUS))), 2)
    h = np.cross(r, v)
    e = np.cross(v, h) / MU - r / RADIUS
    assert (np.linalg.norm(r), r @ v, v @ v - 2 * MU / RADIUS) == pytest.approx(
        (RADIUS, 0, speed**2), abs=1e-8
    )
    assert (speed / MU * np.cross(h, e) - e) / (e @ e) == pytest.approx(s, abs=1e-10)
    assert h[2] / np.linalg.norm(h) == pytest.approx(np.cos(dla))
