"""Plots of the nominal flight: its path and its height."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from gltgjax.environment.bodies import BODIES, OBLIQUITY
from gltgjax.formats.ccsds.centers import center_from_ccsds
from gltgjax.report import canvas, labels
from gltgjax.report import formatting as fmt
from gltgjax.report.canvas import BLUE, GREEN, GREY, ORANGE, NoDataError, literal, numbers
from gltgjax.report.labels import Label
from gltgjax.report.outline import Reported
from gltgjax.results.details import PlottedArc
from gltgjax.results.nominal import FlightPoint
from gltgjax.results.summary import Summary

_ECLIPTIC = np.array([[1.0, 0.0, 0.0], [0.0, np.cos(OBLIQUITY), np.sin(OBLIQUITY)]])
_CLOSE_UP = 6  # a body that is left or passed is shown out to this many times its least distance
_COARSEST = 0.5  # rad between points; a long flight is stored too thinly to join them
_AFAR = 0.3  # an encounter that spans less than this share of its distance is framed without the centre
_INNER = 0.4  # burns and encounters within this share of the greatest distance are near the centre
_CROWD = 5  # so many of them there need a view of their own


class _Encounter(NamedTuple):
    """A time at which the flight leaves or passes a body, with its name and its date for a plot."""

    body: str
    at_s: float
    name: str
    epoch_utc: str | None = None


def centers(result: Reported) -> list[str]:
    """The bodies that the flight is worth seeing from, in the order in which it meets them."""
    names = [arc.center for arc in _arcs(result)]
    return list(dict.fromkeys([*names, *(target.body for target in result.summary.targets)]))


def trajectory(result: Any, ax: Axes | None = None, *, center: str | None = None, of: Any = None) -> Axes:
    """Draw the nominal trajectory about one body, with its burns and, dashed, the conic that it ends on.

    The view is of the ecliptic for the Sun in a dated flight, and otherwise of the plane that fits the flight
    best, with the motion anticlockwise. Other bodies are shown where they are met. A plan is propagated again
    to draw it.

    Args:
        result: A `Result`, a `Plan` or a `ThrustPlan`.
        ax: The axes to draw on; by default, those of a new pyplot figure.
        center: A centre of integration or a target's body; by default, the centre for most of the time. The
            others are shown close up.
        of: The `Problem` that a plan solves.

    Returns:
        The axes.

    Raises:
        ValueError: There is no solution, or `center` is not one of those bodies.
        TypeError: `result` or `of` is of another kind, or `of` is missing.
    """
    reported = canvas.reported(result, of)
    return view(reported, ax, center=_chosen(reported, center))


def inner_reach(result: Reported, center: str) -> float | None:
    """How far (km) from `center` a crowd of burns and encounters reaches, as among a tour's inner planets.

    It is None if they are few, or spread over the whole view.
    """
    if center != _main_center(result):
        return None
    times, path = _about(result, center)
    distance = np.linalg.norm(path, axis=1)
    when = [burn.at_s for burn in result.summary.maneuvers]
    when += [met.at_s for met in _encounters(result) if met.body != center]
    places = np.interp(when, times, distance)
    crowd = places[places < _INNER * distance.max()]
    return 1.05 * float(crowd.max()) if len(crowd) >= _CROWD else None


def view(
    reported: Reported, ax: Axes | None, *, center: str, within: float | None = None, named_from: float = 0.0
) -> Axes:
    """Draw what `trajectory` does, or only what is `within` so many km of the centre.

    Burns and encounters nearer than `named_from` km get no names, since another view has them.
    """
    summary = reported.summary
    start, end = _ends(reported)
    times, path = _about(reported, center)
    distance = np.linalg.norm(path, axis=1)
    whole = center == _main_center(reported)
    reach = within or (distance.max() if whole else _CLOSE_UP * distance.min())
    near = path[distance <= reach]
    others = {
        name: _about(reported, center, name)[1] for name in centers(reported) if whole and name != center
    }
    others = {name: at for name, at in others.items() if np.linalg.norm(at, axis=1).min() < 2 * reach}
    onward = np.zeros((0, 3))
    is_perturbed = any(target.is_perturbed for target in summary.targets[-1:])
    if end.center == center and not (within or is_perturbed or _ends_in_entry(summary, end)):
        onward = _onward(end, _radius(reported, center), max(reach, 4 * distance.min()))
    # Without a date or an ephemeris the axes are the scenario's own, and may be ecliptic already.
    ecliptic = center == "Sun" and (start.epoch_utc or _arcs(reported)[0].bodies_km)
    plane = _ECLIPTIC if ecliptic else _plane(np.vstack([near, onward]) if len(near) < 3 else near, others)
    unit, size = canvas.distance_unit(reach)
    to_plot = plane.T / size

    title = f"{'Near' if within else 'About'} {literal(fmt.body(center))}"
    ax = canvas.axes(ax, title + ", in the ecliptic" * bool(ecliptic), unit, unit)
    held = np.vstack([near, onward, *([] if within else others.values())]) @ to_plot
    radius = _radius(reported, center) / size
    if not others or np.ptp(held, axis=0).max() > _AFAR * reach / size:
        held = np.vstack([held, [[-radius, -radius], [radius, radius]]])
    canvas.frame(ax, held, 0.16)
    names = _body(ax, center, np.zeros(2), radius)
    for body, track in others.items():
        ax.plot(*(track @ to_plot).T, color=GREY, linewidth=0.8)
        meetings = [met for met in _encounters(reported) if met.body == body]
        for met in meetings or [_Encounter(body, times[-1], body)]:
            if not within or np.interp(met.at_s, times, distance) <= within:
                at = canvas.point_at(met.at_s, times, track) @ to_plot
                names += _body(ax, met.name, at, _radius(reported, body) / size)
    _path(ax, path, to_plot)
    _powered(ax, reported, path @ to_plot)
    if len(onward):
        ax.plot(*(onward @ to_plot).T, "--", color=BLUE, linewidth=0.9, label="final orbit")
    for row, marker, colour, name in ((0, "o", GREEN, "start"), (-1, "s", BLUE, "end")):
        if distance[row] <= reach:
            ax.plot(*path[row] @ to_plot, marker, color=colour, markersize=5, label=name)
    if not whole and _stretches(distance <= reach) > 1:
        meetings = [met for met in _encounters(reported) if met.body == center]
        places = [(met, canvas.point_at(met.at_s, times, path)) for met in meetings]
        names += _passes(ax, [(met, at @ to_plot) for met, at in places if np.linalg.norm(at) <= reach])
    burns = [(burn, canvas.point_at(burn.at_s, times, path)) for burn in summary.maneuvers]
    in_view = [(burn, at @ to_plot) for burn, at in burns if np.linalg.norm(at) <= reach]
    names += labels.mark_burns(ax, in_view)
    labels.write(ax, [name for name in names if np.linalg.norm(name.at) * size >= named_from])
    return canvas.legend(ax)


def height(result: Any, ax: Axes | None = None, *, center: str | None = None, of: Any = None) -> Axes:
    """Draw the height over a body's equatorial radius against time, with burns and a `Result`'s eclipses.

    Args:
        result: A `Result`, a `Plan` or a `ThrustPlan`.
        ax: The axes to draw on; by default, those of a new pyplot figure.
        center: A centre of integration or a target's body; by default, the centre for most of the time.
        of: The `Problem` that a plan solves.

    Returns:
        The axes.

    Raises:
        ValueError: There is no solution, or `center` is not one of those bodies.
        TypeError: `result` or `of` is of another kind, or `of` is missing.
    """
    reported = canvas.reported(result, of)
    center = _chosen(reported, center)
    times, path = _about(reported, center)
    heights = np.linalg.norm(path, axis=1) - _radius(reported, center)
    name, step = canvas.time_unit(np.max(np.abs(times)))
    unit, size = canvas.distance_unit(np.nanmax(heights))
    ax = canvas.axes(
        ax, f"Height above {literal(fmt.body(center))}", f"{name} from the start", f"height ({unit})"
    )
    points = np.column_stack([times / step, heights / size])
    ax.plot(*points.T, color=BLUE, linewidth=1.2)
    _powered(ax, reported, points)
    ax.ticklabel_format(useOffset=False)
    ax.margins(0.08)
    burns = [(burn, canvas.point_at(burn.at_s, times, points)) for burn in reported.summary.maneuvers]
    labels.write(ax, labels.mark_burns(ax, burns))
    if eclipses := reported.summary.eclipses:
        spans = numbers([[each.penumbra_entry_s, each.penumbra_exit_s] for each in eclipses])
        spans = np.where(np.isnan(spans), [times.min(), times.max()], spans) / step
        bars = [(enter, leave - enter) for enter, leave in spans]
        ax.broken_barh(bars, (0, 1), transform=ax.get_xaxis_transform(), color=canvas.PALE, label="eclipse")
    return canvas.legend(ax)


def _ends(result: Reported) -> tuple[FlightPoint, FlightPoint]:
    start, end = result.summary.start, result.summary.end
    if not (result.details.trajectory and start and end):
        raise NoDataError("trajectory", "a solved plan, or a solved scenario that starts from [initial]")
    return start, end


def _arcs(result: Reported) -> Sequence[PlottedArc]:
    _ends(result)  # a flight that has no solution has none to draw
    return result.details.trajectory


def _encounters(result: Reported) -> list[_Encounter]:
    """The start and the targets. Each goes by its body's name, unless that has several flybys."""
    start = _ends(result)[0]
    found = [_Encounter(start.center, start.at_s, start.center, start.epoch_utc)]
    for target in result.summary.targets:
        if state := target.state:
            name = target.name if result.summary.has_other_flyby(target) else target.body
            found.append(_Encounter(target.body, state.at_s, name, state.epoch_utc))
    return list(dict.fromkeys(found))


