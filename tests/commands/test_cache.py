"""The cache of compiled programs touches only its own files, is bounded, and trusts no other user."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gltgjax.core.vectors import norm
from gltgjax.runtime import cache, programs

posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs permission bits")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache's own folder, within a JAX cache folder that nothing has used yet."""
    monkeypatch.setattr(programs, "store", None)
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "gltgjax"
    jax.config.update("jax_compilation_cache_dir", before)


def compiles(columns):
    """Whether a small program has to be compiled, as if in a new process."""
    with pytest.MonkeyPatch.context() as patch:
        calls, compile_it = [], programs._compile
        patch.setattr(programs, "_loaded", {})
        patch.setattr(programs, "_compile", lambda *given: calls.append(1) or compile_it(*given))
        lengths = programs.program(norm)(np.ones((3, columns)))
    assert jnp.all(lengths == np.sqrt(3))
    assert jax.typeof(lengths) == jax.typeof(np.ones(columns))  # or no loop could carry it
    return bool(calls)


def test_the_least_recently_used_go_and_the_files_of_others_stay(folder, monkeypatch):
    others = [folder.parent / "programs-old/keep", folder / "notes.program"]
    for path in others:
        path.parent.mkdir(mode=0o700)
        path.write_bytes(bytes(10**6))
    cache.use_cache()
    assert compiles(1) and compiles(2) and not compiles(2)
    for path in folder.glob("norm-*"):
        os.utime(path, (0, 0))
    monkeypatch.setattr(cache, "LARGEST", 1.3 * sum(path.stat().st_size for path in folder.glob("norm-*")))
    assert not compiles(1) and compiles(3)
    assert len(list(folder.glob("norm-*"))) == 2 and all(path.exists() for path in others)
    assert not compiles(1) and compiles(2)


@posix
def test_a_folder_that_others_can_write_is_refused(folder):
    folder.mkdir()
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        cache.use_cache()
    assert compiles(1) and not list(folder.iterdir())


@posix
def test_a_file_that_others_can_write_is_not_loaded(folder):
    cache.use_cache()
    assert compiles(1) and not compiles(1)
    next(folder.iterdir()).chmod(0o666)
    assert compiles(1) and not compiles(1)


LAUNCH = """
import numpy as np, gltgjax as gj
from gltgjax.runtime.programs import program
injection = np.array([6578, 11.58, np.radians(3), 1200, *np.radians([65, 22, 110])])
transfer = gj.launch.Transfer(227.94e6, 1, earth_longitude=np.radians(130))
np.save("{}", program(gj.launch.chain)(transfer, injection, spin=7.3e-5).total)
"""


@pytest.mark.slow
def test_switching_optimisation_off_changes_no_result(tmp_path):
    settings = {
        "plain": {},
        "jax": {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
        "xla": {"XLA_FLAGS": "--xla_backend_optimization_level=0"},
    }
    for name, more in settings.items():
        subprocess.run(
            [sys.executable, "-c", LAUNCH.format(name)], cwd=tmp_path, env=os.environ | more, check=True
        )
    plain, *others = (np.load(tmp_path / f"{name}.npy") for name in settings)
    for other in others:
        assert (np.abs(other - plain) <= 1e-9 * np.abs(plain).max(axis=1, keepdims=True)).all()


ON_TWO_DEVICES = """
import jax, numpy as np
from gltgjax.runtime.cache import use_cache
from gltgjax.runtime import programs
from gltgjax.core.vectors import norm
use_cache()
compile_it = programs._compile
programs._compile = lambda *given: print("compiled") or compile_it(*given)
for device in jax.devices():
    length = programs.program(norm)(jax.device_put(np.array([3.0, 0.0, 4.0]), device))
    print(length, length.device.id)
"""


def test_a_program_is_kept_for_each_device(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_PLATFORMS": "cpu",
    }
    command = [sys.executable, "-c", ON_TWO_DEVICES]
    first, second = (subprocess.check_output(command, env=os.environ | settings, text=True) for _ in range(2))
    assert first == "compiled\n5.0 0\ncompiled\n5.0 1\n"
    assert second == "5.0 0\n5.0 1\n"
