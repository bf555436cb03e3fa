"""The outline of a summary: the answer first, and then the tables behind it."""

from collections.abc import Callable, Iterator

from gltgjax.report import error_tables, flight_tables, optimization_tables
from gltgjax.report import formatting as fmt
from gltgjax.report.outline import Block, Data, Headline, Outline, Topic

_WRITERS: dict[Topic, Callable[[Data], Iterator[Block]]] = {
    Topic.BURNS: flight_tables.burns,
    Topic.THRUST: flight_tables.thrust,
    Topic.GOALS: flight_tables.goals,
    Topic.TRAJECTORY: flight_tables.trajectory,
    Topic.B_PLANE: error_tables.b_plane,
    Topic.ORBITS: error_tables.orbits,
    Topic.END: error_tables.end,
    Topic.BUDGET: error_tables.budget,
    Topic.FAILURES: error_tables.failures,
    Topic.SOURCES: error_tables.sources,
    Topic.GUIDANCE: flight_tables.guidance,
    Topic.ECLIPSES: flight_tables.eclipses,
}


def outline(summary: Data) -> Outline:
    """What there is to say about a summary. An optimisation or a replay leaves the nominal flight out."""
    writers = _WRITERS
    if "optimization" in summary:
        headlines, writers = _optimized(summary), {Topic.OPTIMIZATION: optimization_tables.optimization}
    elif "replay" in summary:
        headlines, writers = _replayed(summary), {Topic.REPLAY: flight_tables.replay}
    else:
        headlines = _answer(summary)
    failed = [] if summary["converged"] else [Headline("No solution", summary["status"].replace("_", " "))]
    return Outline(
        str(summary["name"]),
        [*failed, *headlines],
        {topic: blocks for topic, write in writers.items() if (blocks := list(write(summary)))},
        summary["warnings"],
        summary.get("message", ""),
        f"gltgjax {summary['version']} on {fmt.machine(summary)}",
    )


def _answer(summary: Data) -> Iterator[Headline]:
    if not summary["converged"]:
        return
    if summary["maneuvers"]:
        yield from _costs(summary)
    elif "end" in summary:
        yield from _coast(summary)
    flybys = [target for target in flight_tables.targets(summary) if "flyby" in target]
    for target in flybys:
        flyby, epoch = target["flyby"], target["state"]["epoch_utc"]
        height = fmt.fixed((radius := flyby["periapsis_radius_km"]) and radius - flyby["body_radius_km"], 1)
        when = f", {fmt.date(epoch)} UTC" if epoch else ""
        yield Headline("Periapsis height", f"{height} km", f"at {fmt.body(target['body'])}{when}")
    last = {stage.target and stage.target["name"]: stage for stage in error_tables.planes(summary)}
    for stage in last.values():
        method, plane = next(iter(stage.methods.items()))
        if plane["semi_major_km"] is None or error_tables.has_size(plane):
            where = f" at {fmt.body(stage.target['body'])}" if stage.target and len(flybys) > 1 else ""
            note = f"1σ{where}, {method}; arrival time ± {fmt.duration(plane['time_sigma_s'])}"
            yield Headline("Delivery", f"{fmt.ellipse(plane)} km", note)
    if "launch" in summary and (worst := error_tables.launch_errors(summary)[0])["shares"]:
        yield Headline("Largest cause", worst["name"], f"{fmt.percent(worst['shares'])} of the variance of B")
    if flown := summary.get("guidance"):
        rows = summary["target"]["rows"]
        yield _loop("Closed loop", rows, flown["miss"], flown["status"])
        yield _loop("Open loop", rows, flown["open_loop_miss"], flown["open_loop_status"])
    if sampled := summary.get("monte_carlo"):
        failed = f"{sampled['failed']:,}" if sampled["failed"] else "none"
        slow = f"; {sampled['adaptive']:,} needed adaptive steps" if sampled.get("adaptive") else ""
        yield Headline("Samples", f"{sampled['samples']:,}", f"{failed} failed{slow}; seed {sampled['seed']}")


