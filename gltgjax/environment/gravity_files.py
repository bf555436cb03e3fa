"""Reading a gravity field from an ICGEM `.gfc`, a GMAT `.cof` or a PDS SHADR `.tab` file."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gltgjax.core.messages import within
from gltgjax.core.text import FilePath, excerpt, read_text
from gltgjax.environment.bodies import Body

_SIZE_LIMIT = 512 * 2**20  # bytes; twice the whole of EGM2008
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_LARGEST = 0.05  # of any coefficient from degree 2; Saturn's C20 is -0.007
_C20 = {"Earth": -4.842e-4, "Moon": -9.09e-5, "Mars": -8.75e-4}
_UNNORMALISED = "its coefficients are not fully normalised"


class Field(NamedTuple):
    """`mu` (km³/s²), the reference `radius` (km), and fully normalised `c` and `s` by degree and order."""

    mu: float
    radius: float
    c: np.ndarray
    s: np.ndarray
    tide_system: str


class _Header(NamedTuple):
    mu: float
    radius: float
    degree: int
    order: int
    tide_system: str = "unknown"


_Rows = Iterable[tuple[str, list[str]]]
"""Each line of coefficients, with its words from the degree on."""


def read_field(path: FilePath, body: Body, degree: int, order: int) -> Field:
    """The field of `body` to `degree` and `order`, from a file whose format is told by what it holds.

    Degree 1 is left out, as the origin is the centre of mass. A file that is damaged, too short,
    unnormalised, dependent on time or of another body raises `ValueError`.
    """
    text = read_text(path, limit=_SIZE_LIMIT)
    with within(path):
        header, rows = _parts(text)
        if not (abs(header.mu / body.mu - 1) < 0.01 and abs(header.radius / body.radius - 1) < 0.05):
            raise ValueError(
                f"its GM of {header.mu:.9g} km³/s² and radius of {header.radius:.9g} km are not those of "
                f"{body.name}, {body.mu:.9g} and {body.radius:.9g}"
            )
        if degree > header.degree or order > header.order:
            raise ValueError(
                f"it goes to degree {header.degree} and order {header.order}, not to {degree} and {order}"
            )
        c, s = _coefficients(rows, degree, order, text.rpartition("\n")[2])
        if degree >= 2 and abs(c[2, 0] / _C20.get(body.name, math.inf) - math.sqrt(5)) < 0.1:
            raise ValueError(f"{_UNNORMALISED}: C20 is {c[2, 0]:.4g}, which is -J2")
    return Field(header.mu, header.radius, c, s, header.tide_system)


def _parts(text: str) -> tuple[_Header, _Rows]:
    for start, reader in (
        (r"end_of_head.*", _icgem),
        (r"POTFIELD.*", _gmat),
        (rf"(?:{_NUMBER}[^\S\n]*,[^\S\n]*){{7}}{_NUMBER}.*", _pds),
    ):
        if found := re.search(rf"^[^\S\n]*({start})", text, re.MULTILINE | re.IGNORECASE):
            lines = (line.strip() for line in text[found.end() :].split("\n"))
            return reader(text[: found.start()], found[1], filter(None, lines))
    raise ValueError(
        "it is no gravity field: it has neither the end_of_head of a .gfc file, the POTFIELD of a .cof file "
        "nor the first line of a .tab file, eight numbers with commas between them"
    )


def _icgem(head: str, first: str, lines: Iterator[str]) -> tuple[_Header, _Rows]:
    # Free text comes first, so the last use of a keyword is the one that counts.
    pairs = (line.lower().removeprefix("earth_").split()[:2] for line in map(str.strip, head.split("\n")))
    keys = dict(pair for pair in pairs if len(pair) == 2)
    if missing := [key for key in ("gravity_constant", "radius", "max_degree") if key not in keys]:
        raise ValueError(f"its header has no {missing[0]}")
    if (product := keys.get("product_type", "gravity_field")) != "gravity_field":
        raise ValueError(f"its product_type is {excerpt(product)}, not gravity_field")
    if (norm := keys.get("norm", "fully_normalized")) != "fully_normalized":
        raise ValueError(f"{_UNNORMALISED}: its norm is {excerpt(norm)}")

    def words(line: str) -> list[str]:
        key, *rest = line.split()
        if key.lower() in ("gfct", "trnd", "dot", "acos", "asin"):
            raise ValueError(f"it has time-dependent rows, such as {excerpt(line, 30)}; use a static field")
        return rest if key.lower() == "gfc" else []

    mu, radius, degree = (_number(keys[key]) for key in ("gravity_constant", "radius", "max_degree"))
    header = _Header(mu / 1e9, radius / 1e3, int(degree), int(degree), keys.get("tide_system", "unknown"))
    return header, ((line, words(line)) for line in lines)


def _gmat(head: str, first: str, lines: Iterator[str]) -> tuple[_Header, _Rows]:
    def words(line: str) -> list[str]:
        """Fields are in fixed columns, so they touch where a degree has three digits or S has a sign."""
        found = re.findall(rf"{_NUMBER}|\S+", re.sub(r"^\s*(\d{1,3})(\d{3})(?=\s)", r"\1 \2", line))
        return [*found, "0"] if len(found) == 3 and found[1] == "0" else found

    if len(numbers := words(first[8:])) < 5:
        raise ValueError(f"{excerpt(first)} should give the degree, the order, a flag, GM and the radius")
    degree, order, _, mu, radius, *scale = map(_number, numbers)
    if scale not in ([], [1.0]):
        raise ValueError(f"{_UNNORMALISED}: POTFIELD ends in {scale[-1]:g}, not 1")
    rows = ((line, words(line[6:])) for line in lines if line.upper().startswith("RECOEF"))
    return _Header(mu / 1e9, radius / 1e3, int(degree), int(order)), rows


def _pds(head: str, first: str, lines: Iterator[str]) -> tuple[_Header, _Rows]:
    radius, mu, _, degree, order, normalised, *reference = map(_number, first.split(",")[:8])
    if normalised != 1:
        raise ValueError(f"{_UNNORMALISED}: its normalisation state is {normalised:g}, not 1")
    if any(reference):
        raise ValueError(f"its reference longitude and latitude are {reference}; only zeros can be read")
    unit = 1e3 if radius > 1e6 else 1.0  # the standard has kilometres, but some files have metres
    header = _Header(mu / unit**3, radius / unit, int(degree), int(order))
    return header, ((line, [word.strip() for word in line.split(",")]) for line in lines)


def _coefficients(rows: _Rows, degree: int, order: int, unended: str) -> np.ndarray:
    """C and S. `unended` is what follows the file's last line end, where a number may have been cut."""
    table = np.tril(np.full((2, degree + 1, order + 1), np.nan))
    for line, words in rows:
        if words and words[0].isdecimal() and int(words[0]) > degree:
            continue
        if len(words) < 4 or not (words[0] + words[1]).isdecimal() or int(words[1]) > int(words[0]):
            raise ValueError(f"{excerpt(line)} is not a degree, an order, C and S; is the file cut short?")
        n, m, c, s = int(words[0]), int(words[1]), _number(words[2]), _number(words[3])
        if line == unended.strip() and len(words) == 4 and s and _exponent(words[3]) < _exponent(words[2]):
            raise ValueError(f"it is cut short in its last line, {excerpt(line)}")
        if max(abs(c), abs(s)) > _LARGEST and (n, c) != (0, 1):
            raise ValueError(f"{excerpt(line)} has a coefficient that no gravity field has")
        if m <= order:
            if not np.isnan(table[0, n, m]):
                raise ValueError(f"it has two rows of degree {n} and order {m}")
            table[:, n, m] = c, s
    table[:, :2] = 0.0
    table[0, 0, 0] = 1.0
    if (absent := np.argwhere(np.isnan(table[0]))).size:
        raise ValueError("it has no row of degree {} and order {}; is it cut short?".format(*absent[0]))
    return table


def _number(word: str) -> float:
    number = float(re.sub("[dD]", "e", word)) if re.fullmatch(_NUMBER, word.strip()) else math.nan
    if not math.isfinite(number):
        raise ValueError(f"{excerpt(word)} is not a number")
    return number


def _exponent(word: str) -> int:
    """The length of a number's exponent, as it is written."""
    return len(word.lstrip("+-.0123456789"))
