"""`optimize`: a scenario in, a cheaper one out."""

from pathlib import Path
from typing import Any

from gltgjax.commands.run import LARGEST_SEED, prepared
from gltgjax.core.status import Status
from gltgjax.formats.text import printable, write_whole
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.optimizing import Optimizing
from gltgjax.scenario.running import Team, Watcher, summarise, whole_number
from gltgjax.scenario.source import put

_FEWEST_SAMPLES, _MOST_SAMPLES = 200, 1_000_000


def improve(
    scenario: str, file: Path | None, samples: int | None, seed: int, watcher: Watcher
) -> dict[str, Any]:
    """Optimise a scenario and write the improved one to `file`, which must be new. Returns the summary."""
    file = file or Path(f"{Path(scenario).stem}-optimized.toml")
    if file.exists():
        raise ValueError(f"{printable(file)} exists already; choose another --out")
    if not file.parent.is_dir():
        raise ValueError(f"{printable(file.parent)}: there is no such folder")
    seed = whole_number(seed, "seed", LARGEST_SEED)
    if samples is not None and not _FEWEST_SAMPLES <= samples <= _MOST_SAMPLES:
        raise ValueError(f"--samples must be from {_FEWEST_SAMPLES} to {_MOST_SAMPLES:,}, not {samples}")
    source, mission = prepared(scenario)
    if not isinstance(mission, Mission):
        raise ValueError("only a scenario with a [target] can be optimised")
    optimizing = Optimizing(mission)
    watcher.stage("Solving")
    mission.solve()
    if mission.summary["converged"]:
        found, values = optimizing.improve(seed, samples, watcher)
        mission.summary["optimization"] = found
        if values is None:
            mission.fail(Status.LIMITS_NOT_MET, "No improved scenario was written")
        else:

            def edit(document: Any) -> None:
                optimizing.rewrite(document, values)
                for key, path in (
                    source.files().items() if file.resolve().parent != source.folder.resolve() else ()
                ):
                    put(document, key, str(path.resolve()))

            write_whole(file, source.rewritten(edit))
            found["file"] = str(file)
    return summarise(mission, None, seed, Team())
