"""Integrate a batch of states on a step table. The samples are on the last axis throughout."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from gltgjax.core.backend import Array
from gltgjax.core.components import by_component
from gltgjax.forces.base import Force, Sum
from gltgjax.propagation.batch.loops import recomputed, scan_ahead
from gltgjax.propagation.batch.mesh import BLOCK
from gltgjax.propagation.batch.nonsmooth import impulses
from gltgjax.propagation.batch.scene_bank import SceneBank
from gltgjax.propagation.batch.stormer import GAUSS_POINTS, SolverState, combine
from gltgjax.propagation.batch.table import Block, Row
from gltgjax.propagation.parameters import Deviations, perturbed
from gltgjax.runtime.placement import tracing_for_gpu

States = Float[Array, "6 samples"]
PerSample = Float[Array, " samples"]


class Stretch(NamedTuple):
    """Each sample's own times on a piece: it starts `delay` seconds late and lasts `growth` seconds more.

    That is against a piece on a `leg` which starts at `begin` and lasts `duration` seconds. The delays must
    be within `SceneBank.spread`.
    """

    delay: PerSample
    growth: PerSample
    begin: Array
    duration: Array
    leg: Array
    bank: SceneBank

    def rows(self, rows: Row, rough: list[int]) -> Row:
        """Some steps with polynomials in place of scenes. `rough` are the numbers of the nonsmooth terms."""
        assert rows.shares is not None
        starts, lengths = rows.shares
        rows = rows._replace(scene=self.bank.around(self.leg, self.begin + starts * self.duration))
        if rows.bend is None:
            return rows
        points = starts[:, None] + lengths[:, None] * GAUSS_POINTS
        polynomials = self.bank.around(self.leg, self.begin + points * self.duration)
        return rows._replace(gauss_scenes=polynomials.of_terms(rough))

    def scene(self, polynomial: Any, share: Array) -> Any:
        """Each sample's scene a `share` of the way through the piece."""
        return polynomial.at((self.delay + share * self.growth) / self.bank.reach)


class BatchForce(NamedTuple):
    """The force on each sample of a batch, which may have its own parameters and its own times.

    With `reverse`, the loops are ones that reverse mode can differentiate, and it recomputes the forces.
    """

    force: Force
    deviations: Deviations | None = None
    stretch: Stretch | None = None
    reverse: bool = False

    @property
    def own(self) -> Any:
        """The arrays that differ from sample to sample."""
        return self.deviations, self.stretch and (self.stretch.delay, self.stretch.growth)

    def with_own(self, own: Any) -> "BatchForce":
        """The same for other samples, whose `own` arrays these are."""
        deviations, times = own
        stretch = self.stretch and self.stretch._replace(delay=times[0], growth=times[1])
        return self._replace(deviations=deviations, stretch=stretch)

    def each(self, method: str, scene: Any, x: States, own: bool, nonsmooth: bool | None = None) -> Array:
        """A method of the force for each sample, whose scene may be its `own`.

        `nonsmooth` picks the terms that are so, or those that are not. `scene` is that of all the terms,
        or of the picked ones.
        """

        def one(scene: Any, x: Array, deviations: Deviations | None) -> Array:
            terms = perturbed(self.force, deviations).terms()
            picked = [i for i, term in enumerate(terms) if nonsmooth in (None, term.rough)]
            if not picked:
                return jnp.zeros(3 if method == "acceleration" else 0)
            scene = scene if len(scene) == len(picked) else tuple(scene[i] for i in picked)
            return getattr(Sum(tuple(terms[i] for i in picked)), method)(scene, x)

        mapped = jax.vmap(one, (-1 if own else None, -1, -1), -1)
        return (recomputed(mapped) if self.reverse else mapped)(scene, x, self.deviations)

    def at_node(self, method: str, row: Row, x: States) -> Array:
        """A method of the terms that the multistep method takes, at the start of a step."""
        scene = row.scene
        if self.stretch is not None and row.shares is not None:
            scene = self.stretch.scene(scene, row.shares[0])
        return self.each(method, scene, x, self.stretch is not None, None if row.bend is None else False)

    def length(self, row: Row, scale: Array) -> Array:
        return row.h if row.shares is None else row.shares[1] * scale

    def step(self, past: SolverState, row: Row, scale: Array) -> SolverState:
        h = self.length(row, scale)
        a = self.at_node("acceleration", row, past.state(row.lead, scale))
        now = past.step(a, row.slot, row.kick, h, scale)
        if row.bend is None:
            return now

        def each(method: str, scene: Any, x: States, own: bool) -> Array:
            return self.each(method, scene, x, own, True)

        scenes = row.gauss_scenes
        if self.stretch is not None and row.shares is not None:
            scenes = jax.vmap(self.stretch.scene)(scenes, row.shares[0] + row.shares[1] * GAUSS_POINTS)
        curve = [combine(weights, now.ring) for weights in row.bend]
        early, late = impulses(each, scenes, past.r, now.u, curve, h)
        return SolverState(now.r + h * early, now.u + early + late, now.ring)


