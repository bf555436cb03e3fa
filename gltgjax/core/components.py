"""Evaluating a function of small vectors one component at a time, so that a GPU runs it in few kernels.

XLA ends a kernel wherever an array changes its shape, as from a distance to a vector, and the next kernel
reads everything back from memory. If each array is a bare row of samples, it fuses several steps of a flight.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from gltgjax.core.backend import for_all

T = TypeVar("T")

_LARGEST = 24  # components; arithmetic on more is left whole, as it would take too long to compile

_ARITHMETIC = {"abs", "add", "add_any", "div", "integer_pow", "max", "min", "mul", "neg", "square", "sub"}
_FUNCTIONS = {"atan2", "cos", "exp", "log", "pow", "rsqrt", "sign", "sin", "sqrt"}
_LOGIC = {"and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"}
_ELEMENTWISE = _ARITHMETIC | _FUNCTIONS | _LOGIC | {"convert_element_type", "stop_gradient"}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_sum": jnp.add,
    "reduce_min": jnp.minimum,
    "reduce_max": jnp.maximum,
    "reduce_and": jnp.bitwise_and,
    "reduce_or": jnp.bitwise_or,
    "unvmap_any": jnp.bitwise_or,  # Equinox's test of a whole batch, which here is of one sample
}


def by_component(function: Callable[[Any, Any], T], vectors: Any, others: Any) -> tuple[T, jax.Array]:
    """`function(vectors, others)`, with each operation that depends on `vectors` repeated for each component.

    The arrays of the arguments and of the result have the samples last, and the function must treat each
    sample on its own. An operation that cannot be repeated so, such as a loop, is given whole arrays.

    A conditional that depends on `vectors` would end a kernel, so it takes its first branch, as for a false
    condition. The second result flags the samples that needed another, whose first result is then wrong.
    """
    leaves = jax.tree.leaves(vectors)
    count = leaves[0].shape[-1]
    blanks = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((*leaf.shape[:-1], 1), leaf.dtype), (vectors, others)
    )
    traced, result = jax.make_jaxpr(function, return_shape=True)(*blanks)

    def one(components: Sequence[Any], others: list[Any]) -> Any:
        boxed = [
            _boxed(component, (*leaf.shape[:-1], 1))
            for component, leaf in zip(components, leaves, strict=True)
        ]
        branches = [np.int32(0)]
        outputs = _evaluate(traced, [*boxed, *(leaf[..., None] for leaf in others)], branches)
        branched = functools.reduce(jnp.logical_or, [branch != 0 for branch in branches])
        return [[box.value for box in _apart(output).flat] for output in outputs], branched

    rows = [jnp.unstack(leaf.reshape(-1, count)) for leaf in leaves]
    found, branched = jax.vmap(one, (0, -1))(rows, jax.tree.leaves(for_all(others, count)))
    shapes, structure = jax.tree.flatten(result)
    stacked = [
        jnp.stack(rows).reshape(*blank.shape[:-1], count) for rows, blank in zip(found, shapes, strict=True)
    ]
    return jax.tree.unflatten(structure, stacked), branched


class _Box:
    """One traced scalar, which NumPy can move about in an array of objects."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _is_boxed(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _boxed(scalars: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    return np.array([_Box(scalar) for scalar in scalars], dtype=object).reshape(shape)


def _apart(value: Any) -> np.ndarray:
    if _is_boxed(value):
        return value
    return _boxed(jnp.unstack(jnp.ravel(value)) if jnp.ndim(value) else [value], jnp.shape(value))


def _whole(value: Any, aval: Any) -> Any:
    if not _is_boxed(value):
        return value
    return jnp.array([box.value for box in value.flat], aval.dtype).reshape(value.shape)


def _evaluate(traced: Any, inputs: Sequence[Any], branches: list[Any]) -> list[Any]:
    """The results of a closed jaxpr. Each value is an ordinary array, or a NumPy array of `_Box`es.

    The number of the branch that each conditional should have taken is added to `branches`.
    """
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        results = _applied(equation, [read(variable) for variable in equation.invars], branches)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _applied(equation: Any, operands: list[Any], branches: list[Any]) -> Sequence[Any]:
    name, parameters = equation.primitive.name, equation.params
    bind = functools.partial(equation.primitive.bind, **equation.primitive.get_bind_params(parameters))
    if equation.outvars and any(map(_is_boxed, operands)):
        aval = equation.outvars[0].aval
        if name == "jit":
            return _evaluate(parameters["jaxpr"], operands, branches)
        if name == "cond" and _is_boxed(operands[0]):
            branches.append(operands[0].item().value)
            return _evaluate(parameters["branches"][0], operands[1:], branches)
        if name in _ELEMENTWISE and aval.size <= _LARGEST:
            places = zip(
                *(np.broadcast_to(_apart(operand), aval.shape).flat for operand in operands), strict=True
            )
            return [_boxed([bind(*(box.value for box in boxes)) for boxes in places], aval.shape)]
        if name in _REDUCTIONS and operands[0].size:
            axes = parameters.get("axes", range(operands[0].ndim))
            return [_reduced(_REDUCTIONS[name], operands[0], axes, aval.shape)]
        if (moved := _moved(name, operands, parameters, aval.shape)) is not None:
            return moved
    results = bind(
        *(_whole(operand, variable.aval) for operand, variable in zip(operands, equation.invars, strict=True))
    )
    return results if equation.primitive.multiple_results else [results]


def _reduced(combine: Callable[..., Any], boxes: np.ndarray, axes: Any, shape: Sequence[int]) -> np.ndarray:
    groups = np.moveaxis(boxes, axes, range(len(axes))).reshape(-1, math.prod(shape)).T
    return _boxed([functools.reduce(combine, [box.value for box in group]) for group in groups], shape)


def _moved(name: str, operands: list[Any], parameters: Any, shape: Any) -> Sequence[np.ndarray] | None:
    """The results of an operation that only moves numbers about; None for any other."""
    boxes = operands[0]
    match name:
        case "squeeze" | "reshape" if name == "squeeze" or parameters["dimensions"] is None:
            return [boxes.reshape(shape)]
        case "broadcast_in_dim":
            new_axes = [axis for axis in range(len(shape)) if axis not in parameters["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(boxes, tuple(new_axes)), shape)]
        case "optimization_barrier":
            return operands
        case "transpose":
            return [boxes.transpose(parameters["permutation"])]
        case "slice":
            strides = parameters["strides"] or [1] * boxes.ndim
            slices = map(slice, parameters["start_indices"], parameters["limit_indices"], strides)
            return [boxes[*slices, ...]]
        case "split":
            return np.split(boxes, np.cumsum(parameters["sizes"])[:-1], parameters["axis"])
        case "unstack":
            axis = parameters["axis"]
            return [part.reshape(shape) for part in np.split(boxes, boxes.shape[axis], axis)]
        case "stack":
            return [np.stack([_apart(operand) for operand in operands], parameters["axis"])]
        case "concatenate":
            return [np.concatenate([_apart(operand) for operand in operands], parameters["dimension"])]
    return None
