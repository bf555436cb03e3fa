import numpy as np
import pytest

import gltgjax as gj
from gltgjax.environment.bodies import STANDARD_GRAVITY
from tests.reference.cases import load

DATA = load("propagation")
CONSTANTS = DATA["about"]["constants"]
TIGHTEST = 1e-15


def gravity(degree):
    """Padded with zeros to one length, so that the cases share a compiled program."""
    j = [CONSTANTS["J"][str(n)] * (n <= degree) for n in range(2, len(CONSTANTS["J"]) + 2)]
    return gj.ZonalGravity(CONSTANTS["mu"], CONSTANTS["radius"], j)


def check(case, state, stm):
    expected = np.array(case["stm"])
    assert np.linalg.norm(state[:3] - np.array(case["final_state"][:3])) < 1e-5
    assert np.linalg.norm(state[3:6] - np.array(case["final_state"][3:6])) < 1e-8
    for rows in (slice(0, 3), slice(3, 6)):
        for columns in (slice(0, 3), slice(3, 6), slice(6, None)):
            block = expected[rows, columns]
            assert np.linalg.norm(stm[rows, columns] - block) <= 1e-8 * np.linalg.norm(block)


def cases(items):
    return pytest.mark.parametrize("case", items, ids=lambda case: case["name"])


@cases([case for case in DATA["cases"] if not case["burn"]])
def test_coast(case):
    force = gravity(case["zonal_degree"])
    flight = gj.propagate(force, case["state"], 0.0, case["duration"], stm=True, tol=TIGHTEST)
    assert flight.ok
    check(case, flight.state, flight.stm)


@cases(DATA["third_body"])
def test_third_bodies(case):
    t0, t1 = case["tdb"], case["tdb"] + case["duration"]
    ephemeris = gj.Ephemeris.load(["Sun", "Moon"], t0, t1)
    force = gj.ZonalGravity(CONSTANTS["mu"], CONSTANTS["radius"])
    force += gj.ThirdBodies(ephemeris, {"Sun": CONSTANTS["mu_sun"], "Moon": CONSTANTS["mu_moon"]})
    if case["srp"]:
        force += gj.CannonballPressure(ephemeris, flux=CONSTANTS["flux"], **case["srp"])
    flight = gj.propagate(force, case["state"], t0, t1, stm=True, tol=TIGHTEST)
    assert flight.ok
    check(case, flight.state, flight.stm)


@cases([case for case in DATA["cases"] if case["burn"]])
def test_burn(case):
    engine, (x, y, z) = case["burn"], case["burn"]["direction"]
    isp = engine["isp"] * CONSTANTS["g0"] / STANDARD_GRAVITY
    alpha, beta = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    thrust = gj.Thrust(1e3 * engine["thrust"], isp, alpha, beta, mass=case["state"][6], t0=0.0)
    force = gravity(case["zonal_degree"])
    burn = gj.finite_burn(force, thrust, case["state"][:6], case["duration"], tol=TIGHTEST)
    assert burn.ok
    check(case, burn.state, burn.stm)
    assert burn.state[6] == pytest.approx(case["final_state"][6], rel=1e-13)
    np.testing.assert_allclose(burn.stm[6], case["stm"][6], rtol=0, atol=1e-13)
