"""A picture of a spacecraft with its lit and shaded parts."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from gltgjax.core import checks
from gltgjax.core.arrays import as_float, as_shape
from gltgjax.forces.solar import occlusion
from gltgjax.forces.solar.pose import Pose
from gltgjax.forces.solar.spacecraft import Spacecraft
from gltgjax.report import canvas

_PIXELS = 1000  # across
_ASPECT = np.array([1.0, 0.7])
_COLOURS = {
    "lit": (0.99, 0.80, 0.25),
    "shaded": (0.22, 0.30, 0.55),
    "facing away": (0.70, 0.72, 0.76),
}
_INK = (0.12, 0.12, 0.15)
_SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def draw_spacecraft(
    spacecraft: Spacecraft,
    to_sun: Any,
    *,
    to_viewer: Any = None,
    t: float | None = None,
    inertial_to_body: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a spacecraft's plates as lit, shaded or facing away, with the lit area (m²) as the title.

    A plate without vertices has no place, and is drawn as a square of its area.

    Args:
        spacecraft: The plates and panels. Each panel is turned as its drive would turn it.
        to_sun: The direction of the Sun, in body axes.
        to_viewer: The direction to look from, in body axes; by default, 45° from the Sun.
        t: When the plates' histories are read, in TDB seconds past J2000; by default, their latest start.
        inertial_to_body: The attitude matrix, for histories in inertial axes; by default the identity.
        ax: Ordinary two-dimensional axes to draw on; by default, those of a new pyplot figure.

    Returns:
        The axes, in metres.

    Raises:
        ValueError: A direction is zero or not finite, or `t` is outside a history.
    """
    sunward = np.asarray(checks.direction(to_sun, "to_sun"))
    if t is None:
        t = max((float(history.epoch + history.times[0]) for history in spacecraft.histories), default=0.0)
    spacecraft.check_span(t, t)
    matrix = as_shape(np.eye(3) if inertial_to_body is None else inertial_to_body, (3, 3), "inertial_to_body")

    layout = spacecraft.layout
    bare = sorted(set(range(len(spacecraft.names))) - set(layout.pieces))
    plates = (*layout.pieces, *bare)
    corners = np.concatenate([spacecraft.corners, _squares(spacecraft, bare)])
    corners, *shadows = map(
        np.asarray, _posed(spacecraft, as_float(t), matrix, as_float(sunward), corners, plates)
    )
    viewer = np.asarray(
        checks.direction(_vantage(corners, sunward) if to_viewer is None else to_viewer, "to_viewer")
    )
    screen = np.array(_screen(viewer))
    blockers = dict(zip(layout.receivers, layout.blockers, strict=True))
    image, extent = _render(corners, plates, blockers, shadows, sunward, viewer, screen)

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(7, 5.5), layout="constrained").add_subplot()
    ax.imshow(image, extent=extent, origin="lower")
    _annotate(ax, screen, sunward)
    lit = float(np.sum(spacecraft.lit_areas(sunward, t, matrix)))
    note = "\n(plates without vertices are placed arbitrarily)" if bare else ""
    ax.set_title(f"{lit:.2f} m² lit{note}", fontsize="medium")
    ax.set(xlabel="m", ylabel="m")
    return ax


def _vantage(corners: np.ndarray, sunward: np.ndarray) -> np.ndarray:
    """Of the directions 45° from the Sun, the one that shows the most of every sunward piece."""
    turn = (np.arange(8) + 0.5) * np.pi / 4  # never square with the axes, where panels are often edge-on
    options = sunward + np.column_stack([np.cos(turn), np.sin(turn)]) @ np.array(_screen(sunward))
    areas = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    shown = np.maximum(options @ areas[areas @ sunward > 0].T, 0.0)
    return options[np.argmax(np.sum(shown**0.25, axis=1))]


