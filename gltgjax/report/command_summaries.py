"""The outlines of the commands whose summary is not a scenario's: `bplane`, `porkchop` and the like."""

import math
import operator

from gltgjax.environment.bodies import DAY
from gltgjax.report import formatting as fmt
from gltgjax.report.outline import Data, Headline, ReportOutline, TextTable, Topic

CHOICES = {"c3": "least C3", "total": "least total", "given": "given dates"}


def flyby(summary: Data) -> ReportOutline:
    title, radius = f"Flyby of {fmt.body(summary['body'])}", summary["periapsis_radius_km"]
    title += f" by {summary['object_name']}" if summary["object_name"] else ""
    if not summary["converged"]:
        return ReportOutline(title, [Headline("No B-plane", summary["status"].replace("_", " "))], {})
    t, r, s = summary["b_dot_t_km"], summary["b_dot_r_km"], summary["axes"]["s"]
    periapsis, epoch = summary["periapsis_epoch_tdb_s"], summary["periapsis_epoch_utc"]
    height, wait = radius - summary["body_radius_km"], periapsis - summary["epoch_tdb_s"]
    when = f"{epoch.replace('T', ' ')} UTC" if epoch else f"{periapsis:.3f} s past J2000, TDB"
    headlines = [
        Headline(
            "Closest approach",
            f"{fmt.fixed(radius, 3)} km",
            f"from the centre; {fmt.fixed(height, 1)} km high",
        ),
        Headline("At", when),
        Headline("B·T", f"{fmt.fixed(t, 3)} km"),
        Headline("B·R", f"{fmt.fixed(r, 3)} km"),
        Headline("Speed at infinity", f"{fmt.fixed(summary['v_inf_km_s'], 6)} km/s"),
    ]
    axes = [[name.upper(), *(fmt.fixed(x, 9) for x in axis)] for name, axis in summary["axes"].items()]
    ascension, declination = math.atan2(s[1], s[0]), math.atan2(s[2], math.hypot(*s[:2]))
    words = (
        f"S is the {'outgoing' if summary['outgoing'] else 'incoming'} asymptote, at right ascension "
        f"{fmt.degrees(ascension, 3)}° and declination {fmt.degrees(declination, 3)}°. "
        f"T is along S × ({', '.join(f'{x:g}' for x in summary['pole'])}), in the axes of DE440. "
        f"B is {fmt.fixed(math.hypot(t, r), 3)} km long, "
        f"at {fmt.degrees(math.atan2(r, t), 3)}° from T towards R."
    )
    warnings = summary["warnings"] + ["The periapsis is below the surface."] * (height < 0)
    if abs(wait) > 60:
        headlines.append(Headline("File's state", fmt.duration(abs(wait)), "from periapsis"))
        warnings.append(
            f"The file's state is {fmt.duration(abs(wait))} from periapsis. These figures are those of its "
            "conic, which leaves out every other force."
        )
    return ReportOutline(
        title, headlines, {Topic.B_PLANE: [TextTable(["Axis", "x", "y", "z"], axes), words]}, warnings
    )


def porkchop(summary: Data) -> ReportOutline:
    chosen = summary["transfers"][summary["chosen"]]
    headlines = [
        Headline("Depart", _day(chosen["departure_utc"]), f"C3 {chosen['c3_km2_s2']:,.3f} km²/s²"),
        Headline(
            "Arrive", _day(chosen["arrival_utc"]), f"{chosen['arrival_speed_km_s']:,.3f} km/s at infinity"
        ),
        Headline("Plot", summary["plot"]),
    ]
    if "scenario" in summary:
        note = f"its planned correction is {fmt.fixed(summary['correction_km_s'], 1, 1e3)} m/s"
        headlines.append(Headline("Scenario", summary["scenario"], note))
    if "capture_km_s" in summary:
        headlines.append(
            Headline("Capture", f"{fmt.fixed(summary['capture_km_s'], 1, 1e3)} m/s", "at periapsis")
        )
    columns = [
        {
            "Depart (UTC)": _day(each["departure_utc"]),
            "Arrive (UTC)": _day(each["arrival_utc"]),
            "Flight (days)": fmt.fixed(each["flight_time_s"], 1, 1 / DAY),
            "Angle about the Sun (deg)": fmt.degrees(each["transfer_angle_rad"]),
            "C3 (km²/s²)": fmt.fixed(each["c3_km2_s2"], 3),
            "RLA (deg)": fmt.degrees(each["rla_rad"], 2),
            "DLA (deg)": fmt.degrees(each["dla_rad"], 2),
            "Arrival speed (km/s)": fmt.fixed(each["arrival_speed_km_s"], 3),
            "Total (km/s)": fmt.fixed(math.sqrt(each["c3_km2_s2"]) + each["arrival_speed_km_s"], 3),
        }
        for each in summary["transfers"].values()
    ]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    words = (
        f"From {summary['grid'][0]:,} × {summary['grid'][1]:,} pairs of dates, "
        "on conics of under one revolution. The total is the sum of the two speeds at infinity."
    )
    title = f"{summary['origin']} to {summary['destination']}: {CHOICES[summary['chosen']]}"
    table = TextTable(["", *(CHOICES[name] for name in summary["transfers"])], rows)
    return ReportOutline(title, headlines, {Topic.TRANSFERS: [table, words]}, summary["warnings"])


