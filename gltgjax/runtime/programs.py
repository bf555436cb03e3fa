"""The library's compiled programs, whose compilation is most of a user's first wait.

Only leaves are compiled: an integrator, a table of scenes, the goals. The loops around them run on the
host (see `backend`), so scenarios with the same kinds of force share their programs.
"""

import functools
import itertools
import os
import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.drivers import from_either_driver, host_or_jit, in_batches, is_tracing
from gltgjax.core.sharding import shardable
from gltgjax.runtime.notice import NOTICE
from gltgjax.runtime.placement import cpus, device_for

P = ParamSpec("P")
T = TypeVar("T")

WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold=1000000000"
"""Among the `--xla_backend_extra_options` of `XLA_FLAGS`, it makes each loop one function of a CPU."""

# The YNNPACK library, to which XLA hands sums, is many times slower than a loop on sums as short as ours.
_ON_CPU: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA otherwise leaves half of each register of AVX-512 unused.
_BATCH_ON_CPU = _ON_CPU | {"xla_cpu_prefer_vector_width": 512}
# Flights are hundreds of tiny operations in nested loops. XLA's passes over such loops and its newer
# CPU code generator together double the time to compile one, and do not make it run faster.
_QUICK_ON_CPU = _ON_CPU | {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
    "xla_cpu_use_fusion_emitters": False,
    # The older generator gives wrong results without optimisation. An option here overrides every other
    # way of switching that off.
    "xla_backend_optimization_level": 3,
    "xla_llvm_disable_expensive_passes": False,
}
# A GPU runs whole loops and conditionals in a CUDA graph, and so never waits for the host within one.
_ON_GPU: dict[str, Any] = {
    "xla_gpu_enable_command_buffer": "FUSION,CONDITIONAL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
    "xla_disable_hlo_passes": "dynamic-slice-annotator",  # it has the host count the trips of a short loop
}
_CLOSES_OVER_A_TRACER = (
    "a function of your own, as in a force or a policy, closes over a number that JAX is tracing; make that "
    "number an array field of the object, or bind it with jax.tree_util.Partial"
)


class Executable(NamedTuple):
    """Machine code for a function of flat arrays, and its result with a blank for each array."""

    code: Any
    outline: Any


class Store(Protocol):
    """Gives the executable for a `key` and a `device` from an earlier process, or else builds it."""

    def __call__(
        self, name: str, key: Any, device: jax.Device, build: Callable[[], Executable]
    ) -> Executable: ...


store: Store | None = None
"""It changes how long a first call takes, and never its result."""

compiling: list[str] = []
"""What is being compiled at this moment, in words for a progress display."""

_loaded: dict[Any, tuple[Any, Any]] = {}
_locks: dict[Any, threading.Lock] = defaultdict(threading.Lock)


def program(
    function: Callable[P, T] | None = None,
    *,
    title: str = "a small program",
    batch: bool = False,
    gpu: bool = False,
) -> Any:
    """As `equinox.filter_jit`, but kept in the `store`, and on a CPU quicker to compile.

    A `batch` program, a kernel over many samples, keeps XLA's code generator, under which it runs faster.
    A program for the `gpu` goes to one if there is one; `placement.device_for` has the rule.
    Called on the host, a program returns NumPy arrays.
    """
    if function is None:
        return functools.partial(program, title=title, batch=batch, gpu=gpu)
    # Under a transformation only the tracing is ours to time; JAX compiles later.
    jitted: Any = eqx.filter_jit(NOTICE.compiling(title)(shardable(function)))

    @from_either_driver
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if is_tracing() or jax.config.jax_disable_jit:  # type: ignore[attr-defined, unused-ignore]
            return jitted(*args, **kwargs)
        arrays, form = _split((args, kwargs))
        if (device := device_for(arrays, gpu)) is None:
            return jitted(*args, **kwargs)
        types = tuple((array.shape, array.dtype, getattr(array, "weak_type", False)) for array in arrays)
        key = (function, form, types)
        if (key, device) not in _loaded:
            with _locks[key, device], jax.default_device(device):
                if (key, device) not in _loaded:
                    options = (
                        _ON_GPU if device.platform != "cpu" else _BATCH_ON_CPU if batch else _QUICK_ON_CPU
                    )
                    build = functools.partial(_compile, function, types, form, title, options)
                    code, outline = store(function.__name__, key, device, build) if store else build()
                    _loaded[key, device] = code, _split(outline)[1]
        code, result_form = _loaded[key, device]
        return _join(code(*arrays), result_form)

    return call


