"""Every targeting case through `gj.run`, with no guess, and flown again by SciPy."""

import numpy as np
import pytest

import gltgjax as gj
from tests.targeting.cases import CASES, errors, replay, scenario_of, transformed

# A turn, a tilt, and factors on lengths and times: bodies from an asteroid's size to a giant planet's.
CHANGES = [(2.1, 1.3, 0.27, 1.25), (-0.8, 2.6, 11.0, 2.0), (3.0, -0.7, 0.04, 0.6)]


def check(case, speed=1.0):
    summary, solution = gj.run(scenario_of(case)).summary, case["solution"]
    assert summary["converged"] == (solution is not None)
    if solution is None:
        assert summary["status"] in ("infeasible", "overdetermined")
        return
    times, dv = (np.array([burn[key] for burn in summary["maneuvers"]]) for key in ("at_s", "dv_km_s"))
    sizes = np.linalg.norm(dv, axis=1)
    assert abs(summary["dv_total_km_s"] - sizes.sum()) < 1e-12 * speed
    assert abs(sizes.sum() - solution["dv_total"]) < 1e-7 * speed
    for burn, time, size in zip(case["impulses"], times, sizes, strict=True):
        assert burn["window"][0] <= time <= burn["window"][1]
        assert burn["magnitude"] is None or abs(size - burn["magnitude"]) < 1e-12 * speed
    if case["compare"] == "unique":
        np.testing.assert_allclose(times, solution["t"], rtol=0, atol=1.0)
        np.testing.assert_allclose(dv, solution["dv"], rtol=0, atol=1e-3 * speed)
    state, least_radius = replay(case, times, dv)
    assert max(errors(case, state).values()) < 1e-8
    assert least_radius > case["model"]["r_eq"] * (1 - case["model"]["flattening"])


SLOW = {"g1_motors_too_small"}  # the whole search must fail
each_case = pytest.mark.parametrize(
    "number",
    [
        pytest.param(number, id=case["id"], marks=[pytest.mark.slow] * (case["id"] in SLOW))
        for number, case in enumerate(CASES)
    ],
)


@each_case
def test_case(number):
    check(CASES[number])


@each_case
def test_case_turned_and_rescaled(number):
    angle, tilt, length, time = CHANGES[number % len(CHANGES)]
    check(transformed(CASES[number], angle, tilt, length, time), length / time)
