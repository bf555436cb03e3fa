"""The tables of single flights: the plan, its guidance, and a replayed sample."""

import math
from collections.abc import Iterator, Sequence

from gltgjax.formats.units import END_KEYS, START_KEYS, keyed
from gltgjax.report import formatting as fmt
from gltgjax.report import populations
from gltgjax.report.outline import Block, Data, Table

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


def _orbit(target: Data) -> list[str]:
    decimals = zip(ORBIT, (3, 3, 1, 6, 4), strict=True)
    figures = [fmt.fixed(target["orbit"][key], own, orbit_scale(key)) for key, own in decimals]
    return [*figures, _PLANES[target.get("frame", "inertial")]]


def burns(summary: Data) -> Iterator[Block]:
    made = [burn for burn in summary.get("maneuvers", []) if burn["at_s"] is not None]
    if not made:
        return
    header, times = _times(made)
    rows = []
    for burn, time in zip(made, times, strict=True):
        if "thrust" in burn:
            sizes = [fmt.speed(burn["magnitude_km_s"]), "", "", ""]
        else:
            sizes = ["cleanup", "", "", ""] if burn["cleanup"] else _vector(burn["dv_km_s"])
        rows.append([burn["name"], *time, *sizes])
        if "reference" in burn:
            rows.append(["", *[""] * (len(time) - 1), "reference", *_vector(burn["reference"]["dv_km_s"])])
    if len(made) > 1:
        rows.append(["Total", *[""] * len(header), fmt.speed(summary["dv_total_km_s"]), "", "", ""])
    yield _filled(Table(["Burn", *header, "Delta-v (m/s)", "Inertial x", "y", "z"], rows))
    # Results of release 0.1.0 have no VNB.
    if local := [burn for burn in made if None not in burn.get("dv_vnb_km_s", [None])]:
        rows = [[burn["name"], burn["vnb_body"], *map(fmt.speed, burn["dv_vnb_km_s"])] for burn in local]
        yield Table(["In VNB (m/s)", "About", "Velocity", "Normal", "Binormal"], rows, 2)
    for burn in made:
        if reference := burn.get("reference"):
            differ = f"; the vectors differ by {fmt.rounded(reference['difference_km_s'], 2, 1e3)} m/s"
            yield (
                f"{burn['name']} is {fmt.speed(burn['magnitude_km_s'])} m/s, against "
                f"{fmt.speed(reference['magnitude_km_s'])} m/s in {reference['source']}"
                f"{'' if 'thrust' in burn else differ}."
            )
    if any(burn["cleanup"] for burn in made):
        yield "A cleanup burn is a statistical TCM: zero in the plan, and made only to correct dispersions."


def thrust(summary: Data) -> Iterator[Block]:
    arcs = [(burn["name"], burn["thrust"]) for burn in summary["maneuvers"] if "thrust" in burn]
    name, unit = fmt.time_unit(arc["cutoff_s"] for _, arc in arcs)
    rows = []
    for burn, arc in arcs:
        columns = zip(*(arc["segments"][key] for key in ("start_s", "end_s", "thrust_n")), strict=True)
        burning = sum((end - start) * force for start, end, force in columns) / arc["thrust_n"]
        rows.append([burn, fmt.rounded(arc["thrust_n"]), fmt.elapsed(arc["ignition_s"], unit)])
        rows[-1] += [fmt.duration(arc["cutoff_s"] - arc["ignition_s"]), fmt.duration(burning)]
        rows[-1].append(fmt.fixed(arc["propellant_kg"], 3))
    if rows:
        yield Table(["Burn", "Thrust (N)", f"From ({name})", "Lasts", "Burning", "Propellant (kg)"], rows)
    if "gravity_loss_km_s" in summary:
        yield (
            f"The gravity loss is {fmt.speed(summary['gravity_loss_km_s'])} m/s: impulses would take "
            f"{fmt.speed(summary['dv_total_km_s'] - summary['gravity_loss_km_s'])} m/s in all."
        )


def targets(summary: Data) -> list[Data]:
    """Each target. Results of release 0.1.0 have only `target`, with its flyby and its state apart."""
    if "targets" in summary or "target" not in summary:
        return summary.get("targets", [])
    rest = {own: summary[key] for own, key in (("flyby", "flyby"), ("state", "end")) if key in summary}
    return [{"name": "target", "after": len(summary["maneuvers"]), **summary["target"], **rest}]


def has_b_plane(target: Data) -> bool:
    return "flyby" in target and "orbit" not in target


