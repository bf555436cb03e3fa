"""Derivatives whose reverse mode is written by hand, while forward mode keeps working.

`jax.custom_vjp` would forbid forward mode. So a derivative is instead a linear primitive, which JAX
evaluates for a tangent and transposes for a cotangent. In the pytrees of tangents and of cotangents here,
a leaf is None where it is known to be zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from gltgjax.core.autodiff import by_forward_mode, freeze, moves

T = TypeVar("T")

MANY = 32
"""The count of differentiated numbers beyond which an adjoint costs less than a tangent for each."""


def count_of(changes: Any) -> int:
    """The numbers in a pytree of tangents."""
    return sum(leaf.size for leaf in jax.tree.leaves(changes))


def moving_part(tree: Any, changes: Any) -> tuple[Any, Any]:
    """The leaves of `tree` that have `changes`, and the others; `equinox.combine` joins them."""
    return eqx.partition(tree, jax.tree.map(lambda leaf: leaf is not None, changes, is_leaf=_is_none))


def with_tangent(values: T, args: Any, rule: Callable[[T, Any, Any], Any]) -> T:
    """`values`, with `rule(values, args, changes)` added to their first derivative unless it is None.

    The rule is given only the real arrays of `values`, and returns tangents of that form.
    """
    numbers, rest = eqx.partition((values, freeze(args)), (eqx.is_inexact_array, eqx.is_array))
    same = jax.custom_jvp(lambda values, _: values)

    def derivative(primals: Any, tangents: Any) -> Any:
        changes = _changes(tangents[1])
        more = rule(primals[0], eqx.combine(primals[1], rest[1]), changes) if count_of(changes) else None
        if more is None:
            return primals[0], tangents[0]
        return primals[0], jax.tree.map(
            lambda total, add: total + add if moves(total) else add, tangents[0], more
        )

    same.defjvp(derivative, symbolic_zeros=True)
    return eqx.combine(same(*numbers), rest[0])


def with_unknown_derivative(values: T, args: Any) -> T:
    """`values`, whose derivative by `args` is NaN wherever it is used, and so cannot be taken for zero."""

    def rule(values: T, _: Any, changes: Any) -> T:
        def spoil(like: Any, linear: Any) -> Any:
            used = jnp.stack([jnp.any(leaf != 0) for leaf in jax.tree.leaves(linear)]).any()
            return jax.tree.map(lambda leaf: jnp.full(jnp.shape(leaf), jnp.where(used, jnp.nan, 0.0)), like)

        outputs, inputs = jax.tree.map(lambda leaf: np.zeros(leaf.shape), (values, changes))
        forward, backward = (lambda _, linear, like=like: spoil(like, linear) for like in (outputs, inputs))
        return linear_map(forward, backward, None, changes, values)

    return with_tangent(values, args, rule)


def unless_many(tree: T) -> T:
    """`tree`, without a first derivative if more than `MANY` of its numbers are differentiated."""
    numbers, rest = eqx.partition(freeze(tree), eqx.is_inexact_array)
    same = jax.custom_jvp(lambda numbers: numbers)

    def derivative(primals: Any, tangents: Any) -> Any:
        if count_of(_changes(tangents[0])) <= MANY:
            return primals[0], tangents[0]
        return primals[0], jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf)), primals[0])

    same.defjvp(derivative, symbolic_zeros=True)
    return eqx.combine(same(numbers), rest)


def linear_map(
    forward: Callable[[Any, Any], T], backward: Callable[[Any, T], Any], known: Any, changes: Any, like: T
) -> T:
    """`forward(known, changes)`, which is linear in `changes` and has the form of `like`.

    Its transpose is `backward(known, cotangents)`. Neither is called before its result is needed, so they
    must not close over traced values. Outside `jit` and `vmap` they are given concrete arrays.
    """
    arrays, rest = eqx.partition(known, eqx.is_array)
    (arrays, of_known), (inputs, of_inputs), (outputs, of_outputs) = map(
        jax.tree.flatten, (arrays, changes, like)
    )

    def flat(function: Callable[[Any, Any], Any], form: Any) -> Callable[[Any, Any], list[Any]]:
        return lambda arrays, linear: jax.tree.leaves(
            function(eqx.combine(jax.tree.unflatten(of_known, arrays), rest), form.unflatten(linear))
        )

    both = {"forward": flat(forward, of_inputs), "backward": flat(backward, of_outputs)}
    shapes = tuple(jnp.shape(leaf) for leaf in outputs)
    found = _linear.bind(*arrays, *inputs, **both, count=len(arrays), shapes=shapes)
    return jax.tree.unflatten(of_outputs, found)


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _changes(tangents: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if moves(leaf) else None, tangents)


def _evaluate(*args: Any, forward: Any, count: int, **_: Any) -> list[Any]:
    return [jnp.asarray(leaf) for leaf in forward(args[:count], args[count:])]


def _transpose(cotangents: Sequence[Any], *args: Any, backward: Any, count: int, **_: Any) -> list[Any]:
    given = [None if isinstance(leaf, ad.Zero) else leaf for leaf in cotangents]
    if all(map(_is_none, given)):
        return [None] * len(args)
    found = zip(args[count:], backward(args[:count], given), strict=True)
    return [None] * count + [
        jnp.asarray(leaf) if ad.is_undefined_primal(operand) else None for operand, leaf in found
    ]


def _batch(args: Sequence[Any], axes: Sequence[Any], *, count: int, shapes: Any, **both: Any) -> Any:
    size = next(leaf.shape[axis] for leaf, axis in zip(args, axes, strict=True) if axis is not None)
    linear = [
        jnp.broadcast_to(leaf, (size, *leaf.shape)) if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(args[count:], axes[count:], strict=True)
    ]

    def mapped(function: Any, arrays: Sequence[Any], linear: Sequence[Any]) -> Any:
        return jax.vmap(function, (list(axes[:count]), 0))(list(arrays), list(linear))

    both = {name: functools.partial(mapped, function) for name, function in both.items()}
    shapes = tuple((size, *shape) for shape in shapes)
    return _linear.bind(*args[:count], *linear, **both, count=count, shapes=shapes), [0] * len(shapes)


def _differentiate(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    """Second derivatives are those of `forward`."""
    changes = [None if isinstance(leaf, ad.Zero) else leaf for leaf in tangents]
    moving, still = moving_part(list(primals), changes)

    def evaluate(moving: Any) -> Any:
        return _evaluate(*eqx.combine(moving, still), **params)

    return jax.jvp(functools.partial(by_forward_mode, evaluate), (moving,), (changes,))


_linear = Primitive("linear_map")
_linear.multiple_results = True
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *_, shapes, **__: [jax.core.ShapedArray(shape, float) for shape in shapes])
ad.primitive_jvps[_linear] = _differentiate
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
