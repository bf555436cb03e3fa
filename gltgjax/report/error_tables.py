"""The tables of dispersions: each statistic from the Monte Carlo, and from linear covariance beside it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from gltgjax.formats.units import keyed
from gltgjax.report import formatting as fmt
from gltgjax.report import populations
from gltgjax.report.flight_tables import ORBIT, orbit_scale
from gltgjax.report.outline import Block, TextTable
from gltgjax.results.dispersion import (
    BurnDispersion,
    DeliveryEllipse,
    DeltaV,
    FlightDispersion,
    MeanAndSigma,
    StateDispersion,
)
from gltgjax.results.nominal import InjectionError, LaunchResult, TargetResult
from gltgjax.results.summary import Summary

T = TypeVar("T")

_ARRIVAL = {
    "longitude": "rad",
    "latitude": "rad",
    "speed": "km/s",
    "velocity_longitude": "rad",
    "velocity_latitude": "rad",
    "time": "s",
}


def statistics(summary: Summary) -> dict[str, FlightDispersion]:
    """The statistics that a summary has, by the name of their method, the better first."""
    return _given({"sampled": summary.monte_carlo, "linear": summary.linear})


def by_method(summary: Summary, pick: Callable[[FlightDispersion], T | None]) -> dict[str, T]:
    """The part that `pick` takes from each of the `statistics`, where that has it."""
    return _given({name: pick(found) for name, found in statistics(summary).items()})


def _given(parts: dict[str, T | None]) -> dict[str, T]:
    return {name: part for name, part in parts.items() if part is not None}


def of_burns(summary: Summary) -> dict[str, FlightDispersion]:
    """The `statistics` that hold for the delta-v, and for the orbits that it leads to."""
    return {name: found for name, found in statistics(summary).items() if found.applies is not False}


def ends(summary: Summary) -> dict[str, StateDispersion]:
    return by_method(summary, lambda found: found.end)


class DeliveryStage(NamedTuple):
    """A dispersion in the B-plane by method: at which `target`, and after which `burn` if it has samples."""

    name: str
    methods: dict[str, DeliveryEllipse]
    target: TargetResult | None = None
    burn: int | None = None


def planes(summary: Summary) -> list[DeliveryStage]:
    """Each stage of the flight that has a B-plane dispersion."""
    if not summary.linear:
        return []
    if summary.launch:
        return [DeliveryStage("At arrival", by_method(summary, lambda found: found.b_plane), burn=0)]
    methods, uncorrected = statistics(summary), summary.linear.uncorrected_b_plane
    stages, burn = list[DeliveryStage](), 0
    several = sum(bool(target.b_plane) for target in summary.targets) > 1
    for number, target in enumerate(summary.targets):
        if not target.b_plane:
            later = summary.targets[number + 1 :]
            burn = burn if later and later[0].after == target.after else target.after
            continue
        where = f", at {target.name}" * several
        if uncorrected and not stages:
            stages.append(DeliveryStage(f"Uncorrected{where}", {"linear": uncorrected}, target))
        for k in range(burn, target.after):
            ellipses = _given({name: found.maneuvers[k].b_plane for name, found in methods.items()})
            stages.append(DeliveryStage(f"After {summary.maneuvers[k].name}{where}", ellipses, target, k))
        if burn == target.after:  # no burn aims at it
            ellipses = _given({name: found.targets[number].b_plane for name, found in methods.items()})
            stages.append(DeliveryStage(f"At {target.name}", ellipses, target))
        burn = target.after
    return [stage for stage in stages if stage.methods]


def has_size(ellipse: DeliveryEllipse) -> bool:
    """Whether it is more than what the targeter's tolerance leaves."""
    return ellipse.semi_major_km > 1e-3


