"""Running a compiled kernel over any number of samples, on all local CPU cores or GPUs.

Samples go through in chunks of a fixed size, so the kernel compiles once for each device and its working
memory does not grow with the batch. Threads feed the cores or GPUs; JAX, NumPy and Arrow release the
interpreter's lock as they work, so the threads run side by side. Work that a worker shares out again
stays with that worker.
"""

import contextlib
import contextvars
import functools
import itertools
import operator
import threading
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.drivers import in_chunks
from gltgjax.runtime.nvidia import why_unusable
from gltgjax.runtime.placement import (
    Worker,
    arrays_on_cpu,
    cpu_only,
    cpus,
    current_worker,
    gpus,
    require_cpu,
    working_as,
)
from gltgjax.runtime.programs import count_cores

S = TypeVar("S")
T = TypeVar("T")

CPU_CHUNK = 792
"""Samples at a time on a CPU core: enough to hide the cost of each operation, few enough to stay in cache.

It is an odd number of cache lines. With a power of two, the rows of an array compete for the same lines.
"""
NARROW = 264
"""The same for samples that may have to wait for one another, as at edges or in an iteration."""
CORES_A_DEVICE = 32
"""XLA runs no more programs than this at once on one CPU device."""

_GPU_FACTORS = (8, 32, 128, 256)  # a GPU's chunk over a core's; they are few, as each is compiled
_CHUNK_BYTES = 2**22  # allowed for the working memory of a core's chunk
_FILLING = 0.1  # the share of a job that filling up its last chunk may add
_THREADS_A_GPU = 2, 8  # so that a GPU has a chunk to fly while the host corrects another
_LONG_JOB = 24  # chunks for each core
_AHEAD = 8  # tasks for each worker that may finish before an earlier one has
_TO_INSTALL = "for NVIDIA's, install gltgjax with its extra [cuda], or [cuda12] if the driver is before 580"

_USED = contextvars.ContextVar[list[jax.Device] | None]("used", default=None)


@contextlib.contextmanager
def using(device: str) -> Iterator[None]:
    """Fly samples on the "cpu", on the "gpu", or for "auto" on GPUs if there are any; and note the use."""
    if device not in ("auto", "cpu", "gpu"):
        raise ValueError(f"device must be auto, cpu or gpu, not {device!r:.40}")
    if device == "cpu":
        require_cpu()
    with cpu_only(device == "cpu"), arrays_on_cpu():
        if device == "gpu" and not gpus():
            raise ValueError(f"JAX finds no GPU; {why_unusable() or _TO_INSTALL}")
        token = _USED.set([cpus()[0]])
        try:
            yield
        finally:
            _USED.reset(token)


def describe_devices() -> list[str]:
    """As in ["2 CPU cores"] or ["4 × NVIDIA H100"]: the most that one job has used within `using`.

    Outside it, they are all that a job may use.
    """
    used = _USED.get() or _devices()
    if kinds := Counter(device.device_kind for device in gpus() if device in used):
        return [f"{count} × {kind}" for kind, count in kinds.items()]
    cores = min(len(used), len(_devices()))
    return [f"{cores} CPU core{'s' * (cores > 1)}"]


def chunk_size(on_cpu: int = CPU_CHUNK, samples: int | None = None) -> int:
    """The chunk size for the local devices and a job of `samples`, given the one that suits a CPU core."""
    if worker := current_worker():
        return on_cpu * worker.factor
    if not (devices := gpus()):
        return on_cpu
    memory = min((device.memory_stats() or {}).get("bytes_limit", np.inf) for device in devices)
    fits = memory / (2 * _CHUNK_BYTES * len(_devices()) / len(devices))

    def suits(factor: int) -> bool:
        if samples is None:
            return factor <= _GPU_FACTORS[1]
        chunk = on_cpu * factor
        return samples >= 2 * len(devices) * chunk and -samples % chunk < _FILLING * samples

    return on_cpu * max(
        [_GPU_FACTORS[0], *(factor for factor in _GPU_FACTORS if factor <= fits and suits(factor))]
    )