def goals(summary: Data) -> Iterator[Block]:
    every, sampled, restated = targets(summary), summary.get("monte_carlo", {}), False
    shown: list[tuple[str, Data]] = []
    for target, found in zip(every, sampled.get("targets") or [sampled] * len(every), strict=True):
        own, spreads, rows = {row["name"]: row for row in target["rows"]}, found.get("goals"), []
        for goal in target.get("goals") or target["rows"]:
            (label, scale), row = fmt.goal(goal), own.get(goal["name"], {})
            tolerance = row.get("tolerance") or (1e-3 if goal["unit"] in ("km", "s") else 1e-6 / scale)
            decimals = min(max(math.ceil(-math.log10(tolerance * scale) - 1e-9), 0), 9)
            rows.append([label, fmt.wanted(goal, decimals), fmt.fixed(goal["achieved"], decimals, scale)])
            rows[-1] += [fmt.rounded(row[key], 2, scale) if row else "" for key in ("miss", "tolerance")]
            restated = restated or not row
            if spreads:
                of = spreads[keyed(goal["name"], goal["unit"])]
                shown.append((label + f" at {target['name']}" * (len(every) > 1), of))
                rows[-1] += [fmt.fixed(of["mean"], decimals, scale), fmt.rounded(of["sigma"], 3, scale)]
        where = f"{target['name']}, at" if len(every) > 1 and target["name"] != target["body"] else "At"
        header = [f"{where} {fmt.body(target['body'])}", "Wanted", "Achieved", "Miss", "Allowed"]
        header += ["Sampled mean", "σ"] * bool(spreads)
        if rows:
            yield _filled(Table(header, rows))
    if shown:
        yield from populations.of_moments(summary, shown)
    if restated:
        yield (
            "A goal with no Miss beside it is solved for in an equivalent form, as e = 0 is by the "
            "eccentricity vector."
        )
    if sampled:
        for own in summary.get("inputs", {}).get("targets", []):
            if "at_s" in own:
                of = f" of {own['name']}" * (len(every) > 1)
                yield f"The goals{of} are sampled at their stated time, wherever each flight then is."


def trajectory(summary: Data) -> Iterator[Block]:
    if "launch" in summary:
        arrival = summary["launch"]["arrival"]
        yield (
            f"The nominal flight arrives at {fmt.duration(arrival['arrival_time_s'])}, "
            f"{fmt.fixed(arrival['arrival_radius_km'], 0)} km from the Sun, "
            f"at {fmt.fixed(arrival['arrival_speed_km_s'], 3)} km/s."
        )
    if name := summary.get("start", {}).get("object_name"):
        yield f"The object is {name}."
    if "end" not in summary:
        return
    every = targets(summary)
    points = [
        ("Start", summary["start"]),
        *((own["name"], own["state"]) for own in every[:-1]),
        ("End", summary["end"]),
    ]
    header, times = _times([point for _, point in points])
    rows = [
        [name, point["center"], *time]
        + [
            fmt.fixed(fmt.length(point[key]), digits)
            for key, digits in (("position_km", 3), ("velocity_km_s", 6))
        ]
        for (name, point), time in zip(points, times, strict=True)
    ]
    yield Table(["", "Centre", *header, "Radius (km)", "Speed (km/s)"], rows, 2)
    if "target" not in summary:
        end = summary["end"]
        rows = [
            ["Position (km)", *(fmt.fixed(x, 6) for x in end["position_km"])],
            ["Velocity (km/s)", *(fmt.fixed(v, 9) for v in end["velocity_km_s"])],
        ]
        yield Table(["At the end", "x", "y", "z"], rows)
    if orbits := [own for own in every if "orbit" in own]:
        rows = [[own["name"] if len(every) > 1 else "End", own["body"], *_orbit(own)] for own in orbits]
        yield Table(["Orbit", "About", *ORBIT.values(), "i from"], rows, 2)
    for own in every:
        if has_b_plane(own):
            flyby = own["flyby"]
            b_dot_t, b_dot_r = (fmt.fixed(flyby[key], 1) for key in ("b_dot_t_km", "b_dot_r_km"))
            where = f" at {own['name']}" * (len(every) > 1)
            aim = f", B·T = {b_dot_t} km and B·R = {b_dot_r} km" if where else ""
            yield (
                f"The flyby{where} has an arrival speed of "
                f"{fmt.fixed(flyby['v_inf_km_s'], 4)} km/s at infinity{aim}. Any B shorter than "
                f"{fmt.fixed(flyby['impact_radius_km'], 0)} km hits {fmt.body(own['body'])}."
            )
    if "flyby" not in summary and summary.get("lowest_km") is not None:
        yield f"The whole flight's least altitude over any body is {fmt.fixed(summary['lowest_km'], 1)} km."


