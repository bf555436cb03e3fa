"""A batch that is split over devices stays so. The checks run in a process that has two."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import gltgjax as gj

MU, SPLIT = 398600.4418, PartitionSpec("samples")
X0S = [7000.0, 0, 0, 0, 4.6, 6.0] + np.repeat([1, 1e-3], 3) * np.random.default_rng(0).normal(size=(64, 6))


def earth(mu=MU):
    return gj.ZonalGravity(mu, 6378.137, j=[0.0])


def on_two_devices(kind=AxisType.Auto):
    devices = jax.make_mesh((2,), ("samples",), axis_types=(kind,))
    return devices, jax.device_put(X0S, NamedSharding(devices, SPLIT))


def assert_split_and_right(states, x0s):
    assert states.sharding.is_equivalent_to(x0s.sharding, 2)
    assert_allclose(states, gj.kepler(X0S, 3000.0, MU), rtol=0, atol=1e-6)


def jit_keeps_the_sharding():
    mesh = gj.make_mesh(earth(), X0S, 0.0, 3000.0)
    for kind, steps in ((AxisType.Auto, mesh), (AxisType.Explicit, None)):
        devices, x0s = on_two_devices(kind)
        fly = jax.jit(lambda x0s, mesh: gj.propagate_batch(earth(), x0s, 0.0, 3000.0, mesh=mesh).state)
        with jax.set_mesh(devices):
            compiled = fly.lower(x0s, steps).compile()
        assert "all-gather" not in compiled.as_text()
        assert_split_and_right(compiled(x0s, steps), x0s)


def so_does_a_large_grid_of_lambert_problems():
    starts = jax.device_put(np.tile(X0S[:, :3], (50, 1)), on_two_devices()[1].sharding)
    found = jax.jit(lambda r: gj.lambert(r, np.array([0, 5000.0, 6000]), 2000.0, MU).v1)(starts)
    assert found.sharding.is_equivalent_to(starts.sharding, 2) and np.isfinite(found).all()


def shard_map_gives_the_values_and_the_gradients():
    devices, x0s = on_two_devices()

    def fly(mu, x0s):
        """Lambert's problem only finds the velocity again, and is here for its loops."""
        ends = gj.kepler(x0s, 3000.0, MU)
        x0s = x0s.at[:, 3:].set(gj.lambert(x0s[:, :3], ends[:, :3], 3000.0, MU).v1)
        return jax.vmap(lambda x0: gj.propagate(earth(mu), x0, 0.0, 3000.0).state)(x0s)

    def with_gradients(fly):
        def loss(mu, x0s):
            states = fly(mu, x0s)
            return (states[:, 1] ** 2).sum(), states

        return jax.jit(jax.grad(loss, (0, 1), has_aux=True))

    mapped = jax.shard_map(fly, mesh=devices, in_specs=(PartitionSpec(), SPLIT), out_specs=SPLIT)
    found, states = with_gradients(mapped)(MU, x0s)
    assert_split_and_right(states, x0s)
    for own, wanted in zip(
        found, with_gradients(lambda mu, x0s: gj.kepler(x0s, 3000.0, mu))(MU, X0S)[0], strict=True
    ):
        assert_allclose(own, wanted, rtol=1e-6)


@pytest.mark.slow
def test_two_devices():
    env = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.core.test_sharding"]
    run = subprocess.run(command, env=env, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


if __name__ == "__main__":
    jit_keeps_the_sharding()
    so_does_a_large_grid_of_lambert_problems()
    shard_map_gives_the_values_and_the_gradients()
