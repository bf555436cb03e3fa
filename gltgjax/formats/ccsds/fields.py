"""A block of keywords, read as numbers and epochs with errors that name the line."""

import math
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from gltgjax.core.text import UNREADABLE, excerpt, printable
from gltgjax.environment.dates import EpochError
from gltgjax.environment.time import SCALES, parse_epochs
from gltgjax.formats.ccsds.centers import center_from_ccsds
from gltgjax.formats.ccsds.keywords import COVARIANCE, METADATA, UNITS
from gltgjax.formats.units import ending, factors

_NUMBER_SPELLINGS = str.maketrans("dD−", "ee-")  # Fortran's exponent, and a word processor's minus
_LARGEST = 1e30  # so that products of a file's numbers cannot overflow


def fault(line: int, cause: str) -> ValueError:
    """The error for something wrong in a line."""
    return ValueError(f"line {line}: {cause}")


def to_number(line: int, word: str, what: str) -> float:
    """The finite number that `word` spells."""
    try:
        value = float(word)
    except ValueError:
        try:
            value = float(word.translate(_NUMBER_SPELLINGS))
        except ValueError:
            value = math.nan
    if not abs(value) < _LARGEST:
        hint = "; use a decimal point and no commas" if "," in word else ""
        raise fault(line, f"{what} must be a finite number, not {excerpt(word)}{hint}")
    return value


def to_numbers(lines: Sequence[int], rows: Sequence[Sequence[Any]]) -> np.ndarray:
    """As `to_number`, for rows of equal length."""
    try:
        values = np.array(rows, float)
        if (np.abs(values) < _LARGEST).all():
            return values
    except ValueError:
        pass
    return np.array(
        [[to_number(n, word, "each value") for word in row] for n, row in zip(lines, rows, strict=True)]
    )


def to_epochs(lines: Sequence[int], texts: Sequence[str], system: str) -> np.ndarray:
    """TDB seconds past J2000; NaN if the time `system` cannot be converted."""
    if system not in SCALES:
        return np.full(len(texts), np.nan)
    try:
        # In CCSDS a final Z only ends the epoch, and does not mean UTC.
        return parse_epochs([text.rstrip("Zz") for text in texts], system)
    except EpochError as error:
        raise fault(lines[error.index], str(error)) from None


def symmetric(triangle: Sequence[float]) -> np.ndarray:
    """The 6×6 matrix with this lower triangle."""
    matrix = np.zeros((6, 6))
    matrix[np.tril_indices(6)] = triangle
    return matrix + np.tril(matrix, -1).T


class Fields:
    """The keywords of a block that begins at `line`, in any order."""

    def __init__(self, line: int) -> None:
        self.line = line
        self.entries: dict[str, tuple[int, str]] = {}

    def __contains__(self, keyword: str) -> bool:
        return keyword in self.entries

    def add(self, line: int, keyword: str, value: str) -> None:
        """Take in a keyword. One with no value counts as absent; one with two values is an error."""
        if value and self.entries.setdefault(keyword, (line, value))[1] != value:
            first = self.entries[keyword][0]
            raise fault(line, f"{printable(keyword)} was already given another value in line {first}")

    def entry(self, keyword: str) -> tuple[int, str]:
        """The line and the value of a keyword that must be there."""
        if keyword not in self.entries:
            raise fault(self.line, f"the block that begins here has no {keyword}")
        return self.entries[keyword]

    def text(self, keyword: str) -> str:
        """A value as it was written."""
        return self.entry(keyword)[1]

    def name(self, keyword: str) -> str:
        """The name of a frame, a body or a time system, in capitals and safe to print."""
        line, text = self.entry(keyword)
        if UNREADABLE in text:
            raise fault(line, f"{keyword} is in an unknown code page; save the file as UTF-8")
        return printable(unicodedata.normalize("NFKC", text[:80])).upper()

    def number(self, keyword: str) -> float:
        """A value in the standard's unit."""
        line, text = self.entry(keyword)
        word, bracket, unit = text.partition("[")
        value = to_number(line, word, keyword)
        if not bracket:
            return value
        standard = UNITS.get(keyword, "")
        sizes = {"": 1.0} | (factors(standard) if standard else {"n_a": 1.0})
        unit = ending(unit.removesuffix("]").replace(" ", "").lower())
        if unit not in sizes:
            raise fault(line, f"{keyword} must be in [{standard}], not {excerpt(text)}")
        return value * sizes[unit]

    def epoch(self, keyword: str, system: str) -> float:
        """An epoch in the time `system`, as TDB seconds past J2000."""
        line, text = self.entry(keyword)
        return float(to_epochs([line], [text], system)[0])

    def covariance(self) -> np.ndarray:
        """The matrix that is given by keywords."""
        return symmetric([self.number(keyword) for keyword in COVARIANCE])

    def setting(self) -> dict[str, Any]:
        """The fields that an `Opm` and a `Segment` have in common."""
        system = self.name("TIME_SYSTEM")
        metadata = {keyword: printable(self.text(keyword)) for keyword in METADATA if keyword in self}
        return {
            "center": center_from_ccsds(self.name("CENTER_NAME")),
            "frame": self.name("REF_FRAME"),
            "frame_epoch": self.epoch("REF_FRAME_EPOCH", system) if "REF_FRAME_EPOCH" in self else None,
            "metadata": metadata | {"TIME_SYSTEM": system},
        }
