"""The cache of compiled programs that runs of scenarios keep on disk.

JAX's own persistent cache spares the compiling of a program, but only after it has been traced and
lowered again, which takes longer than most runs. This one finds a program by a key that needs no
tracing: the function's name, the form of its arguments, and all that the code and the machine are.
"""

import contextlib
import copyreg
import dataclasses
import functools
import hashlib
import importlib.metadata
import math
import os
import pickle
import platform
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax._src import config as jax_settings  # only there can a setting be changed for one thread
from jax.experimental import serialize_executable

from gltgjax.core.files import write_whole
from gltgjax.core.text import printable
from gltgjax.runtime import programs
from gltgjax.runtime.programs import Executable

LARGEST = 2**29
"""The bytes that the cache may hold. Beyond that, the programs that were used longest ago are deleted."""

_OWN_FILE = re.compile(r"\w+-[0-9a-f]{32}\.program")
_CHECKSUM = hashlib.sha256().digest_size
_LIBRARIES = ("gltgjax", "jax", "jaxlib", "equinox", "builtins")


def use_cache() -> None:
    """Keep programs in a folder `gltgjax`, within JAX's cache folder if one is set or else the user's."""
    named = jax.config.values["jax_compilation_cache_dir"]
    if programs.store or not jax.config.values["jax_enable_compilation_cache"] or "://" in (named or ""):
        return
    with contextlib.suppress(OSError, RuntimeError):  # without a folder to write to, there is no cache
        folder = Path(named or _user_cache()) / "gltgjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            programs.store = ProgramStore(folder)
        else:
            warnings.warn(
                f"compiled programs are not kept, because other users can write to {printable(folder)}",
                stacklevel=2,
            )


class ProgramStore:
    """Compiled programs in `folder`. A file that is damaged, or that others can write, is compiled again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # JAX 0.12 marks the default layout with an object that it compares by identity. With a copy of it,
        # a stored program's results would be of another type than all other arrays.
        if pickle.loads(pickle.dumps(layout := _default_layout())) != layout:
            copyreg.pickle(type(layout), lambda _: (_default_layout, ()))

    def __call__(
        self, name: str, key: Any, device: jax.Device, build: Callable[[], Executable]
    ) -> Executable:
        place = device.id, device.device_kind, device.client.platform_version
        try:
            digest = hashlib.sha256((_installation() + _spelled((key, place))).encode()).hexdigest()[:32]
        except LookupError:
            return build()
        path = self._folder / f"{name.strip('_')}-{digest}.program"
        if stored := _load(path, device):
            return stored
        with jax_settings.persistent_cache_min_compile_time_secs(math.inf):  # no second copy in JAX's cache
            executable = build()
        # Only lowering links LAPACK's routines in, so a program that calls them could not be loaded.
        with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
            data = pickle.dumps((serialize_executable.serialize(executable.code), executable.outline))
            if b"lapack_" not in data:
                write_whole(path, hashlib.sha256(data).digest() + data)
                path.chmod(0o600)
                self._trim()
        return executable

    def _trim(self) -> None:
        files = [(path.stat(), path) for path in self._folder.iterdir() if _OWN_FILE.fullmatch(path.name)]
        total = 0
        for status, path in sorted(files, key=lambda entry: -entry[0].st_mtime):
            if (total := total + status.st_size) > LARGEST:
                path.unlink(missing_ok=True)


def _load(path: Path, device: jax.Device) -> Executable | None:
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError), path.open("rb") as file:
        stored = file.read() if _is_private(os.fstat(file.fileno())) else b""
        if hashlib.sha256(stored[_CHECKSUM:]).digest() == stored[:_CHECKSUM]:
            (code, *forms), outline = pickle.loads(stored[_CHECKSUM:])
            executable = serialize_executable.deserialize_and_load(
                code, forms[0], forms[1], backend=device.client, execution_devices=[device]
            )
            with contextlib.suppress(OSError):
                os.utime(path)
            return Executable(executable, outline)
    return None


def _default_layout() -> Any:
    return getattr(jax.typeof(0.0), "layout", None)


def _is_private(status: os.stat_result) -> bool:
    """Whether this user owns a file and no other can write to it. Windows has no such bits to read."""
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _spelled(key: Any) -> str:
    """A key as text that is the same in every process.

    Raises:
        LookupError: It holds a user's own class or function, whose code may have changed since.
    """
    if key is None or isinstance(key, str | int | float | range | np.dtype):
        return repr(key)
    if isinstance(key, tuple | list):
        return f"({','.join(map(_spelled, key))})"
    if isinstance(key, jax.tree_util.PyTreeDef):
        return _spelled((key.node_data(), key.children()))
    if hasattr(key, "__qualname__"):
        if str(key.__module__).split(".")[0] not in _LIBRARIES or "<" in key.__qualname__:
            raise LookupError
        return f"{key.__module__}.{key.__qualname__}"
    if dataclasses.is_dataclass(key):
        return _spelled((type(key), [getattr(key, field.name) for field in dataclasses.fields(key)]))
    if type(key).__module__.startswith("equinox"):  # its mark for a field that is not set
        return type(key).__name__
    raise LookupError


@functools.cache
def _installation() -> str:
    """A hash of the package's code, of the libraries that it is traced with, and of the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(programs.__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    processor = [platform.machine(), platform.system()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor.append(next((line for line in lines if line.startswith(("flags", "Features"))), ""))
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_", "EQX_")))
    versions = [sys.version, jax.__version__, jax.lib.__version__, eqx.__version__]
    versions.append(importlib.metadata.version("diffrax"))
    digest.update(repr((versions, processor, settings)).encode())
    return digest.hexdigest()


def _user_cache() -> Path:
    usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual)
