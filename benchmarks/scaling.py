"""What limits a stored Mars run on many cores: the main thread's time, and the gain from two cores."""

import tempfile
import time
from typing import Any
from unittest import mock

from benchmarks.timing import on_cores, show
from gltgjax.commands import run as runs
from gltgjax.commands.machine import started
from gltgjax.runtime.programs import count_cores

SAMPLES = 200_000, 1_000_000


def costs(name: str, count: int) -> list[float]:
    """The µs to fly, store and add up a sample as the command does: on the clock, in CPU time, and here."""
    clocks, sample, spent = (time.perf_counter, time.process_time, time.thread_time), runs._sample, []

    def timed(*arguments: Any) -> Any:
        before, found = [clock() for clock in clocks], sample(*arguments)
        spent[:] = [(clock() - start) / count * 1e6 for clock, start in zip(clocks, before, strict=True)]
        return found

    for samples in (2000, count):
        with (
            started("auto"),
            tempfile.TemporaryDirectory() as folder,
            mock.patch.object(runs, "_sample", timed),
        ):
            runs.run(name, samples=samples, out=folder)
    return spent


def measure(count: int) -> dict:
    """On one core the main thread does all the work, so its serial time is that of the run on two."""
    (one, cpu, _), (two, _, serial) = (on_cores(cores, costs, "mars", count) for cores in (1, 2))
    row = {"samples": count, "one core µs": one, "two cores µs": two, "ratio": one / two}
    return row | {"CPU µs on one": cpu, "serial µs": serial}


if __name__ == "__main__":
    if count_cores() > 1:
        show([measure(count) for count in SAMPLES])
    else:
        print("It needs two cores.")
