"""A scenario with a target: the burns, and what errors and real engines make of them."""

import math
from typing import Any

import jax
import numpy as np

from gltgjax.core.status import Status
from gltgjax.environment.bodies import STANDARD_GRAVITY
from gltgjax.scenario import budget, results
from gltgjax.scenario.arrival import Arrival, arrival_at
from gltgjax.scenario.dispersion import errors_of
from gltgjax.scenario.guidance import Guidance
from gltgjax.scenario.initial import start_of
from gltgjax.scenario.problem import problem_of
from gltgjax.scenario.results import Failure
from gltgjax.scenario.solution import Solution
from gltgjax.scenario.source import Source
from gltgjax.scenario.trajectory import NominalFlight
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.search import least_dv
from gltgjax.uncertainty.campaign import Campaign
from gltgjax.uncertainty.precompile import precompile


class Mission:
    """The targeting problem of a scenario, with its errors and its engines."""

    def __init__(self, source: Source) -> None:
        self.source, self.start, scenario = source, start_of(source), source.scenario
        self.names = [burn.name or f"burn {number}" for number, burn in enumerate(scenario.maneuvers, 1)]
        self.problem, self.dynamics, self.body = problem_of(source, self.start, scenario.forces)
        self.errors = errors_of(scenario, self.start, self.dynamics)
        self.isp = scenario.spacecraft.isp_s or (scenario.engine.isp_s if scenario.engine else None)
        if scenario.spacecraft.isp_s and not self.start.mass:
            raise ValueError("spacecraft.mass_kg is missing, and isp_s needs it")
        guided = scenario.engine or scenario.guidance or any(burn.engine for burn in scenario.maneuvers)
        self.guidance = Guidance(source, self.start) if guided else None
        self.notes = [*self.start.notes, *self.dynamics.notes]

    def solve(self) -> Solution:
        """Plan the burns, fly them with the engines if there are any, and carry the errors linearly."""
        start, scenario, target = self.start, self.source.scenario, self.problem.target
        precompile(self.problem, self.errors)
        solved = least_dv(self.problem, tol=scenario.tol)
        plan, arrival = jax.device_get(solved), arrival_at(target, solved.end_time, solved.state)
        tolerances = np.asarray(target.tolerances)
        each = zip(target.rows, arrival.wanted, plan.values, plan.miss * tolerances, tolerances, strict=True)
        rows = [results.Constraint(*row, *numbers) for row, *numbers in each]
        nominal = results.Nominal(
            maneuvers=[results.UnsolvedBurn(name) for name in self.names],
            start=start.state_at(0.0, start.center, start.state),
            iterations=int(plan.iterations),
            target=results.TargetResult(self.body, rows),
        )
        if failure := self._failure(plan, arrival):
            return Solution(nominal, failure, plan)

        end = start.state_at(float(plan.end_time), self.body, plan.state)
        trajectory = NominalFlight(start, self.dynamics, plan.times, plan.dv, end.at_s, scenario.tol)
        guidance, steering = self.guidance.fly(self.problem, solved) if self.guidance else (None, None)
        nominal = nominal._replace(
            dv_total_km_s=plan.dv_total,
            maneuvers=[self._burn(k, plan, trajectory) for k in range(len(plan.dv))],
            target=results.TargetResult(self.body, rows, arrival.goals),
            propellant_kg=self.propellant(plan.dv_total),
            end=end._replace(mu_km3_s2=self.dynamics.bodies[self.body].mu),
            lowest_km=plan.lowest,
            flyby=arrival.flyby,
            eclipses=trajectory.eclipses() if scenario.eclipses else None,
            guidance=guidance,
            estimate_km_s=plan.estimate if np.isfinite(plan.estimate) else None,
        )
        if guidance and guidance.status != Status.OK:
            return Solution(nominal, Failure("guidance", guidance.status), plan, trajectory, steering)
        campaign = sampler = None
        if self.errors:
            campaign = Campaign(self.problem, self.errors, plan=solved, tol=scenario.tol)
            nominal = nominal._replace(linear=budget.linear_budget(campaign))
            sampler = budget.sampler_of(campaign, self.names, arrival, self.propellant)
        return Solution(nominal, None, plan, trajectory, steering, campaign, sampler)

    def propellant(self, dv: float) -> float:
        """The mass that a delta-v takes, by the rocket equation; NaN without a mass and an Isp."""
        if not (self.start.mass and self.isp and np.isfinite(dv)):
            return math.nan
        return -self.start.mass * np.expm1(-dv / (self.isp * STANDARD_GRAVITY))

    def _burn(self, k: int, plan: Any, trajectory: NominalFlight) -> results.Burn:
        table, reference, at, dv = self.source.scenario.maneuvers[k], None, plan.times[k], plan.dv[k]
        if given := table.reference:
            sizes = np.linalg.norm(np.array([given.dv_km_s, dv - given.dv_km_s]), axis=1)
            reference = results.ReferenceBurn(given.source, given.dv_km_s, *sizes)
        size = float(np.linalg.norm(dv))
        local = trajectory.in_vnb(at, plan.states[k], dv) if size else (None, None)
        return results.Burn(self.names[k], at, self.start.utc(at), dv, size, table.cleanup, reference, *local)

    def _failure(self, plan: Plan, arrival: Arrival) -> Failure | None:
        table, goals, lowest = self.source.scenario.target, self.problem.target.goals, float(plan.lowest)
        if plan.ok:
            late = table and table.within_s and plan.end_time > table.within_s
            return Failure("arrival", Status.EVENT_NOT_FOUND, float(plan.end_time)) if late else None
        # The aim point may itself be an impact, although the iteration never gets near to it.
        if not lowest >= 0 and arrival.flyby and {"b_dot_t", "b_dot_r"} <= goals.keys():
            disc = np.fmax(arrival.flyby.impact_radius_km, arrival.flyby.body_radius_km)
            if math.hypot(goals["b_dot_t"], goals["b_dot_r"]) < disc:
                return Failure("targeting", Status.IMPACT, lowest_km=lowest, impact_radius_km=disc)
        return Failure("targeting", Status(int(plan.status)), lowest_km=lowest)
