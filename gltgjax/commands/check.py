"""`check`: whether this machine's devices fly a Monte Carlo correctly, and how fast."""

import time

import jax
import numpy as np

from gltgjax.commands.run import whole_number
from gltgjax.commands.shell import Progress
from gltgjax.dispersion.samples import Samples
from gltgjax.formats.results.folder import VERSION
from gltgjax.formats.results.jsonfile import plain
from gltgjax.report.outline import Data
from gltgjax.runtime.devices import CPU_CHUNK, describe_devices, map_on_cores
from gltgjax.runtime.nvidia import why_unusable
from gltgjax.runtime.placement import gpus, require_cpu
from gltgjax.runtime.programs import count_cores
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.shipped import example

_FOR_A_CORE, _FOR_A_GPU, _MOST_SAMPLES = 4 * CPU_CHUNK, 250_000, 10_000_000
_PLACES, _AT_A_PLACE = 16, 64  # the samples that are flown again lie all through the run, to meet each device
_ALLOWED = 1e-8  # km/s; it moves the arrival by some 100 m


def check(samples: int | None, device: str, progress: Progress) -> Data:
    """Fly the example `mars` on the devices, and some of its samples again on the CPU."""
    require_cpu()
    if samples is None:
        samples = _FOR_A_GPU * len(gpus()) or _FOR_A_CORE * count_cores()
    elif not whole_number(samples, "--samples", _MOST_SAMPLES):
        raise ValueError("--samples must be at least 1")
    progress.stage("Solving")
    campaign = prepare(example("mars")).solve().campaign
    if campaign is None:
        return {"converged": False, "message": "the CPU found no plan for the example mars"}
    fly = campaign.sampler(0)
    for stage in ("Warming up", "Timing"):
        progress.stage(stage, samples)
        start, flown = time.perf_counter(), fly(range(samples), progress.advance)
        seconds = time.perf_counter() - start

    def difference(first: int, again: Samples) -> float:
        return np.abs(again.dv - flown.dv[first : first + len(again.dv)]).max()

    def on_mesh(first: int) -> float:
        return difference(first, fly(range(first, min(first + _AT_A_PLACE, samples))))

    progress.stage("Comparing with the CPU")
    places = np.unique(np.arange(_PLACES) * samples // _PLACES).tolist()
    differences = {"adaptive": np.max([difference(first, campaign.replay(first)) for first in places])}
    if gpus():
        differences["mesh"] = np.max(list(map_on_cores(on_mesh, places)))
    # A sample that fails on the mesh is flown again on the CPU, which would hide a faulty device.
    strays = int(np.sum(~flown.ok | np.asarray(flown.adaptive)))
    summary: Data = {"devices": describe_devices(), "samples": samples, "samples_per_s": samples / seconds}
    summary |= {"dv_difference_km_s": differences, "allowed_km_s": _ALLOWED, "left_the_mesh": strays}
    summary |= {"version": VERSION, "jax_version": jax.__version__}
    unusable = None if gpus() or device == "cpu" else why_unusable()
    summary["warnings"] = [unusable] if unusable else []
    if not np.max(list(differences.values())) <= _ALLOWED:
        summary["message"] = "the devices' burns differ from the CPU's; do not trust their results"
    elif strays > samples / 100:
        summary["message"] = f"{strays:,} of {samples:,} samples failed on the devices"
    return plain({"converged": "message" not in summary} | summary)
