"""Flights at a target: the goals as stated, the flyby, and B-plane ellipses."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gltgjax.core.drivers import host_or_jit
from gltgjax.dispersion import statistics
from gltgjax.formats.units import keyed
from gltgjax.goals.quantities import KINDS
from gltgjax.goals.target import Target, as_stated
from gltgjax.results.dispersion import DeliveryEllipse
from gltgjax.results.nominal import ConstraintResult, FlybyGeometry, GoalResult, TargetResult
from gltgjax.scenario.initial import Start
from gltgjax.scenario.orbits import orbit_of
from gltgjax.targeting.problem import Problem
from gltgjax.twobody.osculating import impact_parameter, speed_at_infinity

_OPEN = 1e29  # a range has no end beyond this, nor below its inverse


def target_result(
    problem: Problem, plan: Any, number: int, name: str, body: str, start: Start
) -> TargetResult:
    """What a plan achieves at one of its problem's targets."""
    target, time, x = problem.targets[number], plan.target_times[number], plan.target_states[number]
    rows, goals, flyby = _measured_at(target, np.asarray(time), x)
    found = TargetResult(
        name=name,
        after=problem.afters[number] + 1,
        body=body,
        rows=rows,
        goals=goals,
        flyby=flyby,
        frame=target.frame,
    )
    if not plan.ok:
        return found
    state = start.state_at(float(time), body, x).replace(mu_km3_s2=float(target.mu))
    orbit = {key: value[0] for key, value in orbit_of(target, time, x[:, None]).items()}
    passes = target.is_flyby and flyby and flyby.v_inf_km_s > 0
    return found.replace(state=state, orbit=None if passes or start.three_body else orbit)


@host_or_jit
def _measured_at(
    target: Target, t: Any, x: Any
) -> tuple[list[ConstraintResult], list[GoalResult], FlybyGeometry | None]:
    """A target's rows, goals and flyby at the state `x` about its body, `t` seconds after the start."""
    own, flyby = target.constraints(), None
    measured = own.goal_functions.measure(t[None], x[:, None], True)
    values = own.pick(measured).values
    sources = [(goals, label) for name, goals in target.formulated for label in KINDS[name].rows.values()]
    numbers = map(np.ravel, (own.wanted, values, own.difference(values), own.tolerances))
    rows = [
        ConstraintResult(
            name=name,
            unit=unit,
            wanted=wanted,
            achieved=value,
            miss=miss,
            tolerance=tolerance,
            stands_for=goals,
            label=label,
        )
        for (name, unit), (goals, label), wanted, value, miss, tolerance in zip(
            target.rows, sources, *numbers, strict=False
        )
    ]
    achieved = {name: value.T for name, value in as_stated(target, own.goal_functions, measured).items()}
    v_inf = speed_at_infinity(x, target.mu)
    if target.is_flyby or (target.is_entry and v_inf > 0):
        b_dot_t, b_dot_r, periapsis = measured.values[
            own.goal_functions.rows("b_dot_t", "b_dot_r", "periapsis_radius"), 0
        ]
        disc = impact_parameter(target.mu, target.radius, v_inf)
        flyby = FlybyGeometry(
            b_dot_t_km=b_dot_t,
            b_dot_r_km=b_dot_r,
            v_inf_km_s=v_inf,
            periapsis_radius_km=periapsis,
            impact_radius_km=disc,
            body_radius_km=target.radius,
        )
    return rows, [goal.replace(achieved=column[0]) for goal, column in _goals(target, achieved)], flyby


def goal_columns(target: Target, achieved: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A column for each component of a goal, given `Target.achieved` of some flights on axis 0."""
    return {keyed(goal.name, goal.unit): column for goal, column in _goals(target, achieved)}


def _goals(target: Target, achieved: Mapping[str, Any]) -> Iterator[tuple[GoalResult, np.ndarray]]:
    """Each component as it is stated, and what the flights achieve. Angles are within π of the wanted."""
    for name, kind in KINDS.items():
        if name in target.goals:
            wanted = np.ravel(np.asarray(target.goals[name]))
            found = np.asarray(achieved[name]).reshape((-1, len(wanted)))
            if kind.wraps:
                found = wanted + (found - wanted + np.pi) % (2 * np.pi) - np.pi
            least, most = (
                None if abs(end) > _OPEN or 0 < end < 1 / _OPEN else float(end)
                for end in target.ranges.get(name, (-np.inf, np.inf))
            )
            for (row, label), value, values in zip(kind.rows.items(), wanted, found.T, strict=True):
                value = math.nan if name in target.ranges else value
                stated = GoalResult(
                    name=row,
                    unit=kind.unit.symbol,
                    wanted=value,
                    achieved=math.nan,
                    min=least,
                    max=most,
                    label=label,
                )
                yield stated, values


@host_or_jit
def ellipse_of(mean: np.ndarray, covariance: np.ndarray, impact_radius: Any) -> DeliveryEllipse:
    """The one-sigma ellipse of a Gaussian in (B·T, B·R, time), and how much of it hits the body."""
    major, minor, angle = map(float, statistics.ellipse(covariance[:2, :2]))
    probability = float(statistics.impact_probability(mean[:2], covariance[:2, :2], impact_radius))
    return DeliveryEllipse(
        b_dot_t_km=mean[0],
        b_dot_r_km=mean[1],
        semi_major_km=major,
        semi_minor_km=minor,
        angle_rad=angle,
        time_sigma_s=math.sqrt(max(covariance[2, 2], 0)),
        periapsis_time_s=mean[2],
        impact_probability=probability,
    )
