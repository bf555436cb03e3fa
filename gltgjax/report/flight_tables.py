"""The tables of single flights: the plan, its guidance, and a replayed sample."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gltgjax.formats.units import END_KEYS, START_KEYS, keyed
from gltgjax.report import formatting as fmt
from gltgjax.report import populations
from gltgjax.report.outline import Block, TextTable
from gltgjax.results.dispersion import MeanAndSigma
from gltgjax.results.nominal import ConstraintResult, FlightPoint, GoalResult, PlannedBurn, TargetResult
from gltgjax.results.summary import Summary

ORBIT = {
    "periapsis_radius_km": "Periapsis r (km)",
    "apoapsis_radius_km": "Apoapsis r (km)",
    "period_s": "Period (s)",
    "e": "e",
    "i_rad": "i (deg)",
}
"""The heading of each figure of an orbit."""

_PLANES = {"inertial": "x-y plane", "equator": "equator"}


def orbit_scale(key: str) -> float:
    """From a figure of an orbit to the unit of its heading."""
    return math.degrees(1) if key == "i_rad" else 1.0


def _orbit(orbit: dict[str, float], frame: str) -> list[str]:
    decimals = zip(ORBIT, (3, 3, 1, 6, 4), strict=True)
    return [*(fmt.fixed(orbit[key], own, orbit_scale(key)) for key, own in decimals), _PLANES[frame]]


def burns(summary: Summary) -> Iterator[Block]:
    made = [burn for burn in summary.maneuvers if fmt.known(burn.at_s)]
    if not made:
        return
    header, times = _times(made)
    rows = []
    for burn, time in zip(made, times, strict=True):
        if burn.dv_km_s is None:
            sizes = [fmt.speed(burn.magnitude_km_s), "", "", ""]
        else:
            sizes = ["cleanup", "", "", ""] if burn.cleanup else _vector(burn.dv_km_s)
        rows.append([burn.name, *time, *sizes])
        if burn.reference:
            rows.append(["", *[""] * (len(time) - 1), "reference", *_vector(burn.reference.dv_km_s)])
    if len(made) > 1:
        rows.append(["Total", *[""] * len(header), fmt.speed(summary.dv_total_km_s), "", "", ""])
    yield _filled(TextTable(["Burn", *header, "Delta-v (m/s)", f"{summary.axes} x", "y", "z"], rows))
    rows = [
        [burn.name, burn.vnb_body, *map(fmt.speed, burn.dv_vnb_km_s)]
        for burn in made
        if burn.vnb_body and burn.dv_vnb_km_s is not None and np.isfinite(burn.dv_vnb_km_s).all()
    ]
    if rows:  # results of release 0.1.0 have no VNB
        yield TextTable(["In VNB (m/s)", "About", "Velocity", "Normal", "Binormal"], rows, 2)
    for burn in made:
        if reference := burn.reference:
            differ = f"; the vectors differ by {fmt.rounded(reference.difference_km_s, 2, 1e3)} m/s"
            yield (
                f"{burn.name} is {fmt.speed(burn.magnitude_km_s)} m/s, against "
                f"{fmt.speed(reference.magnitude_km_s)} m/s in {reference.source}"
                f"{'' if burn.thrust else differ}."
            )
    if any(burn.cleanup for burn in made):
        yield "A cleanup burn is a statistical TCM: zero in the plan, and made only to correct dispersions."


def thrust(summary: Summary) -> Iterator[Block]:
    arcs = [(burn.name, burn.thrust) for burn in summary.maneuvers if burn.thrust]
    name, unit = fmt.time_unit(arc.cutoff_s for _, arc in arcs)
    rows = []
    for burn, arc in arcs:
        segments = arc.segments
        burning = (segments.end_s - segments.start_s) @ segments.thrust_n / arc.thrust_n
        rows.append([burn, fmt.rounded(arc.thrust_n), fmt.elapsed(arc.ignition_s, unit)])
        rows[-1] += [fmt.duration(arc.cutoff_s - arc.ignition_s), fmt.duration(burning)]
        rows[-1].append(fmt.fixed(arc.propellant_kg, 3))
    if rows:
        yield TextTable(["Burn", "Thrust (N)", f"From ({name})", "Lasts", "Burning", "Propellant (kg)"], rows)
    if summary.gravity_loss_km_s is not None:
        yield (
            f"The gravity loss is {fmt.speed(summary.gravity_loss_km_s)} m/s: impulses would take "
            f"{fmt.speed(summary.dv_total_km_s - summary.gravity_loss_km_s)} m/s in all."
        )


def sampled_goals(summary: Summary) -> list[dict[str, MeanAndSigma]]:
    """For each target, the statistics of its goals by their keys; empty without samples."""
    if not (sampled := summary.monte_carlo):
        return [{} for _ in summary.targets]
    return [each.goals or {} for each in sampled.targets] or [sampled.goals or {} for _ in summary.targets]


def goals(summary: Summary) -> Iterator[Block]:
    several, restated = len(summary.targets) > 1, False
    shown: list[tuple[str, MeanAndSigma]] = []
    for target, spreads in zip(summary.targets, sampled_goals(summary), strict=True):
        constraints, rows = {row.name: row for row in target.rows}, []
        for goal in target.goals or target.rows:
            constraint, spread = constraints.get(goal.name), spreads.get(keyed(goal.name, goal.unit))
            rows.append(_goal_row(goal, constraint, spread))
            restated = restated or not constraint
            if spread:
                shown.append((rows[-1][0] + f" at {target.name}" * several, spread))
        where = f"{target.name}, at" if several and target.name != target.body else "At"
        header = [f"{where} {fmt.body(target.body)}", "Wanted", "Achieved", "Miss", "Allowed"]
        if rows:
            yield _filled(TextTable([*header, "Sampled mean", "σ"], rows))
    if shown:
        yield from populations.of_moments(summary, shown)
    if restated:
        yield (
            "A goal with no Miss beside it is solved for in an equivalent form, as e = 0 is by the "
            "eccentricity vector."
        )
    if summary.monte_carlo and summary.inputs:
        for stated in summary.inputs.get("targets", []):
            if "at_s" in stated:
                of = f" of {stated['name']}" * several
                yield f"The goals{of} are sampled at their stated time, wherever each flight then is."


def _goal_row(
    goal: GoalResult, constraint: ConstraintResult | None, spread: MeanAndSigma | None
) -> list[str]:
    """A goal's row of the table, with its values to the digits of its tolerance."""
    label, scale = fmt.goal(goal)
    usual = 1e-3 if goal.unit in ("km", "s") else 1e-6 / scale
    tolerance = constraint.tolerance if constraint and constraint.tolerance > 0 else usual
    decimals = min(max(math.ceil(-math.log10(tolerance * scale) - 1e-9), 0), 9)
    missed, sampled = ["", ""], ["", ""]
    if constraint:
        missed = [fmt.rounded(constraint.miss, 2, scale), fmt.rounded(constraint.tolerance, 2, scale)]
    if spread:
        sampled = [fmt.fixed(spread.mean, decimals, scale), fmt.rounded(spread.sigma, 3, scale)]
    return [label, fmt.wanted(goal, decimals), fmt.fixed(goal.achieved, decimals, scale), *missed, *sampled]


