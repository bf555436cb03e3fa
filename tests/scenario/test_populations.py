"""Which samples each statistic is of, from made-up columns of a correction, a flyby and a capture."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gltgjax.formats.units import END_KEYS
from gltgjax.results.nominal import FlybyGeometry, GoalResult, TargetResult
from gltgjax.scenario.budget import sampler_of
from gltgjax.scenario.columns import PLANE_KEYS, prefixed
from gltgjax.scenario.orbits import ORBIT_KEYS
from gltgjax.scenario.statistics import burn_keys

COUNT = 1000
LOST, HIT, STRANDED, LATE = 0, 1, 2, 3  # the failures: before any burn, at the flyby, after it, at the end
ESCAPED = 4  # does not fail, but has no apoapsis
PLANNED = np.array([[0.01, 0.0, 0.0], [0.0, -1.0, 0.0]])
FLYBY = FlybyGeometry(
    b_dot_t_km=7000,
    b_dot_r_km=0,
    v_inf_km_s=3,
    periapsis_radius_km=4000,
    impact_radius_km=6000,
    body_radius_km=3396,
)
AIM, *GOALS = (
    GoalResult(name=name, unit=unit, wanted=value, achieved=value)
    for name, unit, value in [("b_dot_t", "km", 7000), ("e", "", 0.5), ("apoapsis_radius", "km", 12000)]
)
APPROACH = TargetResult(name="Approach", after=1, body="Mars", rows=[], goals=[AIM], flyby=FLYBY)
CAPTURE = TargetResult(
    name="Capture", after=2, body="Mars", rows=[], goals=GOALS, orbit=dict.fromkeys(ORBIT_KEYS, 1.0)
)
OK = np.arange(COUNT) > LATE


@pytest.fixture
def columns():
    """Each failed sample is far from the others in all that it reached, so any mean shows it."""
    random = np.random.default_rng(0)
    first = [*burn_keys(1), *prefixed("after1", PLANE_KEYS), *prefixed("target1", PLANE_KEYS)]
    second = [*burn_keys(2), *prefixed("target2", ORBIT_KEYS), "e", "apoapsis_radius_km", *END_KEYS]
    columns = {key: random.normal(size=COUNT) + 100.0 * ~OK for key in first + second}
    for key in first:
        columns[key][LOST] = np.nan
    for key in second:
        columns[key][[LOST, HIT, STRANDED]] = np.nan
    for key in ("apoapsis_radius_km", "target2_apoapsis_radius_km"):
        columns[key][ESCAPED] = np.nan
    for key in burn_keys(1):
        columns[key][-10:] = 0.0
    status = ["not_converged", "impact", "event_not_found", "impact"] + ["ok"] * OK.sum()
    total = sizes(columns, 1) + sizes(columns, 2)
    return columns | {"ok": OK, "status": np.array(status), "dv_total_km_s": total}


def vectors(columns, keys):
    return np.column_stack([columns[key] for key in keys])


def sizes(columns, burn):
    return np.linalg.norm(vectors(columns, burn_keys(burn)), axis=1)


def concluded(columns, last=CAPTURE):
    """The budget and the data of its plots, by a campaign that has only what the statistics read."""
    phases = [SimpleNamespace(burns=[k], targets=[k]) for k in range(2)]
    plan = SimpleNamespace(dv=PLANNED, state=np.array([7000.0, 0, 0, 0, 3, 0]))
    problem = SimpleNamespace(phases=lambda: phases, target=SimpleNamespace(is_entry=False))
    campaign = SimpleNamespace(vehicle=None, is_guided=False, problem=problem, plan=plan)
    sampler = sampler_of(campaign, ["TCM", "MOI"], [APPROACH, last], True, lambda dv: np.nan)
    found = sampler.statistics(COUNT)
    for block in (slice(3), slice(3, None)):
        found.add(found.of_block({key: column[block] for key, column in columns.items()}))
    return sampler.conclude(found)


def spread(values):
    return pytest.approx({"mean": values.mean(), "sigma": values.std(ddof=1), "samples": len(values)})


def test_delta_v_is_averaged_without_the_failures_and_ranked_with_them(columns):
    budget, _ = concluded(columns)
    found = [budget, *budget.maneuvers]
    for dv, size in zip(found, [columns["dv_total_km_s"], sizes(columns, 1), sizes(columns, 2)], strict=True):
        assert_allclose([dv.dv_mean_km_s, dv.dv_sigma_km_s], [size[OK].mean(), size[OK].std(ddof=1)])
        assert_allclose(dv.dv99_km_s, np.quantile(np.where(OK, size, 1e9), 0.99))


def test_the_rms_and_the_count_of_a_burn_leave_out_failures_that_made_it(columns):
    budget, _ = concluded(columns)
    assert [burn.made for burn in budget.maneuvers] == [OK.sum() - 10, OK.sum()]
    for k, burn in enumerate(budget.maneuvers):
        errors = vectors(columns, burn_keys(k + 1))[OK] - PLANNED[k]
        square = np.sum(errors.mean(axis=0) ** 2 + errors.var(axis=0, ddof=1))
        assert_allclose(burn.dv_rms_km_s, np.sqrt(square))


def test_goals_and_orbits_are_of_the_samples_that_did_not_fail(columns):
    budget, plots = concluded(columns)
    approach, capture = budget.targets
    assert dict(approach.goals["b_dot_t_km"]) == spread(columns["target1_b_dot_t_km"][OK])
    assert dict(capture.orbit["period_s"]) == spread(columns["target2_period_s"][OK])
    assert dict(budget.goals["e"]) == spread(columns["e"][OK])
    assert_array_equal(np.isfinite(plots.apsides_km[1][:, 0]), OK)


def test_a_figure_that_a_sample_lacks_has_its_own_count(columns):
    budget, _ = concluded(columns)
    bound = slice(ESCAPED + 1, None)
    assert dict(budget.goals["apoapsis_radius_km"]) == spread(columns["apoapsis_radius_km"][bound])
    assert dict(budget.targets[1].orbit["apoapsis_radius_km"]) == spread(
        columns["target2_apoapsis_radius_km"][bound]
    )


def test_the_end_state_is_of_the_samples_that_did_not_fail(columns):
    budget, plots = concluded(columns, CAPTURE.replace(goals=[]))
    ends = vectors(columns, END_KEYS)[OK]
    assert_allclose(budget.end.mean, ends.mean(axis=0))
    assert_allclose(budget.end.covariance, np.cov(ends.T))
    assert_array_equal(np.isfinite(plots.end_rtn_km[:, 0]), OK)


def test_an_ellipse_is_of_every_sample_that_reached_its_plane(columns):
    budget, plots = concluded(columns)
    for name, ellipse in {
        "after1": budget.maneuvers[0].b_plane,
        "target1": budget.targets[0].b_plane,
    }.items():
        points = vectors(columns, prefixed(name, PLANE_KEYS[:2]))[LOST + 1 :]
        assert ellipse.samples == COUNT - 1
        assert_allclose([ellipse.b_dot_t_km, ellipse.b_dot_r_km], points.mean(axis=0))
        assert_allclose(
            [ellipse.semi_minor_km, ellipse.semi_major_km], np.linalg.eigvalsh(np.cov(points.T)) ** 0.5
        )
    assert np.isfinite(plots.b_plane_km[0][HIT]).all()


def test_when_every_sample_fails_only_the_ellipses_have_values(columns):
    budget, _ = concluded(columns | {"ok": np.zeros(COUNT, bool)})
    burn, goal = budget.maneuvers[0], budget.goals["e"]
    assert np.isnan([budget.dv_mean_km_s, burn.dv_rms_km_s, goal.mean, goal.sigma]).all()
    assert (burn.made, goal.samples, burn.b_plane.samples) == (0, 0, COUNT - 1)
    assert burn.b_plane.semi_major_km > 0
