"""Plots of where dispersed flights arrive."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from gltgjax.report import canvas, entry, error_tables
from gltgjax.report import formatting as fmt
from gltgjax.report.canvas import BLUE, GREY, ORANGE, RED, NoDataError, literal
from gltgjax.report.outline import Reported
from gltgjax.results.dispersion import DeliveryEllipse
from gltgjax.results.nominal import FlybyGeometry, TargetResult
from gltgjax.results.summary import Summary

_SIGMAS = 3
_TURN = np.linspace(0, 2 * np.pi, 361)
_CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN)])
_STYLES: dict[str, dict[str, Any]] = {
    "sampled": {"color": BLUE},
    "linear": {"color": ORANGE, "linestyle": "--"},
}
_MOST_ELLIPSES = 6
_NEEDLE = 60  # a dispersion this many times longer than it is wide is only a line, if drawn to scale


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
            and measured from the aim point. An ellipse too thin to see is drawn along its own axes, each
            with its own scale.
        target: Which of several flybys, by name or by index among the targets. By default it is the last,
            or the one that the burn `after` is aimed at.
        of: The `Campaign` that samples or a linear covariance came from, or the `Problem` that a plan solves.

    Returns:
        The axes.

    Raises:
        ValueError: There is no such flyby or burn, or `after` is given and there are no errors.
        TypeError: `result` or `of` is of another kind, or `of` is missing.
    """
    reported = canvas.reported(result, of)
    asked = [own for k, own in enumerate(reported.summary.targets) if target in (None, k, own.name)]
    of_target = "" if target is None else f" of {target!r}"
    if after is not None:
        burn = canvas.burn_index(reported, after)
        for number, delivery in enumerate(error_tables.planes(reported.summary)):
            if delivery.burn == burn and any(delivery.target is own for own in asked):
                return stage(reported, ax, number)
        raise NoDataError(f"B-plane dispersion{of_target}", "errors, and a flyby that the burn is aimed at")
    if reported.summary.launch:
        return stage(reported, ax, 0)
    flybys = [(own, own.b_plane) for own in asked if own.b_plane and own.state]
    if not flybys:
        raise NoDataError(f"B-plane{of_target}", "a solved flyby target or a [launch] table")
    chosen, flyby = flybys[-1]
    stages = [own for own in error_tables.planes(reported.summary) if own.target is chosen]
    aim, walk = _aim(flyby), _aim_points(reported.summary, chosen)
    points = np.vstack([*walk.values(), aim])
    view = max(flyby.impact_radius_km, *np.linalg.norm(points, axis=1))
    unit, size = canvas.distance_unit(float(view))
    where = chosen.name if reported.summary.has_other_flyby(chosen) else fmt.body(chosen.body)
    ax = canvas.axes(ax, f"At {literal(where)}", f"B·T ({unit})", f"B·R ({unit})")
    _body(ax, flyby, np.zeros(2), np.full(2, size))
    if walk:
        ax.plot(*(points / size).T, ".-", color=GREY, linewidth=0.8, label="aim of each burn")
    for number, point in walk.items():
        if np.linalg.norm(point - aim) > view / 30:
            ax.annotate(str(number), point / size, (3, 3), textcoords="offset points", fontsize="small")
    for (name, methods, *_), colour in zip(stages[:_MOST_ELLIPSES], canvas.SERIES, strict=False):
        outline = _ellipse(next(iter(methods.values())))
        # One that is lost under the aim point, or would only cross the view as a line, has its close-up.
        fits = view / 20 < np.ptp(outline, axis=0).max() < 10 * view
        if fits and np.linalg.norm(outline, axis=1).min() < 1.5 * view:
            ax.plot(*(outline / size).T, color=colour, linewidth=1, label=f"{literal(name)}, {_SIGMAS}σ")
    ax.plot(*aim / size, "+", color="black", markersize=10, label="aim point")
    return _finished(ax, np.vstack([points, flyby.impact_radius_km * _CIRCLE]) / size, 0.2)


