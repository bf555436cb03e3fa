"""The sentences of a summary: why there is no solution, and warnings. Their figures are as in the tables."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from gltgjax.core.status import Status
from gltgjax.formats.results.folder import VERSION, RunFolder, libraries
from gltgjax.report import formatting as fmt
from gltgjax.scenario import results
from gltgjax.scenario.analysis import Analysis
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.results import Failure, MonteCarlo, Nominal, Optimization
from gltgjax.scenario.solution import Solution
from gltgjax.targeting.quantities import KINDS
from gltgjax.uncertainty.launch.analysis import TANGENCY_SIGMAS

_AGREEMENT = 0.1  # between a linear and a sampled sigma, beyond the sampling error
_FEW_SAMPLES = 1000
_DEAR, _SMALL_BURN = 1.1, 0.05  # times the estimate by patched conics; km/s


def failure(failure: Failure, nominal: Nominal, analysis: Analysis) -> str:
    """What failed, and what to try."""
    if failure.step == "propagation" and (end := nominal.end):
        name, unit = fmt.time_unit([end.at_s])
        date = f", on {fmt.date(end.epoch_utc)} UTC" if end.epoch_utc else ""
        return f"The flight reaches a surface at {fmt.elapsed(end.at_s, unit)} {name}{date}, and stops there."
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
            unmet = _unmet(failure, nominal.targets)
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
    scenario, shortfall, targets = mission.source.scenario, nominal.shortfall, nominal.targets or []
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
    advice = {
        Status.INFEASIBLE: "the thrust or the time is too little, or the segments are too few",
        Status.BURNS_OVERLAP: "the burns do not fit in their times; raise thrust_n or move them apart",
        Status.IMPACT: "the burns lead into a body; raise thrust_n, aim higher or limit the periapsis",
    }.get(failure.status)
    unmet = _unmet(failure, targets, advice)
    return f"No solution with thrust after {nominal.iterations} iterations{unmet}."


def _no_event(mission: Mission, number: int) -> str:
    rule, names = mission.problem.rules[number], mission.names
    event = str(rule.event).replace("_", " ") + f" number {rule.number}" * (rule.number > 1)
    about = f" about {fmt.body(rule.body)}" if rule.body else ""
    why = {
        "periapsis": "a flight that has left the body, or a circle, has none",
        "apoapsis": "only an ellipse that is not a circle has one",
    }.get(str(rule.event), "an equatorial orbit has none, and a hyperbola may have passed it")
    return (
        f"{names[number]} is to be made at the {event}{about}, which never comes after "
        f"{names[number - 1] if number else 'the start'}: {why}. "
        "Choose another event or body, or give it a time."
    )


def _unmet(failure: Failure, targets: list[results.TargetResult], advice: str | None = None) -> str:
    """The goal that is missed most, as the scenario states it, and `advice` or else the status's."""
    rows = [(target, row) for target in targets for row in target.rows]
    misses, advice = (
        np.array([abs(row.miss) / row.tolerance for _, row in rows]),
        advice or failure.status.advice,
    )
    depth = f"{-failure.lowest_km:.6g} km below a surface"
    if not rows:
        return f": {advice}" + f", {depth}" * (failure.status == Status.IMPACT)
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
    return f"{what}: {advice}"


def _residual(target: results.TargetResult, row: results.Constraint) -> str:
    if not row.stands_for:
        return "the flight does not reach its periapsis"
    if any(goal.name == row.name for goal in target.goals):
        label, scale = fmt.goal(row._asdict())
        miss, allowed = (fmt.rounded(value, 2, scale) for value in (row.miss, row.tolerance))
        return f"the largest residual is {miss} in {label}, where {allowed} is allowed"
    names, parts = {own for name in row.stands_for for own in KINDS[name].rows}, []
    for goal in (goal._asdict() for goal in target.goals if goal.name in names):
        label, scale = fmt.goal(goal)
        parts.append(f"{label} is {fmt.rounded(goal['achieved'], 6, scale)} and should be {fmt.wanted(goal)}")
    return f"the largest residual is where {', and '.join(parts)}"


def warnings(
    analysis: Analysis,
    solution: Solution,
    sampled: MonteCarlo | None,
    optimization: Optimization | None,
    folder: RunFolder | None,
) -> Iterator[str]:
    if isinstance(analysis, Mission) and analysis.guidance and analysis.errors:
        yield "The dispersed flights are impulsive; only the nominal is flown with the engine."
    if isinstance(analysis, Mission) and analysis.propulsion and analysis.errors:
        yield "The dispersed flights are impulsive, so delta-v 99 leaves out the gravity loss."
    yield from analysis.notes
    yield from of_estimate(solution.nominal.dv_total_km_s, solution.nominal.estimate_km_s)
    if solution.nominal.unsettled:
        yield (
            "The plan meets the goals, but its delta-v was still falling when the search stopped. It settles "
            "sooner with a date for each arrival, or with B·T and B·R as goals."
        )
    if solution.nominal.launch and solution.nominal.launch.near_tangency:
        yield (
            f"The orbit's apsis is within {TANGENCY_SIGMAS:g} sigma of the arrival radius, "
            "so the sigmas at that radius mean little; go by the B-plane."
        )
    if folder and sampled and (folder.version, folder.libraries) != (VERSION, libraries()):
        others = [f"{name} {own}" for name, own in folder.libraries.items() if libraries().get(name) != own]
        using = f" with {', '.join(others)}" * bool(others)
        yield f"Some samples may be from gltgjax {folder.version}{using}, which began this run."
    if folder and folder.redone:
        yield f"Damaged samples were flown again: {', '.join(folder.redone)}."
    if isinstance(linear := solution.nominal.linear, results.Budget) and not linear.applies:
        yield (
            "Linear covariance does not apply to this delta-v: the errors are too large for first order. "
            "Go by the Monte Carlo."
        )
    if sampled:
        yield from _of_samples(solution.nominal, sampled)
    if sampled and isinstance(analysis, Mission):
        yield from _of_directions(analysis, sampled)
    if (found := optimization) and found.file and not found.after.dv99_km_s < found.before.dv99_km_s:
        cause = (
            "No better design was found" if found.began_within_limits else "The start did not keep the limits"
        )
        yield f"{cause}, and on fresh draws delta-v 99 is no lower than before."


