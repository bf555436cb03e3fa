"""The targeting problem of a scenario."""

import math
from typing import Any

from gltgjax.environment.bodies import DAY
from gltgjax.scenario import schema
from gltgjax.scenario.messages import about
from gltgjax.scenario.model import Model, model_of, pulling
from gltgjax.scenario.source import Source
from gltgjax.scenario.start import Start
from gltgjax.targeting.problem import Maneuver, Problem
from gltgjax.targeting.target import Target

_ARRIVAL_KEYS = ("b_dot_t_km", "b_dot_r_km", "b_angle_rad", "periapsis_radius_km", "altitude_km")
_HORIZON = 1000 * DAY  # how long an arrival whose time is free is looked for


def burn_names(scenario: schema.Scenario) -> list[str]:
    return [burn.name or f"burn {number}" for number, burn in enumerate(scenario.maneuvers, 1)]


def problem_of(source: Source, start: Start, forces: schema.Forces) -> tuple[Problem, Model, str]:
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
        with about(f"maneuvers[{number}]"):
            maneuvers.append(
                Maneuver(at, window=burn.window_s, magnitude=burn.magnitude_km_s, cleanup=burn.cleanup)
            )
        times += [at or 0.0, *(burn.window_s or ()), *(burn.vary_s or ())]

    goals: dict[str, Any] = schema.by_stem(table, schema.Goals.model_fields)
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
    spare = (
        end / 4
        if arrival is not None
        else _HORIZON
        if table.within_s is None
        else 1.25 * table.within_s - end
    )

    model = model_of(source, start, forces, end, spare)
    arrives = arrival is None and table.given(*_ARRIVAL_KEYS)
    center = model.center_at(math.inf if arrives else end)
    body = model.bodies[pulling(table.body or center, model.bodies, "target.body")]
    elsewhere = model.ephemeris and (table.body or len(model.legs) > 1)
    with about("target"):
        target = Target(
            body.mu,
            body=body.name if elsewhere else None,
            pole=table.pole,
            radius=body.radius,
            flattening=body.flattening,
            tolerances=schema.by_stem(table.tolerances),
            **goals,
        )
    with about("maneuvers"):
        return Problem(model.force, start.state, start.t0, maneuvers, target), model, body.name
