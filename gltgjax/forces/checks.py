"""Checks of a model's numbers, made where they are known and skipped where they are being traced."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from gltgjax.core.arrays import as_shape


def known(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None while JAX is tracing it."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value, dtype=float)


def positive(value: Any, name: str) -> Array:
    """`value` as a scalar; `ValueError` unless it is finite and above zero."""
    return _scalar(value, name, lambda number: number > 0, "a positive number")


def not_negative(value: Any, name: str) -> Array:
    """`value` as a scalar; `ValueError` unless it is finite and at least zero."""
    return _scalar(value, name, lambda number: number >= 0, "zero or a positive number")


def _scalar(value: Any, name: str, holds: Callable[[np.ndarray], Any], wanted: str) -> Array:
    array, number = as_shape(value, (), name), known(value)
    if number is not None and not (np.isfinite(number) and holds(number)):
        raise ValueError(f"{name} must be {wanted}, not {number}")
    return array
