"""Flights between the stops of a mesh, by samples that may each have times of their own.

Samples are grouped by their delays, and each group has a table of its own (see `stretching`).
"""

import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, on_host, take, xp
from gltgjax.forces.base import Force
from gltgjax.propagation.batch.kernel import BatchForce, PerSample, States, Stretch, integrate
from gltgjax.propagation.batch.stretching import Tables, fitted_blocks
from gltgjax.propagation.batch.table import Block, Table
from gltgjax.propagation.centers import legs_at
from gltgjax.propagation.parameters import Deviations
from gltgjax.runtime.devices import on_this_worker
from gltgjax.runtime.programs import program

NARROW = 264
"""The samples at a time on a CPU core, where they have edges or times of their own."""

_LARGE_SCENE = 30  # numbers


class Integrated(NamedTuple):
    """The end of a flight on the mesh. `excess` and `errors` are those of the kernel's `Carry`."""

    x: States
    excess: PerSample
    lowest: PerSample
    errors: Float[Array, "blocks chunks"]


class Integrator(eqx.Module):
    """Störmer's method on a `table` of `force`, for `width` samples at a time on a CPU core.

    Traced, the samples keep to the table's times, except that with a `reach` the last stop may move.
    """

    force: Force
    table: Table
    reach: Array | None = None
    width: int = eqx.field(static=True, default=0)
    tables: "Tables | None" = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls, force: Force, table: Table, width: int, reaches: dict[int, float] | None = None
    ) -> "Integrator":
        return cls(force, table, None, width, Tables(force, table, reaches) if on_host() else None)

    def __call__(
        self, x: States, first: Any, last: Any, delays: Array, deviations: Deviations | None = None
    ) -> Integrated:
        """Fly from stop `first` to stop `last`. `delays` (s) has a row for each stop."""
        if self.tables is not None:
            return self._by_pieces(self.tables, x, first, last, delays, deviations)
        mesh, force = self.table.mesh, BatchForce(self.force, deviations)
        begin, end = mesh.starts[first], mesh.starts[last]
        if self.reach is None:
            return _integrate(force, self.table.blocks, x, begin, end)
        piece = mesh.pieces[end - 1]
        middle, knots = xp.maximum(xp.argmax(mesh.pieces == piece), begin), self.table.knots[piece]
        early = _integrate(force, self.table.blocks, x, begin, middle)
        rows = xp.arange(len(mesh.pieces))
        blocks = fitted_blocks(self.force, self.table, rows, knots, self.reach, mesh.split)[0]
        stretch = Stretch(xp.zeros_like(x[0]), delays[-1] + xp.zeros_like(x[0]), self.reach)
        late = _integrate(force._replace(stretch=stretch), blocks, early.x, middle, end)
        excess = xp.where(xp.abs(stretch.growth) <= self.reach, late.excess, xp.inf)
        return _joined(early, late._replace(excess=excess))

    def _by_pieces(
        self, tables: "Tables", x: States, first: int, last: int, delays: Array, deviations: Deviations | None
    ) -> Integrated:
        mesh, count = self.table.mesh, x.shape[1]
        # An arc that was laid out without length cannot be stretched.
        empty = first + np.flatnonzero(np.diff(mesh.starts[first : last + 1]) == 0)
        excess = np.where(np.any(delays[empty] != delays[empty + 1], axis=0), np.inf, np.zeros(count))
        flown = Integrated(x, excess, np.full(count, np.inf), np.zeros((len(mesh.pieces), 1)))
        at_knots = np.pad(np.nan_to_num(delays), ((0, len(mesh.legs)), (0, 0)))  # other knots stay

        def kind(piece: int) -> tuple[int, bool]:
            return piece if at_knots[mesh.knots[piece]].any() else -1, mesh.edges[piece]

        pieces = np.unique(mesh.pieces[mesh.starts[first] : mesh.starts[last]])
        for (piece, split), group in itertools.groupby(pieces, kind):
            blocks = np.concatenate([mesh.blocks_of(each) for each in group])
            if piece < 0:
                part = self._chunked(tables.shared(split), blocks[0], blocks[-1] + 1, flown.x, deviations)
            else:
                part = self._stretched(tables, piece, flown.x, at_knots[mesh.knots[piece]], deviations)
            flown = _joined(flown, part)
        return flown

    def _stretched(
        self, tables: "Tables", piece: int, x: States, delays: np.ndarray, deviations: Deviations | None
    ) -> Integrated:
        mesh, count, reach = self.table.mesh, x.shape[1], tables.reach(piece)
        delays, rows = np.broadcast_to(delays, (2, count)), mesh.blocks_of(piece)
        middles = 2 * reach * np.round(delays / (2 * reach))
        # A sample whose time has crossed a change of centre would be about the wrong one.
        knots = self.table.knots[piece]
        legs = [legs_at(self.force, self.table.epoch, t) for t in (*(knots[:, None] + delays), knots)]
        crosses = (legs[0] != legs[2][0]) | (legs[1] != legs[2][1])
        flown = Integrated(
            np.empty((6, count)), np.empty(count), np.empty(count), np.zeros((len(mesh.pieces), 1))
        )
        groups, members = np.unique(middles[0] + 1j * middles[1], return_inverse=True)
        for number, group in enumerate(groups):
            own = np.flatnonzero(members == number)
            early, late = (delays - middles)[:, own]
            blocks = tables.stretched(piece, group.real, group.imag)
            part = self._chunked(
                blocks, 0, len(rows), *take((x, deviations), own), (early, late - early), reach
            )
            flown.x[:, own], flown.excess[own], flown.lowest[own] = part[:3]
            flown.errors[rows, 0] = np.maximum(flown.errors[rows, 0], part.errors[: len(rows)].max(axis=1))
        return flown._replace(excess=np.where(crosses, np.inf, flown.excess))

    def _chunked(
        self,
        blocks: Block,
        begin: int,
        end: int,
        x: States,
        deviations: Deviations | None,
        times: tuple[PerSample, PerSample] | None = None,
        reach: float = 0.0,
    ) -> Integrated:
        numbers = sum(math.prod(leaf.shape[3:]) for leaf in jax.tree.leaves(blocks.rows.scene))
        kernel = _with_large_scenes if times and numbers > _LARGE_SCENE else _integrate

        def fly(samples: Any) -> Integrated:
            x, deviations, times = samples
            force = BatchForce(
                self.force, deviations, times and Stretch(times[0], times[1], np.asarray(reach))
            )
            return kernel(force, blocks, x, np.asarray(begin), np.asarray(end))

        # A narrower chunk waits less for each one's edges, and wastes less on a small group.
        narrow = times or blocks.rows.bend is not None
        width = min(self.width, NARROW) if narrow else self.width
        return on_this_worker(fly, (x, deviations, times), x.shape[1], width)


def _joined(early: Integrated, late: Integrated) -> Integrated:
    errors = xp.maximum(early.errors, late.errors.max(axis=1, keepdims=True))
    return Integrated(
        late.x, xp.maximum(early.excess, late.excess), xp.minimum(early.lowest, late.lowest), errors
    )


def _integrated(force: BatchForce, blocks: Block, x: States, begin: Array, end: Array) -> Integrated:
    carry = integrate(force, blocks, x, begin, end)
    return Integrated(carry.x, carry.excess, carry.heights.lowest, carry.errors[:, None])


_integrate = program(_integrated, title="the batch integrator", batch=True)
# Where most of a stretched step is the polynomial of its scene, this is as fast and compiles sooner.
_with_large_scenes = program(_integrated, title="the batch integrator")
