"""Reverse-mode derivatives for loops that JAX can only differentiate forwards."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from gltgjax.core.backend import is_traced, on_host

T = TypeVar("T")


class Frozen(eqx.Module):
    """A pytree node of tabulated data, with respect to which nothing is ever differentiated."""


def freeze(tree: T) -> T:
    """`tree` with the derivatives of its `Frozen` nodes cut off."""

    def is_frozen(node: Any) -> bool:
        return isinstance(node, Frozen)

    return jax.tree.map(lambda node: detach(node) if is_frozen(node) else node, tree, is_leaf=is_frozen)


def detach(tree: T) -> T:
    """`tree` with the derivatives of its arrays cut off, and concrete if only differentiation traced them."""

    def constant(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        value = leaf.to_concrete_value()
        return jax.lax.stop_gradient(leaf) if value is None else jnp.asarray(value, leaf.dtype)

    return jax.tree.map(constant, tree)


def by_forward_mode(function: Callable[..., T], *args: Any, finite: bool = False) -> T:
    """Call `function(*args)` such that every mode and order of differentiation works on it.

    A `while_loop` has no transpose. This builds the Jacobian in forward mode, with one tangent for
    each number that is really being differentiated, and hands JAX the product with that matrix,
    which it can transpose. It suits functions of few numbers, such as one flight. The result must
    be a pytree of arrays; `function` may close over traced values.

    With `finite`, a derivative that has no value is taken as zero. Reverse mode would otherwise carry it
    into a gradient even from a result that goes unused.
    """
    if on_host():
        return function(*args)
    args = freeze(args)
    closed, shape = jax.make_jaxpr(lambda: function(*args), return_shape=True)()

    def evaluate(*constants: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants)

    return jax.tree.unflatten(
        jax.tree.structure(shape), _with_jacobian_rule(evaluate, finite)(*closed.consts)
    )


def _with_jacobian_rule(function: Callable[..., list[Array]], finite: bool) -> Callable[..., list[Array]]:
    wrapped = jax.custom_jvp(function)

    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Any]]:
        moving = [i for i, tangent in enumerate(tangents) if moves(tangent)]
        if not moving:
            outputs = wrapped(*primals)
            return outputs, [_zero_tangent(output) for output in outputs]
        splits = np.cumsum([jnp.size(primals[i]) for i in moving])

        def value_and_jacobian(*inputs: Array) -> list[Array]:
            def displaced(step: Array) -> list[Array]:
                moved = list(inputs)
                for i, part in zip(moving, jnp.split(step, splits[:-1]), strict=True):
                    moved[i] = inputs[i] + part.reshape(jnp.shape(inputs[i])).astype(inputs[i].dtype)
                return function(*moved)

            def column(seed: Array) -> tuple[list[Array], list[Array]]:
                values, slopes = jax.jvp(displaced, (jnp.zeros(splits[-1]),), (seed,))
                return values, [slope for slope in slopes if slope.dtype != jax.dtypes.float0]

            values, columns = jax.vmap(column, out_axes=(None, -1))(jnp.eye(splits[-1]))
            return [
                *values,
                *(jnp.where(jnp.isfinite(column), column, 0.0) if finite else column for column in columns),
            ]

        # The Jacobian is wrapped in turn, so that second derivatives work in reverse mode too.
        results = _with_jacobian_rule(value_and_jacobian, finite)(*primals)
        count = len(results) - sum(eqx.is_inexact_array(result) for result in results) // 2
        outputs, jacobians = results[:count], iter(results[count:])
        step = jnp.concatenate([jnp.ravel(tangents[i]) for i in moving])
        slopes = [next(jacobians) @ step if eqx.is_inexact_array(o) else _zero_tangent(o) for o in outputs]
        return outputs, slopes

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def moves(tangent: Any) -> bool:
    """Whether the tangent that a rule with symbolic zeros is given may be other than zero."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0 and tangent.size > 0


def _zero_tangent(value: Array) -> Any:
    if eqx.is_inexact_array(value):
        return jnp.zeros_like(value)
    return np.zeros(jnp.shape(value), jax.dtypes.float0)


def tangent_of(value: Array) -> Any:
    """Zero, with the first derivative of `value`, which is computed only if it is differentiated."""
    return np.zeros(np.shape(value)) if on_host() else _tangent_of(value)


@jax.custom_jvp
def _tangent_of(value: Array) -> Array:
    return jnp.where(False, value, 0.0)  # unlike `zeros_like`, this is mapped whenever `value` is


@_tangent_of.defjvp
def _tangent_of_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _tangent_of(primals[0]), tangents[0]


def with_closure_as_leaves(function: Callable[..., Array], *examples: Any) -> Callable[..., Array]:
    """`function`, or if it closes over traced numbers, a pytree of the same function that holds them.

    `examples` have the shapes of its arguments. A pytree can pass where a closure cannot, as to the host.
    """
    arrays, rest = eqx.partition(function, eqx.is_array)
    closed = jax.make_jaxpr(lambda moving, *args: jnp.asarray(eqx.combine(moving, rest)(*args)))(
        arrays, *examples
    )
    if not is_traced(closed.consts):
        return function
    return jax.tree_util.Partial(functools.partial(_evaluated, closed.jaxpr), closed.consts, arrays)


def _evaluated(jaxpr: Any, constants: Sequence[Array], *args: Any) -> Array:
    (result,) = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args))
    return result


def if_differentiated(function: Callable[..., Array], *args: Any) -> Array:
    """The number `function(*args)`, without a derivative, if one of `args` is differentiated; else zero.

    It is for checks that only derivatives need. Otherwise the function is not even traced.
    """
    arrays, rest = eqx.partition(args, eqx.is_array)

    @jax.custom_jvp
    def zero(arrays: Any) -> Array:
        # Unlike a constant, this is mapped whenever the function's result would be.
        return _tangent_of(jnp.concatenate([leaf.ravel()[:1] for leaf in jax.tree.leaves(arrays)]).sum())

    def rule(primals: Any, _: Any) -> tuple[Array, Array]:
        value = function(*eqx.combine(detach(primals[0]), rest))
        return value, jnp.zeros_like(value)

    zero.defjvp(rule, symbolic_zeros=True)
    return jax.lax.stop_gradient(zero(arrays))


def without_derivative(tree: T, message: str) -> T:
    """`tree`, whose differentiation raises `NotImplementedError` with this `message`."""
    numbers, rest = eqx.partition(tree, eqx.is_inexact_array)
    same = jax.custom_jvp(lambda numbers: numbers)

    @same.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(message)

    return eqx.combine(same(numbers), rest)
