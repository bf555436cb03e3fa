"""Choosing a mesh for a tolerance, by flying a few pilot samples. This runs on the host."""

from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from gltgjax.core.arrays import as_float
from gltgjax.core.programs import batch_program
from gltgjax.forces.base import Force
from gltgjax.forces.legs import leg_changes
from gltgjax.propagation.batch.kernel import Fleet, traverse
from gltgjax.propagation.batch.mesh import Mesh, Piece, lay_out
from gltgjax.propagation.batch.scout import Survey, scout
from gltgjax.propagation.batch.search import Arc, Search, Trial
from gltgjax.propagation.batch.table import tabulate

PILOTS = 16
"""Pilots are flown in multiples of this number."""

_LEAST_PROGRESS = 3.5  # so that even the shortest piece gains steps on a finer mesh


def plan_mesh(force: Force, t0: ArrayLike, stops: ArrayLike, pilots: ArrayLike, *, tol: ArrayLike) -> Mesh:
    """A mesh that holds each arc between `stops` (seconds after `t0`) to `tol`, for samples like `pilots`.

    `pilots` has the shape (arcs, pilots, 6): states at the start of each arc that span the samples.
    An arc may have a position error of `tol` times the distance flown, and a velocity error of `tol`
    times the integral of the acceleration's size; or of `tol` times the end state, if that is more.
    `tol` may be one for each arc. On an arc where no mesh achieves that, no sample passes the check.
    """
    epoch, stops, pilots = as_float(t0), np.asarray(stops, float), np.asarray(pilots, float)
    if stops.ndim != 1 or pilots.ndim != 3 or pilots.shape[::2] != (len(stops) - 1, 6) or not pilots.size:
        raise ValueError(
            f"{stops.size} stops need pilots of shape ({stops.size - 1}, n, 6), not {pilots.shape}"
        )
    count = pilots.shape[1]
    starts = pilots[:, np.arange(-(-count // PILOTS) * PILOTS) % count].transpose(0, 2, 1)
    changes = np.asarray(leg_changes(force, epoch))
    pieces, arcs, apart = _survey(force, epoch, stops, changes, starts)

    def flown(fineness: np.ndarray) -> tuple[Mesh, list[Trial]]:
        mesh = lay_out(pieces, fineness, len(changes), apart)
        ends, errors = jax.device_get(_fly_pilots(force, mesh, epoch, stops, starts))
        spans = pairwise(mesh.starts)
        worst = [errors[i, a:b][:, arcs[i].flying].max(axis=1, initial=0.0) for i, (a, b) in enumerate(spans)]
        return mesh, [Trial(*each) for each in zip(fineness, ends, worst, strict=True)]

    searches = [Search(*each) for each in zip(arcs, np.broadcast_to(np.asarray(tol), len(arcs)), strict=True)]
    while True:
        fineness = np.array([search.fineness for search in searches])
        mesh, trials = flown(fineness)
        for search, trial in zip(searches, trials, strict=True):
            search.learn(trial)
        if all(search.done for search in searches):
            break
    chosen = np.array([search.fineness for search in searches])
    if np.any(chosen != fineness):
        mesh = lay_out(pieces, chosen, len(changes), apart)
    limits = np.concatenate([search.limits() for search in searches])
    mesh.limits[: len(limits)] = limits
    return jax.device_put(mesh)


def _survey(
    force: Force, epoch: Array, stops: np.ndarray, changes: np.ndarray, starts: np.ndarray
) -> tuple[list[Piece], list[Arc], bool]:
    """Scout every piece of every arc."""
    pieces, arcs, apart = [], [], False
    for arc, (begin, end) in enumerate(pairwise(stops)):
        between = np.flatnonzero((changes > min(begin, end)) & (changes < max(begin, end)))
        between = between[:: 1 if end > begin else -1]
        survey = Survey.start(starts[arc], begin)
        for knot, time in zip([*(len(stops) + between), arc + 1], [*changes[between], end], strict=True):
            leg = int(np.sum(changes <= min(begin, time)))
            survey, log = scout(force, epoch, leg, time, survey)
            pieces.append(Piece(arc, leg, knot, *_progress((log[:, 0] - begin), log[:, 1], time - begin)))
            begin = time
        sizes = np.linalg.norm(survey.x.reshape(2, 3, -1), axis=1)
        arcs.append(Arc(survey.flying, np.maximum(survey.path, sizes) + 1e-300))
        apart |= bool(survey.edges)
    return pieces, arcs, apart


def _progress(middles: np.ndarray, ideal: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    """A piece's `grid` and `progress`, from the scout's log with its jitter smoothed away."""
    if not len(middles):
        return np.array([0.0, 1.0]), np.array([0.0, _LEAST_PROGRESS])
    rates = np.log(abs(length) / ideal)
    for _ in range(3):
        rates = np.maximum(rates, np.convolve(np.pad(rates, 1, mode="edge"), [0.25, 0.5, 0.25], "valid"))
    rates = np.convolve(np.pad(rates, 2, mode="edge"), np.array([1, 4, 6, 4, 1]) / 16, "valid")
    coarse = np.concatenate([[0.0], middles / length, [1.0]])
    grid = np.interp(np.linspace(0, len(coarse) - 1, 16 * len(coarse)), np.arange(len(coarse)), coarse)
    density = np.exp(np.interp(grid, coarse[1:-1], rates))
    progress = np.append(0.0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2))
    return grid, progress * max(_LEAST_PROGRESS / progress[-1], 1.0)


@batch_program
def _fly_pilots(force: Force, mesh: Mesh, epoch: Array, stops: Any, starts: Any) -> tuple[Array, Array]:
    """Each arc's end states and local errors, from its own pilots."""
    table = tabulate(force, mesh, epoch, stops)

    def one(arc: Array) -> tuple[Array, Array | None]:
        end = traverse(Fleet(force, None, mesh.apart), table, starts[arc], arc, arc + 1, errors=True)
        return end.x, end.errors

    return jax.lax.map(one, np.arange(len(starts)))
