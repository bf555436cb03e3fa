"""Writing an OEM or an OPM, in KVN or XML, with the 16 digits that the standard allows."""

import dataclasses
import datetime
import html
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gltgjax.core.files import write_whole
from gltgjax.core.text import FilePath, printable
from gltgjax.environment.time import format_epochs, parse_epochs, time_scale
from gltgjax.formats.ccsds.centers import center_from_ccsds, center_to_ccsds
from gltgjax.formats.ccsds.interpolation import continuous_parts, inertial_states
from gltgjax.formats.ccsds.keywords import BURN, COVARIANCE, DELTA_V, SPACECRAFT, STATE, UNITS
from gltgjax.formats.ccsds.messages import Covariance, Opm, OpmManeuver, Segment

DEGREE = 7  # of the interpolation that is declared

_NUMBER = "% .15e"
_BATCH = 8192  # rows formatted at a time
_LONGEST_NAME = 200  # a line may have 254 characters
_HIGHEST_GMAT_DEGREE = 9

_Entries = list[tuple[str, Any]]


class _Block(NamedTuple):
    """An XML element's name and keywords. In KVN only the keywords remain."""

    tag: str
    entries: _Entries


def write_oem(
    path: FilePath,
    segments: Sequence[Segment],
    *,
    name: str = "UNKNOWN",
    scale: str = "UTC",
    gmat: bool = False,
) -> None:
    """Write an orbit ephemeris message. The file appears whole or not at all.

    Args:
        path: The syntax is XML if it ends in `.xml`, and otherwise KVN.
        segments: Each `Segment`, such as `Segment(times, states, "Earth")`. A time that is repeated with a
            new state, as at a burn, begins a new segment.
        name: The object's name. Without one, a segment that was read from a file keeps its own.
        scale: The time scale of the epochs.
        gmat: Write what GMAT loads: version 1.0, EME2000, Lagrange interpolation and no covariances.
            That needs KVN, UTC and one centre for all segments.

    Raises:
        ValueError: A value is not finite, times are out of order, or GMAT could not load the file.
    """
    scale, xml = time_scale(scale), _is_xml(path)
    parts = [part for segment in segments for part in continuous_parts(_checked(segment))]
    if gmat:
        if xml or scale != "UTC":
            raise ValueError("GMAT reads only KVN files in UTC")
        if len(centers := dict.fromkeys(part.center for part in parts)) > 1:
            raise ValueError(f"GMAT takes one centre for a whole file, not {' and '.join(centers)}")
        parts = [_for_gmat(part) for part in parts if len(part.times) > 1]
    if not parts:
        raise ValueError("an OEM needs at least one segment" + ", and GMAT one of two states" * gmat)
    write = _xml_segment if xml else _kvn_segment
    _write(
        path, "OEM", "1.0" if gmat else "2.0", (text for part in parts for text in write(part, name, scale))
    )


def write_opm(path: FilePath, opm: Opm, *, name: str = "UNKNOWN", scale: str = "UTC") -> None:
    """Write an orbit parameter message. The file appears whole or not at all.

    Args:
        path, name, scale: As in `write_oem`.
        opm: The `Opm`, such as `Opm(epoch, state, "Earth")`.

    Raises:
        ValueError: A value is not finite.
    """
    scale = time_scale(scale)
    state = _Block("stateVector", [("EPOCH", _epoch(opm.epoch, scale)), *_numbers(STATE, opm.state)])
    spacecraft = zip(SPACECRAFT, dataclasses.astuple(opm.spacecraft), strict=True)
    given = {keyword: value for keyword, value in spacecraft if value is not None}
    parameters = _numbers(given, list(given.values()))
    if opm.maneuvers and "MASS" not in given:  # the standard demands a mass with maneuvers
        parameters = [("COMMENT", "The mass is not known"), ("MASS", 0.0), *parameters]
    data = [state, _Block("spacecraftParameters", parameters)]
    if opm.covariance:
        data.append(_Block("covarianceMatrix", _covariance(opm.covariance)))
    data += [_maneuver(maneuver, scale) for maneuver in opm.maneuvers]
    metadata, data = _Block("metadata", _metadata(opm, name, scale)), [b for b in data if b.entries]
    if _is_xml(path):
        body = ["<segment>\n", _xml(metadata), "<data>\n", *map(_xml, data), "</data>\n</segment>\n"]
    else:
        body = ["\n" + _kvn(block.entries) for block in (metadata, *data)]
    _write(path, "OPM", "3.0", body)