def shares(summary: Summary) -> dict[str, list[tuple[str, dict[str, float]]]]:
    """For the burns and for the ellipses, each one's name and the share of its variance by source."""
    linear = of_burns(summary).get("linear")
    pairs = zip(summary.maneuvers, linear.maneuvers if linear else (), strict=False)
    ellipses = [(stage.name, stage.methods.get("linear")) for stage in planes(summary)]
    # The shares mean nothing for a spread that is only rounding, or where first order does not hold.
    groups = {
        "Delta-v": [(burn.name, of.shares) for burn, of in pairs if of.shares and of.dv_rms_km_s > 1e-9],
        "Delivery": [(name, of.shares) for name, of in ellipses if of and of.shares and has_size(of)],
    }
    return {name: rows for name, rows in groups.items() if rows}


def largest_first(launch: LaunchResult) -> list[InjectionError]:
    """The injection errors, by their share of the miss."""
    return sorted(launch.errors, key=lambda error: -fmt.or_zero(error.shares))


def sources_at_work(summary: Summary) -> list[str]:
    """The sources of error that have a share in any variance."""
    rows = [row for group in shares(summary).values() for _, row in group]
    return [source for source in fmt.SOURCES if any(fmt.or_zero(row.get(source)) for row in rows)]


def budget(summary: Summary) -> Iterator[Block]:
    methods = of_burns(summary)
    if not (methods and summary.maneuvers):
        return
    sampled = summary.monte_carlo

    def cells(found: DeltaV) -> list[str]:
        burn = found if isinstance(found, BurnDispersion) else None
        row = [fmt.speed(found.dv_mean_km_s), fmt.speed(found.dv_sigma_km_s), fmt.speed(found.dv99_km_s)]
        if sampled:
            row.append(fmt.interval(found.dv99_interval_km_s, fmt.speed))
            made = burn.made if burn else None
            row.append("" if made is None else fmt.percent(populations.share_made(made, sampled)))
        return [*row, fmt.speed(burn.dv_rms_km_s) if burn else ""]

    rows = []
    for k, burn in enumerate(summary.maneuvers):
        rows += _compared(burn.name, {name: of.maneuvers[k] for name, of in methods.items()}, cells)
    if len(summary.maneuvers) > 1:
        rows += _compared("Total", methods, cells)
    header = ["m/s", "", "Mean", "σ", "Delta-v 99"] + ["95 % interval", "Executed"] * bool(sampled)
    yield TextTable([*header, "Rms"], rows, 2)
    yield "The rms is of a burn's difference from its planned vector."
    yield from populations.of_budget(summary)


def b_plane(summary: Summary) -> Iterator[Block]:
    if not (stages := planes(summary)):
        return
    sized = not summary.launch

    def cells(plane: DeliveryEllipse) -> list[str]:
        angle = fmt.degrees(plane.angle_rad) if has_size(plane) else ""
        shape = [fmt.ellipse(plane), angle, fmt.spread(plane.time_sigma_s)]
        return shape + ([fmt.probability(plane.impact_probability)] if sized else [])

    rows = [row for stage, methods, *_ in stages for row in _compared(stage, methods, cells)]
    yield TextTable(
        ["", "", "1σ ellipse (km)", "Angle (deg)", "Time σ (s)"] + ["Gaussian impact"] * sized, rows, 2
    )
    yield "The major axis's angle is from T towards R." + sized * (
        " Each row is the delivery if no later burn is retargeted;"
        " impact is the probability for a Gaussian of its ellipse."
    )
    yield from populations.of_ellipses(
        summary, [(stage.name, stage.methods.get("sampled")) for stage in stages]
    )
    if summary.linear and summary.linear.uncorrected_b_plane:
        yield "Uncorrected is with every burn exactly as planned, so it has no execution errors."
    if not sized:
        methods, rows = by_method(summary, lambda found: found.arrival_sigma), []
        for name, stored in _ARRIVAL.items():
            key, (unit, scale) = keyed(f"arrival_{name}", stored), fmt.readable_unit(stored)
            sigmas = [fmt.rounded(found[key], 4, scale) for found in methods.values()]
            rows.append([name.replace("_", "'s ") + f" ({unit})", *sigmas])
        yield TextTable(["σ at the arrival radius", *map(str.capitalize, methods)], rows)
        yield from populations.of_moments(summary)


