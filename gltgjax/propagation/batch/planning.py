"""Choosing a mesh for a tolerance, by flying a few pilot samples. This runs on the host."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from gltgjax.core.arrays import as_float
from gltgjax.forces.base import Force
from gltgjax.forces.legs import leg_changes
from gltgjax.propagation.batch.kernel import Fleet, traverse
from gltgjax.propagation.batch.mesh import RAMP_BLOCKS, Mesh, Piece, lay_out
from gltgjax.propagation.batch.scout import Survey, scout
from gltgjax.propagation.batch.table import tabulate
from gltgjax.propagation.batch.weights import RING

PILOTS = 16
"""Pilots are flown in multiples of this number."""

_MOST_SCOUT_STEPS = 40_000
_LEAST_PROGRESS = 3.5  # so that even the shortest piece gains steps on a finer mesh
_MOST_TRIALS = 7
_FINENESS = 4.0  # the first guess at the steps for each of the scout's, at a tolerance of 1e-12
_MOST_FINENESS = 32.0  # beyond this, adaptive steps are faster
_FINER = 1.25  # a mesh this much finer has a fifteenth of the error, and serves as the truth
_AIM, _ACCEPTED = 0.25, 0.4  # the pilots' error, as a share of that allowed
_TOLERATED = 0.6  # the same, where rounding keeps any mesh from doing better
_MOST_HEADROOM = 6.0  # how far a sample's local errors may exceed the pilots' before the scaling is in doubt


class _Arc(NamedTuple):
    """The pilots that count on an arc, and the position and velocity errors that `tol` = 1 allows each."""

    flying: np.ndarray
    scales: np.ndarray


class _Trial(NamedTuple):
    """One arc flown on one mesh: the pilots' end states, and their greatest local error in each block."""

    fineness: float
    x: np.ndarray
    errors: np.ndarray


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

    def flown(fineness: np.ndarray) -> tuple[Mesh, list[_Trial]]:
        mesh = lay_out(pieces, fineness, len(changes), apart)
        ends, errors = jax.device_get(_fly_pilots(force, mesh, epoch, stops, starts))
        spans = zip(mesh.starts[:-1], mesh.starts[1:], strict=True)
        worst = [errors[i, a:b][:, arcs[i].flying].max(axis=1, initial=0.0) for i, (a, b) in enumerate(spans)]
        return mesh, [_Trial(*each) for each in zip(fineness, ends, worst, strict=True)]

    searches = [
        _Search(*each) for each in zip(arcs, np.broadcast_to(np.asarray(tol), len(arcs)), strict=True)
    ]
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


class _Search:
    """The search for the coarsest mesh that holds one arc's pilots well within the tolerance."""

    def __init__(self, arc: _Arc, tol: float) -> None:
        self.arc, self.tol = arc, tol
        self.fineness = _FINER * _FINENESS * np.clip(1e-12 / tol, 1e-2, 1e2) ** (1 / RING)
        self.trials: list[_Trial] = []
        self.done = False

    def error(self, trial: _Trial) -> float:
        """The pilots' worst error over that allowed, judged by a finer trial; infinite without one."""
        finer = [other for other in self.trials if len(other.errors) > len(trial.errors)]
        finer = [other for other in finer if other.fineness > 0.99 * _FINER * trial.fineness]
        if not finer or not self.arc.flying.any():
            return np.inf
        gap = trial.x - max(finer, key=lambda other: other.fineness).x
        with np.errstate(all="ignore"):
            shares = np.linalg.norm(gap.reshape(2, 3, -1), axis=1) / (self.tol * self.arc.scales)
        return float(np.nan_to_num(shares[:, self.arc.flying].max(), nan=np.inf, posinf=np.inf))

    def learn(self, trial: _Trial) -> None:
        """Take in a trial, and set the `fineness` of the next one or, once `done`, of the result."""
        if self.done:
            return
        self.trials.append(trial)
        self.trials.sort(key=lambda each: each.fineness)
        errors = [self.error(each) for each in self.trials]
        good = [i for i, error in enumerate(errors) if error <= _ACCEPTED]
        spent = len(self.trials) >= _MOST_TRIALS or not self.arc.flying.any()
        finest = self.trials[-1].fineness
        if good:
            best = self.trials[good[0]].fineness
            coarser = best * max((errors[good[0]] / _AIM) ** (1 / RING), 0.7)
            if good[0]:
                coarser = max(coarser, np.sqrt(best * self.trials[good[0] - 1].fineness))
            self.done = spent or coarser > 0.95 * best or len(self.trials[good[0]].errors) <= 2 * RAMP_BLOCKS
            self.fineness = best if self.done else coarser
        elif spent or finest > _MOST_FINENESS:
            self.done, self.fineness = True, self.trials[int(np.argmin(errors))].fineness
        elif len(self.trials) == 1:
            self.fineness = finest / _FINER
        else:
            judged = [(each.fineness, e) for each, e in zip(self.trials, errors, strict=True) if e < np.inf]
            wanted = judged[-1][0] * (judged[-1][1] / _AIM) ** (1 / RING) if judged else finest
            self.fineness = (
                wanted if _FINER * wanted <= finest else finest * np.clip(_FINER * wanted / finest, _FINER, 2)
            )

    def limits(self) -> np.ndarray:
        """The local error that a sample may show in each block."""
        trial = next(each for each in self.trials if each.fineness == self.fineness)
        error, errors = self.error(trial), trial.errors
        if error > _TOLERATED:
            return np.full(len(errors), np.nan)
        padded = np.pad(errors, 1)
        envelope = np.maximum.reduce([padded[:-2], errors, padded[2:]])
        headroom = min(1 / max(error, 1e-300), _MOST_HEADROOM)
        harmless = self.tol * self.arc.scales[1, self.arc.flying].min() / (20 * len(errors))
        return np.maximum(headroom * np.maximum(envelope, np.median(errors)), harmless)


