"""`jit` for the library's own large programs, whose compilation is most of a user's wait."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeVar

import equinox as eqx
import jax
import jax.extend.core

P = ParamSpec("P")
T = TypeVar("T")

# Flights are hundreds of tiny operations in nested loops. XLA's passes over such loops and its newer
# CPU code generator together double the time to compile one, and do not make it run faster.
# The YNNPACK library, to which it hands sums, is many times slower than a loop on sums this short.
_QUICK_ON_CPU: dict[str, Any] = {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}

with jax.core.eval_context():
    _OUTSIDE_ANY_TRACE = jax.extend.core.get_opaque_trace_state()


class Store(Protocol):
    """Runs a function from a program that outlives the process, compiled with `options` if it is new."""

    def __call__(
        self, function: Callable[..., Any], options: dict[str, Any], args: Any, kwargs: Any
    ) -> Any: ...


store: Store | None = None
"""Set by the command line. It changes how long a call takes, and never its result."""


def program(function: Callable[P, T]) -> Callable[P, T]:
    """As `equinox.filter_jit`, and quicker to compile when called on a CPU outside any transformation."""
    return _compiled(function, _options)


def batch_program(function: Callable[P, T]) -> Callable[P, T]:
    """As `program`, for a kernel over many samples, which does run faster with XLA's defaults."""
    return _compiled(function, dict)


def _compiled(function: Callable[P, T], options: Callable[[], dict[str, Any]]) -> Callable[P, T]:
    nested = eqx.filter_jit(function)
    outermost = functools.cache(lambda: eqx.filter_jit(function, compiler_options=options()))  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.extend.core.get_opaque_trace_state() != _OUTSIDE_ANY_TRACE or jax.default_backend() != "cpu":
            return nested(*args, **kwargs)
        if store is None or jax.local_device_count() > 1:  # a stored program is tied to one device
            return outermost()(*args, **kwargs)
        return store(function, options(), args, kwargs)

    return call


@functools.cache
def _options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    probe, known = jax.jit(lambda: ()).lower(), {}
    for name, value in _QUICK_ON_CPU.items():
        try:
            probe.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known
