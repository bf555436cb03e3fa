"""Checking and factoring covariance matrices."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import as_float
from gltgjax.core.backend import Array, scan, xp

_ROUNDING = 1e-6  # how far a matrix that was typed with few digits may be from a valid correlation


def check_covariance(matrix: Any, name: str) -> np.ndarray:
    """`matrix` as an array, or a `ValueError` that says why it is not a covariance."""
    matrix = np.asarray(matrix, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds a value that is not finite")
    if (np.diag(matrix) < 0).any():
        worst = np.argmin(np.diag(matrix)) + 1
        raise ValueError(f"{name} is not positive semi-definite: the variance in row {worst} is negative")
    correlation = _correlation(matrix)
    row, column = np.unravel_index(np.argmax(np.abs(correlation - correlation.T)), matrix.shape)
    if abs(correlation[row, column] - correlation[column, row]) > _ROUNDING:
        raise ValueError(f"{name} is not symmetric: compare rows and columns {row + 1} and {column + 1}")
    if matrix[np.diag(matrix) == 0].any():
        raise ValueError(f"{name} is not positive semi-definite: a row with zero variance has other entries")
    least = np.linalg.eigvalsh(correlation)[0]
    if least < -_ROUNDING:
        raise ValueError(
            f"{name} is not positive semi-definite: its correlations have the eigenvalue {least:.3g}"
        )
    return matrix


def check_correlation(matrix: Any, name: str, labels: Sequence[str] | None = None) -> np.ndarray:
    """As `check_covariance`, for a square matrix of correlations between errors with these `labels`."""
    matrix = np.asarray(matrix, dtype=float)
    labels = labels or [f"error {number}" for number in range(1, len(matrix) + 1)]
    faults = {
        "must lie between -1 and 1": ~(np.abs(matrix) <= 1 + _ROUNDING),
        "must be 1": np.diag(np.abs(np.diag(matrix) - 1) > _ROUNDING),
        "must equal its mirror image": np.abs(matrix - matrix.T) > _ROUNDING,
    }
    for rule, broken in faults.items():
        if broken.any():
            i, j = np.argwhere(broken)[0].tolist()
            raise ValueError(f"the correlation of {labels[i]} with {labels[j]} {rule}, but is {matrix[i, j]}")
    return check_covariance(matrix, name)


def cholesky(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor, with a zero column for each error that the earlier ones determine."""

    def column(rest: Array, i: Array) -> tuple[Array, Array]:
        free = rest[i, i] > 1e-12 * covariance[i, i]
        values = xp.where(free, rest[i] / xp.sqrt(xp.where(free, rest[i, i], 1.0)), 0.0)
        return rest - xp.outer(values, values), values

    return scan(column, covariance, len(covariance))[1].T


def factor(spread: Any, name: str) -> Float[Array, "6 6"]:
    """An L with L Lᵀ equal to the covariance, given as six sigmas or as a 6 × 6 matrix.

    The matrix may be singular. It is checked unless it is traced.
    """
    spread = as_float(spread)
    if spread.shape not in ((6,), (6, 6)):
        raise ValueError(f"{name} must be six sigmas or a 6 × 6 covariance, not of shape {spread.shape}")
    if isinstance(spread, jax.core.Tracer):
        return jnp.diag(spread) if spread.ndim == 1 else cholesky(spread)
    if spread.ndim == 1:
        return as_float(np.diag(check_sigmas(spread, name)))
    return as_float(_lower(check_covariance(spread, name)))


def check_sigmas(sigmas: Any, name: str) -> np.ndarray:
    """`sigmas` as an array, or a `ValueError` if one is negative or not finite."""
    sigmas = np.asarray(sigmas, dtype=float)
    if not (np.isfinite(sigmas) & (sigmas >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative, not {sigmas.tolist()}")
    return sigmas


def _lower(covariance: np.ndarray) -> np.ndarray:
    """As `cholesky`, by way of the eigenvalues, so that a matrix that rounding made indefinite is safe."""
    values, vectors = np.linalg.eigh(_correlation(covariance))
    upper = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T).R
    return np.sqrt(np.diag(covariance))[:, None] * upper.T * np.where(np.diag(upper) < 0, -1, 1)


def _correlation(covariance: np.ndarray) -> np.ndarray:
    sigmas = np.sqrt(np.diag(covariance))
    sigmas = np.where(sigmas > 0, sigmas, 1.0)
    return covariance / np.outer(sigmas, sigmas)