def _write(path: FilePath, kind: str, version: str, body: Iterable[str]) -> None:
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S")
    header = [("CREATION_DATE", now), ("ORIGINATOR", "GLTGJAX")]
    head, tail = _kvn([(f"CCSDS_{kind}_VERS", version), *header]), ""
    if _is_xml(path):
        head = (
            f'<?xml version="1.0" encoding="UTF-8"?>\n<{kind.lower()} '
            'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
            f'id="CCSDS_{kind}_VERS" version="{version}">\n'
            f"{_xml(_Block('header', header))}<body>\n"
        )
        tail = f"</body>\n</{kind.lower()}>\n"
    write_whole(path, b"".join([head.encode(), *(text.encode() for text in body), tail.encode()]))


def _checked(segment: Segment) -> Segment:
    times = _finite(segment.times, (np.size(segment.times),), "times")
    if not len(times) or (np.diff(times) < 0).any():
        raise ValueError("a segment needs at least one time, and its times must ascend")
    return dataclasses.replace(
        segment, times=times, states=_finite(segment.states, (len(times), 6), "states")
    )


def _for_gmat(segment: Segment) -> Segment:
    method, degree = segment.interpolation or ("LAGRANGE", DEGREE)
    degree = min(DEGREE if method == "HERMITE" else degree, _HIGHEST_GMAT_DEGREE, len(segment.times) - 1)
    return dataclasses.replace(
        segment,
        states=inertial_states(segment, slice(None)),
        frame="EME2000",
        frame_epoch=None,
        covariances=(),
        interpolation=("LAGRANGE", degree),
        metadata={**segment.metadata, "CENTER_NAME": segment.center.upper()},  # GMAT has no MARS BARYCENTER
    )


