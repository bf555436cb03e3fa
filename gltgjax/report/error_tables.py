"""The tables of dispersions: each statistic from the Monte Carlo, and from linear covariance beside it."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gltgjax.formats.units import keyed
from gltgjax.report import formatting as fmt
from gltgjax.report import populations
from gltgjax.report.flight_tables import ORBIT, has_b_plane, orbit_scale, targets
from gltgjax.report.outline import Block, Data, Table

_METHODS = {"monte_carlo": "sampled", "linear": "linear"}
_ARRIVAL = {
    "longitude": "rad",
    "latitude": "rad",
    "speed": "km/s",
    "velocity_longitude": "rad",
    "velocity_latitude": "rad",
    "time": "s",
}


def statistics(summary: Data) -> dict[str, Data]:
    """The statistics that a summary has, by the name of their method, the better first."""
    return {name: summary[key] for key, name in _METHODS.items() if key in summary}


def of_burns(summary: Data) -> dict[str, Data]:
    """The `statistics` that hold for the delta-v, and for the orbits that it leads to."""
    return {name: found for name, found in statistics(summary).items() if found.get("applies", True)}


class Stage(NamedTuple):
    """A dispersion in the B-plane by method: at which `target`, and after which `burn` if it has samples."""

    name: str
    methods: dict[str, Data]
    target: Data | None = None
    burn: int | None = None


def planes(summary: Data) -> list[Stage]:
    """Each stage of the flight that has a B-plane dispersion."""
    methods, linear, every = statistics(summary), summary.get("linear", {}), targets(summary)
    if "launch" in summary:
        return [Stage("At arrival", {name: found["b_plane"] for name, found in methods.items()}, burn=0)]
    stages, burn, flybys = list[Stage](), 0, sum(map(has_b_plane, every))
    for number, target in enumerate(every if linear else ()):
        if not has_b_plane(target):
            later = every[number + 1 :]
            burn = burn if later and later[0]["after"] == target["after"] else target["after"]
            continue
        where = f", at {target['name']}" * (flybys > 1)
        if not stages and "uncorrected_b_plane" in linear:
            stages.append(Stage(f"Uncorrected{where}", {"linear": linear["uncorrected_b_plane"]}, target))
        for k in range(burn, target["after"]):
            own = {name: found["maneuvers"][k]["b_plane"] for name, found in methods.items()}
            stages.append(Stage(f"After {summary['maneuvers'][k]['name']}{where}", own, target, k))
        if burn == target["after"]:  # no burn aims at it
            own = {name: found["targets"][number]["b_plane"] for name, found in methods.items()}
            stages.append(Stage(f"At {target['name']}", own, target))
        burn = target["after"]
    return stages


def has_size(ellipse: Data) -> bool:
    """Whether it is more than what the targeter's tolerance leaves."""
    return (ellipse["semi_major_km"] or 0) > 1e-3


def shares(summary: Data) -> dict[str, list[tuple[str, Data]]]:
    """For the burns and for the ellipses, each one's name and the share of its variance by source."""
    linear = summary.get("linear", {})
    pairs = zip(summary.get("maneuvers", []), linear.get("maneuvers", []), strict=False)
    # The shares mean nothing for a spread that is only rounding, or where first order does not hold.
    burns = [(burn["name"], own["shares"]) for burn, own in pairs if (own["dv_rms_km_s"] or 0) > 1e-9]
    groups = {
        "Delta-v": burns if "linear" in of_burns(summary) else [],
        "Delivery": [
            (stage, plane["linear"]["shares"])
            for stage, plane, *_ in planes(summary)
            if "shares" in plane["linear"] and has_size(plane["linear"])
        ],
    }
    return {name: rows for name, rows in groups.items() if rows}


def launch_errors(summary: Data) -> list[Data]:
    """The injection errors of a launch scenario, the largest cause of the miss first."""
    return sorted(summary["launch"]["errors"], key=lambda error: -(error["shares"] or 0))


def sources_at_work(summary: Data) -> list[str]:
    """The sources of error that have a share in any variance."""
    rows = [row for group in shares(summary).values() for _, row in group]
    return [source for source in fmt.SOURCES if any(row[source] for row in rows)]


def budget(summary: Data) -> Iterator[Block]:
    methods = of_burns(summary)
    if not (methods and "maneuvers" in summary.get("linear", {})):
        return
    sampled = summary.get("monte_carlo")

    def cells(found: Data) -> list[str]:
        row = [fmt.speed(found[key]) for key in ("dv_mean_km_s", "dv_sigma_km_s", "dv99_km_s")]
        if sampled:
            row.append(" to ".join(map(fmt.speed, found.get("dv99_interval_km_s", []))))
            row.append(fmt.percent(populations.share_made(found, sampled)) if "made" in found else "")
        return [*row, fmt.speed(found["dv_rms_km_s"]) if "dv_rms_km_s" in found else ""]

    rows = []
    for k, burn in enumerate(summary["maneuvers"]):
        rows += _compared(burn["name"], {name: of["maneuvers"][k] for name, of in methods.items()}, cells)
    if len(summary["maneuvers"]) > 1:
        rows += _compared("Total", methods, cells)
    header = ["m/s", "", "Mean", "σ", "Delta-v 99"] + ["95 % interval", "Executed"] * bool(sampled)
    yield Table([*header, "Rms"], rows, 2)
    yield "The rms is of a burn's difference from its planned vector."
    yield from populations.of_budget(summary)


