"""Closed-loop guidance from a scenario's engine tables."""

from typing import Any

import jax
import numpy as np

from gltgjax.core.status import Status
from gltgjax.scenario import schema
from gltgjax.scenario.messages import about
from gltgjax.scenario.problem import problem_of
from gltgjax.scenario.source import Source
from gltgjax.scenario.start import Start
from gltgjax.scenario.surface import mass_of
from gltgjax.targeting.guidance.guide import guide
from gltgjax.targeting.guidance.vehicle import Engine, Truth
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem

_FEWEST_CYCLES, _MOST_CYCLES = 2048, 2**17


class Flying:
    """The engines and the truth of a scenario that has an engine table."""

    def __init__(self, source: Source, start: Start) -> None:
        scenario = source.scenario
        self.table, self.tol = scenario.guidance or schema.Guidance(), scenario.tol
        tables = [burn.engine or scenario.engine for burn in scenario.maneuvers]
        if None in tables:
            raise ValueError(
                f"maneuvers[{tables.index(None) + 1}] has no engine; give it one, or an [engine] table"
            )
        if (mass := mass_of(source, start)) is None:
            raise ValueError("spacecraft.mass_kg is missing, and an engine needs it")
        self.mass, self.tables = mass, [table for table in tables if table]
        with about("engine"):
            stages = [_engine(table) for table in self.tables]
        self.engines = stages if any(burn.engine for burn in scenario.maneuvers) else stages[0]
        force = None
        if self.table.true_forces:
            with about("guidance.true_forces"):
                force = problem_of(source, start, self.table.true_forces)[0].force
        self.truth = Truth(
            thrust_scale=self.table.true_thrust_scale,
            isp_scale=self.table.true_isp_scale,
            pointing=self.table.true_pointing_rad,
            force=force,
        )

    def fly(self, problem: Problem, plan: Plan) -> tuple[dict[str, Any], dict[str, Any]]:
        """The summary of the burns flown in closed and in open loop, and the closed loop's history."""
        speeds = 1e3 * np.linalg.norm(plan.dv, axis=1)
        longest = sum(dv * self.mass / table.thrust_n for dv, table in zip(speeds, self.tables, strict=True))
        cycles = 2 ** np.ceil(
            np.log2(np.clip(2 * longest / self.table.cycle_s, _FEWEST_CYCLES, _MOST_CYCLES))
        )
        options: Any = {
            "cycle": self.table.cycle_s,
            "truth": self.truth,
            "max_cycles": int(cycles),
            "tol": self.tol,
        }
        closed, opened = (
            jax.device_get(
                guide(
                    problem,
                    plan,
                    self.engines,
                    self.mass,
                    closed_loop=loop,
                    estimate=self.table.estimate,
                    **options,
                )
            )
            for loop in (True, False)
        )
        tolerances, used = np.asarray(problem.target.tolerances), int(closed.history.used)
        burns = zip(closed.ignitions, closed.cutoffs, closed.propellant, closed.dv, strict=True)
        summary = {
            "status": Status.names(closed.status),
            "cycles": used,
            "final_mass_kg": closed.mass,
            "maneuvers": [
                dict(zip(("ignition_s", "cutoff_s", "propellant_kg", "dv_km_s"), b, strict=True))
                for b in burns
            ],
            "miss": closed.miss * tolerances,
            "open_loop_status": Status.names(opened.status),
            "open_loop_miss": opened.miss * tolerances,
            "improvement": np.linalg.norm(opened.miss) / np.maximum(np.linalg.norm(closed.miss), 1.0),
        }
        history = closed.history
        return summary, {
            "maneuver": history.burn[:used] + 1,
            "at_s": history.time[:used],
            "alpha_rad": history.alpha[:used],
            "beta_rad": history.beta[:used],
            "mass_kg": history.mass[:used],
            "miss_tolerances": np.linalg.norm(history.miss[:used], axis=1),
        }


def _engine(table: schema.Engine) -> Engine:
    return Engine(
        table.thrust_n,
        table.isp_s,
        propellant=table.propellant_kg,
        dry_mass=table.dry_mass_kg,
        solid=table.solid,
    )
