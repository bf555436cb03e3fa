import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from gltgjax.runtime import programs
from gltgjax.runtime.cache import use_cache

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Hypothesis also draws on the literals of what has been imported, which depends on the order of the tests.
assert hasattr(providers, "_get_local_constants"), "Hypothesis has renamed what the next line replaces"
providers._get_local_constants = providers.Constants

# Tracing makes millions of objects that live on, and each full collection walks them all.
gc.set_threshold(100_000)


def pytest_configure(config):
    """Compiling is most of the suite's time, so its workers and notebooks share a cache for the run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="gltgjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        jax.config.update("jax_compilation_cache_dir", folder)
    use_cache()


@pytest.fixture(autouse=True)
def room_for_machine_code():
    """Drop the compiled programs before they use up the 65,530 mappings of memory that Linux allows.

    Each kernel of a program takes some, and XLA crashes when it is refused one.
    """
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        programs._loaded.clear()
        jax.clear_caches()
        gc.collect()
