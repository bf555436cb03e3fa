"""The TOML form of a plate file."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from gltgjax.core.messages import unknown, within
from gltgjax.core.text import excerpt, printable
from gltgjax.forces.solar.attitude import Attitude
from gltgjax.forces.solar.history import History
from gltgjax.forces.solar.plates import Panel, Plate
from gltgjax.forces.solar.spacecraft import MAX_HISTORIES, MAX_PANELS, MAX_PLATES
from gltgjax.formats.plates.description import Description, beside
from gltgjax.formats.plates.history_file import read_history
from gltgjax.formats.table import Epoch, Number, TomlTable, Vector, sized, validated
from gltgjax.formats.text import read_toml


class _File(TomlTable):
    format: Number = 1
    name: str | None = None
    cp: Number = 1.0
    attitude: Any = None
    self_shadowing: Any = None
    table_step_deg: Number | None = None
    plates: list[Any] = Field(default_factory=list)
    panels: list[Any] = Field(default_factory=list, max_length=MAX_PANELS)


class _Panel(TomlTable):
    name: str | None = None
    drive: str | None = None
    axis: Vector | None = None
    hinge_m: Vector | None = None
    cp: Number | None = None
    plates: list[Any] = Field(default_factory=list)


class _Plate(TomlTable):
    name: str | None = None
    area_m2: Number | None = None
    normal: Vector | None = None
    vertices_m: list[Vector] | None = None
    specular: Number | None = None
    diffuse: Number | None = None
    area_coefficient: Number | None = None
    lit_fraction: Number | None = None
    history: Any = None
    pivot_m: Vector | None = None


class _History(TomlTable):
    epoch: Epoch | None = None
    epoch_tdb_s: Number | None = None
    times_s: list[Number]
    normals: list[Vector] | None = None
    inertial: bool | None = None
    angles_rad: list[Number] | None = None
    axis: Vector | None = None
    quaternions: list[Annotated[list[Number], sized(4)]] | None = None


class _Nadir(TomlTable):
    body: str | None = None
    down: Vector | None = None
    forward: Vector | None = None


class _Inertial(TomlTable):
    inertial_to_body: list[Vector] | None = None


class _SunPointing(TomlTable):
    sunward: Vector | None = None
    up: Vector | None = None
    pole: Vector | None = None


_ATTITUDES: dict[str, type[TomlTable]] = {
    "nadir": _Nadir,
    "inertial": _Inertial,
    "sun_pointing": _SunPointing,
}


def describe_table(data: Any, folder: Path) -> Description:
    """What a parsed plate file says. Files that it names are looked for in `folder`."""
    table, reader = validated(_File, data), _Reader(folder)
    if table.format != 1:
        raise ValueError(f"format {table.format:g} is not known; this version reads format 1")
    shadowing = table.self_shadowing
    if not isinstance(shadowing, bool | None) and shadowing != "table":
        raise ValueError(f'self_shadowing must be true, false or "table", not {excerpt(str(shadowing))}')
    if table.table_step_deg is not None and shadowing != "table":
        raise ValueError('table_step_deg needs self_shadowing = "table"')
    plates = reader.plates(table.plates)
    panels = [reader.panel(panel, number) for number, panel in enumerate(table.panels, 1)]
    if shadowing and not reader.polygons:
        raise ValueError("self_shadowing needs plates with vertices_m, and there are none")
    attitude = None if table.attitude is None else _attitude(table.attitude)
    step = 2.0 if table.table_step_deg is None and shadowing == "table" else table.table_step_deg
    return Description(plates, panels, attitude, reader.files, table.cp, shadowing is not False, step)


def _attitude(value: Any) -> Attitude:
    """The attitude that a mode's name, or a table with `mode` and its settings, stands for."""
    with within("attitude"):
        settings = dict(value) if isinstance(value, Mapping) else {"mode": value}
        if "mode" not in settings:
            raise ValueError(f"mode is missing; use {', '.join(_ATTITUDES)}")
        if (mode := str(settings.pop("mode")).lower()) not in _ATTITUDES:
            raise unknown("mode", mode, _ATTITUDES)
        return getattr(Attitude, mode)(**validated(_ATTITUDES[mode], settings).by_stem())


class _Reader:
    """Reads plates and panels, counting them so that a file past a limit is refused at once."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.files = folder, dict[str, Path]()
        self.count = self.histories = self.polygons = 0

    def panel(self, data: Any, number: int) -> Panel:
        with within(f"panel {_name(data, number)!r}"):
            table = validated(_Panel, data)
            return Panel(
                **dict[str, Any](table.by_stem(), name=_name(data, number), plates=self.plates(table.plates))
            )

    def plates(self, tables: list[Any]) -> list[Plate]:
        if self.count + len(tables) > MAX_PLATES:
            raise ValueError(f"a spacecraft may have at most {MAX_PLATES:,} plates")
        return [self._plate(data) for data in tables]

    def _plate(self, data: Any) -> Plate:
        self.count += 1
        name = _name(data, self.count)
        with within(f"plate {name!r}"):
            table = validated(_Plate, data)
            self.polygons += table.vertices_m is not None
            history = None if table.history is None else self._history(table.history)
            return Plate(**dict[str, Any](table.by_stem(), name=name, history=history))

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
        data = read_toml(path)
        with within(path):
            return dataclasses.replace(_history(data), source=printable(path))


def _history(data: Any) -> History:
    table = validated(_History, data)
    table.one_of("epoch", "epoch_tdb_s", required=True)
    table.one_of("normals", "angles_rad", "quaternions", required=True)
    for key, kind in (("axis", "angles_rad"), ("inertial", "normals")):
        if table.given(key, kind) == [key]:
            raise ValueError(f"{key} goes only with {kind.removesuffix('_rad')}")
    epoch: Any = table.epoch_tdb_s if table.epoch is None else table.epoch
    if table.angles_rad is not None:
        if table.axis is None:
            raise ValueError("axis is missing")
        return History.of_angles(epoch, table.times_s, table.angles_rad, table.axis)
    if table.quaternions is not None:
        return History.of_quaternions(epoch, table.times_s, table.quaternions)
    return History.of_normals(epoch, table.times_s, table.normals, axes=np.eye(3) if table.inertial else None)


def _name(data: Any, number: int) -> str:
    name = data.get("name") if isinstance(data, Mapping) else None
    return printable(name)[:80] if isinstance(name, str) and name else str(number)
