"""SGP4's mean elements in an orbit mean-elements message (OMM): KVN, XML, or the catalogues' JSON and CSV."""

import csv
import itertools
import json
import re
from collections.abc import Iterable, Iterator

from sgp4 import api, omm

from gltgjax.core.text import excerpt
from gltgjax.environment.axes import frame_kind
from gltgjax.environment.time import SCALES, format_epoch
from gltgjax.formats.ccsds.fields import Fields, fault, to_number
from gltgjax.formats.ccsds.keywords import MEAN_ELEMENTS, OMM
from gltgjax.formats.ccsds.tokens import ROW, VERSION, tokens
from gltgjax.formats.tle import MeanElements, ephemeris_type_notes

_HEAD = 2**14  # characters within which a file shows its form
_MESSAGE = re.compile(r"^\s*CCSDS_OMM_VERS|<(\w+:)?omm\b", re.IGNORECASE | re.MULTILINE)
_JSON = re.compile(r"\s*(\[\s*)?\{")
_CSV_HEADER = re.compile(r"^[^=\n]*?\bMEAN_MOTION\b[\" ]*([,;\t]) *\"?[A-Z]", re.IGNORECASE | re.MULTILINE)
_THEORIES = ("SGP4", "SGP/SGP4", "SDP4", "SGP4/SDP4")
# `sgp4` asks for these, but no state depends on them. It could not hold a catalogue number of nine digits.
_WITHOUT_EFFECT = {"CLASSIFICATION_TYPE": "U", "OBJECT_ID": ""} | dict.fromkeys(
    [
        "NORAD_CAT_ID",
        "EPHEMERIS_TYPE",
        "ELEMENT_SET_NO",
        "REV_AT_EPOCH",
        "MEAN_MOTION_DOT",
        "MEAN_MOTION_DDOT",
    ],
    "0",
)


def omm_records(text: str) -> list[Fields] | None:
    """The keywords of each element set in a file's `text`, or None if it is in no form of the OMM."""
    if _JSON.match(text):
        records = list(_json_records(text))
    elif _MESSAGE.search(text, 0, _HEAD):
        records = list(_message_records(text))
    elif header := _CSV_HEADER.search(text, 0, _HEAD):
        records = list(_csv_records(text, header.start(), header[1]))
    else:
        return None
    if not records:
        raise ValueError("it holds no element set")
    return records


def mean_elements(record: Fields) -> MeanElements:
    """One of the `omm_records`, set up for SGP4. Elements of another theory or frame raise `ValueError`.

    The catalogues' JSON and CSV may leave out the theory, the centre, the frame and the time system.
    """
    if (theory := _stated(record, "MEAN_ELEMENT_THEORY", "SGP4")).replace(" ", "") not in _THEORIES:
        raise ValueError(f"its MEAN_ELEMENT_THEORY is {excerpt(theory)}; only elements of SGP4 can be used")
    notes = ephemeris_type_notes(_stated(record, "EPHEMERIS_TYPE", "0"))
    center, frame = _stated(record, "CENTER_NAME", "EARTH"), _stated(record, "REF_FRAME", "TEME")
    if center != "EARTH" or frame_kind(frame) != "TEME":
        raise ValueError(f"elements of SGP4 are about the Earth in TEME, not about {center} in {frame}")
    epoch = set_epoch(record)
    numbers = {keyword: _number(record, keyword) for keyword in MEAN_ELEMENTS}
    if not (numbers["MEAN_MOTION"] > 0 and 0 <= numbers["ECCENTRICITY"] < 1):
        raise fault(record.line, "MEAN_MOTION must be above 0, and ECCENTRICITY from 0 to below 1")
    satellite = api.Satrec()
    omm.initialize(satellite, _WITHOUT_EFFECT | numbers | {"EPOCH": format_epoch(epoch, "UTC", 6)})
    return MeanElements(satellite, epoch, labels(record)[0] or None, notes)


