"""Which device runs a program: the CPU for single trajectories, and the GPUs, if any, for samples."""

import contextlib
import contextvars
import dataclasses
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import jax


@dataclasses.dataclass
class Worker:
    """A thread that feeds samples to a `device`.

    Attributes:
        factor: Its chunks are so many times as large as a CPU core's.
        halvings: How often they have been halved for lack of memory.
        stop: Set when its job is given up.
    """

    device: jax.Device
    factor: int = 1
    halvings: int = 0
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)


_WORKER = contextvars.ContextVar[Worker | None]("worker", default=None)
_CPU_ONLY = contextvars.ContextVar("cpu_only", default=False)


def cpus() -> list[jax.Device]:
    """This process's CPU devices; or the default ones, if `JAX_PLATFORMS` leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return jax.local_devices()


def require_cpu() -> None:
    """Raise `ValueError` if `cpus` are only a stand-in."""
    if cpus()[0] in _accelerators():
        raise ValueError("JAX was started without the CPU; add it to JAX_PLATFORMS, as in cuda,cpu")


def gpus() -> list[jax.Device]:
    """The accelerators that samples are to run on."""
    return [] if _CPU_ONLY.get() else _accelerators()


def current_worker() -> Worker | None:
    return _WORKER.get()


@contextlib.contextmanager
def working_as(worker: Worker) -> Iterator[None]:
    token = _WORKER.set(worker)
    try:
        with arrays_on_cpu():
            yield
    finally:
        _WORKER.reset(token)


@contextlib.contextmanager
def cpu_only(enabled: bool) -> Iterator[None]:
    token = _CPU_ONLY.set(enabled)
    try:
        yield
    finally:
        _CPU_ONLY.reset(token)


def arrays_on_cpu() -> contextlib.AbstractContextManager[Any]:
    """Make this thread's new JAX arrays where most programs read them."""
    return jax.default_device(cpus()[0]) if _accelerators() else contextlib.nullcontext()


def device_for(arrays: Sequence[Any], gpu: bool) -> jax.Device | None:
    """Where a program runs with these arguments, or None if they are spread over several devices.

    It follows arrays that were put on a device, as `jit` does. Otherwise it goes to a `gpu` only if asked.
    """
    on_cpu = cpus()
    if jax.local_devices() == on_cpu[:1]:
        return on_cpu[0]
    if held := {
        device for array in arrays if getattr(array, "committed", False) for device in array.devices()
    }:
        return held.pop() if len(held) == 1 else None
    if worker := current_worker():
        return worker.device if gpu or worker.device in on_cpu else on_cpu[0]
    return (gpus() or on_cpu)[0] if gpu else on_cpu[0]


def tracing_for_gpu() -> bool:
    """Whether what is being traced is meant for a GPU. It may choose a form of code, and never a result."""
    default = jax.config.values["jax_default_device"] or jax.local_devices()[0]
    return default in _accelerators()


def _accelerators() -> list[jax.Device]:
    return [device for device in jax.local_devices() if device.platform != "cpu"]