def _screen(viewer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right and up, with body z as nearly upright as it can be."""
    right = np.cross([0.0, 0.0, 1.0] if abs(viewer[2]) < 0.99 else [0.0, 1.0, 0.0], viewer)
    right /= np.linalg.norm(right)
    return right, np.cross(viewer, right)


def _squares(craft: Spacecraft, bare: list[int]) -> np.ndarray:
    """A square for each plate that has no vertices: around the body, or along its panel's axis."""
    sides, normals = np.sqrt(craft.area), np.asarray(craft.normal)
    groups = {i: group for group in craft.layout.groups for i in group.plates}
    body = [i for i in groups if groups[i].owner == 0]
    reach = max(np.sqrt(np.sum(sides[body] ** 2) / (4 * np.pi)), 0.6 * sides[body].max(initial=0.0))
    squares = []
    for i in bare:
        owner, centre = groups[i].owner, reach * normals[i]
        if owner:
            same_way = sum(np.allclose(craft.axis[other], craft.axis[owner]) for other in range(1, owner))
            along = np.asarray(craft.axis[owner]) if groups[i].drive == "fixed" else np.array([0.0, 1.0, 0.0])
            centre = along * (1.2 * reach + (0.5 + 1.1 * same_way) * sides[list(groups[i].plates)].max())
        squares.append(centre + sides[i] * _SQUARE @ np.array(_screen(normals[i])))
    return np.reshape(squares, (-1, 4, 3))


@eqx.filter_jit
def _posed(
    craft: Spacecraft, t: Array, matrix: Array, sunward: Array, corners: Any, plates: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    corners = Pose(craft, t, matrix, sunward).placed(corners, plates)
    return corners, *occlusion.prisms(corners, sunward)


def _render(
    corners: np.ndarray,
    plates: tuple[int, ...],
    blockers: dict[int, tuple[int, ...]],
    shadows: list[np.ndarray],
    sunward: np.ndarray,
    viewer: np.ndarray,
    screen: np.ndarray,
) -> tuple[np.ndarray, tuple[float, float, float, float]]:
    """Cast a ray through each pixel: matplotlib's own 3-D axes cannot order plates that cross."""
    flat = corners @ screen.T
    size = np.max(np.ptp(flat, axis=(0, 1)) / _ASPECT) / 0.72
    middle = (flat.min(axis=(0, 1)) + flat.max(axis=(0, 1))) / 2
    low, pixel = middle - size * _ASPECT * (0.6, 0.5), size / _PIXELS  # room on the left for the arrows
    high = low + size * _ASPECT
    columns, rows = (np.arange(low[k], high[k], pixel) for k in range(2))
    image, depth = np.ones((len(rows), len(columns), 3)), np.full((len(rows), len(columns)), -np.inf)
    seen = np.full(depth.shape, -1)
    lit, shaded, dark = map(np.array, _COLOURS.values())
    for i, own in enumerate(corners):
        normal = np.cross(own[2] - own[0], own[3] - own[1])
        normal /= np.linalg.norm(normal)
        facing = normal @ viewer
        if abs(facing) < 1e-6:
            continue
        bounds = np.array([flat[i].min(0), flat[i].max(0)])
        (left, bottom), (right, top) = ((bounds - low) / pixel).astype(int)
        box = np.s_[bottom : top + 2, left : right + 2]
        points = columns[box[1], None] * screen[0] + rows[box[0], None, None] * screen[1]
        towards = (own[0] - points) @ normal / facing
        points = points + towards[..., None] * viewer
        inward = np.cross(normal, np.roll(own, -1, axis=0) - own)
        hit = np.all(points @ inward.T >= np.sum(inward * own, axis=1), axis=-1)
        towards += 1e-9 * size * np.sign(facing)  # of two plates back to back, the front is seen
        hit &= towards > depth[box]
        colour = np.broadcast_to(dark * (0.8 + 0.2 * abs(facing)), points.shape).copy()
        if facing > 0 and normal @ sunward > 0:
            colour[:] = lit * (0.75 + 0.25 * (normal @ sunward))
            for j in blockers.get(i, ()):
                colour[np.all(points @ shadows[0][j].T < shadows[1][j] - 1e-9 * size, axis=-1)] = shaded
        image[box][hit], depth[box][hit], seen[box][hit] = colour[hit], towards[hit], plates[i]
    for axis in (0, 1):
        image[(seen != np.roll(seen, 1, axis)) | (seen != np.roll(seen, -1, axis))] = _INK
    return image, (columns[0], columns[-1], rows[0], rows[-1])


def _annotate(ax: Axes, screen: np.ndarray, sunward: np.ndarray) -> None:
    """The legend, and arrows for the body axes and the Sun on the left."""
    for label, vector in zip(("x", "y", "z", "Sun"), [*np.eye(3), sunward], strict=True):
        colour = "darkorange" if label == "Sun" else "dimgray"
        ax.annotate(
            label,
            (0.12, 0.72 if label == "Sun" else 0.15),
            tuple(32 * screen @ vector),
            xycoords="axes fraction",
            textcoords="offset points",
            arrowprops={"arrowstyle": "<-", "color": colour, "shrinkA": 0, "shrinkB": 0},
            color=colour,
            ha="center",
            va="center",
        )
    handles = [Patch(facecolor=colour, edgecolor=_INK, label=label) for label, colour in _COLOURS.items()]
    canvas.legend(ax, handles)
