"""What the plots share: colours, axes, and names that stay text."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gltgjax.core.text import printable
from gltgjax.environment.bodies import DAY
from gltgjax.formats.units import UNITS
from gltgjax.report.outline import Reported

BLUE, ORANGE, GREEN, PURPLE, RED, GREY = "#1f5fa8", "#e07b00", "#2a9d6f", "#8856a7", "#c0392b", "#7b8594"
PALE = "#d9dee6"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, "#17a2b8", "#8c564b")

_LONGEST_NAME = 32


class NoDataError(ValueError):
    """A result has nothing to draw for the plot that was asked for."""

    def __init__(self, what: str, needs: str) -> None:
        super().__init__(f"this result has no {what} to plot; that needs {needs}")


def axes(ax: Axes | None, title: str, xlabel: str, ylabel: str) -> Axes:
    """`ax`, or new axes in a pyplot figure, labelled and with a light grid."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(6.4, 4.8), layout="constrained").add_subplot()
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(color=PALE, linewidth=0.5)
    return ax


def literal(name: object) -> str:
    """A user's name, cut to fit, so that matplotlib does not take it for mathematics."""
    text = printable(name)
    return (text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 3]}...").replace("$", r"\$")


def numbers(values: Any) -> np.ndarray:
    """Stored numbers as floats, with NaN for None."""
    return np.array(values, dtype=float)


def distance_unit(km: float) -> tuple[str, float]:
    """The unit for an axis that reaches `km`, and its length in km."""
    steps = ((3e6, "million km", 1e6), (5e3, "1,000 km", 1e3), (0.5, "km", 1.0))
    return next(((name, size) for least, name, size in steps if km >= least), ("m", 1e-3))


def time_unit(seconds: float) -> tuple[str, float]:
    """The unit for an axis that spans `seconds`, and its length in seconds."""
    name = "days" if seconds > 3 * DAY else "hours" if seconds > 7200 else "minutes"
    return name, UNITS["s"][name]


def frame(ax: Axes, points: np.ndarray, margin: float = 0.12) -> None:
    """Show the same scale on both axes, in a square that holds the finite ones of `points`."""
    points = points[np.isfinite(points).all(axis=1)]
    low, high = points.min(axis=0), points.max(axis=0)
    (x, y), half = (low + high) / 2, (0.5 + margin) * (np.max(high - low) or 1.0)
    ax.set(xlim=(x - half, x + half), ylim=(y - half, y + half), aspect="equal")
    ax.locator_params(nbins=6)


def burn_index(result: Reported, burn: int | str) -> int:
    """The place of a burn that is given by its name, or by an index into the summary's `maneuvers`."""
    names = [each["name"] for each in result.summary["maneuvers"]]
    if burn in names:
        return names.index(burn)
    if isinstance(burn, int | np.integer) and -len(names) <= burn < len(names):
        return int(burn) % len(names)
    raise ValueError(f"there is no burn {burn!r}; give one of {names} or its index, from 0")