def set_epoch(record: Fields) -> float:
    """The epoch of an element set, in TDB seconds past J2000."""
    if (system := _stated(record, "TIME_SYSTEM", "UTC")) not in SCALES:
        raise ValueError(f"its TIME_SYSTEM {excerpt(system)} cannot be converted; use UTC")
    return record.epoch("EPOCH", system)


def labels(record: Fields) -> tuple[str, ...]:
    """The name, the international designator and the catalogue number of a set's object; "" if not given."""
    return tuple(
        record.text(key) if key in record else "" for key in ("OBJECT_NAME", "OBJECT_ID", "NORAD_CAT_ID")
    )


def _stated(record: Fields, keyword: str, default: str) -> str:
    return record.name(keyword) if keyword in record else default


def _number(record: Fields, keyword: str) -> float:
    line, text = record.entry(keyword)
    word, _, unit = text.removesuffix("]").partition("[")
    standard = MEAN_ELEMENTS[keyword]
    if standard and unit.strip().lower() not in ("", standard):
        raise fault(line, f"{keyword} must be in [{standard}], not {excerpt(text)}")
    return to_number(line, word, keyword)


def _message_records(text: str) -> Iterator[Fields]:
    """KVN or XML, in which one message may follow another."""
    record = None
    for line, keyword, value in tokens(text, OMM):
        if VERSION.fullmatch(keyword):
            if record is not None:
                yield record
            record = Fields(line) if keyword == "CCSDS_OMM_VERS" else None
        elif record is not None and keyword == ROW:
            raise fault(line, f"expected KEYWORD = value, not {excerpt(' '.join(value))}")
        elif record is not None and keyword != "COMMENT":
            record.add(line, keyword, value)
    if record is not None:
        _check_end(text, record)
        yield record


def _json_records(text: str) -> Iterator[Fields]:
    try:
        found = json.loads(text)
    except json.JSONDecodeError as error:
        raise fault(error.lineno, f"the JSON is damaged or cut short: {error.msg}") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    # Each record is flat, so it begins at the next brace.
    breaks = itertools.accumulate(part.count("\n") for part in text.split("{"))
    for before, record in zip(breaks, found if isinstance(found, list) else [found], strict=False):
        if not isinstance(record, dict):
            raise fault(before + 1, "the JSON must be a list of objects, each with the keywords of an OMM")
        yield _record(before + 1, record.items())


def _csv_records(text: str, start: int, delimiter: str) -> Iterator[Fields]:
    """The rows below the header, which is at `start`."""
    above, record = text.count("\n", 0, start), None
    rows = csv.reader(text[start:].split("\n"), delimiter=delimiter, skipinitialspace=True)
    try:
        header = next(rows)
        for row in rows:
            if row == header or not "".join(row).strip() or row[0].startswith("#"):
                continue
            if any(header[len(row) :]) or any(row[len(header) :]):
                raise fault(above + rows.line_num, f"it has {len(row)} columns, and the header {len(header)}")
            yield (record := _record(above + rows.line_num, zip(header, row, strict=False)))
    except csv.Error as error:
        raise fault(above + rows.line_num, str(error)) from None
    if record is not None and header[-1].strip().upper() in (*MEAN_ELEMENTS, "EPOCH"):
        _check_end(text, record)


def _record(line: int, pairs: Iterable[tuple[str, object]]) -> Fields:
    record = Fields(line)
    for key, value in pairs:
        if (keyword := key.strip().upper()) in OMM and value is not None:
            text = str(value).strip()
            is_whole = keyword in ("NORAD_CAT_ID", "EPHEMERIS_TYPE")  # a data frame may write 25544.0
            record.add(line, keyword, text.removesuffix(".0") if is_whole else text)
    return record


def _check_end(text: str, last: Fields) -> None:
    """Refuse a file that ends, with no line end, in a value that the state depends on."""
    final_line = text.count("\n") + 1
    needed = [last.entry(keyword) for keyword in (*MEAN_ELEMENTS, "EPOCH") if keyword in last]
    if any(line == final_line and text.endswith(value) and value[-1] != "]" for line, value in needed):
        raise fault(final_line, "the file may be cut short in this value; if it is whole, add a line end")
