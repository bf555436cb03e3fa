"""Storing the scenario as run, so that a result folder can be run again by itself."""

from pathlib import Path
from typing import Any

from gltgjax.formats.results.folder import RunFolder
from gltgjax.scenario.source import Key, Source, put

_RESULT_NAMES = {
    "scenario.toml",
    "summary.json",
    "details.json",
    "report.html",
    "trajectory.oem",
    "maneuvers.opm",
    "run.json",
    "samples",
}


def store_scenario(source: Source, samples: int, folder: RunFolder) -> None:
    """Write `scenario.toml` with copies of the files that it names; a large SPK is only pointed to."""
    names: dict[Key, str] = {}
    histories = source.histories()
    flat = all(name == Path(name).name and name not in _RESULT_NAMES and name[0] != "." for name in histories)
    for name, path in histories.items() if flat else ():
        folder.write(name, path.read_bytes())
    for key, path in source.files().items():
        names[key] = str(path.resolve())
        if key[-1] == "file" or (key[-1] == "plates" and flat):
            names[key] = folder.write(f"{key[0]}{path.suffix}", path.read_bytes()).name

    def edit(document: Any) -> None:
        for key, name in names.items():
            put(document, key, name)
        if "dispersion" in document:
            document["dispersion"]["samples"] = samples

    folder.write("scenario.toml", source.rewritten(edit))
