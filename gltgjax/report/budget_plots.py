"""Plots of the delta-v that errors cost, and of each error's share in it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gltgjax.report import canvas, error_tables
from gltgjax.report import formatting as fmt
from gltgjax.report.canvas import BLUE, GREY, ORANGE, RED, NoDataError, literal
from gltgjax.results.dispersion import DeltaV
from gltgjax.results.summary import Summary


def delta_v(result: Any, ax: Axes | None = None, *, burn: int | str | None = None, of: Any = None) -> Axes:
    """Draw the histogram of the delta-v (m/s), with its 99th percentile and the 95 % interval of that.

    Failed samples are not in the bars, but do count against the percentile.

    Args:
        result: A `Result` with a Monte Carlo, or `Samples`.
        ax: The axes to draw on; by default, those of a new pyplot figure.
        burn: One burn, by name or by index from 0; the total unless given.
        of: The `Campaign` that the samples came from, which adds the plan's delta-v and the linear estimate.
            Samples can also be drawn alone.

    Returns:
        The axes.

    Raises:
        ValueError: There is no such burn, or no sample that did not fail.
        TypeError: `result` or `of` is of another kind.
    """
    reported = canvas.reported(result, of, alone=True)
    histograms, summary = reported.details.histograms, reported.summary
    if not (histograms and histograms.total.counts.size and summary.monte_carlo):
        raise NoDataError("delta-v histogram", "a Monte Carlo of a target, with a sample that did not fail")
    name, bins, planned = "Total", histograms.total, summary.dv_total_km_s
    methods: Mapping[str, DeltaV] = error_tables.of_burns(summary)
    if burn is not None:
        k = canvas.burn_index(reported, burn)
        name, bins, planned = (
            summary.maneuvers[k].name,
            histograms.maneuvers[k],
            summary.maneuvers[k].magnitude_km_s,
        )
        methods = {method: found.maneuvers[k] for method, found in error_tables.of_burns(summary).items()}
    sampled, linear = methods["sampled"], methods.get("linear")
    ax = canvas.axes(ax, literal(name), "delta-v (m/s)", "samples")
    ax.stairs(bins.counts, 1e3 * bins.edges_km_s, fill=True, color=BLUE, alpha=0.55)
    for label, value, colour, dashes in (
        ("99 %", sampled.dv99_km_s, RED, "-"),
        ("linear 99 %", linear.dv99_km_s if linear else None, ORANGE, "--"),
        ("plan", planned or None, GREY, ":"),
    ):
        if fmt.known(value):
            ax.axvline(1e3 * value, color=colour, ls=dashes, lw=1.3, label=f"{label}: {fmt.speed(value)} m/s")
    if (interval := sampled.dv99_interval_km_s) is not None and np.isfinite(interval).all():
        ax.axvspan(*1e3 * interval, color=RED, alpha=0.15, linewidth=0)
    ax.locator_params(axis="x", nbins=4)  # a tick of a large burn has up to six digits
    ax.locator_params(axis="y", nbins=6, integer=True)
    ax.ticklabel_format(useOffset=False)
    return canvas.legend(ax)


def error_sources(result: Any, ax: Axes | None = None, *, of: Any = None) -> Axes:
    """Draw each error source's share (%) of the variance, by linear covariance.

    That is of the miss for a launch scenario, and otherwise of each burn's delta-v and of the delivery after
    it.

    Args:
        result: A `Result`, `Samples` or a `Linear`.
        ax: The axes to draw on; by default, those of a new pyplot figure.
        of: The `Campaign` that samples or a linear covariance came from.

    Returns:
        The axes.

    Raises:
        ValueError: There are no errors, or no burns and no launch.
        TypeError: `result` or `of` is of another kind, or `of` is missing.
    """
    reported = canvas.reported(result, of)
    summary = reported.summary
    if summary.launch:
        errors = error_tables.largest_first(summary.launch)
        ax = canvas.axes(ax, "What causes the miss", "share of the variance of B (%)", "")
        bars = ax.barh(range(len(errors)), [100 * fmt.or_zero(error.shares) for error in errors], color=BLUE)
        ax.bar_label(bars, [fmt.percent(error.shares) for error in errors], padding=3, fontsize="small")
        ax.margins(x=0.18)
    elif groups := error_tables.shares(summary):
        ax = canvas.axes(ax, "", "share of the variance (%)", "")
        rows = [row for group in groups.values() for _, row in group]
        left, colours = np.zeros(len(rows)), dict(zip(fmt.SOURCES, canvas.SERIES, strict=False))
        for source in error_tables.sources_at_work(summary):
            widths = 100 * np.nan_to_num([row[source] for row in rows])
            ax.barh(range(len(rows)), widths, left=left, color=colours[source], label=fmt.SOURCES[source])
            left += widths
        ax.set_xlim(0, 100)
    else:
        raise NoDataError("error sources", "a [launch] table, or errors to which linear covariance applies")
    names = source_rows(summary)
    ax.set_yticks(range(len(names)), names)
    ax.yaxis.set_inverted(True)
    ax.grid(False, axis="y")
    return canvas.legend(ax)


def source_rows(summary: Summary) -> list[str]:
    """The names of the bars of `error_sources`."""
    if summary.launch:
        return [error.name for error in error_tables.largest_first(summary.launch)]
    groups = error_tables.shares(summary)
    return [f"{literal(name)}: {kind.lower()}" for kind, group in groups.items() for name, _ in group]