class _Heights(NamedTuple):
    """The least height so far, and the heights at the last two checks."""

    lowest: PerSample
    values: tuple[PerSample, PerSample]

    def after(self, earlier: Array, value: PerSample) -> "_Heights":
        """Take in one more check, and any dip of the parabola through the three since the first of them.

        The interval before the last is `earlier` times as long as the last.
        """
        # A height that is not known yet is infinite, and must not reach a derivative.
        known = jnp.isfinite(self.values[0] + value)
        h0, h1, h2 = (jnp.where(known, term, 0.0) for term in (*self.values, value))
        bend = (h2 - h1 - (h1 - h0) * (1 / earlier)) * (1 / (1 + earlier))
        slope = h2 - h1 - bend
        dips = (slope < 2 * bend * earlier) & (slope > -2 * bend)
        least = jnp.where(dips, h1 - slope * slope / jnp.where(dips, 4 * bend, 1.0), value)
        return _Heights(jnp.minimum(self.lowest, least), (self.values[1], value))


class _Progress(NamedTuple):
    """What each sample takes from one block to the next."""

    solver: SolverState
    excess: PerSample
    heights: _Heights


class Carry(NamedTuple):
    """All that `integrate` knows after a block. XLA drops the work for what goes unused.

    Attributes:
        errors: The largest local error of any sample in each block.
        kept: The solver's state at the start of some blocks.
    """

    progress: _Progress
    errors: Float[Array, " blocks"]
    kept: SolverState | None

    @property
    def x(self) -> States:
        return jnp.concatenate([self.progress.solver.r, self.progress.solver.u])

    @property
    def excess(self) -> PerSample:
        """Each sample's estimated error over that allowed. It has no derivative.

        Trust a sample only if it is at most 1; it is NaN for one that is not finite.
        """
        return self.progress.excess + 0 * jax.lax.stop_gradient(jnp.sum(self.x, axis=0))

    @property
    def lowest(self) -> PerSample:
        return self.progress.heights.lowest


def integrate(
    force: BatchForce,
    blocks: Block,
    x: States,
    begin: ArrayLike,
    end: ArrayLike,
    keep: tuple[Array, int] | None = None,
) -> Carry:
    """Fly the states `x` through the blocks from number `begin` up to `end`, which may be traced.

    `keep` gives each block one of so many places, in which the solver's state at its start is kept.
    """
    capacity = len(blocks.scale)

    def block_at(index: Array) -> Block:
        return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip", wrap_negative_indices=False), blocks)

    def noted(index: Array, past: Carry, progress: _Progress, error: PerSample) -> Carry:
        kept = past.kept
        if keep is not None:
            solver = past.progress.solver
            kept = jax.tree.map(lambda store, new: store.at[keep[0][index]].set(new), kept, solver)
        return Carry(progress, past.errors.at[index].set(error.max()), kept)

    def visit(index: Array, past: Carry, block: Block) -> Carry:
        return noted(index, past, *_through_block(force, past.progress, block))

    def visit_fused(index: Array, past: tuple[Carry, Array]) -> tuple[Carry, Array]:
        progress, error, branched = _fused_block(force, past[0].progress, block_at(index))
        return noted(index, past[0], progress, error), past[1] | branched

    def step_by_step() -> Carry:
        return jax.lax.fori_loop(begin, end, lambda i, past: visit(i, past, block_at(i)), carry)

    solver, high = SolverState.start(x), jnp.full_like(x[0], jnp.inf)
    kept = None if keep is None else jax.tree.map(lambda leaf: jnp.zeros((keep[1], *leaf.shape)), solver)
    start = _Progress(solver, jnp.zeros_like(x[0]), _Heights(high, (high, high)))
    carry = Carry(start, jnp.zeros(capacity), kept)
    if force.reverse:

        def within(past: Carry, inputs: tuple[Array, Block]) -> tuple[Carry, None]:
            return jax.lax.cond(
                inputs[0] < end, visit, lambda _, past, __: past, inputs[0], past, inputs[1]
            ), None

        indices = begin + jnp.arange(capacity)
        return jax.lax.scan(within, carry, (indices, block_at(indices)))[0]
    # Steps across edges would take too long to compile if they were written out.
    if not tracing_for_gpu() or blocks.rows.bend is not None:
        return step_by_step()
    fused, branched = jax.lax.fori_loop(begin, end, visit_fused, (carry, jnp.zeros(x.shape[1], bool)))
    return jax.lax.cond(branched.any(), step_by_step, lambda: fused)


