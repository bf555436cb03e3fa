"""Two-line element sets, and the state that SGP4 gives for a set of its mean elements."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sgp4 import api, conveniences, earth_gravity, io

from gltgjax.core.text import excerpt
from gltgjax.environment.axes import from_frame
from gltgjax.environment.bodies import DAY
from gltgjax.environment.time import parse_epoch

_COLUMNS = 69
_FRESH_DAYS = 7
_MOST_PROBES = 200_000  # one a minute for 139 days

# What word processors and web pages make of a space and of a minus sign.
_TYPOGRAPHY = str.maketrans("\xa0\u2007\u202f\u2010\u2011\u2012\u2013\u2212", "   -----", "\u200b\ufeff")

_ANGLE, _POWER = r"[ \d]{3}\.[ \d]{4}", r"[-+ ]\d{5}[-+ ]\d"
# For each line, its numbers: the name, the first column, the form, and an example that fills the columns.
_FIELDS = (
    (
        ("epoch", 19, r"[ \d]{5}\.[ \d]{8}", "08264.51782528"),
        ("first derivative of the mean motion", 34, r"[-+ 0]\.[ \d]{8}", " .00002182"),
        ("second derivative of the mean motion", 45, _POWER, " 00000-0"),
        ("drag term", 54, _POWER, " 11606-4"),
        ("element set number", 65, r" *\d+ *", " 999"),
    ),
    (
        ("inclination", 9, _ANGLE, " 51.6416"),
        ("node", 18, _ANGLE, "247.4627"),
        ("eccentricity", 27, r"[ \d]{7}", "0006703"),
        ("argument of perigee", 35, _ANGLE, "130.5360"),
        ("mean anomaly", 44, _ANGLE, "325.0288"),
        ("mean motion", 53, r"(?![ 0.]*$)[ \d]{2}\.[ \d]{8}", "15.72125391"),
    ),
)


class MeanElements(NamedTuple):
    """SGP4's record of a `satellite` at its `epoch` (TDB seconds), with `notes` for the user on the set."""

    satellite: api.Satrec
    epoch: float
    name: str | None
    notes: tuple[str, ...]


class Sgp4State(NamedTuple):
    """The `state` about the Earth at `epoch`, in the axes of DE440, with `notes` on how far to trust it."""

    epoch: float
    state: np.ndarray
    notes: tuple[str, ...]


def read_tle(lines: Sequence[str]) -> MeanElements:
    """The mean elements in two lines, which may follow a title.

    Raises:
        ValueError: A line is malformed or fails its checksum, or the set is not one of SGP4.
    """
    title = lines[0].replace("\N{NO-BREAK SPACE}", " ").strip().removeprefix("0 ") if len(lines) > 2 else None
    first, second = (line.translate(_TYPOGRAPHY).strip() for line in lines[-2:])
    # One line that is short has lost something. Two are of a source that writes no checksums.
    summed = not len(first) == len(second) == _COLUMNS - 1
    for number, line in enumerate((first, second), 1):
        _check_characters(line, number)
        if summed:
            _check_length_and_sum(line, number)
    first, second = io.fix_checksum(first), io.fix_checksum(second)  # an older `sgp4` needs all columns
    if first[2:7] != second[2:7]:
        raise ValueError(f"the lines are of two objects, {first[2:7]} and {second[2:7]}")
    try:
        io.twoline2rv(first, second, earth_gravity.wgs72)  # the compiled reader checks nothing
    except (ValueError, ArithmeticError, TypeError):
        raise ValueError(_faulty_field(first, second)) from None
    notes = ephemeris_type_notes(first[62])
    if not summed:
        notes += ("The TLE has no checksums, so a wrong digit in it would not be noticed.",)
    satellite = api.Satrec.twoline2rv(first, second)
    return MeanElements(satellite, parse_epoch(conveniences.sat_epoch_datetime(satellite)), title, notes)


