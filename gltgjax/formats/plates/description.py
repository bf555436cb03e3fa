"""What a plate file says, before it is built into a spacecraft, and what its readers share."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from gltgjax.core.text import excerpt
from gltgjax.forces.solar.attitude import Attitude
from gltgjax.forces.solar.plates import Panel, Plate

_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)


class Description(NamedTuple):
    """The arguments of `Spacecraft`, the step of a shadow table if one is wanted, and the files named."""

    plates: list[Plate]
    panels: list[Panel]
    attitude: Attitude | None
    files: dict[str, Path]
    cp: float = 1.0
    self_shadowing: bool = True
    table_step_deg: float | None = None


def number(text: str) -> float:
    """A decimal number as people and Fortran write it; not "nan", "1_0" or "1,5"."""
    plain = text.strip().replace("−", "-")
    if not _NUMBER.fullmatch(plain):
        hint = "; write it with a decimal point and no commas" if re.search(r"\d,\d", text) else ""
        raise ValueError(f"{excerpt(text)} is not a number{hint}")
    return float(plain.lower().replace("d", "e"))


def beside(folder: Path, name: str) -> Path:
    """The file that another, in `folder`, calls `name`, which may have been typed on Windows."""
    if not name.strip():
        raise ValueError("the file name is empty")
    return folder / os.path.expanduser(name.strip().replace("\\", "/"))
