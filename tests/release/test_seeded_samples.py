"""A seed gives the samples that it gave in release 0.2.0, through the Python interface.

Each record holds fields of `approach.campaign(arrival).monte_carlo(24, seed=7)`, as that release
returned them. They are never renewed.
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.release import approach

RECORDS = Path(__file__).parent / "records/0.2.0"


class Tolerance(NamedTuple):
    km: float
    km_s: float
    s: float


TOLERANCES = {
    # Two solutions, each within 1 m and 1 ms of the goals, may lie 7 m apart at 3 km/s. The cleanup has
    # 52,000 s in which to make up that much of its own, and as much from the correction.
    "fixed_arrival": Tolerance(km=1e-2, km_s=3e-7, s=5e-3),
    # With a free arrival time the release also found a burn's direction only to 1e-4. The largest is
    # 3.4 m/s. That acts for 90,000 s until the cleanup, and for 142,000 s on the arrival at 3 km/s.
    "free_arrival": Tolerance(km=5e-2, km_s=5e-7, s=3e-2),
}
TURN_RATE = 5.5 / 4000  # rad/s at periapsis, which turns an error of position into one of velocity


@pytest.mark.slow
@pytest.mark.parametrize("arrival", approach.ARRIVALS)
def test_the_same_seed_gives_the_same_samples(arrival):
    record = json.loads((RECORDS / f"{arrival}.json").read_text())
    ours = approach.campaign(arrival).monte_carlo(approach.SAMPLES, seed=approach.SEED)
    km, km_s, s = TOLERANCES[arrival]
    rounding = 8 * np.spacing(np.linalg.norm(approach.X0.reshape(2, 3), axis=1))
    tolerances = {
        "x0": np.repeat(rounding, 3),
        "times": 1e-6,  # the problem states them
        "states": np.repeat([km, km_s], 3),
        "estimates": np.repeat([km, km_s], 3),
        "commanded": km_s,
        "dv": km_s,
        "end_time": s,
        "state": np.repeat([km, km * TURN_RATE], 3),
        "b_plane": np.array([km, km, s]),
        "impact_radius": km,
    }
    assert_array_equal(ours.status, record["status"])
    for field, tolerance in tolerances.items():
        found, released = np.asarray(getattr(ours, field)), np.array(record[field])
        assert found.shape == released.shape, field
        assert_allclose((found - released) / tolerance, 0, atol=1, err_msg=f"{field}, in tolerances")
