"""The tables of an optimisation: what it moved, and what that saved."""

import operator
from collections.abc import Callable, Iterator

from gltgjax.report import formatting as fmt
from gltgjax.report.outline import Block, TextTable
from gltgjax.results.summary import Summary

_ENDINGS = {
    "converged": "The search converged in {steps} steps.",
    "out_of_steps": "The search had not converged in {steps} steps; optimise the new scenario again.",
    "stalled": "The search found no way on after {steps} steps.",
    "interrupted": "The search was interrupted after {steps} steps; this is its best design.",
}


def optimization(summary: Summary) -> Iterator[Block]:
    if not (found := summary.optimization):
        return
    rows = []
    for free in found.free:
        values = [free.before, free.after, *free.bounds]
        unit, size = fmt.time_unit(values) if free.unit == "s" else (free.unit, 1.0)
        before, after, low, high = (
            fmt.fixed(value, 6 if unit == "km/s" else 2, 1 / size) for value in values
        )
        rows.append([f"{fmt.goal_name(free.name)} ({unit})", before, after, f"{low} to {high}"])
    yield TextTable(["Free", "Before", "After", "Range"], rows)
    rows = []
    figures: list[tuple[str, str, Callable[[fmt.Number], str], str]] = [
        ("Delta-v 99 (m/s)", "dv99_km_s", fmt.speed, ""),
        ("Last 1σ ellipse (km)", "semi_major_km", fmt.spread, "largest_ellipse_km"),
        ("Worst impact probability", "impact_probability", fmt.probability, "largest_impact_probability"),
        ("Failed samples", "failed", lambda count: fmt.fixed(count, 0), ""),
    ]
    for label, key, shown, limit in figures:
        figure = operator.attrgetter(key)
        if figure(found.before) is not None:
            allowed = shown(found.limits[limit]) if limit in found.limits else ""
            rows.append([label, shown(figure(found.before)), shown(figure(found.after)), allowed])
    yield TextTable(["Result", "Before", "After", "Limit"], rows)
    yield f"Optimised on {found.samples:,} samples, and judged on {found.judging_samples:,} fresh ones."
    if ending := _ENDINGS.get(found.ending):
        yield ending.format(steps=len(found.dv99_history_km_s) - 1)
