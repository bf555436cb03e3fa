"""Bodies' axes, gravity fields and flights in them, against ERFA, SPICE, mpmath and Orekit."""

import erfa
import jax
import numpy as np
import pytest

import gltgjax as gj
from gltgjax.environment.orientation import iau_rotation
from tests.reference.cases import load

REFERENCE = load("fields")
TOLERANCE = REFERENCE["about"]["tolerance"]

matrix = jax.jit(gj.Orientation.matrix)


def angle_between(a, b):
    return np.linalg.norm(np.asarray(a) - b) / np.sqrt(2)


def to_mean_earth(ephemeris):
    z, y, x = -np.array(REFERENCE["constants"]["pa_to_me"][ephemeris]) * erfa.DAS2R
    return erfa.rx(x, erfa.ry(y, erfa.rz(z, np.eye(3))))


@pytest.mark.parametrize("case", REFERENCE["earth"], ids=lambda case: str(case["tdb"]))
def test_the_earths_axes(case):
    found = matrix(gj.Orientation.load("Earth", case["tdb"], case["tdb"]), case["tdb"])
    assert angle_between(found, case["matrix"]) < TOLERANCE["earth_given_eop"]


@pytest.mark.parametrize(
    "case",
    [c for c in REFERENCE["rotations"] if "440" not in c["frame"]],
    ids=lambda case: f"{case['frame']}-{case['tdb']}",
)
def test_other_bodies_axes(case):
    frame, t = case["frame"], case["tdb"]
    found = matrix(gj.Orientation.load("Moon" if "MOON" in frame else frame[4:], t, t), t)
    if frame == "MOON_ME_DE421":
        found = to_mean_earth("DE421") @ found
    if frame == "IAU_MOON":  # what stands in beyond the kernel
        equator, angle, _ = iau_rotation("Moon", np.array(t))
        found = erfa.rz(angle, equator)
    assert angle_between(found, case["matrix"]) < TOLERANCE["body_rotation"]