def orbits(summary: Summary) -> Iterator[Block]:
    """The mean, sigma and rms of each orbit's error.

    A circle's apsides and eccentricity can err only one way, so a sigma alone would understate them.
    """

    def cells(errors: Sequence[float]) -> list[str]:
        return [fmt.rounded(error, 3, orbit_scale(key)) for key, error in zip(ORBIT, errors, strict=True)]

    rows, sampled, several = [], summary.monte_carlo, len(summary.targets) > 1
    spreads: list[tuple[str, MeanAndSigma]] = []
    for number, target in enumerate(summary.linear.targets if summary.linear else ()):
        if not (plan := target.orbit) or summary.targets[number].is_perturbed:
            continue
        errors = dict[str, Sequence[float]]()
        if sampled and (found := sampled.targets[number].orbit):
            planned = [key for key in ORBIT if fmt.known(plan[key].mean)]  # a hyperbola has no period
            spreads += [(ORBIT[key] + f" at {target.name}" * several, found[key]) for key in planned]
            by_figure = [from_plan(found[key], plan[key].mean) for key in ORBIT]
            errors["mean"], errors["σ"], errors["rms"] = zip(*by_figure, strict=True)
        if "linear" in of_burns(summary):
            errors["linear rms"] = [plan[key].sigma for key in ORBIT]
        rows += _compared(target.name if several else "End", errors, cells)
    if rows:
        yield TextTable(["Error", "", *ORBIT.values()], rows, 2)
        yield "An error is a difference from the plan. Rows are of the samples, unless marked linear."
        yield from populations.of_moments(summary, spreads)


def from_plan(found: MeanAndSigma, planned: float) -> tuple[float, float, float]:
    """The mean, the sigma and the rms of the samples' difference from the plan."""
    return found.mean - planned, found.sigma, math.hypot(found.mean - planned, found.sigma)


def end(summary: Summary) -> Iterator[Block]:
    if not (methods := ends(summary)):
        return

    def cells(sigmas: np.ndarray) -> list[str]:
        return [fmt.rounded(sigma, 4) for sigma in sigmas]

    rows = _compared("Position (km)", methods, lambda found: cells(found.position_sigma_rtn_km))
    rows += _compared("Velocity (m/s)", methods, lambda found: cells(1e3 * found.velocity_sigma_rtn_km_s))
    yield TextTable(["1σ", "", "Radial", "Transverse", "Normal"], rows, 2)
    yield from populations.of_moments(summary)


def failures(summary: Summary) -> Iterator[Block]:
    if (sampled := summary.monte_carlo) and (counts := sampled.failures):
        rows = [
            [status, f"{count:,}", fmt.probability(count / sampled.samples)]
            for status, count in sorted(counts.items(), key=lambda item: -item[1])
        ]
        yield TextTable(["Status", "Samples", "Share"], rows)


def sources(summary: Summary) -> Iterator[Block]:
    if summary.launch:
        rows = []
        for error in largest_first(summary.launch):
            unit, scale = fmt.readable_unit(error.unit)
            sigma = fmt.with_unit(fmt.rounded(error.sigma, 3, scale), unit)
            misses = [fmt.fixed(miss, 0 if abs(miss) >= 100 else 2) for miss in error.miss]
            rows.append([error.name, sigma, *misses, fmt.percent(error.shares)])
        yield TextTable(["Injection error", "1σ", "B·T (km)", "B·R (km)", "Delay (s)", "Share"], rows)
        yield (
            "Each row is the miss from 1σ of that error alone, and its share of the variance of B. "
            "Correlations can make a share negative."
        )
    elif len(working := sources_at_work(summary)) > 1:
        for group, named in shares(summary).items():
            rows = [[name, *(fmt.percent(row[source]) for source in working)] for name, row in named]
            yield TextTable(
                [f"{group} variance", *(fmt.SOURCES[source].capitalize() for source in working)], rows
            )


def _compared(label: str, methods: Mapping[str, T], cells: Callable[[T], list[str]]) -> list[list[str]]:
    return [["" if k else label, name, *cells(found)] for k, (name, found) in enumerate(methods.items())]