def stop_if_cancelled() -> None:
    """Raise `CancelledError` in a worker whose job has been given up."""
    if (worker := current_worker()) and worker.stop.is_set():
        raise CancelledError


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
        chunk: The number of samples in a call; by `chunk_size` unless given. It is halved on a device
            that runs out of memory.
        progress: Called with the size of each finished chunk.
    """
    samples = jax.tree.map(np.asarray, samples)
    counts = {leaf.shape[-1] for leaf in jax.tree.leaves(samples)}
    if len(counts) != 1:
        raise ValueError(f"the arrays of samples must agree in their last axis, not have {sorted(counts)}")
    (count,) = counts
    width = chunk or chunk_size(samples=count)
    if not count:
        blank = jax.tree.map(lambda leaf: np.zeros((*leaf.shape[:-1], width), leaf.dtype), samples)
        shapes = eqx.filter_eval_shape(kernel, shared, blank)
        return jax.tree.map(lambda leaf: np.empty((*leaf.shape[:-1], 0), leaf.dtype), shapes)
    local_copy = copies_on_devices(shared)

    def run(rows: range) -> Any:
        on_device = functools.partial(kernel, local_copy())
        return within_memory(on_device, _part(samples, rows), len(rows), width)

    chunks = [range(begin, min(begin + width, count)) for begin in range(0, count, width)]
    devices = _devices(len(chunks))
    return _joined(_share_out(lambda rows: (rows, run(rows)), chunks, devices, 1, _USED.get()), progress)


def map_parts(
    function: Callable[[Any], T],
    samples: Any,
    most: int,
    progress: Callable[[int], None] | None = None,
    on_cpu: int = CPU_CHUNK,
) -> T:
    """As `map_chunks`, for a function that takes any number of samples: the parts of `map_ranges`."""
    count = jax.tree.leaves(samples)[0].shape[-1]
    return _joined(
        map_ranges(lambda rows: (rows, function(_part(samples, rows))), count, most, on_cpu), progress
    )


def map_ranges(
    function: Callable[[range], T], count: int, most: int, on_cpu: int = CPU_CHUNK
) -> Generator[T, None, None]:
    """`function` of consecutive ranges that make up `count` samples: in order, but computed by all workers.

    A range holds whole chunks, and no more than `most` samples unless one chunk does. Ranges are as even
    as that allows, and as many for each worker. The chunks are the `chunk_size` for that `on_cpu`.
    """
    chunk = chunk_size(on_cpu, count)
    devices = _devices(chunks := -(-count // chunk))
    parts = -(-chunks // (max(most // chunk, 1) * len(devices))) * len(devices)
    ends = np.unique(np.minimum(np.arange(parts + 1) * chunks // max(parts, 1) * chunk, count))
    ranges = list(itertools.starmap(range, itertools.pairwise(ends.tolist())))
    return _share_out(function, ranges, devices, chunk // on_cpu, _USED.get())


def map_on_cores(function: Callable[[S], T], tasks: Sequence[S]) -> Generator[T, None, None]:
    """`function` of each task, in order, for work that needs no device."""
    return _share_out(function, tasks, cpus()[:1] * count_cores(), 1, None)


def copies_on_devices(shared: T) -> Callable[[], T]:
    """A function that gives `shared` on this thread's device. Its arrays are sent to each device once."""
    arrays, rest = eqx.partition(shared, eqx.is_array)
    copy_on = functools.cache(lambda device: eqx.combine(jax.device_put(arrays, device), rest))
    return lambda: copy_on(own_device())


def on_a_gpu() -> bool:
    """Whether this thread feeds a GPU."""
    return own_device() not in cpus()


def own_device() -> jax.Device:
    """The device that this thread feeds, which is the CPU unless it is a worker."""
    return worker.device if (worker := current_worker()) else cpus()[0]


def _share_out(
    function: Callable[[S], T],
    tasks: Sequence[S],
    devices: list[jax.Device],
    factor: int,
    used: list[jax.Device] | None,
) -> Generator[T, None, None]:
    """Give each task to the next free worker, and note the workers in `used`. An error stops them all."""
    if current_worker() or not tasks:
        yield from map(function, tasks)
        return
    stop, of_thread, errors = threading.Event(), threading.local(), list[BaseException]()
    idle = deque(Worker(device, factor, stop=stop) for device in devices[: len(tasks)])
    threads, busy = len(idle), list[jax.Device]()

    def run(task: S) -> T:
        if not hasattr(of_thread, "worker"):
            of_thread.worker = idle.popleft()
            busy.append(of_thread.worker.device)
        try:
            if stop.is_set():
                raise CancelledError
            with working_as(of_thread.worker):
                return function(task)
        except BaseException as error:
            errors.append(error)
            stop.set()
            raise

    if threads == 1:
        yield from map(run, tasks)
    else:
        with ThreadPoolExecutor(threads) as pool:
            try:
                running = deque[Future[T]]()
                for task in tasks:
                    running.append(pool.submit(run, task))
                    if len(running) > _AHEAD * threads:
                        yield running.popleft().result()
                while running:
                    yield running.popleft().result()
            except CancelledError:
                raise errors[0] from None
            finally:
                stop.set()
    if used is not None and len(busy) >= len(used):
        used[:] = busy


def within_memory(function: Callable[[Any], T], samples: Any, count: int, width: int) -> T:
    """`in_chunks`. A worker whose device runs out of memory halves its chunks for the rest of its job."""
    worker = current_worker() or Worker(cpus()[0])
    while not worker.stop.is_set():
        try:
            return in_chunks(function, samples, count, max(width >> worker.halvings, 1))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if width >> worker.halvings <= 1:
                raise MemoryError(f"{worker.device} has no memory left for even one sample") from error
            worker.halvings += 1
    raise CancelledError


def _part(samples: Any, rows: range) -> Any:
    return jax.tree.map(operator.itemgetter((..., slice(rows.start, rows.stop))), samples)


def _joined(results: Iterator[tuple[range, T]], progress: Callable[[int], None] | None) -> T:
    parts = []
    for rows, part in results:
        parts.append(part)
        if progress is not None:
            progress(len(rows))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts)


def _devices(chunks: int = 0) -> list[jax.Device]:
    """The device that each worker feeds: every GPU a few times over, or a CPU device for each core.

    A job of many `chunks` has half as many workers again. While a worker runs Python, one of XLA's threads
    would otherwise be idle, and spin on the core that the worker needs.
    """
    if worker := current_worker():
        return [worker.device]
    if devices := gpus():
        return devices * int(np.clip(count_cores() // len(devices), *_THREADS_A_GPU))
    by_core = (cpus() * CORES_A_DEVICE)[: count_cores()]
    return by_core + by_core[: len(by_core) // 2] * (chunks >= _LONG_JOB * len(by_core))