def trajectory(summary: Summary) -> Iterator[Block]:
    if summary.launch:
        arrival = summary.launch.arrival
        yield (
            f"The nominal flight arrives at {fmt.duration(arrival['arrival_time_s'])}, "
            f"{fmt.fixed(arrival['arrival_radius_km'], 0)} km from the Sun, "
            f"at {fmt.fixed(arrival['arrival_speed_km_s'], 3)} km/s."
        )
    start, end, several = summary.start, summary.end, len(summary.targets) > 1
    if start and start.object_name:
        yield f"The object is {start.object_name}."
    if not (start and end):
        return
    between = [(target.name, target.state) for target in summary.targets[:-1] if target.state]
    yield _points([("Start", start), *between, ("End", end)])
    if not summary.target:
        rows = [
            ["Position (km)", *(fmt.fixed(x, 6) for x in end.position_km)],
            ["Velocity (km/s)", *(fmt.fixed(v, 9) for v in end.velocity_km_s)],
        ]
        yield TextTable(["At the end", "x", "y", "z"], rows)
    rows = [
        [target.name if several else "End", target.body, *_orbit(target.orbit, target.frame)]
        for target in summary.targets
        if target.orbit and not target.is_perturbed
    ]
    if rows:
        yield TextTable(["Orbit", "About", *ORBIT.values(), "i from"], rows, 2)
    for target in summary.targets:
        if target.is_perturbed:
            yield (
                f"No conic describes the flight at {target.name if several else 'the end'}, "
                f"where the tide of other bodies is {fmt.rounded(target.tide_ratio, 2)} times "
                f"the pull of {fmt.body(target.body)}."
            )
    yield from _flybys(summary.targets)
    if not summary.flyby and fmt.known(summary.lowest_km):
        lowest = fmt.fixed(summary.lowest_km, 1)
        yield f"The whole flight's least height above any body's equatorial radius is {lowest} km."


