"""From a plate file or a GMAT script to a `Spacecraft`."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gltgjax.core.messages import within
from gltgjax.core.text import FilePath, read_text
from gltgjax.forces.solar.attitude import Attitude
from gltgjax.forces.solar.spacecraft import Spacecraft
from gltgjax.forces.solar.tabulate import tabulate_shadows
from gltgjax.formats.plates.description import Description
from gltgjax.formats.plates.gmat import describe_script
from gltgjax.formats.plates.toml_form import describe_table
from gltgjax.formats.text import read_toml

_SCRIPT_LINE = re.compile(r"^[^\S\n]*+(?:Create[^\S\n]++\w|#Include[^\S\n]++')", re.MULTILINE | re.IGNORECASE)


def read_plates(
    path: FilePath, *, spacecraft: str | None = None, attitude: Attitude | None = None
) -> Spacecraft:
    """Read a spacecraft's plates.

    Args:
        path: A TOML plate file or a GMAT script. History files are looked for beside the file that
            names them.
        spacecraft: Chooses among several in a script.
        attitude: An `Attitude` in place of the file's.

    Returns:
        The `Spacecraft`.

    Raises:
        ValueError: For any fault, with the file, the plate or line, and the cause.
    """
    description = _describe(Path(path), spacecraft, attitude is None)
    with within(path):
        return _build(description, attitude)


def plates_from(
    table: Mapping[str, Any], folder: FilePath = ".", *, attitude: Attitude | None = None
) -> Spacecraft:
    """As `read_plates`, for the TOML form already parsed. History files are looked for in `folder`."""
    return _build(describe_table(table, Path(folder)), attitude)


def files_named(path: FilePath, *, spacecraft: str | None = None) -> dict[str, Path]:
    """The other files that a plate file or a script pulls in, by the names that it uses."""
    return _describe(Path(path), spacecraft, False).files


def _describe(path: Path, spacecraft: str | None, with_attitude: bool) -> Description:
    if path.suffix.lower() != ".toml":
        text = read_text(path)
        if path.suffix.lower() == ".script" or _SCRIPT_LINE.search(text):
            with within(path):
                return describe_script(text, path.parent, spacecraft, with_attitude)
    table = read_toml(path)
    with within(path):
        if spacecraft is not None:
            raise ValueError("only a GMAT script has spacecraft to choose from")
        return describe_table(table, path.parent)


def _build(description: Description, attitude: Attitude | None) -> Spacecraft:
    craft = Spacecraft(
        description.plates,
        description.panels,
        cp=description.cp,
        attitude=description.attitude if attitude is None else attitude,
        self_shadowing=description.self_shadowing,
    )
    step = description.table_step_deg
    return craft if step is None else tabulate_shadows(craft, step)
