"""The plots that a report has, chosen by what the result holds and drawn as images."""

import base64
import contextlib
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from gltgjax.report import (
    budget_plots,
    dispersion_plots,
    entry,
    error_tables,
    flight_plots,
    keeping_plots,
    navigation_plots,
    rotating_plots,
    targeting_plots,
    thrust_plots,
)
from gltgjax.report.canvas import GREY, NoDataError, legend_height
from gltgjax.report.outline import Reported, Topic

Panel = Callable[[Reported, Any], Any]

_STYLE = {"font.size": 9, "axes.edgecolor": GREY, "svg.fonttype": "none", "svg.hashsalt": "gltgjax"}
_MOST_PANELS = 9
_ABOVE, _BELOW, _RIGHT = 0.35, 0.5, 0.2  # inches about a panel, besides its legend


class _Sheet(NamedTuple):
    """Panels in rows of three. Each has a plot area of `size` inches, with `left` more for its labels."""

    panels: list[Panel]
    caption: str
    size: tuple[float, float] = (2.85, 2.85)
    left: float = 0.7


def figures(result: Reported) -> dict[Topic, tuple[str, str]]:
    """The image (as a data URL) and the caption for each topic that has something to show."""
    sheets = {
        Topic.KEEPING: _keeping,
        Topic.THRUST: _thrust,
        Topic.TRAJECTORY: _trajectory,
        Topic.B_PLANE: _b_plane,
        Topic.NAVIGATION: _navigation,
        Topic.ENTRY: _entry,
        Topic.ORBITS: _orbits,
        Topic.END: _end,
        Topic.BUDGET: _budget,
        Topic.SOURCES: _sources,
        Topic.CONVERGENCE: _convergence,
        Topic.GUIDANCE: _guidance,
    }
    drawn = {}
    with house_style():
        for topic, compose in sheets.items():
            with contextlib.suppress(NoDataError):
                if (sheet := compose(result)).panels:
                    drawn[topic] = (_image(result, sheet), sheet.caption + _left_out(sheet))
    return drawn


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Draw alike whatever the user's matplotlib settings are, and put those back afterwards."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has more fonts
        yield


