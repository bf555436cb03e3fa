"""The command line's store of compiled programs."""

import os
import sys
from pathlib import Path


def use_cache() -> None:
    """Keep compiled programs between runs, where JAX has not been told otherwise."""
    import jax

    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(_user_cache() / "gltgjax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _user_cache() -> Path:
    usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual)
