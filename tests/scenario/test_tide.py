"""A conic is reported only where the target's body rules the flight."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import gltgjax as gj

EPOCH = "2030-01-01T00:00:00 TDB"
T0 = 10957.5 * 86400


def beyond_the_earth(distance):
    """A flight of a minute, `distance` km behind the Earth, and the Sun's distance from the Earth."""
    sun = np.array(gj.Ephemeris.load(["Sun"], T0, T0 + 60).position("Sun", T0))
    away = -sun / np.linalg.norm(sun)
    initial = {"epoch": EPOCH, "position_km": distance * away, "velocity_km_s": np.cross([0, 0, 0.3], away)}
    burn = {"at_s": 30, "dv_km_s": [0, 0, 1e-3]}
    scenario = {"initial": initial, "forces": {"bodies": ["Sun"]}, "maneuvers": [burn], "duration_s": 60}
    return scenario, np.linalg.norm(sun)


def has_final_orbit(result, **options):
    ax = gj.plots.trajectory(result, Figure().add_subplot(), **options)
    return "final orbit" in ax.get_legend_handles_labels()[1]


@pytest.mark.parametrize(("distance", "is_conic"), [(4e5, True), (1.5e6, False)])
def test_the_conic_is_left_out_at_l2_but_not_at_the_moons_distance(distance, is_conic):
    scenario, to_sun = beyond_the_earth(distance)
    result = gj.run(scenario)
    tide = gj.body("Sun").mu * (1 / to_sun**2 - 1 / (to_sun + distance) ** 2)
    pull = gj.body("Earth").mu / distance**2
    assert result.plan.targets[-1].tide_ratio == pytest.approx(tide / pull, rel=1e-4)
    assert ("Apoapsis" in repr(result)) == is_conic
    assert ("No conic describes the flight" in repr(result)) != is_conic
    assert has_final_orbit(result) == is_conic
    loaded = gj.load(scenario)
    assert has_final_orbit(loaded.plan, of=loaded.problem) == is_conic