def _through_block(
    force: BatchForce, past: _Progress, block: Block, written_out: bool = False
) -> tuple[_Progress, PerSample]:
    """Take the steps of a block, and give each sample's local error too.

    Steps that are `written_out` fill the first half of the ring.
    """
    if force.stretch is not None:
        rough = [k for k, term in enumerate(force.force.terms()) if term.rough]
        scale = force.stretch.duration + force.stretch.growth
        block = block._replace(rows=force.stretch.rows(block.rows, rough), scale=scale)

    def row_at(number: int, rows: Row) -> Row:
        return jax.tree.map(lambda leaf: leaf[number], rows)

    def advance(solver: SolverState, block: Block) -> SolverState:
        def step(past: SolverState, scene: Any, row: Row) -> tuple[SolverState, None]:
            return force.step(past, row._replace(scene=scene), block.scale), None

        solver, rows = moved(solver, block.enter), block.rows
        if not written_out:
            return scan_ahead(step, solver, rows.scene, rows._replace(scene=None))[0]
        for number in range(BLOCK):
            solver = force.step(solver, row_at(number, rows)._replace(slot=number), block.scale)
        return solver

    split = block.rows.bend is not None
    solver = (recomputed(advance) if force.reverse and split else advance)(past.solver, block)
    ring, scale = jax.lax.stop_gradient((solver.ring, block.scale))
    error = jnp.abs(scale) * jnp.sqrt(sum(combine(block.check, ring[:, k]) ** 2 for k in range(3)))

    last = row_at(-1, block.rows)
    r = [solver.r[k] - force.length(last, block.scale) * solver.u[k] for k in range(3)]
    heights = force.at_node("heights", last, jnp.stack([*r, *solver.u]))
    least = reduce(jnp.minimum, heights, jnp.full_like(r[0], jnp.inf))
    excess = jnp.maximum(past.excess, error / block.limit)
    return _Progress(moved(solver, block.leave), excess, past.heights.after(block.earlier, least)), error


def _fused_block(force: BatchForce, past: _Progress, block: Block) -> tuple[_Progress, PerSample, Array]:
    """`_through_block` in the form that XLA makes into a few kernels of a GPU.

    It leaves out the force's rare branches, such as that for a shadow, and flags the samples that needed one.
    A block fills one half of the ring. With that half put first, the slot of each step is known beforehand.
    """
    first = block.rows.slot[0]

    def turned(slots: Array, axis: int) -> Array:
        half = partial(jax.lax.dynamic_slice_in_dim, slots, axis=axis, allow_negative_indices=False)
        return jnp.concatenate([half(first, BLOCK), half(BLOCK - first, BLOCK)], axis)

    rows = block.rows._replace(kick=turned(block.rows.kick, 1), lead=turned(block.rows.lead, 1))
    block = block._replace(rows=rows, check=turned(block.check, 0))

    def through(past: _Progress, own: Any) -> tuple[_Progress, PerSample]:
        return _through_block(force.with_own(own), past, block, written_out=True)

    start = past._replace(solver=past.solver._replace(ring=turned(past.solver.ring, 0)))
    (now, error), branched = by_component(through, start, force.own)
    filled = now.solver.ring[:BLOCK]
    ring = jax.lax.dynamic_update_slice_in_dim(
        past.solver.ring, filled, first, 0, allow_negative_indices=False
    )
    return now._replace(solver=now.solver._replace(ring=ring)), error, branched


def moved(solver: SolverState, shift: Float[Array, "6"] | None) -> SolverState:
    """`solver` about another centre."""
    if shift is None:
        return solver
    return SolverState(solver.r + shift[:3, None], solver.u + shift[3:, None], solver.ring)
