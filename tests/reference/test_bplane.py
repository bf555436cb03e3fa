import jax
import numpy as np
import pytest

from gltgjax import bplane
from tests.reference.cases import load

REFERENCE = load("bplane")
CONSTANTS = REFERENCE["about"]["constants"]
ANOMALY_TOLERANCE = 1e-7  # GMAT takes it from an arc cosine

pytestmark = pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["name"])


def tolerance(case):
    """The state fixes C3, and all that follows from it, only to rounding over e - 1."""
    return 1e-12 + 2e-15 / (case["e"] - 1)


def angle_between(a, b):
    return abs(np.angle(np.exp(1j * (float(a) - b))))


def asymptote_state(case, outgoing):
    """GMAT's asymptote elements as a B-plane state with the periapsis radius."""
    gmat = case["OutgoingAsymptote" if outgoing else "IncomingAsymptote"]
    if outgoing:
        alpha, delta, theta = gmat["RHA"], gmat["DHA"], gmat["BVAZI"] - np.pi / 2
    else:
        alpha, delta, theta = gmat["RHA"] + np.pi, -gmat["DHA"], np.pi / 2 - gmat["BVAZI"]
    return np.array([np.sqrt(gmat["C3"]), alpha, delta, gmat["RadPer"], theta, gmat["TA"]])


def test_geometry(case):
    for pole, expected in (("k", case), ("k_ecliptic", case["ecliptic"])):
        g = jax.device_get(bplane.geometry(case["state"], case["mu"], pole=CONSTANTS[pole]))
        assert g.ok
        miss = np.hypot(g.b_dot_t - expected["BdotT"], g.b_dot_r - expected["BdotR"])
        assert miss < tolerance(case) * case["BVectorMag"]
        values = [np.linalg.norm(g.b), g.v_inf**2, g.periapsis_radius, np.linalg.norm(g.e)]
        names = ["BVectorMag", "C3", "RadPer", "e"]
        np.testing.assert_allclose(values, [case[name] for name in names], rtol=tolerance(case))


def test_state_with_b(case):
    state = np.asarray(bplane.from_cartesian(case["state"], case["mu"], pole=CONSTANTS["k"]))
    assert state[3] == pytest.approx(case["BVectorMag"], rel=tolerance(case))
    assert angle_between(state[4], case["BVectorAngle"]) < tolerance(case)
    assert angle_between(state[5], case["TA"]) < ANOMALY_TOLERANCE


@pytest.mark.parametrize("outgoing", [False, True])
def test_asymptote_elements(case, outgoing):
    options = {"pole": CONSTANTS["k"], "outgoing": outgoing, "size": "rp"}
    expected = asymptote_state(case, outgoing)
    state = np.asarray(bplane.from_cartesian(case["state"], case["mu"], **options))
    np.testing.assert_allclose(state[[0, 3]], expected[[0, 3]], rtol=tolerance(case))
    for i in (1, 2, 4):
        assert angle_between(state[i], expected[i]) < 10 * tolerance(case)
    assert angle_between(state[5], expected[5]) < ANOMALY_TOLERANCE

    x = np.asarray(bplane.to_cartesian([*expected[:5], state[5]], case["mu"], **options))
    for part, given in zip(x.reshape(2, 3), np.reshape(case["state"], (2, 3)), strict=True):
        assert np.linalg.norm(part - given) < 100 * tolerance(case) * np.linalg.norm(given)
