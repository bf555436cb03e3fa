"""States, times and geodetic coordinates against SPICE."""

import jax
import numpy as np
import pytest

from gltgjax import Ephemeris, geodetic, time
from gltgjax.environment.axes import from_frame
from tests.reference.cases import load

DATA = load("ephemeris")
CONSTANTS = DATA["about"]["constants"]
BODIES = sorted({case[role] for case in DATA["states"] for role in ("target", "center")})

states = jax.jit(Ephemeris.states)


@pytest.mark.parametrize("case", DATA["states"], ids=lambda c: f"{c['target']}-{c['center']}-{c['tdb']}")
def test_states(case):
    ephemeris = Ephemeris.load(BODIES, case["tdb"], case["tdb"], center=BODIES[0]).about(case["center"])
    state = np.asarray(states(ephemeris, case["tdb"]))[ephemeris.index(case["target"])]
    for frame in ("J2000", "ECLIPJ2000"):
        turned = from_frame(frame, "Sun", case["tdb"]).T @ state
        np.testing.assert_allclose(turned[:3], case[frame][:3], rtol=0, atol=1e-6)
        np.testing.assert_allclose(turned[3:], case[frame][3:], rtol=0, atol=1e-12)


@pytest.mark.parametrize("case", DATA["times"], ids=lambda case: case["utc"])
def test_times(case):
    tdb = time.parse_epoch(case["utc"])
    last_digit = 2 * np.spacing(max(abs(tdb), 1e7))
    assert abs(tdb - case["tdb_erfa"]) <= last_digit
    assert abs(tdb - case["tdb"]) < 5e-5  # SPICE keeps one term of the series
    # A TT clock's reading, taken as if it were TDB's, counts TT seconds.
    assert abs(time.parse_epoch(time.format_epoch(tdb, "TT", 9), "TDB") - case["tt"]) <= last_digit
    assert time.format_epoch(case["tdb_erfa"], digits=len(case["utc"].partition(".")[2])) == case["utc"]


@pytest.mark.parametrize("case", DATA["geodetic"], ids=lambda case: str(case["position"]))
def test_geodetic(case):
    shape = CONSTANTS["wgs84_radius"], CONSTANTS["wgs84_flattening"]
    longitude, latitude, altitude = jax.jit(geodetic)(np.array(case["position"]), *shape)
    if any(case["position"][:2]):
        assert abs(np.exp(1j * float(longitude)) - np.exp(1j * case["longitude"])) < 1e-12
    assert float(latitude) == pytest.approx(case["latitude"], abs=1e-12)
    assert float(altitude) == pytest.approx(case["altitude"], abs=1e-9)
