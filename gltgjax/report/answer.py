"""The outline of a summary: the answer first, and then the tables behind it."""

from collections.abc import Callable, Iterator

from gltgjax.report import errors_text, flight_text
from gltgjax.report import wording as say
from gltgjax.report.outline import Block, Data, Headline, Outline, Topic

_WRITERS: dict[Topic, Callable[[Data], Iterator[Block]]] = {
    Topic.BURNS: flight_text.burns,
    Topic.GOALS: flight_text.goals,
    Topic.TRAJECTORY: flight_text.trajectory,
    Topic.B_PLANE: errors_text.b_plane,
    Topic.END: errors_text.end,
    Topic.BUDGET: errors_text.budget,
    Topic.FAILURES: errors_text.failures,
    Topic.SOURCES: errors_text.sources,
    Topic.GUIDANCE: flight_text.guidance,
    Topic.ECLIPSES: flight_text.eclipses,
}


def outline(summary: Data) -> Outline:
    """What there is to say about a summary. An optimisation or a replay leaves the nominal flight out."""
    writers = _WRITERS
    if "optimization" in summary:
        headlines, writers = _optimized(summary), {Topic.OPTIMIZATION: errors_text.optimization}
    elif "replay" in summary:
        headlines, writers = _replayed(summary), {Topic.REPLAY: flight_text.replay}
    else:
        headlines = _answer(summary)
    failed = [] if summary["converged"] else [Headline("No solution", summary["status"].replace("_", " "))]
    return Outline(
        str(summary["name"]),
        [*failed, *headlines],
        {topic: blocks for topic, write in writers.items() if (blocks := list(write(summary)))},
        summary["warnings"],
        summary.get("message", ""),
        _footer(summary),
    )


def _answer(summary: Data) -> Iterator[Headline]:
    if not summary["converged"]:
        return
    if "target" in summary:
        yield from _costs(summary)
    elif "end" in summary:
        yield from _coast(summary)
    if flyby := summary.get("flyby"):
        radius, epoch = flyby["periapsis_radius_km"], summary["end"]["epoch_utc"]
        height = say.fixed(radius and radius - flyby["body_radius_km"], 1)
        when = f", {say.date(epoch)} UTC" if epoch else ""
        yield Headline("Periapsis height", f"{height} km", f"at {say.body(summary['target']['body'])}{when}")
    if stages := errors_text.planes(summary):
        method, plane = next(iter(stages[-1][1].items()))
        if plane["semi_major_km"] is None or plane["semi_major_km"] > 1e-3:
            note = f"1σ, {method}; arrival time ± {say.duration(plane['time_sigma_s'])}"
            yield Headline("Delivery", f"{say.ellipse(plane)} km", note)
    if "launch" in summary:
        worst = max(summary["launch"]["errors"], key=lambda error: error["shares"] or 0)
        if worst["shares"]:
            yield Headline(
                "Largest cause", worst["name"], f"{say.percent(worst['shares'])} of the variance of B"
            )
    if flown := summary.get("guidance"):
        rows = summary["target"]["rows"]
        yield _loop("Closed loop", rows, flown["miss"], flown["status"])
        yield _loop("Open loop", rows, flown["open_loop_miss"], flown["open_loop_status"])
    if sampled := summary.get("monte_carlo"):
        failed = f"{sampled['failed']:,}" if sampled["failed"] else "none"
        yield Headline("Samples", f"{sampled['samples']:,}", f"{failed} failed; seed {sampled['seed']}")


