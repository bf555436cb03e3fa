"""Plots of the nominal flight: its path and its height."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from gltgjax.environment.bodies import BODIES, OBLIQUITY
from gltgjax.formats.ccsds.centers import center_from_ccsds
from gltgjax.report import canvas, labels
from gltgjax.report import formatting as fmt
from gltgjax.report.canvas import BLUE, GREEN, GREY, ORANGE, NoDataError, literal, numbers
from gltgjax.report.flight_tables import targets
from gltgjax.report.labels import Label
from gltgjax.report.outline import Data, Reported

_ECLIPTIC = np.array([[1.0, 0.0, 0.0], [0.0, np.cos(OBLIQUITY), np.sin(OBLIQUITY)]])
_CLOSE_UP = 6  # a body that is left or passed is shown out to this many times its least distance
_COARSEST = 0.5  # rad between points; a long flight is stored too thinly to join them
_AFAR = 0.3  # an encounter that spans less than this share of its distance is framed without the centre
_MOST_LABELS = 12


def centers(result: Reported) -> list[str]:
    """The bodies that the flight is worth seeing from, in the order in which it meets them."""
    names = [arc["center"] for arc in _arcs(result)]
    return list(dict.fromkeys([*names, *(target["body"] for target in targets(result.summary))]))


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
    result = canvas.reported(result, of)
    center, summary = _chosen(result, center), result.summary
    times, path = _about(result, center)
    distance = np.linalg.norm(path, axis=1)
    whole = center == _main_center(result)
    reach = distance.max() if whole else _CLOSE_UP * distance.min()
    near = path[distance <= reach]
    others = {name: _about(result, center, name)[1] for name in centers(result) if whole and name != center}
    others = {name: at for name, at in others.items() if np.linalg.norm(at, axis=1).min() < 2 * reach}
    onward = _onward(summary, center, _radius(result, center), max(reach, 4 * distance.min()))
    # Without a date or an ephemeris the axes are the scenario's own, and may be ecliptic already.
    ecliptic = center == "Sun" and (summary["start"]["epoch_utc"] or _arcs(result)[0]["bodies_km"])
    plane = _ECLIPTIC if ecliptic else _plane(np.vstack([near, onward]) if len(near) < 3 else near, others)
    unit, size = canvas.distance_unit(reach)
    view = plane.T / size

    title = f"About {literal(fmt.body(center))}" + ", in the ecliptic" * bool(ecliptic)
    ax = canvas.axes(ax, title, unit, unit)
    held = np.vstack([near, onward, *others.values()]) @ view
    radius = _radius(result, center) / size
    if not others or np.ptp(held, axis=0).max() > _AFAR * reach / size:
        held = np.vstack([held, [[-radius, -radius], [radius, radius]]])
    canvas.frame(ax, held, 0.16)
    names = _body(ax, center, np.zeros(2), radius)
    met = {(own["body"], own["state"]["at_s"]) for own in targets(summary)}
    met.add((summary["start"]["center"], times[0]))
    for name, track in others.items():
        ax.plot(*(track @ view).T, color=GREY, linewidth=0.8)
        for when in sorted(when for body, when in met if body == name) or times[-1:]:
            names += _body(ax, name, _at(when, times, track) @ view, _radius(result, name) / size)
    _path(ax, path, view)
    _powered(ax, result, path @ view)
    if len(onward):
        ax.plot(*(onward @ view).T, "--", color=BLUE, linewidth=0.9, label="final orbit")
    for row, marker, name in ((0, "o", "start"), (-1, "s", "end")):
        if distance[row] <= reach:
            ax.plot(*path[row] @ view, marker, color=GREEN if row == 0 else BLUE, markersize=5, label=name)
    burns = [(burn, _at(burn["at_s"], times, path)) for burn in summary["maneuvers"]]
    names += _burns(ax, [(burn, at @ view) for burn, at in burns if np.linalg.norm(at) <= reach])
    labels.write(ax, names)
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
    result = canvas.reported(result, of)
    center = _chosen(result, center)
    times, path = _about(result, center)
    heights = np.linalg.norm(path, axis=1) - _radius(result, center)
    name, step = canvas.time_unit(np.max(np.abs(times)))
    unit, size = canvas.distance_unit(np.nanmax(heights))
    ax = canvas.axes(
        ax, f"Height above {literal(fmt.body(center))}", f"{name} from the start", f"height ({unit})"
    )
    points = np.column_stack([times / step, heights / size])
    ax.plot(*points.T, color=BLUE, linewidth=1.2)
    _powered(ax, result, points)
    ax.ticklabel_format(useOffset=False)
    ax.margins(0.08)
    burns = [(burn, _at(burn["at_s"], times, points)) for burn in result.summary["maneuvers"]]
    labels.write(ax, _burns(ax, burns))
    if eclipses := result.summary.get("eclipses"):
        spans = numbers([[each["penumbra_entry_s"], each["penumbra_exit_s"]] for each in eclipses])
        spans = np.where(np.isnan(spans), [times.min(), times.max()], spans) / step
        bars = [(enter, leave - enter) for enter, leave in spans]
        ax.broken_barh(bars, (0, 1), transform=ax.get_xaxis_transform(), color=canvas.PALE, label="eclipse")
    return canvas.legend(ax)


def _arcs(result: Reported) -> list[Data]:
    if not (result.details.get("trajectory") and "end" in result.summary):
        raise NoDataError("trajectory", "a solved plan, or a solved scenario that starts from [initial]")
    return result.details["trajectory"]


def _main_center(result: Reported) -> str:
    spent = dict.fromkeys(centers(result), 0.0)
    for arc in _arcs(result):
        spent[arc["center"]] += np.ptp(arc["elapsed_s"])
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
        radii |= arc.get("radii_km", {}) | {arc["center"]: arc["radius_km"]}
    return radii[center]


def _about(result: Reported, center: str, body: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The times of the flight's points, and the positions about `center` of the spacecraft or of `body`."""

    def place(arc: Data, name: str | None) -> np.ndarray:
        if name == arc["center"]:
            return np.zeros((len(arc["elapsed_s"]), 3))
        return numbers(arc["position_km"] if name is None else arc["bodies_km"][name])

    arcs = _arcs(result)
    times = np.concatenate([numbers(arc["elapsed_s"]) for arc in arcs])
    return times, np.vstack([place(arc, body) - place(arc, center) for arc in arcs])


