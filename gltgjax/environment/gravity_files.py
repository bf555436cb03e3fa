"""Reading a gravity field from an ICGEM `.gfc`, a GMAT `.cof` or a PDS SHADR `.tab` file."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gltgjax.core.messages import within
from gltgjax.core.text import FilePath, excerpt, read_text
from gltgjax.environment.bodies import Body
from gltgjax.environment.varying_fields import CHANGES, TermsAt

_SIZE_LIMIT = 512 * 2**20  # bytes; twice the whole of EGM2008
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_LARGEST = 0.05  # of any coefficient from degree 2; Saturn's C20 is -0.007
_C20 = {"Earth": -4.842e-4, "Moon": -9.09e-5, "Mars": -8.75e-4}
_UNNORMALISED = "its coefficients are not fully normalised"

# A file does not name its axes, but C22 + i S22 of Mars tells them. This is that of the field MGS85F, in the
# IAU's axes of 1991. Their prime meridian has W = 176.868° at J2000, and that of later axes 176.630°.
_MARS_22_OF_1991 = -8.4316e-5 + 4.9687e-5j
_MARS_MERIDIAN_SHIFT = math.radians(176.868 - 176.630)


class Field(NamedTuple):
    """`mu` (km³/s²), the reference `radius` (km), and fully normalised `c` and `s` by degree and order.

    `notes` are sentences for the user on what was done to the file's coefficients.
    """

    mu: float
    radius: float
    c: np.ndarray
    s: np.ndarray
    tide_system: str
    notes: tuple[str, ...] = ()


class _Header(NamedTuple):
    mu: float
    radius: float
    degree: int
    order: int
    tide_system: str = "unknown"


_Rows = Iterable[tuple[str, str, list[str]]]
"""Each line of coefficients, with ICGEM's keyword for its kind and its words from the degree on."""


def read_field(path: FilePath, body: Body, degree: int, order: int, t: float = 0.0) -> Field:
    """The field of `body` to `degree` and `order`, from a file whose format is told by what it holds.

    A field that varies is taken at the time `t` (TDB seconds past J2000). Degree 1 is left out, as the origin
    is the centre of mass. A file that is damaged, too short, unnormalised, of other dates or of another body
    raises `ValueError`.
    """
    text = read_text(path, limit=_SIZE_LIMIT).replace("\N{MINUS SIGN}", "-")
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
        tells_axes = body.name == "Mars" and order > 0 and min(degree, header.order) >= 2
        unended = text.rpartition("\n")[2].lstrip()
        c, s = _coefficients(rows, degree, max(order, 2) if tells_axes else order, unended, TermsAt(t))
        if degree >= 2 and abs(c[2, 0] / _C20.get(body.name, math.inf) - math.sqrt(5)) < 0.1:
            raise ValueError(f"{_UNNORMALISED}: C20 is {c[2, 0]:.4g}, which is -J2")
    field = Field(header.mu, header.radius, c, s, header.tide_system)
    if tells_axes:
        field = _in_present_axes_of_mars(field)
    return field._replace(c=field.c[:, : order + 1], s=field.s[:, : order + 1])


def _in_present_axes_of_mars(field: Field) -> Field:
    """The field, turned about the pole if its term of degree and order 2 is where the axes of 1991 put it."""
    terms = field.c + 1j * field.s
    ratio = terms[2, 2] / _MARS_22_OF_1991
    if not (abs(abs(ratio) - 1) < 0.02 and abs(np.angle(ratio) / 2) < _MARS_MERIDIAN_SHIFT / 3):
        return field
    terms = terms * np.exp(1j * _MARS_MERIDIAN_SHIFT * np.arange(terms.shape[1]))
    note = (
        "By its C22 and S22, the field of Mars is in the IAU's axes of 1991. "
        f"It was turned by {math.degrees(_MARS_MERIDIAN_SHIFT):.3f}° about the pole, into those of 2015."
    )
    return field._replace(c=terms.real, s=terms.imag, notes=(note,))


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
    keys = _icgem_keywords(head)
    if missing := [key for key in ("gravity_constant", "radius", "max_degree") if key not in keys]:
        raise ValueError(f"its header has no {missing[0]}")
    if (product := keys.get("product_type", "gravity_field")) != "gravity_field":
        raise ValueError(f"its product_type is {excerpt(product)}, not gravity_field")
    if (norm := keys.get("norm", "fully_normalized")) != "fully_normalized":
        raise ValueError(f"{_UNNORMALISED}: its norm is {excerpt(norm)}")
    mu, radius, degree = (_number(keys[key]) for key in ("gravity_constant", "radius", "max_degree"))
    header = _Header(mu / 1e9, radius / 1e3, int(degree), int(degree), keys.get("tide_system", "unknown"))
    return header, _icgem_rows(lines)


def _icgem_keywords(head: str) -> dict[str, str]:
    """The header's values. Free text comes first, and older files have no begin_of_head to end it."""
    head = re.split(r"^\s*begin_of_head", head.lower(), flags=re.MULTILINE)[-1]
    head = re.sub(r"\b(fully|zero|mean|tide)[- ](?=normal|tide|free)", r"\1_", head)
    keys = {}
    for words in map(str.split, head.replace("normalised", "normalized").split("\n")):
        if len(words) < 2:
            continue
        key, value, *comment = words
        is_sentence = comment and "_" not in key and not re.fullmatch(r"[-+.\d].*|\w*normalized", value)
        if not is_sentence:
            keys["gravity_constant" if key.endswith("_gravity_constant") else key] = value
    return keys