def b_plane(summary: Data) -> Iterator[Block]:
    if not (stages := planes(summary)):
        return
    sized = "launch" not in summary

    def cells(plane: Data) -> list[str]:
        angle = fmt.degrees(plane["angle_rad"]) if has_size(plane) else ""
        shape = [fmt.ellipse(plane), angle, fmt.spread(plane["time_sigma_s"])]
        return shape + ([fmt.probability(plane["impact_probability"])] if sized else [])

    rows = [row for stage, methods, *_ in stages for row in _compared(stage, methods, cells)]
    yield Table(
        ["", "", "1σ ellipse (km)", "Angle (deg)", "Time σ (s)"] + ["Gaussian impact"] * sized, rows, 2
    )
    yield "The major axis's angle is from T towards R." + sized * (
        " Each row is the delivery if no later burn is retargeted;"
        " impact is the probability for a Gaussian of its ellipse."
    )
    yield from populations.of_ellipses(
        summary, [(stage.name, stage.methods.get("sampled")) for stage in stages]
    )
    if "uncorrected_b_plane" in summary["linear"]:
        yield "Uncorrected is with every burn exactly as planned, so it has no execution errors."
    if not sized:
        methods, rows = statistics(summary), []
        for name, stored in _ARRIVAL.items():
            key, (unit, scale) = keyed(f"arrival_{name}", stored), fmt.readable_unit(stored)
            sigmas = [fmt.rounded(found["arrival_sigma"][key], 4, scale) for found in methods.values()]
            rows.append([name.replace("_", "'s ") + f" ({unit})", *sigmas])
        yield Table(["σ at the arrival radius", *map(str.capitalize, methods)], rows)
        yield from populations.of_moments(summary)


def orbits(summary: Data) -> Iterator[Block]:
    """A circle's apsides and eccentricity can err only one way, so a sigma alone would understate them."""

    def cells(errors: Data) -> list[str]:
        return [fmt.rounded(errors[key], 3, orbit_scale(key)) for key in ORBIT]

    rows, methods, every = [], of_burns(summary), targets(summary)
    spreads: list[tuple[str, Data]] = []
    for number, own in enumerate(summary.get("linear", {}).get("targets", [])):
        if plan := own.get("orbit"):
            errors = {}
            if "sampled" in methods:
                found = methods["sampled"]["targets"][number]["orbit"]
                where = f" at {own['name']}" * (len(every) > 1)
                spreads += [(heading + where, found[key]) for key, heading in ORBIT.items()]
                each = {key: from_plan(found[key], plan[key]["mean"]) for key in ORBIT}
                for k, name in enumerate(("mean", "σ", "rms")):
                    errors[name] = {key: each[key][k] for key in ORBIT}
            if "linear" in methods:
                errors["linear rms"] = {key: plan[key]["sigma"] for key in ORBIT}
            rows += _compared(own["name"] if len(every) > 1 else "End", errors, cells)
    if rows:
        yield Table(["Error", "", *ORBIT.values()], rows, 2)
        yield "An error is a difference from the plan. Rows are of the samples, unless marked linear."
        yield from populations.of_moments(summary, spreads)


def from_plan(found: Data, planned: fmt.Number) -> tuple[fmt.Number, fmt.Number, fmt.Number]:
    """The mean, the sigma and the rms of the samples' difference from the plan."""
    mean, sigma = found["mean"], found["sigma"]
    if None in (mean, sigma, planned):
        return None, sigma, None
    return mean - planned, sigma, math.hypot(mean - planned, sigma)


def end(summary: Data) -> Iterator[Block]:
    if "end" not in summary.get("linear", {}):
        return
    methods = {name: found["end"] for name, found in statistics(summary).items()}

    def cells(key: str, scale: float) -> Callable[[Data], list[str]]:
        return lambda found: [fmt.rounded(sigma, 4, scale) for sigma in found[key]]

    rows = _compared("Position (km)", methods, cells("position_sigma_rtn_km", 1.0))
    rows += _compared("Velocity (m/s)", methods, cells("velocity_sigma_rtn_km_s", 1e3))
    yield Table(["1σ", "", "Radial", "Transverse", "Normal"], rows, 2)
    yield from populations.of_moments(summary)


def failures(summary: Data) -> Iterator[Block]:
    sampled = summary.get("monte_carlo", {})
    if counts := sampled.get("failures"):
        rows = [
            [status, f"{count:,}", fmt.probability(count / sampled["samples"])]
            for status, count in sorted(counts.items(), key=lambda item: -item[1])
        ]
        yield Table(["Status", "Samples", "Share"], rows)


def sources(summary: Data) -> Iterator[Block]:
    if "launch" in summary:
        rows = []
        for error in launch_errors(summary):
            unit, scale = fmt.readable_unit(error["unit"])
            sigma = fmt.with_unit(fmt.rounded(error["sigma"], 3, scale), unit)
            misses = [fmt.fixed(miss, 0 if abs(miss or 0) >= 100 else 2) for miss in error["miss"]]
            rows.append([error["name"], sigma, *misses, fmt.percent(error["shares"])])
        yield Table(["Injection error", "1σ", "B·T (km)", "B·R (km)", "Delay (s)", "Share"], rows)
        yield (
            "Each row is the miss from 1σ of that error alone, and its share of the variance of B. "
            "Correlations can make a share negative."
        )
    elif len(working := sources_at_work(summary)) > 1:
        for group, named in shares(summary).items():
            rows = [[name, *(fmt.percent(row[source]) for source in working)] for name, row in named]
            yield Table(
                [f"{group} variance", *(fmt.SOURCES[source].capitalize() for source in working)], rows
            )


def _compared(label: str, methods: dict[str, Data], cells: Callable[[Data], list[str]]) -> list[list[str]]:
    return [["" if k else label, name, *cells(found)] for k, (name, found) in enumerate(methods.items())]