def ephemeris_type_notes(kind: str) -> tuple[str, ...]:
    """Refuse an ephemeris type that is not SGP4's, and warn of one that sources use in several senses."""
    if kind.strip() in ("", "0"):
        return ()
    if kind in ("1", "2", "3"):
        return (
            f"The element set has the ephemeris type {kind}, and is used as one of type 0. If its mean "
            "motion is Brouwer's and not Kozai's, a low orbit may be off by hundreds of kilometres a day.",
        )
    theory = " (SGP4-XP)" if kind == "4" else ""
    raise ValueError(
        f"the set has the ephemeris type {excerpt(kind)}{theory}, whose elements SGP4 would misread; "
        "use a set of type 0, or a state from the set's own propagator"
    )


def sgp4_state(elements: MeanElements, epoch: float | None = None) -> Sgp4State:
    """The state at `epoch` (TDB seconds), or else at that of the `elements`.

    SGP4 has the WGS 72 constants, and its result is in TEME (Vallado, Crawford, Hujsak and Kelso,
    "Revisiting Spacetrack Report #3").

    Raises:
        ValueError: SGP4 fails at `epoch`, or on the way there.
    """
    epoch = elements.epoch if epoch is None else epoch
    days, notes = (epoch - elements.epoch) / DAY, elements.notes
    _check_the_way(elements.satellite, days)
    _, r, v = elements.satellite.sgp4_tsince((epoch - elements.epoch) / 60)
    if abs(days) > _FRESH_DAYS:
        notes += (
            f"initial.epoch is {abs(days):,.0f} days from the element set's own, "
            "and SGP4 loses some kilometres a day.",
        )
    return Sgp4State(epoch, from_frame("TEME", "Earth", epoch) @ np.array([*r, *v]), notes)


def _check_the_way(satellite: api.Satrec, days: float) -> None:
    """SGP4's error code is of one time only: after a decay its drag terms raise the orbit again."""
    probes = np.linspace(0, days, min(math.ceil(abs(days) * 1440), _MOST_PROBES) + 1)
    whole = np.full_like(probes, satellite.jdsatepoch)
    errors, positions, _ = satellite.sgp4_array(whole, satellite.jdsatepochF + probes)
    failed = np.flatnonzero((errors != 0) | ~np.isfinite(positions).all(axis=1))
    if not failed.size:
        return
    cause = api.SGP4_ERRORS.get(errors[failed[0]], "the state is not finite")
    if failed[0] == 0:
        raise ValueError(f"SGP4 has no state at the set's own epoch: {cause}")
    side = "after" if days > 0 else "before"
    raise ValueError(
        f"SGP4 has no state {abs(days):.4g} days {side} the set's epoch, "
        f"since it fails {abs(probes[failed[0]]):.4g} days {side} it: {cause}"
    )


def _check_characters(line: str, number: int) -> None:
    for column, character in enumerate(line, 1):
        if not " " <= character <= "~":
            name = "a tab" if character == "\t" else unicodedata.name(character, "a control character")
            raise ValueError(
                f"line {number} has U+{ord(character):04X} ({name.lower()}) in column {column}; "
                "a TLE has only digits, plain letters, signs and spaces"
            )
    if not line.startswith(f"{number} "):
        raise ValueError(f"line {number} must begin with {number} and a space, but is {excerpt(line)}")


def _check_length_and_sum(line: str, number: int) -> None:
    if len(line) != _COLUMNS:
        cause = "a space or its checksum is missing" if len(line) == _COLUMNS - 1 else "keep all its spaces"
        cause = "remove what was added to it" if len(line) > _COLUMNS else cause
        raise ValueError(f"line {number} must have {_COLUMNS} characters, but has {len(line)}; {cause}")
    if line[-1] != str(checksum := io.compute_checksum(line)):
        raise ValueError(
            f"line {number} ends in the checksum {line[-1]}, but its digits give {checksum}; copy it again, "
            "or if its source computes no checksums, remove the last character of both lines"
        )


def _faulty_field(*lines: str) -> str:
    """Why the `sgp4` package refuses two lines, which its own message does not tell."""
    for number, (line, fields) in enumerate(zip(lines, _FIELDS, strict=True), 1):
        for name, column, form, example in fields:
            last = column + len(example) - 1
            if not re.fullmatch(form, written := line[column - 1 : last]):
                return (
                    f"the {name} in columns {column} to {last} of line {number} is '{written}', "
                    f"which is not a possible number there; one is '{example}'"
                )
    return "a column between two fields is not a space, or the epoch or the orbit is impossible"
