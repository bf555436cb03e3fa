"""The approach to an oblate planet, with its first two burns aimed wide."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from tests.dispersion.approach import FORCE, MU, RADIUS, X0, by_scipy, errors
from tests.scenario.scenarios import APPROACH, changed

TARGET = gj.Target(MU, radius=RADIUS, b_dot_t=-6800.0, b_dot_r=-2900.0, periapsis_time=1.62e5)
AIMS = np.array([[-9000.0, -4000.0], [-7200.0, -2500.0], [-6800.0, -2900.0]])
TIMES = 2e4, 7e4, 1.1e5


def problem(aims=AIMS, target=TARGET, **second):
    burns = [
        gj.Maneuver(TIMES[0], aim=aims[0]),
        gj.Maneuver(TIMES[1], aim=aims[1], **second),
        gj.Maneuver(TIMES[2], cleanup=True),
    ]
    return gj.Problem(FORCE, X0, 0.0, burns, target)


def b_plane(x):
    """B·T and B·R, from the textbook's vectors."""
    h = np.cross(x[:3], x[3:])
    e, speed = (
        np.cross(x[3:], h) / MU - x[:3] / np.linalg.norm(x[:3]),
        np.sqrt(x[3:] @ x[3:] - 2 * MU / np.linalg.norm(x[:3])),
    )
    s = (e + speed / MU * np.cross(h, e)) / (e @ e)
    t = np.cross(s, [0, 0, 1]) / np.hypot(*s[:2])
    return np.array([t, np.cross(s, t)]) @ np.cross(s, h) / speed


@pytest.mark.parametrize("solver", [gj.solve, gj.least_dv])
def test_each_burn_leads_to_its_own_aim_point(solver):
    plan, x, now = solver(problem()), X0, 0.0
    assert plan.ok
    for time, dv, aim in zip(TIMES, np.asarray(plan.dv), AIMS, strict=True):
        x, now = by_scipy(x, now, time)[0] + np.pad(dv, (3, 0)), time
        assert_allclose(b_plane(by_scipy(x, now, 1.62e5)[0]), aim, atol=2e-3)
    assert_allclose(plan.dv_total, np.linalg.norm(plan.dv, axis=1).sum())


def test_dispersed_flights_follow_the_walk():
    usual = errors()
    faults = gj.Errors(usual.start, knowledge=usual.knowledge[0], execution=usual.execution)
    campaign = gj.Campaign(problem(), faults)
    flown, linear = campaign.monte_carlo(1000), campaign.linear()
    assert flown.ok.all()
    assert not flown.adaptive.any()
    assert_allclose(linear.aims[1:, :2], AIMS, atol=2e-3)
    for k, aim in enumerate(AIMS):
        points = flown.b_plane[:, k, :2]
        assert np.all(np.abs(points.mean(axis=0) - aim) < 4 * points.std(axis=0) / np.sqrt(1000))
        assert_allclose(flown.ellipse(k)[0], linear.ellipse(k)[0], rtol=0.1)
    # What the first burn was meant to do, from the estimate, and what it did.
    aimed = flown.estimates[0, 0] + np.pad(flown.commanded[0, 0], (3, 0))
    assert_allclose(b_plane(by_scipy(aimed, TIMES[0], 1.62e5)[0]), AIMS[0], atol=2e-3)
    real = flown.states[0, 0] + np.pad(flown.dv[0, 0], (3, 0))
    assert_allclose(b_plane(by_scipy(real, TIMES[0], 1.62e5)[0]), flown.b_plane[0, 0, :2], atol=0.05)


def after_a_waypoint(aims=AIMS):
    """The walk comes after an earlier target, which leaves its burn some freedom."""
    waypoint = gj.Target(MU, radius=RADIUS, after=0, at=1e4, c3=8.84)
    burns = [gj.Maneuver(at, aim=aim) for at, aim in zip(TIMES, aims[:2], strict=False)]
    burns = [gj.Maneuver(5e3), *burns, gj.Maneuver(TIMES[2], cleanup=True)]
    return gj.Problem(FORCE, X0, 0.0, burns, [waypoint, TARGET])


@pytest.mark.slow
def test_aim_points_may_come_before_a_later_target():
    campaign = gj.Campaign(after_a_waypoint(), gj.Errors(errors().start, execution=errors().execution))
    plan, x, now = campaign.plan, X0, 0.0
    assert plan.ok and np.abs(plan.miss).max() <= 1
    assert_allclose(plan.target_times, [1e4, 1.62e5])
    for time, dv, aim in zip(plan.times, np.asarray(plan.dv), [None, *AIMS], strict=True):
        x, now = by_scipy(x, now, time)[0] + np.pad(dv, (3, 0)), time
        assert aim is None or np.allclose(b_plane(by_scipy(x, now, 1.62e5)[0]), aim, rtol=0, atol=2e-3)
    points = campaign.monte_carlo(1000).b_plane[:, 1:, :2]
    assert np.all(np.abs(points.mean(axis=0) - AIMS) < 4 * points.std(axis=0) / np.sqrt(1000))

    def dv99(shift):
        return campaign.moved(after_a_waypoint(AIMS + shift * np.eye(3, 2))).monte_carlo(300).dv99()

    assert_allclose(jax.grad(dv99)(0.0), (dv99(10.0) - dv99(-10.0)) / 20, rtol=0.02)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gj.Problem(FORCE, X0, 0.0, [gj.Maneuver(2e4, aim=AIMS[0])], TARGET), "is the last before"),
        (lambda: problem(target=gj.Target(MU, periapsis_radius=4000.0, at=1.62e5)), "one value each of B·T"),
        (lambda: problem(magnitude=0.01), "maneuver 2 needs a fixed time, and a free size"),
        (lambda: problem(AIMS * np.nan), "aim must be a finite"),
    ],
)
def test_an_aim_that_has_no_meaning_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def scenario(b_dot_t):
    aim = {"b_dot_t_km": b_dot_t, "b_dot_r_km": -1000}
    return changed(APPROACH, maneuvers=[{"name": "wide", "at_hours": 5, "aim": aim}, {"at_hours": 30}])


def test_the_summary_and_the_plot_show_the_walk():
    result = gj.run(scenario(-12000), samples=100)
    assert result.summary["maneuvers"][0]["aim_km"] == [-12000, -1000]
    assert_allclose(result.summary["monte_carlo"]["maneuvers"][0]["b_plane"]["b_dot_t_km"], -12000, atol=100)
    (walk,) = (line for line in gj.plots.b_plane(result).lines if line.get_label() == "aim of each burn")
    assert_allclose(walk.get_xydata()[0, 0] / walk.get_xydata()[0, 1], 12)


@pytest.mark.slow
def test_an_aim_point_on_the_body_is_named():
    summary = gj.run(scenario(-1000)).summary
    assert not summary["converged"]
    assert summary["message"].startswith("The aim point of wide is an impact")
