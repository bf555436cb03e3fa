"""The TOML form of a plate file."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gltgjax.environment.time import parse_epoch
from gltgjax.forces.solar.attitude import Attitude
from gltgjax.forces.solar.history import History
from gltgjax.forces.solar.plates import Panel, Plate
from gltgjax.forces.solar.spacecraft import MAX_HISTORIES, MAX_PANELS, MAX_PLATES
from gltgjax.formats.plates.description import Description, beside, unknown, within
from gltgjax.formats.plates.history_file import read_history
from gltgjax.formats.plates.keys import ANGLE, AREA, LENGTH, TIME, Keys, shown
from gltgjax.formats.text import printable, read_toml

_TOP = ("format", "name", "cp", "attitude", "self_shadowing", "table_step_deg", "plates", "panels")
_SHARES = ("specular", "diffuse", "area_coefficient", "lit_fraction")
_ATTITUDES: dict[str, tuple[Any, tuple[str, ...], dict[str, int]]] = {  # the maker, its texts and its numbers
    "nadir": (Attitude.nadir, ("body",), {"down": 1, "forward": 1}),
    "inertial": (Attitude.inertial, (), {"inertial_to_body": 2}),
    "sun_pointing": (Attitude.sun_pointing, (), {"sunward": 1, "up": 1, "pole": 1}),
}


def describe_table(table: Any, folder: Path) -> Description:
    """What a parsed plate file says. Files that it names are looked for in `folder`."""
    keys = Keys(table, _TOP)
    keys.texts("name")
    if keys.numbers(format=0).get("format", 1) != 1:
        raise ValueError(f"format {keys.raw('format')} is not known; this version reads format 1")
    shadowing = keys.raw("self_shadowing", True)
    if not isinstance(shadowing, bool) and shadowing != "table":
        raise ValueError(f'self_shadowing must be true, false or "table", not {shown(shadowing)}')
    if "table_step_deg" in keys and shadowing != "table":
        raise ValueError('table_step_deg needs self_shadowing = "table"')
    if len(keys.tables("panels")) > MAX_PANELS:
        raise ValueError(f"a spacecraft may have at most {MAX_PANELS} panels")
    parts = _Parts(folder)
    plates = parts.plates(keys)
    panels = [parts.panel(panel, i) for i, panel in enumerate(keys.tables("panels"), 1)]
    if keys.raw("self_shadowing") and not parts.polygons:
        raise ValueError("self_shadowing needs plates with vertices_m, and there are none")
    attitude = attitude_from(keys.raw("attitude")) if "attitude" in keys else None
    numbers = keys.numbers(cp=0, table_step_deg=0)
    step = numbers.get("table_step_deg", 2.0) if shadowing == "table" else None
    return Description(plates, panels, attitude, parts.files, numbers.get("cp", 1.0), bool(shadowing), step)


def attitude_from(value: Any) -> Attitude:
    """The attitude that a mode's name, or a table with `mode` and its settings, stands for."""
    with within("attitude"):
        table = value if isinstance(value, Mapping) else {"mode": value}
        if "mode" not in table:
            raise ValueError(f"mode is missing; use {', '.join(_ATTITUDES)}")
        if str(table["mode"]).lower() not in _ATTITUDES:
            raise unknown("mode", str(table["mode"]), _ATTITUDES)
        make, texts, ranks = _ATTITUDES[str(table["mode"]).lower()]
        keys = Keys(table, ["mode", *texts, *ranks])
        return make(**keys.texts(*texts), **keys.numbers(**ranks))


class _Parts:
    """Reads plates and panels, counting them so that a file past a limit is refused at once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files: dict[str, Path] = {}
        self.count = self.histories = self.polygons = 0

    def panel(self, table: Any, position: int) -> Panel:
        with within(f"panel {_name(table, position)!r}"):
            keys = Keys(table, ["name", "drive", "axis", "cp", "plates"], {"hinge": LENGTH})
            settings = keys.texts("name", "drive") | keys.numbers(axis=1, hinge=1, cp=0)
            return Panel(plates=self.plates(keys), **settings | {"name": _name(table, position)})

    def plates(self, keys: Keys) -> list[Plate]:
        if self.count + len(keys.tables("plates")) > MAX_PLATES:
            raise ValueError(f"a spacecraft may have at most {MAX_PLATES:,} plates")
        return [self._plate(table) for table in keys.tables("plates")]

    def _plate(self, table: Any) -> Plate:
        self.count += 1
        name = _name(table, self.count)
        with within(f"plate {name!r}"):
            measured = {"area": AREA, "vertices": LENGTH, "pivot": LENGTH}
            keys = Keys(table, ["name", "normal", "history", *_SHARES], measured)
            keys.texts("name")
            numbers = keys.numbers(area=0, normal=1, vertices=2, pivot=1, **dict.fromkeys(_SHARES, 0))
            self.polygons += "vertices" in numbers
            history = self._history(keys.raw("history")) if "history" in keys else None
            return Plate(name=name, history=history, **numbers)

    def _history(self, value: Any) -> History:
        self.histories += 1
        if self.histories > MAX_HISTORIES:
            raise ValueError(f"a spacecraft may have at most {MAX_HISTORIES} plates with a history")
        if not isinstance(value, str):
            with within("history"):
                return _history(value)
        path = self.files[value] = beside(self.folder, value)
        if path.suffix.lower() != ".toml":
            return read_history(path)
        table = read_toml(path)
        with within(path):
            return dataclasses.replace(_history(table), source=printable(path))


def _history(table: Any) -> History:
    plain = ["epoch", "epoch_tdb_s", "normals", "inertial", "quaternions", "axis"]
    keys = Keys(table, plain, {"times": TIME, "angles": ANGLE})
    if ("epoch" in keys) == ("epoch_tdb_s" in keys):
        raise ValueError("give one of epoch and epoch_tdb_s")
    epoch = parse_epoch(keys.raw("epoch")) if "epoch" in keys else keys.required("epoch_tdb_s", 0)
    times = keys.required("times", 1)
    if sum(kind in keys for kind in ("normals", "angles", "quaternions")) != 1:
        raise ValueError("give one of normals, angles_deg and quaternions")
    for key, kind in (("axis", "angles"), ("inertial", "normals")):
        if key in keys and kind not in keys:
            raise ValueError(f"{key} goes only with {kind}")
    if "angles" in keys:
        return History.of_angles(epoch, times, keys.required("angles", 1), keys.required("axis", 1))
    if "quaternions" in keys:
        return History.of_quaternions(epoch, times, keys.required("quaternions", 2))
    inertial = keys.raw("inertial", False)
    if not isinstance(inertial, bool):
        raise ValueError(f"inertial must be true or false, not {shown(inertial)}")
    return History.of_normals(epoch, times, keys.required("normals", 2), axes=np.eye(3) if inertial else None)


def _name(table: Any, position: int) -> str:
    name = table.get("name") if isinstance(table, Mapping) else None
    return printable(name)[:80] if isinstance(name, str) and name else str(position)
