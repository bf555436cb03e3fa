"""Checks of a model's numbers, made where they are known and skipped where they are being traced."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.backend import is_traced
from gltgjax.core.vectors import unit


def known(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None while JAX is tracing it."""
    return None if is_traced(value) else np.asarray(value, dtype=float)


def finite(value: Any, name: str) -> Array:
    """`value` as a scalar; `ValueError` unless it is finite."""
    return _scalar(value, name, np.isfinite, "a finite number")


def positive(value: Any, name: str) -> Array:
    """`value` as a scalar; `ValueError` unless it is finite and above zero."""
    return _scalar(value, name, lambda number: number > 0, "a positive number")


def not_negative(value: Any, name: str) -> Array:
    """`value` as a scalar; `ValueError` unless it is finite and at least zero."""
    return _scalar(value, name, lambda number: number >= 0, "zero or a positive number")


def share(value: Any, name: str) -> Array:
    """`value` as a scalar; `ValueError` unless it lies from 0 to 1."""
    return _scalar(value, name, lambda number: 0 <= number <= 1, "from 0 to 1")


def point(value: Any, name: str) -> Array:
    """`value` as a vector; `ValueError` unless it is three finite numbers."""
    numbers = known(value)
    if numbers is not None and not (numbers.shape == (3,) and np.all(np.abs(numbers) < 1e100)):
        raise ValueError(f"{name} must be three finite numbers, not {numbers.tolist()}")
    return as_shape(value, (3,), name)


def direction(value: Any, name: str) -> Array:
    """`value` as a unit vector; `ValueError` if it is zero or is not three finite numbers."""
    vector, numbers = point(value, name), known(value)
    if numbers is None:
        return unit(vector)
    if not numbers.any():
        raise ValueError(f"{name} is zero, so it has no direction")
    numbers = numbers / np.abs(numbers).max()
    return as_float(numbers / np.linalg.norm(numbers))


def rotation(value: Any, name: str) -> Array:
    """The rotation nearest to `value`, which may be typed with few digits; `ValueError` if none is near."""
    matrix = as_shape(value, (3, 3), name)
    if (rows := known(value)) is None:
        return matrix
    if not (np.all(np.abs(rows) < 2) and np.allclose(rows @ rows.T, np.eye(3), rtol=0, atol=2e-3)):
        raise ValueError(f"the rows of {name} must be perpendicular unit vectors: {rows.tolist()}")
    if np.linalg.det(rows) < 0:
        raise ValueError(f"{name} is a reflection, with left-handed rows: {rows.tolist()}")
    left, _, right = np.linalg.svd(rows)
    return as_float(left @ right)


def _scalar(value: Any, name: str, holds: Callable[[np.ndarray], Any], wanted: str) -> Array:
    array, number = as_shape(value, (), name), known(value)
    if number is not None and not (np.isfinite(number) and holds(number)):
        raise ValueError(f"{name} must be {wanted}, not {number}")
    return array
