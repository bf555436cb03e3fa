"""The figures that make up the answer, at the head of the terminal's summary and of the report."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gltgjax.report import error_tables
from gltgjax.report import formatting as fmt
from gltgjax.report.outline import Headline
from gltgjax.results.nominal import ConstraintResult
from gltgjax.results.summary import Summary


def outcome(summary: Summary) -> Iterator[Headline]:
    if not summary.converged:
        yield Headline("No solution", summary.status.replace("_", " "))
    if summary.unfinished:
        yield Headline("Search", "unfinished", "stopped at its time limit")


def planned(summary: Summary) -> Iterator[Headline]:
    if not summary.maneuvers:
        return
    burns = [burn for burn in summary.maneuvers if not burn.cleanup]
    made = sum(fmt.speed(burn.magnitude_km_s) != fmt.speed(0.0) for burn in burns)
    note = f"in {fmt.counted(made, 'burn')}"
    if len(burns) == 1 and (reference := burns[0].reference):
        note = f"against {fmt.speed(reference.magnitude_km_s)} m/s in {reference.source}"
    if fmt.or_zero(summary.estimate_km_s):
        note += f"; {fmt.speed(summary.estimate_km_s)} m/s by patched conics"
    if summary.gravity_loss_km_s is not None:
        note += f"; {_speed(summary.gravity_loss_km_s)} is gravity loss"
    yield Headline("Planned delta-v", _speed(summary.dv_total_km_s), note)


def dv99(summary: Summary) -> Iterator[Headline]:
    sampled, linear = summary.monte_carlo, summary.linear
    if not (summary.maneuvers and linear):
        return
    # Release 0.2.0 flew finite burns as impulses, and its samples had no propellant.
    label = "Delta-v 99 of impulses" if _has_arcs(summary) and not linear.propellant else "Delta-v 99"
    if sampled and not fmt.known(sampled.dv99_km_s):
        yield Headline(label, "no value", "too many samples failed")
    elif sampled and sampled.dv99_interval_km_s is not None:
        low, high = sampled.dv99_interval_km_s
        interval = f"{fmt.speed(low)} to {fmt.speed(high)}"
        if not fmt.known(high):
            interval = f"from {fmt.speed(low)}, with no upper end"
        yield Headline(label, _speed(sampled.dv99_km_s), f"95 % interval {interval}")
    elif linear.applies is False:
        yield Headline(label, "needs samples", "linear covariance does not apply")
    else:
        yield Headline(label, _speed(linear.dv99_km_s), "by linear covariance")


def propellant(summary: Summary) -> Iterator[Headline]:
    if not fmt.known(mass := summary.propellant_kg):
        return
    sampled, of_plan = summary.monte_carlo, fmt.rounded(mass, 4)
    note = "with the thrust arcs as flown" if _has_arcs(summary) else "for the plan's impulses"
    if sampled and fmt.known(sampled.propellant99_kg):
        covered = "99 % of flights" if sampled.propellant else "delta-v 99"
        mass, note = sampled.propellant99_kg, f"for {covered}; {of_plan} kg for the plan"
    elif sampled and sampled.propellant and sampled.propellant.share_dry > 0:
        note = f"for the plan; {fmt.percent(sampled.propellant.share_dry)} of the samples run dry"
    elif summary.guidance:
        mass = sum(fmt.or_zero(burn.propellant_kg) for burn in summary.guidance.maneuvers)
        note = f"as flown; {of_plan} kg for impulses"
    yield Headline("Propellant", f"{fmt.rounded(mass, 4)} kg", note)


def coast(summary: Summary) -> Iterator[Headline]:
    if summary.maneuvers or summary.station_keeping or not (end := summary.end):
        return
    yield Headline("Coast", fmt.duration(end.at_s), f"to {fmt.date(end.epoch_utc)} UTC" * bool(end.epoch_utc))
    for method, found in list(error_tables.ends(summary).items())[:1]:
        sigma = fmt.rounded(math.hypot(*found.position_sigma_rtn_km))
        yield Headline("Position error", fmt.with_unit(sigma, "km"), f"rms at the end, {method}")
    if summary.eclipses is not None:
        ends = [(eclipse.penumbra_entry_s, eclipse.penumbra_exit_s) for eclipse in summary.eclipses]
        whole = [leave - enter for enter, leave in ends if enter is not None and leave is not None]
        note = f"the longest lasts {fmt.duration(max(whole))}" if whole else ""
        yield Headline("Eclipses", f"{len(ends):,}", note)


def flybys(summary: Summary) -> Iterator[Headline]:
    """The height of each, and then the last delivery to each."""
    for target in summary.targets:
        is_entry = target.orbit and target.b_plane  # and so never reaches its periapsis
        if target.flyby and target.state and not is_entry:
            height = fmt.fixed(target.flyby.periapsis_radius_km - target.flyby.body_radius_km, 1)
            when = f", {fmt.date(target.state.epoch_utc)} UTC" * bool(target.state.epoch_utc)
            yield Headline("Periapsis height", f"{height} km", f"at {fmt.body(target.body)}{when}")
    several = sum(bool(target.flyby) for target in summary.targets) > 1
    last = {stage.target and stage.target.name: stage for stage in error_tables.planes(summary)}
    for stage in last.values():
        method, plane = next(iter(stage.methods.items()))
        if error_tables.has_size(plane) or not fmt.known(plane.semi_major_km):
            where = f" at {fmt.body(stage.target.body)}" if stage.target and several else ""
            note = f"1σ{where}, {method}; arrival time ± {fmt.duration(plane.time_sigma_s)}"
            yield Headline("Delivery", f"{fmt.ellipse(plane)} km", note)


def launch(summary: Summary) -> Iterator[Headline]:
    if summary.launch and (worst := error_tables.largest_first(summary.launch)[0]).shares > 0:
        yield Headline("Largest cause", worst.name, f"{fmt.percent(worst.shares)} of the variance of B")


def guidance(summary: Summary) -> Iterator[Headline]:
    if (flown := summary.guidance) and summary.target:
        yield _loop("Closed loop", summary.target.rows, flown.miss, flown.status)
        yield _loop("Open loop", summary.target.rows, flown.open_loop_miss, flown.open_loop_status)


def samples(summary: Summary) -> Iterator[Headline]:
    if sampled := summary.monte_carlo:
        failed = f"{sampled.failed:,}" if sampled.failed else "none"
        slow = f"; {sampled.adaptive:,} needed adaptive steps" if sampled.adaptive else ""
        yield Headline("Samples", f"{sampled.samples:,}", f"{failed} failed{slow}; seed {sampled.seed}")


def optimized(summary: Summary) -> Iterator[Headline]:
    if (found := summary.optimization) and found.file:
        yield Headline("Delta-v 99", _speed(found.after.dv99_km_s), f"from {_speed(found.before.dv99_km_s)}")
        yield Headline("Saving", fmt.percent(found.saving))
        yield Headline("Written to", found.file)


def replayed(summary: Summary) -> Iterator[Headline]:
    if not (sample := summary.replay):
        return
    unmade = [burn.name for burn in sample.maneuvers if not fmt.known(burn.at_s)]
    where = f"at or before {unmade[0]}; " if unmade else ""
    yield Headline(f"Sample {sample.sample}", sample.status.replace("_", " "), f"{where}seed {sample.seed}")
    if sample.maneuvers:
        yield Headline(
            "Delta-v", _speed(sample.dv_total_km_s), f"{_speed(summary.dv_total_km_s)} in the plan"
        )


def _loop(label: str, rows: Sequence[ConstraintResult], misses: np.ndarray, status: str) -> Headline:
    if status != "ok" or not np.isfinite(misses).all():
        return Headline(label, "failed", status.replace("_", " "))
    miss, row = max(zip(np.abs(misses), rows, strict=True), key=lambda pair: pair[0] / pair[1].tolerance)
    if miss <= row.tolerance:
        return Headline(label, "on target", "every goal is within its tolerance")
    name, scale = fmt.goal(row)
    return Headline(label, f"off by {fmt.rounded(miss, 3, scale)}", f"in {name}, the worst of the goals")


def _has_arcs(summary: Summary) -> bool:
    return any(burn.thrust for burn in summary.maneuvers)


def _speed(km_s: fmt.Number) -> str:
    return fmt.with_unit(fmt.speed(km_s), "m/s")
