"""The time and memory that reading an OEM takes, for 100,000 states and for a million."""

import json
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import peak_memory
from gltgjax.formats.ccsds.messages import Segment
from gltgjax.formats.ccsds.reading import read_oem
from gltgjax.formats.ccsds.writing import write_oem

SIZES = (100_000, 1_000_000)


def measure() -> dict[str, Any]:
    """CPU seconds and the process's peak megabytes for each syntax and size, and their ratios."""
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for syntax in ("kvn", "xml"):
            path = Path(folder) / f"orbit.{syntax}"
            small, large = ({**_apart(_write, path, n), **_apart(_read, path, n)} for n in SIZES)
            ratio = {key: large[key] / small[key] for key in small}
            results[syntax] = {str(SIZES[0]): small, str(SIZES[1]): large, "ratio": ratio}
    return results


def _apart(job: Callable[[Path, int], dict[str, float]], path: Path, count: int) -> dict[str, float]:
    """Run a job in a new process, so that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(job, (path, count))


def _write(path: Path, count: int) -> dict[str, float]:
    t = 10.0 * np.arange(count)
    c, s = np.cos(1e-3 * t), np.sin(1e-3 * t)
    states = 7358.0 * np.stack([c, 0.6 * s, 0.8 * s, -1e-3 * s, 6e-4 * c, 8e-4 * c], axis=1)
    start = time.process_time()
    write_oem(path, [Segment(8e8 + t, states, "Earth")])
    return {
        "write_s": time.process_time() - start,
        "write_mb": 1000 * peak_memory(),
        "file_mb": path.stat().st_size / 1e6,
    }


def _read(path: Path, count: int) -> dict[str, float]:
    start = time.process_time()
    (segment,) = read_oem(path).segments
    seconds = time.process_time() - start
    assert segment.states.shape == (count, 6)
    return {"read_s": seconds, "read_mb": 1000 * peak_memory()}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
