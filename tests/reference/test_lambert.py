import numpy as np
import pytest

from gltgjax import kepler, lambert
from tests.reference.cases import load
from tests.twobody.orbits import relative_error

cases = pytest.mark.parametrize("case", load("lambert")["cases"], ids=lambda case: case["name"])


@cases
def test_velocities(case):
    options = {"revs": case["revs"], "prograde": case["prograde"], "branch": case["branch"] or "smaller_sma"}
    solution = lambert(case["r1"], case["r2"], case["tof"], case["mu"], **options)
    assert solution.ok
    assert relative_error(solution.v1, case["v1"]) < 1e-10
    assert relative_error(solution.v2, case["v2"]) < 1e-10


@cases
def test_kepler_flies_the_reference_arc(case):
    end = np.asarray(kepler(case["r1"] + case["v1"], case["tof"], case["mu"]))
    assert relative_error(end[:3], case["r2"]) < 1e-10
    assert relative_error(end[3:], case["v2"]) < 1e-10
