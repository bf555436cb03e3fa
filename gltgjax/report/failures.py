"""The message of a scenario that has no solution: what failed, and what to try."""

from collections.abc import Sequence

import numpy as np

from gltgjax.core.status import Status
from gltgjax.environment.bodies import DAY
from gltgjax.goals.constraints import CROSSINGS
from gltgjax.goals.quantities import KINDS
from gltgjax.report import advice
from gltgjax.report import formatting as fmt
from gltgjax.results.nominal import ConstraintResult, Nominal, TargetResult
from gltgjax.scenario.analysis import Analysis
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.solution import Failure


def message(failure: Failure, nominal: Nominal, analysis: Analysis) -> str:
    """The summary's `message`. `nominal` is the flight as far as it was solved."""
    if failure.step == "propagation" and (end := nominal.end):
        name, unit = fmt.time_unit([end.at_s])
        date = f", on {fmt.date(end.epoch_utc)} UTC" if end.epoch_utc else ""
        return f"The flight reaches a surface at {fmt.elapsed(end.at_s, unit)} {name}{date}, and stops there."
    if failure.step == "keeping":
        day = fmt.fixed(failure.at_s, 1, 1 / DAY)
        remedy = "; burn more often, or keep it higher" * (failure.status == Status.IMPACT)
        return f"Even without errors the flight is lost, by day {day}: {failure.status.advice}{remedy}."
    if isinstance(analysis, Mission) and nominal.targets:
        if failure.step == "event":
            return _no_event(analysis, failure.number)
        if failure.step == "aim":
            return (
                f"The aim point of {analysis.names[failure.number]} is an impact. "
                f"Aim outside the impact disc, at |B| above {failure.impact_radius_km:.4g} km."
            )
        if failure.step == "flyby":
            name, body = analysis.targets[failure.number][2:]
            return (
                f"To meet the later targets, the flyby {name} would have to pass below its least height, "
                f"at about {fmt.fixed(failure.lowest_km, 0)} km above {fmt.body(body)}. Lower that min, "
                "move the dates, or add a burn after the flyby."
            )
        if failure.step in ("thrust", "propellant"):
            return _too_little(failure, nominal, analysis)
        if failure.step == "arrival":
            key = analysis.targets[failure.number].key
            return f"The arrival is at {failure.at_s:.6g} s, after {key}.within_s: {failure.status.advice}."
        if failure.step == "targeting":
            unmet = _unmet(failure, nominal.targets, _remedy(failure, nominal, analysis))
            return f"No solution after {nominal.iterations} iterations{unmet}.{_only_cleanups(analysis)}"
    what = {
        "guidance": "The impulses meet the target, but the engine cannot fly them",
        "propagation": "The flight failed",
        "launch": "The nominal flight does not arrive",
        "optimization": "No improved scenario was written",
    }[failure.step]
    if failure.limits:
        what += f", as the nearest design breaks {' and '.join(failure.limits)}"
    return f"{what}: {failure.status.advice}."


def _remedy(failure: Failure, nominal: Nominal, mission: Mission) -> str | None:
    """In place of the status's own advice, which cannot know what the scenario has."""
    if nominal.unfinished:
        return "the search was stopped at its time limit; raise that"
    causes = {
        Status.OVERDETERMINED: "the goals outnumber the controls",
        Status.INFEASIBLE: "the search found no burns that meet the target",
    }
    cause = causes.get(failure.status)
    return cause and f"{cause}; {advice.for_more_freedom(mission)}"


def _only_cleanups(mission: Mission) -> str:
    """A hint, if a target has no burn of its own in the plan."""
    problem = mission.problem
    for phase in problem.phases():
        if phase.burns and not np.asarray(problem.active)[list(phase.burns)].any():
            names = " and ".join(mission.names[k] for k in phase.burns)
            return (
                f" A cleanup is zero in the plan, so {mission.targets[phase.targets[0]].name} is met without "
                f"{names}; if it cannot be, remove `cleanup`."
            )
    return ""


