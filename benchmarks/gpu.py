"""`python -m benchmarks gpu [CASE ...]`: check a GPU against the CPU, and time it, within eight minutes.

Compiling is most of the time, so the cases prepare side by side, each in a process of its own. When one is
ready the others are paused, and it is timed alone. Each row is printed and saved as it comes. A case that
fails or runs out of time gets a row that says so, and the exit status is then 1.
"""

import argparse
import json
import multiprocessing
import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from benchmarks import gpu_cases
from benchmarks.timing import cell
from gltgjax.commands.machine import started

_READY = "ready"


def prepare_and_time(name: str, small: bool, parent: Connection) -> None:
    """Send `_READY` once a case has compiled, wait for its turn, and then send its rows."""
    try:
        with started("auto"):
            start = time.perf_counter()
            timings = gpu_cases.CASES[name](gpu_cases.SMALL if small else gpu_cases.FULL)
            prepared = {"prepared s": time.perf_counter() - start}
            parent.send(_READY)
            parent.recv()
            for row in timings:
                parent.send(row | prepared)
                prepared = {}
    except Exception as error:
        traceback.print_exc()
        parent.send({"failed": f"{type(error).__name__}: {error}"[:300]})


def rows_of(names: list[str], small: bool, seconds: float) -> Iterator[dict]:
    context, deadline = multiprocessing.get_context("spawn"), time.monotonic() + seconds
    running: dict[Any, Any] = {}
    for name in names:
        own, other = context.Pipe()
        running[own] = context.Process(target=prepare_and_time, args=(name, small, other), name=name)
        running[own].start()
        other.close()

    def signal_others(pipe: Connection, number: int) -> None:
        for process in (process for other, process in running.items() if other is not pipe):
            os.kill(process.pid, number)

    timed = None
    try:
        while running and (heard := wait([timed] if timed else list(running), deadline - time.monotonic())):
            pipe: Any = heard[0]
            try:
                message = pipe.recv()
            except (EOFError, ConnectionError):
                process, timed = running.pop(pipe), None
                process.join()
                signal_others(pipe, signal.SIGCONT)
                if process.exitcode:
                    yield {"case": process.name, "failed": f"its process ended with {process.exitcode}"}
                continue
            if message == _READY:
                timed = pipe
                signal_others(pipe, signal.SIGSTOP)
                pipe.send(None)
            else:
                yield {"case": running[pipe].name} | message
        for process in running.values():
            yield {"case": process.name, "failed": f"not finished in {seconds:g} s"}
    finally:
        for process in running.values():
            process.kill()


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks gpu", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(gpu_cases.CASES))
    parser.add_argument("--small", action="store_true", help="few samples, to try the benchmark on a CPU")
    parser.add_argument("--seconds", type=float, default=460, help="when to give up the cases that are left")
    parser.add_argument("--out", type=Path, default=Path("gpu-benchmark.jsonl"), help="a line of JSON a row")
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in gpu_cases.CASES]:
        parser.error(f"there is no case {unknown[0]}")

    failed = False
    with options.out.open("w", encoding="utf-8") as file:
        for row in rows_of(options.cases or list(gpu_cases.CASES), options.small, options.seconds):
            print(" | ".join(f"{key}: {cell(value)}" for key, value in row.items()), flush=True)
            print(json.dumps(row), file=file, flush=True)
            failed |= "failed" in row
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
