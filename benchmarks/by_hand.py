"""Building and calling `stormer.cu`: on a core with a C++ compiler, and on a GPU with CuPy."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import gltgjax as gj
from gltgjax.propagation.batch.stormer import RING

SOURCE = Path(__file__).with_name("stormer.cu")
LANES, THREADS = 64, 128


def _arguments(force: gj.ZonalGravity, mesh: Any, duration: float) -> tuple[np.ndarray, int, float, float]:
    """The table, filled up with steps that do nothing; its turns; and the two numbers of the force."""
    steps = np.concatenate([mesh.kick, mesh.lengths[..., None]], axis=-1).reshape(-1, RING + 1)[
        : mesh.steps()
    ]
    table = duration * np.pad(steps, ((0, -len(steps) % RING), (0, 0)))
    return table, len(table) // RING, float(force.mu), float(1.5 * force.j[0] * force.radius**2)


def on_a_core(force: gj.ZonalGravity, mesh: Any, duration: float, states: np.ndarray) -> Callable[[], Any]:
    """A call that gives the ends of these `states`, whose number is a multiple of `LANES`."""
    if len(states) % LANES:
        raise ValueError(f"{LANES} must divide the number of samples, which is {len(states)}")
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-fno-math-errno", "-shared", "-fPIC"]
        subprocess.run(["c++", *flags, "-x", "c++", SOURCE, "-o", f"{folder}/stormer.so"], check=True)
        fly_all = ctypes.CDLL(f"{folder}/stormer.so").fly_all
    table, turns, *numbers = _arguments(force, mesh, duration)

    def fly() -> np.ndarray:
        rows = states.T.copy()
        fly_all(rows.ctypes, ctypes.c_long(len(states)), table.ctypes, turns, *map(ctypes.c_double, numbers))
        return rows.T

    return fly


def on_a_gpu(force: gj.ZonalGravity, mesh: Any, duration: float, states: np.ndarray) -> Callable[[], Any]:
    """The same for CuPy's array, which starts and ends on the device."""
    import cupy

    fly_all = cupy.RawKernel(SOURCE.read_text(), "fly_all")
    table, turns, *numbers = _arguments(force, mesh, duration)
    start, count = cupy.asarray(states.T.copy()), len(states)
    constants = np.int64(count), cupy.asarray(table), np.int32(turns), *map(np.float64, numbers)

    def fly() -> Any:
        rows = start.copy()
        fly_all((-(-count // THREADS),), (THREADS,), (rows, *constants))
        cupy.cuda.Device().synchronize()
        return rows.T

    return fly
