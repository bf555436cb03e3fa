"""Loops that XLA can vectorise over the samples, and that reverse mode can afford."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from gltgjax.core.drivers import in_traced_chunks
from gltgjax.runtime.placement import tracing_for_gpu
from gltgjax.runtime.programs import compiles_whole_loops

T = TypeVar("T")

_TILE = 88  # samples: an odd number of cache lines, which divides the chunks


def scan_ahead(body: Callable[[Any, Any, Any], tuple[Any, Any]], init: Any, scenes: Any, rest: Any) -> Any:
    """As `jax.lax.scan` of `body(carry, scene, other)`, with each scene fetched an iteration ahead.

    XLA otherwise fuses the fetch into the force's arithmetic, where the varying index often keeps the
    loop over the samples from being vectorised. Packed into one vector, a scene takes one fetch.
    """
    first, unpack = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], scenes))
    following = jax.vmap(lambda scene, _: ravel_pytree(scene)[0])(scenes, rest)

    def advance(carry: tuple[Any, Any], inputs: tuple[Any, Any]) -> tuple[tuple[Any, Any], Any]:
        state, result = body(carry[0], unpack(carry[1]), inputs[1])
        return (state, inputs[0]), result

    (state, _), results = jax.lax.scan(advance, (init, first), (jnp.roll(following, -1, axis=0), rest))
    return state, results


def map_ahead(function: Callable[[Any, Any], Any], scenes: Any, rest: Any) -> Any:
    """As `jax.lax.map` of `function(scene, other)`, in the way of `scan_ahead`. A GPU takes all at once."""
    if tracing_for_gpu():
        return jax.vmap(function)(scenes, rest)
    return scan_ahead(lambda _, scene, other: (None, function(scene, other)), None, scenes, rest)[1]


def uses_tiles() -> bool:
    """Whether `in_tiles` takes a tile at a time.

    A tile stays in a core's first cache, but pays only if its loops are compiled whole. Otherwise each
    operation is a call, which costs more than the arithmetic of so few samples.
    """
    return compiles_whole_loops() and not tracing_for_gpu()


def in_tiles(fly: Callable[[Any], T], samples: Any, tile: int = _TILE, wanted: Any = None) -> T:
    """`fly(samples)`, a `tile` of them at a time if that is faster.

    If only the first so many samples are `wanted`, the results of the others mean nothing.
    """
    return in_traced_chunks(fly, samples, tile, wanted) if uses_tiles() else fly(samples)


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for use in a loop, which reverse mode recomputes (`jax.checkpoint`) to save memory."""
    return jax.checkpoint(function, prevent_cse=False)