def _too_little(failure: Failure, nominal: Nominal, mission: Mission) -> str:
    """Why the thrust arcs, or the propellant on board, cannot meet the targets."""
    scenario, shortfall, targets = mission.source.scenario, nominal.shortfall, nominal.targets
    if shortfall and shortfall.propellant_kg and (held := scenario.spacecraft.propellant_kg):
        needed, more = fmt.rounded(held + shortfall.propellant_kg, 4), fmt.rounded(shortfall.propellant_kg)
        return (
            f"There is too little propellant: the plan takes {needed} kg, "
            f"which is {more} kg more than spacecraft.propellant_kg."
        )
    if shortfall and shortfall.thrust_n and (factor := shortfall.thrust_factor):
        several = sum(bool(burn.thrust) for burn in scenario.maneuvers) > 1
        return (
            f"There is too little thrust for the time: {fmt.rounded(shortfall.thrust_n)} N more would do, "
            f"which is {fmt.rounded(factor, 4)} times as much{' for each engine' * several}. "
            f"As it is,{_unmet(failure, targets, 'raise thrust_n or allow more time')[1:]}."
        )
    remedy = {
        Status.INFEASIBLE: "the thrust or the time is too little, or the segments are too few",
        Status.BURNS_OVERLAP: "the burns do not fit in their times; raise thrust_n or move them apart",
        Status.IMPACT: "the burns lead into a body; raise thrust_n, aim higher or limit the periapsis",
    }.get(failure.status)
    unmet = _unmet(failure, targets, _remedy(failure, nominal, mission) if nominal.unfinished else remedy)
    return f"No solution with thrust after {nominal.iterations} iterations{unmet}."


def _no_event(mission: Mission, number: int) -> str:
    rule, names = mission.problem.rules[number], mission.names
    event = str(rule.event).replace("_", " ") + f" number {rule.number}" * (rule.number > 1)
    about = f" about {fmt.body(rule.body)}" if rule.body else ""
    why = {
        "periapsis": "a flight that has left the body, or a circle, has none",
        "apoapsis": "only an ellipse that is not a circle has one",
        **dict.fromkeys(CROSSINGS, "the flight does not pass the rotating plane y = 0 that way"),
    }.get(str(rule.event), "an equatorial orbit has none, and a hyperbola may have passed it")
    return (
        f"{names[number]} is to be made at the {event}{about}, which never comes after "
        f"{names[number - 1] if number else 'the start'}: {why}. "
        "Choose another event or body, or give it a time."
    )


def _unmet(failure: Failure, targets: Sequence[TargetResult], remedy: str | None = None) -> str:
    """The goal that is missed most, as the scenario states it, and a `remedy` or else the status's."""
    rows = [(target, row) for target in targets for row in target.rows]
    misses = np.array([abs(row.miss) / row.tolerance for _, row in rows])
    remedy = remedy or failure.status.advice
    depth = f"{-failure.lowest_km:.6g} km below a surface"
    if not rows:
        return f": {remedy}" + f", {depth}" * (failure.status == Status.IMPACT)
    if not np.isfinite(misses).any():
        what = ", and the residual has no value"
    elif failure.status == Status.IMPACT and misses.max() <= 1:
        what = f"; the residual is within tolerance, but {depth}"
    else:
        # Rows that stand for no goal only find the arrival.
        stated = np.where([bool(row.stands_for) for _, row in rows], misses, np.nan)
        target, row = rows[np.nanargmax(stated if np.nanmax(stated, initial=0) > 1 else misses)]
        what = f"; {_residual(target, row)}" + f" at {target.name}" * (len(targets) > 1)
    if disc := failure.impact_radius_km:
        what += f". Aim outside the impact disc of {targets[failure.number].body}, at |B| above {disc:.4g} km"
    return f"{what}: {remedy}"


def _residual(target: TargetResult, row: ConstraintResult) -> str:
    if not row.stands_for:
        return "the flight does not reach its periapsis"
    if any(goal.name == row.name for goal in target.goals):
        label, scale = fmt.goal(row)
        miss, allowed = (fmt.rounded(value, 2, scale) for value in (row.miss, row.tolerance))
        return f"the largest residual is {miss} in {label}, where {allowed} is allowed"
    names, parts = {own for name in row.stands_for for own in KINDS[name].rows}, []
    for goal in (goal for goal in target.goals if goal.name in names):
        label, scale = fmt.goal(goal)
        parts.append(f"{label} is {fmt.rounded(goal.achieved, 6, scale)} and should be {fmt.wanted(goal)}")
    return f"the largest residual is where {', and '.join(parts)}"
