"""Closed-loop guidance from a scenario's engine tables."""

import functools

import jax
import numpy as np

from gltgjax.core.messages import within
from gltgjax.core.status import Status
from gltgjax.guidance.guide import guide
from gltgjax.guidance.vehicle import Engine, Truth
from gltgjax.results.details import SteeringHistory
from gltgjax.results.nominal import GuidanceResult, GuidedBurn
from gltgjax.scenario.initial import Start
from gltgjax.scenario.problem import problem_of
from gltgjax.scenario.schema import mission as schema
from gltgjax.scenario.source import Source
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem

_FEWEST_CYCLES, _MOST_CYCLES = 2048, 2**17


class GuidedStages:
    """The engines of a scenario as guidance knows them, and how the true ones differ."""

    def __init__(self, source: Source, start: Start) -> None:
        scenario = source.scenario
        self.table, self.tol = scenario.guidance or schema.GuidanceTable(), scenario.tol
        tables = [burn.engine or scenario.engine for burn in scenario.maneuvers]
        if None in tables:
            number = tables.index(None) + 1
            raise ValueError(f"maneuvers[{number}] has no engine; give it one, or an [engine] table")
        if start.mass is None:
            raise ValueError("spacecraft.mass_kg is missing, and an engine needs it")
        if sensors := self.table.given("accelerometer_bias_km_s2", "accelerometer_noise_km_s"):
            raise ValueError(
                f"guidance.{sensors[0]} is for the samples of maneuvers with `thrust`, not for an engine"
            )
        self.mass, self.thrusts = start.mass, [table.thrust_n for table in tables if table]
        with within("engine"):
            stages = [
                Engine(table.thrust_n, **table.by_stem("isp_s", "propellant_kg", "dry_mass_kg", "solid"))
                for table in tables
                if table
            ]
        self.engines = stages if any(burn.engine for burn in scenario.maneuvers) else stages[0]
        with within("guidance.true_forces"):
            forces = self.table.true_forces
            self.true_dynamics = problem_of(source, start, forces)[1] if forces else None
        self.truth = Truth(
            thrust_scale=self.table.true_thrust_scale,
            isp_scale=self.table.true_isp_scale,
            pointing=self.table.true_pointing_rad,
            force=self.true_dynamics.force if self.true_dynamics else None,
        )

    def fly(self, problem: Problem, plan: Plan) -> tuple[GuidanceResult, SteeringHistory]:
        """The burns flown in closed and in open loop, and the closed loop's history by cycle."""
        burning = np.sum(1e3 * np.linalg.norm(plan.dv, axis=1) * self.mass / self.thrusts)
        cycles = np.clip(2 * burning / self.table.cycle_s, _FEWEST_CYCLES, _MOST_CYCLES)
        fly = functools.partial(
            guide,
            cycle=self.table.cycle_s,
            truth=self.truth,
            estimate=self.table.estimate,
            max_cycles=int(2 ** np.ceil(np.log2(cycles))),
            tol=self.tol,
        )
        closed, opened = jax.device_get(
            [fly(problem, plan, self.engines, self.mass, closed_loop=loop) for loop in (True, False)]
        )
        tolerances, history = np.asarray(problem.target.tolerances), closed.history
        used = int(history.used)
        each = zip(closed.ignitions, closed.cutoffs, closed.propellant, closed.dv, strict=True)
        burns = [
            GuidedBurn(ignition_s=ignition, cutoff_s=cutoff, propellant_kg=burnt, dv_km_s=dv)
            for ignition, cutoff, burnt, dv in each
        ]
        result = GuidanceResult(
            status=Status(int(closed.status)).name.lower(),
            cycles=used,
            final_mass_kg=closed.mass,
            maneuvers=burns,
            miss=closed.miss * tolerances,
            open_loop_status=Status(int(opened.status)).name.lower(),
            open_loop_miss=opened.miss * tolerances,
            improvement=np.linalg.norm(opened.miss) / np.maximum(np.linalg.norm(closed.miss), 1.0),
        )
        return result, SteeringHistory(
            maneuver=history.burn[:used] + 1,
            at_s=history.time[:used],
            alpha_rad=history.alpha[:used],
            beta_rad=history.beta[:used],
            mass_kg=history.mass[:used],
            miss_tolerances=np.linalg.norm(history.miss[:used], axis=1),
        )
