"""What NVIDIA's driver says of this machine. Asking it neither starts JAX nor takes a GPU's memory."""

import ctypes
import importlib.metadata
import re

import jax

_DRIVERS = {12: 525, 13: 580}  # the first release that each version of CUDA runs on


def count_gpus() -> int:
    """The GPUs that this process may use."""
    count = ctypes.c_int()
    if (driver := _driver()) and driver.cuInit(0) == 0:
        driver.cuDeviceGetCount(ctypes.byref(count))
    return count.value


def why_unusable() -> str | None:
    """Why JAX has no GPU although its plugin for CUDA is installed; None if there is no such plugin."""
    names = " ".join(entry.name for entry in importlib.metadata.entry_points(group="jax_plugins"))
    if not (plugin := re.search(r"cuda(\d+)", names)):
        return None
    return f"JAX's plugin for CUDA {plugin[1]} is installed but unusable: {_cause(int(plugin[1]))}"


def _cause(needed: int) -> str:
    platforms = jax.config.values["jax_platforms"]
    if platforms and not {"cuda", "gpu"} & set(platforms.split(",")):
        return f"JAX_PLATFORMS is {platforms}"
    if not (driver := _driver()):
        return "this machine has no NVIDIA driver"
    version = ctypes.c_int()
    driver.cuDriverGetVersion(ctypes.byref(version))
    if (offered := version.value // 1000) < needed:
        advice = f"update it to release {_DRIVERS[needed]} or later" if needed in _DRIVERS else "update it"
        other = ", or install gltgjax with its extra [cuda12] instead" if offered == 12 else ""
        return f"the driver is for CUDA {offered}; {advice}{other}"
    if not count_gpus():
        return "the driver shows this process no GPU; see nvidia-smi and CUDA_VISIBLE_DEVICES"
    return "the driver has a GPU, so one of CUDA's libraries may be missing; see JAX's own warning"


def _driver() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
