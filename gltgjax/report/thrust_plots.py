"""Plots of the thrust arcs of a plan."""

import numpy as np
from matplotlib.axes import Axes

from gltgjax.report import canvas
from gltgjax.report.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, NoDataError, literal, numbers
from gltgjax.report.outline import Data, Reported

_COMPONENTS = {
    "inertial": ("x", "y", "z"),
    "vnb": ("velocity", "normal", "binormal"),
    "rtn": ("radial", "transverse", "normal"),
}
_OFF = 1e-6  # of full thrust


def thrust(result: Reported, ax: Axes | None = None, *, burn: int | str | None = None) -> Axes:
    """The thrust history of one `burn`, by name or index; by default, of the first that is a thrust arc."""
    name, arc, edges, label = _arc(result, burn)
    ax = canvas.axes(ax, f"Thrust of {name}", label, "N")
    ax.stairs(numbers(arc["segments"]["thrust_n"]), edges, fill=True, color=ORANGE, alpha=0.8)
    ax.axhline(arc["thrust_n"], color=GREY, linestyle="--", linewidth=1, label="full thrust")
    ax.set_ylim(0, 1.25 * arc["thrust_n"])
    ax.legend(fontsize="small", loc="upper right")
    return ax


def thrust_direction(result: Reported, ax: Axes | None = None, *, burn: int | str | None = None) -> Axes:
    """The components of the thrust's unit vector while the engine fires. `burn` is as in `thrust`."""
    name, arc, edges, label = _arc(result, burn)
    about = f", about {literal(arc['body'])}" if arc["body"] else ""
    ax = canvas.axes(ax, f"Direction of {name}{about}", label, "component")
    firing = numbers(arc["segments"]["thrust_n"]) > _OFF * arc["thrust_n"]
    components = np.where(firing, numbers(arc["segments"]["direction"]).T, np.nan)
    for values, axis, colour in zip(
        components, _COMPONENTS[arc["frame"]], (BLUE, GREEN, PURPLE), strict=True
    ):
        ax.stairs(values, edges, baseline=None, color=colour, linewidth=1.4, label=axis)
    ax.set_ylim(-1.1, 1.5)
    ax.legend(fontsize="small", loc="upper center", ncols=3)
    return ax


def _arc(result: Reported, burn: int | str | None) -> tuple[str, Data, np.ndarray, str]:
    """A thrust arc with its name, the times between its segments, and their label."""
    burns = result.summary["maneuvers"]
    chosen = burns if burn is None else [burns[canvas.burn_index(result, burn)]]
    if not (chosen := [each for each in chosen if "thrust" in each]):
        raise NoDataError("thrust history", "a solved maneuver with a `thrust` table")
    arc = chosen[0]["thrust"]
    edges = numbers([*arc["segments"]["start_s"], arc["cutoff_s"]]) - arc["ignition_s"]
    unit, size = canvas.time_unit(edges[-1])
    return literal(chosen[0]["name"]), arc, edges / size, f"{unit} from its start"
