"""What limits a stored Mars run on many cores: the main thread's time, and the gain from two cores."""

import tempfile
import time

from benchmarks.timing import on_cores, show
from gltgjax.commands.cache import use_cache
from gltgjax.commands.run import run

FEW, MANY = 20_000, 320_000


def costs(name: str) -> list[float]:
    """The µs that one more sample adds: on the clock, to the process's CPU time, and to the main thread's."""

    def seconds(samples: int) -> list[float]:
        clocks = time.perf_counter, time.process_time, time.thread_time
        with tempfile.TemporaryDirectory() as folder:
            before = [clock() for clock in clocks]
            run(name, samples=samples, out=folder)
            return [clock() - start for clock, start in zip(clocks, before, strict=True)]

    use_cache()
    _, few, many = map(seconds, (FEW, FEW, MANY))
    return [(b - a) / (MANY - FEW) * 1e6 for a, b in zip(few, many, strict=True)]


def measure() -> list[dict]:
    """On one core the main thread does all the work, so its serial time is that of the run on two."""
    (one, cpu, _), (two, _, serial) = (on_cores(cores, costs, "mars") for cores in (1, 2))
    row = {"one core µs": one, "two cores µs": two, "ratio": one / two}
    return [row | {"CPU µs on one": cpu, "serial µs": serial}]


if __name__ == "__main__":
    show(measure())
