"""`porkchop`: plot the transfers between two planets over two ranges of dates, and choose one."""

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gltgjax.commands.shell import new_picture
from gltgjax.core.files import write_whole
from gltgjax.core.messages import within
from gltgjax.core.status import Status
from gltgjax.environment import bodies
from gltgjax.environment.bodies import DAY
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.environment.time import format_epoch, parse_epoch, parse_epochs
from gltgjax.formats.results.jsonfile import plain
from gltgjax.report.porkchop import picture
from gltgjax.search.porkchop import Transfers, porkchop

MOST_DATES = 1000  # on each axis

_USUAL_DATES = 400
_SECOND = np.timedelta64(1, "s")

Dates = tuple[str, str]


def survey(
    planets: tuple[str, str],
    ranges: tuple[Dates, Dates],
    step: float | None,
    choice: str | Dates,
    plot: Path | None,
) -> dict[str, Any]:
    """Plot the transfers, and return the summary. `choice` is "c3", "total" or the two dates of one."""
    origin, destination = _planets(*planets)
    axes = [_axis(option, ends, step) for option, ends in zip(("--depart", "--arrive"), ranges, strict=True)]
    if axes[1][-1] <= axes[0][0]:
        raise ValueError("--arrive ends before --depart begins, so no transfer is possible")
    grid = np.s_[: len(axes[0]), : len(axes[1])]
    if not isinstance(choice, str):
        axes = [np.append(axis, _date("--at", text)) for axis, text in zip(axes, choice, strict=True)]
        if axes[1][-1] <= axes[0][-1]:
            raise ValueError("--at: the arrival must come after the departure")
    plot = new_picture(plot, f"{origin}-{destination}".lower())

    times = [parse_epochs(np.datetime_as_string(axis).tolist()) for axis in axes]
    with within("--depart and --arrive" if isinstance(choice, str) else "--depart, --arrive and --at"):
        every = np.concatenate(times)
        ephemeris = Ephemeris.load([origin, destination], every.min(), every.max(), center="Sun")
    found = jax.device_get(porkchop(ephemeris, origin, destination, *times))
    leaving, arriving = (np.linalg.norm(v, axis=-1)[grid] for v in (found.leaving, found.arriving))
    if not np.isfinite(leaving).any():
        raise ValueError("no pair of these dates has a transfer; widen --depart or --arrive")
    places: dict[str, Any] = {
        name: np.unravel_index(np.nanargmin(cost), cost.shape)
        for name, cost in (("c3", leaving), ("total", leaving + arriving))
    }
    chosen, warnings = choice if isinstance(choice, str) else "given", []
    if chosen == "given":
        places[chosen] = (-1, -1)
        if (status := Status(int(found.status[-1, -1]))) != Status.OK:
            raise ValueError(f"--at: there is no transfer on those dates: {status.advice}")
    else:
        for option, row, count in zip(("--depart", "--arrive"), places[chosen], leaving.shape, strict=True):
            if row in (0, count - 1):
                warnings.append(f"The chosen transfer is at an end of {option}; a better one may lie beyond.")
    summary = plain(
        {
            "converged": True,
            "origin": origin,
            "destination": destination,
            "grid": leaving.shape,
            "transfers": {name: _transfer(found, axes, times, place) for name, place in places.items()},
            "chosen": chosen,
            "plot": str(plot),
            "warnings": warnings,
        }
    )
    dates = (axes[0][grid[0]], axes[1][grid[1]])
    write_whole(plot, picture(summary, dates, leaving**2, arriving, plot.suffix[1:].lower()))
    return summary


def _planets(*names: str) -> list[str]:
    planets = [bodies.body(name).name for name in names]
    for name in planets:
        if name in ("Sun", "Moon"):
            raise ValueError(f"the {name} is not a planet; a porkchop joins two orbits about the Sun")
    if planets[0] == planets[1]:
        raise ValueError(f"the two planets must differ, but both are {planets[0]}")
    return planets


def _date(option: str, text: str) -> np.datetime64:
    with within(option):
        return np.datetime64(format_epoch(parse_epoch(text), digits=0), "s")


def _axis(option: str, ends: Dates, step: float | None) -> np.ndarray:
    """UTC dates `step` days apart, and the last one."""
    first, last = (_date(option, text) for text in ends)
    if last <= first:
        raise ValueError(f"{option}: the last date, {last}, must come after the first, {first}")
    span = float((last - first) / _SECOND)
    if step is None:
        step = math.ceil(span / DAY / _USUAL_DATES)
    elif not 0 < step < math.inf:
        raise ValueError(f"--step must be a positive number of days, not {step}")
    if span / (step * DAY) > MOST_DATES - 1:
        raise ValueError(
            f"{option} has more than the limit of {MOST_DATES:,} dates at a --step of {step:g} days; "
            "lengthen the step or shorten the range"
        )
    seconds = np.append(np.arange(0, span, min(step * DAY, span)), span)
    return first + np.unique(seconds.round().astype(int)) * _SECOND


def _transfer(
    found: Transfers, axes: list[np.ndarray], times: list[np.ndarray], place: Any
) -> dict[str, Any]:
    (i, j), leaving = place, np.asarray(found.leaving[place])
    return {
        "departure_utc": str(axes[0][i]),
        "arrival_utc": str(axes[1][j]),
        "flight_time_s": times[1][j] - times[0][i],
        "transfer_angle_rad": found.angle[place],
        "first_rate_rad_s": found.rate[place],
        "c3_km2_s2": leaving @ leaving,
        "rla_rad": np.arctan2(leaving[1], leaving[0]),
        "dla_rad": np.arctan2(leaving[2], np.hypot(*leaving[:2])),
        "departure_v_inf_km_s": leaving,
        "arrival_speed_km_s": np.linalg.norm(found.arriving[place]),
    }
