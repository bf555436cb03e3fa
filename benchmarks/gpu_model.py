"""`make gpu-model`: compile what a GPU would run, count its work, and model the time of the Mars Monte Carlo.

A second CPU device stands in for the GPU, and each program that is sent there is also compiled to an A100's
machine code. That code never runs, so the times are a model and no measurement.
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
from gltgjax.propagation.batch import integrator
from gltgjax.propagation.batch.mesh import BLOCK
from gltgjax.runtime import devices, placement, programs
from gltgjax.scenario.analysis import prepare

BANDWIDTH, OPERATIONS = (
    2.039e12,
    9.7e12 / 2,
)  # published for the A100 80 GB; its FP64 rate counts an FMA as two
LAUNCH, WAIT = 5e-6, 20e-6  # seconds, assumed
SAMPLES, AIM = 1_000_000, 10.0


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


def example(name: str) -> None:
    mission: Any = prepare(name)
    mission.solve().sampler.flights(0)(range(8), None)


def batch(samples: int, degree: int = 2, **options: Any) -> None:
    earth = gj.ZonalGravity(398600.4418, 6378.137, j=(1.08262668e-3,))
    earth = earth if degree == 2 else gj.HarmonicGravity.load("Earth", 0.0, 600.0, degree=degree)
    x0s = [6878.0, 0, 0, 0, 4.75, 5.98] + 1e-3 * np.random.default_rng(0).normal(size=(samples, 6))
    gj.propagate_batch(earth, x0s, 0.0, 600.0, **options)


def mars() -> tuple[list[dict], dict]:
    """One chunk of a million samples is flown, and then again with the kernel's results given."""
    chunk, fly = devices.chunk_size(samples=SAMPLES), prepare("mars").solve().sampler.flights(0)
    plain, flown, steps = integrator._integrate, [], []

    def recorded(*arguments: Any) -> Any:
        steps.append(BLOCK * int(arguments[-1] - arguments[-2]))
        flown.append(plain(*arguments))
        return flown[-1]

    with mock.patch.object(devices, "_GPU_FACTORS", [chunk // devices.CPU_CHUNK]):
        with mock.patch.object(integrator, "_integrate", recorded):
            (row,) = compiled_by(lambda: fly(range(chunk), None))
        with mock.patch.object(integrator, "_integrate", lambda *_: flown.pop(0)):
            start = time.process_time()
            fly(range(chunk), None)
            host = (time.process_time() - start) * SAMPLES / chunk
    step, total = row["least"], sum(steps) * -(-SAMPLES // chunk)
    each = np.multiply(step, [LAUNCH, WAIT, 1 / BANDWIDTH, 1 / OPERATIONS]) * total
    model = {"chunk": chunk, "steps": sum(steps), "bytes a sample and step": step.traffic / chunk}
    model |= dict(zip(("launches s", "waits s", "memory s", "arithmetic s"), each.tolist(), strict=True))
    return [row], model | {"GPU s": float(each.sum()), "aim s": AIM, "host core-s, measured": host}


CASES: dict[str, Callable[[], None]] = {
    **{name: partial(example, name) for name in ("mars-campaign", "gto", "box-wing", "launch-errors")},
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

    first, model = mars()
    table = []
    for name in ["mars", *(names or CASES)]:
        for row in first if name == "mars" else compiled_by(CASES[name]):
            least, most = row.pop("least"), row.pop("most")
            counts = {
                key: f"{getattr(least, key):.1f} – {getattr(most, key):.1f}" for key in Counts._fields[:2]
            }
            table.append({"case": name, "program": row.pop("program")} | counts | row)
    show(table)
    print(f"\nA model, not a measurement: {SAMPLES:,} Mars samples on one A100")
    show([model])


if __name__ == "__main__":
    main(sys.argv[1:])
