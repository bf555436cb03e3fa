import gc
import os
import shutil
import tempfile
import time
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from gltgjax.runtime import programs
from gltgjax.runtime.cache import use_cache
from tests.compiling import compile_quickly

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Hypothesis also draws on the literals of what has been imported, which depends on the order of the tests.
assert hasattr(providers, "_get_local_constants"), "Hypothesis has renamed what the next line replaces"
providers._get_local_constants = providers.Constants

# Tracing makes millions of objects that live on, and each full collection walks them all.
gc.set_threshold(100_000)


def pytest_configure(config):
    """Compiling is most of the suite's time, so its workers and notebooks share a cache for the run."""
    if config.getoption("numprocesses", None):
        # Each worker has a core, and the idle threads of XLA and BLAS would spin on the others'.
        os.environ.setdefault("PJRT_NPROC", "1")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="gltgjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        jax.config.update("jax_compilation_cache_dir", folder)
    os.environ["GLTGJAX_QUIET"] = "1"  # or the note on compiling would fall into some test's output
    use_cache()
    compile_quickly()


_last_count = 0.0


@pytest.fixture(autouse=True)
def room_for_machine_code():
    """Drop the compiled programs before they use up the 65,530 mappings of memory that Linux allows.

    Each kernel of a program takes some, and XLA crashes when it is refused one. Counting them takes
    longer than most tests do, so it is done at most once a second.
    """
    global _last_count
    if time.monotonic() < _last_count + 1:
        return
    _last_count = time.monotonic()
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        programs._loaded.clear()
        jax.clear_caches()
        gc.collect()
