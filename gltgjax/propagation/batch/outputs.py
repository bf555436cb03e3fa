"""States at requested times between a mesh's nodes.

Each is a side branch of the flight: the block that holds the time is flown again from its stored
start, with the last step cut short. That is as accurate as a node, across edges too, and leaves the
mesh as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gltgjax.forces.legs import center_shift, leg_at
from gltgjax.propagation.batch.kernel import BatchForce, States, moved
from gltgjax.propagation.batch.loops import recomputed
from gltgjax.propagation.batch.mesh import BLOCK
from gltgjax.propagation.batch.stormer import RING, SolverState, in_slots, weigh
from gltgjax.propagation.batch.table import Row, Table, scenes_of_step


class Outputs(NamedTuple):
    """Times in seconds after the epoch, the row that each lies in, and where each block's start is kept."""

    times: Float[Array, " outputs"]
    rows: Int[Array, " outputs"]
    places: Int[Array, " blocks"]

    @classmethod
    def locate(cls, table: Table, times: Float[Array, " outputs"]) -> "Outputs":
        """Find `times`, which must lie within the one arc of `table`."""
        mesh, blocks = table.mesh, jnp.arange(len(table.mesh.pieces))
        nodes = table.knots[mesh.pieces, :1] + table.blocks.scale[:, None] * mesh.nodes
        flown = jnp.where(blocks[:, None] < mesh.starts[-1], jnp.abs(nodes - table.knots[0, 0]), jnp.inf)
        rows = jnp.searchsorted(flown.ravel(), jnp.abs(times - table.knots[0, 0]), side="right") - 1
        wanted = jnp.zeros(len(blocks), bool).at[rows // BLOCK].set(True)
        return cls(times, rows, jnp.where(wanted, jnp.cumsum(wanted), 0))

    @property
    def keep(self) -> tuple[Array, int]:
        """The argument of `integrate`. Blocks without an output share place 0."""
        return self.places, min(len(self.times), len(self.places)) + 1

    def states(self, force: BatchForce, table: Table, kept: SolverState) -> Float[Array, "outputs 6 samples"]:
        mesh = table.mesh
        nodes, lengths, orders = mesh.nodes.ravel(), mesh.lengths.ravel(), mesh.orders.ravel()

        def branch(time: Array, row: Array) -> States:
            index, last = jnp.divmod(row, BLOCK)
            block, piece = jax.tree.map(lambda leaf: leaf[index], table.blocks), mesh.pieces[index]
            start = table.knots[piece, 0] + block.scale * nodes[row]
            share = (time - start) / jnp.where(block.scale == 0, 1.0, block.scale)
            offsets = nodes[row - jnp.arange(RING)] - nodes[row]
            before = jnp.where(nodes[row] == 0, 0.0, lengths[row - 1])
            weights = in_slots(weigh(offsets, orders[row], before, share, bend=mesh.split), row)
            kick = weights.kick + mesh.carried[index, last]
            leg = mesh.legs[piece]
            scenes = scenes_of_step((force.force, mesh.split, table.epoch), leg, start, time - start)
            bend = weights.bend.T if mesh.split else None
            short = Row(row % RING, time - start, kick, block.rows.lead[last], bend, *scenes)
            rows = jax.tree.map(lambda whole, part: whole.at[last].set(part), block.rows, short)

            def step(past: SolverState, inputs: tuple[Array, Row]) -> tuple[SolverState, None]:
                return jax.lax.cond(
                    inputs[0] <= last, force.step, lambda *_: past, past, inputs[1], block.scale
                ), None

            solver = moved(jax.tree.map(lambda leaf: leaf[self.places[index]], kept), block.enter)
            solver = jax.lax.scan(step, solver, (jnp.arange(BLOCK), rows))[0]
            shift = center_shift(force.force, leg, leg_at(force.force, table.epoch, time), table.epoch, time)
            return solver.state(weights.lead, block.scale) + shift[:, None]

        return jax.lax.map(lambda arguments: recomputed(branch)(*arguments), (self.times, self.rows))
