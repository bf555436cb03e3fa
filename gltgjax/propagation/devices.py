"""Running a compiled kernel over any number of samples, on all local CPU cores or GPUs.

Samples go through in chunks of one fixed size, so the kernel compiles once for each kind of device
and its working memory does not grow with the batch. One thread feeds each core or GPU; JAX releases
the interpreter's lock while a kernel runs, and the threads' kernels run side by side.
"""

import itertools
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.programs import count_cores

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

    def take(begin: int) -> Any:
        rows = np.minimum(np.arange(begin, begin + chunk), count - 1)
        return jax.tree.map(
            lambda leaf: leaf[..., rows] if count else np.zeros((*leaf.shape[:-1], chunk), leaf.dtype),
            samples,
        )

    def room(like: Any) -> Any:
        return jax.tree.map(lambda leaf: np.empty((*leaf.shape[:-1], count), leaf.dtype), like)

    if not count:
        return room(eqx.filter_eval_shape(kernel, shared, take(0)))

    arrays, rest = eqx.partition(shared, eqx.is_array)
    copies = {device: eqx.combine(jax.device_put(arrays, device), rest) for device in set(_workers())}
    # The first call returns once the kernel is compiled, so that the threads do not each compile it.
    first = kernel(copies[_workers()[0]], take(0))
    results = room(first)

    def run(part: range, device: jax.Device) -> None:
        done = kernel(copies[device], take(part.start)) if part.start else first
        for whole, own in zip(jax.tree.leaves(results), jax.tree.leaves(done), strict=True):
            whole[..., part.start : part.stop] = np.asarray(own)[..., : len(part)]

    _share_out(run, [range(begin, min(begin + chunk, count)) for begin in range(0, count, chunk)], progress)
    return results


def map_parts(
    function: Callable[[Any], T], samples: Any, most: int, progress: Callable[[int], None] | None = None
) -> T:
    """As `map_chunks`, for a function that runs on the host and takes any number of samples up to `most`."""
    count, workers = jax.tree.leaves(samples)[0].shape[-1], len(_workers())
    # Parts are as even as whole chunks allow, and as many for each worker.
    chunks, parts = -(-count // chunk_size()), -(-count // (most * workers)) * workers
    ends = np.unique(np.minimum(np.linspace(0, chunks, parts + 1).round().astype(int) * chunk_size(), count))
    results = {}

    def run(part: range, device: jax.Device) -> None:
        with jax.default_device(device if len(jax.local_devices()) > 1 else None):
            results[part.start] = function(
                jax.tree.map(lambda leaf: leaf[..., part.start : part.stop], samples)
            )

    _share_out(run, [range(*pair) for pair in itertools.pairwise(ends)], progress)
    return jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *(results[begin] for begin in ends[:-1]))


def _share_out(
    run: Callable[[range, jax.Device], None], parts: Sequence[range], progress: Callable[[int], None] | None
) -> None:
    """Run each part on the next worker that is free. An error stops them all, and is raised."""
    workers, waiting, lock, stop = _workers()[: len(parts)], iter(parts), threading.Lock(), threading.Event()

    def work(device: jax.Device) -> None:
        try:
            while not stop.is_set():
                with lock:
                    part = next(waiting, None)
                if part is None:
                    return
                run(part, device)
                if progress is not None:
                    with lock:
                        progress(len(part))
        finally:
            stop.set()

    with ThreadPoolExecutor(len(workers)) as pool:
        helpers = [pool.submit(work, device) for device in workers[1:]]
        work(workers[0])
        for helper in helpers:
            helper.result()


def _workers() -> list[jax.Device]:
    """The device that each thread feeds: every accelerator once, or a CPU device for each core allowed."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    return [devices[core % len(devices)] for core in range(count_cores())]
