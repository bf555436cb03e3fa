"""The state in an OPM, an OEM or an OMM, converted to where a flight can start from it."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from gltgjax.core.messages import within
from gltgjax.core.text import FilePath, excerpt, printable, read_text
from gltgjax.environment.axes import EARTH_FIXED, ORBIT_FRAMES, frame_kind, from_frame, from_orbit_frame
from gltgjax.environment.earth import untabulated
from gltgjax.environment.time import format_epoch
from gltgjax.formats.ccsds.centers import STAND_INS, SYSTEMS, center_states
from gltgjax.formats.ccsds.fields import Fields
from gltgjax.formats.ccsds.interpolation import NOTABLE_ERROR, SAME_TIME, continuous_parts, interpolate, span
from gltgjax.formats.ccsds.keywords import COVARIANCE
from gltgjax.formats.ccsds.messages import (
    Covariance,
    Oem,
    Opm,
    OpmManeuver,
    OpmSpacecraft,
    Segment,
    time_system,
)
from gltgjax.formats.ccsds.omm import labels, mean_elements, omm_records, set_epoch
from gltgjax.formats.ccsds.opm import spacecraft_of
from gltgjax.formats.ccsds.reading import SIZE_LIMIT, parse_message
from gltgjax.formats.tle import sgp4_state

Part = TypeVar("Part", Opm, Segment)

_SAME_EPOCH = 1e-3  # s; people type epochs to the millisecond
_SPANS_SHOWN = 5
_OBJECTS_SHOWN = 10
_TLE = re.compile(r"(.*\n)?1 [ \w]{5}\w? .*\n2 ")


@dataclass(frozen=True, eq=False)
class InitialState:
    """A `state` at `epoch` (TDB) about the body `center`, and its `covariance`, in the axes of DE440.

    A maneuver's frame is "ICRF" (those axes), or "RTN" or "TNW", which depend on the state at the burn.
    `notes` are sentences for the user on what limits the accuracy or was left out. `object_name` is the
    file's OBJECT_NAME, or None.
    """

    epoch: float
    center: str
    state: np.ndarray
    covariance: np.ndarray | None
    spacecraft: OpmSpacecraft
    maneuvers: tuple[OpmManeuver, ...]
    notes: tuple[str, ...]
    object_name: str | None


def initial_state(
    path: FilePath, epoch: float | None = None, *, object_name: str | None = None
) -> InitialState:
    """The state in an OPM, or that of an OEM at `epoch` (TDB seconds; by default its first useable one).

    An OEM is interpolated within one segment: the later one, where two meet or overlap. It gives a
    covariance only if it has one at that epoch. An OMM is taken to `epoch` by SGP4. A file of several
    objects needs `object_name`: an OBJECT_NAME, OBJECT_ID or NORAD_CAT_ID in any letter case. What cannot
    be converted raises `ValueError` by name.
    """
    text = read_text(path, limit=SIZE_LIMIT)
    with within(path):
        if records := omm_records(text):
            return _from_omm(_one_set(records, object_name, epoch), epoch)
        if _TLE.match(text):
            raise ValueError("this is a TLE; give its lines as initial.tle")
        message = parse_message(text)
        if isinstance(message, Opm):
            return from_opm(message, epoch, object_name)
        return from_segments(useable_segments(message, object_name), epoch)


def from_opm(opm: Opm, epoch: float | None, object_name: str | None) -> InitialState:
    """The state in an OPM, which must be at `epoch` and of `object_name` where they are given."""
    _of_one_object([opm], object_name)
    if epoch is not None and not abs(epoch - opm.epoch) <= _SAME_EPOCH:
        raise ValueError(
            f"an OPM has a state only at {_when(opm.epoch, opm)}, not at {_when(epoch, opm)}; "
            "leave the epoch out"
        )
    state = from_frame(opm.frame, opm.center, opm.epoch, opm.frame_epoch) @ opm.state
    start = converted(opm, opm.epoch, state, opm.covariance, [])
    maneuvers = tuple(_converted_maneuver(opm, maneuver) for maneuver in opm.maneuvers)
    return dataclasses.replace(start, spacecraft=opm.spacecraft, maneuvers=maneuvers)


def _from_omm(record: Fields, epoch: float | None) -> InitialState:
    elements = mean_elements(record)
    start = sgp4_state(elements, epoch)
    notes = start.notes
    if not record.entries.keys().isdisjoint(COVARIANCE):
        notes += ("The covariance in the OMM is not used.",)
    name = elements.name and printable(elements.name)
    return InitialState(start.epoch, "Earth", start.state, None, spacecraft_of(record), (), notes, name)


def _one_set(records: list[Fields], choice: str | None, epoch: float | None) -> Fields:
    """Of the sets of the object `choice`, the one nearest to `epoch`, or else the latest."""
    chosen = [
        record for record in records if choice is None or _folded(choice) in map(_folded, labels(record))
    ]
    # A catalogue's history may rename an object, but keeps its number.
    objects = {labels(record)[2] or labels(record) for record in chosen}
    if len(objects) != 1:
        held = [(name, number or designator) for name, designator, number in map(labels, chosen or records)]
        raise _no_one_object(held, None if chosen else choice)
    if epoch is None:
        return max(reversed(chosen), key=set_epoch)
    return min(reversed(chosen), key=lambda record: abs(set_epoch(record) - epoch))


def useable_segments(oem: Oem, object_name: str | None) -> list[Segment]:
    """The segments of one object that may be used, cut where a repeated epoch marks a burn."""
    parts = [part for whole in _of_one_object(oem.segments, object_name) for part in continuous_parts(whole)]
    useable = [part for part in parts if np.less_equal(*span(part))]
    if not useable:
        raise ValueError("no state lies between USEABLE_START_TIME and USEABLE_STOP_TIME")
    return useable


def interpolation_notes(error: np.ndarray) -> list[str]:
    """A sentence on the estimated `error` of an interpolated state, if that is above 1 m or 1 cm/s."""
    r, v = sizes = np.linalg.norm(error.reshape(2, 3), axis=1)
    note = (
        "The rows around this epoch are far apart or not smooth, as at a burn: "
        f"interpolation may be off by {1e3 * r:,.1f} m and {1e3 * v:,.3f} m/s."
    )
    return [note] if (sizes > NOTABLE_ERROR[::3]).any() else []


def _of_one_object(parts: Sequence[Part], choice: str | None) -> list[Part]:
    """The parts whose name or id is `choice`, or all of them. They must be of one object."""
    held = [(part.metadata.get("OBJECT_NAME", ""), part.metadata.get("OBJECT_ID", "")) for part in parts]
    keys = [(_folded(name), _folded(number)) for name, number in held]
    chosen = [i for i, key in enumerate(keys) if choice is None or _folded(choice) in key]
    names, numbers = ({keys[i][column] for i in chosen} - {""} for column in (0, 1))
    # Some files name each phase of one flight, and then the id chooses them all.
    if chosen and len(numbers) <= 1 and (len(names) <= 1 or numbers == {_folded(choice or "")}):
        return [parts[i] for i in chosen]
    raise _no_one_object(held, None if chosen else choice)


def _no_one_object(held: list[tuple[str, str]], absent: str | None) -> ValueError:
    """The error for a file whose objects, `held` by name and id, are several or lack the `absent` one."""
    objects = [f"{excerpt(name)} (id {excerpt(number)})" for name, number in dict.fromkeys(held)]
    listed = ", ".join(objects[:_OBJECTS_SHOWN]) + (" and more" if len(objects) > _OBJECTS_SHOWN else "")
    if absent is not None:
        return ValueError(f"it holds no object {excerpt(absent)}, only {listed}")
    return ValueError(
        f"it holds several objects: {listed}; "
        "choose one with initial.object or --object, by a name or an id that no other has"
    )


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def from_segments(segments: list[Segment], epoch: float | None) -> InitialState:
    """The state at `epoch`, or else the first, of an OEM's `useable_segments`."""
    spans = [(*span(segment), segment) for segment in segments]
    epoch = float(min(start for start, _, _ in spans) if epoch is None else epoch)
    holding = [(a, b, segment) for a, b, segment in spans if a - SAME_TIME <= epoch <= b + SAME_TIME]
    if not holding:
        nearest = sorted(spans, key=lambda s: max(s[0] - epoch, epoch - s[1]))[:_SPANS_SHOWN]
        listed = "; ".join(f"{_when(a, segment)} to {_when(b, segment)}" for a, b, segment in nearest)
        raise ValueError(
            f"{_when(epoch, nearest[0][2])} is outside the useable span of every segment: {listed}"
        )
    start, stop, segment = max(reversed(holding), key=lambda s: s[0])
    state, error = interpolate(segment, min(max(epoch, start), stop))
    notes = interpolation_notes(error)
    covariance = min(reversed(segment.covariances), key=lambda c: abs(c.epoch - epoch), default=None)
    if covariance and abs(covariance.epoch - epoch) > _SAME_EPOCH:
        notes.append(
            f"No covariance is used: the nearest in the file is at {_when(covariance.epoch, segment)}."
        )
        covariance = None
    return converted(segment, epoch, state, covariance, notes)


