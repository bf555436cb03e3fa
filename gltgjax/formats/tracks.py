"""A spacecraft's track in an OEM or an SPK file, as a reference to stay near."""

import math

import numpy as np

from gltgjax.core.checks import finite, positive
from gltgjax.core.messages import within
from gltgjax.core.text import FilePath
from gltgjax.environment.bodies import BODIES, DAY, identify, naif_id
from gltgjax.environment.ephemeris import Ephemeris, other_center
from gltgjax.environment.rotating import Synodic
from gltgjax.environment.spk import coverage_of, is_spk
from gltgjax.environment.time import format_epoch
from gltgjax.forces.base import Force, check_force
from gltgjax.formats.ccsds.centers import center_states, states_of_first
from gltgjax.formats.ccsds.initial import from_segments, useable_segments
from gltgjax.formats.ccsds.interpolation import inertial_states, span
from gltgjax.formats.ccsds.reading import read_oem
from gltgjax.libration.reference import ReferenceOrbit, ending_at

_PATCHES = 5  # in a revolution about the centre
_SLACK = 1e-3  # s; people type epochs to the millisecond
_MOST_PATCHES = 1_000_000


class OemTrack:
    """The states about `center` of one object of an OEM, over its `span` of TDB seconds."""

    def __init__(self, path: FilePath, object_name: str | None, center: str) -> None:
        oem, self.center = read_oem(path), center
        with within(path):
            self.segments = useable_segments(oem, object_name)
        starts, ends = zip(*map(span, self.segments), strict=True)
        self.span = float(min(starts)), float(max(ends))

    def sampled(self, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Dates and states: at the first of `dates`, at the row after each, and where a segment begins."""
        first = from_segments(self.segments, dates[0])
        found = {dates[0]: self._moved(first.center, dates[:1], first.state[None])[0]}
        for segment in sorted(self.segments, key=span):  # the later wins, where two meet or overlap
            begin, end = span(segment)
            rows = np.unique(np.searchsorted(segment.times, np.append(begin, dates[dates > begin])))
            times = np.append(segment.times, np.inf)[rows]
            rows = rows[(times > dates[0] + _SLACK) & (times <= min(end, dates[-1]))]
            if len(rows):
                times = segment.times[rows]
                found = {date: state for date, state in found.items() if date < times[0] - _SLACK}
                states = self._moved(segment.center, times, inertial_states(segment, list(rows)))
                found.update(zip(times, states, strict=True))
        return np.array(list(found)), np.array(list(found.values()))

    def _moved(self, old_center: str, dates: np.ndarray, states: np.ndarray) -> np.ndarray:
        return states + center_states(old_center, self.center, dates[0], dates[-1])(dates)


class SpkTrack:
    """As `OemTrack`, for a body of an SPK file: its one spacecraft, unless `object_name` is a NAIF id."""

    def __init__(self, path: FilePath, object_name: str | None, center: str) -> None:
        spans = coverage_of(path)
        chosen = [each for each in spans if each < 0] if object_name is None else [naif_id(object_name)]
        if len(chosen) != 1 or chosen[0] not in spans:
            held = ", ".join(map(str, sorted(spans)[:20]))
            raise ValueError(f"choose the object by one of the NAIF ids that the SPK file holds: {held}")
        self.path, self.body, self.center, self.span = path, chosen[0], center, spans[chosen[0]]

    def sampled(self, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those dates, and the state at each."""
        ephemeris = Ephemeris.load([self.body], dates[0], dates[-1], center=self.center, path=[self.path])
        return dates, states_of_first(ephemeris, dates)


Track = OemTrack | SpkTrack


def read_track(path: FilePath, object_name: str | None, center: str) -> Track:
    return (SpkTrack if is_spk(path) else OemTrack)(path, object_name, center)


def read_reference(
    path: FilePath,
    force: Force,
    center: str,
    *,
    t0: float | None = None,
    duration: float | None = None,
    frame: Synodic | None = None,
    object_name: str | int | None = None,
    step: float | None = None,
) -> ReferenceOrbit:
    """Read a reference from an OEM or an SPK file.

    Its patch points are the file's states. Between them it is flown under `force`, so it jumps at each by
    as much as that force differs from the file's; `gaps` tells how much.

    Args:
        path: The file.
        force: A `Force`, or a sum of them.
        center: The body that the force is about. The file may have another.
        t0: The start, in TDB seconds past J2000; the file's first time unless given.
        duration: In seconds; to the file's last time unless given.
        frame: The `RotatingFrame` in which it nearly repeats, if there is one.
        object_name: Chooses among several objects: an OBJECT_NAME or OBJECT_ID, or a NAIF id.
        step: The seconds between patch points, of which an OEM gives its next rows. By default a day, or a
            fifth of a revolution about the centre if that is less.

    Returns:
        The `ReferenceOrbit`.

    Raises:
        ValueError: The file is damaged or ends too soon, or the force has another centre.
    """
    check_force(force)
    center = str(identify(center))
    if about := other_center((force, frame), naif_id(center)):
        raise ValueError(f"the centre is {center}, but the force or the frame is about {about}")
    track = read_track(path, None if object_name is None else str(object_name), center)
    t0 = track.span[0] if t0 is None else float(finite(t0, "t0"))
    return reference_along(
        track, force, t0, track.span[1] - t0 if duration is None else duration, frame, step
    )


def check_lasts(track: Track, t0: float, duration: float) -> None:
    """Raise `ValueError` unless a track holds the `duration` seconds from `t0`."""
    first, last = track.span
    covered = f"it runs from {format_epoch(first, 'TDB')} to {format_epoch(last, 'TDB')} TDB"
    if not first - _SLACK <= t0 < last:
        raise ValueError(f"the reference does not hold the start, {format_epoch(t0, 'TDB')} TDB: {covered}")
    if t0 + duration > last + _SLACK:
        raise ValueError(
            f"the reference ends too soon, on day {(last - t0) / DAY:,.2f} of the {duration / DAY:,.2f} "
            f"that are needed: {covered}"
        )


def reference_along(
    track: Track, force: Force, t0: float, duration: float, frame: Synodic | None, step: float | None = None
) -> ReferenceOrbit:
    """As `read_reference`, for a track that is open."""
    check_lasts(track, t0, duration)
    duration, begin = float(positive(duration, "duration")), max(t0, track.span[0])
    step = _usual_step(track, begin) if step is None else float(positive(step, "step"))
    if duration > _MOST_PATCHES * step:
        raise ValueError(f"a step of {step:g} s gives more than {_MOST_PATCHES:,} patch points")
    dates = np.linspace(begin, min(t0 + duration, track.span[1]), math.ceil(duration / step) + 1)
    dates, states = track.sampled(dates)
    return ending_at(duration, force, t0, dates - begin, states, frame)


def _usual_step(track: Track, date: float) -> float:
    if track.center not in BODIES:
        return DAY
    r, v = np.linalg.norm(track.sampled(np.array([date]))[1].reshape(2, 3), axis=1)
    mu = BODIES[track.center].mu
    inverse_a = 2 / r - v**2 / mu
    return min(DAY, math.tau / math.sqrt(mu * inverse_a**3) / _PATCHES) if inverse_a > 0 else DAY
