"""The outlines of the commands whose summary is not a scenario's: `bplane`, `porkchop` and `check`."""

import math

from gltgjax.environment.bodies import DAY
from gltgjax.report import formatting as fmt
from gltgjax.report.outline import Data, Headline, Outline, Table, Topic

CHOICES = {"c3": "least C3", "total": "least total", "given": "given dates"}


def flyby(summary: Data) -> Outline:
    title, radius = f"Flyby of {fmt.body(summary['body'])}", summary["periapsis_radius_km"]
    title += f" by {summary['object_name']}" if summary["object_name"] else ""
    if not summary["converged"]:
        return Outline(title, [Headline("No B-plane", summary["status"].replace("_", " "))], {})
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
    return Outline(title, headlines, {Topic.B_PLANE: [Table(["Axis", "x", "y", "z"], axes), words]}, warnings)


def porkchop(summary: Data) -> Outline:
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
    table = Table(["", *(CHOICES[name] for name in summary["transfers"])], rows)
    return Outline(title, headlines, {Topic.TRANSFERS: [table, words]}, summary["warnings"])


def _day(epoch: str) -> str:
    return fmt.date(epoch).removesuffix(" 00:00:00")


def check(summary: Data) -> Outline:
    title = f"Check {'passed' if summary['converged'] else 'failed'}"
    if "devices" not in summary:
        return Outline(title, [], {})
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
    return Outline(title, headlines, {}, summary["warnings"], footer=footer)