def launch_period(summary: Data) -> ReportOutline:
    days, rows, warnings = summary["days"], [], dict[str, list[str]]()
    for day in days:
        launch = [
            fmt.fixed(day.get("c3_km2_s2"), 3),
            *(fmt.degrees(day.get(k), 2) for k in ("rla_rad", "dla_rad")),
        ]
        costs = [fmt.speed(day.get(key)) for key in ("dv_total_km_s", "dv99_km_s")]
        arrival = fmt.fixed(day.get("arrival_speed_km_s"), 3) if day["converged"] else "no solution"
        rows.append([_day(day["departure_utc"]), *launch, arrival, *costs])
        for warning in day.get("warnings", []):
            warnings.setdefault(warning, []).append(day["departure_utc"][:10])
    headlines = []
    for label, key, unit, scale in (
        ("C3", "c3_km2_s2", "km²/s²", 1.0),
        ("delta-v 99", "dv99_km_s", "m/s", 1e3),
    ):
        if known := [day for day in days if day.get(key) is not None]:
            worst = max(known, key=operator.itemgetter(key))
            value = f"{fmt.fixed(worst[key], 3, scale)} {unit}"
            headlines.append(Headline(f"Largest {label}", value, f"on {worst['departure_utc']:.10}"))
    header = [
        "Launch (UTC)",
        "C3 (km²/s²)",
        "RLA (deg)",
        "DLA (deg)",
        "Arrival (km/s)",
        "Plan (m/s)",
        "Δv 99 (m/s)",
    ]
    method = (
        f"{summary['samples']:,} samples, with the same draws each day"
        if summary["samples"]
        else "linear covariance"
    )
    words = f"Each injection is aimed at the first target. Delta-v 99 includes the plan, and is by {method}."
    return ReportOutline(
        f"Launch period: {summary['name']}",
        [*headlines, Headline("Plot", summary["plot"])],
        {Topic.LAUNCH_DAYS: [TextTable(header, rows), words]},
        [
            f"On {'each day' if len(on) == len(days) else ', '.join(on)}: {text}"
            for text, on in warnings.items()
        ],
    )


def _day(epoch: str) -> str:
    return fmt.date(epoch).removesuffix(" 00:00:00")


def check(summary: Data) -> ReportOutline:
    title = f"Check {'passed' if summary['converged'] else 'failed'}"
    if "devices" not in summary:
        return ReportOutline(title, [], {})
    rate, names = summary["samples_per_s"], {"adaptive": "adaptive steps", "mesh": "the same mesh"}
    headlines = [
        Headline("Devices", ", ".join(summary["devices"])),
        Headline("Rate", f"{rate:,.0f} Mars samples a second", f"{1e6 / rate:,.1f} s for a million"),
    ]
    for method, difference in summary["dv_difference_km_s"].items():
        size = fmt.with_unit(fmt.fixed(difference, 4, 1e9), "µm/s")
        note = f"from the CPU's on {names[method]}; {1e9 * summary['allowed_km_s']:g} allowed"
        headlines.append(Headline("Burns differ by", size, note))
    footer = f"gltgjax {summary['version']}, JAX {summary['jax_version']}"
    return ReportOutline(title, headlines, {}, summary["warnings"], footer=footer)
