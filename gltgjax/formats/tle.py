"""Two-line element sets, turned into a state by SGP4."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sgp4 import api, conveniences, earth_gravity, io

from gltgjax.core.text import excerpt
from gltgjax.environment.axes import from_frame
from gltgjax.environment.time import parse_epoch

_COLUMNS = 69


class TleState(NamedTuple):
    """The `state` about the Earth, in the axes of DE440, at an `epoch` `age` seconds after the set's own."""

    epoch: float
    state: np.ndarray
    age: float
    name: str | None


def tle_state(lines: Sequence[str], epoch: float | None = None) -> TleState:
    """The state of two lines, which may follow a title, at `epoch` or else at their own.

    The mean elements are SGP4's, with the WGS 72 constants, and its result is in TEME (Vallado, Crawford,
    Hujsak and Kelso, "Revisiting Spacetrack Report #3").

    Raises:
        ValueError: A line is malformed or fails its checksum, or SGP4 has no state at that time.
    """
    *title, first, second = (line.replace("\N{NO-BREAK SPACE}", " ").strip() for line in lines)
    for number, line in enumerate((first, second), 1):
        _check(line, number)
    if first[2:7] != second[2:7]:
        raise ValueError(f"the lines are of two objects, {first[2:7]} and {second[2:7]}")
    try:
        io.twoline2rv(first, second, earth_gravity.wgs72)  # the compiled reader checks nothing
    except (ValueError, ArithmeticError, TypeError):
        raise ValueError("a field is not a possible number in its columns; copy the lines again") from None
    satellite = api.Satrec.twoline2rv(first, second)
    own = parse_epoch(conveniences.sat_epoch_datetime(satellite))
    epoch = own if epoch is None else epoch
    error, r, v = satellite.sgp4_tsince((epoch - own) / 60)
    if error or not np.isfinite([r, v]).all():
        raise ValueError(f"SGP4 has no state at that time: {api.SGP4_ERRORS.get(error, 'it is not finite')}")
    name = title[0].removeprefix("0 ") if title else None
    return TleState(epoch, from_frame("TEME", "Earth", epoch) @ np.array([*r, *v]), epoch - own, name)


def _check(line: str, number: int) -> None:
    if not line.startswith(f"{number} "):
        raise ValueError(f"line {number} must begin with {number} and a space, but is {excerpt(line)}")
    if len(line) != _COLUMNS or not line.isascii():
        raise ValueError(
            f"line {number} must have {_COLUMNS} ASCII characters, but has {len(line)}; keep all its spaces"
        )
    if line[-1] != str(checksum := io.compute_checksum(line)):
        raise ValueError(
            f"line {number} ends in the checksum {line[-1]}, but its digits give {checksum}; copy it again"
        )