def _image(result: Reported, sheet: _Sheet) -> str:
    """The margins are fixed, since matplotlib's layout engines would double the time."""
    panels, (width, height) = sheet.panels[:_MOST_PANELS], sheet.size
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows, across = -(-len(panels) // columns), sheet.left + width + _RIGHT
    figure = Figure(figsize=(columns * across, height))
    axes = [panel(result, figure.add_axes((0, 0, width / across / columns, 1))) for panel in panels]
    below = _BELOW + max(map(legend_height, axes))
    figure.set_figheight(rows * (down := below + height + _ABOVE))
    for k, ax in enumerate(axes):
        row, column = divmod(k, columns)
        corner = (column + sheet.left / across) / columns, (rows - 1 - row + below / down) / rows
        ax.set_position((*corner, width / across / columns, height / down / rows))
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"


def _left_out(sheet: _Sheet) -> str:
    """A sentence for the caption, if there is no room for all the panels."""
    count = len(sheet.panels)
    return f" These are the first {_MOST_PANELS} of {count} plots." if count > _MOST_PANELS else ""


def _square(count: int) -> tuple[float, float]:
    return (3.7, 3.7) if count in (1, 2, 4) else (2.85, 2.85)


def _by_burn(plots: Sequence[Callable[..., Any]], burns: list[int], caption: str) -> _Sheet:
    """Each of the `plots` for each of the `burns`."""
    panels: list[Panel] = [partial(plot, burn=k) for k in burns for plot in plots]
    return _Sheet(panels, caption, (4.4, 2.5) if len(burns) < 3 else (2.75, 2.2), 0.8)


def _keeping(result: Reported) -> _Sheet:
    details, panels = result.details, list[Panel]()
    if details.histograms and details.histograms.total.counts.size and details.kept_samples:
        panels += [keeping_plots.delta_v_a_year, keeping_plots.burns_made]
    if details.kept_nominal:
        panels += [keeping_plots.distance]
        panels += [keeping_plots.spending] * bool(details.kept_nominal.dv_km_s[-1] > 0)
    panels += [keeping_plots.lost] * bool(details.kept_samples and details.kept_samples.lost.any())
    caption = (
        "Distances are at the ends of the cycles; for the samples, each one's largest in a span of them."
    )
    return _Sheet(panels, caption, (4.0, 2.4) if len(panels) in (1, 2, 4) else (2.85, 2.2), 0.8)


def _thrust(result: Reported) -> _Sheet:
    arcs = [k for k, burn in enumerate(result.summary.maneuvers) if burn.thrust]
    plots = (thrust_plots.thrust, thrust_plots.thrust_direction)
    return _by_burn(plots, arcs, "Thrust and direction are constant in each segment.")


def _trajectory(result: Reported) -> _Sheet:
    panels, path = list[Panel](), result.details.rotating
    turning: list[Panel] = [partial(rotating_plots.rotating, plane=plane) for plane in rotating_plots.PLANES]
    if path and (path.circular or not result.details.trajectory):
        model = "the circular restricted three-body problem" if path.circular else "the ephemeris"
        return _Sheet(turning, f"The nominal trajectory in {model}.")
    for name in flight_plots.centers(result):
        inner = flight_plots.inner_reach(result, name)
        panels.append(partial(flight_plots.view, center=name, named_from=inner or 0.0))
        if inner:
            panels.append(partial(flight_plots.view, center=name, within=inner))
    if len(flight_plots.centers(result)) == 1:
        panels.append(flight_plots.height)
    burns = result.summary.maneuvers
    caption = "The nominal trajectory in inertial axes, on the plane that fits it best unless one is named."
    if path:
        panels = turning + panels
        caption = f"{caption} The first three panels are in rotating axes."
    caption += " Triangles are burns." * bool(burns)
    caption += " Hollow ones are cleanups." * any(burn.cleanup for burn in burns)
    return _Sheet(panels, caption, _square(len(panels)))


def _b_plane(result: Reported) -> _Sheet:
    panels: list[Panel] = [
        partial(dispersion_plots.b_plane, target=number)
        for number, target in enumerate(result.summary.targets)
        if target.b_plane and target.state
    ]
    stages = list(enumerate(error_tables.planes(result.summary)))[max(len(panels), 1) - _MOST_PANELS :]
    shown = {number: own for number, own in stages if any(map(error_tables.has_size, own.methods.values()))}
    panels += [partial(dispersion_plots.stage, number=number) for number in shown]
    caption = "Looking along the incoming asymptote, with R down."
    if any(own.burn is not None for own in shown.values()) and (clouds := result.details.b_plane_km):
        caption += f" Dots are the first {max(map(len, clouds)):,} samples."
    return _Sheet(
        panels, caption + " A 3σ ellipse holds 98.9 % of a Gaussian." * bool(shown), _square(len(panels))
    )


def _navigation(result: Reported) -> _Sheet:
    panels: list[Panel] = [navigation_plots.passes, navigation_plots.knowledge] * bool(
        result.details.navigation
    )
    return _Sheet(
        panels, "Knowledge is of the estimate that has all the data up to each time.", (4.2, 2.6), 0.95
    )


def _entry(result: Reported) -> _Sheet:
    panels: list[Panel] = [dispersion_plots.corridor] * bool(result.details.entries)
    panels += [dispersion_plots.footprint] * bool(entry.entries(result.summary))
    return _Sheet(panels, "Differences from the plan, at the entry altitude.", _square(len(panels)))


def _orbits(result: Reported) -> _Sheet:
    panels: list[Panel] = [
        partial(dispersion_plots.apsides, number=number)
        for number, samples in enumerate(result.details.apsides_km)
        if np.isfinite(samples.reshape(-1, 2)).all(axis=1).any()
        and not result.summary.targets[number].is_perturbed
    ]
    return _Sheet(panels, "Dots are samples, and the cross is the plan.", _square(len(panels)), 0.9)


def _end(result: Reported) -> _Sheet:
    planes = ("tr", "tn", "nr") if error_tables.ends(result.summary) else ()
    panels: list[Panel] = [partial(dispersion_plots.dispersion, plane=plane) for plane in planes]
    return _Sheet(panels, "Positions about the nominal end. Each axis has its own scale.", (2.85, 2.5))


def _budget(result: Reported) -> _Sheet:
    burns = range(len(result.summary.maneuvers))
    panels: list[Panel] = [budget_plots.delta_v] if result.details.histograms and burns else []
    if panels and len(burns) > 1:
        panels += [partial(budget_plots.delta_v, burn=k) for k in burns]
    caption = "The end bars also hold what lies beyond them."
    interval = sampled.dv99_interval_km_s if (sampled := result.summary.monte_carlo) else None
    if interval is not None and np.isfinite(interval).all():
        caption = f"The red band is the 95 % interval of delta-v 99. {caption}"
    return _Sheet(panels, caption, (6.5, 2.6) if len(panels) == 1 else (2.85, 2.2))


def _sources(result: Reported) -> _Sheet:
    summary = result.summary
    shown = bool(summary.launch) or len(error_tables.sources_at_work(summary)) > 1
    rows = budget_plots.source_rows(summary) * shown
    panels: list[Panel] = [budget_plots.error_sources] * bool(rows)
    left = 0.3 + 0.08 * max(map(len, rows), default=0)
    return _Sheet(panels, "Shares by linear covariance.", (6.0, 0.3 + 0.26 * len(rows)), left)


def _convergence(result: Reported) -> _Sheet:
    history = result.details.convergence
    iterations = len(history.miss_tolerances) if history else 0
    panels: list[Panel] = [targeting_plots.convergence] * (iterations > 1)
    caption = "Each iteration is on the full force model. The miss can grow in steps that lower the cost."
    return _Sheet(panels, caption, (6.5, 2.0), 0.8)


def _guidance(result: Reported) -> _Sheet:
    history = result.details.steering
    numbers = set(history.maneuver.tolist() if history else ()) - {0}  # burns count from 1
    plots = (targeting_plots.steering, targeting_plots.predicted_miss)
    return _by_burn(plots, [number - 1 for number in sorted(numbers)], "The closed loop, cycle by cycle.")
