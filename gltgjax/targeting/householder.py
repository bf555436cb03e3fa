"""Small least-squares problems by Householder's orthogonal decomposition, in plain array operations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from gltgjax.core.vectors import safe_sqrt


class Decomposition(NamedTuple):
    """`inverse @ b` minimises |Ax − b|² + damping²|x|²; `null` projects onto the null space of A."""

    inverse: Float[Array, "columns rows"]
    null: Float[Array, "columns columns"]
    rank: Int[Array, ""]


def product(a: Array, b: Array) -> Array:
    """`a @ b` for a small matrix `a`, in a form that fuses with its neighbours in a batch."""
    return jnp.sum(a * b, axis=1) if b.ndim == 1 else jnp.sum(a[:, :, None] * b, axis=1)


def length(vector: Array) -> Array:
    """The length along the last axis, with derivative zero at zero."""
    return safe_sqrt(jnp.sum(vector * vector, axis=-1))


def decompose(matrix: Array, damping: ArrayLike = 0.0, cutoff: float = 1e-11) -> Decomposition:
    """The damped pseudo-inverse of a matrix of any shape and rank.

    A pivoted QR of the transpose finds the row space, dropping directions weaker than `cutoff`
    times the strongest. A second QR solves the damped problem within that space.
    """
    rows, columns = matrix.shape
    basis, kept = _row_space(matrix, cutoff)
    within = jnp.concatenate([product(matrix, basis.T), jnp.diag(jnp.where(kept, damping, 1.0))])
    solution = _solve_full_rank(within, jnp.eye(len(within), rows))
    return Decomposition(product(basis.T, solution), jnp.eye(columns) - product(basis.T, basis), kept.sum())


def _reflect(work: Array, column: Array, row: Array) -> Array:
    """Reflect the rows of `work` from `row` on, such that `column` becomes zero below `row`."""
    rows = jnp.arange(len(work))
    tail = jnp.where(rows >= row, column, 0.0)
    mirror = tail + jnp.where(rows == row, jnp.where(column < 0, -1.0, 1.0) * length(tail), 0.0)
    square = jnp.sum(mirror * mirror)
    return work - (2 * mirror / jnp.where(square > 0, square, 1.0))[:, None] * product(work.T, mirror)


def _row_space(matrix: Array, cutoff: float) -> tuple[Array, Array]:
    """Orthonormal rows that span the rows of `matrix`, zero beyond its rank, and which are not zero."""
    rows, columns = matrix.shape

    def eliminate(work: Array, row: Array) -> tuple[Array, Array]:
        squares = jnp.sum(jnp.where(jnp.arange(columns)[:, None] >= row, work[:, :rows], 0.0) ** 2, axis=0)
        pivot = jnp.sum(jnp.where(jnp.arange(rows) == jnp.argmax(squares), work[:, :rows], 0.0), axis=1)
        strong = squares.max() > cutoff**2 * jnp.max(jnp.sum(matrix * matrix, axis=1))
        return _reflect(work, jnp.where(strong, pivot, 0.0), row), strong

    start = jnp.concatenate([matrix.T, jnp.eye(columns)], axis=1)
    work, kept = jax.lax.scan(eliminate, start, jnp.arange(min(rows, columns)))
    return jnp.where(kept[:, None], work[: len(kept), rows:], 0.0), kept


def _solve_full_rank(matrix: Array, right: Array) -> Array:
    """The least-squares solution of a tall system, with the back substitution done along the way."""
    columns = matrix.shape[1]
    rows = jnp.arange(len(matrix))[:, None]

    def eliminate(work: Array, row: Array) -> tuple[Array, None]:
        work = _reflect(work, work[:, row], row)
        pivot = work[row] / work[row, row]
        return jnp.where(
            rows == row, pivot, work - jnp.where(rows < row, work[:, row, None], 0.0) * pivot
        ), None

    work, _ = jax.lax.scan(eliminate, jnp.concatenate([matrix, right], axis=1), jnp.arange(columns))
    return work[:columns, columns:]
