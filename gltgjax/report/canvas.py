"""What the plots share: their arguments, colours, axes, units and legends."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.transforms import ScaledTranslation

from gltgjax.core.text import printable
from gltgjax.environment.bodies import DAY
from gltgjax.formats.units import UNITS
from gltgjax.report.outline import Reported

BLUE, ORANGE, GREEN, PURPLE, RED, GREY = "#1f5fa8", "#e07b00", "#2a9d6f", "#8856a7", "#c0392b", "#7b8594"
PALE = "#d9dee6"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, "#17a2b8", "#8c564b")

_LONGEST_NAME = 32
_UNDER_LABELS = 3.4  # from the axes down to their legend, in the size of the font


class NoDataError(ValueError):
    """A result has nothing to draw for the plot that was asked for."""

    def __init__(self, what: str, needs: str) -> None:
        super().__init__(f"this result has no {what} to plot; that needs {needs}")


def reported(result: Any, of: Any = None, alone: bool = False) -> Reported:
    """A plot's first argument as typed results, whether it is a `Result` or was made in Python.

    `of` is the problem or the campaign that it came from. `alone` says that the plot can do without that.
    """
    if isinstance(result, Reported):
        return result
    if not hasattr(result, "summary"):
        from gltgjax.report.summary import from_python  # it imports JAX, which a stored result does without

        return from_python(result, of, alone)
    if of is not None:
        raise TypeError(
            "`of` is for a plan, samples or a linear covariance; a Result holds all that it needs"
        )
    return Reported.of(result)


def axes(ax: Axes | None, title: str, xlabel: str, ylabel: str) -> Axes:
    """`ax`, or new axes in a pyplot figure, labelled and with a light grid."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(6.4, 4.8), layout="constrained").add_subplot()
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(color=PALE, linewidth=0.5)
    return ax


def legend(ax: Axes, handles: list[Any] | None = None) -> Axes:
    """Put the legend under the axes and their labels, where it cannot cover data.

    A layout engine makes room for it. Without one the axes give up that room, as they do to a colour bar.
    """
    if not (handles := handles or ax.get_legend_handles_labels()[0]):
        return ax
    figure: Any = ax.figure
    slot, is_new = ax.get_position(original=True), ax.get_legend() is None
    em, small = (font_size(size) / 72 for size in ("medium", "small"))
    widest = small * (0.55 * max(len(str(handle.get_label())) for handle in handles) + 3)
    columns = max(int((slot.width * figure.bbox.width / figure.dpi + 3 * small) / widest), 1)
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -_UNDER_LABELS * em, figure.dpi_scale_trans),
        ncols=columns,
        fontsize="small",
        frameon=False,
        borderaxespad=0,
        handlelength=1.5,
        handletextpad=0.5,
        columnspacing=1,
    )
    if is_new and not figure.get_layout_engine():
        room = min(legend_height(ax) * figure.dpi / figure.bbox.height, slot.height / 2)
        ax.set_position((slot.x0, slot.y0 + room, slot.width, slot.height - room))
        ax.set_in_layout(True)
    return ax


def font_size(name: str) -> float:
    """In points, under the current settings."""
    return FontProperties(size=name).get_size_in_points()


def legend_height(ax: Axes) -> float:
    """In inches."""
    own = ax.get_legend()
    return own.get_window_extent().height / ax.figure.dpi if own else 0.0


def literal(name: object) -> str:
    """A user's name, cut to fit, so that matplotlib does not take it for mathematics."""
    text = printable(name)
    return (text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 3]}...").replace("$", r"\$")


def numbers(values: Any) -> np.ndarray:
    """Stored numbers as floats, with NaN for None."""
    return np.array(values, dtype=float)


def point_at(when: float, times: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The point at the time `when`, on straight lines between `points` that have a row for each time."""
    return np.array([np.interp(when, times, axis) for axis in points.T])


def distance_unit(km: float) -> tuple[str, float]:
    """The unit for an axis that reaches `km`, and its length in km."""
    steps = ((3e6, "million km", 1e6), (5e3, "1,000 km", 1e3), (0.5, "km", 1.0))
    return next(((name, size) for least, name, size in steps if km >= least), ("m", 1e-3))


def time_unit(seconds: float) -> tuple[str, float]:
    """The unit for an axis that spans `seconds`, and its length in seconds."""
    name = "days" if seconds > 3 * DAY else "hours" if seconds > 7200 else "minutes"
    return name, UNITS["s"][name]


def frame(ax: Axes, points: np.ndarray, margin: float = 0.12, to_scale: bool = True) -> None:
    """Hold the finite ones of `points`: in a square with one scale, or else with a scale for each axis."""
    points = points[np.isfinite(points).all(axis=1)]
    middle, spans = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0)
    half = (0.5 + margin) * ((spans.max() or 1.0) if to_scale else spans)
    xlim, ylim = np.transpose([middle - half, middle + half])
    ax.set(xlim=xlim, ylim=ylim, aspect="equal" if to_scale else "auto")
    ax.locator_params(nbins=6)


def burn_index(result: Reported, burn: int | str) -> int:
    """The place of a burn that is given by its name, or by an index into the summary's `maneuvers`."""
    names = [each.name for each in result.summary.maneuvers]
    if burn in names:
        return names.index(burn)
    if isinstance(burn, int | np.integer) and -len(names) <= burn < len(names):
        return int(burn) % len(names)
    raise ValueError(f"there is no burn {burn!r}; give one of {names} or its index, from 0")
