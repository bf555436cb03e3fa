"""Names beside the points of a plot, each on the side where it hides the least."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gltgjax.report.canvas import font_size, literal

_SIDES = np.array([(0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, -1), (1, 1), (-1, 1)])
_GAP = 6.0  # points, from a marker's centre to its name


class Label(NamedTuple):
    name: str
    at: np.ndarray
    colour: str


def write(ax: Axes, labels: Sequence[Label]) -> None:
    """Call it once the lines are drawn. The sizes of the names are estimates, which need no renderer."""
    figure: Any = ax.figure
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    size = ax.get_position().size * figure.bbox.size * 72 / figure.dpi  # in points, as all below

    def placed(points: Any) -> np.ndarray:
        return (points - low) / (high - low) * size

    ink = np.vstack([_along(placed(line.get_xydata())) for line in ax.lines])
    taken = [(placed(label.at), np.full(2, _GAP / 2)) for label in labels]  # the middle and half the size
    for name, at, colour in labels:
        half = font_size("small") * np.array([0.31 * len(literal(name)), 0.6])
        offsets = _SIDES * (half + _GAP / np.linalg.norm(_SIDES, axis=1, keepdims=True))
        middles = placed(at) + offsets
        clashes = sum((abs(middles - middle) < half + own).all(axis=1) for middle, own in taken)
        outside = (abs(middles - size / 2) > size / 2 - half).any(axis=1)
        hidden = (abs(ink - middles[:, None]) < half).all(axis=2).sum(axis=1)
        best = np.lexsort([hidden, clashes + outside])[0]
        taken.append((middles[best], half))
        style: Any = {"color": colour, "fontsize": "small", "ha": "center", "va": "center"}
        ax.annotate(literal(name), tuple(at), tuple(offsets[best]), textcoords="offset points", **style)


def _along(line: np.ndarray) -> np.ndarray:
    """At least some hundreds of points on a line, since its own may be far apart."""
    places = np.linspace(0, len(line) - 1, max(len(line), 500))
    return np.column_stack([np.interp(places, np.arange(len(line)), axis) for axis in line.T])
