"""The targeting problem of a scenario."""

import math
from typing import Any

from gltgjax.environment.bodies import DAY
from gltgjax.formats.messages import within
from gltgjax.scenario.bodies import pulling
from gltgjax.scenario.dynamics import Dynamics, dynamics_of
from gltgjax.scenario.initial import Start
from gltgjax.scenario.schema import mission as schema
from gltgjax.scenario.schema.forces import Forces
from gltgjax.scenario.source import Source
from gltgjax.targeting.problem import Maneuver, Problem
from gltgjax.targeting.target import Target

_ARRIVAL_KEYS = ("b_dot_t_km", "b_dot_r_km", "b_angle_rad", "periapsis_radius_km", "altitude_km")
_HORIZON = 1000 * DAY  # how long an arrival whose time is free is looked for


def problem_of(source: Source, start: Start, forces: Forces) -> tuple[Problem, Dynamics, str]:
    """The problem under these `forces`, their model, and the name of the body that the goals are about."""
    scenario, table = source.scenario, source.scenario.target
    assert table is not None
    if all(burn.cleanup for burn in scenario.maneuvers):
        raise ValueError(
            "maneuvers: every one is a cleanup, which is zero in the plan; the first should not be"
        )
    maneuvers, times = [], []
    for number, burn in enumerate(scenario.maneuvers, 1):
        at = burn.at_s if burn.epoch is None else start.elapsed(burn.epoch, f"maneuvers[{number}].epoch")
        with within(f"maneuvers[{number}]"):
            maneuvers.append(
                Maneuver(at, window=burn.window_s, magnitude=burn.magnitude_km_s, cleanup=burn.cleanup)
            )
        times += [at or 0.0, *(burn.window_s or ()), *(burn.vary_s or ())]

    goals: dict[str, Any] = table.by_stem(*schema.Goals.model_fields)
    goals["at"] = table.at_s if table.epoch is None else start.elapsed(table.epoch, "target.epoch")
    goals["periapsis_time"] = table.periapsis_time_s
    for key in table.given("periapsis_epoch", "periapsis_epoch_tdb_s"):
        goals["periapsis_time"] = start.elapsed(getattr(table, key), f"target.{key}")
    arrival = goals["periapsis_time"] if goals["at"] is None else goals["at"]
    end = max(*times, arrival or 0.0)
    if table.within_s is not None and (arrival is not None or table.within_s <= end):
        raise ValueError(
            "target.within_s is for an arrival whose time is free, and must be after the last burn"
        )
    spare = end / 4
    if arrival is None:
        spare = _HORIZON if table.within_s is None else 1.25 * table.within_s - end

    dynamics = dynamics_of(source, start, forces, end, spare)
    arrives = arrival is None and table.given(*_ARRIVAL_KEYS)
    center = dynamics.center_at(math.inf if arrives else end)
    body = dynamics.bodies[pulling(table.body or center, dynamics.bodies, "target.body")]
    elsewhere = dynamics.ephemeris and (table.body or len(dynamics.legs) > 1)
    with within("target"):
        target = Target(
            body.mu,
            body=body.name if elsewhere else None,
            pole=table.pole,
            radius=body.radius,
            flattening=body.flattening,
            tolerances=table.tolerances.by_stem() if table.tolerances else {},
            **goals,
        )
    with within("maneuvers"):
        return Problem(dynamics.force, start.state, start.t0, maneuvers, target), dynamics, body.name