def guidance(summary: Data) -> Iterator[Block]:
    if not (flown := summary.get("guidance")):
        return
    rows = [
        [planned["name"]]
        + [fmt.fixed(burn[key], 2) for key in ("ignition_s", "cutoff_s", "propellant_kg")]
        + [fmt.speed(burn["dv_km_s"]), fmt.speed(planned["magnitude_km_s"])]
        for planned, burn in zip(summary["maneuvers"], flown["maneuvers"], strict=True)
    ]
    yield Table(
        ["Burn", "Ignition (s)", "Cut-off (s)", "Propellant (kg)", "Flown (m/s)", "Impulse (m/s)"], rows
    )
    rows = []
    for row, *misses in zip(summary["target"]["rows"], flown["miss"], flown["open_loop_miss"], strict=False):
        label, scale = fmt.goal(row)
        rows.append([label, *(fmt.rounded(miss, 3, scale) for miss in misses)])
    yield Table(["Miss", "Closed loop", "Open loop"], rows)
    if any(row["name"].startswith("c3_s_") for row in summary["target"]["rows"]):
        yield "S is the unit vector along the outgoing asymptote."
    ended = [
        f" The {loop} loop ended with the status {flown[key]}."
        for loop, key in (("closed", "status"), ("open", "open_loop_status"))
        if flown[key] != "ok"
    ]
    yield (
        f"Guidance ran {fmt.counted(flown['cycles'], 'cycle')} and left "
        f"{fmt.fixed(flown['final_mass_kg'], 1)} kg.{''.join(ended)}"
    )


def eclipses(summary: Data) -> Iterator[Block]:
    if "eclipses" not in summary:
        return
    if not summary["eclipses"]:
        yield "There are none."
        return
    keys = ("penumbra_entry_s", "umbra_entry_s", "umbra_exit_s", "penumbra_exit_s")
    rows = []
    for eclipse in summary["eclipses"]:
        times = [eclipse[key] for key in keys]
        lasts = "" if None in (times[0], times[-1]) else fmt.fixed(times[-1] - times[0], 1, 1 / 60)
        shown = ["" if time is None else fmt.fixed(time, 1) for time in times]
        rows.append([str(eclipse["body"]), eclipse["kind"], *shown, lasts])
    yield Table(["Body", "Kind", "Begins (s)", "Umbra from", "Umbra to", "Ends", "Minutes"], rows, 2)


def replay(summary: Data) -> Iterator[Block]:
    sample = summary["replay"]
    states = [("Start", [sample[key] for key in START_KEYS])]
    rows = []
    for burn in sample.get("maneuvers", []):
        states += [(f"Before {burn['name']}", burn["state"]), ("", burn["estimate"])]
        rows.append([burn["name"], "flown", fmt.fixed(burn["at_s"], 1), *_vector(burn["dv_km_s"])])
        rows.append(["", "commanded", "", *_vector(burn["commanded_km_s"])])
    if "x_end_km" in sample:
        states.append(("End", [sample[key] for key in END_KEYS]))
    if rows:
        yield Table(["Burn", "", "At (s)", "Delta-v (m/s)", "Inertial x", "y", "z"], rows, 2)
    for label, part, decimals in (("Position (km)", slice(3), 3), ("Velocity (km/s)", slice(3, 6), 7)):
        rows = [
            [name, "true" if name else "estimate", *(fmt.fixed(value, decimals) for value in state[part])]
            for name, state in states
        ]
        yield Table([label, "", "x", "y", "z"], rows, 2)
    if "maneuvers" in sample:
        yield "In a window, the estimate is at the burn's planned time, and the truth at its actual time."
    shown = {"sample", "seed", "ok", "status", "adaptive", "maneuvers", *START_KEYS, *END_KEYS}
    rest = {key: value for key, value in sample.items() if key not in shown and not key.startswith("dv")}
    if rest:
        yield Table(["Column", "Value"], [[key, fmt.rounded(value, 9)] for key, value in rest.items()])
    if "maneuvers" in sample:
        yield "The burns are solved afresh, so they match a stored run's only to the solver's tolerance."


def _filled(table: Table) -> Table:
    """Without its empty columns."""
    kept = [k for k in range(len(table.header)) if any(row[k] for row in table.rows)]
    return Table([table.header[k] for k in kept], [[row[k] for k in kept] for row in table.rows])


def _times(points: Sequence[Data]) -> tuple[list[str], list[list[str]]]:
    """The header and the cells that say when each point is: the time since the start, and the date if any."""
    name, unit = fmt.time_unit(point["at_s"] for point in points)
    dated = any(point["epoch_utc"] for point in points)
    cells = [[fmt.elapsed(point["at_s"], unit)] + [fmt.date(point["epoch_utc"])] * dated for point in points]
    return [f"At ({name})"] + ["UTC"] * dated, cells


def _vector(dv: Sequence[fmt.Number]) -> list[str]:
    return [fmt.speed(value) for value in (fmt.length(dv), *dv)]
