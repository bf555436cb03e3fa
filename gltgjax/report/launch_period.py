"""The plot of a launch period."""

import io
import math

import numpy as np
from matplotlib import dates as calendar
from matplotlib.figure import Figure

from gltgjax.core.text import printable
from gltgjax.report.canvas import BLUE, ORANGE, PALE, RED, numbers
from gltgjax.report.figures import house_style
from gltgjax.report.outline import Data

_PANELS = (
    ("c3_km2_s2", "C3 (km²/s²)", 1.0),
    ("dla_rad", "Declination of the asymptote (deg)", math.degrees(1)),
    ("dv_total_km_s", "Planned delta-v (m/s)", 1e3),
    ("dv99_km_s", "Delta-v 99 (m/s)", 1e3),
)


def picture(summary: Data, kind: str) -> bytes:
    """A file, of a `kind` such as "png", with each figure against the launch day."""
    days = summary["days"]
    dates = np.array([day["departure_utc"][:16] for day in days], "datetime64[m]")
    with house_style():
        figure = Figure(figsize=(10, 6.2), layout="constrained")
        figure.suptitle(
            f"Launch period: {printable(summary['name']):.80}", fontsize="x-large", parse_math=False
        )
        axes = figure.subplots(2, 2, sharex=True).ravel()
        for ax, (key, title, scale) in zip(axes, _PANELS, strict=True):
            values = scale * numbers([day.get(key) for day in days])
            ax.plot(
                dates, values.round(3), "o-", color=ORANGE if key.startswith("dv") else BLUE, markersize=4
            )
            for date in dates[[not day["converged"] for day in days]]:
                ax.axvline(date, color=RED, linestyle=":", label="no solution")
            ax.set(title=title, axisbelow=True)
            ax.grid(color=PALE, linewidth=0.5)
            ax.ticklabel_format(axis="y", useOffset=False)
            ax.xaxis.set_major_formatter(calendar.ConciseDateFormatter(ax.xaxis.get_major_locator()))
        intervals = 1e3 * numbers([day.get("dv99_interval_km_s") or [None, None] for day in days])
        if np.isfinite(intervals).any():
            axes[-1].fill_between(
                dates, *intervals.T, color=ORANGE, alpha=0.2, linewidth=0, label="95 % interval"
            )
        for ax in axes[2:]:
            ax.set_ylim(0, 1.05 * max(ax.get_ylim()[1], 1.0))
        if handles := dict(zip(*axes[-1].get_legend_handles_labels()[::-1], strict=True)):
            axes[-1].legend(handles.values(), handles.keys(), frameon=False)
        figure.supxlabel("launch day (UTC)", fontsize="medium")
        file = io.BytesIO()
        figure.savefig(file, format=kind, dpi=130)
    return file.getvalue()
