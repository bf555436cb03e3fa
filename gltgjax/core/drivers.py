"""Passing between the two drivers of `backend`: NumPy on the host, and a JAX trace."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from gltgjax.core.autodiff import Frozen
from gltgjax.core.backend import even_width, for_all, host, is_traced, on_host
from gltgjax.core.sharding import shardable

P = ParamSpec("P")
T = TypeVar("T")

with jax.core.eval_context():
    _OUTSIDE_ANY_TRACE = jax.extend.core.get_opaque_trace_state()


def host_or_jit(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` on the host, with NumPy arrays in and out, unless an argument is being traced."""
    jitted = eqx.filter_jit(shardable(function))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if on_host():
            return function(*args, **kwargs)
        if is_traced((args, kwargs)):
            return jitted(*args, **kwargs)
        with host():
            return function(*to_host(args), **to_host(kwargs))

    return call


def from_either_driver(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function that runs JAX callable on the host too, where it then returns NumPy arrays."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not on_host():
            return function(*args, **kwargs)
        with host(False):
            return to_host(function(*args, **kwargs))

    return call


def in_batches(function: Callable[[Any], T], samples: Any, on_the_host: int, traced: int | None = None) -> T:
    """`function` of all `samples`, which it takes in batches of one width, so that it compiles once.

    The host makes batches of exactly the width `on_the_host`. A trace makes them no wider than `traced`, or
    takes all the samples at once.
    """
    count = max(leaf.shape[-1] for leaf in jax.tree.leaves(samples))
    if on_host():
        return in_chunks(function, samples, count, on_the_host)
    return in_traced_chunks(function, for_all(samples, count), even_width(count, traced or count or 1))


def in_counted_batches(
    function: Callable[[Any, Any], T], samples: Any, on_the_host: int, traced: int | None = None
) -> T:
    """As `in_batches`. The host also tells `function` how many samples of a batch are not mere filling.

    A trace has next to no filling, and tells it None.
    """
    if not on_host():
        return in_batches(lambda batch: function(batch, None), samples, on_the_host, traced)

    def counted(numbered: tuple[Any, np.ndarray]) -> T:
        batch, numbers = numbered
        return function(batch, np.asarray(numbers[-1] - numbers[0] + 1))

    count = max(leaf.shape[-1] for leaf in jax.tree.leaves(samples))
    return in_chunks(counted, (samples, np.arange(count)), count, on_the_host)


def in_chunks(function: Callable[[Any], T], samples: Any, count: int, width: int) -> T:
    """`function` of `count` samples, on the host and `width` at a time.

    A call that would be short is filled up with copies of the last sample.
    """

    def chunk(begin: int, leaf: Any) -> np.ndarray:
        part = np.asarray(leaf)[..., min(begin, leaf.shape[-1] - 1) : begin + width]
        return part if part.shape[-1] == width else np.take(part, np.arange(width), -1, mode="clip")

    def joined(*leaves: Any) -> np.ndarray:
        return (np.concatenate(leaves, axis=-1) if len(leaves) > 1 else np.asarray(leaves[0]))[..., :count]

    parts = [function(jax.tree.map(functools.partial(chunk, k), samples)) for k in range(0, count, width)]
    return jax.tree.map(joined, *parts)


def in_traced_chunks(function: Callable[[Any], T], samples: Any, width: int, wanted: Any = None) -> T:
    """As `in_chunks`, in one traced loop. All the arrays of `samples` have the same last axis.

    If only the first so many samples are `wanted`, later chunks are not computed, and their results are 0.
    """
    count = jax.tree.leaves(samples)[0].shape[-1]
    if count <= width:
        return function(samples)

    def chunked(leaf: jax.Array) -> jax.Array:
        padded = jnp.pad(leaf, [*[(0, 0)] * (leaf.ndim - 1), (0, -count % width)], mode="edge")
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], -(-count // width), width), -2, 0)

    def joined(leaf: jax.Array) -> jax.Array:
        return jax.lax.collapse(jnp.moveaxis(leaf, 0, -2), -2)[..., :count]

    chunks = jax.tree.map(chunked, samples)
    if wanted is None:
        return jax.tree.map(joined, jax.lax.map(function, chunks))
    return jax.tree.map(joined, _map_first(function, chunks, -(-wanted // width)))


def _map_first(function: Callable[[Any], T], rows: Any, count: jax.Array) -> T:
    """As `jax.lax.map`, but only for the first `count` of the `rows`. Reverse mode cannot pass through it."""
    total = len(jax.tree.leaves(rows)[0])

    @jax.jit  # so that it is traced once
    def of_row(number: jax.Array) -> T:
        return function(jax.tree.map(lambda leaf: leaf[number], rows))

    def store(number: jax.Array, results: T) -> T:
        return jax.tree.map(lambda whole, part: whole.at[number].set(part), results, of_row(number))

    zeros = jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape), leaf.dtype), of_row.eval_shape(count))
    return jax.lax.fori_loop(jnp.zeros_like(count), count, store, zeros)


def is_tracing() -> bool:
    """Whether this code runs within a JAX transformation."""
    return jax.extend.core.get_opaque_trace_state() != _OUTSIDE_ANY_TRACE


def to_host(tree: T) -> T:
    """`tree` with NumPy arrays, except for its `Frozen` tables, which stay where the programs read them."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, Frozen),
    )


def to_device(tree: T) -> T:
    """`tree` with JAX's arrays, as public functions return them."""
    with jax.core.eval_context():
        return jax.tree.map(
            lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, tree
        )
