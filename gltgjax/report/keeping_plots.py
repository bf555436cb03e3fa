"""Plots of station-keeping: what it costs, and how near it keeps the flights."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gltgjax.environment.bodies import YEAR
from gltgjax.report import canvas
from gltgjax.report import formatting as fmt
from gltgjax.report.canvas import BLUE, GREY, RED, NoDataError
from gltgjax.report.outline import Reported


def delta_v_a_year(result: Reported, ax: Axes | None = None) -> Axes:
    summary, histograms = result.summary, result.details.histograms
    assert histograms and summary.station_keeping and summary.monte_carlo
    assert summary.monte_carlo.station_keeping
    to_m_s_a_year = 1e3 * YEAR / summary.station_keeping.duration_s
    ax = canvas.axes(ax, "Delta-v a year", "m/s", "samples")
    bins = histograms.total
    ax.stairs(bins.counts, to_m_s_a_year * bins.edges_km_s, fill=True, color=BLUE, alpha=0.55)
    if fmt.known(dv99 := summary.monte_carlo.station_keeping.per_year.dv99_km_s):
        ax.axvline(1e3 * dv99, color=RED, lw=1.3, label=f"99 %: {fmt.speed(dv99)} m/s")
    ax.locator_params(nbins=6)
    ax.ticklabel_format(useOffset=False)
    return canvas.legend(ax)


def burns_made(result: Reported, ax: Axes | None = None) -> Axes:
    assert result.details.kept_samples
    made = result.details.kept_samples.burns_made
    ax = canvas.axes(ax, "Burns made", "burns", f"of the first {len(made):,} samples")
    ax.bar(*np.unique(made[np.isfinite(made)], return_counts=True), color=BLUE, alpha=0.55)
    ax.locator_params(integer=True, min_n_ticks=1)
    return ax


def distance(result: Any, ax: Axes | None = None) -> Axes:
    """Draw the distance (km) from the reference, or from the middle of the deadband, against time.

    Args:
        result: The `Result` of a scenario with station-keeping.
        ax: The axes to draw on; by default, those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: The result has no station-keeping.
    """
    details = canvas.reported(result, alone=True).details
    if not (nominal := details.kept_nominal):
        raise NoDataError("distances", "the Result of a scenario with a [station_keeping] table")
    ax, size = _against_time(ax, "Distance", "km", nominal.at_s)
    if sampled := details.kept_samples:
        edges = np.append(nominal.at_s[0], sampled.at_s) / size
        for label, km, colour in (("99 %", sampled.distance99_km, RED), ("mean", sampled.mean_km, BLUE)):
            ax.stairs(km, edges, baseline=None, color=colour, lw=1.3, label=label)
    ax.plot(nominal.at_s / size, nominal.distance_km, color=GREY, lw=0.8, label="without errors")
    ax.set_ylim(bottom=0)
    return canvas.legend(ax)


def spending(result: Reported, ax: Axes | None = None) -> Axes:
    nominal = result.details.kept_nominal
    assert nominal
    ax, size = _against_time(ax, "Delta-v so far, without errors", "m/s", nominal.at_s)
    ax.step(nominal.at_s / size, 1e3 * nominal.dv_km_s, where="pre", color=BLUE, lw=1.3)
    return ax


def lost(result: Reported, ax: Axes | None = None) -> Axes:
    sampled = result.details.kept_samples
    assert sampled
    ax, size = _against_time(ax, "Flights lost so far", "% of the samples", sampled.at_s)
    ax.plot(sampled.at_s / size, 100 * sampled.lost, ".-", color=RED, lw=1.3)
    ax.set_ylim(bottom=0)
    return ax


def _against_time(ax: Axes | None, title: str, ylabel: str, times: np.ndarray) -> tuple[Axes, float]:
    unit, size = canvas.time_unit(times.max())
    return canvas.axes(ax, title, f"{unit} from the start", ylabel), size
