"""The targeting problem of a scenario."""

import functools
import math
from typing import Any, NamedTuple

import jax

from gltgjax.core.messages import suggestion, within
from gltgjax.core.text import excerpt
from gltgjax.environment.bodies import DAY, Body
from gltgjax.goals.target import Target
from gltgjax.scenario.bodies import pulling
from gltgjax.scenario.dynamics import Dynamics, dynamics_of
from gltgjax.scenario.initial import Start
from gltgjax.scenario.libration import check_circular, rotating_goals, stay_on
from gltgjax.scenario.schema import mission as schema
from gltgjax.scenario.schema.forces import Forces
from gltgjax.scenario.schema.scenario import Scenario
from gltgjax.scenario.source import Source
from gltgjax.targeting.maneuver import Maneuver
from gltgjax.targeting.problem import Problem

_ARRIVAL_KEYS = ("b_dot_t_km", "b_dot_r_km", "b_angle_rad", "periapsis_radius_km", "altitude_km")
_GROUND_KEYS = ("latitude_rad", "longitude_rad")
_HORIZON = 1000 * DAY  # how long an arrival whose time is free is looked for


class StatedTarget(NamedTuple):
    """A target as the scenario states it: its `key` in messages, its table, its name and its body.

    Given burns after the last target are followed by one more, which has no key and no goals.
    """

    key: str | None
    table: schema.TargetTable
    name: str
    body: str


def burn_names(scenario: Scenario) -> list[str]:
    return [burn.name or f"burn {number}" for number, burn in enumerate(scenario.maneuvers, 1)]


def problem_of(source: Source, start: Start, forces: Forces) -> tuple[Problem, Dynamics, list[StatedTarget]]:
    """The problem under these `forces`, their model, and what is stated of each of its targets."""
    scenario, names = source.scenario, burn_names(source.scenario)
    if all(burn.cleanup and not burn.aim for burn in scenario.maneuvers):
        raise ValueError(
            "maneuvers: every one is a cleanup, which is zero in the plan; the first should not be"
        )
    ats = [
        burn.at_s if burn.epoch is None else start.elapsed(burn.epoch, f"maneuvers[{number}].epoch")
        for number, burn in enumerate(scenario.maneuvers, 1)
    ]
    latest = [
        max(at or 0.0, *(burn.window_s or ()), *(burn.vary_s or ()), 0.0)
        for at, burn in zip(ats, scenario.maneuvers, strict=True)
    ]
    tables: dict[str | None, schema.TargetTable] = dict(scenario.keyed_targets.items())
    afters = [_after(table, str(key), names, len(tables)) for key, table in tables.items()]
    if max(afters, default=-1) < len(names) - 1:
        for number in range(max(afters, default=-1) + 1, len(names)):
            if not scenario.maneuvers[number].is_given:
                raise ValueError(
                    f"no target follows {names[number]}; add one after it, or give it its dv_m_s"
                )
        if scenario.duration_s is not None and scenario.duration_s < max(latest):
            raise ValueError(f"duration_s ends the flight before its last burn, at {max(latest):g} s")
        last = scenario.maneuvers[-1].body
        tables[None], afters = (
            schema.TargetTable(at_s=scenario.duration_s, body=last),
            [*afters, len(names) - 1],
        )

    goals, ends, spare = [_goals(table, str(key), start) for key, table in tables.items()], list[float](), 0.0
    for (key, table), own, after in zip(tables.items(), goals, afters, strict=True):
        arrival = own["periapsis_time"] if own["at"] is None else own["at"]
        ends.append(end := max(*latest[: after + 1], *ends, *jax.tree.leaves(arrival), 0.0))
        if table.within_s is not None and (isinstance(arrival, float) or table.within_s <= end):
            raise ValueError(
                f"{key}.within_s is for an arrival whose time is free, and must be after the last burn"
            )
        if not isinstance(arrival, float):
            spare = max(spare, _HORIZON if table.within_s is None else 1.25 * table.within_s - end)
        if table.orbit:
            spare = max(spare, stay_on(table.orbit, f"{key}.orbit") + DAY)
    dynamics = dynamics_of(source, start, forces, ends[-1], spare or ends[-1] / 4)
    if start.three_body:
        check_circular(scenario)

    targets, stated = list[Target](), list[StatedTarget]()
    for (key, table), own, after, end in zip(tables.items(), goals, afters, ends, strict=True):
        fixed = own["at"] is not None or isinstance(own["periapsis_time"], float)
        open_ended = not fixed and (table.given(*_ARRIVAL_KEYS, "at") or scenario.maneuvers[after].at)
        burn = scenario.maneuvers[after]
        # An orbit just after a burn is about that burn's body, unless it says otherwise.
        named = table.body or (None if fixed or table.given(*_ARRIVAL_KEYS) else burn.body)
        center = dynamics.center_at(math.inf if open_ended and after == len(names) - 1 else end)
        body = dynamics.bodies[pulling(named or center, dynamics.bodies, f"{key or 'maneuvers'}.body")]
        burns = scenario.maneuvers[max([-1, *afters[: len(targets)]]) + 1 : after + 1]
        own = own | rotating_goals(source, start, dynamics, key, table, burns, body.name, end)
        with within(key or "duration_s"):
            targets.append(
                _target(table, dynamics, body, bool(named), None if scenario.target else after, own)
            )
        stated.append(
            StatedTarget(key, table, table.name or (f"target {len(targets)}" if key else "End"), body.name)
        )

    maneuvers = []
    for number, (burn, at) in enumerate(zip(scenario.maneuvers, ats, strict=True)):
        about = burn.body and pulling(burn.body, dynamics.bodies, f"maneuvers[{number + 1}].body")
        near = [
            target.body
            for target, own in zip(targets, stated, strict=True)
            if own.body == (about or start.center)
        ]
        if near and (about or len(dynamics.legs) == 1):  # the same spelling of the centre as its targets have
            about = near[0]
        elif not about and burn.window_s and len(dynamics.legs) > 1:  # its axes must not jump with the centre
            center = dynamics.center_at(burn.window_s[0])
            about = center if dynamics.bodies[center].mu else None
        options = burn.by_stem(
            "window_s", "magnitude_km_s", "count", "direction", "dv_km_s", "guess_km_s", "frame"
        )
        options["aim"] = burn.aim and (burn.aim.b_dot_t_km, burn.aim.b_dot_r_km)
        with within(f"maneuvers[{number + 1}]"):
            maneuvers.append(
                Maneuver(
                    burn.at or at, cleanup=burn.cleanup, body=about if dynamics.ephemeris else None, **options
                )
            )
    with within("maneuvers" if scenario.target else "maneuvers and targets"):
        return Problem(dynamics.force, start.state, start.t0, maneuvers, targets), dynamics, stated