def _main_center(result: Reported) -> str:
    spent = dict.fromkeys(centers(result), 0.0)
    for arc in _arcs(result):
        spent[arc.center] += np.ptp(arc.elapsed_s)
    return max(spent, key=lambda name: spent[name])


def _chosen(result: Reported, center: str | None) -> str:
    if center is None:
        return _main_center(result)
    for name in centers(result):
        if center_from_ccsds(name) == center_from_ccsds(str(center)):
            return name
    raise ValueError(f"center must be one of {centers(result)}, not {center!r}")


def _radius(result: Reported, center: str) -> float:
    radii = {name: body.radius for name, body in BODIES.items()}  # release 0.1.0 stored only the centres'
    for arc in _arcs(result):
        radii |= (arc.radii_km or {}) | {arc.center: arc.radius_km}
    return radii[center]


def _about(result: Reported, center: str, body: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The times of the flight's points, and the positions about `center` of the spacecraft or of `body`."""

    def place(arc: PlottedArc, name: str | None) -> np.ndarray:
        if name == arc.center:
            return np.zeros((len(arc.elapsed_s), 3))
        return arc.position_km if name is None else arc.bodies_km[name]

    arcs = _arcs(result)
    times = np.concatenate([arc.elapsed_s for arc in arcs])
    return times, np.vstack([place(arc, body) - place(arc, center) for arc in arcs])


def _stretches(inside: np.ndarray) -> int:
    """How many separate times the flight is in view."""
    return int(inside[0] + np.sum(inside[1:] & ~inside[:-1]))


def _plane(path: np.ndarray, others: dict[str, np.ndarray]) -> np.ndarray:
    """The axes of the plane through the centre that is nearest to the points, the longer one first."""
    points = np.vstack([path, *others.values()])
    across, up = np.linalg.eigh(points.T @ points)[1].T[:0:-1]
    across = across * (np.sign(np.sum(path @ across)) or 1.0)
    turning = np.cross(path[:-1], path[1:]).sum(axis=0) @ np.cross(across, up)
    return np.array([across, up * (np.sign(turning) or 1.0)])


def _onward(end: FlightPoint, radius: float, reach: float) -> np.ndarray:
    """One turn of the conic after a targeted flight, down to the surface; a long one stops at `reach`."""
    if end.mu_km3_s2 is None:
        return np.zeros((0, 3))
    r, v = end.position_km, end.velocity_km_s
    h = np.cross(r, v)
    if not np.linalg.norm(h) > 0:
        return np.zeros((0, 3))
    out, turn = r / np.linalg.norm(r), np.linspace(0, 2 * np.pi, 721)[:, None]
    directions = np.cos(turn) * out + np.sin(turn) * np.cross(h / np.linalg.norm(h), out)
    inverse = (1 + directions @ (np.cross(v, h) / end.mu_km3_s2 - out)) * end.mu_km3_s2 / (h @ h)
    stops = (inverse * radius > 1) | ((inverse * reach < 0.999) & (inverse.min() * reach < 0.25))
    count = np.argmax(stops) if stops.any() else len(stops)
    return directions[:count] / inverse[:count, None]


def _ends_in_entry(summary: Summary, end: FlightPoint) -> bool:
    """Whether the flight ends on a coast down to a stated altitude."""
    rows = [row.name for target in summary.targets[-1:] for row in target.rows]
    coasts = all(burn.at_s < end.at_s or burn.cleanup for burn in summary.maneuvers)
    return "altitude" in rows and coasts and np.dot(end.position_km, end.velocity_km_s) < 0


def _path(ax: Axes, path: np.ndarray, to_plot: np.ndarray) -> None:
    turns = np.linalg.norm(np.diff(path / np.linalg.norm(path, axis=1, keepdims=True), axis=0), axis=1)
    if len(turns) > 100 and np.median(turns) > _COARSEST:
        ax.plot(*(path @ to_plot).T, ".", color=BLUE, markersize=1.5, rasterized=True)
    else:
        ax.plot(*(path @ to_plot).T, color=BLUE, linewidth=1.5 if turns.sum() < 20 else 0.6)


def _powered(ax: Axes, result: Reported, points: np.ndarray) -> None:
    """Mark the flight's `points` where an engine fires."""
    arcs = _arcs(result)
    firing = np.repeat([bool(arc.thrust_n) for arc in arcs], [len(arc.elapsed_s) for arc in arcs])
    if firing.any():
        ax.plot(*np.where(firing, points.T, np.nan), color=ORANGE, linewidth=1.5, label="thrust")


def _body(ax: Axes, name: str, at: np.ndarray, radius: float) -> list[Label]:
    """A disc to scale, or a dot if that is too small to see, or an arrow towards one that is out of view."""
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    middle, width = (low + high) / 2, high[0] - low[0]
    if np.abs(at - middle).max() > width / 2:
        way = (at - middle) / np.abs(at - middle).max()
        tip, tail = tuple(0.5 + 0.48 * way), tuple(0.5 + 0.3 * way)
        style: Any = {"arrowprops": {"arrowstyle": "->", "color": GREY}, "ha": "center", "va": "center"}
        ax.annotate(literal(name), tip, tail, "axes fraction", color=GREY, fontsize="small", **style)
        return []
    ax.add_patch(Circle(tuple(at), radius, facecolor=canvas.PALE, edgecolor=GREY, linewidth=0.8))
    if radius < width / 80:
        ax.plot(*at, "o", color=GREY, markersize=9, alpha=0.6)
    return [Label(name, at, GREY)] if radius < width / 80 or at.any() else []


def _passes(ax: Axes, passes: list[tuple[_Encounter, np.ndarray]]) -> list[Label]:
    """Tell the passes of one body apart by their dates, or by their names if they have none."""
    for _, at in passes:
        ax.plot(*at, ".", color=BLUE, zorder=1.9)  # under the marks of the start and the end
    return [Label(fmt.date(met.epoch_utc)[:10] or met.name, at, BLUE) for met, at in passes]
