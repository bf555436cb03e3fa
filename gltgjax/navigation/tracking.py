"""One kind of tracking data, with its noise, its stations and its schedule."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.checks import finite, positive
from gltgjax.core.vectors import Scalar
from gltgjax.navigation.measurements import DeltaDor, Doppler, Measurement
from gltgjax.navigation.stations import Station, Stations, stations_named

_USUAL_SPACING = 600.0  # s
_ROUNDING = 1e-6  # of the length of a count
_USUAL_PASS = 8 * 3600.0
_MOST_PASSES = 1000  # in a week

Link = tuple[Station, ...]
"""The stations that make one point together; there may be none."""


class Timetable(NamedTuple):
    """When points may be made. The fields are the arguments of `Tracking`."""

    every: float
    first: float
    times: tuple[float, ...] | None
    intervals: tuple[tuple[float, float], ...]
    passes_per_week: float | None
    pass_length: float


class Tracking(eqx.Module):
    """Tracking data of one kind. Unless a schedule is given, every station measures whenever it can.

    Times are seconds after `t0`. For a schedule that changes by phase, give one `Tracking` to each.

    Args:
        measurement: A `Measurement`.
        sigma: The white noise of one point, in the measurement's unit. It can be differentiated by.
        stations: "DSN", a complex such as "Madrid" or its antenna "DSS-63", a `Station`, or a list of those.
            ΔDOR uses each pair of them. The DSN unless given, if the measurement needs any.
        every: The seconds between points: 600 unless given, and for Doppler its count.
        first: The time of the first point of a schedule without `passes_per_week`; `every` unless given.
        times: In place of those two, the times themselves.
        intervals: Pairs of a start and an end, outside which nothing is measured.
        passes_per_week: Each such share of a week has one pass, and the stations take turns.
        pass_length: The longest of those passes (s): eight hours unless given, and for ΔDOR one point.
        name: What reports call it; by default its kind.

    Raises:
        TypeError: `measurement` is not a `Measurement`.
        ValueError: A number is not positive, a station is unknown, or the measurement needs other stations.
    """

    measurement: Measurement
    sigma: Scalar
    links: tuple[Link, ...] = eqx.field(static=True)
    timetable: Timetable = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        measurement: Measurement,
        sigma: ArrayLike,
        *,
        stations: Stations | None = None,
        every: float | None = None,
        first: float | None = None,
        times: Sequence[float] | None = None,
        intervals: Sequence[Sequence[float]] | None = None,
        passes_per_week: float | None = None,
        pass_length: float | None = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(measurement, Measurement):
            raise TypeError(f"measurement must be a Measurement, such as Range(), not {measurement!r:.40}")
        self.measurement, self.name = measurement, name or measurement.label
        self.sigma = positive(sigma, f"the sigma of {self.name}")
        self.links = _links(measurement, stations)
        if times is not None and (every, first, passes_per_week) != (None, None, None):
            raise ValueError("times stand in place of every, first and passes_per_week")
        if first is not None and passes_per_week is not None:
            raise ValueError("first has no meaning with passes_per_week, whose points are centred in a pass")
        if pass_length is not None and passes_per_week is None:
            raise ValueError("a pass's length has no meaning without passes_per_week")
        if passes_per_week is not None and passes_per_week > _MOST_PASSES:
            raise ValueError(f"passes_per_week must be at most {_MOST_PASSES}, not {passes_per_week}")
        listed = None if times is None else _times(times)
        spacing = _spacing(measurement, every, listed)
        if pass_length is None:
            pass_length = min(spacing, _USUAL_SPACING) if isinstance(measurement, DeltaDor) else _USUAL_PASS
        self.timetable = Timetable(
            spacing,
            spacing if first is None else float(finite(first, "first")),
            listed,
            _intervals(intervals),
            None if passes_per_week is None else float(positive(passes_per_week, "passes_per_week")),
            float(positive(pass_length, "pass_length")),
        )


def _links(measurement: Measurement, stations: Stations | None) -> tuple[Link, ...]:
    needed = measurement.stations
    named = stations_named(("DSN" if needed else ()) if stations is None else stations)
    if named and not needed:
        raise ValueError(f"{measurement.label} is measured on board, and takes no stations")
    if len(named) < needed:
        raise ValueError(f"{measurement.label} needs at least {needed} stations, not {len(named)}")
    return tuple(itertools.combinations(named, needed))


def _spacing(measurement: Measurement, every: float | None, times: tuple[float, ...] | None) -> float:
    count = measurement.count if isinstance(measurement, Doppler) else 0.0
    if every is not None:
        gaps = np.array([positive(every, "every")], float)
    else:
        gaps = np.diff(times) if times and len(times) > 1 else np.array([count or _USUAL_SPACING])
    if gaps.min() < count * (1 - _ROUNDING):
        raise ValueError(f"counts of {count:g} s would overlap, with one every {gaps.min():g} s")
    return float(np.median(gaps))


def _times(times: Any) -> tuple[float, ...]:
    numbers = np.unique(np.asarray(times, float))
    if not (numbers.size and np.isfinite(numbers).all()):
        raise ValueError("times must hold at least one time, and each must be finite")
    return tuple(numbers.tolist())


def _intervals(intervals: Any) -> tuple[tuple[float, float], ...]:
    if intervals is None:
        return ((0.0, math.inf),)
    pairs = np.asarray(intervals, float)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not np.all(np.diff(pairs.ravel()) >= 0):
        raise ValueError("intervals must be pairs of a start and an end, in order and without overlap")
    return tuple(map(tuple, pairs.tolist()))
