"""`make gpu-model`: what an H100 would take for a million samples. It is a model, and nothing runs on a GPU.

A stand-in flies one chunk through the program that a GPU is given, and counts the trips of its loops. The
same program is compiled to an H100's machine code, and each kernel is charged XLA's own estimate of its time.
The host is timed on a million samples, for which the stand-in repeats its results.

`python -m benchmarks.gpu_model [CASE ...]` takes some of the cases; README.md has the results.
"""

import importlib.util
import math
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import gltgjax as gj
from benchmarks import eclipses, h100
from benchmarks.gpu_cases import field
from benchmarks.missions import campaign_of, scenarios
from benchmarks.propagation import dispersed, oblate
from benchmarks.stand_in import standing_in, whole_vectors
from benchmarks.timing import on_cores, show
from benchmarks.trips import Trips, labelled
from gltgjax.environment.bodies import DAY
from gltgjax.propagation.batch.mesh import BLOCK
from gltgjax.runtime import devices, placement, programs

MILLION = 1_000_000
FACTOR = devices._GPU_FACTORS[-1]  # that of a million samples
HOST_THREADS = devices._THREADS_A_GPU[-1]
BYTES_A_SECOND = 10e9  # from the card to pageable memory; an assumption

Flight = tuple[Callable[[int], Any], int]
"""A function that flies so many samples, and the number of them in a chunk."""


def batch(forces: Callable[[], gj.Force], duration: float, on_a_core: int, stm: bool = False) -> Flight:
    force, states = forces(), dispersed("Low orbit", MILLION)
    span = eclipses.EPOCH, eclipses.EPOCH + duration
    mesh = gj.make_mesh(force, states, *span, tol=2e-11)
    return lambda count: gj.propagate_batch(
        force, states[:count], *span, stm=stm, mesh=mesh
    ), FACTOR * on_a_core


def monte_carlo(name: str) -> Flight:
    return campaign_of(scenarios()[name]).monte_carlo, FACTOR * devices.CPU_CHUNK


CASES: dict[str, Callable[[], Flight]] = {
    "J2-day": partial(batch, oblate, DAY, 792),
    "J2-day-stm": partial(batch, oblate, DAY, 168, stm=True),
    "20x20-orbit": partial(batch, field, 5700.0, 792),
    "eclipses-orbit": partial(batch, eclipses.shaded, 5700.0, 264),
    **{name: partial(monte_carlo, name) for name in ("mars", "gto", "mars-capture")},
}


def modelled(name: str) -> dict:
    """The seconds are for a million samples, and their total lets nothing overlap."""
    (toolkit,) = importlib.util.find_spec("nvidia.cu13").submodule_search_locations
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit}"
    programs.ask_for_whole_loops()
    trips, compiled, build = defaultdict[Any, Trips](Trips), {}, programs._compile

    def both(function: Callable[..., Any], types: Any, form: Any, *rest: Any) -> Any:
        def flat(*arrays: Any) -> Any:
            args, kwargs = programs._join(arrays, form)
            return programs._split(function(*args, **kwargs))[0]

        if not placement.tracing_for_gpu():
            return build(function, types, form, *rest)
        start = time.process_time()
        with labelled():
            compiled[function] = h100.Program(flat, types, programs._ON_GPU), time.process_time() - start
        with labelled(trips[function]), whole_vectors():
            return build(function, types, form, *rest)

    with (
        standing_in() as timed,
        mock.patch.object(programs, "_compile", both),
        mock.patch.object(devices, "_GPU_FACTORS", (FACTOR, FACTOR)),
    ):
        with devices.using("cpu"):
            fly, chunk = CASES[name]()
        timed.seconds.clear()
        fly(chunk)
        on_cpu = sum(seconds for (_, on_gpu), seconds in timed.seconds.items() if not on_gpu)
        each = [program.work(timed.calls[own, True], trips[own]) for own, (program, _) in compiled.items()]
        timed.repeats = True
        timed.seconds.clear()
        start, results = time.process_time(), fly(MILLION)
        outside = time.process_time() - start - timed.seconds.total()

    work, on_mesh = (h100.Work(*totals) for totals in np.sum(each, axis=0))
    seconds = {
        "device s": work.us / 1e6 * math.ceil(MILLION / chunk),
        "copies s": sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(results)) / BYTES_A_SECOND,
        "host s": outside,
        "CPU programs s": on_cpu * MILLION / chunk / HOST_THREADS,
    }
    row = {
        "case": name,
        "kernels a step": on_mesh.kernels / (BLOCK * sum(map(h100.blocks_flown, trips.values()))),
    }
    row |= {"waits in arcs": on_mesh.waits, "other waits": work.waits - on_mesh.waits}
    row |= {"in arcs %": 100 * on_mesh.us / work.us} | seconds | {"total s": sum(seconds.values())}
    row["compile s"] = sum(seconds for _, seconds in compiled.values())
    return row | {"MB": max(program.megabytes for program, _ in compiled.values())}


if __name__ == "__main__":
    show([on_cores(1, modelled, name) for name in sys.argv[1:] or CASES])
