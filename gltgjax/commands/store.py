"""The files that a run leaves in its folder, besides the samples."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from gltgjax.commands.result import Result
from gltgjax.core.text import FilePath
from gltgjax.formats.ccsds.messages import Opm, OpmManeuver, OpmSpacecraft
from gltgjax.formats.ccsds.writing import write_oem, write_opm
from gltgjax.formats.results.folder import DETAILS, REPORT, SUMMARY, RunFolder
from gltgjax.report.page import page
from gltgjax.scenario.analysis import Analysis
from gltgjax.scenario.editing import document_of, point_to_files
from gltgjax.scenario.launch import Launch
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.segments import segments_of
from gltgjax.scenario.solution import Solution
from gltgjax.scenario.source import Source, at
from gltgjax.scenario.trajectory import NominalFlight

_OWN_STEMS = "scenario|summary|details|report|trajectory(-gmat)?|maneuvers|run|initial|spacecraft"
# A file in another folder, a hidden one, or one under a name that the run itself may write.
_CANNOT_BE_COPIED = re.compile(rf".*[/\\].*|[.\s].*|.*\s|samples|({_OWN_STEMS})\.(toml|json|html|oem|opm)")


def check_gmat(analysis: Analysis, out: FilePath | None) -> None:
    """Refuse, before any work, a run that would leave no file for GMAT."""
    if out is None:
        raise ValueError("gmat needs out, the folder to write its file in")
    if analysis.source.scenario.station_keeping:
        raise ValueError("gmat has no flight to write, since station-keeping stores no trajectory")
    dated = not isinstance(analysis, Launch) and analysis.start.utc(0.0)
    if not dated or analysis.source.scenario.duration_s == 0:
        raise ValueError("gmat needs a flight of some length from an initial.epoch in 1960 or later")


def store_scenario(folder: RunFolder, source: Source, samples: int) -> None:
    """Write `scenario.toml` with copies of the files that it names, so that it runs from any folder.

    An SPK is only pointed to, and so are plates whose own files cannot be copied under their names.
    """
    document, histories = document_of(source), source.histories()
    copied = not any(map(_CANNOT_BE_COPIED.fullmatch, histories))
    for name, path in histories.items() if copied else ():
        folder.write(name, path.read_bytes())
    point_to_files(document, source, histories=not copied)
    copies = []
    for (table, key, *_), path in source.files().items():
        if key == "file" or (key == "plates" and copied):
            copies.append(folder.write(f"{table}{path.suffix}", path.read_bytes()).name)
            document[table][key] = copies[-1]
    _store_force_files(folder, source, document, taken=[*histories, *copies])
    if "dispersion" in document:
        document["dispersion"]["samples"] = samples
    folder.write("scenario.toml", document.as_string())


def _store_force_files(folder: RunFolder, source: Source, document: Any, taken: list[str]) -> None:
    """Copy the gravity fields and the Moon's axes, under their own names unless those are `taken`.

    Each is copied whole, since the folder knows its scenario by the hashes of the files.
    """
    files = {key: path for key, path in source.files().items() if "fields" in key or "lunar_axes" in key}
    # All are read before any is written, as they may lie in this folder.
    contents = {path: path.read_bytes() for path in files.values()}
    names: dict[Path, str] = {}
    for path, content in contents.items():
        used = {name.casefold() for name in (*taken, *names.values())}
        plain = re.sub(r"[^\w.-]", "_", path.name)
        choices = itertools.chain([path.name], (f"copy{number}-{plain}" for number in itertools.count(1)))
        names[path] = next(
            name for name in choices if name.casefold() not in used and not _CANNOT_BE_COPIED.fullmatch(name)
        )
        folder.write(names[path], content)
    for key, path in files.items():
        at(document, key[:-1])[key[-1]] = names[path]


def store_result(
    folder: RunFolder, analysis: Analysis, solution: Solution, result: Result, gmat: bool
) -> None:
    """The summary goes last, so that a folder that has one is complete."""
    if (trajectory := solution.trajectory) and trajectory.start.utc(0.0) and not solution.failure:
        _store_trajectory(folder, analysis, trajectory, gmat)
    folder.write(DETAILS, result.details)
    folder.write(REPORT, page(result))
    folder.write(SUMMARY, result.summary)


def _store_trajectory(folder: RunFolder, analysis: Analysis, trajectory: NominalFlight, gmat: bool) -> None:
    """Write the flight as an OEM; and its start and burns as an OPM, which cannot hold a steered thrust."""
    start, name, burns = trajectory.start, analysis.source.name, []
    write_oem(folder.path / "trajectory.oem", segments_of(trajectory), name=name)
    if gmat:
        write_oem(folder.path / "trajectory-gmat.oem", segments_of(trajectory, gmat), name=name, gmat=True)
    if trajectory.powered:
        return
    if isinstance(analysis, Mission):
        spent = np.cumsum([0, *np.linalg.norm(trajectory.dv, axis=1)])
        changes = np.diff(np.nan_to_num([-analysis.propellant(dv) for dv in spent]))
        for t, dv, mass, label in zip(trajectory.times, trajectory.dv, changes, analysis.names, strict=True):
            if dv.any():
                burns.append(OpmManeuver(start.t0 + t, dv, delta_mass=mass, name=label))
    craft = OpmSpacecraft(mass_kg=start.mass)
    opm = Opm(start.t0, start.state, start.center, spacecraft=craft, maneuvers=tuple(burns))
    write_opm(folder.path / "maneuvers.opm", opm, name=name)
