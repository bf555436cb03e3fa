"""Where a scenario comes from: a file, an example or a dict, with the files that it names."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gltgjax.core.text import printable, read_text
from gltgjax.formats.plates.description import beside
from gltgjax.formats.plates.read import files_named
from gltgjax.formats.plates.toml_form import describe_table
from gltgjax.formats.table import validated
from gltgjax.formats.text import parse_toml
from gltgjax.scenario.schema.forces import Forces
from gltgjax.scenario.schema.scenario import Scenario
from gltgjax.scenario.shipped import example, examples

Key = tuple[Any, ...]

_DEEPEST = 20
_FORCES = (("forces",), ("guidance", "true_forces"))


@dataclass(frozen=True)
class Source:
    """A checked scenario. `data` is as the user wrote it. A dict has no `path` and no `text`."""

    scenario: Scenario
    data: dict[str, Any]
    path: Path | None
    text: str

    @property
    def name(self) -> str:
        return self.scenario.name or (self.path.stem if self.path else "scenario")

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path else Path()

    def axes_files(self, forces: Forces) -> dict[str, Path]:
        """By body, the files of axes that `forces` names."""
        return {} if forces.lunar_axes is None else {"Moon": self.find(forces.lunar_axes)}

    def kernels(self, forces: Forces) -> Any:
        """The `path` of the ephemeris that `forces` names, as `Ephemeris.load` takes it."""
        files = forces.ephemeris
        return [self.find(name) for name in files] if isinstance(files, list) else files and self.find(files)

    def find(self, name: str) -> Path:
        """A file that the scenario names, which is looked for beside it."""
        return beside(self.folder, name)

    def files(self) -> dict[Key, Path]:
        """The files that the scenario names, by the key that names each."""
        keys: list[Key] = [("initial", "file"), ("spacecraft", "plates")]
        for forces in _FORCES:
            spk = at(self.data, key := (*forces, "ephemeris"))
            keys += [(*key, i) for i in range(len(spk))] if isinstance(spk, list) else [key]
            keys += [(*forces, "lunar_axes")]
            keys += [(*forces, "fields", name, "file") for name in at(self.data, (*forces, "fields")) or ()]
        names = {key: at(self.data, key) for key in keys}
        return {key: self.find(name) for key, name in names.items() if isinstance(name, str)}

    def histories(self) -> dict[str, Path]:
        """The files that the plates name in their turn."""
        craft = self.scenario.spacecraft
        if isinstance(craft.plates, str):
            return files_named(self.find(craft.plates), spacecraft=craft.gmat_spacecraft)
        return {} if craft.plates is None else describe_table(craft.plates, self.folder).files

    def fingerprint(self) -> str:
        """A hash of all that the samples depend on, which their number and the files' places do not."""
        apart = {"dispersion": {"samples"}, "description": True, "optimize": True}
        values = self.scenario.model_dump(exclude_defaults=True, exclude=apart)  # type: ignore[arg-type]
        for key, path in self.files().items():
            at(values, key[:-1])[key[-1]] = digest(path)
        histories = sorted(digest(path) for path in self.histories().values())
        text = json.dumps([values, histories], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()


Given = str | os.PathLike[str] | Mapping[str, Any] | Source


def load(given: Given) -> Source:
    """Read and check a scenario. A file of that name is preferred to an example."""
    if isinstance(given, Source):
        return given
    if isinstance(given, Mapping):
        path, data, text = None, given, ""
    elif isinstance(given, str | os.PathLike):
        path = Path(given)
        if (inside := path / "scenario.toml").is_file() and str(given) not in examples():
            raise ValueError(f"{printable(path)} is a folder; its scenario is {printable(inside)}")
        if not path.is_file() and len(path.parts) == 1 and not path.suffix:
            path = example(str(given))
        data, text = parse_toml(read_text(path), path)
    else:
        raise ValueError(f"a scenario is a path, an example's name or a dict, not {type(given).__name__}")
    plain = _plain(data, 0)
    return Source(validated(Scenario, plain), plain, path, text)


def at(data: Any, key: Key) -> Any:
    """The value in nested tables, or None."""
    for step in key:
        data = data.get(step) if isinstance(data, Mapping) else data[step] if isinstance(step, int) else None
    return data


def _plain(value: Any, depth: int) -> Any:
    """`value` in the types that TOML has. A key whose value is None is left out."""
    if depth > _DEEPEST:
        raise ValueError("the scenario's tables and lists are nested too deeply")
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item, depth + 1) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def digest(path: Path) -> str:
    """The SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