def _at(when: float, times: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.array([np.interp(when, times, axis) for axis in points.T])


def _plane(path: np.ndarray, others: dict[str, np.ndarray]) -> np.ndarray:
    """The axes of the plane through the centre that is nearest to the points, the longer one first."""
    points = np.vstack([path, *others.values()])
    across, up = np.linalg.eigh(points.T @ points)[1].T[:0:-1]
    across = across * (np.sign(np.sum(path @ across)) or 1.0)
    turning = np.cross(path[:-1], path[1:]).sum(axis=0) @ np.cross(across, up)
    return np.array([across, up * (np.sign(turning) or 1.0)])


def _onward(summary: Data, center: str, radius: float, reach: float) -> np.ndarray:
    """One turn of the conic after a targeted flight, down to the surface; a long one stops at `reach`."""
    end = summary["end"]
    if end["center"] != center or "mu_km3_s2" not in end or _ends_in_entry(summary):
        return np.zeros((0, 3))
    r, v = numbers(end["position_km"]), numbers(end["velocity_km_s"])
    h = np.cross(r, v)
    if not np.linalg.norm(h) > 0:
        return np.zeros((0, 3))
    out, turn = r / np.linalg.norm(r), np.linspace(0, 2 * np.pi, 721)[:, None]
    directions = np.cos(turn) * out + np.sin(turn) * np.cross(h / np.linalg.norm(h), out)
    inverse = (1 + directions @ (np.cross(v, h) / end["mu_km3_s2"] - out)) * end["mu_km3_s2"] / (h @ h)
    stops = (inverse * radius > 1) | ((inverse * reach < 0.999) & (inverse.min() * reach < 0.25))
    count = np.argmax(stops) if stops.any() else len(stops)
    return directions[:count] / inverse[:count, None]


def _ends_in_entry(summary: Data) -> bool:
    """Whether the flight ends on a coast down to a stated altitude."""
    end, rows = summary["end"], [row["name"] for target in targets(summary)[-1:] for row in target["rows"]]
    coasts = all(burn["at_s"] < end["at_s"] or burn["cleanup"] for burn in summary["maneuvers"])
    return "altitude" in rows and coasts and np.dot(end["position_km"], end["velocity_km_s"]) < 0


def _path(ax: Axes, path: np.ndarray, view: np.ndarray) -> None:
    turns = np.linalg.norm(np.diff(path / np.linalg.norm(path, axis=1, keepdims=True), axis=0), axis=1)
    if len(turns) > 100 and np.median(turns) > _COARSEST:
        ax.plot(*(path @ view).T, ".", color=BLUE, markersize=1.5, rasterized=True)
    else:
        ax.plot(*(path @ view).T, color=BLUE, linewidth=1.5 if turns.sum() < 20 else 0.6)


def _powered(ax: Axes, result: Reported, points: np.ndarray) -> None:
    """Mark the flight's `points` where an engine fires."""
    arcs = _arcs(result)
    firing = np.repeat([bool(arc.get("thrust_n")) for arc in arcs], [len(arc["elapsed_s"]) for arc in arcs])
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


def _burns(ax: Axes, burns: list[tuple[Data, np.ndarray]]) -> list[Label]:
    for burn, at in burns:
        ax.plot(*at, "^", color=ORANGE, markerfacecolor="white" if burn["cleanup"] else ORANGE)
    return [Label(burn["name"], at, ORANGE) for burn, at in burns] * (len(burns) <= _MOST_LABELS)
