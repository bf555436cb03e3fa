"""Flights at a target: the goals as stated, the flyby, and B-plane ellipses."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gltgjax.core.drivers import host_or_jit
from gltgjax.dispersion import statistics
from gltgjax.scenario.initial import Start
from gltgjax.scenario.orbits import orbit_of
from gltgjax.scenario.results import Constraint, Ellipse, Flyby, Goal, TargetResult
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.quantities import KINDS
from gltgjax.targeting.target import Target, as_stated
from gltgjax.twobody.osculating import impact_parameter, speed_at_infinity

_OPEN = 1e29  # a range has no end beyond this, nor below its inverse


def target_result(
    problem: Problem, plan: Any, number: int, name: str, body: str, start: Start
) -> TargetResult:
    """What a plan achieves at one of its problem's targets."""
    target, time, x = problem.targets[number], plan.target_times[number], plan.target_states[number]
    rows, goals, flyby = _measured_at(target, np.asarray(time), x)
    found = TargetResult(name, problem.afters[number] + 1, body, rows, goals, flyby=flyby, frame=target.frame)
    if not plan.ok:
        return found
    state = start.state_at(float(time), body, x)._replace(mu_km3_s2=float(target.mu))
    orbit = {key: value[0] for key, value in orbit_of(target, time, x[:, None]).items()}
    return found._replace(state=state, orbit=None if flyby and flyby.v_inf_km_s > 0 else orbit)


@host_or_jit
def _measured_at(target: Target, t: Any, x: Any) -> tuple[list[Constraint], list[Goal], Flyby | None]:
    """A target's rows, goals and flyby at the state `x` about its body, `t` seconds after the start."""
    own, flyby = target.constraints(), None
    measured = own.catalogue.measure(t[None], x[:, None], True)
    values = own.pick(measured).values
    sources = [goals for name, goals in target.posed for _ in KINDS[name].rows]
    each = zip(target.rows, own.wanted, values, own.difference(values), own.tolerances, sources, strict=False)
    rows = [Constraint._make([*row, *np.ravel(numbers), goals]) for row, *numbers, goals in each]
    achieved = {name: value.T for name, value in as_stated(target, own.catalogue, measured).items()}
    if target.is_flyby:
        b_dot_t, b_dot_r, periapsis = measured.values[
            own.catalogue.rows("b_dot_t", "b_dot_r", "periapsis_radius"), 0
        ]
        v_inf = speed_at_infinity(x, target.mu)
        disc = impact_parameter(target.mu, target.radius, v_inf)
        flyby = Flyby(*map(float, (b_dot_t, b_dot_r, v_inf, periapsis, disc, target.radius)))
    return rows, [goal._replace(achieved=goal.achieved[0]) for goal in goals_of(target, achieved)], flyby


def goals_of(target: Target, achieved: Mapping[str, Any]) -> Iterator[Goal]:
    """The goals, given `Target.achieved` of some flights on axis 0. Angles are within π of the wanted."""
    for name, kind in KINDS.items():
        if name in target.goals:
            wanted = np.ravel(np.asarray(target.goals[name]))
            found = np.asarray(achieved[name]).reshape((-1, len(wanted)))
            if kind.wraps:
                found = wanted + (found - wanted + np.pi) % (2 * np.pi) - np.pi
            ends = [
                None if abs(end) > _OPEN or 0 < end < 1 / _OPEN else float(end)
                for end in target.ranges.get(name, ())
            ]
            for row, value, values in zip(kind.rows, wanted, found.T, strict=True):
                yield Goal(row, kind.unit, math.nan if ends else value, values, *ends)


@host_or_jit
def ellipse_of(mean: np.ndarray, covariance: np.ndarray, impact_radius: Any) -> Ellipse:
    """The one-sigma ellipse of a Gaussian in (B·T, B·R, time), and how much of it hits the body."""
    major, minor, angle = map(float, statistics.ellipse(covariance[:2, :2]))
    probability = float(statistics.impact_probability(mean[:2], covariance[:2, :2], impact_radius))
    time_sigma = math.sqrt(max(covariance[2, 2], 0))
    return Ellipse(mean[0], mean[1], major, minor, angle, time_sigma, mean[2], probability)
