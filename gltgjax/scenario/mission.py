"""A scenario with burns: their plan, and what errors and real engines make of them."""

import functools
import math
from typing import Any

import jax
import numpy as np

from gltgjax.core.drivers import to_device
from gltgjax.core.messages import within
from gltgjax.core.status import Status
from gltgjax.dispersion.campaign import Campaign
from gltgjax.dispersion.precompile import precompile
from gltgjax.dispersion.validation import check_solved
from gltgjax.results.details import Details
from gltgjax.results.nominal import Nominal, Optimality, PlannedBurn, ReferenceBurn, Shortfall, TargetResult
from gltgjax.runtime.watch import tell, watching
from gltgjax.scenario import budget
from gltgjax.scenario.arrival import target_result
from gltgjax.scenario.dispersion import errors_of, parameter_names
from gltgjax.scenario.failure import failure_of
from gltgjax.scenario.guidance import GuidedStages
from gltgjax.scenario.knowledge import navigation_result
from gltgjax.scenario.libration import flight_start, rotating_view
from gltgjax.scenario.problem import burn_names, problem_of
from gltgjax.scenario.propellant import propellant_for
from gltgjax.scenario.solution import Failure, Solution
from gltgjax.scenario.source import Source
from gltgjax.scenario.thrust import Thrusters
from gltgjax.scenario.trajectory import NominalFlight
from gltgjax.search.least_dv import least_dv
from gltgjax.search.primer import primer_of
from gltgjax.targeting.plan import Plan
from gltgjax.thrust.plan import ThrustPlan
from gltgjax.thrust.vehicle import Vehicle


