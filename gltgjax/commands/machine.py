"""Starting JAX for a command, on the devices that it asks for."""

import contextlib
import os
from typing import Any

import jax
from jax._src.xla_bridge import backends_are_initialized  # it has no public name

from gltgjax.runtime.devices import CORES_A_DEVICE, using
from gltgjax.runtime.programs import ask_for_whole_loops, count_cores


def started(device: str) -> contextlib.AbstractContextManager[Any]:
    """As `using`, with settings for the whole process, which only the command line may change."""
    if not backends_are_initialized():
        _configure(device)
    return using(device)


def _configure(device: str) -> None:
    """Each setting that the user has not made. JAX reads them once, when it starts."""
    flags = os.environ.get("XLA_FLAGS", "")
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in flags
    if count_cores() > CORES_A_DEVICE and not chosen:
        jax.config.update("jax_num_cpu_devices", -(-count_cores() // CORES_A_DEVICE))
    ask_for_whole_loops()
    if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:  # each core has a thread of ours already
        jax.config.update("jax_cpu_enable_async_dispatch", False)

    # Several processes may share a GPU, and JAX would give three quarters of its memory to the first.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    platforms = jax.config.values["jax_platforms"]
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    elif platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")  # the plan and the checks need it
