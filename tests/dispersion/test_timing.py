"""Burns whose times move: over a range of designs, along a flat minimum, and past one another."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gltgjax as gj
from tests.dispersion import approach
from tests.dispersion.low_orbit import (
    AIM,
    END,
    FORCE,
    GATES,
    MU,
    SIGMAS,
    by_scipy,
    coast,
    errors,
    problem,
    usual_campaign,
    with_burn,
)

TRANSFER = np.array([-892.3, -6557.8, -455.0, 10.0253, -1.4247, 0.885])
SYNCHRONOUS = 42164.17


def test_stated_designs_keep_on_the_mesh_the_samples_that_would_leave_it():
    ranged = gj.Campaign(problem(), errors(), designs=[problem(200.0), problem(2200.0)])
    for time in (200.0, 450.0, 1400.0, 1900.0, 2200.0):
        flown = ranged.moved(problem(time)).monte_carlo(300)
        assert flown.ok.all() and not flown.adaptive.any()
        assert_allclose(flown.state[0], by_scipy(flown, 0)[1], rtol=0, atol=1e-5)
    without = usual_campaign().moved(problem(2200.0)).monte_carlo(4)
    assert without.ok.all() and without.adaptive.all()
    assert_allclose(flown.dv[:4], without.dv, rtol=0, atol=1e-6)


@pytest.fixture(scope="module")
def two_apogees():
    """Almost any split of the burn between them costs the same."""
    burns = [gj.Maneuver(window=(10000, 28000)), gj.Maneuver(window=(44000, 80000))]
    transfer = gj.Problem(FORCE, TRANSFER, 0.0, burns, gj.Target(MU, a=SYNCHRONOUS, e=0, i=0))
    gates = gj.Gates(magnitude_proportional=0.003, pointing_proportional=0.003)
    return gj.Campaign(transfer, gj.Errors(gj.Spread(2 * SIGMAS), execution=gates))


def test_a_tie_is_broken_alike_in_any_range(two_apogees):
    whole, part = two_apogees.monte_carlo(200), two_apogees.monte_carlo(range(90, 113))
    assert whole.ok.all() and whole.adaptive.mean() < 0.01
    assert_allclose(part.dv, whole.dv[90:113], rtol=0, atol=1e-9)
    assert_allclose(part.times, whole.times[90:113], rtol=0, atol=1e-4)


@pytest.mark.parametrize("way", ["moved", "replayed"])
def test_a_tie_is_broken_alike_by_any_way(two_apogees, way):
    """The first burns spread over 45 m/s, and a solve fixes them to some 0.1 % of the total.

    Twice that, through execution errors of 0.3 %, changes a flown total by up to 10 mm/s.
    """
    if way == "moved":
        again = two_apogees.moved(two_apogees.problem).monte_carlo(200).dv
    else:
        again = np.concatenate([two_apogees.replay(sample).dv for sample in range(4)])
    first = two_apogees.monte_carlo(len(again))
    assert_allclose(again, first.dv, rtol=0, atol=2e-3 * float(two_apogees.plan.dv_total))
    assert_allclose(np.linalg.norm(again, axis=2).sum(axis=1), first.dv_total, rtol=0, atol=1e-5)


def test_breaking_the_tie_costs_under_a_ten_thousandth(two_apogees):
    """Without errors of execution the samples fly what they solve for, so their totals can be compared."""
    exact = two_apogees.moved(two_apogees.problem, gj.Errors(two_apogees.errors.start, execution=gj.Gates()))
    flown, stated = exact.monte_carlo(200), two_apogees.problem
    sizes = np.linalg.norm(flown.dv, axis=2)
    for sample in [0, 1, *np.argsort(sizes[:, 0])[[0, -1]]]:
        own = stated.resumed(0.0, flown.x0[sample], stated.active)
        guesses = two_apogees.plan, (flown.times[sample], flown.dv[sample], flown.end_time[sample])
        plans = [gj.solve(own, guess=guess) for guess in guesses]
        assert sizes[sample].sum() == pytest.approx(min(float(p.dv_total) for p in plans if p.ok), rel=1e-4)


def assert_waits_for_the_burn_before(flown, fixed):
    assert flown.ok.all() and flown.adaptive.mean() < 0.01
    late = flown.times[:, 0] > fixed
    assert 0.1 < late.mean() < 0.9
    assert_array_equal(flown.times[:, 1], np.maximum(flown.times[:, 0], fixed))
    for sample in np.argsort(flown.times[:, 0])[[0, -1]]:
        states, end = by_scipy(flown, sample)
        assert_allclose(flown.states[sample], states, rtol=0, atol=1e-5)
        assert_allclose(flown.state[sample], end, rtol=0, atol=1e-5)
        cleaned = with_burn(flown.estimates[sample, 1], flown.commanded[sample, 1])
        assert_allclose(coast(cleaned, flown.times[sample, 1], END)[:3], AIM, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "first", [{"window": (100.0, 1000.0)}, {"at": "descending_node"}], ids=["window", "event"]
)
def test_a_fixed_time_just_after_a_burn_that_moves_waits_for_it(first):
    first = gj.Maneuver(**first)
    fixed = float(gj.least_dv(problem(first, gj.Maneuver(3900.0, cleanup=True))).times[0]) + 0.5
    campaign = gj.Campaign(problem(first, gj.Maneuver(fixed, cleanup=True)), errors())
    assert_waits_for_the_burn_before(campaign.monte_carlo(300), fixed)


def test_a_capture_at_the_planned_time_of_periapsis_comes_before_or_after_each_samples_own():
    mu, time, a = approach.MU, 1.62e5, 20000.0
    goals = {"b_dot_t": -6800.0, "b_dot_r": -2900.0, "periapsis_time": time}
    targets = [gj.Target(mu, radius=approach.RADIUS, after=0, **goals), gj.Target(mu, a=a)]
    capture = gj.Problem(approach.FORCE, approach.X0, 0.0, [gj.Maneuver(2e4), gj.Maneuver(time)], targets)
    faults = gj.Errors(approach.errors().start, execution=[GATES, None])
    flown = gj.Campaign(capture, faults).monte_carlo(300)
    assert flown.ok.all() and flown.adaptive.mean() < 0.01
    assert_array_equal(flown.times[:, 1], time)
    flyby = flown.arrivals[0]
    assert 0.3 < np.mean(flyby.time > time) < 0.7
    for sample in np.argsort(flyby.time)[[0, -1]]:
        states, _ = by_scipy(flown, sample, (mu, approach.RADIUS, approach.J2))
        assert_allclose(flown.states[sample], states, rtol=0, atol=1e-4)
        x, when = approach.by_scipy(with_burn(states[0], flown.dv[sample, 0]), 2e4, 2e5)
        assert_allclose([*flyby.state[sample], flyby.time[sample]], [*x, when], rtol=0, atol=1e-4)
    r, v = (np.linalg.norm(part, axis=1) for part in np.split(flown.states[:, 1], 2, axis=1))
    assert_allclose(np.linalg.norm(flown.dv[:, 1], axis=1), v - np.sqrt(mu * (2 / r - 1 / a)), atol=1e-6)
