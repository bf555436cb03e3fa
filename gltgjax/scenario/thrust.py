"""Finite burns and low thrust from a scenario's `thrust` tables."""

import jax
import numpy as np

from gltgjax.core.messages import within
from gltgjax.scenario.initial import Start
from gltgjax.scenario.results import Shortfall, ThrustArc, ThrustSegments
from gltgjax.scenario.schema.scenario import Scenario
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.thrust.plan import ThrustPlan
from gltgjax.targeting.thrust.solve import checked_vehicle, least_propellant
from gltgjax.targeting.thrust.thruster import Thruster


class Propulsion:
    """The thrusters of a scenario's maneuvers."""

    def __init__(self, scenario: Scenario, start: Start, problem: Problem, has_errors: bool) -> None:
        self.problem, self.tol, isp = problem, scenario.tol, scenario.spacecraft.isp_s
        thrusters: list[Thruster | None] = []
        if start.mass is None:
            raise ValueError("spacecraft.mass_kg is missing, and thrust needs it")
        for number, burn in enumerate(scenario.maneuvers, 1):
            key, table = f"maneuvers[{number}].thrust", burn.thrust
            if table and burn.window_s and has_errors:
                raise ValueError(
                    f"{key}: errors cannot be flown through a low-thrust arc; "
                    "take out the dispersion, knowledge and execution tables"
                )
            if not (table or burn.cleanup or isp):
                raise ValueError(
                    f"spacecraft.isp_s is missing, and the impulse of maneuvers[{number}] needs it"
                )
            if table is None:
                thrusters.append(None)
            elif own := table.isp_s or isp:
                thrusters.append(Thruster(table.thrust_n, own, segments=table.segments))
            else:
                raise ValueError(f"{key}.isp_s is missing; give it, or spacecraft.isp_s")
        with within("thrust"):
            self.vehicle = checked_vehicle(problem, thrusters, start.mass, isp)

    def solve(self) -> ThrustPlan:
        mass, thrusters, isp = self.vehicle
        return jax.device_get(least_propellant(self.problem, thrusters, mass, isp=isp, tol=self.tol))

    def arc(self, plan: ThrustPlan, burn: int) -> ThrustArc | None:
        """What a maneuver's thruster does, if it has one."""
        if (thruster := self.vehicle.thrusters[burn]) is None:
            return None
        return thrust_arc(plan, burn, float(thruster.thrust_n), float(thruster.isp))

    def shortfall(self, plan: ThrustPlan) -> Shortfall | None:
        if np.isnan(plan.thrust_needed):
            return None
        pairs = zip(self.problem.rules, self.vehicle.thrusters, strict=True)
        _, strongest = max((rule.windowed, float(own.thrust_n)) for rule, own in pairs if own)
        return Shortfall(strongest * (plan.thrust_needed - 1), plan.thrust_needed)


def thrust_arc(plan: ThrustPlan, burn: int, thrust_n: float = np.nan, isp: float = np.nan) -> ThrustArc:
    """What the thruster of a maneuver does. The plan does not hold its full thrust or its Isp."""
    segments = ThrustSegments(*(each[plan.segments.maneuver == burn] for each in plan.segments[1:]))
    flown = plan.ignitions[burn], plan.cutoffs[burn], plan.burnt[burn]
    return ThrustArc(thrust_n, isp, *flown, *plan.axes[burn], segments)