def of_estimate(total: float, estimate: float | None) -> Iterator[str]:
    if estimate is not None and total > _DEAR * estimate + _SMALL_BURN:
        yield (
            f"The plan costs {fmt.speed(total)} m/s, where patched conics promise {fmt.speed(estimate)} m/s. "
            "A cheaper one may exist: widen the windows, or free the arrival's time or angle."
        )


def _of_samples(nominal: Nominal, sampled: MonteCarlo) -> Iterator[str]:
    if sampled.failed:
        counts = sorted(sampled.failures.items(), key=lambda item: -item[1])
        causes = ", ".join(f"{count:,} {name}" for name, count in counts)
        ending = "." if math.isfinite(sampled.dv.dv99_km_s) else ", which so has no value."
        effect = f" They count against delta-v 99{ending}" if nominal.maneuvers else ""
        yield f"{sampled.failed:,} of {sampled.samples:,} samples failed ({causes}).{effect}"
    if nominal.maneuvers and sampled.samples < _FEW_SAMPLES:
        yield (
            f"{sampled.samples:,} samples are too few for a 99th percentile, as only one in a hundred "
            f"lies beyond it; use at least {_FEW_SAMPLES:,}."
        )
    allowed = _AGREEMENT + 4 / math.sqrt(2 * max(sampled.samples - sampled.failed, 1))
    for name, shown, least, a, b in _compared(nominal, sampled.dispersion):
        if abs(a - b) > allowed * max(a, b) + least:
            yield (
                f"Linear covariance and the Monte Carlo disagree on {name} "
                f"({shown(a)} against {shown(b)}); trust the Monte Carlo."
            )


def _of_directions(mission: Mission, sampled: MonteCarlo) -> Iterator[str]:
    """A burn with a fixed direction shrinks to nothing in the samples that would need it reversed."""
    assert isinstance(sampled.dispersion, results.Budget) and mission.errors
    rules, sound = mission.problem.rules, sampled.samples - sampled.failed
    small = " or it would be too small" * any(gates.smallest_burn > 0 for gates in mission.errors.execution)
    for name, rule, burn in zip(mission.names, rules, sampled.dispersion.maneuvers, strict=True):
        if rule.directed and not rule.given and (unmade := sound - (burn.made or 0)) > 0:
            yield (
                f"{name} is not made in {unmade:,} of {sampled.samples:,} samples, as its "
                f"direction cannot be reversed{small}. Those may miss their goals without counting against "
                "delta-v 99; leave the direction free to budget for them."
            )


def _compared(
    nominal: Nominal, dispersion: results.Dispersion
) -> Iterator[tuple[str, Callable[[float], str], float, float, float]]:
    """Each sigma's name, its format in the tables, the least gap that matters, and both of its values."""
    match nominal.linear, dispersion:
        case results.CoastDispersion(linear), results.CoastDispersion(sampled):
            pairs = zip(linear.position_sigma_rtn_km, sampled.position_sigma_rtn_km, strict=True)
            for axis, pair in zip(("radial", "transverse", "normal"), pairs, strict=True):
                yield f"the {axis} sigma at the end", lambda km: fmt.rounded(km, 4), 1e-6, *pair
        case results.LaunchDispersion(a), results.LaunchDispersion(b):
            yield "the ellipse's length, in km", fmt.spread, 1e-3, a.semi_major_km, b.semi_major_km
            yield "the ellipse's width, in km", fmt.spread, 1e-3, a.semi_minor_km, b.semi_minor_km
            yield "the arrival time, in s", fmt.spread, 1e-3, a.time_sigma_s, b.time_sigma_s
        case results.Budget(_, linear_burns, applies=True), results.Budget(_, sampled_burns) if (
            nominal.targets
        ):
            shared = (
                sum(isinstance(burn, results.Burn) and not burn.cleanup for burn in nominal.maneuvers) > 1
            )
            least = 10 * max((row.tolerance for target in nominal.targets for row in target.rows), default=0)
            for (name, *_), one, other in zip(nominal.maneuvers, linear_burns, sampled_burns, strict=True):
                if shared:  # the vectors then drift along a flat minimum, at no cost
                    yield (
                        f"the σ of {name}, in m/s",
                        fmt.speed,
                        1e-7,
                        one.dv.dv_sigma_km_s,
                        other.dv.dv_sigma_km_s,
                    )
                else:
                    yield f"the rms of {name}, in m/s", fmt.speed, 1e-7, one.dv_rms_km_s, other.dv_rms_km_s
                if (p := one.b_plane) and (q := other.b_plane):
                    sizes, times = (p.semi_major_km, q.semi_major_km), (p.time_sigma_s, q.time_sigma_s)
                    yield f"the ellipse after {name}, in km", fmt.spread, least, *sizes
                    yield f"the arrival time after {name}, in s", fmt.spread, least, *times
