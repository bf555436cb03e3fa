"""Changing a scenario's TOML while keeping its comments and the user's choice of units."""

from typing import Any

import numpy as np
import tomlkit

from gltgjax.environment.time import format_epoch
from gltgjax.formats.units import spellings
from gltgjax.scenario.source import Source, at


def document_of(source: Source) -> Any:
    """The scenario as a document to edit, whose `as_string()` is its TOML."""
    return tomlkit.parse(source.text if source.path else tomlkit.dumps(source.data))


def point_to_files(document: Any, source: Source, histories: bool = True) -> None:
    """Name the scenario's files by absolute paths, and the `histories` of plates written out in it too."""
    for key, path in source.files().items():
        at(document, key[:-1])[key[-1]] = str(path.resolve())
    if histories and isinstance(table := at(document, ("spacecraft", "plates")), dict):
        for plate in (
            each for owner in [table, *table.get("panels", [])] for each in owner.get("plates", [])
        ):
            if isinstance(plate.get("history"), str):
                plate["history"] = str(source.find(plate["history"]).resolve())


def replace_value(table: Any, key: str, value: Any, t0: float = 0.0, dated: str = "") -> None:
    """Give a new value to whichever spelling of `key` a table has, or to the date that stands for it."""
    if dated in table:
        table[dated] = f"{format_epoch(t0 + value, 'TDB', 6)} TDB"
    for name, origin in ((key, 0.0), (f"{dated}_tdb_s", t0)):
        for spelling, size in spellings(name).items():
            if spelling in table:
                table[spelling] = (np.asarray(origin + value) / size).tolist()


def remove_value(table: Any, key: str) -> None:
    """Remove whichever spelling of `key` a table has."""
    for spelling in spellings(key).keys() & table.keys():
        del table[spelling]
