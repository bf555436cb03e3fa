"""What the samples burnt, and their closed loop beside the open loop."""

from collections.abc import Iterator

from gltgjax.formats.units import keyed
from gltgjax.report import formatting as fmt
from gltgjax.report.error_tables import from_plan, of_burns
from gltgjax.report.flight_tables import sampled_goals
from gltgjax.report.outline import Block, TextTable
from gltgjax.results.summary import Summary


def propellant(summary: Summary) -> Iterator[Block]:
    rows = []
    for name, found in of_burns(summary).items():
        if use := found.propellant:
            masses = map(_kg, (use.mean_kg, use.sigma_kg, found.propellant99_kg))
            dry = fmt.probability(use.share_dry) if use.share_dry > 0 else "none"
            rows.append([name, *masses, fmt.interval(use.interval_kg, _kg), dry])
    if rows:
        yield TextTable(["kg", "Mean", "σ", "Propellant 99", "95 % interval", "Run dry"], rows)
        yield "Each flight burns from its own mass, with its own engine. One that runs dry has failed."


def loops(summary: Summary) -> Iterator[Block]:
    """The same draws, flown with guidance and without."""
    if not ((closed := summary.monte_carlo) and (opened := closed.open_loop)):
        return
    rows, several = [], len(summary.targets) > 1
    for target, *spreads in zip(summary.targets, sampled_goals(summary), opened.goals, strict=True):
        for goal in target.goals:
            (label, scale), key = fmt.goal(goal), keyed(goal.name, goal.unit)
            misses = [fmt.rounded(from_plan(own[key], goal.achieved)[2], 3, scale) for own in spreads]
            rows.append([f"Rms error of {label}" + f" at {target.name}" * several, *misses])
    rows.append(["Delta-v 99 (m/s)", *(fmt.speed(own.dv99_km_s) for own in (closed, opened))])
    rows.append(["Propellant 99 (kg)", *(_kg(own.propellant99_kg) for own in (closed, opened))])
    rows.append(["Failed samples", *(f"{own.failed:,}" for own in (closed, opened))])
    yield TextTable(["", "Closed loop", "Open loop"], rows)
    yield "Elsewhere the samples are those of the closed loop, and linear covariance is of the open loop."


def _kg(mass: fmt.Number) -> str:
    return fmt.fixed(mass, 3)
