"""The search against answers that are known beforehand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gltgjax as gj
from benchmarks.planted import flights, goals
from benchmarks.planted.families import FAMILIES
from benchmarks.planted.judging import ALLOWED, trial
from gltgjax.search.least_dv import METHODS

QUICK = ("low_orbit", "lunar_flyby")
EARTH, DAY = flights.EARTH, 86400.0
X0 = np.array([7400.0, 0, 0, 0.2, 6.6, 3.6])


@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in FAMILIES]
)
def test_a_plan_costs_no_more_than_the_planted_burns(family):
    for seed in (1, 2) if family in (*QUICK, "high_ellipse") else (1,):
        assert trial(family, seed).is_good, seed


@pytest.mark.slow
@pytest.mark.parametrize(("family", "seed"), [("libration_transfer", 4049), ("chain", 4006)])
def test_a_far_dearer_plan_comes_with_a_warning(family, seed):
    """In the first the continuation stalls. In the second the best guess dives through the Earth's centre."""
    assert not trial(family, seed).is_silently_dear


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 2**31), st.sampled_from(["a", "e", "i", "a window", "a burn"]))
def test_a_freer_problem_never_costs_more(seed, freed):
    random = np.random.default_rng(seed)
    times = np.sort(random.uniform(500, 15000, 2))
    planted = [flights.Burn(time, 0.02 * random.normal(size=3), gj.Maneuver(time), 3) for time in times]
    end = flights.flown(flights.oblate(), X0, 0.0, planted, 0.0, 16000.0)
    wanted, burns = goals.met_at("a e i", EARTH, end, 16000.0), [burn.maneuver for burn in planted]

    def cost(burns, wanted):
        target = gj.Target(EARTH.mu, at=16000.0, **wanted)
        plan = gj.least_dv(gj.Problem(flights.oblate(), X0, 0.0, burns, target))
        assert plan.ok
        return plan.dv_total

    freer = {"a window": [gj.Maneuver(window=(0, times[1])), burns[1]], "a burn": [gj.Maneuver(0.0), *burns]}
    fewer = {name: value for name, value in wanted.items() if name != freed}
    assert cost(freer.get(freed, burns), fewer) <= cost(burns, wanted) + ALLOWED


@pytest.mark.slow
def test_a_correction_towards_l2_is_not_left_in_a_dear_minimum():
    """After 180 days the miss is so far from linear that Newton's method, from no burn, ends at 3.8 km/s."""
    t0 = gj.time.parse_epoch("2021-12-25T12:47:00")
    force = gj.ZonalGravity(EARTH.mu, EARTH.radius, []) + gj.ThirdBodies(
        gj.Ephemeris.load(["Sun", "Moon"], t0, t0 + 200 * DAY), ["Sun", "Moon"]
    )
    x0 = np.array([-470.5765, -6673.4292, 0, 10.8279264, -0.7635307, 0.7590425])
    burn = flights.Burn(43380.0, np.array([7.5187e-3, 21.2468e-3, 4.115e-3]), gj.Maneuver(43380.0), 3)
    aim = flights.flown(force, x0, t0, [burn], 0.0, 180 * DAY)[:3]
    problem = gj.Problem(force, x0, t0, [burn.maneuver], gj.Target(EARTH.mu, at=180 * DAY, r_vec=aim))
    plan = gj.least_dv(problem)
    assert plan.ok and plan.dv_total <= np.linalg.norm(burn.dv) + ALLOWED
    assert plan.found_by in {method.origin.words for method in METHODS} - {"no burn"}
