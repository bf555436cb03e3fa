"""The porkchop plot."""

import io
from typing import Any

import numpy as np
from matplotlib import dates as calendar
from matplotlib import patheffects, ticker
from matplotlib.figure import Figure

from gltgjax.report.canvas import RED
from gltgjax.report.command_summaries import CHOICES
from gltgjax.report.figures import house_style
from gltgjax.report.outline import Data

_REACH = 3.0  # km/s above the least speed at infinity, up to which transfers are coloured
_MARKERS = {"c3": "o", "total": "s", "given": "D"}


def picture(
    summary: Data, dates: tuple[np.ndarray, np.ndarray], c3: np.ndarray, speed: np.ndarray, kind: str
) -> bytes:
    """A file, of a `kind` such as "png", with C3 and the arrival speed by departure (axis 0) and arrival."""
    with house_style():
        figure = Figure(figsize=(12, 5.8), layout="constrained")
        figure.suptitle(f"{summary['origin']} to {summary['destination']}", fontsize="x-large")
        left, right = figure.subplots(1, 2, sharex=True, sharey=True)
        _panel(left, summary, dates, c3, "Departure C3 (km²/s²)", (np.nanmin(c3) ** 0.5 + _REACH) ** 2)
        _panel(right, summary, dates, speed, "Arrival speed at infinity (km/s)", np.nanmin(speed) + _REACH)
        left.set_ylabel("arrival (UTC)")
        left.plot([], [], ":", color="dimgray", label="days of flight")
        figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
        file = io.BytesIO()
        figure.savefig(file, format=kind, dpi=130)
    return file.getvalue()


def _panel(
    ax: Any, summary: Data, dates: tuple[np.ndarray, np.ndarray], values: np.ndarray, title: str, top: float
) -> None:
    """The colours run from the least value to `top`; dearer transfers are left pale."""
    x, y = (calendar.date2num(axis) for axis in dates)
    least, most = np.nanmin(values), np.nanmax(values)
    levels = ticker.MaxNLocator(14, steps=[1, 2, 2.5, 5, 10]).tick_values(least, min(most, top))
    filled = ax.contourf(x, y, values.T, levels, cmap="YlGnBu_r", extend="max")
    filled.set_cmap(filled.cmap.with_extremes(over="#f4f4f1"))
    ax.figure.colorbar(filled, ax=ax)
    days = np.ma.masked_less_equal(y[:, None] - x, 0)
    lines = ax.contour(x, y, days, 6, colors="dimgray", linewidths=0.7, linestyles=":")
    for text in ax.clabel(lines, fmt="%g d"):
        text.set(path_effects=[patheffects.withStroke(linewidth=2.5, foreground="white")], clip_on=False)
    for name, transfer in summary["transfers"].items():
        at = (calendar.date2num(np.datetime64(transfer[key])) for key in ("departure_utc", "arrival_utc"))
        chosen = name == summary["chosen"]
        label = f"{CHOICES[name]}{' (chosen)' * chosen}"
        ax.plot(*at, _MARKERS[name], mfc=RED if chosen else "white", mec="black", label=label, clip_on=False)
    ax.set(title=title, xlabel="departure (UTC)")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set(
            major_locator=calendar.AutoDateLocator(minticks=3, maxticks=7),
            major_formatter=calendar.DateFormatter("%Y-%m-%d"),
        )
    ax.tick_params(axis="x", labelrotation=20)
