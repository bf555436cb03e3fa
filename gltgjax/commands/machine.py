"""Starting JAX for a command, on the devices that it asks for."""

import contextlib
import os
from typing import Any

import jax

from gltgjax.runtime.devices import CORES_A_DEVICE, using
from gltgjax.runtime.programs import count_cores


def started(device: str) -> contextlib.AbstractContextManager[Any]:
    """As `using`, with settings for the whole process, which only the command line may change.

    JAX gets enough CPU devices for all the cores, and leaves the GPUs alone if they are not wanted.
    """
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", "")
    if count_cores() > CORES_A_DEVICE and not chosen:
        with contextlib.suppress(RuntimeError):  # JAX is running already
            jax.config.update("jax_num_cpu_devices", -(-count_cores() // CORES_A_DEVICE))
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    return using(device)
