"""`python mocked_machine.py CORES GPUS WORKERS ARGUMENTS...` is the command line on a machine of that size.

Further CPU devices stand in for the GPUs. No block is stored until so many workers hold one at once.
Each call of a program is written to `calls.json`, as its name, its device and its number of samples.
"""

import atexit
import json
import os
import sys
import threading
from pathlib import Path

import jax

from gltgjax.cli import app
from gltgjax.commands import machine
from gltgjax.formats.results.folder import RunFolder
from gltgjax.runtime import placement, programs

cores, gpus, workers = map(int, sys.argv[1:4])
os.sched_getaffinity = lambda pid: range(cores)
if gpus:
    machine._configure("auto")  # as the command would have, had JAX not been started here
    placement.tracing_for_gpu = lambda: False  # a CPU is very slow at the steps that suit a GPU
    jax.config.update("jax_num_cpu_devices", 1 + gpus)
    devices = jax.local_devices()
    placement._accelerators = lambda: devices[1:]
    jax.local_devices = lambda backend=None: devices[:1] if backend == "cpu" else devices[1:]

meeting, write, calls = threading.Barrier(workers, timeout=500), RunFolder.write_chunk, []
RunFolder.write_chunk = lambda *given: (meeting.wait(), write(*given))


class Logged(dict):
    def __getitem__(self, key):
        code, form = super().__getitem__(key)

        def call(*arrays):
            results = code(*arrays)
            calls.append((key[0][0].__name__, results[0].device.id, results[0].shape[-1]))
            return results

        return call, form


programs._loaded = Logged()
atexit.register(lambda: Path("calls.json").write_text(json.dumps(calls)))
app(sys.argv[4:])
