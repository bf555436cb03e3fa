"""`run`: a scenario in, a result out."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gltgjax.core.arrays import as_float
from gltgjax.formats.results.folder import VERSION, RunFolder
from gltgjax.formats.results.jsonfile import plain
from gltgjax.formats.text import FilePath, printable
from gltgjax.scenario.running import (
    Team,
    Watcher,
    claimed,
    sample,
    sample_count,
    study_of,
    summarise,
    whole_number,
)
from gltgjax.scenario.schema import MOST_SAMPLES
from gltgjax.scenario.source import Given, Source, load
from gltgjax.scenario.storing import store_scenario
from gltgjax.scenario.study import Study

LARGEST_SEED = 2**64 - 1


class Result:
    """What a run found. It prints as the terminal summary, and shows as the report in Jupyter.

    Attributes:
        summary: The answer, as in `summary.json`.
        folder: Where it is stored, or None.
    """

    def __init__(
        self, summary: dict[str, Any], details: Callable[[], dict[str, Any]], folder: Path | None
    ) -> None:
        self.summary, self._details, self.folder = summary, details, folder

    @functools.cached_property
    def details(self) -> dict[str, Any]:
        """The data behind the plots, as in `details.json`. Unless stored, it is computed on first use."""
        return plain(self._details())

    def __repr__(self) -> str:
        from gltgjax.report.terminal import as_text

        return as_text(self.summary)

    def _repr_html_(self) -> str:
        from gltgjax.report.page import fragment

        return fragment(self)


def run(scenario: Given, *, samples: int | None = None, seed: int = 0, out: FilePath | None = None) -> Result:
    """Solve a scenario, and fly its Monte Carlo if it has errors.

    Args:
        scenario: A path, the name of an example, or a dict of the file's form.
        samples: In place of the scenario's number; 0 leaves only the linear covariance.
        seed: Sample k depends only on this and k.
        out: A folder for the results and the report. The same call resumes or extends a run in it.

    Bad input raises `ValueError`. If there is no solution, the summary's `converged` is false and its
    `message` says why.
    """
    result = watched_run(scenario, samples, seed, out, Team(), Watcher())
    assert result is not None
    return result


def watched_run(
    scenario: Given, samples: int | None, seed: int, out: FilePath | None, team: Team, watcher: Watcher
) -> Result | None:
    """As `run`, for one process of a team. Only the lead gets the result."""
    seed, (source, study) = whole_number(seed, "seed", LARGEST_SEED), prepared(scenario)
    samples = sample_count(study, samples)
    with claimed(out, source, seed, samples, team) as folder:
        watcher.stage("Solving")
        study.solve()
        tally = None
        if samples and study.summary["converged"]:
            if folder and folder.lead:
                store_scenario(source, samples, folder)
            tally = sample(study, samples, seed, folder, team, watcher)
        if team.rank:
            return None
        if folder and tally and folder.version != VERSION:
            study.warnings.append(f"Some samples may be from gltgjax {folder.version}, which began this run.")
        if folder and folder.redone:
            study.warnings.append(f"Damaged samples were flown again: {', '.join(folder.redone)}.")
        result = Result(
            summarise(study, tally, seed, team), lambda: study.details(tally), folder.path if folder else None
        )
        if folder:
            watcher.stage("Writing the report")
            if not tally:
                store_scenario(source, samples, folder)
            _store(study, result, folder)
        return result


def replay(scenario: Given, number: int, seed: int, watcher: Watcher) -> Result:
    """The nominal summary, with sample `number` flown alone under "replay"."""
    seed, number = whole_number(seed, "seed", LARGEST_SEED), whole_number(number, "--replay", MOST_SAMPLES)
    _, study = prepared(scenario)
    if not study.dispersed:
        raise ValueError("--replay: the scenario has no errors to sample; add a [dispersion] table")
    watcher.stage("Solving")
    study.solve()
    if study.summary["converged"]:
        watcher.stage(f"Flying sample {number}")
        study.summary["replay"] = {"sample": number, "seed": seed} | study.replay(number, seed)
    return Result(summarise(study, None, seed, Team()), lambda: study.details(None), None)


def read_result(folder: FilePath) -> Result:
    """The finished run that is stored in `folder`."""
    from gltgjax.formats.results.folder import read_run

    stored = read_run(folder)
    return Result(stored.summary, lambda: stored.read_json("details.json"), stored.path)


def prepared(scenario: Given) -> tuple[Source, Study]:
    """A scenario, read and checked to the point where only solving is left."""
    as_float(0.0)  # refuses 32 bits before any message about the scenario
    with _in_file(scenario):
        source = load(scenario)
        return source, study_of(source)


@contextlib.contextmanager
def _in_file(scenario: Given) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        name = printable(scenario) if isinstance(scenario, str | Path) else ""
        raise ValueError(error if name in str(error) else f"{name}: {error}") from None


def _store(study: Study, result: Result, folder: RunFolder) -> None:
    """The summary goes last, so that a folder that has one is complete."""
    from gltgjax.report.page import page

    if study.summary["converged"] and result.summary.get("start", {}).get("epoch_utc"):
        study.write(folder)
    folder.write("details.json", result.details)
    folder.write("report.html", page(result))
    folder.write("summary.json", result.summary)
