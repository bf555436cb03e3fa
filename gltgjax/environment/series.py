"""Vectors that are piecewise polynomials of time: an ephemeris, or a body's axes."""

import dataclasses
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.polynomial import chebyshev

from gltgjax.core.autodiff import Frozen

T = TypeVar("T")

_SMALLEST_TABLE = 1024


class SeriesPiece(NamedTuple):
    """Chebyshev `coefficients` by record, degree and component, for the records between `edges`.

    They are `used` for some times, as against other pieces, and `valid` for some.
    """

    coefficients: np.ndarray
    edges: np.ndarray
    used: tuple[float, float]
    valid: tuple[float, float]

    def at(self, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The vector or a derivative of it at each time, in NumPy; zero where the piece is not used."""
        row = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self.coefficients) - 1)
        half = np.diff(self.edges)[row] / 2
        coefficients = chebyshev.chebder(self.coefficients, derivative, axis=1)[row]
        basis = chebyshev.chebvander((times - self.edges[row]) / half - 1, coefficients.shape[-2] - 1)
        weight = ((self.used[0] <= times) & (times < self.used[1])) / half**derivative
        return np.einsum("...,...k,...kx->...x", weight, basis.reshape(coefficients.shape[:-1]), coefficients)


def ordered_span(start: float, end: float) -> tuple[float, float]:
    """The earlier and the later of two times, which must be finite."""
    if not (math.isfinite(start) and math.isfinite(end)):
        raise ValueError(f"the span must be finite, not {start} to {end}")
    return float(min(start, end)), float(max(start, end))


def interpolated(function: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, count: int) -> np.ndarray:
    """The Chebyshev coefficients that match `function` at `count` times within each record.

    `function` takes the times by record and node, and adds an axis of components.
    """
    start, half = edges[:-1, None], np.diff(edges)[:, None] / 2
    times = start + half * (chebyshev.chebpts1(count) + 1)
    values = function(times)
    first = values[:, :1]  # taken out, so that rounding scales with the change over a record
    # The nodes are those of the times as they were rounded: in 0.1 µs a planet moves by millimetres.
    coefficients = np.linalg.solve(
        chebyshev.chebvander((times - start) / half - 1, count - 1), values - first
    )
    coefficients[:, :1] += first
    return coefficients


class Series(Frozen):
    """Some segments, such as those of an SPK file that link some bodies, over some span of time.

    `chains[b, s]` is 1 where segment s lies on the way from the root of the file's tree to body b.
    The records of all segments stand in one table, which is padded to a power of four so that
    other dates give the same shapes and so the same compiled code. The `coefficients` are those of
    the powers of a time that runs from -1 to 1 over a record. `start` and `interval` are those of
    each segment's first record; `uneven` has those of every row, if they differ within a segment.
    `checksum` tells two series apart under `jit`.
    """

    coefficients: Float[Array, "rows degree components"]
    first_row: Int[Array, " segments"]
    rows: Int[Array, " segments"]
    start: Float[Array, " segments"]
    interval: Float[Array, " segments"]
    used: Float[Array, "2 segments"]
    chains: Float[Array, "bodies segments"]
    span: Float[Array, "2"]
    checksum: Int[Array, ""]
    uneven: Float[Array, "rows 2"] | None

    @classmethod
    def of(cls, pieces: Sequence[SeriesPiece], chains: np.ndarray) -> "Series":
        """One segment for each piece."""
        blocks, edges, used, valid = zip(*pieces, strict=True)
        rows = np.array([len(block) for block in blocks])
        first_row = np.cumsum(rows) - rows
        size = _SMALLEST_TABLE
        while size < rows.sum():
            size *= 4
        degrees = 2 ** (max(block.shape[1] for block in blocks) - 1).bit_length()
        table = np.zeros((size, degrees, blocks[0].shape[2]))
        records = np.zeros((size, 2))
        for row, block, block_edges in zip(first_row, blocks, edges, strict=True):
            table[row : row + len(block), : block.shape[1]] = _in_powers(block)
            records[row : row + len(block)] = np.column_stack([block_edges[:-1], np.diff(block_edges)])
        start, interval = records[first_row].T
        even = np.array_equal(records[: rows.sum(), 1], np.repeat(interval, rows))
        span = np.array([max(low for low, _ in valid), min(high for _, high in valid)])
        arrays = (table, first_row, rows, start, interval, np.array(used).T, chains, span)
        checksum = zlib.crc32(b"".join(array.tobytes() for array in (*arrays, records)))
        return cls(*jax.device_put([*arrays, np.asarray(checksum), None if even else records]))

    @jax.jit
    def evaluate(self, epoch: ArrayLike, dt: ArrayLike) -> Float[Array, "segments components"]:
        """Every segment's vector at `epoch + dt`: zero where another takes over, NaN outside the span."""
        self = jax.lax.stop_gradient(self)
        index, since, interval = self._record(epoch, dt)
        # Subtracting the record's start before adding dt keeps the digits of dt.
        s = (2 * (since + dt) / interval - 1)[:, None]
        c = self.coefficients[self.first_row + index]
        # Estrin's scheme halves the polynomial four times. That leaves far less to compile than
        # Clenshaw's recurrence, and no sum, which XLA hands to a slow library when it is mapped.
        while c.shape[1] > 1:
            c, s = c[:, ::2] + s[:, None] * c[:, 1::2], s * s
        t = epoch + dt
        weight = jnp.where((t >= self.span[0]) & (t <= self.span[1]), 1.0, jnp.nan)
        weight = weight * ((t >= self.used[0]) & (t < self.used[1]))
        return weight[:, None] * c[:, 0]

    def _record(self, epoch: ArrayLike, dt: ArrayLike) -> tuple[Array, Array, Array]:
        """Each segment's record at `epoch + dt`, the time from its start to `epoch`, and its length."""
        if self.uneven is None:
            since = epoch - self.start
            index = jnp.clip(jnp.floor((since + dt) / self.interval), 0, self.rows - 1)
            return index.astype(int), since - index * self.interval, self.interval
        index = jnp.zeros_like(self.rows)
        for bit in reversed(range(len(self.uneven).bit_length() - 1)):  # bisection
            later = jnp.minimum(index + 2**bit, self.rows - 1)
            index = jnp.where(self.uneven[self.first_row + later, 0] - epoch <= dt, later, index)
        start, interval = self.uneven[self.first_row + index].T
        return index, jnp.subtract(epoch, start), interval


def spans_in(tree: Any) -> list[Float[Array, "2"]]:
    """The first and the last time of each `Series` in a pytree."""
    return [node.span for node in jax.tree.leaves(tree, is_leaf=_is_series) if _is_series(node)]


def repeated_series(tree: Any) -> tuple[int, ...]:
    """For each `Series` in a pytree, the number of the first that is the same one."""
    keys = [id(node.checksum) for node in jax.tree.leaves(tree, is_leaf=_is_series) if _is_series(node)]
    return tuple(keys.index(key) for key in keys)


def share_series(tree: T, repeats: tuple[int, ...]) -> T:
    """`tree` with one `Series` for those that `repeated_series` found the same before it was traced.

    Passing through `jit` gives each its own arguments; with the same ones, the compiler merges their
    evaluations. If one has since been replaced by other numbers, they all give NaN.
    """
    nodes, structure = jax.tree.flatten(tree, is_leaf=_is_series)
    places = [i for i, node in enumerate(nodes) if _is_series(node)]
    for first in set(repeats) if len(places) == len(repeats) else ():
        group = [place for place, repeat in zip(places, repeats, strict=True) if repeat == first]
        shared = nodes[group[0]]
        others = [nodes[i].checksum for i in group if nodes[i].checksum is not shared.checksum]
        if others and isinstance(shared.checksum, jax.core.Tracer):
            same = jnp.all(jnp.stack(others) == shared.checksum)
            shared = dataclasses.replace(shared, span=jnp.where(same, shared.span, jnp.nan))
            nodes = [shared if i in group else node for i, node in enumerate(nodes)]
    return jax.tree.unflatten(structure, nodes)


def _is_series(node: Any) -> bool:
    return isinstance(node, Series)


def _in_powers(table: np.ndarray) -> np.ndarray:
    """Chebyshev coefficients as those of powers. They fall so fast with the degree that no digit is lost."""
    degrees = table.shape[1]
    basis = np.eye(degrees)
    for k in range(2, degrees):
        basis[k] = 2 * np.roll(basis[k - 1], 1) - basis[k - 2]
    return np.einsum("kp,rkx->rpx", basis, table)
