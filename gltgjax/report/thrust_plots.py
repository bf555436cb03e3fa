"""Plots of the thrust arcs of a plan."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gltgjax.report import canvas
from gltgjax.report.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, NoDataError, literal
from gltgjax.results.nominal import ThrustArc

_COMPONENTS = {
    "inertial": ("x", "y", "z"),
    "vnb": ("velocity", "normal", "binormal"),
    "rtn": ("radial", "transverse", "normal"),
}
_OFF = 1e-6  # of the greatest thrust


def thrust(result: Any, ax: Axes | None = None, *, burn: int | str | None = None) -> Axes:
    """Draw the thrust (N) of a finite burn or a low-thrust arc against time.

    Args:
        result: A `Result` or a `ThrustPlan`.
        ax: The axes to draw on; by default, those of a new pyplot figure.
        burn: The maneuver, by name or by index from 0; by default, the first that is a thrust arc.

    Returns:
        The axes.

    Raises:
        ValueError: There is no such maneuver, or it is not a solved thrust arc.
        TypeError: `result` is of another kind.
    """
    name, arc, edges, label = _arc(result, burn)
    ax = canvas.axes(ax, f"Thrust of {name}", label, "thrust (N)")
    ax.stairs(arc.segments.thrust_n, edges, fill=True, color=ORANGE, alpha=0.8)
    if arc.thrust_n > 0:  # a plan from Python does not hold it
        ax.axhline(arc.thrust_n, color=GREY, linestyle="--", linewidth=1, label="full thrust")
    ax.set_ylim(bottom=0)
    return canvas.legend(ax)


def thrust_direction(result: Any, ax: Axes | None = None, *, burn: int | str | None = None) -> Axes:
    """Draw the components of the thrust's unit vector, in the maneuver's own axes, while the engine fires.

    Args:
        result, ax, burn: As for `thrust`.

    Returns:
        The axes.

    Raises:
        ValueError, TypeError: As for `thrust`.
    """
    name, arc, edges, label = _arc(result, burn)
    about = f", about {literal(arc.body)}" if arc.body else ""
    ax = canvas.axes(ax, f"Direction of {name}{about}", label, "component of the unit vector")
    thrusts = arc.segments.thrust_n
    components = np.where(thrusts > _OFF * thrusts.max(), arc.segments.direction.T, np.nan)
    for values, axis, colour in zip(components, _COMPONENTS[arc.frame], (BLUE, GREEN, PURPLE), strict=True):
        ax.stairs(values, edges, baseline=None, color=colour, linewidth=1.4, label=axis)
    ax.set_ylim(-1.1, 1.1)
    return canvas.legend(ax)


def _arc(result: Any, burn: int | str | None) -> tuple[str, ThrustArc, np.ndarray, str]:
    """A thrust arc with its name, the times between its segments, and their label."""
    reported = canvas.reported(result, alone=True)
    burns = reported.summary.maneuvers
    chosen = burns if burn is None else [burns[canvas.burn_index(reported, burn)]]
    if not (arcs := [(each.name, each.thrust) for each in chosen if each.thrust]):
        raise NoDataError("thrust history", "a solved maneuver with a thrust arc")
    name, arc = arcs[0]
    edges = np.append(arc.segments.start_s, arc.cutoff_s) - arc.ignition_s
    unit, size = canvas.time_unit(edges[-1])
    return literal(name), arc, edges / size, f"{unit} from its start"
