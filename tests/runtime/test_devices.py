import dataclasses
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gltgjax as gj
from gltgjax.runtime import devices, placement
from gltgjax.runtime.devices import CPU_CHUNK, chunk_size, describe_devices, map_chunks, map_ranges, using
from tests.propagation.batch.fleets import LOW, OBLATE, dispersed


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2}, raising=False)


@pytest.mark.parametrize("count", [0, 1, 7, 8, 50])
def test_any_count_goes_through_one_compiled_kernel(three_cores, count):
    traces, done = [], []

    @jax.jit
    def kernel(scale, chunk):
        traces.append(chunk["x"].shape)
        return scale * chunk["x"] + chunk["k"], chunk["k"] > 3

    x, k = np.random.default_rng(0).normal(size=(2, count)), np.arange(count)
    result, flags = map_chunks(kernel, jnp.asarray(2.0), {"x": x, "k": k}, chunk=8, progress=done.append)
    assert_array_equal(result, 2 * x + k, strict=True)
    assert_array_equal(flags, k > 3, strict=True)
    assert traces == [(2, 8)] and sum(done) == count


def test_the_cores_work_at_the_same_time(three_cores):
    meeting = threading.Barrier(3, timeout=60)

    def kernel(shared, chunk):
        meeting.wait()
        return chunk

    with using("auto"):
        map_chunks(lambda shared, chunk: chunk, None, np.arange(5), chunk=8)
        assert describe_devices() == ["1 CPU core"]
        assert_array_equal(map_chunks(kernel, None, np.arange(3), chunk=1), np.arange(3))
        assert describe_devices() == ["3 CPU cores"]


def test_running_out_of_memory_halves_the_chunk_and_loses_nothing(three_cores):
    widths = set()

    def kernel(most, chunk):
        if len(chunk) > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        widths.add(len(chunk))
        return 2 * chunk

    assert_array_equal(map_chunks(kernel, 5, np.arange(99), chunk=16), 2 * np.arange(99))
    assert widths == {4}
    with pytest.raises(MemoryError, match="even one sample"):
        map_chunks(kernel, 0, np.arange(99), chunk=16)


@pytest.mark.parametrize(
    ("device", "cause"), [("gpu", "finds no GPU"), ("cuda", "auto, cpu or gpu, not 'cuda'")]
)
def test_a_device_that_is_not_there_is_refused(monkeypatch, device, cause):
    monkeypatch.setattr(placement, "_accelerators", list)
    with pytest.raises(ValueError, match=cause):
        gj.run("mars", device=device)


@dataclasses.dataclass(frozen=True)
class Card:
    id: int
    memory: float

    def memory_stats(self):
        return {"bytes_limit": self.memory}


@pytest.mark.parametrize("samples", [100_000, 1_000_000, 100_000_000])
@pytest.mark.parametrize(("gpus", "memory"), [(1, 60e9), (8, 60e9), (8, 1e9)])
def test_the_chunks_of_gpus_suit_their_memory_and_the_job(monkeypatch, gpus, memory, samples):
    monkeypatch.setattr(placement, "_accelerators", lambda: [Card(k, memory) for k in range(gpus)])
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    chunk, blocks = chunk_size(samples=samples), list(map_ranges(lambda rows: rows, samples, 25_000))
    assert [block.start for block in blocks] + [samples] == [0] + [block.stop for block in blocks]
    assert len(blocks) >= 2 * gpus and max(map(len, blocks)) <= 256 * CPU_CHUNK
    assert sum(-len(block) % chunk for block in blocks) < 0.1 * samples
    with using("cpu"):
        assert chunk_size(16) == 16
    if (gpus, samples) == (1, 1_000_000):  # which the model of an H100 assumes
        assert chunk == 256 * CPU_CHUNK
    if samples > 1e7:
        assert chunk > 50_000 if memory > 1e10 else chunk < 10_000


def test_an_error_in_one_chunk_stops_the_rest_and_is_raised(three_cores):
    calls = []

    def kernel(shared, chunk):
        calls.append(chunk[0])
        if chunk[0] == 2:
            raise OSError("no room")
        return chunk

    with pytest.raises(OSError, match="no room"):
        map_chunks(kernel, None, np.arange(100_000), chunk=1)
    assert len(calls) < 100_000


def test_samples_of_unequal_number_are_refused():
    with pytest.raises(ValueError, match=r"\[3, 4\]"):
        map_chunks(None, None, (np.zeros(3), np.zeros(4)))


ELSEWHERE = """
import json, os, threading, jax, numpy as np
from unittest import mock
jax.devices()
import gltgjax
from gltgjax.runtime import devices
devices.CPU_CHUNK = 24
os.sched_getaffinity = lambda pid: {0, 1}
from gltgjax.propagation.batch import propagate as batch
from tests.propagation.batch.fleets import LOW, OBLATE, dispersed
meeting = threading.Barrier(2, timeout=60)
def device_of(shared, chunk):
    meeting.wait()
    return np.full(1, shared.device.id)
used = devices.map_chunks(device_of, np.zeros(1), np.arange(2), chunk=1)
with mock.patch.object(batch, "map_chunks", wraps=batch.map_chunks) as mapped:
    states = batch.propagate_batch(OBLATE, dispersed(LOW, 100), 0.0, 2e4).state
chunks = [call.kwargs["chunk"] for call in mapped.call_args_list]
print(json.dumps([sorted(set(used.tolist())), chunks, states.tolist()]))
"""


def test_results_do_not_depend_on_the_chunk_size_or_the_devices():
    env = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", ELSEWHERE], env=env, cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    used, chunks, states = json.loads(run.stdout)
    assert used == [0, 1]
    assert chunks == [24] and devices.CPU_CHUNK > 100
    assert_allclose(
        states, gj.propagate_batch(OBLATE, dispersed(LOW, 100), 0.0, 2e4).state, rtol=0, atol=2e-8
    )
