"""Plots of a tracking schedule, and of the knowledge that it gives."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gltgjax.report import canvas
from gltgjax.report.canvas import BLUE, GREY, ORANGE, NoDataError, literal
from gltgjax.results.details import KnowledgeHistory
from gltgjax.results.nominal import NavigationResult


def passes(result: Any, ax: Axes | None = None) -> Axes:
    """Draw the passes of each station against time, with the data cutoff of each burn.

    Args:
        result: The `Result` of a scenario with navigation.
        ax: The axes to draw on; by default, those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: The result has no navigation.
    """
    navigation, history = _navigated(result)
    table = history.passes
    starts, ends, stations = table.start, table.end, np.array(table.stations)
    unit, size = canvas.time_unit(ends.max())
    ax = canvas.axes(ax, "Passes", f"{unit} from the start", "")
    names = sorted(set(table.stations), key=lambda name: (" and " in name, name))
    for row, name in enumerate(names):
        spans = np.stack([starts, ends - starts], axis=1)[stations == name] / size
        ax.broken_barh(spans.tolist(), (row - 0.3, 0.6), color=BLUE, linewidth=0.4, snap=False)
    ax.set_yticks(
        range(len(names)), [literal(name).replace(" and ", "\nand ") for name in names], fontsize="small"
    )
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(False)
    return _with_cutoffs(navigation, ax, size)


def knowledge(result: Any, ax: Axes | None = None) -> Axes:
    """Draw how well the B-plane is known against the data cutoff; or the position, if there is no B-plane.

    Args:
        result, ax: As for `passes`.

    Returns:
        The axes.

    Raises:
        ValueError: The result has no navigation.
    """
    navigation, history = _navigated(result)
    cutoffs = history.cutoff_s
    unit, size = canvas.time_unit(cutoffs.max())
    title = "Knowledge of the B-plane" if history.of_b_plane else "Knowledge of the position"
    ax = canvas.axes(ax, title, f"data cutoff, {unit} from the start", "1σ (km)")
    for axis, label, colour in (
        (history.semi_major_km, "largest axis", BLUE),
        (history.semi_minor_km, "smallest axis", ORANGE),
    ):
        ax.semilogy(cutoffs / size, axis, ".-", color=colour, linewidth=1.2, markersize=3, label=label)
    return _with_cutoffs(navigation, ax, size)


def _navigated(result: Any) -> tuple[NavigationResult, KnowledgeHistory]:
    summary, details = canvas.reported(result, alone=True)
    if not (summary.navigation and details.navigation):
        raise NoDataError("navigation", "the Result of a scenario with a [navigation] table")
    return summary.navigation, details.navigation


def _with_cutoffs(navigation: NavigationResult, ax: Axes, size: float) -> Axes:
    for number, burn in enumerate(navigation.maneuvers):
        label = None if number else "a burn's cutoff"
        ax.axvline(burn.cutoff_s / size, color=GREY, linewidth=0.8, linestyle="--", label=label)
    return canvas.legend(ax)
