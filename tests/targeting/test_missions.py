"""Whole missions in Python: gravity assists, and derivatives against central differences."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import gltgjax as gj
from gltgjax.environment.bodies import BODIES
from gltgjax.formats.text import read_toml
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.shipped import example

MU = 398600.4418
X0 = np.array([5000.0, -5500, 300, 5.5, 5.2, 2.1])


def raising(numbers):
    """A given burn, a directed one at an apsis that a range drives, and a free one at a node."""
    j2, given, far, tilt, speed = numbers
    burns = [
        gj.Maneuver(200.0, dv=[given, 0.01, 0.0]),
        gj.Maneuver("periapsis", direction="velocity"),
        gj.Maneuver("descending_node"),
    ]
    targets = [gj.Target(MU, apoapsis_radius={"min": far}, after=1), gj.Target(MU, i=tilt, period=20000.0)]
    return gj.Problem(
        gj.ZonalGravity(MU, 6378.137, [j2]), X0 * (1 + speed * (np.arange(6) > 2)), 0.0, burns, targets
    )


def assert_derivatives(problem_at, numbers, steps):
    plan = gj.least_dv(problem_at(numbers))
    assert plan.ok
    found = jax.grad(lambda numbers: gj.least_dv(problem_at(numbers)).dv_total)(numbers)
    ends = [
        [gj.solve(problem_at(numbers + s * step), guess=plan).dv_total for s in (1, -1)]
        for step in np.diag(steps)
    ]
    expected = -np.diff(ends)[:, 0] / (2 * np.array(steps))
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_the_derivatives_of_events_directions_and_ranges():
    assert_derivatives(raising, np.array([1.08e-3, 0.05, 26000.0, 0.2, 0.0]), [1e-5, 1e-4, 1.0, 1e-4, 1e-5])


@pytest.mark.slow
def test_the_derivatives_of_a_correction_and_a_capture():
    mars = prepare("mars-capture").problem

    def problem_at(numbers):
        day, aim, far, speed = numbers
        burns = [gj.Maneuver(86400 * day), gj.Maneuver("periapsis", body="Mars", direction="anti_velocity")]
        approach = gj.Target(mars.target.mu, body="Mars", b_dot_t=0.0, b_dot_r=aim, after=0)
        targets = [approach, gj.Target(mars.target.mu, body="Mars", apoapsis_radius=far)]
        return gj.Problem(mars.force, mars.x0 + speed * np.eye(6)[3], mars.t0, burns, targets)

    assert_derivatives(problem_at, np.array([15.0, -7000.0, 12000.0, 0.0]), [0.01, 2.0, 5.0, 3e-7])


@pytest.mark.slow
def test_a_least_height_that_binds_is_paid_for_by_the_burn_after_or_else_named():
    scenario = read_toml(example("galileo"))
    scenario["targets"][0]["periapsis_altitude_km"] = {"min": 17000}
    summary = gj.run(scenario, samples=0).summary
    assert summary["targets"][0]["goals"][0]["achieved"] == pytest.approx(17000, abs=1e-3)
    assert summary["maneuvers"][1]["magnitude_km_s"] > 0.01

    del scenario["maneuvers"][1:]
    scenario["targets"][1]["after"] = "TCM-1"
    assert (
        "the flyby Venus would have to pass below its least height, at about 16,4"
        in gj.run(scenario).summary["message"]
    )


def cassini():
    """Venus, the Earth and Jupiter on Cassini's dates, from a start that was made to suit them on conics."""
    dates = [
        gj.time.parse_epoch(date) for date in ("1999-06-24T20:30", "1999-08-18T03:28", "2000-12-30T10:05")
    ]
    t0, names, sun = dates[0] - 100 * 86400, ["Venus", "Earth", "Jupiter"], BODIES["Sun"]
    ephemeris = gj.Ephemeris.load(names, t0, dates[-1] + 1e7, center="Sun")
    venus, earth = (
        np.asarray(ephemeris.state(name, date)) for name, date in zip(names[:2], dates, strict=False)
    )
    leaving = gj.lambert(venus[:3], earth[:3], dates[1] - dates[0], sun.mu).v1 - venus[3:]
    arriving = Rotation.from_rotvec(
        0.5 * np.cross(venus[:3], venus[3:]) / np.linalg.norm(np.cross(venus[:3], venus[3:]))
    )
    x0 = gj.kepler(venus + np.r_[2e4, 0, 0, arriving.as_matrix() @ leaving], t0 - dates[0], sun.mu)
    force = gj.ZonalGravity(sun.mu, sun.radius) + gj.ThirdBodies(ephemeris, names)
    goals = [{"periapsis_altitude": {"min": 300}}] * 2 + [{"b_dot_t": 1e7, "b_dot_r": 0.0}]
    targets = [
        gj.Target(BODIES[name].mu, body=name, after=k, periapsis_time=date - t0, **own)
        for k, (name, date, own) in enumerate(zip(names, dates, goals, strict=True))
    ]
    return gj.Problem(force, x0, t0, [gj.Maneuver(day * 86400.0) for day in (5, 110, 170)], targets)


@pytest.mark.slow
def test_a_chain_that_is_too_sensitive_for_single_shooting_meets_its_goals_in_one_flight():
    problem = cassini()
    plan = gj.least_dv(problem)
    assert plan.ok and plan.dv_total < 0.05
    # Each leg, flown again alone and more tightly, ends where the next begins.
    times, states = [0.0, *plan.times], [problem.x0, *(plan.states + np.pad(plan.dv, ((0, 0), (3, 0))))]
    for k in range(3):
        flight = gj.propagate(
            problem.force, states[k], problem.t0 + times[k], problem.t0 + times[k + 1], tol=1e-14
        )
        assert_allclose(flight.state[:3], plan.states[k, :3], rtol=0, atol=0.5)
    assert np.abs(problem.target.miss(plan.end_time, plan.state)).max() <= 1
    assert np.abs(plan.transitions[2] @ plan.transitions[1]).max() > 1e10
