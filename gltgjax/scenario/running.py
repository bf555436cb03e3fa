"""Running a scenario: the nominal work, then the samples in blocks, stored as they finish."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from gltgjax.formats.results.folder import FORMAT, VERSION, RunFolder, open_run
from gltgjax.formats.results.jsonfile import plain
from gltgjax.formats.text import FilePath, printable
from gltgjax.propagation.devices import describe_devices
from gltgjax.scenario.schema import MOST_SAMPLES
from gltgjax.scenario.source import Source
from gltgjax.scenario.study import Study
from gltgjax.scenario.tally import Tally

_DEFAULT_SAMPLES = 1000


class Watcher:
    """Hears how a run is going. This one says nothing."""

    def stage(self, doing: str, total: int | None = None, done: int = 0) -> None:
        """A stage begins; one that is counted has a `total`, of which `done` were finished earlier."""

    def advance(self, count: int) -> None:
        """More of a counted stage is finished."""


@dataclass(frozen=True)
class Team:
    """The processes that share a run. `meet()` waits until all of them have called it."""

    rank: int = 0
    size: int = 1
    meet: Callable[[], None] = lambda: None


def study_of(source: Source) -> Study:
    """The study of the scenario's kind. Only that kind's modules are imported."""
    if source.scenario.launch:
        from gltgjax.scenario.launching import Launching

        return Launching(source)
    if source.scenario.eclipses and not source.scenario.spacecraft.srp:
        raise ValueError("eclipses needs spacecraft.srp, whose `shadows` cast them")
    if source.scenario.target:
        from gltgjax.scenario.mission import Mission

        return Mission(source)
    from gltgjax.scenario.coasting import Coasting

    return Coasting(source)


def whole_number(value: Any, name: str, most: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not 0 <= value <= most:
        raise ValueError(
            f"{name} must be a whole number from 0 to {most:,}, not {printable(repr(value))[:40]}"
        )
    return int(value)


def sample_count(study: Study, asked: int | None) -> int:
    """How many samples to fly: as asked, or as the scenario says."""
    if asked is None:
        stated = study.scenario.dispersion.samples if study.scenario.dispersion else None
        return _DEFAULT_SAMPLES * study.dispersed if stated is None else stated
    if whole_number(asked, "samples", MOST_SAMPLES) and not study.dispersed:
        raise ValueError("samples: the scenario has no errors to sample; add a [dispersion] table")
    return int(asked)


@contextlib.contextmanager
def claimed(
    out: FilePath | None, source: Source, seed: int, samples: int, team: Team
) -> Iterator[RunFolder | None]:
    """The folder `out`, opened by the lead and then by the rest of the team."""
    if out is None:
        if team.size > 1:
            raise ValueError("several processes need --out, a folder that they all can reach")
        yield None
        return
    if team.rank:
        team.meet()
    with open_run(out, fingerprint=source.fingerprint(), seed=seed, lead=not team.rank) as folder:
        folder.missing(samples, max(samples, 1))  # refuses, before any work, to shrink a run
        if not team.rank:
            team.meet()
        yield folder


def sample(
    study: Study, samples: int, seed: int, folder: RunFolder | None, team: Team, watcher: Watcher
) -> Tally | None:
    """Fly this process's share of the samples that are not stored yet. The lead gets the tally of all."""
    (fly, size), tally = study.sampler(seed), study.tally(samples)
    if folder is None:
        watcher.stage("Flying samples", samples)
        for first in range(0, samples, size):
            tally.add(fly(range(first, min(first + size, samples)), watcher.advance))
        return tally
    size = min(size, -(-samples // team.size))
    blocks = [
        block for block in folder.missing(samples, size) if block.start // size % team.size == team.rank
    ]
    to_fly = sum(map(len, blocks))
    total = samples if team.size == 1 else to_fly
    watcher.stage("Flying samples", total, total - to_fly)
    for block in blocks:
        folder.write_chunk(block.start, fly(block, watcher.advance))
    team.meet()
    if team.rank:
        return None
    if lacking := folder.missing(samples, size):
        raise OSError(
            f"sample {lacking[0].start} is not in {printable(folder.path)}, which all processes must share"
        )
    watcher.stage("Adding up")
    for columns in folder.chunks():
        tally.add(columns)
    return tally


def summarise(study: Study, tally: Tally | None, seed: int, team: Team) -> dict[str, Any]:
    """The summary, in the types of JSON."""
    summary = {"format": FORMAT, "name": study.source.name, **study.summary}
    if tally:
        study.warnings += tally.warnings()
        summary["monte_carlo"] = tally.summary() | {"seed": seed} | study.conclude(tally)
    return plain(
        summary
        | {
            "warnings": study.warnings,
            "devices": describe_devices(),
            "processes": team.size,
            "version": VERSION,
        }
    )
