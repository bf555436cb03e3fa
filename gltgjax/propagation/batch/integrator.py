"""Flights between the stops of a mesh, by samples that may each have times of their own.

A piece of the mesh whose two ends all samples pass on time is flown on the table's scenes. On any other piece
each sample stretches the steps to its own times, and takes its scenes from a `SceneBank`.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, for_all, in_groups, when, while_loop, xp
from gltgjax.core.drivers import in_counted_batches
from gltgjax.forces.base import Force
from gltgjax.forces.harmonics import HarmonicGravity
from gltgjax.propagation.batch.kernel import BatchForce, PerSample, States, Stretch, integrate
from gltgjax.propagation.batch.loops import in_tiles, uses_tiles
from gltgjax.propagation.batch.scene_bank import SceneBank
from gltgjax.propagation.batch.table import Block, Table
from gltgjax.propagation.centers import legs_at
from gltgjax.propagation.parameters import Deviations
from gltgjax.runtime.devices import CPU_CHUNK, NARROW, chunk_size, stop_if_cancelled
from gltgjax.runtime.programs import program

_SMALL_SCENE = 8  # numbers; with more for each sample, only a narrow batch stays in a core's cache
_CHUNKS_A_CALL = 8
_MOST_GROUPS = 2**20  # of delays, on either side of the plan's time


class Integrated(NamedTuple):
    """The end of a flight on the mesh. `excess` is that of the kernel's `Carry`.

    `errors` are the local errors in each block, of the worst sample in its batch; None unless asked for.
    """

    x: States
    excess: PerSample
    lowest: PerSample
    errors: Float[Array, "blocks samples"] | None

    def followed_by(self, later: "Integrated") -> "Integrated":
        errors = None if self.errors is None else xp.maximum(self.errors, later.errors)
        excess, lowest = xp.maximum(self.excess, later.excess), xp.minimum(self.lowest, later.lowest)
        return Integrated(later.x, excess, lowest, errors)


class Integrator(eqx.Module):
    """Störmer's method on a `table` of `force`, for `width` samples at a time on a CPU core.

    Without a `bank`, a sample that has times of its own is not flown, and its excess is infinite.
    """

    force: Force
    table: Table
    bank: SceneBank | None
    width: int = eqx.field(static=True)

    def __init__(self, force: Force, table: Table, bank: SceneBank | None, width: int | None = None) -> None:
        self.force, self.table, self.bank = force, table, bank
        self.width = width or _width_for(force)

    def __call__(
        self,
        x: States,
        first: Any,
        last: Any,
        delays: Float[Array, "stops samples"],
        deviations: Deviations | None = None,
        *,
        edges: bool = True,
        errors: bool = False,
    ) -> Integrated:
        """Fly from stop `first` to stop `last`, each sample passing the stops so many seconds late.

        Args:
            edges: False promises that none of these pieces has `edges`, so that less is compiled.
            errors: Whether to give the errors of the blocks.
        """
        mesh, count = self.table.mesh, x.shape[1]
        # The knots that are no stops are changes of centre and breaks, which stay where they are.
        delays = xp.pad(xp.nan_to_num(delays), ((0, len(mesh.legs)), (0, 0)))
        stretched = xp.any(delays != 0, axis=1)[mesh.knots].any(axis=1)
        blocks, end = np.arange(len(mesh.pieces)), mesh.starts[last]
        kinds = xp.where(stretched, -1 - np.arange(len(stretched)), mesh.edges)[mesh.pieces]

        def next_run(carry: tuple[Array, Integrated]) -> tuple[Array, Integrated]:
            """One stretched piece, or as many others of the same kind as follow one another."""
            begin, past = carry
            until = xp.where((blocks > begin) & (kinds != kinds[begin]), blocks, end).min().clip(max=end)
            piece, flown = mesh.pieces[begin], past._replace(excess=xp.full(count, xp.inf))
            for split in (False, True) if edges and mesh.split else (False,):
                run, is_next = (split, begin, until, past, deviations), mesh.edges[piece] == split
                flown = when(is_next & ~stretched[piece], functools.partial(self._shared, *run), flown)
                if self.bank is not None:
                    fly = functools.partial(self._stretched, *run, piece, delays[mesh.knots[piece]])
                    flown = when(is_next & stretched[piece], fly, flown)
            return until, past.followed_by(flown)

        none = xp.zeros((len(blocks), count)) if errors else None
        begin = mesh.starts[first], Integrated(x, xp.zeros(count), xp.full(count, xp.inf), none)
        return while_loop(lambda carry: carry[0] < end, next_run, begin)[1]

    def _shared(
        self, split: bool, begin: Array, end: Array, past: Integrated, deviations: Deviations | None
    ) -> Integrated:
        blocks = self.table.blocks if split else self.table.blocks.unsplit()

        def fly(samples: tuple[States, Deviations | None], count: Any) -> Integrated:
            force = BatchForce(self.force, samples[1])
            return _in_kernel(force, blocks, samples[0], count, begin, end, past.errors is not None)

        # A narrower batch waits less for each one's edges.
        width = min(self.width, NARROW) if split else self.width
        return in_counted_batches(fly, (past.x, deviations), _of_a_call(width), chunk_size(width))

    def _stretched(
        self,
        split: bool,
        begin: Array,
        end: Array,
        past: Integrated,
        deviations: Deviations | None,
        piece: Array,
        delays: Float[Array, "2 samples"],
    ) -> Integrated:
        """Samples whose delays at both ends round to the same form a group, which shares rows of the bank."""
        assert self.bank is not None
        bank, table, mesh = self.bank, self.table, self.table.mesh
        numbers = sum(math.prod(leaf.shape[2:]) for leaf in jax.tree.leaves(bank.powers))
        width = min(self.width, NARROW) if split or numbers > _SMALL_SCENE else self.width
        rows = table.blocks.rows._replace(scene=None, gauss_scenes=None, shares=(mesh.nodes, mesh.lengths))
        blocks = table.blocks._replace(rows=rows if split else rows._replace(bend=None))
        knots, delays, gap = table.knots[piece], for_all(delays, past.x.shape[1]), 2 * bank.spread

        def fly(samples: tuple[States, Deviations | None, Array, Array], count: Any) -> Integrated:
            x, deviations, delays, rounded = samples
            opens, closes = knots + gap * rounded[:, 0]
            early, late = delays - gap * rounded
            start, duration, leg = (xp.asarray(array) for array in (opens, closes - opens, mesh.legs[piece]))
            force = BatchForce(
                self.force, deviations, Stretch(early, late - early, start, duration, leg, bank)
            )
            return _in_kernel(force, blocks, x, count, begin, end, past.errors is not None)

        rounded = xp.round(delays / gap)
        early, late = (xp.clip(rounded, -_MOST_GROUPS, _MOST_GROUPS) + _MOST_GROUPS).astype(int)
        # A sample whose time has crossed a change of centre would be about the wrong one.
        planned = legs_at(self.force, table.epoch, knots)
        legs = [legs_at(self.force, table.epoch, times) for times in knots[:, None] + delays]
        can_fly = (legs[0] == planned[0]) & (legs[1] == planned[1]) & xp.isfinite(past.x[0])
        return in_groups(
            xp.where(can_fly, early * (2 * _MOST_GROUPS + 1) + late, -1),
            lambda group: in_counted_batches(fly, group, _of_a_call(width)),
            (past.x, deviations, delays, rounded),
            past._replace(excess=past.excess + xp.inf),
            chunk_size(width),
        )


def _width_for(force: Force) -> int:
    """The `width` of a Monte Carlo. A full field gains less from a wide batch than it costs to fill one."""

    def is_field(node: Any) -> bool:
        return isinstance(node, HarmonicGravity)

    return NARROW if any(map(is_field, jax.tree.leaves(force, is_field))) else CPU_CHUNK


def _of_a_call(width: int) -> int:
    """How many samples the host gives to the kernel at once.

    Each call takes Python's lock, for which other threads wait. With tiles a call can be wider, since a tile
    that holds only filling is not flown. Narrow batches have dear steps, and so few calls anyway.
    """
    return _CHUNKS_A_CALL * width if uses_tiles() and width == CPU_CHUNK else width


def _in_kernel(
    force: BatchForce, blocks: Block, x: States, count: Any, begin: Any, end: Any, errors: bool
) -> Integrated:
    stop_if_cancelled()
    flown = _integrate(force, blocks, x, count, xp.asarray(begin), xp.asarray(end))
    block_errors = xp.broadcast_to(flown.errors, (len(flown.errors), x.shape[1])) if errors else None
    return flown._replace(errors=block_errors)


@program(title="the batch integrator", batch=True)
def _integrate(
    force: BatchForce, blocks: Block, x: States, count: Any, begin: Array, end: Array
) -> Integrated:
    def fly(samples: tuple[States, Any]) -> Integrated:
        carry = integrate(force.with_own(samples[1]), blocks, samples[0], begin, end)
        return Integrated(carry.x, carry.excess, carry.lowest, carry.errors[:, None])

    flown = in_tiles(fly, for_all((x, force.own), x.shape[1]), wanted=count)
    return flown._replace(errors=xp.max(flown.errors, axis=1, keepdims=True))
