"""Pictures of the targeter and of guidance at work."""

from typing import TYPE_CHECKING

import numpy as np

from gltgjax.report import canvas
from gltgjax.report.canvas import BLUE, GREEN, ORANGE, NoDataError, literal, numbers
from gltgjax.report.outline import Reported

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENGINE = "a solved scenario with an [engine] table"


def convergence(result: Reported, ax: "Axes | None" = None) -> "Axes":
    """The largest miss of each of the targeter's flights, in tolerances: at 1 or less the target is met."""
    misses = numbers(result.details.get("convergence", {}).get("miss_tolerances", []))
    if not np.isfinite(misses).any():
        raise NoDataError("convergence history", "a target, and a flight towards it that did not fail")
    ax = canvas.axes(ax, "The targeter's miss", "flight", "largest miss (tolerances)")
    ax.plot(np.arange(1, len(misses) + 1), np.maximum(misses, 1e-12), "o-", color=BLUE, markersize=4)
    ax.set_xlim(0.5, len(misses) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return _in_tolerances(ax)


def steering(result: Reported, ax: "Axes | None" = None, *, burn: int | str = 0) -> "Axes":
    """The thrust's right ascension and declination as guidance commands them through one `burn`.

    `burn` is a name or an index. Each angle is drawn from its value at ignition, which the legend gives.
    """
    name, times, history = _cycles(result, burn)
    ax = canvas.axes(ax, f"Steering of {name}", "seconds from ignition", "change since ignition (deg)")
    for key, label, colour in (("alpha_rad", "right ascension", BLUE), ("beta_rad", "declination", ORANGE)):
        angles = np.degrees(np.unwrap(history[key]))
        ax.plot(
            times,
            angles - angles[0],
            drawstyle="steps-post",
            color=colour,
            label=f"{label}, from {angles[0]:.2f}°",
        )
    ax.legend(fontsize="small", loc="best")
    return ax


def predicted_miss(result: Reported, ax: "Axes | None" = None, *, burn: int | str = 0) -> "Axes":
    """The miss that guidance predicts in each cycle of one `burn`, in tolerances."""
    name, times, history = _cycles(result, burn)
    ax = canvas.axes(ax, f"Predicted miss in {name}", "seconds from ignition", "miss (tolerances)")
    ax.plot(times, np.maximum(history["miss_tolerances"], 1e-12), color=BLUE)
    return _in_tolerances(ax)


def _cycles(result: Reported, burn: int | str) -> tuple[str, np.ndarray, dict[str, np.ndarray]]:
    if not (stored := result.details.get("steering")):
        raise NoDataError("steering history", _ENGINE)
    k = canvas.burn_index(result, burn)
    rows = numbers(stored["maneuver"]) == k + 1
    if not rows.any():
        raise NoDataError(f"steering history of burn {burn!r}", "a burn that is made")
    history = {key: numbers(column)[rows] for key, column in stored.items()}
    return literal(result.summary["maneuvers"][k]["name"]), history["at_s"] - history["at_s"][0], history


def _in_tolerances(ax: "Axes") -> "Axes":
    from matplotlib import ticker

    ax.axhline(1, color=GREEN, linestyle="--", linewidth=1, label="tolerance")
    ax.set_yscale("log")
    ax.yaxis.set(major_formatter=ticker.StrMethodFormatter("{x:g}"), minor_locator=ticker.NullLocator())
    ax.legend(fontsize="small", loc="best")
    return ax
