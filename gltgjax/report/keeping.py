"""The headlines and the table of station-keeping."""

from collections.abc import Iterator

from gltgjax.report import formatting as fmt
from gltgjax.report.outline import Block, Headline, TextTable
from gltgjax.results.dispersion import DeltaV, KeepingDispersion, MonteCarlo
from gltgjax.results.nominal import KeepingResult
from gltgjax.results.summary import Summary


def headlines(summary: Summary) -> Iterator[Headline]:
    if not (plan := summary.station_keeping):
        return
    span = f"in {fmt.counted(plan.cycles, 'cycle')} over {fmt.duration(plan.duration_s)}"
    if not (summary.monte_carlo and (sampled := summary.monte_carlo.station_keeping)):
        yield Headline("Delta-v a year", f"{fmt.speed(plan.dv_per_year_km_s)} m/s", "without errors")
        yield Headline("Burns made", f"{plan.burns_made:,}", span)
        return
    yearly = sampled.per_year
    if fmt.known(yearly.dv99_km_s):
        mean, whole = fmt.speed(yearly.dv_mean_km_s), fmt.speed(summary.monte_carlo.dv99_km_s)
        note = f"the mean is {mean}; {whole} m/s for all the cycles"
        yield Headline("Delta-v 99 a year", f"{fmt.speed(yearly.dv99_km_s)} m/s", note)
    else:
        yield Headline("Delta-v 99 a year", "no value", "too many samples failed")
    yield Headline("Burns made", fmt.fixed(sampled.burns_made.mean, 1), f"on average, {span}")
    if fmt.known(distance := sampled.largest_distance99_km):
        yield Headline("Distance", f"{fmt.rounded(distance)} km", "the largest, for 99 % of flights")
    escaped = fmt.probability(sampled.share_escaped) if sampled.share_escaped else "none"
    yield Headline("Escaped", escaped, f"beyond {fmt.rounded(plan.escape_km)} km")


def budget(summary: Summary) -> Iterator[Block]:
    if not ((plan := summary.station_keeping) and summary.converged):
        return
    rows = _without_errors(plan, summary)
    header = ["", "Without errors"]
    if summary.monte_carlo and (sampled := summary.monte_carlo.station_keeping):
        header += ["Mean", "σ", "99 %", "95 % interval"]
        rows = [row + more for row, more in zip(rows, _of_samples(sampled, summary.monte_carlo), strict=True)]
        if sampled.lateness_s.sigma > 0:
            mean, sigma = (fmt.fixed(own, 1) for own in (sampled.lateness_s.mean, sampled.lateness_s.sigma))
            rows.append(["Lateness at the end (s)", "", mean, sigma, "", ""])
    yield TextTable(header, rows)
    if summary.monte_carlo and summary.monte_carlo.failed:
        yield "Means and sigmas are of the samples that did not fail. In percentiles the others rank highest."
    if plan.growth is not None:
        yield f"Under the rule, the worst small error is multiplied by {plan.growth:.4f} in a mean cycle."


def _without_errors(plan: KeepingResult, summary: Summary) -> list[list[str]]:
    parts = plan.parts_per_year_km_s or {}
    return [
        ["Delta-v a year (m/s)", fmt.speed(plan.dv_per_year_km_s)],
        *([f"Of that, {name.replace('_', '-')}", fmt.speed(dv)] for name, dv in parts.items()),
        ["Delta-v in all (m/s)", fmt.speed(summary.dv_total_km_s)],
        ["Burns made", f"{plan.burns_made:,}"],
        ["Largest distance (km)", fmt.fixed(plan.largest_distance_km, 2)],
    ]


def _of_samples(sampled: KeepingDispersion, whole: MonteCarlo) -> list[list[str]]:
    burns, distance = sampled.burns_made, sampled.largest_distance_km
    distances = distance.mean, distance.sigma, sampled.largest_distance99_km
    return [
        *map(_speeds, [sampled.per_year, *(sampled.parts_per_year or {}).values(), whole]),
        [fmt.fixed(burns.mean, 1), fmt.fixed(burns.sigma, 1), "", ""],
        [*(fmt.fixed(km, 2) for km in distances), ""],
    ]


def _speeds(dv: DeltaV) -> list[str]:
    figures = map(fmt.speed, (dv.dv_mean_km_s, dv.dv_sigma_km_s, dv.dv99_km_s))
    return [*figures, fmt.interval(dv.dv99_interval_km_s, fmt.speed)]
