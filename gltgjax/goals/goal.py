"""A goal of the user's own: a function of the state, and the value or the range that it must take."""

from collections.abc import Callable, Mapping
from dataclasses import field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from gltgjax.core.arrays import STATIC, as_float, record
from gltgjax.core.autodiff import with_closure_as_leaves
from gltgjax.core.backend import Array, is_traced, xp
from gltgjax.core.checks import known, positive
from gltgjax.core.drivers import is_tracing
from gltgjax.core.vectors import Scalar, State

Function = Callable[[Scalar, State], Array]

FAR = 1e30
"""The open end of a range."""


class Goal(eqx.Module):
    """A goal of your own for a `Target`, which takes it by name: `functions={"height": Goal(...)}`.

    Args:
        function: A JAX function `f(t, x)` of the seconds after `t0` and the inertial state about the target
            body (km, km/s). It returns a number or a vector, each component of which is one constraint.
            It may close over numbers that JAX is tracing.
        value: What it must return. Or a range, as `{"min": 3700.0}` or `{"min": 0.1, "max": 0.2}`. For a
            vector, the value and each end are one number for all the components, or one for each.
        unit: The label of its rows in `Target.rows`. Nothing is converted.
        tolerance: The miss that is allowed, in that unit, unless the target's `tolerances` give another.
            The default is 1e-7 or less of the function's change over the orbit's size and speed.

    Raises:
        TypeError: `function` cannot be called, or `unit` is not a string.
        ValueError: A number is not finite, the range is empty, or the tolerance is not positive.
    """

    function: Function
    value: Array | dict[str, Array]
    tolerance: Scalar | None
    unit: str = eqx.field(static=True)

    def __init__(
        self, function: Function, value: Any = 0.0, *, unit: str = "", tolerance: ArrayLike | None = None
    ) -> None:
        if not callable(function):
            raise TypeError(f"a goal needs a function f(t, x), not {type(function).__name__}")
        if not isinstance(unit, str):
            raise TypeError(f'unit must be a string, such as "km", not {type(unit).__name__}')
        # As a pytree it can pass through `jax.jit`.
        is_plain = jax.tree_util.all_leaves([function])
        function = jax.tree_util.Partial(function) if is_plain else function
        if is_tracing():
            function = with_closure_as_leaves(function, np.zeros(()), np.zeros(6))
        self.function = function
        self.value = _checked(value, "a goal")
        self.tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        self.unit = unit


@record
class Wanted:
    """What a target asks of one of its functions. `value` has the function's shape; so has each of `ends`.

    For a range, `value` lies within it. For one value, `ends` is None.
    """

    name: str = field(metadata=STATIC)
    value: Array
    ends: tuple[Array, Array] | None

    @classmethod
    def of(cls, name: str, value: Any, shape: tuple[int, ...]) -> "Wanted":
        """The record of a `value` or a range as `Goal` takes it, for a function's result of that `shape`."""
        value = _checked(value, name)
        if not isinstance(value, dict):
            return cls(name, _spread(value, shape, name), None)
        # NumPy where it will do, because each operation of eager JAX is compiled.
        given = list(value.values()) if is_traced(value) else [np.asarray(end) for end in value.values()]
        least = _spread(value.get("min", -FAR), shape, f"the min of {name}")
        most = _spread(value.get("max", FAR), shape, f"the max of {name}")
        return cls(name, _spread(sum(given) / len(given), shape, name), (least, most))

    def columns(self) -> Float[Array, "3 rows"]:
        """For each row, its value, and the least and the most by which it may exceed that."""
        least, most = self.ends or (self.value, self.value)
        return xp.stack([self.value, least - self.value, most - self.value]).reshape(3, -1)


def check_ends(ends: Mapping[str, Any], name: str) -> None:
    """Raise `ValueError` unless the keys of `ends` are those of a range."""
    if not ends or ends.keys() - {"min", "max"}:
        raise ValueError(f"the range of {name} must have a min, a max or both, not {sorted(ends)}")


def _checked(value: Any, name: str) -> Array | dict[str, Array]:
    """A value as an array, or a range as a dictionary of them."""
    if not isinstance(value, Mapping):
        return _finite(value, f"the value of {name}")
    check_ends(value, name)
    ends = {end: _finite(number, f"the {end} of {name}") for end, number in value.items()}
    if len(ends) == 1:
        return ends
    shapes = ends["min"].shape, ends["max"].shape
    if all(shapes) and shapes[0] != shapes[1]:
        raise ValueError(f"the min and the max of {name} differ in shape: {shapes[0]} and {shapes[1]}")
    least, most = known(ends["min"]), known(ends["max"])
    if least is not None and most is not None and not np.all(least < most):
        raise ValueError(f"the range of {name} is empty: its min, {least}, must be below its max, {most}")
    return ends


def _finite(value: Any, name: str) -> Array:
    if (numbers := known(value)) is not None and not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite, not {value}")
    return as_float(value)


def _spread(value: Any, shape: tuple[int, ...], name: str) -> Array:
    """`value` for each component of a function."""
    if np.shape(value) not in ((), shape):
        allowed = f"one number, or have its function's shape {shape}" if shape else "one number"
        raise ValueError(f"{name} must be {allowed}; it has shape {np.shape(value)}")
    return as_float((jnp if is_traced(value) else np).broadcast_to(value, shape))
