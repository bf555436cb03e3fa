"""KVN and XML, reduced to one stream of keywords, values and rows of numbers."""

import difflib
import functools
import re
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

from gltgjax.core.text import excerpt
from gltgjax.formats.ccsds.fields import Fields, fault
from gltgjax.formats.ccsds.keywords import ACCELERATION, MARKERS, STATE, USED

# (line, keyword, value). A unit follows its value in brackets. A row's value is the list of its words.
Token = tuple[int, str, Any]
ROW = "row"
VERSION = re.compile(r"CCSDS_(\w+)_VERS")

_PIECE = 2**20  # characters that are split at a time
_LONGEST_LINE = 100_000
_DEEPEST = 50
_ASSIGNMENT = re.compile(r"([A-Za-z]\w{0,99})\s*=(.*)", re.ASCII | re.DOTALL)
_FREE_TEXT = ("COMMENT", "OBJECT_NAME", "OBJECT_ID")
_XML_BLOCKS = {"METADATA": "META", "COVARIANCEMATRIX": "COVARIANCE"}


def tokens(text: str, used: frozenset[str] = USED) -> Iterator[Token]:
    """The tokens of a message in either syntax. Keywords that are not among the `used` are left out."""
    tag = re.match(r"\s*<", text)
    return _Xml(used).tokens(text, tag.end() - 1) if tag else _kvn(text, used)


def _kvn(text: str, used: frozenset[str]) -> Iterator[Token]:
    for number, line in enumerate(_lines(text), 1):
        if len(line) > _LONGEST_LINE:
            raise fault(number, f"it is longer than the limit of {_LONGEST_LINE:,} characters")
        words = line.split()
        if not words or line[0] == "#":
            continue
        first = words[0].upper()
        if first.startswith("COMMENT"):
            yield number, "COMMENT", line.strip()[len("COMMENT") :].lstrip(" \t=")
        elif "=" not in line:
            yield (number, first, "") if first in MARKERS and len(words) == 1 else (number, ROW, words)
        elif found := _ASSIGNMENT.fullmatch(" ".join(words)):
            yield from _assignment(number, found[1].upper(), found[2].strip(), used)
        else:
            raise fault(number, f"expected KEYWORD = value, not {excerpt(line)}")


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _PIECE)
        stop = len(text) if stop < 0 else stop
        yield from text[start:stop].split("\n")
        start = stop + 1


def _assignment(line: int, keyword: str, value: str, used: frozenset[str]) -> Iterator[Token]:
    keyword = keyword.replace("USABLE", "USEABLE")
    if keyword in used or VERSION.fullmatch(keyword):
        if keyword not in _FREE_TEXT:
            value = value.partition(" #")[0].strip("\"' ")  # habits from other formats
        yield line, keyword, value
    elif keyword not in ACCELERATION and (meant := _resembled(keyword, used)):
        raise fault(line, f"unknown keyword {excerpt(keyword)}; did you mean {meant}?")


@functools.lru_cache(maxsize=256)
def _resembled(keyword: str, used: frozenset[str]) -> str | None:
    """A misspelt keyword must not be skipped as an agency's own would be."""
    return next(iter(difflib.get_close_matches(keyword[:100], used, n=1, cutoff=0.88)), None)


@functools.lru_cache(maxsize=256)
def _local_name(tag: str) -> str:
    return tag.rpartition(":")[2].upper()


class _Xml:
    """A streaming reader, in which each element without children is a keyword."""

    def __init__(self, used: frozenset[str]) -> None:
        self.used = used
        self.parser = expat.ParserCreate("utf-8")  # the text is decoded already, whatever it declares
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.EntityDeclHandler = self.parser.SkippedEntityHandler = self.refuse_entity
        self.text: list[str] = []
        self.parser.CharacterDataHandler = self.text.append
        self.found: list[Token] = []
        self.unit: str | None = None  # None unless the open element has no children so far
        self.row: Fields | None = None
        self.ephemeris = False
        self.depth = self.skipped = 0

    def tokens(self, text: str, start: int) -> Iterator[Token]:
        self.skipped = text.count("\n", 0, start)
        for at in range(start, len(text), _PIECE):
            try:
                self.parser.Parse(text[at : at + _PIECE].encode(), at + _PIECE >= len(text))
            except expat.ExpatError as error:
                cause = expat.ErrorString(error.code)
                raise fault(
                    error.lineno + self.skipped, f"the XML is damaged or cut short: {cause}"
                ) from None
            yield from self.found
            self.found.clear()

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.text.clear()
        self.unit = attributes.get("units") or attributes.get("UNITS", "")
        if self.row is not None:
            return
        name, line = _local_name(tag), self.parser.CurrentLineNumber + self.skipped
        self.depth += 1
        if self.depth > _DEEPEST:
            raise fault(line, "the XML is nested too deeply")
        if name == "STATEVECTOR" and self.ephemeris:
            self.row = Fields(line)
        elif name in _XML_BLOCKS:
            self.found.append((line, f"{_XML_BLOCKS[name]}_START", ""))
        elif name in ("OPM", "OEM", "OMM") or VERSION.fullmatch(attributes.get("id", "")):
            version = attributes.get("version") or attributes.get("VERSION", "")
            self.found.append((line, f"CCSDS_{name}_VERS", version))
            self.ephemeris = name == "OEM"

    def end(self, tag: str) -> None:
        name, line = _local_name(tag), self.parser.CurrentLineNumber + self.skipped
        value = "".join(self.text).strip() if self.unit is not None else ""
        if len(value) > _LONGEST_LINE:
            raise fault(line, f"a value is longer than the limit of {_LONGEST_LINE:,} characters")
        if value and self.unit and self.unit != STATE.get(name):
            value += f" [{self.unit}]"
        self.unit = None
        if self.row is not None and name != "STATEVECTOR":
            if name != "COMMENT":
                self.row.add(line, name, value)
            return
        self.depth -= 1
        if self.row is not None:
            self.found.append((self.row.line, ROW, [self.row.text("EPOCH"), *map(self.row.number, STATE)]))
            self.row = None
        elif name in _XML_BLOCKS:
            self.found.append((line, f"{_XML_BLOCKS[name]}_STOP", ""))
        elif value:
            self.found.extend(_assignment(line, name, " ".join(value.split()), self.used))

    def refuse_entity(self, name: str, *_: object) -> None:
        line = self.parser.CurrentLineNumber + self.skipped
        raise fault(line, f"XML entities, such as {excerpt(name)}, are not expanded")
