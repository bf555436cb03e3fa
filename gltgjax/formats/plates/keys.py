"""Taking typed values from a parsed TOML table, with messages that name the key."""

import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gltgjax.formats.plates.description import unknown
from gltgjax.formats.text import printable

Units = Mapping[str, float]

LENGTH = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
AREA = {"m2": 1.0, "cm2": 1e-4}
TIME = {"s": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
ANGLE = {"deg": np.pi / 180, "rad": 1.0}


class Keys:
    """A table that may hold the keys `plain`, and those of `measured` with one of their units appended."""

    def __init__(self, table: Any, plain: Iterable[str], measured: Mapping[str, Units] | None = None) -> None:
        if not isinstance(table, Mapping):
            raise ValueError(f"a table of keys is needed, not {shown(table)}")
        self._table, self._measured = table, measured or {}
        allowed = [*plain, *(f"{stem}_{unit}" for stem, units in self._measured.items() for unit in units)]
        for key in table:
            if key not in allowed:
                raise unknown("key", str(key), allowed)

    def __contains__(self, stem: str) -> bool:
        return self._find(stem)[0] in self._table

    def raw(self, key: str, default: Any = None) -> Any:
        return self._table.get(key, default)

    def texts(self, *keys: str) -> dict[str, Any]:
        """Those of `keys` that are given, each of which must be text."""
        found = {key: self._table[key] for key in keys if key in self._table}
        for key, value in found.items():
            if not isinstance(value, str):
                raise ValueError(f"{key} must be text in quotes, not {shown(value)}")
        return found

    def tables(self, key: str) -> list[Any]:
        value = self._table.get(key, [])
        if not isinstance(value, list | tuple):
            raise ValueError(f"{key} must be a list of tables; head each with [[{key}]], in double brackets")
        return list(value)

    def numbers(self, **ranks: int) -> dict[str, Any]:
        """Those that are given: numbers (rank 0), lists (1) or lists of lists (2), in m, s and rad."""
        return {stem: self.required(stem, rank) for stem, rank in ranks.items() if stem in self}

    def required(self, stem: str, rank: int) -> Any:
        key, factor = self._find(stem)
        if key not in self._table:
            raise ValueError(f"{key} is missing")
        value = self._table[key]
        try:
            if _is_numeric(value, rank):
                return factor * np.array(value, dtype=float)[()]
        except (ValueError, OverflowError):
            pass
        wanted = ("a number", "a list of numbers", "a list of equally long lists of numbers")[rank]
        raise ValueError(f"{key} must be {wanted}, not {shown(value)}")

    def _find(self, stem: str) -> tuple[str, float]:
        options = [(f"{stem}_{unit}", factor) for unit, factor in self._measured.get(stem, {}).items()]
        given = [option for option in options if option[0] in self._table]
        if len(given) > 1:
            raise ValueError(f"give only one of {given[0][0]} and {given[1][0]}")
        return (given or options or [(stem, 1.0)])[0]


def shown(value: Any) -> str:
    """A user's value for a message, cut short if it is long."""
    return printable(reprlib.repr(value))


def _is_numeric(value: Any, rank: int) -> bool:
    if rank:
        is_list = isinstance(value, list | tuple) or np.ndim(value) > 0
        return is_list and all(_is_numeric(item, rank - 1) for item in value)
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)