def stage(result: Reported, ax: Axes | None, number: int) -> Axes:
    """The B-plane dispersion at one of `error_tables.planes`, close up."""
    name, methods, target, burn = error_tables.planes(result.summary)[number]
    clouds, flyby = result.details.b_plane_km, target.flyby if target else None
    biased = result.summary.maneuvers[burn].aim_km if target and burn is not None else None
    aim = _aim(flyby) if biased is None else biased
    samples = np.reshape(clouds[burn] if clouds and burn is not None else [], (-1, 2)) - aim
    outlines = {method: _ellipse(plane) - aim for method, plane in methods.items()}
    points = np.vstack([np.zeros(2), samples, *outlines.values()])
    angle = next(iter(methods.values())).angle_rad
    is_needle = _is_needle(points @ _turned(angle).T)
    if is_needle:
        to_axes = _turned(angle).T
        names = f"along {fmt.degrees(angle)}° from T", "across, stretched"
        reaches = np.nanmax(np.abs(points @ to_axes), axis=0)
    else:
        to_axes = np.eye(2)
        names = "B·T from the aim", "B·R from the aim"
        reaches = np.full(2, np.nanmax(np.abs(points)))
    units, sizes = zip(*map(canvas.distance_unit, reaches), strict=True)
    to_plot = to_axes / sizes
    ax = canvas.axes(ax, literal(name), f"{names[0]} ({units[0]})", f"{names[1]} ({units[1]})")
    if flyby and np.nanmax(np.abs(points)) > np.linalg.norm(aim) - flyby.impact_radius_km:
        _body(ax, flyby, -aim @ to_axes, np.array(sizes))
    _scatter(ax, samples @ to_plot)
    for method, outline in outlines.items():
        ax.plot(*(outline @ to_plot).T, linewidth=1.2, label=f"{method}, {_SIGMAS}σ", **_STYLES[method])
    ax.plot(0, 0, "+", color="black", markersize=10)
    return _finished(ax, points @ to_plot, 0.08, to_scale=not is_needle)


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
    reported = canvas.reported(result, of)
    if len(plane) != 2 or len(set(plane.lower()) & set("rtn")) != 2:
        raise ValueError(f'plane must be two of the letters r, t and n, such as "tr", not {plane!r}')
    end, linear = reported.summary.end, error_tables.ends(reported.summary).get("linear")
    if not (end and linear):
        raise NoDataError("dispersion at the end", "errors, and no goals at the end")
    picked = ["rtn".index(letter) for letter in plane.lower()]
    radial = end.position_km
    normal = np.cross(radial, end.velocity_km_s)
    local = np.array([radial, np.cross(normal, radial), normal])[picked]
    local /= np.linalg.norm(local, axis=1, keepdims=True)
    covariance = local @ linear.covariance[:3, :3] @ local.T
    variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
    outline = _SIGMAS * _CIRCLE * np.sqrt(np.maximum(variances, 0)) @ directions.T
    units, sizes = zip(*map(canvas.distance_unit, np.abs(outline).max(axis=0)), strict=True)
    names = [("radial", "transverse", "normal")[axis] for axis in picked]
    labels = [f"{name} ({unit})" for name, unit in zip(names, units, strict=True)]
    ax = canvas.axes(ax, f"{names[1].capitalize()} against {names[0]}", *labels)
    if (offsets := reported.details.end_rtn_km) is not None:
        _scatter(ax, offsets.reshape(-1, 3)[:, picked] / sizes)
    ax.plot(*(outline / sizes).T, linewidth=1.2, label=f"linear, {_SIGMAS}σ", **_STYLES["linear"])
    return canvas.legend(ax)


def apsides(result: Reported, ax: Axes | None, number: int) -> Axes:
    """The samples' periapsis and apoapsis at one of the targets, and the plan's."""
    target, samples = result.summary.targets[number], result.details.apsides_km[number]
    title = literal(target.name) if len(result.summary.targets) > 1 else "At the end"
    ax = canvas.axes(ax, title, "periapsis radius (km)", "apoapsis radius (km)")
    _scatter(ax, samples)
    if orbit := target.orbit:
        ax.plot(orbit["periapsis_radius_km"], orbit["apoapsis_radius_km"], "+", color="black", markersize=10)
    ax.locator_params(nbins=5)
    ax.ticklabel_format(useOffset=False)
    return ax


