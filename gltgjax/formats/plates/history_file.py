"""GMAT's plate-normal history file."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from gltgjax.core.messages import unknown, within
from gltgjax.core.text import FilePath, excerpt, printable, read_text
from gltgjax.environment.bodies import ECLIPTIC_POLE
from gltgjax.environment.time import parse_epoch
from gltgjax.forces.solar.history import MAX_ROWS, History, RowError
from gltgjax.formats.plates.description import number

_KEYS = ("Start_Epoch", "Coordinate_System", "Interpolation_Method")
_ECLIPTIC = np.array([[1.0, 0.0, 0.0], np.cross(ECLIPTIC_POLE, [1.0, 0.0, 0.0]), ECLIPTIC_POLE])
_AXES = {"mj2000eq": np.eye(3), "icrf": np.eye(3), "mj2000ec": _ECLIPTIC}


def inertial_axes(system: str, created: Mapping[str, str]) -> np.ndarray:
    """The axes of a GMAT coordinate system, as rows. `created` gives the `Axes` of a script's own."""
    kind = created.get(system, system).lower()
    for ending, axes in _AXES.items():
        if kind.endswith(ending):
            return axes
    raise ValueError(f"the coordinate system {excerpt(system)} does not have MJ2000Eq, MJ2000Ec or ICRF axes")


def read_history(path: FilePath, systems: Mapping[str, str] | None = None) -> History:
    """The normals in a history file. `systems` gives the `Axes` of coordinate systems that it may name."""
    text = read_text(path)
    with within(path):
        return dataclasses.replace(_parse(text, systems or {}), source=printable(path))


def _parse(text: str, systems: Mapping[str, str]) -> History:
    header: dict[str, tuple[int, str]] = {}
    rows: list[list[float]] = []
    places = []
    for place, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("%")[0].partition("#")[0].strip()
        if not line:
            continue
        try:
            if "=" in line and not rows:
                key, value = _header_line(line, header)
                header[key] = place, value
            elif len(rows) < MAX_ROWS:
                rows.append(_row(line))
                places.append(place)
            else:
                raise ValueError(f"a history may have at most {MAX_ROWS:,} rows")
        except ValueError as error:
            raise ValueError(f"line {place}: {error}") from None

    for key in _KEYS[:2]:
        if key not in header:
            raise ValueError(f"the header has no line '{key} = ...'")
    place, value = header["Start_Epoch"]
    with within(f"line {place}"):
        epoch = parse_epoch(value)
    place, value = header["Coordinate_System"]
    with within(f"line {place}"):
        axes = None if value.lower() == "fixedinbody" else inertial_axes(value, systems)
    table = np.reshape(rows, (-1, 4))
    try:
        return History.of_normals(epoch, table[:, 0], table[:, 1:], axes=axes)
    except RowError as error:
        raise ValueError(f"line {places[error.row]} {error.cause}") from None


def _header_line(line: str, earlier: Mapping[str, object]) -> tuple[str, str]:
    word, _, value = line.partition("=")
    key = next((key for key in _KEYS if key.lower() == word.strip().lower()), None)
    value = value.strip().removesuffix(";").strip().strip("'\"‘’“”").strip()
    if key is None:
        raise unknown("keyword", word.strip(), _KEYS)
    if key in earlier:
        raise ValueError(f"{key} is given twice")
    if key == "Interpolation_Method" and value.lower() != "linear":
        raise ValueError(f"Interpolation_Method must be Linear, not {excerpt(value)}")
    return key, value


def _row(line: str) -> list[float]:
    """A time and a normal. Commas separate only a row of exactly four, so that "0,9" is never two numbers."""
    fields = line.split(",")
    if len(fields) != 4 or any(re.search(r"\S\s+\S|;", field) for field in fields):
        fields = line.split()
    if len(fields) < 4:
        raise ValueError(f"a row needs a time and three components, with spaces between, not {excerpt(line)}")
    return [number(field) for field in fields[:4]]
