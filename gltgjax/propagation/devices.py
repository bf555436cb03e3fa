"""Running a compiled kernel over any number of samples, on all local CPU cores or GPUs.

Samples go through in chunks of one fixed size, so the kernel compiles once for each kind of device
and its working memory does not grow with the batch. One thread feeds each core or GPU; JAX releases
the interpreter's lock while a kernel runs, and the threads' kernels run side by side.
"""

import functools
import itertools
import operator
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.programs import count_cores, in_chunks

T = TypeVar("T")

CPU_CHUNK = 776
"""Samples at a time on a CPU core: enough to hide the cost of each operation, few enough to stay in cache.

It is an odd number of cache lines. With a power of two, the rows of an array compete for the same lines.
"""
_ACCELERATOR_FACTOR = 64


def chunk_size(on_cpu: int = CPU_CHUNK) -> int:
    """The chunk size for the local devices, given the one that suits a CPU core."""
    return on_cpu if jax.local_devices()[0].platform == "cpu" else on_cpu * _ACCELERATOR_FACTOR


def describe_devices() -> list[str]:
    """What `map_chunks` runs on in this process, as in ["2 CPU cores"] or ["4 × NVIDIA H100"]."""
    workers = _workers()
    if workers[0].platform == "cpu":
        return [f"{len(workers)} CPU core{'s' * (len(workers) > 1)}"]
    return [f"{count} × {kind}" for kind, count in Counter(device.device_kind for device in workers).items()]


def map_chunks(
    kernel: Callable[[Any, Any], Any],
    shared: Any,
    samples: Any,
    *,
    chunk: int | None = None,
    progress: Callable[[int], None] | None = None,
) -> Any:
    """`kernel(shared, samples)` as NumPy arrays, computed a chunk at a time.

    Args:
        kernel: A jitted function that treats each sample on its own.
        shared: Any pytree. Its arrays are sent to each device once.
        samples: A pytree of arrays with the samples on the last axis, as the results have too. The last
            chunk is filled up with copies of the last sample.
        chunk: The number of samples in a call; `chunk_size()` unless given.
        progress: Called with the size of each finished chunk, by one thread at a time.
    """
    samples, chunk = jax.tree.map(np.asarray, samples), chunk or chunk_size()
    counts = {leaf.shape[-1] for leaf in jax.tree.leaves(samples)}
    if len(counts) != 1:
        raise ValueError(f"the arrays of samples must agree in their last axis, not have {sorted(counts)}")
    (count,) = counts
    if not count:
        blank = jax.tree.map(lambda leaf: np.zeros((*leaf.shape[:-1], chunk), leaf.dtype), samples)
        shapes = eqx.filter_eval_shape(kernel, shared, blank)
        return jax.tree.map(lambda leaf: np.empty((*leaf.shape[:-1], 0), leaf.dtype), shapes)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    copies = {device: eqx.combine(jax.device_put(arrays, device), rest) for device in set(_workers())}

    def run(part: Any, size: int, device: jax.Device) -> Any:
        return in_chunks(functools.partial(kernel, copies[device]), part, size, chunk)

    return _share_out(run, samples, [*range(0, count, chunk), count], progress)


def map_parts(
    function: Callable[[Any], T], samples: Any, most: int, progress: Callable[[int], None] | None = None
) -> T:
    """As `map_chunks`, for a function that runs on the host and takes any number of samples up to `most`."""
    count, workers = jax.tree.leaves(samples)[0].shape[-1], len(_workers())
    # Parts are as even as whole chunks allow, and as many for each worker.
    chunks, parts = -(-count // chunk_size()), -(-count // (most * workers)) * workers
    ends = np.unique(np.minimum(np.linspace(0, chunks, parts + 1).round().astype(int) * chunk_size(), count))

    def run(part: Any, size: int, device: jax.Device) -> T:
        with jax.default_device(device if len(jax.local_devices()) > 1 else None):
            return function(part)

    return _share_out(run, samples, ends.tolist(), progress)


def _share_out(
    run: Callable[[Any, int, jax.Device], T],
    samples: Any,
    ends: Sequence[int],
    progress: Callable[[int], None] | None,
) -> T:
    """Run the samples between each two `ends` on the next worker that is free. An error stops them all."""
    workers, waiting = _workers()[: len(ends) - 1], itertools.pairwise(ends)
    lock, stop, results = threading.Lock(), threading.Event(), {}

    def work(device: jax.Device) -> None:
        try:
            while not stop.is_set():
                with lock:
                    begin, end = next(waiting, (0, 0))
                if begin == end:
                    return
                part = jax.tree.map(operator.itemgetter((..., slice(begin, end))), samples)
                results[begin] = run(part, end - begin, device)
                if progress is not None:
                    with lock:
                        progress(end - begin)
        finally:
            stop.set()

    with ThreadPoolExecutor(len(workers)) as pool:
        helpers = [pool.submit(work, device) for device in workers[1:]]
        work(workers[0])
        for helper in helpers:
            helper.result()
    return jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *(results[begin] for begin in ends[:-1]))


def _workers() -> list[jax.Device]:
    """The device that each thread feeds: every accelerator once, or a CPU device for each core allowed."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    return [devices[core % len(devices)] for core in range(count_cores())]