def _icgem_rows(lines: Iterator[str]) -> _Rows:
    """A line with an unknown keyword is a comment."""
    for line in lines:
        key, *words = line.split()
        if key.lower() in ("gfc", "gfct", *CHANGES):
            yield line, key.lower(), words


def _gmat(head: str, first: str, lines: Iterator[str]) -> tuple[_Header, _Rows]:
    def words(line: str) -> list[str]:
        """Fields are in fixed columns, so they touch where a degree has three digits or S has a sign."""
        return re.findall(rf"{_NUMBER}|\S+", re.sub(r"^\s*(\d{1,3})(\d{3})(?=\s)", r"\1 \2", line))

    if len(numbers := words(first[8:])) < 5:
        raise ValueError(f"{excerpt(first)} should give the degree, the order, a flag, GM and the radius")
    degree, order, _, mu, radius, *scale = map(_number, numbers)
    if scale not in ([], [1.0]):
        raise ValueError(f"{_UNNORMALISED}: POTFIELD ends in {scale[-1]:g}, not 1")
    rows = ((line, "gfc", words(line[6:])) for line in lines if line.upper().startswith("RECOEF"))
    return _Header(mu / 1e9, radius / 1e3, int(degree), int(order)), rows


def _pds(head: str, first: str, lines: Iterator[str]) -> tuple[_Header, _Rows]:
    radius, mu, _, degree, order, normalised, *reference = map(_number, first.split(",")[:8])
    if normalised != 1:
        raise ValueError(f"{_UNNORMALISED}: its normalisation state is {normalised:g}, not 1")
    if any(reference):
        raise ValueError(f"its reference longitude and latitude are {reference}; only zeros can be read")
    unit = 1e3 if radius > 1e6 else 1.0  # the standard has kilometres, but some files have metres
    header = _Header(mu / unit**3, radius / unit, int(degree), int(order))
    rows = (line for line in lines if line.strip(", ") and not line.startswith("#"))
    return header, ((line, "gfc", [word.strip() for word in line.split(",")]) for line in rows)


def _coefficients(rows: _Rows, degree: int, order: int, unended: str, terms: TermsAt) -> np.ndarray:
    """C and S. `unended` is what follows the file's last line end, where a number may have been cut."""
    table = np.tril(np.full((2, degree + 1, order + 1), np.nan))
    changes = np.zeros_like(table)
    for line, key, words in rows:
        if words and words[0].isdecimal() and int(words[0]) > degree:
            continue
        n, m, c, s = _row(line, words)
        if m > order or n < 2:
            continue
        if line == unended and _may_be_cut(words):
            raise ValueError(
                f"its last line, {excerpt(line)}, looks cut short; if it is whole, add a line end"
            )
        weight = 1.0 if key == "gfc" else terms.weight(key, (n, m), words[4:], line)
        if weight is None:
            continue
        if key in CHANGES:
            changes[:, n, m] += weight * c, weight * s
        elif np.isnan(table[0, n, m]):
            table[:, n, m] = c, s
        else:
            raise ValueError(f"it has two rows of degree {n} and order {m}")
    table[:, :2] = 0.0
    table[0, 0, 0] = 1.0
    if (absent := np.argwhere(np.isnan(table[0]))).size:
        n, m = absent[0].tolist()
        raise ValueError(
            f"it has no row of degree {n} and order {m}{terms.coverage((n, m)) or '; is it cut short?'}"
        )
    return table + changes


def _row(line: str, words: list[str]) -> tuple[int, int, float, float]:
    """The degree, the order, C and S. Where the order is 0, GMAT leaves S out."""
    if len(words) == 3 and words[1] == "0":
        words = [*words, "0"]
    if len(words) < 4 or not all(map(str.isdecimal, words[:2])) or int(words[1]) > int(words[0]):
        raise ValueError(f"{excerpt(line)} is not a degree, an order, C and S; is the file cut short?")
    n, m, c, s = int(words[0]), int(words[1]), _number(words[2]), _number(words[3])
    if max(abs(c), abs(s)) > _LARGEST and (n, c) != (0, 1):
        raise ValueError(f"{excerpt(line)} has a coefficient that no gravity field has")
    return n, m, c, s


def _may_be_cut(words: list[str]) -> bool:
    """Whether a row ends in a coefficient that is written shorter than a whole one would be."""
    if len(words) == 3:
        return _exponent(words[2]) < len("e-06")
    if len(words) > 4 or int(words[1]) == 0:  # an S of order 0 has no effect
        return False
    c, s = words[2:]
    if _exponent(c) or _exponent(s):
        return _exponent(s) < _exponent(c)
    return len(s.lstrip("+-")) < len(c.lstrip("+-"))


def _number(word: str) -> float:
    number = float(re.sub("[dD]", "e", word)) if re.fullmatch(_NUMBER, word.strip()) else math.nan
    if not math.isfinite(number):
        raise ValueError(f"{excerpt(word)} is not a number")
    return number


def _exponent(word: str) -> int:
    """The length of a number's exponent, as it is written."""
    return len(word.lstrip("+-.0123456789"))
