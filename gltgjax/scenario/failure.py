"""Why a mission has no plan: which of its burns or targets is at fault."""

import math

import jax
import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.status import Status
from gltgjax.goals.target import PERIAPSIS
from gltgjax.results.nominal import TargetResult
from gltgjax.scenario.problem import StatedTarget
from gltgjax.scenario.schema.scenario import Scenario
from gltgjax.scenario.solution import Failure
from gltgjax.search.flyby import periapsis_range
from gltgjax.search.least_dv import least_dv
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.thrust.plan import ThrustPlan


def failure_of(
    scenario: Scenario,
    problem: Problem,
    stated: list[StatedTarget],
    plan: Plan | ThrustPlan,
    targets: list[TargetResult],
) -> Failure | None:
    """What is at fault in a plan, if anything, given the targets as `stated` and as it reaches them."""
    lowest, status = float(plan.lowest), Status(int(plan.status))
    for number, (own, time) in enumerate(zip(stated, plan.target_times, strict=True)):
        if plan.ok and own.table.within_s and time > own.table.within_s:
            return Failure("arrival", Status.EVENT_NOT_FOUND, float(time), number=number)
    if plan.ok:
        return None
    for k, (rule, time) in enumerate(zip(problem.rules, plan.times, strict=True)):
        if rule.event and status == Status.EVENT_NOT_FOUND and np.isnan(float(time)):
            return Failure("event", status, number=k)
    if isinstance(plan, ThrustPlan):
        return Failure("thrust", status, lowest_km=lowest)
    for k, aim in enumerate(burn.aim for burn in scenario.maneuvers):
        flyby = targets[problem.target_of(k)].flyby
        if aim and flyby and math.hypot(aim.b_dot_t_km, aim.b_dot_r_km) < flyby.impact_radius_km:
            return Failure("aim", Status.IMPACT, impact_radius_km=flyby.impact_radius_km, number=k)
    # The aim point may itself be an impact, although the iteration never gets near to it.
    for number, (target, found) in enumerate(zip(problem.targets, targets, strict=True)):
        if not lowest >= 0 and found.flyby and {"b_dot_t", "b_dot_r"} <= target.goals.keys():
            disc = np.fmax(found.flyby.impact_radius_km, found.flyby.body_radius_km)
            if math.hypot(target.goals["b_dot_t"], target.goals["b_dot_r"]) < disc:
                return Failure(
                    "targeting", Status.IMPACT, lowest_km=lowest, impact_radius_km=disc, number=number
                )
    too_low = _too_low(problem, plan, scenario.tol) if plan.finished else None
    return too_low or Failure("targeting", status, lowest_km=lowest)


def _too_low(problem: Problem, failed: Plan, tol: float) -> Failure | None:
    """The flyby whose least height is at fault, found by solving again without that limit."""
    for number, target in enumerate(problem.earlier):
        if not (target.is_flyby and target.ranges.keys() & PERIAPSIS) or np.abs(failed.miss).max() <= 1:
            continue
        lowest = {
            name: {"min": 0.1 * target.radius - (name != "periapsis_radius") * target.radius}
            for name in target.ranges.keys() & PERIAPSIS
        }
        earlier = [
            *problem.earlier[:number],
            target.replace(**lowest),
            *problem.earlier[number + 1 :],
        ]
        plan = jax.device_get(least_dv(replaced(problem, earlier=tuple(earlier)), tol=tol))
        radius = np.linalg.norm(plan.target_states[number, :3])
        better = np.abs(plan.miss).max() <= max(1.0, 0.01 * np.abs(failed.miss).max())
        if better and radius < periapsis_range(jax.device_get(target))[0]:
            return Failure("flyby", Status.INFEASIBLE, lowest_km=radius - float(target.radius), number=number)
    return None
