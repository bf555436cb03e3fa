"""A scenario's vehicle: its finite burns and low thrust, their guidance, and its propellant."""

import jax
import numpy as np

from gltgjax.core.messages import within
from gltgjax.dispersion.guided import Guidance
from gltgjax.results.nominal import Shortfall, ThrustArc, ThrustSegments
from gltgjax.scenario.initial import Start
from gltgjax.scenario.schema import mission as schema
from gltgjax.scenario.schema.scenario import Scenario
from gltgjax.targeting.problem import Problem
from gltgjax.thrust.plan import ThrustPlan
from gltgjax.thrust.solve import checked_vehicle, least_propellant
from gltgjax.thrust.thruster import Thruster
from gltgjax.thrust.vehicle import Vehicle


class Thrusters:
    """Those of a scenario's maneuvers, with the `guidance` of each or None."""

    def __init__(self, scenario: Scenario, start: Start, problem: Problem) -> None:
        self.problem, self.tol, craft = problem, scenario.tol, scenario.spacecraft
        if start.mass is None:
            raise ValueError("spacecraft.mass_kg is missing, and thrust needs it")
        burns = list(enumerate(scenario.maneuvers, 1))
        thrusters = [_thruster(f"maneuvers[{number}]", burn, craft.isp_s) for number, burn in burns]
        self.guidance = [_guidance(burn, scenario.guidance) for _, burn in burns]
        if scenario.guidance and not any(burn.thrust and not burn.window_s for _, burn in burns):
            raise ValueError("guidance is for finite burns; correct low thrust by thrust.correct_every_days")
        with within("spacecraft"):
            vehicle = Vehicle(start.mass, thrusters, isp=craft.isp_s, propellant=craft.propellant_kg)
        with within("thrust"):
            self.vehicle = checked_vehicle(problem, vehicle)
        self.each = self.vehicle.of_burns([True] * len(burns))

    def solve(self) -> ThrustPlan:
        mass, isp = self.vehicle.mass, self.vehicle.isp
        return jax.device_get(least_propellant(self.problem, self.each, mass, isp=isp, tol=self.tol))

    def arc(self, plan: ThrustPlan, burn: int) -> ThrustArc | None:
        """What a maneuver's thruster does, if it has one."""
        if (thruster := self.each[burn]) is None:
            return None
        return thrust_arc(plan, burn, float(thruster.thrust_n), float(thruster.isp))

    def shortfall(self, plan: ThrustPlan) -> Shortfall | None:
        if np.isnan(plan.thrust_needed):
            return None
        pairs = zip(self.problem.rules, self.each, strict=True)
        _, strongest = max((rule.windowed, float(own.thrust_n)) for rule, own in pairs if own)
        return Shortfall(thrust_n=strongest * (plan.thrust_needed - 1), thrust_factor=plan.thrust_needed)


def thrust_arc(plan: ThrustPlan, burn: int, thrust_n: float = np.nan, isp: float = np.nan) -> ThrustArc:
    """What the thruster of a maneuver does. The plan does not hold its full thrust or its Isp."""
    columns = (column[plan.segments.maneuver == burn] for column in plan.segments[1:])
    frame, body = plan.axes[burn]
    return ThrustArc(
        thrust_n=thrust_n,
        isp_s=isp,
        ignition_s=plan.ignitions[burn],
        cutoff_s=plan.cutoffs[burn],
        propellant_kg=plan.burnt[burn],
        frame=frame,
        body=body,
        segments=ThrustSegments(**dict(zip(ThrustSegments.model_fields, columns, strict=True))),
    )


def _thruster(key: str, burn: schema.ManeuverTable, isp: float | None) -> Thruster | None:
    if not (burn.thrust or burn.cleanup or isp):
        raise ValueError(f"spacecraft.isp_s is missing, and the impulse of {key} needs it")
    if (table := burn.thrust) is None:
        return None
    if not (own := table.isp_s or isp):
        raise ValueError(f"{key}.thrust.isp_s is missing; give it, or spacecraft.isp_s")
    if table.correct_every_s and not burn.window_s:
        raise ValueError(
            f"{key}.thrust.correct_every_s is for a window; a finite burn is guided by [guidance]"
        )
    if table.duty_cycle and not burn.window_s:
        raise ValueError(f"{key}.thrust.duty_cycle is for a window; a finite burn is at full thrust")
    if table.cutoff != "accelerometer" and burn.window_s:
        raise ValueError(f"{key}.thrust.cutoff is for a finite burn, and has no meaning in a window")
    return Thruster(
        table.thrust_n, own, segments=table.segments, cutoff=table.cutoff, duty_cycle=table.duty_cycle or 1.0
    )


def _guidance(burn: schema.ManeuverTable, table: schema.GuidanceTable | None) -> Guidance | None:
    if burn.thrust and burn.thrust.correct_every_s:
        return Guidance(burn.thrust.correct_every_s)
    if not (table and burn.thrust) or burn.window_s:
        return None
    if stated := sorted(key for key in table.model_fields_set if key.startswith("true_")):
        raise ValueError(f"guidance.{stated[0]} is for an [engine]; with thrust, give sigmas in [execution]")
    bias, noise = table.accelerometer_bias_km_s2 or 0.0, table.accelerometer_noise_km_s or 0.0
    return Guidance(table.cycle_s, bias=bias, noise=noise, estimate=table.estimate)