def converted(
    source: Opm | Segment, epoch: float, state: np.ndarray, covariance: Covariance | None, notes: list[str]
) -> InitialState:
    """A `state` of `source` in DE440's axes, moved from a barycentre to a body, with its covariance."""
    matrix = None
    if covariance:
        if frame_kind(covariance.frame) in ORBIT_FRAMES:
            turn = from_orbit_frame(covariance.frame, state)
        else:
            turn = _from_frame_of("the covariance", covariance.frame, source, epoch)
        matrix = turn @ covariance.matrix @ turn.T
        matrix = (matrix + matrix.T) / 2
    if frame_kind(source.frame) in EARTH_FIXED:
        notes += untabulated(epoch)
    if source.center in SYSTEMS[1:] and "BARYCENT" not in source.metadata.get("CENTER_NAME", "").upper():
        notes.append(
            f"The state is about {source.center} itself but is used about its system's barycentre, "
            f"up to {'2,200' if source.center == 'Pluto' else 'a few hundred'} km away."
        )
    center = STAND_INS.get(source.center, source.center)
    state = state + center_states(source.center, center, epoch, epoch)(np.array([epoch]))[0]
    name = source.metadata.get("OBJECT_NAME")
    return InitialState(epoch, center, state, matrix, OpmSpacecraft(), (), tuple(notes), name)


def _converted_maneuver(opm: Opm, maneuver: OpmManeuver) -> OpmManeuver:
    kind = frame_kind(maneuver.frame)
    if kind in ORBIT_FRAMES:  # an impulse is the same whether or not the axes turn
        return dataclasses.replace(maneuver, frame=kind.removesuffix("_ROTATING"))
    turn = _from_frame_of("a maneuver", maneuver.frame, opm, maneuver.epoch)
    return dataclasses.replace(maneuver, dv=turn[:3, :3] @ maneuver.dv, frame="ICRF")


def _from_frame_of(what: str, frame: str, source: Opm | Segment, epoch: float) -> np.ndarray:
    frozen = source.frame_epoch if frame_kind(frame) == frame_kind(source.frame) else None
    try:
        return from_frame(frame, source.center, epoch, frozen)
    except ValueError as error:
        raise ValueError(f"for {what}, which may also be in RTN or TNW, {error}") from None


def _when(epoch: float, source: Opm | Segment) -> str:
    system = time_system(source.metadata)
    return f"{format_epoch(epoch, system)} {system}"