def _kvn_segment(segment: Segment, name: str, scale: str) -> Iterator[str]:
    yield f"\nMETA_START\n{_kvn(_segment_metadata(segment, name, scale))}META_STOP\n\n"
    yield from _rows(segment, scale, "%s" + f" {_NUMBER}" * 6 + "\n")
    if segment.covariances:
        yield "\nCOVARIANCE_START\n"
        for covariance in segment.covariances:
            frame, *triangle = _covariance(covariance)
            yield _kvn([("EPOCH", _epoch(covariance.epoch, scale)), frame])
            for row in range(6):
                yield " ".join(_NUMBER % x for _, x in triangle[row * (row + 1) // 2 :][: row + 1]) + "\n"
        yield "COVARIANCE_STOP\n"


def _xml_segment(segment: Segment, name: str, scale: str) -> Iterator[str]:
    yield f"<segment>\n{_xml(_Block('metadata', _segment_metadata(segment, name, scale)))}<data>\n"
    numbers = "".join(f"<{keyword}>%.15e</{keyword}>" for keyword in STATE)
    yield from _rows(segment, scale, f"<stateVector><EPOCH>%s</EPOCH>{numbers}</stateVector>\n")
    for covariance in segment.covariances:
        yield _xml(
            _Block("covarianceMatrix", [("EPOCH", _epoch(covariance.epoch, scale)), *_covariance(covariance)])
        )
    yield "</data>\n</segment>\n"


def _rows(segment: Segment, scale: str, template: str) -> Iterator[str]:
    for start in range(0, len(segment.times), _BATCH):
        epochs = _epochs(segment.times[start : start + _BATCH], scale)
        states = segment.states[start : start + _BATCH].tolist()
        yield "".join([template % (epoch, *state) for epoch, state in zip(epochs, states, strict=True)])


def _metadata(source: Opm | Segment, name: str, scale: str) -> _Entries:
    frozen = [] if source.frame_epoch is None else [("REF_FRAME_EPOCH", _epoch(source.frame_epoch, scale))]
    return [
        ("OBJECT_NAME", source.metadata.get("OBJECT_NAME", name) if name == "UNKNOWN" else name),
        ("OBJECT_ID", source.metadata.get("OBJECT_ID", "UNKNOWN")),
        ("CENTER_NAME", _center_name(source)),
        ("REF_FRAME", source.frame),
        *frozen,
        ("TIME_SYSTEM", scale),
    ]


def _center_name(source: Opm | Segment) -> str:
    """The metadata's own spelling, unless the `center` has been changed to another body."""
    stated = source.metadata.get("CENTER_NAME")
    if stated and center_from_ccsds(stated) == center_from_ccsds(str(source.center)):
        return stated
    return center_to_ccsds(source.center)


def _segment_metadata(segment: Segment, name: str, scale: str) -> _Entries:
    first, last = segment.times[[0, -1]]
    times = {"START_TIME": first}
    if first < segment.useable[0] or segment.useable[1] < last:
        start, stop = np.clip(segment.useable, first, last)
        times |= {"USEABLE_START_TIME": start, "USEABLE_STOP_TIME": stop}
    method, degree = segment.interpolation or ("HERMITE", min(DEGREE, 2 * len(segment.times) - 1))
    return [
        *_metadata(segment, name, scale),
        *((keyword, _epoch(t, scale)) for keyword, t in (times | {"STOP_TIME": last}).items()),
        ("INTERPOLATION", method),
        ("INTERPOLATION_DEGREE", str(degree)),
    ]


def _covariance(covariance: Covariance) -> _Entries:
    triangle = _finite(covariance.matrix, (6, 6), "a covariance")[np.tril_indices(6)]
    return [("COV_REF_FRAME", covariance.frame), *_numbers(COVARIANCE, triangle)]


def _maneuver(maneuver: OpmManeuver, scale: str) -> _Block:
    if maneuver.duration < 0 or maneuver.delta_mass > 0:
        raise ValueError("a maneuver's duration must not be negative, nor its delta_mass positive")
    entries = [
        *([("COMMENT", maneuver.name)] if maneuver.name else []),
        ("MAN_EPOCH_IGNITION", _epoch(maneuver.epoch, scale)),
        *_numbers(BURN, [maneuver.duration, maneuver.delta_mass]),
        ("MAN_REF_FRAME", maneuver.frame),
        *_numbers(DELTA_V, maneuver.dv),
    ]
    return _Block("maneuverParameters", entries)


def _numbers(keywords: Iterable[str], values: ArrayLike) -> _Entries:
    names = list(keywords)
    return list(zip(names, _finite(values, (len(names),), ", ".join(names)).tolist(), strict=True))


def _finite(values: ArrayLike, shape: tuple[int, ...], what: str) -> np.ndarray:
    array = np.asarray(values, float)
    if array.shape != shape:
        raise ValueError(f"{what} must have shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite")
    return array


def _epoch(tdb: float, scale: str) -> str:
    return _epochs(np.array([tdb], float), scale)[0]


def _epochs(tdb: np.ndarray, scale: str) -> list[str]:
    """Nine decimals, rounded to six where that reads back the same, so that 06:30:00 stays 06:30:00."""
    rounded = [text + "000" for text in format_epochs(tdb, scale, 6)]
    return np.where(parse_epochs(rounded, scale) == tdb, rounded, format_epochs(tdb, scale, 9)).tolist()


def _kvn(entries: _Entries) -> str:
    lines = []
    for keyword, value in entries:
        text = _NUMBER % value if isinstance(value, float) else _ascii(value)
        unit = f" [{UNITS[keyword]}]" if UNITS.get(keyword) else ""
        lines.append(f"COMMENT {text}\n" if keyword == "COMMENT" else f"{keyword:<20} = {text}{unit}\n")
    return "".join(lines)


def _xml(block: _Block) -> str:
    lines = []
    for keyword, value in block.entries:
        text = (
            (_NUMBER % value).strip() if isinstance(value, float) else html.escape(_ascii(value), quote=False)
        )
        unit = f' units="{UNITS[keyword]}"' if UNITS.get(keyword) else ""
        lines.append(f"  <{keyword}{unit}>{text}</{keyword}>\n")
    return f"<{block.tag}>\n{''.join(lines)}</{block.tag}>\n"


def _ascii(name: str) -> str:
    """A name as the standard allows it: one line of ASCII, with no brackets to be taken for a unit."""
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", printable(name)) if not unicodedata.combining(c)
    )
    text = letters.replace("[", "(").replace("]", ")").encode("ascii", "backslashreplace").decode()
    return text[:_LONGEST_NAME].strip() or "UNKNOWN"


def _is_xml(path: FilePath) -> bool:
    return Path(path).suffix.lower() == ".xml"