def _costs(summary: Data) -> Iterator[Headline]:
    planned = [burn for burn in summary["maneuvers"] if not burn["cleanup"]]
    note = f"in {say.counted(len(planned), 'burn')}"
    if len(planned) == 1 and (reference := planned[0].get("reference")):
        note = f"against {say.speed(reference['magnitude_km_s'])} m/s in {reference['source']}"
    yield Headline("Planned delta-v", _speed(summary["dv_total_km_s"]), note)
    sampled, linear = summary.get("monte_carlo", {}), summary.get("linear")
    if sampled and sampled["dv99_km_s"] is None:
        yield Headline("Delta-v 99", "no value", "too many samples failed")
    elif sampled:
        low, high = sampled["dv99_interval_km_s"]
        interval = (
            f"from {say.speed(low)}, with no upper end"
            if high is None
            else f"{say.speed(low)} to {say.speed(high)}"
        )
        yield Headline("Delta-v 99", _speed(sampled["dv99_km_s"]), f"95 % interval {interval}")
    elif linear:
        yield Headline("Delta-v 99", _speed(linear["dv99_km_s"]), "by linear covariance")
    if (nominal := summary.get("propellant_kg")) is not None:
        mass, note = nominal, "for the plan's impulses"
        if sampled.get("propellant99_kg") is not None:
            mass, note = (
                sampled["propellant99_kg"],
                f"for delta-v 99; {say.rounded(nominal, 4)} kg for the plan",
            )
        elif flown := summary.get("guidance"):
            mass = sum(burn["propellant_kg"] or 0 for burn in flown["maneuvers"])
            note = f"as flown; {say.rounded(nominal, 4)} kg for impulses"
        yield Headline("Propellant", f"{say.rounded(mass, 4)} kg", note)


def _loop(label: str, rows: list[Data], misses: list[say.Number], status: str) -> Headline:
    if status != "ok" or None in misses:
        return Headline(label, "failed", status.replace("_", " "))
    sizes = [(abs(miss or 0), row) for miss, row in zip(misses, rows, strict=True)]
    miss, row = max(sizes, key=lambda pair: pair[0] / pair[1]["tolerance"])
    if miss <= row["tolerance"]:
        return Headline(label, "on target", "every goal is within its tolerance")
    name, scale = say.goal(row)
    return Headline(label, f"off by {say.rounded(miss, 3, scale)}", f"in {name}, the worst of the goals")


def _coast(summary: Data) -> Iterator[Headline]:
    end = summary["end"]
    yield Headline(
        "Coast", say.duration(end["at_s"]), f"to {say.date(end['epoch_utc'])} UTC" if end["epoch_utc"] else ""
    )
    for method, found in list(errors_text.statistics(summary).items())[:1]:
        sigma = say.rounded(say.length(found["end"]["position_sigma_rtn_km"]))
        yield Headline("Position error", say.with_unit(sigma, "km"), f"rms at the end, {method}")
    if "eclipses" in summary:
        ends = [(eclipse["penumbra_entry_s"], eclipse["penumbra_exit_s"]) for eclipse in summary["eclipses"]]
        whole = [leave - enter for enter, leave in ends if None not in (enter, leave)]
        yield Headline(
            "Eclipses", f"{len(ends):,}", f"the longest lasts {say.duration(max(whole))}" if whole else ""
        )


def _optimized(summary: Data) -> Iterator[Headline]:
    found = summary["optimization"]
    if "file" in found:
        before, after = (_speed(found[end]["dv99_km_s"]) for end in ("before", "after"))
        yield Headline("Delta-v 99", after, f"from {before}")
        yield Headline("Saving", say.percent(found["saving"]))
        yield Headline("Written to", found["file"])


def _replayed(summary: Data) -> Iterator[Headline]:
    sample = summary["replay"]
    yield Headline(f"Sample {sample['sample']}", sample["status"].replace("_", " "), f"seed {sample['seed']}")
    if "maneuvers" in sample:
        yield Headline(
            "Delta-v", _speed(sample["dv_total_km_s"]), f"{_speed(summary['dv_total_km_s'])} in the plan"
        )


def _footer(summary: Data) -> str:
    team = f", in each of {summary['processes']} processes" if summary["processes"] > 1 else ""
    return f"gltgjax {summary['version']} on {', '.join(summary['devices'])}{team}"


def _speed(km_s: say.Number) -> str:
    return say.with_unit(say.speed(km_s), "m/s")