def _costs(summary: Data) -> Iterator[Headline]:
    planned = [burn for burn in summary["maneuvers"] if not burn["cleanup"]]
    made = sum(fmt.speed(burn["magnitude_km_s"]) != fmt.speed(0.0) for burn in planned)
    note = f"in {fmt.counted(made, 'burn')}"
    if len(planned) == 1 and (reference := planned[0].get("reference")):
        note = f"against {fmt.speed(reference['magnitude_km_s'])} m/s in {reference['source']}"
    if estimate := summary.get("estimate_km_s"):
        note += f"; {fmt.speed(estimate)} m/s by patched conics"
    arcs = any("thrust" in burn for burn in planned)
    if "gravity_loss_km_s" in summary:
        note += f"; {_speed(summary['gravity_loss_km_s'])} is gravity loss"
    yield Headline("Planned delta-v", _speed(summary["dv_total_km_s"]), note)
    sampled, linear = summary.get("monte_carlo", {}), summary.get("linear")
    label = "Delta-v 99 of impulses" if arcs else "Delta-v 99"
    if sampled and sampled["dv99_km_s"] is None:
        yield Headline(label, "no value", "too many samples failed")
    elif sampled:
        low, high = sampled["dv99_interval_km_s"]
        interval = (
            f"from {fmt.speed(low)}, with no upper end"
            if high is None
            else f"{fmt.speed(low)} to {fmt.speed(high)}"
        )
        yield Headline(label, _speed(sampled["dv99_km_s"]), f"95 % interval {interval}")
    elif linear and not linear.get("applies", True):
        yield Headline(label, "needs samples", "linear covariance does not apply")
    elif linear:
        yield Headline(label, _speed(linear["dv99_km_s"]), "by linear covariance")
    if (nominal := summary.get("propellant_kg")) is not None:
        mass, note = nominal, "with the thrust arcs as flown" if arcs else "for the plan's impulses"
        if sampled.get("propellant99_kg") is not None:
            mass, note = (
                sampled["propellant99_kg"],
                f"for delta-v 99; {fmt.rounded(nominal, 4)} kg for the plan",
            )
        elif flown := summary.get("guidance"):
            mass = sum(burn["propellant_kg"] or 0 for burn in flown["maneuvers"])
            note = f"as flown; {fmt.rounded(nominal, 4)} kg for impulses"
        yield Headline("Propellant", f"{fmt.rounded(mass, 4)} kg", note)


def _loop(label: str, rows: list[Data], misses: list[fmt.Number], status: str) -> Headline:
    if status != "ok" or None in misses:
        return Headline(label, "failed", status.replace("_", " "))
    sizes = [(abs(miss or 0), row) for miss, row in zip(misses, rows, strict=True)]
    miss, row = max(sizes, key=lambda pair: pair[0] / pair[1]["tolerance"])
    if miss <= row["tolerance"]:
        return Headline(label, "on target", "every goal is within its tolerance")
    name, scale = fmt.goal(row)
    return Headline(label, f"off by {fmt.rounded(miss, 3, scale)}", f"in {name}, the worst of the goals")


def _coast(summary: Data) -> Iterator[Headline]:
    end = summary["end"]
    yield Headline(
        "Coast", fmt.duration(end["at_s"]), f"to {fmt.date(end['epoch_utc'])} UTC" if end["epoch_utc"] else ""
    )
    for method, found in list(error_tables.statistics(summary).items())[:1]:
        sigma = fmt.rounded(fmt.length(found["end"]["position_sigma_rtn_km"]))
        yield Headline("Position error", fmt.with_unit(sigma, "km"), f"rms at the end, {method}")
    if "eclipses" in summary:
        ends = [(eclipse["penumbra_entry_s"], eclipse["penumbra_exit_s"]) for eclipse in summary["eclipses"]]
        whole = [leave - enter for enter, leave in ends if None not in (enter, leave)]
        yield Headline(
            "Eclipses", f"{len(ends):,}", f"the longest lasts {fmt.duration(max(whole))}" if whole else ""
        )


def _optimized(summary: Data) -> Iterator[Headline]:
    found = summary["optimization"]
    if "file" in found:
        before, after = (_speed(found[end]["dv99_km_s"]) for end in ("before", "after"))
        yield Headline("Delta-v 99", after, f"from {before}")
        yield Headline("Saving", fmt.percent(found["saving"]))
        yield Headline("Written to", found["file"])


def _replayed(summary: Data) -> Iterator[Headline]:
    sample = summary["replay"]
    unmade = [burn["name"] for burn in sample.get("maneuvers", []) if burn["at_s"] is None]
    where = f"at or before {unmade[0]}; " if unmade else ""
    status = sample["status"].replace("_", " ")
    yield Headline(f"Sample {sample['sample']}", status, f"{where}seed {sample['seed']}")
    if "maneuvers" in sample:
        yield Headline(
            "Delta-v", _speed(sample["dv_total_km_s"]), f"{_speed(summary['dv_total_km_s'])} in the plan"
        )


def _speed(km_s: fmt.Number) -> str:
    return fmt.with_unit(fmt.speed(km_s), "m/s")
