"""The closest approach to a body in a CCSDS file."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gltgjax.core.messages import within
from gltgjax.core.text import FilePath
from gltgjax.environment import bodies
from gltgjax.environment.time import format_epoch
from gltgjax.formats.ccsds.centers import center_states
from gltgjax.formats.ccsds.initial import (
    InitialState,
    converted,
    from_opm,
    interpolation_notes,
    useable_segments,
)
from gltgjax.formats.ccsds.interpolation import inertial_states, interpolate, span
from gltgjax.formats.ccsds.messages import Opm, Segment
from gltgjax.formats.ccsds.reading import read_message

_BATCH = 16384  # rows converted at a time
_REFINED = 3  # of a segment's passes, the nearest are refined
_TOUCHING = 1.0  # s; an end this near to a closest approach, or to the next segment, counts as being there


class _Point(NamedTuple):
    time: float
    state: np.ndarray
    segment: Segment


def read_flyby(path: FilePath, body: str, *, object_name: str | None = None) -> InitialState:
    """An OEM's closest approach to `body`, as a state about it. `object_name` is as for `initial_state`.

    This is the nearest of the points, found between the rows, at which the distance stops falling.
    A file that has none raises `ValueError`. An OPM gives its one state, wherever that lies.
    """
    body = bodies.body(body).name
    message = read_message(path)
    with within(path):
        if isinstance(message, Opm):
            found = from_opm(dataclasses.replace(message, covariance=None, maneuvers=()), None, object_name)
            offset = center_states(found.center, body, found.epoch, found.epoch)
            state = found.state + offset(np.array([found.epoch]))[0]
        else:
            time, state, segment = _closest(useable_segments(message, object_name), body)
            as_filed, error = interpolate(segment, time)
            found = converted(segment, time, as_filed, None, interpolation_notes(error))
        return dataclasses.replace(found, center=body, state=state)


def _closest(segments: list[Segment], body: str) -> _Point:
    tracks = sorted((_Track(segment, body) for segment in segments), key=lambda track: track.times[0])
    passes = [point for track in tracks for point in track.passes()]
    ends = [_Point(float(t.times[row]), t.states[row], t.segment) for t in tracks for row in (0, -1)]
    passes += [end for end in ends if _at_periapsis(end.state, bodies.body(body).mu)]
    for before, after in zip(ends[1::2], ends[2::2], strict=False):
        if abs(after.time - before.time) <= _TOUCHING and _radial(before.state) < 0 <= _radial(after.state):
            passes.append(before)  # turned by a burn
    time, state, _ = nearest = min(passes or ends, key=lambda point: np.linalg.norm(point.state[:3]))
    if not passes:
        raise ValueError(
            f"it holds no closest approach to {body}: the distance is least, "
            f"{np.linalg.norm(state[:3]):,.0f} km, at {format_epoch(time, 'TDB')} TDB, "
            f"where the ephemeris {'ends' if _radial(state) < 0 else 'begins'}"
        )
    return nearest


class _Track:
    """A segment's useable `times` and its `states` about a body."""

    def __init__(self, segment: Segment, body: str) -> None:
        start, stop = span(segment)
        self.segment, self.offset = segment, center_states(segment.center, body, start, stop)
        inside = (segment.times >= start) & (segment.times <= stop)
        batches = [slice(row, row + _BATCH) for row in range(0, len(inside), _BATCH)]
        times = segment.times[inside]
        states = np.concatenate([inertial_states(segment, rows) for rows in batches])[inside]
        if not len(times) or start < times[0]:
            times, states = np.append(start, times), np.vstack([interpolate(segment, start)[0], states])
        if times[-1] < stop:
            times, states = np.append(times, stop), np.vstack([states, interpolate(segment, stop)[0]])
        self.times, self.states = times, states + self.offset(times)

    def state(self, time: float) -> np.ndarray:
        return interpolate(self.segment, time)[0] + self.offset(np.array([time]))[0]

    def passes(self) -> Iterator[_Point]:
        radial = _radial(self.states)
        rows = np.flatnonzero((radial[:-1] < 0) & (radial[1:] >= 0))
        # r·v is half the rate of r², and nearly linear in time here.
        wait = (self.times[rows + 1] - self.times[rows]) * radial[rows] / (radial[rows] - radial[rows + 1])
        least_squared = np.sum(self.states[rows, :3] ** 2, axis=1) + radial[rows] * wait
        for row in rows[np.argsort(least_squared)[:_REFINED]]:
            yield self.refined(row)

    def refined(self, row: int) -> _Point:
        from scipy.optimize import brentq

        start, step = float(self.times[row]), float(self.times[row + 1] - self.times[row])
        known = {0.0: self.states[row], step: self.states[row + 1]}  # so that rounding cannot change a sign

        def state(dt: float) -> np.ndarray:
            return known[dt] if dt in known else self.state(start + dt)

        dt = brentq(lambda dt: _radial(state(dt)), 0.0, step, xtol=1e-6)
        return _Point(start + dt, state(dt), self.segment)


def _radial(states: np.ndarray) -> np.ndarray:
    return np.sum(states[..., :3] * states[..., 3:], axis=-1)


def _at_periapsis(state: np.ndarray, mu: float) -> bool:
    radial_rate = state[3:] @ state[3:] - mu / max(float(np.linalg.norm(state[:3])), 1e-9)
    return bool(abs(_radial(state)) <= _TOUCHING * radial_rate)
