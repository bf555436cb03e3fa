"""Plots of where dispersed flights arrive."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from gltgjax.report import canvas, error_tables, flight_tables
from gltgjax.report import formatting as fmt
from gltgjax.report.canvas import BLUE, GREY, ORANGE, RED, NoDataError, literal, numbers
from gltgjax.report.outline import Data, Reported

_SIGMAS = 3
_TURN = np.linspace(0, 2 * np.pi, 361)
_CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN)])
_STYLES: dict[str, dict[str, Any]] = {
    "sampled": {"color": BLUE},
    "linear": {"color": ORANGE, "linestyle": "--"},
}
_MOST_ELLIPSES = 6


def b_plane(
    result: Any,
    ax: Axes | None = None,
    *,
    after: int | str | None = None,
    target: int | str | None = None,
    of: Any = None,
) -> Axes:
    """Draw the B-plane, with T to the right and R down: the impact disc, the aim point and 3σ ellipses.

    A launch scenario's planet has no size, so it has only the view of its samples. At most 2,000 samples are
    drawn, but the ellipses come from all.

    Args:
        result: A `Result`, `Samples` or a `Linear`; or a `Plan`, which has only its aim points.
        ax: The axes to draw on; by default, those of a new pyplot figure.
        after: A burn, by name or by index from 0. The view is then of the delivery after that burn, close up
            and measured from the aim point.
        target: Which of several flybys, by name or by index among the targets; the last unless given.
        of: The `Campaign` that samples or a linear covariance came from, or the `Problem` that a plan solves.

    Returns:
        The axes.

    Raises:
        ValueError: There is no such flyby or burn, or `after` is given and there are no errors.
        TypeError: `result` or `of` is of another kind, or `of` is missing.
    """
    result = canvas.reported(result, of)
    if after is not None:
        burns = [own.burn for own in error_tables.planes(result.summary)]
        if (burn := canvas.burn_index(result, after)) not in burns:
            raise NoDataError("B-plane dispersion", "a flyby target with errors")
        return stage(result, ax, burns.index(burn))
    if "launch" in result.summary:
        return stage(result, ax, 0)
    each = enumerate(flight_tables.targets(result.summary))
    flybys = [
        own
        for k, own in each
        if flight_tables.has_b_plane(own) and "state" in own and target in (None, k, own["name"])
    ]
    if not flybys:
        raise NoDataError(
            "B-plane" + f" of {target!r}" * (target is not None), "a solved flyby target or a [launch] table"
        )
    flyby, aim = flybys[-1]["flyby"], _aim(flybys[-1])
    stages = [own for own in error_tables.planes(result.summary) if own.target == flybys[-1]]
    made = result.summary["maneuvers"] if flybys[-1] == _first_flyby(result.summary) else []
    walk = {k: numbers(at["aim_km"]) for k, at in enumerate(made, 1) if "aim_km" in at}
    points = np.vstack([*walk.values(), aim])
    view = max(flyby["impact_radius_km"], *np.linalg.norm(points, axis=1))
    unit, size = canvas.distance_unit(float(view))
    ax = canvas.axes(ax, f"At {literal(fmt.body(flybys[-1]['body']))}", f"B·T ({unit})", f"B·R ({unit})")
    _body(ax, flyby, np.zeros(2), size)
    if walk:
        ax.plot(*(points / size).T, ".-", color=GREY, linewidth=0.8, label="aim of each burn")
    for number, point in walk.items():
        if np.linalg.norm(point - aim) > view / 30:
            ax.annotate(str(number), point / size, (3, 3), textcoords="offset points", fontsize="small")
    for (name, methods, *_), colour in zip(stages[:_MOST_ELLIPSES], canvas.SERIES, strict=False):
        outline = _ellipse(next(iter(methods.values())))
        # One that is lost under the aim point, or lies all outside the view, is left to its close-up.
        if view / 20 < np.ptp(outline, axis=0).max() and np.linalg.norm(outline, axis=1).min() < 1.5 * view:
            ax.plot(*(outline / size).T, color=colour, linewidth=1, label=f"{literal(name)}, {_SIGMAS}σ")
    ax.plot(*aim / size, "+", color="black", markersize=10, label="aim point")
    return _finished(ax, np.vstack([points, flyby["impact_radius_km"] * _CIRCLE]) / size, 0.2)


def stage(result: Reported, ax: Axes | None, number: int) -> Axes:
    """The B-plane dispersion at one of `error_tables.planes`, close up."""
    name, methods, target, burn = error_tables.planes(result.summary)[number]
    clouds = result.details.get("b_plane_km")
    biased = target and burn is not None and result.summary["maneuvers"][burn].get("aim_km")
    aim = numbers(biased) if biased else _aim(target)
    samples = numbers(clouds[burn] if clouds and burn is not None else []).reshape(-1, 2) - aim
    outlines = {method: _ellipse(plane) - aim for method, plane in methods.items()}
    points = np.vstack([np.zeros(2), samples, *outlines.values()])
    unit, size = canvas.distance_unit(np.nanmax(np.abs(points)))
    ax = canvas.axes(ax, literal(name), f"B·T from the aim ({unit})", f"B·R from the aim ({unit})")
    if target and np.nanmax(np.abs(points)) > np.linalg.norm(aim) - target["flyby"]["impact_radius_km"]:
        _body(ax, target["flyby"], -aim, size)
    _scatter(ax, samples / size)
    for method, outline in outlines.items():
        ax.plot(*(outline / size).T, linewidth=1.2, label=f"{method}, {_SIGMAS}σ", **_STYLES[method])
    ax.plot(0, 0, "+", color="black", markersize=10)
    return _finished(ax, points / size, 0.08)


def dispersion(result: Any, ax: Axes | None = None, *, plane: str = "tr", of: Any = None) -> Axes:
    """Draw the dispersion of the final position about the nominal one, with the linear 3σ ellipse.

    It is for a coast, or for given burns without goals. At most 2,000 samples are drawn.

    Args:
        result: A `Result`, `Samples` or a `Linear`.
        ax: The axes to draw on; by default, those of a new pyplot figure.
        plane: The horizontal and the vertical axis, as two of the letters r (radial), t (transverse) and n
            (normal). Each has its own scale.
        of: The `Campaign` that samples or a linear covariance came from.

    Returns:
        The axes.

    Raises:
        ValueError: `plane` is not two of those letters, or the flight has goals at its end, or no errors.
        TypeError: `result` or `of` is of another kind, or `of` is missing.
    """
    result = canvas.reported(result, of)
    if len(plane) != 2 or len(set(plane.lower()) & set("rtn")) != 2:
        raise ValueError(f'plane must be two of the letters r, t and n, such as "tr", not {plane!r}')
    if "end" not in result.summary.get("linear", {}):
        raise NoDataError("dispersion at the end", "errors, and no goals at the end")
    picked, end = ["rtn".index(letter) for letter in plane.lower()], result.summary["end"]
    radial = numbers(end["position_km"])
    normal = np.cross(radial, numbers(end["velocity_km_s"]))
    local = np.array([radial, np.cross(normal, radial), normal])[picked]
    local /= np.linalg.norm(local, axis=1, keepdims=True)
    covariance = local @ numbers(result.summary["linear"]["end"]["covariance"])[:3, :3] @ local.T
    variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
    outline = _SIGMAS * _CIRCLE * np.sqrt(np.maximum(variances, 0)) @ directions.T
    units, sizes = zip(*map(canvas.distance_unit, np.abs(outline).max(axis=0)), strict=True)
    names = [("radial", "transverse", "normal")[axis] for axis in picked]
    labels = [f"{name} ({unit})" for name, unit in zip(names, units, strict=True)]
    ax = canvas.axes(ax, f"{names[1].capitalize()} against {names[0]}", *labels)
    _scatter(ax, numbers(result.details.get("end_rtn_km", [])).reshape(-1, 3)[:, picked] / sizes)
    ax.plot(*(outline / sizes).T, linewidth=1.2, label=f"linear, {_SIGMAS}σ", **_STYLES["linear"])
    return canvas.legend(ax)


def apsides(result: Reported, ax: Axes | None, number: int) -> Axes:
    """The samples' periapsis and apoapsis at one of the targets, and the plan's."""
    target, samples = result.summary["targets"][number], numbers(result.details["apsides_km"][number])
    title = literal(target["name"]) if len(result.summary["targets"]) > 1 else "At the end"
    ax = canvas.axes(ax, title, "periapsis radius (km)", "apoapsis radius (km)")
    _scatter(ax, samples)
    planned = numbers([target["orbit"]["periapsis_radius_km"], target["orbit"]["apoapsis_radius_km"]])
    ax.plot(*planned, "+", color="black", markersize=10)
    ax.locator_params(nbins=5)
    ax.ticklabel_format(useOffset=False)
    return ax


def _first_flyby(summary: Data) -> Data:
    return next(own for own in flight_tables.targets(summary) if flight_tables.has_b_plane(own))


def _aim(target: Data | None) -> np.ndarray:
    flyby = target and target["flyby"]
    return numbers([flyby["b_dot_t_km"], flyby["b_dot_r_km"]] if flyby else [0, 0])


def _ellipse(plane: Data) -> np.ndarray:
    keys = ("b_dot_t_km", "b_dot_r_km", "semi_major_km", "semi_minor_km", "angle_rad")
    t, r, major, minor, angle = numbers([plane[key] for key in keys])
    turned = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return np.array([t, r]) + _SIGMAS * _CIRCLE * (major, minor) @ turned


def _body(ax: Axes, flyby: Data, center: np.ndarray, size: float) -> None:
    at = tuple(center / size)
    ax.add_patch(
        Circle(at, flyby["impact_radius_km"] / size, fc="#f8e3e0", ec=RED, lw=0.8, label="impact disc")
    )
    ax.add_patch(Circle(at, flyby["body_radius_km"] / size, fc=canvas.PALE, ec=GREY, lw=0.8))


def _scatter(ax: Axes, samples: np.ndarray) -> None:
    if len(samples):
        ax.plot(*samples.T, ".", color=BLUE, markersize=2.5, markeredgewidth=0, alpha=0.4, rasterized=True)


def _finished(ax: Axes, points: np.ndarray, margin: float) -> Axes:
    canvas.frame(ax, points, margin)
    ax.invert_yaxis()
    return canvas.legend(ax)
