"""From a timetable, and when each link can see the spacecraft, to passes and their points. On the host."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gltgjax.environment.bodies import DAY
from gltgjax.navigation.tracking import Timetable

_WEEK = 7 * DAY
_ROUNDING = 1e-6  # s


class Passes(NamedTuple):
    """The passes of a schedule, in order of their `start`. Times are seconds after `t0`.

    Attributes:
        stations: The names of the stations in each, or that of the data if it is taken on board.
        start, end: Of its first and its last point, as far as those reach.
        points: How many it has, of all kinds of data.
    """

    stations: tuple[str, ...]
    start: np.ndarray
    end: np.ndarray
    points: np.ndarray


class PassPoints(NamedTuple):
    """The points of one `kind` of tracking in one pass, which takes some `antennas`."""

    stations: str
    start: float
    end: float
    points: int
    kind: int
    antennas: tuple[str, ...]


class LinkWindow(NamedTuple):
    """A span in which the link of some number may measure."""

    link: int
    start: float
    end: float


def windows_of(timetable: Timetable, survey: np.ndarray, visible: Sequence[np.ndarray]) -> list[LinkWindow]:
    """The spans in which a timetable has points.

    Args:
        survey: Times from the start to the end of the flight, so close that no pass falls between two.
        visible: For each link, whether each of its conditions holds at those times, which are on axis 1.
    """
    chosen = timetable.passes_per_week is not None
    # A pass that is chosen must be in view throughout. Any other is tried as far as it may reach.
    join = np.logical_and if chosen else np.logical_or
    runs = [_runs(survey, join(in_view[:, :-1], in_view[:, 1:]).all(axis=0)) for in_view in visible]
    spans = [(max(start, survey[0]), min(end, survey[-1])) for start, end in timetable.intervals]
    if chosen:
        return list(_one_for_each_slot(timetable, runs, spans))
    return [
        LinkWindow(link, start, end)
        for link, link_runs in enumerate(runs)
        for span in spans
        for start, end in _within(link_runs, *span)
    ]


def count_of(timetable: Timetable, windows: Sequence[LinkWindow]) -> float:
    """About how many points some windows hold, found without listing them."""
    if timetable.times is not None:
        return len(timetable.times)
    return sum(window.end - window.start for window in windows) / timetable.every


def tags_in(timetable: Timetable, window: LinkWindow) -> np.ndarray:
    """The times of the points in a window. A chosen pass has one at least, about its middle."""
    every, (_, start, end) = timetable.every, window
    if timetable.passes_per_week:
        count = max((end - start + _ROUNDING) // every, 1)
        return (start + end) / 2 + every * (np.arange(count) - (count - 1) / 2)
    if timetable.times is None:
        first, last = (np.array([start, end]) - timetable.first) // every
        tags = timetable.first + every * np.arange(max(first, 0), last + 1)
    else:
        tags = np.array(timetable.times)
    return tags[(tags >= start) & (tags <= end)]


def merged(spans: Sequence[PassPoints]) -> tuple[Passes, np.ndarray]:
    """The passes of some spans, of which those of one station that overlap are one; and each span's pass."""
    found, latest, numbers = list[PassPoints](), dict[str, int](), np.zeros(len(spans), int)
    for number, span in sorted(enumerate(spans), key=lambda pair: pair[1].start):
        place = latest.get(span.stations)
        if place is None or found[place].end <= span.start:
            place = latest[span.stations] = len(found)
            found.append(span._replace(points=0))
        chosen, numbers[number] = found[place], place
        found[place] = chosen._replace(end=max(chosen.end, span.end), points=chosen.points + span.points)
    names, *columns, _, _ = zip(*found, strict=True)
    return Passes(names, *map(np.array, columns)), numbers


def antenna_time(spans: Sequence[PassPoints]) -> float:
    """The seconds for which each antenna is in any of some spans, added up."""
    if not (by_antenna := [span._replace(stations=name) for span in spans for name in span.antennas]):
        return 0.0
    passes = merged(by_antenna)[0]
    return float(np.sum(passes.end - passes.start))


def _runs(survey: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """The start and the end of each run of the survey's intervals that are open."""
    return survey[np.flatnonzero(np.diff(is_open, prepend=False, append=False))].reshape(-1, 2)


def _within(runs: np.ndarray, start: float, end: float) -> np.ndarray:
    overlapping = runs[np.searchsorted(runs[:, 1], start) : np.searchsorted(runs[:, 0], end, "right")]
    return overlapping.clip(start, end) if start <= end else runs[:0]


def _one_for_each_slot(
    timetable: Timetable, runs: list[np.ndarray], spans: list[tuple[float, float]]
) -> Iterator[LinkWindow]:
    """In each slot the longest pass, up to the stated length; of equals, that of the next link in turn."""
    assert timetable.passes_per_week is not None
    slot, turn = _WEEK / timetable.passes_per_week, 0
    for first, last in spans:
        for opens in np.arange(first, last, slot):
            links = np.roll(np.arange(len(runs)), -turn).tolist()
            offered = [
                LinkWindow(link, *run)
                for link in links
                for run in _within(runs[link], opens, min(opens + slot, last))
            ]
            if offered:
                link, start, end = max(
                    offered, key=lambda window: min(window.end - window.start, timetable.pass_length)
                )
                spare = max(end - start - timetable.pass_length, 0.0) / 2
                turn = link + 1
                yield LinkWindow(link, start + spare, end - spare)
