"""All that the samples of a batch share at each step: times, weights and the force's scene."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from gltgjax.core.arrays import as_float
from gltgjax.core.autodiff import freeze
from gltgjax.core.vectors import Scalar
from gltgjax.forces.base import Force, Sum
from gltgjax.forces.legs import center_shift, leg_at, leg_changes, on_leg
from gltgjax.propagation.batch.mesh import Mesh
from gltgjax.propagation.batch.weights import GAUSS_POINTS, RING


class Row(NamedTuple):
    """One step of `h` seconds. `scene` is at its start, and `rough_scenes` at its Gauss points."""

    slot: Array
    h: Array
    kick: Array
    lead: Array
    bend: Array | None
    scene: Any
    rough_scenes: Any


class Block(NamedTuple):
    """`BLOCK` rows, whose weights are in units of `scale` seconds, and the error check after them.

    `enter` and `leave` are added to the state before and after, to change its centre. `earlier` is the
    time that the previous block took, over this one's.
    """

    rows: Row
    scale: Array
    check: Array
    limit: Array
    earlier: Array
    enter: Array | None
    leave: Array | None


class Table(eqx.Module):
    """The `blocks` of a `mesh` for one force, with pieces that end `knots` seconds after `epoch`."""

    mesh: Mesh
    blocks: Block
    epoch: Scalar
    knots: Float[Array, " knots"]


def tabulate(force: Force, mesh: Mesh, t0: ArrayLike, stops: ArrayLike) -> Table:
    """Stretch `mesh` over `stops`, in seconds after `t0`, and evaluate the force's scene at every node.

    It is pure JAX, and differentiable in the force, `t0` and `stops`. A stop that has moved past a
    change of centre has its state about the new centre, but the time between is flown on the planned leg.
    """
    mesh, epoch, stops = freeze(jax.tree.map(jnp.asarray, mesh)), as_float(t0), as_float(stops)
    changes = leg_changes(force, epoch)
    if stops.shape != mesh.starts.shape or len(mesh.legs) != (len(stops) - 1) * (len(changes) + 1):
        raise ValueError("the mesh was made for another number of stops or of legs")
    knots = jnp.concatenate([stops, changes])[mesh.knots]
    begin, scale = knots[mesh.pieces], jnp.diff(knots)[mesh.pieces]
    times, h = begin[:, None] + scale[:, None] * mesh.nodes, scale[:, None] * mesh.lengths
    legs = jnp.broadcast_to(mesh.legs[mesh.pieces, None], h.shape)
    scenes = jax.vmap(jax.vmap(lambda *row: scenes_of_step(force, mesh.apart, epoch, *row)))(legs, times, h)
    slots = (jnp.arange(h.size) % RING).reshape(h.shape)
    rows = Row(slots, h, mesh.kick, mesh.lead, mesh.bend, *scenes)

    enter = leave = None
    if len(changes):
        shifts = _shifts(force, mesh.legs, epoch, knots)[:, mesh.pieces]
        enter = jnp.where(mesh.nodes[:, :1] == 0, shifts[0], 0.0)
        leave = jnp.where(mesh.lengths[:, -1:] == 0, shifts[1], 0.0)
    spans = jnp.diff(jax.lax.stop_gradient(times[:, -1]), prepend=jnp.nan)
    blocks = Block(rows, scale, mesh.check, mesh.limits, jnp.roll(spans, 1) / spans, enter, leave)
    return Table(mesh, blocks, epoch, knots)


def divide(force: Force, apart: bool) -> tuple[Sum, Sum]:
    """The terms that the multistep method takes, and those that are integrated apart."""
    terms = force.terms()
    return Sum(tuple(t for t in terms if not (apart and t.rough))), Sum(
        tuple(t for t in terms if apart and t.rough)
    )


def scenes_of_step(force: Force, apart: bool, epoch: Scalar, leg: Array, time: Scalar, h: Scalar) -> Any:
    """The `scene` and `rough_scenes` of a row."""
    smooth, rough = divide(on_leg(force, leg), apart)
    return smooth.scene(epoch, time), jax.vmap(rough.scene, (None, 0))(epoch, time + h * GAUSS_POINTS)


def _shifts(force: Force, legs: Int[Array, " pieces"], epoch: Scalar, knots: Array) -> Array:
    """For each piece, from the centre of its start's time to its own, and from that to its end's."""
    times = jnp.stack([knots[:-1], knots[1:]])
    current = jax.vmap(jax.vmap(lambda time: leg_at(force, epoch, time)))(times)
    old, new = jnp.stack([current[0], legs]), jnp.stack([legs, current[1]])
    shift = jax.vmap(lambda old, new, time: center_shift(force, old, new, epoch, time))
    return jax.vmap(shift)(old, new, times)
