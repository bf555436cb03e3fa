"""A first run on a machine with GPUs. Each process is a new one, as JAX reads its settings once."""

import importlib.metadata
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest

from gltgjax.commands import check
from gltgjax.runtime import nvidia, placement
from gltgjax.runtime.devices import using

WITHOUT_THE_CPU = """
import os, jax
from jax._src import xla_bridge
xla_bridge.register_backend_factory("card", xla_bridge.make_cpu_client, priority=500)
jax.config.update("jax_platforms", "card")
from gltgjax.commands.machine import started
from gltgjax.runtime import placement, programs
placement._accelerators = lambda: jax.local_devices(backend="card")
with started("auto"):
    print(placement.cpus()[0] in placement.gpus(), programs.compiles_whole_loops())
    print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], os.environ["XLA_FLAGS"].split()[0])
"""
OTHER, OWN = "--xla_cpu_enable_fast_math=false", "--xla_backend_extra_options=a=1"


@pytest.mark.parametrize(
    ("given", "printed"),
    [
        ({"XLA_FLAGS": OTHER}, ["False", "True", "false", OTHER]),
        ({"XLA_FLAGS": OWN, "XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, ["False", "False", "true", OWN]),
    ],
)
def test_the_command_line_adds_the_cpu_and_keeps_the_settings_of_the_user(given, printed):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("XLA_")} | given
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_THE_CPU], env=environment, text=True)
    assert output.split() == printed


def test_a_gpu_is_never_taken_for_the_cpu(monkeypatch):
    monkeypatch.setattr(placement, "_accelerators", jax.local_devices)
    with pytest.raises(ValueError, match="without the CPU"), using("cpu"):
        pass
    with pytest.raises(ValueError, match="without the CPU"):
        check.check(100, "auto", None)


def driver(version, gpus):
    def giving(number):
        return lambda reference: setattr(reference._obj, "value", number)

    return SimpleNamespace(
        cuInit=lambda _: 0, cuDriverGetVersion=giving(version), cuDeviceGetCount=giving(gpus)
    )


@pytest.mark.parametrize(
    ("found", "cause"),
    [
        (None, "no NVIDIA driver"),
        (driver(12040, 1), r"for CUDA 12; update it to release 580 or later, or .*\[cuda12\]"),
        (driver(13000, 0), "no GPU; see nvidia-smi"),
        (driver(13000, 2), "libraries may be missing"),
    ],
)
def test_a_plugin_that_cannot_be_used_is_named_with_the_cause(monkeypatch, found, cause):
    monkeypatch.setattr(placement, "_accelerators", list)
    monkeypatch.setattr(nvidia, "_driver", lambda: found)
    monkeypatch.setattr(
        nvidia, "jax", SimpleNamespace(config=SimpleNamespace(values={"jax_platforms": None}))
    )
    monkeypatch.setattr(
        importlib.metadata, "entry_points", lambda group: [SimpleNamespace(name="xla_cuda13")]
    )
    with pytest.raises(ValueError, match=f"CUDA 13 is installed but unusable: .*{cause}"), using("gpu"):
        pass
