"""Compiling for an H100 without one, and adding up the work that the compiled program would do."""

import re
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.trips import Trips, label_in

# The SXM card. Without the driver's version, XLA keeps loops out of CUDA graphs.
_H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  l2_cache_size: 52428800 device_memory_size: 85899345920 memory_bandwidth: 3352000000000
  driver_version: "13.0.0"
}
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }
"""
# What XLA's estimate of a kernel leaves out. These are assumptions.
_LAUNCH_US = 2.0
_DECISION_US = 5.0  # of a loop or a conditional, within a graph
_WAIT_US = 25.0  # for one that the host makes
_BYTES_A_US = 2.5e6  # of a copy

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\(.*?\)(.*)$", re.M)
_LAUNCHED = ("fusion", "copy", "custom-call", "sort")
_STEPS = "integrate."  # the loops over a mesh's blocks have their bodies in this function


class Work(NamedTuple):
    """The kernels that are launched, the times that the host waits for the device, and the microseconds."""

    kernels: float = 0
    waits: float = 0
    us: float = 0


class Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    attributes: str

    def called(self, *keys: str) -> list[str]:
        """The computations under these keys, in their order."""
        lists = [
            found[1] for key in keys if (found := re.search(rf"\b{key}=(\{{.*?\}}|\S+)", self.attributes))
        ]
        return re.findall(r"%([\w.-]+)", " ".join(lists))

    def estimate(self) -> float:
        """The microseconds of a kernel: by XLA's own model of the card, or else as a copy of its result."""
        if found := re.search(r'"exec_time_us":([\d.e+-]+)', self.attributes):
            return float(found[1])
        sizes = (
            np.prod([int(n) for n in dims.split(",") if n]) for dims in re.findall(r"\[(.*?)\]", self.shape)
        )
        return 2 * 8 * sum(sizes) / _BYTES_A_US


class Program:
    """`function` of arrays with these (shape, dtype, weak) `types`, compiled with these `options` of XLA."""

    def __init__(self, function: Callable[..., Any], types: Any, options: dict[str, Any]) -> None:
        (device,) = topologies.get_topology_desc(
            "h100", "cuda", target_config=_H100, topology="1x1x1"
        ).devices
        there = jax.sharding.SingleDeviceSharding(device)
        shapes = [jax.ShapeDtypeStruct(*each[:2], weak_type=each[2], sharding=there) for each in types]
        with tempfile.TemporaryDirectory() as folder:
            reports = {"xla_dump_to": folder, "xla_gpu_collect_cost_model_stats": True}
            compiled = jax.jit(function).lower(*shapes).compile(options | reports)
            self._on_host = _outside_graphs(Path(folder))
        self.megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
        found = _COMPUTATION.findall(compiled.as_text() or "")
        self._entry = next(name for is_entry, name, _ in found if is_entry)
        self._bodies = {
            name: [Instruction(*each) for each in _INSTRUCTION.findall(body)] for _, name, body in found
        }

    def work(self, calls: int, trips: Trips) -> tuple[Work, Work]:
        """That of so many `calls`, whose loops made these `trips`; and the part of it that is on a mesh."""
        sites = Counter(
            label_in(each.attributes)
            for body in self._bodies.values()
            for each in body
            if each.kind in ("while", "conditional")
        )
        totals = np.zeros((2, len(Work._fields)))

        def add(name: str, runs: float, on_mesh: bool) -> None:
            for each in self._bodies[name]:
                label = label_in(each.attributes)
                decision = Work(0, 1, _WAIT_US) if each.name in self._on_host else Work(us=_DECISION_US)
                if each.kind in _LAUNCHED:
                    totals[: 1 + on_mesh] += np.multiply(runs, Work(1, 0, _LAUNCH_US + each.estimate()))
                elif each.kind == "while":
                    known = re.search(r'known_trip_count":\{"n":"(\d+)', each.attributes)
                    # A function that JAX traced once may stand in several places, which share its trips.
                    made = (
                        runs * int(known[1]) if known else trips[label, 0] / sites[label] if label else runs
                    )
                    within = on_mesh or _STEPS in label
                    totals[: 1 + within] += np.multiply(made, decision)
                    for part in each.called("body", "condition"):
                        add(part, made, within)
                elif each.kind == "conditional":
                    totals[: 1 + on_mesh] += np.multiply(runs, decision)
                    arms = each.called("false_computation", "true_computation", "branch_computations")
                    for number, arm in enumerate(arms):
                        add(arm, trips[label, number] / sites[label] if label else runs, on_mesh)

        add(self._entry, calls, False)
        return Work(*totals[0]), Work(*totals[1])


def blocks_flown(trips: Trips) -> int:
    """The trips of the loops over a mesh's blocks."""
    return sum(count for (label, _), count in trips.items() if _STEPS in label and label.startswith("fori"))


def _outside_graphs(dump: Path) -> set[str]:
    """The names of the loops and the conditionals that are in no CUDA graph, from XLA's dump."""
    (metadata,) = dump.glob("*thunk_metadata.txt")
    names = iter(
        re.findall(r'annotation: "([^"]*)"[^"]*thunk_kind: "k(?:While|Conditional)"', metadata.read_text())
    )
    (launches,) = dump.glob("*thunk_sequence_after_thunk_passes.txt")
    outside, graph_depth = set(), None
    for indent, kind in re.findall(r"^( *)\d+: k(\w+)", launches.read_text(), re.M):
        if graph_depth is None or len(indent) <= graph_depth:
            graph_depth = len(indent) if kind == "CommandBuffer" else None
        if kind in ("While", "Conditional"):
            name = next(names)
            outside |= {name} if graph_depth is None else set()
    return outside
