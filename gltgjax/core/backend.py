"""One source for NumPy and JAX.

Loops around the integrators, and the small algebra within them, are written once against `xp` and the
loops of this module. Given numbers they run as Python and NumPy, "on the host", and compile nothing.
Under `jit`, `vmap` or `grad` the same lines are traced by JAX. These are the two drivers. They choose how a
loop runs and never what it computes, so only `core` may ask `on_host`.

Such code keeps a batch of samples on the last axis of its arrays. That axis has length 1 for one
problem, and for what all samples share.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

Array: TypeAlias = Any
"""A NumPy array on the host, and a JAX array anywhere else."""

_ON_HOST = contextvars.ContextVar("on_host", default=False)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if _ON_HOST.get() else jnp, name)


xp: Any = _Namespace()
"""NumPy on the host, and `jax.numpy` anywhere else."""


def on_host() -> bool:
    return _ON_HOST.get()


@contextlib.contextmanager
def host(enabled: bool = True) -> Iterator[None]:
    """Run this thread on the host, outside any trace that is under way; or, if not `enabled`, leave it."""
    token = _ON_HOST.set(enabled)
    try:
        with jax.core.eval_context() if enabled else contextlib.nullcontext(), np.errstate(all="ignore"):
            yield
    finally:
        _ON_HOST.reset(token)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def maybe(flags: Any) -> bool:
    """False only if no flag is set and that is known. It guards work that the host can skip."""
    return not on_host() or bool(np.any(flags))


def materialised(value: T) -> T:
    """`value`, which a compiled program then computes once, and not again within each of its uses."""
    return value if on_host() else jax.lax.optimization_barrier(value)


def choose(condition: Any, yes: T, no: T) -> T:
    """`where` for pytrees."""
    if on_host() and (np.all(condition) or not np.any(condition)):
        return yes if np.all(condition) else no
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), yes, no)


def take(tree: T, samples: Any) -> T:
    """Some of the samples of each array. An array that they share is left as it is."""
    return jax.tree.map(
        lambda leaf: leaf if leaf.shape[-1] == 1 else xp.take(leaf, samples, axis=-1, mode="clip"), tree
    )


def for_all(tree: T, count: int) -> T:
    """`tree` with what the samples share repeated for `count` of them."""
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (*leaf.shape[:-1], count)), tree)


def when(condition: Any, function: Callable[[], T], otherwise: T) -> T:
    """`function()` if a `condition` that all samples share holds. It is not computed otherwise."""
    if on_host():
        return function() if condition else otherwise
    return jax.lax.cond(condition, function, lambda: otherwise)


def only_for(
    flags: Any, function: Callable[[Any], T], samples: Any, otherwise: T, width: int | None = None
) -> T:
    """`function(samples)` where `flags` are set, and `otherwise` elsewhere.

    The host computes it for no other samples. A trace gathers those that are flagged, `width` at a time;
    without a width it computes all or none.
    """
    if on_host() and (flags.all() or not flags.any()):
        return function(samples) if flags.any() else otherwise
    if on_host() or (width is not None and width < len(flags)):
        return in_groups(xp.where(flags, 0, -1), function, samples, otherwise, width or len(flags))
    return when(jnp.any(flags), lambda: choose(flags, function(samples), otherwise), otherwise)


def in_groups(groups: Any, function: Callable[[Any], T], samples: Any, otherwise: T, width: int) -> T:
    """`function` of the `samples` of each group in turn. A trace takes them `width` at a time.

    `groups` holds the number of each sample's group. Where that is negative, the result is `otherwise`.
    """
    count = len(groups)
    results = for_all(otherwise, count)
    if on_host():
        results = jax.tree.map(np.array, results)
        for group in np.unique(groups[groups >= 0]):
            members = np.flatnonzero(groups == group)
            found = function(take(samples, members))
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
                whole[..., members] = part
        return results

    def next_group(carry: tuple[Any, T]) -> tuple[Any, T]:
        waiting, results = carry
        members = _first(waiting & (groups == groups[jnp.argmax(waiting)]), width)
        found = function(take(samples, _filled(members, count)))
        return waiting.at[members].set(False, mode="drop"), _put(results, members, found)

    return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), next_group, (groups >= 0, results))[1]


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """As `jax.lax.while_loop`."""
    if not on_host():
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def scan(
    body: Callable[[T, Any], tuple[T, Any]], state: T, count: int, unrolled: bool = False
) -> tuple[T, Any]:
    """As `jax.lax.scan` over the numbers below `count`, which are Python's on the host or if `unrolled`."""
    if not (on_host() or unrolled):
        return jax.lax.scan(body, state, jnp.arange(count))
    results = []
    for index in range(count):
        state, result = body(state, index)
        results.append(result)
    return state, jax.tree.map(lambda *leaves: xp.stack(xp.broadcast_arrays(*leaves)), *results)


def until_done(body: Callable[[Any, Any], Any], data: Any, state: T, width: int | None = None) -> T:
    """Repeat `state = body(data, state)` for each sample until its `state.done` is set.

    Samples leave the batch as they finish, so that a few slow ones do not hold up the rest. A trace gathers
    the unfinished ones, `width` at a time; without a width they all wait for the slowest.
    """
    now: Any = state
    count = len(now.done)
    if not on_host():

        def all_together(now: Any) -> Any:
            return choose(now.done, now, body(data, now))

        def some(now: Any) -> Any:
            members = _first(~now.done, width or count)
            return _put(now, members, body(*take((data, now), _filled(members, count))))

        step = some if width is not None and width < count else all_together
        return jax.lax.while_loop(lambda now: ~jnp.all(now.done), step, for_all(now, count))
    going, parts, places = np.arange(count), [], []
    while not now.done.all():
        if now.done.any():
            done, left = np.flatnonzero(now.done), np.flatnonzero(~now.done)
            parts.append(for_all(take(now, done), len(done)))
            places.append(going[done])
            (data, now), going = take((data, now), left), going[left]
        now = body(data, now)
    if not parts:
        return now
    order = np.argsort(np.concatenate([*places, going]))
    return jax.tree.map(
        lambda *leaves: np.concatenate(leaves, -1).take(order, -1), *parts, for_all(now, len(going))
    )


def even_width(count: int, most: int) -> int:
    """The width of the fewest equal batches, of at `most` so many, that hold `count` samples."""
    batches = max(-(-count // most), 1)
    return -(-count // batches)


def _first(flags: jax.Array, width: int) -> jax.Array:
    """The numbers of the first flagged samples. Any places that are left over hold the count of all."""
    count = len(flags)
    places = jnp.where(flags, jnp.cumsum(flags) - 1, count)
    return jnp.full(even_width(count, width), count).at[places].set(jnp.arange(count), mode="drop")


def _filled(members: jax.Array, count: int) -> jax.Array:
    """The result of `_first`, with its first sample in the places that are left over."""
    return jnp.where(members < count, members, members[0])


def _put(tree: T, members: jax.Array, part: T) -> T:
    """`tree` with `part` for the samples that `_first` gave."""
    return jax.tree.map(
        lambda whole, new: whole.at[..., members].set(new, mode="drop", indices_are_sorted=True), tree, part
    )
