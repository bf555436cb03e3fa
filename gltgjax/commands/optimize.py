"""`optimize`: lower a scenario's delta-v 99, and write the improved scenario."""

from pathlib import Path
from typing import Any

from gltgjax.commands.run import LARGEST_SEED, whole_number
from gltgjax.commands.shell import Progress, new_file
from gltgjax.core.files import write_whole
from gltgjax.core.status import Status
from gltgjax.report.summary import summary_of
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.editing import document_of, point_to_files
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.optimization import Optimizer
from gltgjax.scenario.solution import Failure

_FEWEST_SAMPLES, _MOST_SAMPLES = 200, 1_000_000


def improve(
    scenario: str, file: Path | None, samples: int | None, seed: int, progress: Progress
) -> dict[str, Any]:
    """Optimise a scenario and write the improved one to `file`, which must be new. Returns the summary."""
    file = new_file(file or Path(f"{Path(scenario).stem}-optimized.toml"), "--out")
    seed = whole_number(seed, "seed", LARGEST_SEED)
    if samples is not None and not _FEWEST_SAMPLES <= samples <= _MOST_SAMPLES:
        raise ValueError(f"--samples must be from {_FEWEST_SAMPLES} to {_MOST_SAMPLES:,}, not {samples}")
    if not isinstance(mission := prepare(scenario), Mission):
        raise ValueError("only a scenario with a [target] can be optimised")
    optimizer = Optimizer(mission)
    progress.stage("Solving")
    solution, samples = mission.solve(), samples or optimizer.table.samples
    if solution.campaign is None:
        return summary_of(mission, solution).to_json()
    progress.stage("Optimising", optimizer.table.steps + 1)
    design = optimizer.optimize(solution.campaign, samples, seed, progress.advance)
    if design.ok:  # before it is judged, so that an interrupt does not lose it
        document = document_of(mission.source)
        optimizer.rewrite(document, design.values.tolist())
        if file.resolve().parent != mission.source.folder.resolve():
            point_to_files(document, mission.source)
        write_whole(file, document.as_string())
    progress.stage("Judging on fresh draws")
    found = optimizer.judge(solution.campaign, design, samples, seed)
    if not design.ok:
        failure = Failure("optimization", Status.LIMITS_NOT_MET, limits=found.unmet)
        return summary_of(mission, solution._replace(failure=failure), optimization=found).to_json()
    return summary_of(mission, solution, optimization=found.replace(file=str(file))).to_json()