def _flybys(targets: Sequence[TargetResult]) -> Iterator[Block]:
    """A sentence for a lone target, whose goals have its aim point, and a table for several."""
    flybys = [(target, target.b_plane) for target in targets if target.b_plane]
    if not flybys:
        return
    if len(targets) == 1:
        target, flyby = flybys[0]
        yield (
            f"The {'approach' if target.orbit else 'flyby'} has an arrival speed of "
            f"{fmt.fixed(flyby.v_inf_km_s, 4)} km/s at infinity. Any B shorter than "
            f"{fmt.fixed(flyby.impact_radius_km, 0)} km hits {fmt.body(target.body)}."
        )
        return
    rows = []
    for target, flyby in flybys:
        lengths = flyby.b_dot_t_km, flyby.b_dot_r_km, flyby.impact_radius_km
        rows.append([target.name, fmt.fixed(flyby.v_inf_km_s, 4), *(fmt.fixed(km, 1) for km in lengths)])
    header = ["Hyperbola", "Speed at infinity (km/s)", "B·T (km)", "B·R (km)", "Least B that misses (km)"]
    yield TextTable(header, rows)


def _points(points: Sequence[tuple[str, FlightPoint]]) -> TextTable:
    header, times = _times([point for _, point in points])
    rows = []
    for (name, point), time in zip(points, times, strict=True):
        radius, speed = math.hypot(*point.position_km), math.hypot(*point.velocity_km_s)
        rows.append([name, point.center, *time, fmt.fixed(radius, 3), fmt.fixed(speed, 6)])
    return TextTable(["", "Centre", *header, "Radius (km)", "Speed (km/s)"], rows, 2)


def guidance(summary: Summary) -> Iterator[Block]:
    if not ((flown := summary.guidance) and summary.target):
        return
    rows = [
        [planned.name]
        + [fmt.fixed(value, 2) for value in (burn.ignition_s, burn.cutoff_s, burn.propellant_kg)]
        + [fmt.speed(burn.dv_km_s), fmt.speed(planned.magnitude_km_s)]
        for planned, burn in zip(summary.maneuvers, flown.maneuvers, strict=True)
    ]
    yield TextTable(
        ["Burn", "Ignition (s)", "Cut-off (s)", "Propellant (kg)", "Flown (m/s)", "Impulse (m/s)"], rows
    )
    rows = []
    for row, *misses in zip(summary.target.rows, flown.miss, flown.open_loop_miss, strict=False):
        label, scale = fmt.goal(row)
        rows.append([label, *(fmt.rounded(miss, 3, scale) for miss in misses)])
    yield TextTable(["Miss", "Closed loop", "Open loop"], rows)
    if any(row.name.startswith("c3_s_") for row in summary.target.rows):
        yield "S is the unit vector along the outgoing asymptote."
    ended = [
        f" The {loop} loop ended with the status {status}."
        for loop, status in (("closed", flown.status), ("open", flown.open_loop_status))
        if status != "ok"
    ]
    yield (
        f"Guidance ran {fmt.counted(flown.cycles, 'cycle')} and left "
        f"{fmt.fixed(flown.final_mass_kg, 1)} kg.{''.join(ended)}"
    )