class Mission:
    """The targeting problem of a scenario, with its errors and its engines.

    `time_limit` is the seconds that the search for its plan may take.
    """

    kind = "a scenario with maneuvers"
    parts = ("problem", "errors", "plan", "campaign")

    def __init__(self, source: Source, time_limit: float | None = None) -> None:
        self.time_limit = time_limit
        self.source, self.start, scenario = source, flight_start(source), source.scenario
        self.names = burn_names(scenario)
        self.problem, self.dynamics, self.targets = problem_of(source, self.start, scenario.forces)
        last = next((own for own in reversed(self.targets) if own.key), self.targets[-1])
        self.errors = errors_of(source, self.start, self.dynamics, last.body)
        self.isp = scenario.spacecraft.isp_s or (scenario.engine.isp_s if scenario.engine else None)
        if scenario.spacecraft.isp_s and not self.start.mass:
            raise ValueError("spacecraft.mass_kg is missing, and isp_s needs it")
        thrusts = any(burn.thrust for burn in scenario.maneuvers)
        guided = (
            scenario.engine
            or any(burn.engine for burn in scenario.maneuvers)
            or (scenario.guidance and not thrusts)
        )
        if guided and (self.problem.biased or not self.problem.is_simple):
            raise ValueError(
                "engine: guidance flies burns at stated times and in free directions, to one aim point; "
                "for this mission give the maneuvers `thrust`, or for its propellant alone spacecraft.isp_s"
            )
        if guided and thrusts:
            raise ValueError("engine: guidance flies a plan of impulses, so no maneuver can have thrust too")
        if thrusts and scenario.guidance and not self.errors:
            raise ValueError(
                "guidance of maneuvers with thrust needs errors to correct; add an [execution] table"
            )
        self.thrusters = Thrusters(scenario, self.start, self.problem) if thrusts else None
        if scenario.spacecraft.propellant_kg and not (self.start.mass and (self.isp or thrusts)):
            raise ValueError("spacecraft.propellant_kg needs mass_kg and isp_s")
        self.propellant_on_board = scenario.spacecraft.propellant_kg or math.inf
        self.guidance = GuidedStages(source, self.start) if guided else None
        self.vehicle = self.thrusters.vehicle if self.thrusters else self._of_impulses()
        self.rotating = rotating_view(source, self.start, self.dynamics)
        truth = self.guidance.true_dynamics if self.guidance else None
        notes = [*self.start.notes, *self.dynamics.notes, *(truth.notes if truth else ())]
        self.notes = list(dict.fromkeys(notes))

    def _of_impulses(self) -> Vehicle | None:
        """A vehicle, if a sample's mass can differ from what its delta-v tells, or it may run dry."""
        errors, on_board = self.errors, self.source.scenario.spacecraft.propellant_kg
        if not (errors and (on_board or errors.engine or errors.mass)):
            return None
        if not (self.start.mass and self.isp):
            raise ValueError("errors of the mass or of the Isp need spacecraft.mass_kg and isp_s")
        with within("spacecraft"):
            return Vehicle(self.start.mass, isp=self.isp, propellant=on_board)

    def solve(self) -> Solution:
        """Plan the burns, fly them with the engines if there are any, and carry the errors linearly."""
        start, scenario = self.start, self.source.scenario
        (plan, solved), powered = self._plans, self.thrusters is not None
        targets = self._at_targets(plan)
        nominal = Nominal(
            maneuvers=list(map(PlannedBurn.unsolved, self.names, self._cleanups())),
            start=start.state_at(0.0, start.center, start.state),
            iterations=int(plan.iterations),
            target=targets[-1] if self.targets[-1].key else None,
            targets=targets,
            unfinished=None if plan.finished else True,
        )
        if failure := failure_of(scenario, self.problem, self.targets, plan, targets):
            shortfall = (
                self.thrusters.shortfall(plan) if self.thrusters and failure.step == "thrust" else None
            )
            return Solution(nominal.replace(shortfall=shortfall), failure, plan)
        propellant = float(plan.propellant) if powered else self.propellant(plan.dv_total)
        if (lacking := propellant - self.propellant_on_board) > 0:
            nominal = nominal.replace(shortfall=Shortfall(propellant_kg=lacking))
            return Solution(nominal, Failure("propellant", Status.INFEASIBLE), plan)

        flight = plan.times, plan.dv, float(plan.end_time), scenario.tol, plan.trajectory if powered else None
        trajectory = NominalFlight(start, self.dynamics, *flight)
        targets = list(map(trajectory.with_tide, targets))
        guidance, steering = self.guidance.fly(self.problem, solved) if self.guidance else (None, None)
        nominal = nominal.replace(
            dv_total_km_s=plan.dv_total,
            maneuvers=[self._burn(k, plan, trajectory) for k in range(len(plan.dv))],
            propellant_kg=propellant,
            gravity_loss_km_s=plan.dv_total - solved.dv_total if powered and solved else None,
            target=nominal.target and targets[-1],
            targets=targets,
            end=targets[-1].state,
            lowest_km=plan.lowest,
            unsettled=None if plan.settled else True,
            flyby=targets[-1].flyby,
            eclipses=trajectory.eclipses() if scenario.eclipses else None,
            guidance=guidance,
            estimate_km_s=plan.estimate if not powered and np.isfinite(plan.estimate) else None,
            optimality=None if powered or self.problem.is_given else self._optimality(plan),
        )
        solution = Solution(
            nominal, None, plan, trajectory, Details(steering=steering), rotating=self.rotating
        )
        if guidance and guidance.status != "ok":
            return solution._replace(failure=Failure("guidance", Status[guidance.status.upper()]))
        return self._dispersed(solution)

    @functools.cached_property
    def plan(self) -> Plan | ThrustPlan:
        """That of least delta-v, or with thrusters of least propellant. It may have failed."""
        return to_device(self._plans[0])

    @functools.cached_property
    def campaign(self) -> Campaign:
        """The plan with the errors, which the scenario must have. `ValueError` if the plan has failed."""
        assert self.errors is not None
        check_solved(self.plan, "there is no plan to disperse")
        return Campaign(
            self.problem,
            self.errors,
            plan=self._plans[0] if self.thrusters else self.plan,
            tol=self.source.scenario.tol,
            vehicle=self.vehicle,
            guidance=self.thrusters.guidance if self.thrusters else None,
        )

    @functools.cached_property
    def _plans(self) -> tuple[Any, Any]:
        """The plan to report; and the plan of impulses, if there is one."""
        tol = self.source.scenario.tol
        with watching(self.time_limit):
            precompile(self.problem, None if self.thrusters else self.errors)
            powered = self.thrusters.solve() if self.thrusters else None
            solved: Any = powered.impulsive if powered else least_dv(self.problem, tol=tol)
        if powered and (solved is None or solved.ok):  # else the impulses' own failure says more
            return powered, solved
        return jax.device_get(solved), solved

    def _at_targets(self, plan: Any) -> list[TargetResult]:
        return [
            target_result(self.problem, plan, number, stated.name, stated.body, self.start)
            for number, stated in enumerate(self.targets)
        ]

    def _optimality(self, plan: Plan) -> Optimality:
        found = Optimality(
            found_by=plan.found_by, doubtful=bool(plan.doubtful), linear_estimate_km_s=plan.linear_estimate
        )
        if self.problem.biased or not (plan.settled and plan.dv_total):
            return found
        primer = primer_of(self.problem, plan, np.asarray(self.source.scenario.tol))
        if primer is None:
            return found
        peak = np.argmax(primer.lengths)
        return found.replace(
            primer_peak=primer.lengths[peak], primer_peak_s=primer.times[peak], slopes_km_s2=primer.slopes
        )

    def _dispersed(self, solution: Solution) -> Solution:
        """`solution` with its linear covariance and its sampler, if there are errors.

        An unfinished plan has no sampler: no other run would repeat it, so none could add samples.
        """
        if not self.errors:
            return solution
        tell("Carrying the errors")
        campaign, targets = self.campaign, solution.nominal.targets
        each = bool(self.source.scenario.targets) or not self.problem.is_simple
        linear = budget.linear_budget(campaign, budget.dispersed(targets, each))
        sampler = budget.sampler_of(campaign, self.names, targets, each, self.propellant)
        navigation, history = None, None
        if self.errors.navigation:
            parameters = parameter_names(self.source.scenario, self.problem.force)
            navigation, history = navigation_result(campaign, self.names, parameters)
        return solution._replace(
            nominal=solution.nominal.replace(navigation=navigation),
            details=solution.details.replace(navigation=history),
            linear=linear,
            campaign=campaign,
            sampler=None if solution.nominal.unfinished else sampler,
        )

    def propellant(self, dv: float) -> float:
        """The mass that a delta-v takes, by the rocket equation; NaN without a mass and one Isp."""
        return math.nan if self.thrusters else propellant_for(dv, self.start.mass, self.isp)

    def _cleanups(self) -> list[bool]:
        return (~np.asarray(self.problem.active)).tolist()

    def _burn(self, k: int, plan: Any, trajectory: NominalFlight) -> PlannedBurn:
        table, at, dv = self.source.scenario.maneuvers[k], plan.times[k], plan.dv[k]
        arc = self.thrusters.arc(plan, k) if self.thrusters else None
        burn = PlannedBurn(name=self.names[k], at_s=at, epoch_utc=self.start.utc(at), dv_km_s=None)
        if given := table.reference:
            size, difference = np.linalg.norm(np.array([given.dv_km_s, dv - given.dv_km_s]), axis=1)
            reference = ReferenceBurn(
                source=given.source,
                dv_km_s=np.array(given.dv_km_s),
                magnitude_km_s=size,
                difference_km_s=math.nan if arc else difference,
            )
            burn = burn.replace(reference=reference)
        if arc:
            return burn.replace(magnitude_km_s=plan.magnitudes[k], thrust=arc)
        size = float(np.linalg.norm(dv))
        vnb, body = trajectory.in_vnb(at, plan.states[k], dv, self.problem.rules[k]) if size else (None, None)
        return burn.replace(
            dv_km_s=dv,
            magnitude_km_s=size,
            cleanup=self._cleanups()[k],
            dv_vnb_km_s=vnb,
            vnb_body=body,
            aim_km=[table.aim.b_dot_t_km, table.aim.b_dot_r_km] if table.aim else None,
        )
