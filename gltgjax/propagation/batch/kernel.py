"""The flight of a chunk of samples through a table. The samples are on the last axis throughout."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gltgjax.forces.base import Force
from gltgjax.propagation.batch.loops import again, scan_ahead
from gltgjax.propagation.batch.mesh import BLOCK
from gltgjax.propagation.batch.rough import impulses
from gltgjax.propagation.batch.stormer import Memory, combine
from gltgjax.propagation.batch.table import Block, Row, Table, divide

States = Float[Array, "6 samples"]
PerSample = Float[Array, " samples"]
Vary = tuple[Callable[[Any], Any], tuple[Array, ...]] | None


class Fleet(NamedTuple):
    """The force on every sample of a chunk, with the parameters that `vary` among them.

    With `reverse`, reverse mode stores a force's inputs and evaluates it again.
    """

    force: Force
    vary: Vary
    apart: bool
    reverse: bool = False

    def each(self, method: str, scene: Any, x: States, own: bool = False, *, rough: bool = False) -> Array:
        """A method of the smooth or the rough terms for each sample, whose scene may be its `own`."""

        def one(scene: Any, x: Array, values: tuple[Array, ...]) -> Array:
            force = self.force if self.vary is None else eqx.tree_at(self.vary[0], self.force, values)
            terms = divide(force, self.apart)[rough]
            if not terms.parts:
                return jnp.zeros(3 if method == "acceleration" else 0)
            return getattr(terms, method)(scene, x)

        mapped = jax.vmap(one, (-1 if own else None, -1, -1), -1)
        return (again(mapped) if self.reverse else mapped)(scene, x, self.vary[1] if self.vary else ())

    def step(self, past: Memory, row: Row, scale: Array) -> Memory:
        a = self.each("acceleration", row.scene, past.state(scale * row.lead))
        now = past.step(a, row.slot, row.kick, row.h, scale)
        if row.bend is None:
            return now

        def each(method: str, scene: Any, x: States, own: bool) -> Array:
            return self.each(method, scene, x, own, rough=True)

        curve = [combine(weights, now.ring) for weights in row.bend]
        early, late = impulses(each, row.rough_scenes, past.r, now.u, curve, row.h)
        return Memory(now.r + row.h * early, now.u + early + late, now.ring)


class _Heights(NamedTuple):
    """The least height so far, and the heights at the last two checks."""

    lowest: PerSample
    values: tuple[PerSample, PerSample]

    def after(self, earlier: Array, value: PerSample) -> "_Heights":
        """Take in one more check, and any dip of the parabola through the three since the first of them.

        The interval before the last is `earlier` times as long as the last.
        """
        h0, h1 = self.values
        bend = (value - h1 - (h1 - h0) * (1 / earlier)) * (1 / (1 + earlier))
        slope = value - h1 - bend
        dips = (slope < 2 * bend * earlier) & (slope > -2 * bend)
        least = jnp.where(dips, h1 - slope * slope / (4 * bend), value)
        return _Heights(jnp.minimum(self.lowest, least), (h1, value))


class Passage(NamedTuple):
    """All that `traverse` knows after a block. `errors` and `kept` are None unless asked for."""

    memory: Memory
    excess: PerSample
    heights: _Heights
    errors: Float[Array, "blocks samples"] | None
    kept: Memory | None

    @property
    def x(self) -> States:
        return jnp.concatenate([self.memory.r, self.memory.u])


def fly(
    force: Force,
    table: Table,
    x: States,
    first: ArrayLike,
    last: ArrayLike,
    *,
    vary: Vary = None,
    reverse: bool | int = False,
) -> tuple[States, PerSample, PerSample]:
    """Fly the states `x` from stop `first` of a table to stop `last`, which may be traced.

    Returns the states, each one's estimated error over the allowed error, and its least height (km).
    Trust a sample only if that ratio is at most 1; it is NaN for one that is not finite. Neither of
    the last two results has a derivative, and XLA drops the work for those that go unused.

    Args:
        vary: `(where, values)` sets force parameters for each sample, as `eqx.tree_at` would.
            `where` returns a tuple, and `values` are arrays with the samples last.
        reverse: Use a loop that reverse mode can differentiate. It passes over the whole padded
            table, or, given a number, over that many steps, which must be at least `mesh.steps`.
    """
    end = traverse(
        Fleet(force, vary, table.mesh.apart, bool(reverse)), table, x, first, last, reverse=reverse
    )
    return end.x, end.excess, end.heights.lowest


def traverse(
    fleet: Fleet,
    table: Table,
    x: States,
    first: ArrayLike,
    last: ArrayLike,
    *,
    reverse: bool | int = False,
    errors: bool = False,
    keep: tuple[Array, int] | None = None,
) -> Passage:
    """As `fly`. `errors` records every check; `keep` gives each block's start one of so many places."""
    capacity = len(table.blocks.scale)
    begin, end = table.mesh.starts[first], table.mesh.starts[last]

    def advance(memory: Memory, block: Block) -> Memory:
        def step(past: Memory, scene: Any, row: Row) -> tuple[Memory, None]:
            return fleet.step(past, row._replace(scene=scene), block.scale), None

        return scan_ahead(
            step, moved(memory, block.enter), block.rows.scene, block.rows._replace(scene=None)
        )[0]

    def heights(block: Block, memory: Memory) -> Array:
        scene = jax.tree.map(lambda leaf: leaf[-1], block.rows.scene)
        r = [memory.r[k] - block.rows.h[-1] * memory.u[k] for k in range(3)]
        each = fleet.each("heights", scene, jnp.stack([*r, *memory.u]))
        return jax.lax.stop_gradient(reduce(jnp.minimum, each, jnp.full_like(r[0], jnp.inf)))

    def visit(index: Array, past: Passage, block: Block) -> Passage:
        kept = past.kept
        if keep is not None:
            kept = jax.tree.map(lambda store, new: store.at[keep[0][index]].set(new), kept, past.memory)
        memory = (again(advance) if reverse and fleet.apart else advance)(past.memory, block)
        ring, scale = jax.lax.stop_gradient((memory.ring, block.scale))
        error = jnp.abs(scale) * jnp.sqrt(sum(combine(block.check, ring[:, k]) ** 2 for k in range(3)))
        return Passage(
            moved(memory, block.leave),
            jnp.maximum(past.excess, error / block.limit),
            past.heights.after(block.earlier, heights(block, memory)),
            None if past.errors is None else past.errors.at[index].set(error),
            kept,
        )

    def block_at(index: Array) -> Block:
        return jax.tree.map(
            lambda leaf: leaf.at[index].get(mode="clip", wrap_negative_indices=False), table.blocks
        )

    memory = Memory.start(x)
    high = jnp.full_like(x[0], jnp.inf)
    passage = Passage(
        memory,
        jnp.zeros_like(x[0]),
        _Heights(high, (high, high)),
        jnp.zeros((capacity, x.shape[1])) if errors else None,
        None if keep is None else jax.tree.map(lambda leaf: jnp.zeros((keep[1], *leaf.shape)), memory),
    )
    if not reverse:
        passage = jax.lax.fori_loop(begin, end, lambda i, past: visit(i, past, block_at(i)), passage)
    else:
        indices = begin + jnp.arange(capacity if reverse is True else -(-reverse // BLOCK))

        def within(past: Passage, each: tuple[Array, Block]) -> tuple[Passage, None]:
            return jax.lax.cond(each[0] < end, visit, lambda _, past, __: past, each[0], past, each[1]), None

        passage = jax.lax.scan(within, passage, (indices, block_at(indices)))[0]
        passage = passage._replace(excess=jnp.where(end - begin > len(indices), jnp.inf, passage.excess))
    return passage._replace(excess=passage.excess + 0 * jax.lax.stop_gradient(jnp.sum(passage.x, axis=0)))


def moved(memory: Memory, shift: Float[Array, "6"] | None) -> Memory:
    """`memory` about another centre."""
    if shift is None:
        return memory
    return Memory(memory.r + shift[:3, None], memory.u + shift[3:, None], memory.ring)
