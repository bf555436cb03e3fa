"""Plots in axes that turn with two bodies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from gltgjax.report import canvas, labels
from gltgjax.report.canvas import BLUE, GREEN, GREY, NoDataError, literal
from gltgjax.report.labels import Label
from gltgjax.results.details import RotatingPath
from gltgjax.results.nominal import PlannedBurn

PLANES = ("xy", "xz", "yz")

_LONG = 20  # rad of turning, beyond which a path is drawn thinly


def rotating(result: Any, ax: Axes | None = None, *, plane: str = "xy", of: Any = None) -> Axes:
    """Draw a trajectory in axes that turn with two bodies, with those bodies and their libration points.

    The points and the larger body are where they are at the pair's mean distance.

    Args:
        result: A `PeriodicOrbit`; a `ReferenceOrbit` that has a frame; the `Result` of a scenario that names
            a system; or a `Plan` or a `ThrustPlan` for a target that has `rotating` axes.
        ax: The axes to draw on; by default, those of a new pyplot figure.
        plane: "xy", "xz" or "yz".
        of: The `Problem` that a plan solves.

    Returns:
        The axes.

    Raises:
        ValueError: There are no rotating axes or no solution, or the plane is unknown.
        TypeError: `result` or `of` is of another kind, or `of` is missing.
    """
    if hasattr(result, "monodromy") or hasattr(result, "gaps"):
        from gltgjax.scenario import rotating_paths  # it imports JAX, which a stored result does without

        is_periodic = hasattr(result, "monodromy")
        path = (rotating_paths.path_of_orbit if is_periodic else rotating_paths.path_of_reference)(result)
        return draw_path(path, ax, plane)
    reported = canvas.reported(result, of)
    if reported.details.rotating is None:
        raise NoDataError("rotating axes", "a solved flight whose start or target has a system")
    return draw_path(reported.details.rotating, ax, plane, reported.summary.maneuvers)


def draw_path(path: RotatingPath, ax: Axes | None, plane: str, burns: Sequence[PlannedBurn] = ()) -> Axes:
    """Draw a `path` on one of the `PLANES`, with its `burns`."""
    if plane not in PLANES:
        raise ValueError(f"plane must be one of {', '.join(PLANES)}, not {plane!r}")
    orbit = np.zeros((0, 3)) if path.orbit_km is None else path.orbit_km
    held = np.vstack([path.position_km, orbit, np.zeros(3)])
    has_units = path.separation_km != 1
    unit, size = canvas.distance_unit(np.abs(held).max()) if has_units else ("separations", 1.0)
    to_plot = np.eye(3)[:, ["xyz".index(axis) for axis in plane]] / size
    is_named = not path.larger.endswith(" body")
    title = f"{literal(path.larger)}-{literal(path.smaller)} rotating axes" if is_named else "Rotating axes"
    ax = canvas.axes(ax, title, *(f"{axis} ({unit})" for axis in plane))
    canvas.frame(ax, held @ to_plot)
    names = _landmarks(ax, path, to_plot, size, along_x="x" in plane)
    if len(orbit):
        ax.plot(*(orbit @ to_plot).T, "--", color=GREY, linewidth=0.9, label="periodic orbit")
    points = path.position_km @ to_plot
    ax.plot(*points.T, color=BLUE, linewidth=1.5 if _turning(path.position_km) < _LONG else 0.5)
    ax.plot(*points[0], "o", color=GREEN, markersize=5, label="start")
    places = [(burn, canvas.point_at(burn.at_s, path.elapsed_s, points)) for burn in burns]
    labels.write(ax, names + labels.mark_burns(ax, places))
    return canvas.legend(ax)


def _landmarks(ax: Axes, path: RotatingPath, to_plot: np.ndarray, size: float, along_x: bool) -> list[Label]:
    """The bodies and the libration points that are in view. Seen along x, the smaller hides most of them."""
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    radii = np.zeros(2) if path.radii_km is None else path.radii_km / size
    bodies = [(path.smaller, np.zeros(2), radii[1])]
    points = [] if path.points_km is None or not along_x else path.points_km @ to_plot
    if path.separation_km and along_x:
        bodies.append((path.larger, -path.separation_km * to_plot[0], radii[0]))
    names = []
    for name, at, radius in bodies:
        if ((low < at) & (at < high)).all():
            ax.add_patch(Circle((at[0], at[1]), radius, facecolor=canvas.PALE, edgecolor=GREY, linewidth=0.8))
            if radius < (high - low)[0] / 80:
                ax.plot(*at, "o", color=GREY, markersize=7, alpha=0.6)
            names.append(Label(name, at, GREY))
    for number, at in enumerate(points[: 5 if to_plot[1].any() else 3], 1):
        if ((low < at) & (at < high)).all():
            ax.plot(*at, "+", color=GREY)
            names.append(Label(f"L{number}", at, GREY))
    return names


def _turning(positions: np.ndarray) -> float:
    """The angle (rad) through which a path turns in all, roughly."""
    steps = np.diff(positions, axis=0)
    steps = steps[steps.any(axis=1)]
    headings = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    return float(np.linalg.norm(np.diff(headings, axis=0), axis=1).sum())