def _after(table: schema.TargetTable, key: str, names: list[str], targets: int) -> int:
    """The number of the last burn before a target."""
    if table.after is None:
        if targets > 1:
            raise ValueError(
                f"{key}.after is missing: name the last burn before it, one of {', '.join(names)}"
            )
        return len(names) - 1
    if names.count(table.after) > 1:
        raise ValueError(f"{key}.after: several maneuvers are named {excerpt(table.after)}; name them apart")
    if table.after not in names:
        hint = suggestion(table.after, names, f"the maneuvers are {', '.join(names)}")
        raise ValueError(f"{key}.after: no maneuver is named {excerpt(table.after)}; {hint}")
    return names.index(table.after)


def _goals(table: schema.TargetTable, key: str, start: Start) -> dict[str, Any]:
    """A target's goals and `at`, with times in seconds after the start."""
    goals: dict[str, Any] = table.by_stem(*schema.Goals.model_fields)
    goals["at"] = table.at_s if table.epoch is None else start.elapsed(table.epoch, f"{key}.epoch")
    goals["periapsis_time"] = table.periapsis_time_s
    for name in table.given("periapsis_epoch", "periapsis_epoch_tdb_s"):
        elapsed = functools.partial(start.elapsed, key=f"{key}.{name}")
        goals["periapsis_time"] = jax.tree.map(elapsed, getattr(table, name))
    return goals


def _target(
    table: schema.TargetTable,
    dynamics: Dynamics,
    body: Body,
    named: bool,
    after: int | None,
    goals: dict[str, Any],
) -> Target:
    needs = [*table.given(*_GROUND_KEYS), *(["frame"] if table.frame == "equator" else [])]
    axes = dynamics.orientation if needs else dynamics.axes.of_shape  # a height alone is that of the air
    orientation = axes(body.name) if needs or table.altitude_km is not None else None
    if needs and orientation is None:
        raise ValueError(
            f"{needs[0]} needs the axes of {body.name}: a known body, and a date in initial.epoch"
        )
    return Target(
        body.mu,
        body=body.name if dynamics.ephemeris and (named or len(dynamics.legs) > 1) else None,
        after=after,
        pole=table.pole,
        frame=table.frame,
        orientation=orientation,
        radius=body.radius,
        flattening=body.flattening,
        tolerances=table.tolerances.by_stem() if table.tolerances else {},
        **goals,
    )