def each_sample(function: Callable[..., T], shared: Any, *samples: Any, width: int, title: str) -> T:
    """`function(shared, *sample)` for each sample on the last axis of `samples`.

    On the host they go `width` at a time through one program, whatever their number.
    """
    return in_batches(functools.partial(_mapped(title), function, shared), samples, width)


def aligned(tree: T) -> T:
    """`tree` with its NumPy arrays so placed in memory that a program reads them without making a copy."""

    def place(leaf: Any) -> Any:
        return np.asarray(jax.device_put(leaf, cpus()[0])) if isinstance(leaf, np.ndarray) else leaf

    with jax.core.eval_context():
        return jax.tree.map(place, tree)


def compile_ahead(*calls: Callable[[], Any]) -> None:
    """Make `calls` in other threads, so that the programs which they use are ready when they are needed.

    Their results are dropped, and so are their errors, which the real calls will raise again.
    """
    if count_cores() > 1:
        pool = ThreadPoolExecutor(count_cores())
        for call in calls:
            pool.submit(host_or_jit(call))
        pool.shutdown(wait=False)


def ask_for_whole_loops() -> None:
    """Put `WHOLE_LOOPS` into `XLA_FLAGS`, unless the user has such options. JAX must not have started."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={WHOLE_LOOPS}".strip()


def compiles_whole_loops() -> bool:
    """Whether this process has asked for `WHOLE_LOOPS`. It may choose a form of code, and never a result."""
    return WHOLE_LOOPS in os.environ.get("XLA_FLAGS", "")


def count_cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _map_samples(function: Callable[..., Any], shared: Any, samples: tuple[Any, ...]) -> Any:
    if all(leaf.shape[-1] == 1 for leaf in jax.tree.leaves(samples)):  # a mapped loop is slower
        alone = function(shared, *jax.tree.map(lambda leaf: leaf[..., 0], samples))
        return jax.tree.map(lambda leaf: leaf[..., None], alone)
    return jax.vmap(lambda sample: function(shared, *sample), -1, -1)(samples)


@functools.cache
def _mapped(title: str) -> Callable[..., Any]:
    return program(_map_samples, title=title)


def _compile(
    function: Callable[..., Any], types: Any, form: Any, title: str, options: dict[str, Any]
) -> Executable:
    forms = []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = _join(arrays, form)
        results, result_form = _split(function(*args, **kwargs))
        forms.append(result_form)
        return results

    # Code that came from JAX's own cache cannot be saved again. Under a new name it is not found there.
    flat.__name__ = function.__name__ + (f"_{os.urandom(8).hex()}" if store else "")
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    known = _known(options)
    compiling.append(title)
    try:
        with NOTICE.compiling(title):
            traced = jax.jit(flat).trace(*shapes)
            if len(traced.jaxpr.in_avals) > len(shapes):
                raise TypeError(_CLOSES_OVER_A_TRACER)
            code = traced.lower().compile(known)
    finally:
        compiling.remove(title)
    return Executable(code, _join(itertools.repeat(np.zeros(())), forms[0]))


def _split(tree: Any) -> tuple[list[Any], Any]:
    """The arrays of a pytree, and all the rest of it."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf, other in zip(leaves, rest, strict=True) if other is None], (structure, rest)


def _join(arrays: Any, form: Any) -> Any:
    remaining = iter(arrays)
    return form[0].unflatten([next(remaining) if leaf is None else leaf[1] for leaf in form[1]])


def _known(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this version of XLA has an option."""
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
