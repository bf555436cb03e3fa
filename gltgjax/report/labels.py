"""Names beside the points of a plot, each in the nearest place where it hides nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from gltgjax.report.canvas import ORANGE, font_size, literal
from gltgjax.results.nominal import PlannedBurn

_SIDES = np.array([(0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, -1), (1, 1), (-1, 1)])
_MOST_NAMED_BURNS = 12
_GAP = 6.0  # points, from a marker's centre to its name
_FURTHER = np.array([0.0, 8, 16, 26, 38])  # points; a name that far off has a leader line


class Label(NamedTuple):
    name: str
    at: np.ndarray
    colour: str


def mark_burns(ax: Axes, burns: Sequence[tuple[PlannedBurn, np.ndarray]]) -> list[Label]:
    """Draw a triangle at each burn's place, hollow for a cleanup. Return their labels, unless too many."""
    for burn, at in burns:
        ax.plot(*at, "^", color=ORANGE, markerfacecolor="white" if burn.cleanup else ORANGE)
    return [Label(burn.name, at, ORANGE) for burn, at in burns] if len(burns) <= _MOST_NAMED_BURNS else []


def write(ax: Axes, labels: Sequence[Label]) -> None:
    """Write the `labels`, once the lines are drawn. Their sizes are estimates, which need no renderer."""
    figure: Any = ax.figure
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    size = ax.get_position().size * figure.bbox.size * 72 / figure.dpi  # in points, as all below

    def placed(points: Any) -> np.ndarray:
        return (points - low) / (high - low) * size

    ink = np.vstack([_along(placed(line.get_xydata())) for line in ax.lines])
    discs = [(placed(disc.center), disc.radius * size[0] / (high - low)[0]) for disc in _discs(ax)]
    sides, further = np.tile(_SIDES, (len(_FURTHER), 1)), _FURTHER.repeat(len(_SIDES))[:, None]
    taken = [(placed(label.at), np.full(2, _GAP / 2)) for label in labels]  # the middle and half the size
    for name, at, colour in labels:
        half = font_size("small") * np.array([0.31 * len(literal(name)), 0.6])
        offsets = sides * (half + (_GAP + further) / np.linalg.norm(sides, axis=1, keepdims=True))
        middles = placed(at) + offsets
        clashes = sum((abs(middles - middle) < half + own).all(axis=1) for middle, own in taken)
        # A leader line that passes another marker or name would seem to end there.
        leaders = placed(at) + np.linspace(0, 1, 16)[:, None, None] * offsets
        for middle, own in taken:
            if (abs(middle - placed(at)) > own + _GAP / 2).any():
                clashes += (abs(leaders - middle) < own + _GAP / 2).all(axis=2).any(axis=0)
        outside = (abs(middles - size / 2) > size / 2 - half).any(axis=1)
        hidden = (abs(ink - middles[:, None]) < half + 1).all(axis=2).sum(axis=1)
        for center, radius in discs:
            hidden += np.linalg.norm(np.maximum(abs(middles - center) - half, 0), axis=1) < radius
        best = np.lexsort([hidden, clashes + outside])[0]
        taken.append((middles[best], half))
        style: Any = {"color": colour, "fontsize": "small", "ha": "center", "va": "center"}
        if further[best]:
            style["arrowprops"] = {"arrowstyle": "-", "color": colour, "lw": 0.5, "shrinkA": 0, "shrinkB": 3}
        ax.annotate(literal(name), tuple(at), tuple(offsets[best]), textcoords="offset points", **style)


def _discs(ax: Axes) -> list[Any]:
    return [patch for patch in ax.patches if isinstance(patch, Circle)]


def _along(line: np.ndarray) -> np.ndarray:
    """At least some hundreds of points on a line, since its own may be far apart."""
    places = np.linspace(0, len(line) - 1, max(len(line), 500))
    return np.column_stack([np.interp(places, np.arange(len(line)), axis) for axis in line.T])