def corridor(result: Reported, ax: Axes | None) -> Axes:
    """The samples' angle and time of entry, between the 3σ limits of the angle."""
    ax = canvas.axes(ax, "Corridor", "time (s)", "flight-path angle (deg)")
    if samples := result.details.entries:
        _scatter(ax, np.column_stack([samples.time_s, np.degrees(samples.gamma_rad)]))
    for method, found in entry.entries(result.summary).items():
        mean, sigma = np.degrees([found.mean.gamma_rad, found.sigma.gamma_rad])
        ax.axhline(mean + _SIGMAS * sigma, linewidth=1.2, label=f"{method}, {_SIGMAS}σ", **_STYLES[method])
        ax.axhline(mean - _SIGMAS * sigma, linewidth=1.2, **_STYLES[method])
    ax.plot(0, 0, "+", color="black", markersize=10)
    return canvas.legend(ax)


def footprint(result: Reported, ax: Axes | None) -> Axes:
    """Where the samples enter over the turning body, with the 3σ ellipses."""
    samples, ax = result.details.entries, canvas.axes(ax, "Footprint", "east (km)", "north (km)")
    points = [np.column_stack([samples.east_km, samples.north_km]) if samples else np.zeros((0, 2))]
    _scatter(ax, points[0])
    for method, found in entry.entries(result.summary).items():
        mean, shape = found.mean, found.footprint
        sizes = shape.semi_major_km, shape.semi_minor_km
        points.append(_outline((mean.north_km, mean.east_km), *sizes, shape.azimuth_rad)[:, ::-1])
        ax.plot(*points[-1].T, linewidth=1.2, label=f"{method}, {_SIGMAS}σ", **_STYLES[method])
    ax.plot(0, 0, "+", color="black", markersize=10)
    canvas.frame(ax, np.vstack([np.zeros(2), *points]))
    return canvas.legend(ax)


def _aim_points(summary: Summary, flyby: TargetResult) -> dict[int, np.ndarray]:
    """Those of the burns that are aimed at a flyby, by the burn's number from 1."""
    afters = [own.after for own in summary.targets]
    first = max((after for after in afters if after < flyby.after), default=0)
    burns = list(enumerate(summary.maneuvers, 1))[first : flyby.after]
    return {number: burn.aim_km for number, burn in burns if burn.aim_km is not None}


def _aim(flyby: FlybyGeometry | None) -> np.ndarray:
    return np.array([flyby.b_dot_t_km, flyby.b_dot_r_km]) if flyby else np.zeros(2)


def _ellipse(plane: DeliveryEllipse) -> np.ndarray:
    center = plane.b_dot_t_km, plane.b_dot_r_km
    return _outline(center, plane.semi_major_km, plane.semi_minor_km, plane.angle_rad)


def _outline(center: tuple[float, float], major: float, minor: float, angle: float) -> np.ndarray:
    """The 3σ ellipse for these 1σ semi-axes. `angle` is from the first coordinate towards the second."""
    return np.array(center) + _SIGMAS * _CIRCLE * (major, minor) @ _turned(angle)


def _turned(angle: float) -> np.ndarray:
    """The rows are the two axes, turned by `angle` from the first towards the second."""
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _is_needle(points: np.ndarray) -> bool:
    """Whether points (km) lie almost on a line along the first axis, yet have a width of over a metre."""
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return False
    length, width = np.ptp(points, axis=0)
    return bool(1e-3 < width < length / _NEEDLE)


def _body(ax: Axes, flyby: FlybyGeometry, center: np.ndarray, sizes: np.ndarray) -> None:
    """The impact disc and the body at `center` (km), on axes whose units are `sizes` km long."""
    at = tuple(center / sizes)
    disc, body = 2 * flyby.impact_radius_km / sizes, 2 * flyby.body_radius_km / sizes
    ax.add_patch(Ellipse(at, *disc, fc="#f8e3e0", ec=RED, lw=0.8, label="impact disc"))
    ax.add_patch(Ellipse(at, *body, fc=canvas.PALE, ec=GREY, lw=0.8))


def _scatter(ax: Axes, samples: np.ndarray) -> None:
    if len(samples):
        ax.plot(*samples.T, ".", color=BLUE, markersize=2.5, markeredgewidth=0, alpha=0.4, rasterized=True)


def _finished(ax: Axes, points: np.ndarray, margin: float, to_scale: bool = True) -> Axes:
    canvas.frame(ax, points, margin, to_scale)
    ax.invert_yaxis()
    return canvas.legend(ax)
