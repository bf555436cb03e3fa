"""`run`: solve a scenario, then fly its samples in blocks, which are stored as they finish."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from gltgjax.commands.cluster import ProcessGroup
from gltgjax.commands.launchers import NEEDS_FOLDER
from gltgjax.commands.result import Result
from gltgjax.commands.shell import Progress, progress_bar
from gltgjax.core.text import FilePath, printable
from gltgjax.formats.results.chunks import part_of
from gltgjax.formats.results.folder import RunFolder, open_run
from gltgjax.report.summary import details_of, summary_of
from gltgjax.results.details import Details
from gltgjax.results.nominal import Nominal
from gltgjax.runtime.cache import use_cache
from gltgjax.runtime.devices import map_on_cores, map_ranges, using
from gltgjax.runtime.watch import check_time_limit, watching
from gltgjax.scenario.analysis import Analysis, prepare
from gltgjax.scenario.columns import PROPELLANT
from gltgjax.scenario.schema.errors import MOST_SAMPLES
from gltgjax.scenario.solution import Flights, Sampler, Solution
from gltgjax.scenario.source import Given, Source
from gltgjax.scenario.statistics import SampleStatistics
from gltgjax.thrust.plan import ThrustPlan

LARGEST_SEED = 2**64 - 1

_DEFAULT_SAMPLES = 1000
_SAME_SHARE, _SAME_TOTAL = 1e-3, 1e-5  # and km/s; two plans within either are the same minimum
_NO_ERRORS = "the scenario has no errors to sample; add a [dispersion] table"


def run(
    scenario: Given,
    *,
    samples: int | None = None,
    seed: int = 0,
    out: FilePath | None = None,
    gmat: bool = False,
    device: str = "auto",
    time_limit: float | None = None,
) -> Result:
    """Solve a scenario, and fly its Monte Carlo if it has errors.

    Like the command, it keeps compiled programs on disk, and shows its progress on a terminal.

    Args:
        scenario: A path, the name of an example, or a dict of the file's form.
        samples: In place of the scenario's number; 0 leaves only the linear covariance.
        seed: Sample k depends only on this and k.
        out: A folder for the results and the report. The same call resumes or extends a run in it.
        gmat: Also write the flight there in the form that GMAT loads, as `trajectory-gmat.oem`.
        device: Where the samples fly: "cpu", "gpu", or "auto" for the GPUs if there are any.
        time_limit: The seconds that the search for the plan may take, with any compiling. At the limit the
            summary has the best plan so far and is marked `unfinished`, and no samples are flown.

    Returns:
        The result. If there is no solution, its summary's `converged` is false and `message` says why.

    Raises:
        ValueError: For bad input, naming the key and the cause.
    """
    use_cache()
    with using(device), progress_bar() as progress:
        result = run_in_group(scenario, samples, seed, out, ProcessGroup(), progress, gmat, time_limit)
    assert result is not None
    return result


def run_in_group(
    scenario: Given,
    samples: int | None,
    seed: int,
    out: FilePath | None,
    group: ProcessGroup,
    progress: Progress,
    gmat: bool = False,
    time_limit: float | None = None,
) -> Result | None:
    """As `run`, for one process of a group. Only that of rank 0 gets the result."""
    check_time_limit(time_limit)
    if time_limit and group.size > 1:
        raise ValueError("a time limit needs a single process, since each might stop at another plan")
    seed, analysis = whole_number(seed, "seed", LARGEST_SEED), prepare(scenario, time_limit)
    samples = sample_count(analysis, samples)
    if gmat:
        from gltgjax.commands.store import check_gmat

        check_gmat(analysis, out)
    with _opened(out, analysis.source, seed, samples, group) as folder:
        progress.stage("Solving")
        with watching(None, progress.describe):
            solution, sampled, plots = analysis.solve(), None, Details()
        if folder and folder.samples and (solution.sampler or solution.nominal.unfinished):
            _check_same_plan(solution.nominal, folder)
            _check_same_model(solution, folder)
        if folder and folder.lead:
            from gltgjax.commands import store  # it imports matplotlib, which is slow

            store.store_scenario(folder, analysis.source, samples)
        sampler = solution.sampler if samples else None
        if sampler and (found := _sample(sampler, samples, seed, folder, group, progress)):
            dispersion, plots = sampler.conclude(found)
            sampled = found.result(dispersion, seed)
        if group.rank:
            return None
        summary = summary_of(analysis, solution, monte_carlo=sampled, folder=folder, processes=group.size)
        result = Result(
            summary.to_json(), lambda: details_of(solution, plots).to_json(), folder.path if folder else None
        )
        if folder:
            progress.stage("Writing the report")
            store.store_result(folder, analysis, solution, result, gmat)
        return result


def _check_same_plan(nominal: Nominal, folder: RunFolder) -> None:
    """Refuse to go on from stored samples that were flown about another plan."""
    where = printable(folder.path)
    if nominal.unfinished:
        raise ValueError(
            f"the search did not finish, and {where} holds the samples of one that did; "
            "raise the time limit, or choose another folder"
        )
    try:
        stored = folder.summary["dv_total_km_s"]
    except (ValueError, KeyError):  # a run that was cut short has not said what its plan is
        return
    if stored and not math.isclose(stored, nominal.dv_total_km_s, rel_tol=_SAME_SHARE, abs_tol=_SAME_TOTAL):
        raise ValueError(
            f"{where} holds samples about a plan of {1e3 * stored:,.3f} m/s, but this version finds one of "
            f"{1e3 * nominal.dv_total_km_s:,.3f} m/s; choose another folder"
        )


def _check_same_model(solution: Solution, folder: RunFolder) -> None:
    if isinstance(solution.plan, ThrustPlan) and PROPELLANT not in folder.read(folder.chunks()[0]):
        raise ValueError(
            f"{printable(folder.path)} holds samples of gltgjax {folder.version} that flew the finite "
            "burns as impulses, and this version flies the burns themselves; choose another folder"
        )


def replay(scenario: Given, sample: int, seed: int, progress: Progress) -> dict[str, Any]:
    """The nominal summary, with one sample flown alone under "replay"."""
    seed, sample = whole_number(seed, "seed", LARGEST_SEED), whole_number(sample, "--replay", MOST_SAMPLES)
    if (analysis := prepare(scenario)).errors is None:
        raise ValueError(f"--replay: {_NO_ERRORS}")
    progress.stage("Solving")
    solution = analysis.solve()
    progress.stage(f"Flying sample {sample}")
    flown = solution.sampler.replay(sample, seed) if solution.sampler else None
    return summary_of(analysis, solution, replay=flown).to_json()


def whole_number(value: Any, name: str, most: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not 0 <= value <= most:
        shown = printable(repr(value))[:40]
        raise ValueError(f"{name} must be a whole number from 0 to {most:,}, not {shown}")
    return int(value)


def sample_count(analysis: Analysis, asked: int | None) -> int:
    """How many samples to fly: as asked, or as the scenario says."""
    if asked is None:
        table = analysis.source.scenario.dispersion
        if table and table.samples is not None:
            return table.samples
        return _DEFAULT_SAMPLES if analysis.errors else 0
    if whole_number(asked, "samples", MOST_SAMPLES) and not analysis.errors:
        raise ValueError(f"samples: {_NO_ERRORS}")
    return int(asked)


@contextlib.contextmanager
def _opened(
    out: FilePath | None, source: Source, seed: int, samples: int, group: ProcessGroup
) -> Iterator[RunFolder | None]:
    """The folder `out`, opened by rank 0 and then by the other processes."""
    if out is None:
        if group.size > 1:
            raise ValueError(NEEDS_FOLDER)
        yield None
        return
    if group.rank:
        group.barrier()
    with open_run(out, fingerprint=source.fingerprint(), seed=seed, lead=not group.rank) as folder:
        folder.missing(samples)  # refuses, before any work, to shrink a run
        if not group.rank:
            group.barrier()
        yield folder


def _sample(
    sampler: Sampler,
    samples: int,
    seed: int,
    folder: RunFolder | None,
    group: ProcessGroup,
    progress: Progress,
) -> SampleStatistics | None:
    """Fly this process's share of the samples that are not stored yet. Rank 0 gets the statistics of all.

    One worker draws, flies and stores a block, so all that is left for this thread is to merge statistics.
    """
    fly, statistics = sampler.flights(seed), sampler.statistics(samples)
    if folder is None:
        progress.stage("Flying samples", samples)
        blocks = map_ranges(
            lambda block: statistics.of_block(fly(block, progress.advance)), samples, sampler.block
        )
    else:
        _fly_into(folder, fly, samples, sampler.block, group, progress)
        if group.rank:
            return None
        if lacking := folder.missing(samples):
            place = printable(folder.path)
            raise OSError(f"sample {lacking[0].start} is not in {place}, which all processes must share")
        progress.stage("Adding up")
        blocks = map_on_cores(lambda chunk: statistics.of_block(folder.read(chunk)), folder.chunks())
    with contextlib.closing(blocks):
        for block in blocks:
            statistics.add(block)
    return statistics


def _fly_into(
    folder: RunFolder, fly: Flights, samples: int, most: int, group: ProcessGroup, progress: Progress
) -> None:
    """Processes take equal shares of what is missing, and each cuts its own into blocks for its devices."""
    missing = folder.missing(samples)
    group.barrier()  # all have seen the same
    count = sum(map(len, missing))
    places = range(count * group.rank // group.size, count * (group.rank + 1) // group.size)
    share, total = part_of(missing, places), samples if group.size == 1 else len(places)

    def store(rows: range) -> None:
        for block in part_of(share, rows):
            folder.write_chunk(block.start, fly(block, progress.advance))

    progress.stage("Flying samples", total, total - len(places))
    list(map_ranges(store, len(places), most))
    group.barrier()
