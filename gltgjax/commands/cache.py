"""The command line's cache of compiled programs.

JAX's persistent cache spares the compiling of a program, but only after it has been traced and lowered
again, which takes longer than most runs. So the large programs are also kept under a key that needs
no tracing: the function's name, the form of its arguments, and all that the code and the machine are.
"""

import contextlib
import hashlib
import itertools
import math
import os
import pickle
import platform
import shutil
import sys
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable

from gltgjax.core import programs
from gltgjax.formats.text import write_whole

_UNUSED_FOR = 30 * 86400  # s, after which the programs of another installation or machine are deleted
_LEAST_TO_CACHE = "jax_persistent_cache_min_compile_time_secs"
_CHECKSUM = hashlib.sha256().digest_size


def use_cache() -> None:
    """Keep programs in JAX's cache folder if one is set, or else in the user's, if it can be written."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    named = jax.config.values["jax_compilation_cache_dir"]
    if named and "://" in named:
        return
    try:
        root = Path(named or _user_cache() / "gltgjax")
        folder = root / f"programs-{_installation()}"
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        os.utime(folder)
        for other in root.glob("programs-*"):
            if other.stat().st_mtime < time.time() - _UNUSED_FOR:
                shutil.rmtree(other, ignore_errors=True)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", named or str(folder))
    jax.config.update(_LEAST_TO_CACHE, 0.0)
    programs.store = ProgramStore(folder)


class ProgramStore:
    """Compiled programs in memory and in `folder`. A file that is damaged is compiled again."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._loaded: dict[Any, tuple[Any, Any]] = {}

    def __call__(self, function: Callable[..., Any], options: dict[str, Any], args: Any, kwargs: Any) -> Any:
        arrays, form = _split((args, kwargs))
        types = tuple((array.shape, array.dtype.name, getattr(array, "weak_type", False)) for array in arrays)
        key = (function.__module__, function.__qualname__, form, types, jax.local_devices()[0].id)
        with self._lock:
            if key not in self._loaded:
                path = (
                    self._folder / f"{function.__name__}-{hashlib.sha256(pickle.dumps(key)).hexdigest()[:32]}"
                )
                self._loaded[key] = _load(path) or _compile(function, options, arrays, form, path)
        executable, result_form = self._loaded[key]
        return _join(executable(*arrays), result_form)


def _compile(
    function: Callable[..., Any], options: dict[str, Any], arrays: list[Any], form: Any, path: Path
) -> tuple[Any, Any]:
    result_forms = []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = _join(arrays, form)
        results, result_form = _split(function(*args, **kwargs))
        result_forms.append(result_form)
        return results

    # A program that came from JAX's cache cannot be saved again, so this one is kept out of it.
    flat.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    lowered = jax.jit(flat).lower(*arrays)
    jax.config.update(_LEAST_TO_CACHE, math.inf)
    try:
        executable = lowered.compile(options)
    finally:
        jax.config.update(_LEAST_TO_CACHE, 0.0)
    # Only lowering links LAPACK's routines in, so a program that calls them could not be loaded.
    if "@lapack_" not in lowered.as_text():
        with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
            # A pytree survives pickling where its bare structure, with equinox's markers in it, does not.
            outline = _join(itertools.repeat(np.zeros(())), result_forms[0])
            data = pickle.dumps((serialize_executable.serialize(executable), outline))
            write_whole(path, hashlib.sha256(data).digest() + data)
    return executable, result_forms[0]


def _load(path: Path) -> tuple[Any, Any] | None:
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_CHECKSUM:]).digest() == stored[:_CHECKSUM]:
            (code, given, returned), outline = pickle.loads(stored[_CHECKSUM:])
            device = jax.local_devices()[:1]
            executable = serialize_executable.deserialize_and_load(
                code, given, returned, execution_devices=device
            )
            return executable, _split(outline)[1]
    return None


def _split(tree: Any) -> tuple[list[Any], Any]:
    """The arrays of a pytree, and all the rest of it."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf in leaves if eqx.is_array(leaf)], (structure, rest)


def _join(arrays: Any, form: Any) -> Any:
    remaining = iter(arrays)
    return form[0].unflatten([next(remaining) if leaf is None else leaf[1] for leaf in form[1]])


def _installation() -> str:
    """A hash of the package's code, of the libraries that it is traced with, and of the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(programs.__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    processor = [platform.machine(), platform.system()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor.append(next((line for line in lines if line.startswith(("flags", "Features"))), ""))
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_", "EQX_")))
    versions = (sys.version, jax.__version__, jax.lib.__version__, eqx.__version__, diffrax.__version__)
    digest.update(repr((versions, processor, settings)).encode())
    return digest.hexdigest()[:16]


def _user_cache() -> Path:
    usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual)
