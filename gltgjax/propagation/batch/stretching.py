"""Step tables for samples that stretch a piece of the mesh to their own two ends.

The nodes of a piece are shares of its length. The scene at a node is then a polynomial in the sample's delay,
fitted at Chebyshev points, and its reach is the greatest delay for which that holds.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gltgjax.core.backend import Array, xp
from gltgjax.forces.base import Force
from gltgjax.propagation.batch.mesh import capacity_for
from gltgjax.propagation.batch.table import Block, Table, scenes_of_steps
from gltgjax.runtime.devices import own_device

_DELAYS = np.cos(np.pi * (np.arange(7) + 0.5) / 7).round(15)  # where scenes are fitted, over the reach
_TO_POWERS = np.linalg.inv(np.vander(_DELAYS, increasing=True))
_SCENE_ERROR = 1e-11  # relative, that the polynomial may have
_STRETCHED_CAPACITY = 128  # blocks
_MOST_TABLES = 256  # of stretched pieces that are kept


class Tables:
    """The blocks that the kernel reads, made on first use and kept on each device that flies them.

    `reaches` holds the reach (s) of each piece that has needed one. It is given for trial meshes, which
    share it. They are flown once, so their blocks are not worth sending to the device ahead.
    """

    def __init__(self, force: Force, table: Table, reaches: dict[int, float] | None) -> None:
        self._force, self._table, self.reaches = force, table, {} if reaches is None else reaches
        self._sent, self._lock = reaches is None, threading.RLock()
        self.shared, self.stretched = self._kept(self._shared), self._kept(self._stretched)

    def reach(self, piece: int) -> float:
        """The greatest delay over which a polynomial follows the scenes of a piece."""
        with self._lock:
            if piece not in self.reaches:
                reach = max(float(np.ptp(self._table.knots)), 1.0)
                while not (error := self._fit(piece, np.zeros(2), reach)[1]) <= 1 and reach > 1:
                    reach *= np.clip(0.8 * np.nan_to_num(error, nan=1e6) ** (-1 / len(_DELAYS)), 0.05, 0.7)
                self.reaches[piece] = reach
            return self.reaches[piece]

    def _kept(self, make: Callable[..., Block]) -> Callable[..., Block]:
        """`make`, called once for all workers."""
        with_copies: Any = functools.lru_cache(_MOST_TABLES)(lambda *key: (make(*key), {}))

        def kept(*key: Any) -> Block:
            with self._lock:
                (blocks, copies), device = with_copies(*key), own_device()
                if self._sent and device not in copies:
                    copies[device] = jax.device_put(blocks, device)
                return copies.get(device, blocks)

        return kept

    def _shared(self, split: bool) -> Block:
        return self._table.blocks if split else self._table.blocks.unsplit()

    def _stretched(self, piece: int, early: float, late: float) -> Block:
        blocks = self._fit(piece, np.array([early, late]), self.reach(piece))[0]
        rows = np.arange(capacity_for(len(blocks.scale), _STRETCHED_CAPACITY))
        return jax.tree.map(lambda leaf: np.take(leaf, rows, axis=0, mode="clip"), blocks)

    def _fit(self, piece: int, delays: np.ndarray, reach: float) -> tuple[Block, Array]:
        table = self._table
        knots, split = table.knots[piece] + delays, bool(table.mesh.edges[piece])
        return fitted_blocks(self._force, table, table.mesh.blocks_of(piece), knots, reach, split)


def fitted_blocks(
    force: Force, table: Table, rows: Array, knots: Array, reach: Any, split: bool
) -> tuple[Block, Array]:
    """Some blocks of a piece that lies between `knots`, with polynomials for scenes; and their error.

    The error is that at the end of the reach, over what is allowed.
    """
    mesh, scale = table.mesh, knots[1] - knots[0]
    nodes, lengths = mesh.nodes[rows], mesh.lengths[rows]
    times = knots[0] + scale * nodes[..., None] + reach * np.append(_DELAYS, 1.0)
    legs, h = mesh.legs[mesh.pieces[rows], None, None], scale * lengths[..., None]
    values = scenes_of_steps(force, mesh.split, table.epoch, legs, times, h)

    def fit(leaf: Array) -> Array:
        # Differences from the middle value keep their digits, and leave a constant exact.
        middle = leaf[:, :, len(_DELAYS) // 2, None]
        powers = xp.einsum("pd,bsd...->bsp...", _TO_POWERS[1:], leaf[:, :, :-1] - middle)
        return xp.concatenate([middle, powers], axis=2)

    def error(leaf: Array, powers: Array) -> Array:
        sizes = xp.abs(leaf).max(axis=(0, 1, 2))
        allowed = _SCENE_ERROR * (sizes + 1e-3 * sizes.max(initial=0.0)) + 1e-300
        return xp.max(xp.abs(powers.sum(axis=2) - leaf[:, :, -1]) / allowed, initial=0.0)

    scenes = jax.tree.map(fit, values)
    blocks = jax.tree.map(lambda leaf: leaf[rows], table.blocks)
    steps = blocks.rows._replace(scene=scenes[0], gauss_scenes=scenes[1], shares=(nodes, lengths))
    blocks = blocks._replace(rows=steps, scale=scale + xp.zeros(len(rows)))
    worst = xp.max(xp.asarray([0.0, *jax.tree.leaves(jax.tree.map(error, values, scenes))]))
    return blocks if split else blocks.unsplit(), worst
