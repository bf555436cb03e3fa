"""Turning what a caller passes into 64-bit arrays."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gltgjax.core.backend import is_traced

T = TypeVar("T")


def as_float(value: Any) -> Array:
    """`value` as a float64 array. Every public function passes its inputs through here."""
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "gltgjax needs 64-bit floats, but JAX has been switched to 32 bits. "
            'Call jax.config.update("jax_enable_x64", True).'
        )
    if not isinstance(value, jax.Array) and value is not None and not is_traced(value):
        value = np.asarray(value, dtype=np.float64)  # JAX would compile a program to convert it
    return jnp.asarray(value, dtype=jnp.float64)


def stacked(values: Sequence[Any]) -> Array:
    """As `jnp.asarray`, which for plain numbers would compile a program."""
    return jnp.asarray(values) if is_traced(values) else jax.device_put(np.array(values))


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree. Unlike an equinox module's, its methods cost no time."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


STATIC = {"static": True}
"""The metadata of a `record`'s field that is part of its structure."""


def replaced(module: T, **fields: Any) -> T:
    """As `dataclasses.replace`, for a module whose constructor takes other arguments than its fields."""
    new = copy.copy(module)
    vars(new).update(fields)
    return new


def as_shape(value: Any, shape: tuple[int, ...], name: str) -> Array:
    """As `as_float`, refusing any other shape than `shape` by the argument's `name`."""
    array = as_float(value)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
    return array


def as_rows(value: Any, length: int, name: str) -> Array:
    """As `as_shape`, for one vector of this `length` or a batch of them on leading axes."""
    array = as_float(value)
    if array.shape[-1:] != (length,):
        raise ValueError(f"{name} must have shape ({length},) or (..., {length}), not {array.shape}")
    return array
