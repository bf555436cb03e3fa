"""Compiling for an A100 without one, and counting the work in the compiled program."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

_A100 = """
gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  l2_cache_size: 41943040 device_memory_size: 85899345920 memory_bandwidth: 2039000000000
}
platform_name: "CUDA" device_description_str: "A100"
runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }
"""
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?(%\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)$", re.M)
_LAUNCHED = ("fusion", "copy", "custom-call", "sort")


class Counts(NamedTuple):
    """The kernels that are launched, and the times that the host waits for the device."""

    kernels: float = 0
    waits: float = 0


def compile_for_a100(function: Callable[..., Any], types: Any) -> jax.stages.Compiled:
    """`function` of arrays with these (shape, dtype, weak) `types`, as machine code."""
    (device,) = topologies.get_topology_desc("a100", "cuda", target_config=_A100, topology="1x1x1").devices
    there = jax.sharding.SingleDeviceSharding(device)
    shapes = [jax.ShapeDtypeStruct(*each[:2], weak_type=each[2], sharding=there) for each in types]
    return jax.jit(function).lower(*shapes).compile()


def count(compiled: jax.stages.Compiled, branch: Callable[..., Any] = min) -> Counts:
    """The work in one trip of the program's largest loop of unknown length; or, without one, in all of it.

    The host waits for the device at each conditional, of which `branch` picks the arm, and at each trip
    of a loop of unknown length, which is counted once.
    """
    text = compiled.as_text() or ""
    found = re.findall(r"^(ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S)
    bodies = {name: _INSTRUCTION.findall(body) for _, name, body in found}

    def called(attributes: str, keys: str) -> list[str]:
        return re.findall(r"%[\w.-]+", " ".join(re.findall(rf"(?:{keys})=(\{{.*?\}}|\S+)", attributes)))

    def trip(attributes: str) -> tuple[int, np.ndarray]:
        known, body = (
            re.search(r'known_trip_count":\{"n":"(\d+)', attributes),
            work(*called(attributes, "body")),
        )
        if known:
            return int(known[1]), body
        return 1, body + work(*called(attributes, "condition")) + Counts(waits=1)

    def work(name: str) -> np.ndarray:
        total = np.zeros(2)
        for _, _, kind, _, attributes in bodies[name]:
            if kind in _LAUNCHED:
                total += Counts(kernels=1)
            elif kind == "while":
                total += math.prod(trip(attributes))
            elif kind == "conditional":
                arms = map(work, called(attributes, "_computation|branch_computations"))
                total += branch(arms, key=tuple) + Counts(waits=1)
        return total

    entry = next(name for is_entry, name, _ in found if is_entry)
    loops = [attributes for *_, kind, _, attributes in bodies[entry] if kind == "while"]
    steps = [trip(attributes)[1] for attributes in loops if "known_trip_count" not in attributes]
    return Counts(*max(steps or [work(entry)], key=tuple).tolist())
