"""Pictures of what errors cost, and of which ones do."""

from typing import TYPE_CHECKING

import numpy as np

from gltgjax.report import canvas, errors_text
from gltgjax.report import wording as say
from gltgjax.report.canvas import BLUE, GREY, ORANGE, RED, NoDataError, literal, numbers
from gltgjax.report.outline import Reported

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def delta_v(result: Reported, ax: "Axes | None" = None, *, burn: int | str | None = None) -> "Axes":
    """The histogram of the total delta-v, or of that of `burn` (a name or an index), with its 99 % line.

    Failed samples are not in the bars, but do count against the line, whose band is its 95 % interval.
    """
    histograms, summary = result.details.get("histograms"), result.summary
    if not (histograms and histograms["total"]["counts"]):
        raise NoDataError("delta-v histogram", "a Monte Carlo of a target, with a sample that did not fail")
    name, bins, sampled, linear = "Total", histograms["total"], summary["monte_carlo"], summary["linear"]
    planned = summary["dv_total_km_s"]
    if burn is not None:
        k = canvas.burn_index(result, burn)
        bins, sampled, linear = (part["maneuvers"][k] for part in (histograms, sampled, linear))
        name, planned = summary["maneuvers"][k]["name"], summary["maneuvers"][k]["magnitude_km_s"]
    ax = canvas.axes(ax, literal(name), "delta-v (m/s)", "samples")
    ax.stairs(bins["counts"], 1e3 * numbers(bins["edges_km_s"]), fill=True, color=BLUE, alpha=0.55)
    for label, value, colour, dashes in (
        ("99 %", sampled["dv99_km_s"], RED, "-"),
        ("linear 99 %", linear["dv99_km_s"], ORANGE, "--"),
        ("plan", planned or None, GREY, ":"),
    ):
        if value is not None:
            ax.axvline(1e3 * value, color=colour, ls=dashes, lw=1.3, label=f"{label}: {say.speed(value)}")
    if None not in sampled["dv99_interval_km_s"]:
        ax.axvspan(*1e3 * numbers(sampled["dv99_interval_km_s"]), color=RED, alpha=0.15, linewidth=0)
    ax.set_ylim(0, 1.35 * max(bins["counts"]))
    ax.locator_params(nbins=6)
    ax.ticklabel_format(useOffset=False)
    if ax.lines:
        ax.legend(fontsize="small", loc="upper right", framealpha=0.95)
    return ax


def error_sources(result: Reported, ax: "Axes | None" = None) -> "Axes":
    """Each error's share of the variance, by linear covariance.

    That is of the miss for a launch scenario, and otherwise of each burn and each B-plane ellipse.
    """
    summary = result.summary
    if "launch" in summary:
        errors = sorted(summary["launch"]["errors"], key=lambda error: -(error["shares"] or 0))
        ax = canvas.axes(ax, "What causes the miss", "share of the variance of B (%)", "")
        names = [error["name"] for error in errors]
        bars = ax.barh(range(len(errors)), [100 * (error["shares"] or 0) for error in errors], color=BLUE)
        ax.bar_label(bars, [say.percent(error["shares"]) for error in errors], padding=3, fontsize="small")
        ax.margins(x=0.12)
    elif groups := errors_text.shares(summary):
        ax = canvas.axes(ax, "", "share of the variance (%)", "")
        rows = [row for group in groups.values() for _, row in group]
        names = [f"{literal(name)}: {kind.lower()}" for kind, group in groups.items() for name, _ in group]
        left, colours = np.zeros(len(rows)), dict(zip(say.SOURCES, canvas.SERIES, strict=False))
        for source in errors_text.sources_at_work(summary):
            widths = 100 * np.nan_to_num(numbers([row[source] for row in rows]))
            ax.barh(range(len(rows)), widths, left=left, color=colours[source], label=say.SOURCES[source])
            left += widths
        ax.set_xlim(0, 100)
        ax.legend(fontsize="small", ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    else:
        raise NoDataError("error sources", "a target or a [launch] table, with errors")
    ax.set_yticks(range(len(names)), names)
    ax.yaxis.set_inverted(True)
    ax.grid(False, axis="y")
    return ax