def _survey(
    force: Force, epoch: Array, stops: np.ndarray, changes: np.ndarray, starts: np.ndarray
) -> tuple[list[Piece], list[_Arc], bool]:
    """Scout every piece of every arc."""
    pieces, arcs, apart = [], [], False
    for arc, (begin, end) in enumerate(zip(stops[:-1], stops[1:], strict=True)):
        between = np.flatnonzero((changes > min(begin, end)) & (changes < max(begin, end)))
        between = between[:: 1 if end > begin else -1]
        survey = Survey.start(starts[arc], begin)
        for knot, time in [*((len(stops) + i, changes[i]) for i in between), (arc + 1, end)]:
            leg = np.sum(changes <= min(begin, time))
            survey, log = _scout_piece(force, epoch, leg, time, survey)
            pieces.append(Piece(arc, leg, knot, *_progress((log[:, 0] - begin), log[:, 1], time - begin)))
            begin = time
        sizes = np.linalg.norm(survey.x.reshape(2, 3, -1), axis=1)
        arcs.append(_Arc(survey.flying, np.maximum(survey.path, sizes) + 1e-300))
        apart |= bool(survey.edges)
    return pieces, arcs, apart


def _scout_piece(
    force: Force, epoch: Array, leg: int, end: float, survey: Survey
) -> tuple[Survey, np.ndarray]:
    logs, survey = [np.zeros((0, 2))], survey._replace(h=np.float64(np.inf))
    while survey.time != end and survey.flying.any():
        before = survey.time
        survey = jax.device_get(
            scout(force, epoch, np.asarray(leg), np.asarray(end), jax.tree.map(np.asarray, survey))
        )
        logs.append(survey.log[: survey.count])
        # Give up once the pace shows that the end is out of reach.
        pace = abs(survey.time - before) / len(survey.log)
        if not abs(end - survey.time) <= pace * (_MOST_SCOUT_STEPS - sum(map(len, logs))):
            survey = survey._replace(flying=np.zeros_like(survey.flying))
    return survey._replace(time=np.float64(end)), np.concatenate(logs if survey.flying.any() else logs[:1])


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


@eqx.filter_jit
def _fly_pilots(force: Force, mesh: Mesh, epoch: Array, stops: Array, starts: Array) -> tuple[Array, Array]:
    """Each arc's end states and local errors, from its own pilots."""
    table = tabulate(force, mesh, epoch, stops)

    def one(arc: Array) -> tuple[Array, Array | None]:
        end = traverse(Fleet(force, None, mesh.apart), table, starts[arc], arc, arc + 1, errors=True)
        return end.x, end.errors

    return jax.lax.map(one, np.arange(len(starts)))
