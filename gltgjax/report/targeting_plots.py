"""Plots of the targeter's iterations and of guidance's cycles."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from gltgjax.report import canvas
from gltgjax.report.canvas import BLUE, GREEN, ORANGE, NoDataError, literal
from gltgjax.results.details import SteeringHistory


def convergence(result: Any, ax: Axes | None = None) -> Axes:
    """Draw the targeter's largest miss at each iteration, in tolerances: at 1 or less the goals are met.

    Args:
        result: A `Result`, a `Plan` or a `ThrustPlan`. It need not have converged.
        ax: The axes to draw on; by default, those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: Nothing was targeted, or every iteration failed.
        TypeError: `result` is of another kind.
    """
    reported = canvas.reported(result, alone=True)
    history = reported.details.convergence
    misses = history.miss_tolerances if history else np.zeros(0)
    if not np.isfinite(misses).any():
        raise NoDataError("convergence history", "a target, and an iteration that did not fail")
    ax = canvas.axes(ax, "Targeting", "iteration", "largest miss / its tolerance")
    ax.plot(np.arange(1, len(misses) + 1), np.maximum(misses, 1e-12), "o-", color=BLUE, markersize=4)
    ax.set_xlim(0.5, len(misses) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return _in_tolerances(ax)


def steering(result: Any, ax: Axes | None = None, *, burn: int | str = 0) -> Axes:
    """Draw the thrust's right ascension and declination (deg) as guidance commands them through a burn.

    Each angle is drawn from its value at ignition, which the legend gives.

    Args:
        result: A `Result` of a scenario with an `[engine]` table.
        ax: The axes to draw on; by default, those of a new pyplot figure.
        burn: The burn, by name or by index from 0.

    Returns:
        The axes.

    Raises:
        ValueError: There was no guidance, or that burn was not made.
        TypeError: `result` is of another kind.
    """
    name, times, history = _cycles(result, burn)
    ax = canvas.axes(ax, f"Steering of {name}", "seconds from ignition", "change since ignition (deg)")
    for radians, label, colour in (
        (history.alpha_rad, "right ascension", BLUE),
        (history.beta_rad, "declination", ORANGE),
    ):
        angles = np.degrees(np.unwrap(radians))
        ax.plot(
            times,
            angles - angles[0],
            drawstyle="steps-post",
            color=colour,
            label=f"{label}, from {angles[0]:.2f}°",
        )
    return canvas.legend(ax)


def predicted_miss(result: Any, ax: Axes | None = None, *, burn: int | str = 0) -> Axes:
    """Draw the miss that guidance predicts in each cycle of a burn, in tolerances.

    Args:
        result, ax, burn: As for `steering`.

    Returns:
        The axes.

    Raises:
        ValueError, TypeError: As for `steering`.
    """
    name, times, history = _cycles(result, burn)
    ax = canvas.axes(ax, f"Predicted miss in {name}", "seconds from ignition", "miss (tolerances)")
    ax.plot(times, np.maximum(history.miss_tolerances, 1e-12), color=BLUE)
    return _in_tolerances(ax)


def _cycles(result: Any, burn: int | str) -> tuple[str, np.ndarray, SteeringHistory]:
    """A guided burn's name, the times of its cycles from ignition, and its rows of the steering history."""
    reported = canvas.reported(result, alone=True)
    if not (stored := reported.details.steering):
        raise NoDataError("steering history", "a solved scenario with an [engine] table")
    k = canvas.burn_index(reported, burn)
    rows = stored.maneuver == k + 1
    if not rows.any():
        raise NoDataError(f"steering history of burn {burn!r}", "a burn that is made")
    history = SteeringHistory(**{key: column[rows] for key, column in stored})
    return literal(reported.summary.maneuvers[k].name), history.at_s - history.at_s[0], history


def _in_tolerances(ax: Axes) -> Axes:
    ax.axhline(1, color=GREEN, linestyle="--", linewidth=1, label="tolerance")
    ax.set_yscale("log")
    powers = ticker.FuncFormatter(lambda x, _: f"{x:g}" if 0.005 < x < 500 else f"1e{np.log10(x):.0f}")
    ax.yaxis.set(major_formatter=powers, minor_locator=ticker.NullLocator())
    return canvas.legend(ax)