def eclipses(summary: Summary) -> Iterator[Block]:
    if summary.eclipses is None:
        return
    if not summary.eclipses:
        yield "There are none."
        return
    rows = []
    for eclipse in summary.eclipses:
        enter, leave = eclipse.penumbra_entry_s, eclipse.penumbra_exit_s
        lasts = "" if enter is None or leave is None else fmt.fixed(leave - enter, 1, 1 / 60)
        times = enter, eclipse.umbra_entry_s, eclipse.umbra_exit_s, leave
        shown = ["" if time is None else fmt.fixed(time, 1) for time in times]
        rows.append([eclipse.body, eclipse.kind, *shown, lasts])
    yield TextTable(["Body", "Kind", "Begins (s)", "Umbra from", "Umbra to", "Ends", "Minutes"], rows, 2)


def replay(summary: Summary) -> Iterator[Block]:
    if not (sample := summary.replay):
        return
    states = [("Start", np.array([sample.columns[key] for key in START_KEYS]))]
    time_name, unit = fmt.time_unit(burn.at_s for burn in sample.maneuvers)
    rows = []
    for burn in sample.maneuvers:
        if burn.state is not None and burn.estimate is not None:
            states += [(f"Before {burn.name}", burn.state), ("", burn.estimate)]
        rows.append([burn.name, "flown", fmt.elapsed(burn.at_s, unit), *_vector(burn.dv_km_s)])
        rows.append(["", "commanded", "", *_vector(burn.commanded_km_s)])
    if END_KEYS[0] in sample.columns:
        states.append(("End", np.array([sample.columns[key] for key in END_KEYS])))
    if rows:
        header = ["Burn", "", f"At ({time_name})", "Delta-v (m/s)", f"{summary.axes} x", "y", "z"]
        yield TextTable(header, rows, 2)
    for label, part, decimals in (("Position (km)", slice(3), 3), ("Velocity (km/s)", slice(3, 6), 7)):
        rows = [
            [name, "true" if name else "estimate", *(fmt.fixed(value, decimals) for value in state[part])]
            for name, state in states
        ]
        yield TextTable([label, "", "x", "y", "z"], rows, 2)
    if summary.maneuvers:
        yield "In a window, the estimate is at the burn's planned time, and the truth at its actual time."
    shown = {"adaptive", *START_KEYS, *END_KEYS}
    rest = {
        key: value for key, value in sample.columns.items() if key not in shown and not key.startswith("dv")
    }
    if rest:
        yield TextTable(["Column", "Value"], [[key, fmt.rounded(value, 9)] for key, value in rest.items()])
    if sample.maneuvers:
        yield "The burns are solved afresh, so they match a stored run's only to the solver's tolerance."


def _filled(table: TextTable) -> TextTable:
    """Without its empty columns."""
    kept = [k for k in range(len(table.header)) if any(row[k] for row in table.rows)]
    return TextTable([table.header[k] for k in kept], [[row[k] for k in kept] for row in table.rows])


def _times(points: Sequence[FlightPoint | PlannedBurn]) -> tuple[list[str], list[list[str]]]:
    """The header and the cells that say when each point is: the time since the start, and the date if any."""
    name, unit = fmt.time_unit(point.at_s for point in points)
    dated = any(point.epoch_utc for point in points)
    cells = [[fmt.elapsed(point.at_s, unit)] + [fmt.date(point.epoch_utc)] * dated for point in points]
    return [f"At ({name})"] + ["UTC"] * dated, cells


def _vector(dv: np.ndarray) -> list[str]:
    return [fmt.speed(value) for value in (math.hypot(*dv), *dv)]
