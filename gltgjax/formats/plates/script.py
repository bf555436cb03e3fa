"""The resources that a GMAT script creates, and the text assigned to their fields."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from gltgjax.core.messages import within
from gltgjax.core.text import excerpt, printable, read_text
from gltgjax.formats.plates.description import beside

MAX_INCLUDES = 32
MAX_LINES = 200_000

_QUOTES = str.maketrans('‘’“”"', "'''''")
_CODE = re.compile(r"(?:[^%']+|'[^']*'?)*+")
_STATEMENT = re.compile(r"(?:[^;'\[]+|'[^']*'?|\[[^\]]*\]?)++")
_ASSIGNMENT = re.compile(r"(\w+)(?:\.([\w.()]+))?\s*=(.*)", re.DOTALL)


class Setting(NamedTuple):
    """A field's value without quotes, the line that sets it, and the folder of that line's file."""

    text: str
    place: str
    folder: Path


@dataclass
class Resource:
    """`kind` is in lower case, and is empty for a name that is assigned to but never created."""

    kind: str
    place: str
    fields: dict[str, Setting] = field(default_factory=dict)


class Script:
    """What comes before `BeginMissionSequence`, with the `files` that it includes."""

    def __init__(self, text: str, folder: Path) -> None:
        self.resources: dict[str, Resource] = {}
        self.files: dict[str, Path] = {}
        self._includes = 0
        self._read(text, folder, "")

    def of_kind(self, kind: str) -> dict[str, Resource]:
        return {name: resource for name, resource in self.resources.items() if resource.kind == kind}

    def _read(self, text: str, folder: Path, label: str) -> bool:
        """Take in one file; False once the mission sequence has begun."""
        for line, statement in _statements(text):
            place, (word, *rest) = f"line {line}{label}", statement.split(maxsplit=1)
            if word.lower() == "beginmissionsequence":
                return False
            if word.lower() == "#include":
                with within(place):
                    name = "".join(rest).strip("' ")
                    included = self._include(folder, name)
                if not self._read(included, self.files[name].parent, f" of {printable(name)}"):
                    return False
            elif word.lower() == "create":
                self._create("".join(rest), place)
            else:
                self._assign("".join(rest) if word.lower() == "gmat" else statement, place, folder)
        return True

    def _include(self, folder: Path, name: str) -> str:
        self._includes += 1
        if self._includes > MAX_INCLUDES:
            raise ValueError(f"more than {MAX_INCLUDES} files are included; does one include itself?")
        self.files[name] = beside(folder, name)
        return read_text(self.files[name])

    def _create(self, words: str, place: str) -> None:
        kind, *names = words.replace(",", " ").split() or [""]
        for name in names:
            resource = self.resources.setdefault(name, Resource("", place))
            if kind.lower() == "plate" and (resource.kind or not re.fullmatch(r"\w+", name)):
                cause = f"was created already, on {resource.place}" if resource.kind else "is not a name"
                raise ValueError(f"{place}: {excerpt(name)} {cause}")
            resource.kind, resource.place = kind.lower(), place

    def _assign(self, statement: str, place: str, folder: Path) -> None:
        found = _ASSIGNMENT.fullmatch(statement)
        if not found:
            owner = self.resources.get(re.split(r"\W", statement, maxsplit=1)[0])
            if owner is not None and owner.kind in ("plate", "spacecraft"):
                raise ValueError(f"{place}: {excerpt(statement)} is not of the form 'Name.Field = value'")
            return
        name, key, value = found[1], found[2], found[3].strip().strip("'").strip()
        fields = self.resources.setdefault(name, Resource("", place)).fields
        if key is None:
            if value in self.resources:
                fields.update(self.resources[value].fields)
            return
        if key.lower() == "addplates" and "addplates" in fields:
            value = f"{fields['addplates'].text} {value}"
        fields[key.lower()] = Setting(value, place, folder)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement and its first line, without comments, and with lines joined at "..."."""
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"a script may have at most {MAX_LINES:,} lines")
    first, parts = 0, []
    for line, whole in enumerate([*text.translate(_QUOTES).split("\n"), ""], 1):
        code = "".join(_CODE.findall(whole)[:1]).strip()
        first = first or line
        parts.append(code.removesuffix("..."))
        if not code.endswith("..."):
            for statement in _STATEMENT.findall(" ".join(parts)):
                if statement.strip():
                    yield first, statement.strip()
            first, parts = 0, []
