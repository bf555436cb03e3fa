"""A second CPU device that the library takes for a GPU, to run what a GPU would be given."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax

from gltgjax.propagation.batch import kernel
from gltgjax.runtime import devices, placement, programs


class Timed(dict):
    """The library's loaded programs, with the CPU `seconds` in each one and the number of its `calls`.

    Both are by the program's function and whether it is on the stand-in. While it `repeats`, a program
    on the stand-in does not run, but gives its last results again.
    """

    def __init__(self, loaded: dict) -> None:
        super().__init__(loaded)
        self.seconds, self.calls = Counter[Any](), Counter[Any]()
        self.repeats, self._last = False, dict[Any, Any]()

    def __getitem__(self, key: Any) -> Any:
        code, form = super().__getitem__(key)
        (function, *_), device = key

        def call(*arrays: Any) -> Any:
            if self.repeats and device.id:
                return self._last[key]
            start = time.process_time()
            results = self._last[key] = jax.block_until_ready(code(*arrays))
            self.seconds[function, bool(device.id)] += time.process_time() - start
            self.calls[function, bool(device.id)] += 1
            return results

        return call, form


def whole_vectors() -> contextlib.AbstractContextManager[Any]:
    """Leave the vectors of a GPU's steps whole, as a CPU is very slow at their components."""
    return mock.patch.object(kernel, "by_component", lambda function, *given: (function(*given), False))


@contextlib.contextmanager
def standing_in() -> Iterator[Timed]:
    """One thread feeds the stand-in, so that the times add up. Enter it before JAX has started."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    both, timed = jax.local_devices(), Timed(programs._loaded)
    with (
        mock.patch.object(placement, "_accelerators", lambda: both[1:]),
        mock.patch.object(jax, "local_devices", lambda backend=None: both[:1] if backend else both[1:]),
        mock.patch.object(devices, "_THREADS_A_GPU", (1, 1)),
        mock.patch.object(programs, "_loaded", timed),
        jax.default_device(both[0]),
    ):
        yield timed
