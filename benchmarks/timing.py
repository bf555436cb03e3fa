"""What the benchmarks share: pinning to cores, timing, and finding the loosest tolerance that will do."""

import contextlib
import functools
import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

TOLERANCES = [digit * 10.0**-power for power in range(9, 16) for digit in (7, 5, 3, 2, 1.5, 1)]


@contextlib.contextmanager
def pinned(cores: int = 1) -> Iterator[None]:
    """Keep every thread of this process on that many of its cores. It needs Linux."""
    allowed = os.sched_getaffinity(0)
    if len(allowed) < cores:
        raise RuntimeError(f"this case needs {cores} cores, and the process may use only {len(allowed)}")
    _move_threads(set(sorted(allowed)[-cores:]))
    try:
        yield
    finally:
        _move_threads(allowed)


def on_cores(cores: int, function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` in a new, pinned process, since JAX sizes its thread pools once, when it starts."""
    with pinned(cores), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _move_threads(cores: set[int]) -> None:
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


def best_time(
    call: Callable[[], Any], repeats: int = 3, clock: Callable[[], float] = time.process_time
) -> float:
    """The least seconds that `call` takes. On one core the default, CPU time, leaves out other processes."""
    times = []
    for _ in range(repeats):
        start = clock()
        jax.block_until_ready(call())
        times.append(clock() - start)
    return min(times)


def one_more(fly: Callable[[int], Any], few: int, many: int) -> float:
    """The seconds that each sample adds, between a run of `few` and one of `many`."""
    times = [best_time(functools.partial(fly, count)) for count in (few, many)]
    return (times[1] - times[0]) / (many - few)


def compile_time(call: Callable[[], Any]) -> float:
    """How much longer the first `call` takes than the second. JAX's cache on disk, if set, shortens it."""
    return max(best_time(call, 1) - best_time(call, 1), 0.0)


def peak_memory() -> float:
    """The gigabytes of this process so far, on Linux. Unlike `ru_maxrss`, it leaves out the parent's."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def loosest(
    error: Callable[[float, slice], float], bound: float, few: int, start: float = 1.0
) -> tuple[float, float]:
    """The loosest of `TOLERANCES` up to `start` with `error(tol, samples)` under `bound`, and that error.

    The first `few` samples are tried before all of them, and a large miss skips ahead.
    """
    skip_to = start
    for tol in TOLERANCES:
        if tol > skip_to:
            continue
        worst = error(tol, slice(few))
        if worst < bound and (worst := error(tol, slice(None))) < bound:
            return tol, worst
        skip_to = tol * max(10 * bound / worst, 0.01)
    raise RuntimeError(f"no tolerance brings the error under {bound}")


def show(rows: list[dict]) -> None:
    """Print rows that share their keys as a table."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    cells = [keys, *([cell(row.get(key)) for key in keys] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 1000 else f"{value:.3g}"
    return "" if value is None else str(value)
