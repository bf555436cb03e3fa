"""`make gpu-model`: compile the batch kernels that a GPU would run, and count their work.

A second CPU device stands in for the GPU, and each program that is sent there is also compiled to an A100's
machine code. That code never runs.
"""

import importlib.util
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import gltgjax as gj
from benchmarks.gpu_counts import Counts, compile_for_a100, count
from benchmarks.timing import show
from gltgjax.propagation.batch.mesh import BLOCK
from gltgjax.runtime import devices, placement, programs


def compiled_by(call: Callable[[], Any]) -> list[dict]:
    """A row for each program that `call` compiles for the GPU."""
    rows, build = [], programs._compile

    def both(function: Callable[..., Any], types: Any, form: Any, *rest: Any) -> Any:
        def flat(*arrays: Any) -> Any:
            args, kwargs = programs._join(arrays, form)
            return programs._split(function(*args, **kwargs))[0]

        if placement.tracing_for_gpu():
            start = time.process_time()
            code, seconds = compile_for_a100(flat, types), time.process_time() - start
            steps = BLOCK if "batch" in rest[0] else 1
            least, most = (Counts(*np.divide(count(code, arm), steps)) for arm in (min, max))
            row = {
                "program": function.__name__.strip("_"),
                "least": least,
                "most": most,
                "compile s": seconds,
            }
            rows.append(row | {"MB": code.memory_analysis().temp_size_in_bytes / 1e6})
        return build(function, types, form, *rest)

    with mock.patch.object(programs, "_compile", both):
        call()
    return rows


def batch(samples: int, degree: int = 2, **options: Any) -> None:
    earth = gj.ZonalGravity(398600.4418, 6378.137, j=(1.08262668e-3,))
    earth = earth if degree == 2 else gj.HarmonicGravity.load("Earth", 0.0, 600.0, degree=degree)
    x0s = [6878.0, 0, 0, 0, 4.75, 5.98] + 1e-3 * np.random.default_rng(0).normal(size=(samples, 6))
    gj.propagate_batch(earth, x0s, 0.0, 600.0, **options)


CASES: dict[str, Callable[[], None]] = {
    "J2": partial(batch, 64),
    "J2-stm": partial(batch, 64, stm=True),
    "J2-times": partial(batch, 64, times=[300.0]),
    "J2-adaptive": partial(batch, 4),
    "20x20": partial(batch, 64, degree=20),
}


def main(names: list[str]) -> None:
    """Counts are for a step, with no sample near a shadow's edge and, after the dash, with all."""
    (toolkit,) = importlib.util.find_spec("nvidia.cu13").submodule_search_locations
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit} --xla_force_host_platform_device_count=2"
    jax.config.update("jax_platforms", "cpu")
    placement._accelerators = lambda: jax.local_devices()[1:]
    jax.config.update("jax_default_device", jax.local_devices()[0])
    devices.cpus = placement.cpus = lambda: jax.local_devices()[:1]

    table = []
    for name in names or CASES:
        for row in compiled_by(CASES[name]):
            least, most = row.pop("least"), row.pop("most")
            counts = {key: f"{getattr(least, key):.1f} – {getattr(most, key):.1f}" for key in Counts._fields}
            table.append({"case": name, "program": row.pop("program")} | counts | row)
    show(table)


if __name__ == "__main__":
    main(sys.argv[1:])
