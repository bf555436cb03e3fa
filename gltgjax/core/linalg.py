"""Small matrices in plain array operations. Any axes after a matrix's or a vector's own are a batch."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from gltgjax.core.backend import Array, on_host, scan, xp
from gltgjax.core.vectors import safe_sqrt

_LARGE_PRODUCT = 4000  # multiplications, from which BLAS is quicker on the host than a loop over the samples


class Decomposition(NamedTuple):
    """`inverse` times b minimises |Ax − b|² + damping²|x|²; `null` projects onto the null space of A."""

    inverse: Float[Array, "columns rows ..."]
    null: Float[Array, "columns columns ..."]
    rank: Array


def apply(matrix: Array, vector: Array) -> Array:
    """A matrix times a vector. Traced, it is in a form that fuses with its neighbours."""
    return np.einsum("ij...,j...->i...", matrix, vector) if on_host() else xp.sum(matrix * vector, axis=1)


def matmul(a: Array, b: Array) -> Array:
    if not on_host():
        return xp.sum(a[:, :, None] * b, axis=1)
    if len(a) * len(b) * b.shape[1] < _LARGE_PRODUCT:
        return np.einsum("ij...,jk...->ik...", a, b)
    stacks = (np.ascontiguousarray(np.moveaxis(matrix, (0, 1), (-2, -1))) for matrix in (a, b))
    return np.moveaxis(np.matmul(*stacks), (-2, -1), (0, 1))


def transposed(matrix: Array) -> Array:
    return xp.swapaxes(matrix, 0, 1)


def inner(a: Array, b: Array) -> Array:
    return xp.sum(a * b, axis=0)


def length(vector: Array, axis: int | tuple[int, ...] = 0) -> Array:
    """The Euclidean length, with derivative zero at zero."""
    square = xp.sum(vector * vector, axis=axis)
    return np.sqrt(square) if on_host() else safe_sqrt(square)


def decompose(matrix: Array, damping: ArrayLike = 0.0, cutoff: float = 1e-11) -> Decomposition:
    """The damped pseudo-inverse of a matrix of any shape and rank, by Householder's method.

    A pivoted QR of the transpose finds the row space, dropping directions weaker than `cutoff`
    times the strongest. A second QR solves the damped problem within that space.
    """
    rows, columns = matrix.shape[:2]
    basis, kept = _row_space(matrix, cutoff)
    ridge = _eye(len(kept), len(kept), matrix) * xp.where(kept, damping, 1.0)
    within = xp.concatenate([matmul(matrix, transposed(basis)), ridge])
    solution = _solve_full_rank(within, _eye(len(within), rows, matrix))
    null = _eye(columns, columns, matrix) - matmul(transposed(basis), basis)
    return Decomposition(matmul(transposed(basis), solution), null, kept.sum(axis=0))


def _eye(rows: int, columns: int, like: Array) -> Array:
    eye = np.eye(rows, columns).reshape(rows, columns, *[1] * (like.ndim - 2))
    return xp.broadcast_to(eye, (rows, columns, *like.shape[2:]))


def _numbers(count: int, like: Array) -> np.ndarray:
    """0 to `count`, shaped as a column of the matrix `like`."""
    return np.arange(count).reshape(count, *[1] * (like.ndim - 2))


def _reflect(work: Array, column: Array, row: Array) -> Array:
    """Reflect the rows of `work` from `row` on, such that `column` becomes zero below `row`."""
    rows = _numbers(len(work), work)
    tail = xp.where(rows >= row, column, 0.0)
    mirror = tail + (rows == row) * (xp.where(column[row] < 0, -1.0, 1.0) * length(tail))
    square = inner(mirror, mirror)
    return work - (2 / xp.where(square > 0, square, 1.0) * mirror)[:, None] * apply(transposed(work), mirror)


def _row_space(matrix: Array, cutoff: float) -> tuple[Array, Array]:
    """Orthonormal rows that span the rows of `matrix`, zero beyond its rank, and which are not zero."""
    rows, columns = matrix.shape[:2]
    least = cutoff**2 * xp.max(xp.sum(matrix * matrix, axis=1), axis=0)

    def eliminate(work: Array, row: Array) -> tuple[Array, Array]:
        squares = apply(transposed(work[:, :rows] ** 2), 1.0 * (_numbers(columns, matrix) >= row))
        strong = squares.max(axis=0) > least
        chosen = (_numbers(rows, matrix) == xp.argmax(squares, axis=0)) & strong
        return _reflect(work, apply(work[:, :rows], 1.0 * chosen), row), strong

    start = xp.concatenate([transposed(matrix), _eye(columns, columns, matrix)], axis=1)
    work, kept = scan(eliminate, start, min(rows, columns))
    return xp.where(kept[:, None], work[: len(kept), rows:], 0.0), kept


def _solve_full_rank(matrix: Array, right: Array) -> Array:
    """The least-squares solution of a tall system, with the back substitution done along the way."""
    columns, rows = matrix.shape[1], _numbers(len(matrix), matrix)

    def eliminate(work: Array, row: Array) -> tuple[Array, None]:
        work = _reflect(work, work[:, row], row)
        multiples = xp.where(rows <= row, work[:, row] - (rows == row), 0.0)
        pivot = work[row] / work[row, row]
        return xp.where((rows == row)[:, None], pivot, work - multiples[:, None] * pivot), None

    return scan(eliminate, xp.concatenate([matrix, right], axis=1), columns)[0][:columns, columns:]
