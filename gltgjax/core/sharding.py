"""Running under `jax.shard_map`, and on a batch that is sharded over devices."""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

P = ParamSpec("P")
T = TypeVar("T")


def shardable(function: Callable[P, T]) -> Callable[P, T]:
    """Let a `function` with loops, which exchanges nothing between devices, run under `jax.shard_map`.

    There each array's type says whether it varies from device to device, and a loop's carry must keep its
    type. One that starts from a constant does not, in diffrax's loops as in ours. So the function is shown
    arguments that do not vary, and its results are marked as varying afterwards.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*args, **kwargs)
        traced = [leaf for leaf in jax.tree.leaves((args, kwargs)) if isinstance(leaf, jax.core.Tracer)]
        axes = frozenset().union(*map(_varying, traced))

        def hidden(leaf: Any) -> Any:
            if not isinstance(leaf, jax.core.Tracer):
                return leaf
            # This cast makes reverse mode add up the devices' gradients by what they share.
            varying = jax.lax.pcast(leaf, tuple(axes - _varying(leaf)), to="varying")
            return _retype.bind(varying, axes=frozenset())

        own_args, own_kwargs = jax.tree.map(hidden, (args, kwargs))
        with _without_devices():
            results = function(*own_args, **own_kwargs)
        return jax.tree.map(
            lambda leaf: _retype.bind(leaf, axes=axes) if eqx.is_array(leaf) else leaf, results
        )

    return call


def on_each_shard(function: Callable[[Any, jax.Array], T], shared: Any, batch: jax.Array) -> T:
    """`function(shared, batch)`, which each device of a traced `batch` computes for its own samples.

    The samples are on axis 0, of the results too. JAX tells how a batch is split only along explicit axes of
    its mesh. It is split along all the automatic ones, if that is even.
    """
    sharding = jax.typeof(batch).sharding
    mesh, axes = sharding.mesh, sharding.spec[0] or sharding.mesh.auto_axes
    axes = (axes,) if isinstance(axes, str) else axes
    devices = math.prod(mesh.shape[axis] for axis in axes)
    if not axes or len(batch) % devices:
        return function(shared, batch)
    (arrays, rest), split = eqx.partition(shared, eqx.is_array), PartitionSpec(axes)

    def on_one(arrays: Any, batch: jax.Array) -> T:
        return function(eqx.combine(arrays, rest), batch)

    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    return jax.shard_map(on_one, mesh=mesh, axis_names=set(axes), **specs)(arrays, batch)


def may_be_sharded(tree: Any) -> bool:
    """Whether JAX is free to split one of these traced arrays over devices."""
    return any(jax.typeof(leaf).sharding.mesh.auto_axes for leaf in jax.tree.leaves(tree))


def _without_devices() -> AbstractContextManager[Any]:
    """Put aside the devices of `jax.set_mesh`, on which the constants that diffrax computes would not fit."""
    from jax._src import sharding_impls  # `set_mesh` itself cannot be called within a trace

    return sharding_impls._internal_use_concrete_mesh(sharding_impls.empty_concrete_mesh)


def _varying(array: Any) -> frozenset[Any]:
    return jax.typeof(array).manual_axis_type.varying


def _retyped(aval: Any, *, axes: frozenset[Any]) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def _transpose(cotangent: Any, operand: Any, *, axes: frozenset[Any]) -> list[Any]:
    return [_retype.bind(cotangent, axes=operand.aval.manual_axis_type.varying)]


# The same numbers, typed as varying along other `axes`. Unlike a cast, it sums nothing when transposed.
_retype = Primitive("retype")
_retype.def_impl(lambda array, **_: array)
_retype.def_abstract_eval(_retyped)
ad.deflinear2(_retype, _transpose)
batching.primitive_batchers[_retype] = lambda args, dims, axes: (_retype.bind(*args, axes=axes), dims[0])
mlir.register_lowering(_retype, lambda _, array, **__: [array])
