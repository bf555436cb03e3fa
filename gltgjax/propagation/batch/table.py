"""The step table: the times, weights and scenes that the samples of a batch share at each step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Float

from gltgjax.core.autodiff import detach, freeze
from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar
from gltgjax.forces.base import Force, Sum
from gltgjax.forces.legs import leg_changes, on_leg
from gltgjax.propagation.batch.mesh import Mesh
from gltgjax.propagation.batch.stormer import GAUSS_POINTS, RING
from gltgjax.propagation.centers import center_shifts, legs_at
from gltgjax.runtime.programs import aligned, each_sample

_ROWS_AT_A_TIME = 1536


class Row(NamedTuple):
    """One step of `h` seconds.

    `scene` is that of each term of the force at its start. If nonsmooth terms are integrated
    separately, `gauss_scenes` are theirs at its Gauss points; if not, that and `bend` are None.
    `shares` is for a stretched step: where it starts in its piece, and its length, as shares of that.
    """

    slot: Array
    h: Array
    kick: Array
    lead: Array
    bend: Array | None
    scene: Any
    gauss_scenes: Any
    shares: tuple[Array, Array] | None = None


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

    def unsplit(self) -> "Block":
        """The same steps with all terms of the force in the multistep method."""
        return self._replace(rows=self.rows._replace(bend=None, gauss_scenes=None))


class Table(eqx.Module):
    """The `blocks` of a `mesh` for one force. `knots` are its pieces' ends, in seconds after `epoch`."""

    mesh: Mesh
    blocks: Block
    epoch: Scalar
    knots: Float[Array, "pieces 2"]


def tabulate(force: Force, mesh: Mesh, epoch: Scalar, stops: Array) -> Table:
    """Fit `mesh` to `stops`, in seconds after `epoch`, and evaluate the force's scene at every node.

    It is differentiable in the force, the epoch and the stops. A stop that has moved past a change of
    centre has its state about the new centre, but the time between is flown on the planned leg.
    """
    mesh = freeze(jax.tree.map(xp.asarray, mesh))
    changes = leg_changes(force, epoch)
    most = (len(stops) - 1) * (len(changes) + 1) + len(mesh.breaks)
    if stops.shape != mesh.starts.shape or len(mesh.legs) != most:
        raise ValueError("the mesh was made for another number of stops or of legs")
    knots = xp.concatenate([stops, changes, mesh.breaks])[mesh.knots]
    begin, scale = knots[mesh.pieces, 0], (knots[:, 1] - knots[:, 0])[mesh.pieces]
    times, h = begin[:, None] + scale[:, None] * mesh.nodes, scale[:, None] * mesh.lengths
    scenes = scenes_of_steps(force, mesh.split, epoch, mesh.legs[mesh.pieces, None], times, h)
    rows = Row((xp.arange(h.size) % RING).reshape(h.shape), h, mesh.kick, mesh.lead, mesh.bend, *scenes)

    enter = leave = None
    if len(changes):
        # From the centre of a piece's first time to its own, and from that to the centre of its last.
        first, last = legs_at(force, epoch, knots[:, 0]), legs_at(force, epoch, knots[:, 1])
        old, new = xp.concatenate([first, mesh.legs]), xp.concatenate([mesh.legs, last])
        shifts = center_shifts(force, epoch, old, new, knots.T.ravel()).T.reshape(2, -1, 6)[:, mesh.pieces]
        enter = xp.where(mesh.nodes[:, :1] == 0, shifts[0], 0.0)
        leave = xp.where(mesh.lengths[:, -1:] == 0, shifts[1], 0.0)
    spans = detach(h).sum(axis=1) + xp.roll(detach(h)[:, -1], 1) - detach(h)[:, -1]
    earlier = xp.where(spans * xp.roll(spans, 1) > 0, xp.roll(spans, 1) / spans, 1.0)
    blocks = Block(rows, scale, mesh.check, mesh.limits, earlier, enter, leave)
    return Table(mesh, aligned(blocks), epoch, knots)


def scenes_of_steps(force: Force, split: bool, epoch: Scalar, legs: Array, times: Array, h: Array) -> Any:
    """`scenes_of_step` for arrays of steps, whose axes come first in the result."""
    steps = [array.ravel() for array in xp.broadcast_arrays(legs, times, h)]
    shared = force, split, epoch
    scenes = each_sample(scenes_of_step, shared, *steps, width=_ROWS_AT_A_TIME, title="the ephemeris table")
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0).reshape(*times.shape, *leaf.shape[:-1]), scenes)


def scenes_of_step(shared: tuple[Force, bool, Scalar], leg: Array, time: Scalar, h: Scalar) -> Any:
    """The `scene` and `gauss_scenes` of a row, given the force, whether it is split, and the epoch."""
    force, split, epoch = shared
    terms = on_leg(force, leg).terms()
    nonsmooth = jax.vmap(Sum(tuple(term for term in terms if term.rough)).scene, (None, 0))
    return Sum(terms).scene(epoch, time), nonsmooth(epoch, time + h * GAUSS_POINTS) if split else None
