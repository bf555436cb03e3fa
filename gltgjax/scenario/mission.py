"""A scenario with burns: their plan, and what errors and real engines make of them."""

import math
from typing import Any

import jax
import numpy as np

from gltgjax.core.status import Status
from gltgjax.dispersion.campaign import Campaign
from gltgjax.dispersion.precompile import precompile
from gltgjax.environment.bodies import STANDARD_GRAVITY
from gltgjax.scenario import budget, results
from gltgjax.scenario.arrival import target_result
from gltgjax.scenario.dispersion import errors_of
from gltgjax.scenario.failure import failure_of
from gltgjax.scenario.guidance import Guidance
from gltgjax.scenario.initial import start_of
from gltgjax.scenario.problem import burn_names, problem_of
from gltgjax.scenario.results import Failure
from gltgjax.scenario.solution import Solution
from gltgjax.scenario.source import Source
from gltgjax.scenario.thrust import Propulsion
from gltgjax.scenario.trajectory import NominalFlight
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.search import least_dv


class Mission:
    """The targeting problem of a scenario, with its errors and its engines."""

    def __init__(self, source: Source) -> None:
        self.source, self.start, scenario = source, start_of(source), source.scenario
        self.names = burn_names(scenario)
        self.problem, self.dynamics, self.targets = problem_of(source, self.start, scenario.forces)
        self.errors = errors_of(scenario, self.start, self.dynamics)
        self.isp = scenario.spacecraft.isp_s or (scenario.engine.isp_s if scenario.engine else None)
        if scenario.spacecraft.isp_s and not self.start.mass:
            raise ValueError("spacecraft.mass_kg is missing, and isp_s needs it")
        guided = scenario.engine or scenario.guidance or any(burn.engine for burn in scenario.maneuvers)
        if guided and (self.problem.biased or not self.problem.is_simple):
            raise ValueError(
                "engine: guidance flies burns at stated times and in free directions, to one aim point; "
                "for the propellant of this mission give spacecraft.isp_s instead"
            )
        thrusts = any(burn.thrust for burn in scenario.maneuvers)
        if guided and thrusts:
            raise ValueError("engine: guidance flies a plan of impulses, so no maneuver can have thrust too")
        self.propulsion = (
            Propulsion(scenario, self.start, self.problem, bool(self.errors)) if thrusts else None
        )
        if scenario.spacecraft.propellant_kg and not (self.start.mass and (self.isp or thrusts)):
            raise ValueError("spacecraft.propellant_kg needs mass_kg and isp_s")
        self.propellant_on_board = scenario.spacecraft.propellant_kg or math.inf
        self.guidance = Guidance(source, self.start) if guided else None
        self.notes = [*self.start.notes, *self.dynamics.notes]

    def solve(self) -> Solution:
        """Plan the burns, fly them with the engines if there are any, and carry the errors linearly."""
        start, scenario = self.start, self.source.scenario
        (plan, solved), powered = self._plans(), self.propulsion is not None
        targets = [
            target_result(self.problem, plan, number, stated.name, stated.body, start)
            for number, stated in enumerate(self.targets)
        ]
        nominal = results.Nominal(
            maneuvers=[results.UnsolvedBurn(name) for name in self.names],
            start=start.state_at(0.0, start.center, start.state),
            iterations=int(plan.iterations),
            target=targets[-1] if self.targets[-1].key else None,
            targets=targets,
        )
        if failure := failure_of(scenario, self.problem, self.targets, plan, targets):
            shortfall = (
                self.propulsion.shortfall(plan) if self.propulsion and failure.step == "thrust" else None
            )
            return Solution(nominal._replace(shortfall=shortfall), failure, plan)
        propellant = float(plan.propellant) if powered else self.propellant(plan.dv_total)
        if (lacking := propellant - self.propellant_on_board) > 0:
            nominal = nominal._replace(shortfall=results.Shortfall(propellant_kg=lacking))
            return Solution(nominal, Failure("propellant", Status.INFEASIBLE), plan)

        flight = plan.times, plan.dv, float(plan.end_time), scenario.tol, plan.trajectory if powered else None
        trajectory = NominalFlight(start, self.dynamics, *flight)
        guidance, steering = self.guidance.fly(self.problem, solved) if self.guidance else (None, None)
        nominal = nominal._replace(
            dv_total_km_s=plan.dv_total,
            maneuvers=[self._burn(k, plan, trajectory) for k in range(len(plan.dv))],
            propellant_kg=propellant,
            gravity_loss_km_s=plan.dv_total - solved.dv_total if powered and solved else None,
            end=targets[-1].state,
            lowest_km=plan.lowest,
            unsettled=not plan.settled,
            flyby=targets[-1].flyby,
            eclipses=trajectory.eclipses() if scenario.eclipses else None,
            guidance=guidance,
            estimate_km_s=plan.estimate if not powered and np.isfinite(plan.estimate) else None,
        )
        if guidance and guidance.status != Status.OK:
            return Solution(nominal, Failure("guidance", guidance.status), plan, trajectory, steering)
        return self._dispersed(Solution(nominal, None, plan, trajectory, steering), solved, targets)

    def _plans(self) -> tuple[Any, Any]:
        """The plan to report; and the plan of impulses, if there is one."""
        precompile(self.problem, self.errors)
        powered = self.propulsion.solve() if self.propulsion else None
        solved: Any = powered.impulsive if powered else least_dv(self.problem, tol=self.source.scenario.tol)
        if powered and (solved is None or solved.ok):  # else the impulses' own failure says more
            return powered, solved
        return jax.device_get(solved), solved

    def _dispersed(self, solution: Solution, plan: Plan, targets: list[results.TargetResult]) -> Solution:
        """`solution` with its linear covariance and its sampler, if there are errors."""
        if not self.errors:
            return solution
        each = bool(self.source.scenario.targets) or not self.problem.is_simple
        campaign = Campaign(self.problem, self.errors, plan=plan, tol=self.source.scenario.tol)
        linear = budget.linear_budget(campaign, budget.dispersed(targets, each))
        return solution._replace(
            nominal=solution.nominal._replace(linear=linear),
            campaign=campaign,
            sampler=budget.sampler_of(campaign, self.names, targets, each, self.propellant),
        )

    def propellant(self, dv: float) -> float:
        """The mass that a delta-v takes, by the rocket equation; NaN without a mass and one Isp."""
        if self.propulsion or not (self.start.mass and self.isp and np.isfinite(dv)):
            return math.nan
        return -self.start.mass * np.expm1(-dv / (self.isp * STANDARD_GRAVITY))

    def _burn(self, k: int, plan: Any, trajectory: NominalFlight) -> results.Burn:
        table, reference, at, dv = self.source.scenario.maneuvers[k], None, plan.times[k], plan.dv[k]
        if self.propulsion and (arc := self.propulsion.arc(plan, k)):
            if given := table.reference:
                reference = results.ReferenceBurn(
                    given.source, given.dv_km_s, math.hypot(*given.dv_km_s), math.nan
                )
            size = plan.magnitudes[k]
            return results.Burn(
                self.names[k], at, self.start.utc(at), None, size, False, reference, thrust=arc
            )
        if given := table.reference:
            sizes = np.linalg.norm(np.array([given.dv_km_s, dv - given.dv_km_s]), axis=1)
            reference = results.ReferenceBurn(given.source, given.dv_km_s, *sizes)
        size = float(np.linalg.norm(dv))
        local = trajectory.in_vnb(at, plan.states[k], dv, self.problem.rules[k]) if size else (None, None)
        aim = np.array([table.aim.b_dot_t_km, table.aim.b_dot_r_km]) if table.aim else None
        cleanup = not np.asarray(self.problem.active)[k]
        burn = results.Burn(self.names[k], at, self.start.utc(at), dv, size, cleanup, reference, *local)
        return burn._replace(aim_km=aim)
