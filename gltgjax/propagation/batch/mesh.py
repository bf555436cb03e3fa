"""The times that a batch steps through, and the weights that go with them.

Stops, breaks and changes of centre cut a flight into pieces. The method starts afresh in each, and each is a
whole number of blocks of `BLOCK` steps, after every one of which the error is checked. Nodes and
weights are in units of their piece's length, so a mesh stays valid when a stop moves a little.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.autodiff import Frozen
from gltgjax.propagation.batch.stormer import (
    RAMP,
    RAMP_ORDERS,
    RING,
    Weights,
    in_slots,
    stable_orders,
    weigh_corrected,
)

BLOCK = RING // 2
RAMP_BLOCKS = len(RAMP) // BLOCK
_LEAST_CAPACITY = 512  # blocks
_STEPS_AT_A_TIME = 1200


class Mesh(Frozen):
    """A shared mesh, from `make_mesh`. It is a pytree, so pass it to jitted functions as an argument.

    Its fields are not public, and may change.
    """

    # Arrays are padded, and those of steps have the shape (blocks, BLOCK, ...).
    nodes: Any  # where each step starts
    lengths: Any
    orders: Any
    kick: Any  # with `lead`, `check` and `bend`, see `Weights`
    carried: Any  # the part of `kick` that corrects the step before
    lead: Any  # that of the step before
    check: Any  # that of a block's last step
    bend: Any
    limits: Any  # the greatest local error that each block may show in a sample that is to be trusted
    pieces: Any  # the piece that each block belongs to
    knots: Any  # both ends of each piece, as indices into the stops, the changes of centre and the `breaks`
    breaks: Any  # times that all samples share, which keep the pieces that they stretch short
    legs: Any  # the leg that each piece is flown on
    edges: Any  # whether a piece meets an edge of a nonsmooth force, such as a shadow's
    starts: Any  # the first block after each stop
    # Whether any piece has `edges`, so that such forces are integrated separately from the rest.
    split: bool = eqx.field(static=True)

    def steps(self, first: int = 0, last: int = -1) -> int:
        """The number of steps, which is that of force evaluations, between two stops."""
        starts = np.asarray(self.starts)
        return int(starts[last] - starts[first]) * BLOCK

    def arcs_with_edges(self) -> tuple[bool, ...]:
        """For each stop, whether any piece between it and the next has `edges`."""
        edges, starts = self.edges[self.pieces], self.starts
        return tuple(bool(edges[first:last].any()) for first, last in itertools.pairwise(starts))

    def usable(self) -> bool:
        """Whether the pilots met the tolerance on every arc; if not, no sample passes the check."""
        return bool(np.isfinite(np.asarray(self.limits)[: self.steps() // BLOCK]).all())


class Piece(NamedTuple):
    """A stretch of one arc on one leg, between two `knots`.

    `progress` is how many steps of some reference length lie before each of the shares `grid` of it.
    `damping` has two rows: some shares, and the size of ∂a/∂v there times the piece's duration.
    """

    arc: int
    leg: int
    knots: tuple[int, int]
    edges: bool
    grid: np.ndarray
    progress: np.ndarray
    damping: np.ndarray = np.zeros((2, 1))


def lay_out(pieces: Sequence[Piece], fineness: Sequence[float], changes: int, breaks: np.ndarray) -> Mesh:
    """The mesh with `fineness[arc]` steps for each reference step, and limits that all samples meet."""
    split = any(piece.edges for piece in pieces)
    piece_nodes = [_nodes(piece, fineness[piece.arc]) for piece in pieces]
    nodes = np.concatenate(piece_nodes)
    lengths = np.concatenate([np.diff(fractions, append=1.0) for fractions in piece_nodes])
    orders = np.concatenate(
        [_orders(piece, fractions) for piece, fractions in zip(pieces, piece_nodes, strict=True)]
    )
    weights, carried = _weigh_all(nodes, lengths, orders, split)

    blocks = [len(fractions) // BLOCK for fractions in piece_nodes]
    capacity = capacity_for(sum(blocks), _LEAST_CAPACITY)

    def pad(values: np.ndarray, size: int = capacity) -> np.ndarray:
        return np.take(values, np.arange(size), axis=0, mode="clip")

    def blocked(values: np.ndarray) -> np.ndarray:
        return pad(values.T.reshape(-1, BLOCK, *values.T.shape[1:]))

    most = len(fineness) * (changes + 1) + len(breaks)
    per_arc = np.bincount([piece.arc for piece in pieces], blocks, len(fineness)).astype(int)
    return Mesh(
        nodes=blocked(nodes),
        lengths=blocked(lengths),
        orders=blocked(orders),
        kick=blocked(weights.kick),
        carried=blocked(carried),
        lead=blocked(np.roll(weights.lead, 1, axis=1)),
        check=pad(weights.check.T[BLOCK - 1 :: BLOCK]),
        bend=blocked(weights.bend) if split else None,
        limits=np.full(capacity, np.inf),
        pieces=pad(np.repeat(np.arange(len(pieces)), blocks)),
        knots=pad(np.array([piece.knots for piece in pieces]), most),
        breaks=breaks,
        legs=pad(np.array([piece.leg for piece in pieces]), most),
        edges=pad(np.array([piece.edges for piece in pieces]), most),
        starts=np.concatenate([[0], np.cumsum(per_arc)]),
        split=split,
    )


def capacity_for(blocks: int, least: int) -> int:
    """Room for so many blocks. It grows by fours, so that few flights need a program of their own."""
    return least if blocks <= least else capacity_for(blocks, 4 * least)


def _weigh_all(
    nodes: np.ndarray, lengths: np.ndarray, orders: np.ndarray, bend: bool
) -> tuple[Weights, np.ndarray]:
    """The weights of every step, so many at a time as keeps the workings in the cache."""
    parts = []
    for begin in range(0, len(nodes), _STEPS_AT_A_TIME):
        # A piece ends with a step of zero length, so each first step finds that before it.
        rows = np.arange(begin - 2, min(begin + _STEPS_AT_A_TIME, len(nodes)))
        offsets = nodes[rows - np.arange(RING)[:, None]] - nodes[rows]
        around = lengths.take(np.arange(rows[0] - 1, rows[-1] + 2), mode="wrap")
        weights = in_slots(weigh_corrected(offsets, orders[rows], around, bend=bend), rows)
        parts.append(jax.tree.map(lambda leaf: leaf[..., 2:], weights))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts)


def _orders(piece: Piece, nodes: np.ndarray) -> np.ndarray:
    """The method's order at each step. It rises along the ramp, as far as is stable."""
    ramp = RAMP_ORDERS[np.minimum(np.arange(len(nodes)), len(RAMP) - 1)]
    damping = np.interp(nodes, *piece.damping) * np.diff(nodes, append=1.0)
    return np.minimum(ramp, stable_orders(damping))


def _nodes(piece: Piece, fineness: float) -> np.ndarray:
    """A piece's nodes from 0 to 1: the ramp, then steps that are even in its `progress`."""
    even = max(fineness * piece.progress[-1] - RAMP.sum(), 1.0)
    blocks = RAMP_BLOCKS + int(np.ceil((even + 1) / BLOCK))
    steps = np.concatenate([[0.0], RAMP, np.ones(blocks * BLOCK - len(RAMP) - 1)])
    covered = np.cumsum(steps)
    return np.interp(covered / covered[-1], piece.progress / piece.progress[-1], piece.grid)
