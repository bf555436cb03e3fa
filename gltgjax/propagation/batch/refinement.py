"""Mesh refinement: how fine a mesh must be, and the limits of the error check that goes with it.

A mesh's fineness is its number of steps for each step of the step-size profile.
"""

from typing import NamedTuple

import numpy as np

from gltgjax.propagation.batch.mesh import RAMP_BLOCKS

_MOST_TRIALS = 9
_ORDER = 10  # the power of the step that the error is seen to follow
_FINENESS, _FINENESS_IF_EVEN = 5.0, 3.0  # the first guess, at a tolerance of 1e-12
_MOST_FINENESS = 32.0  # beyond this, adaptive steps are faster
_FINER = 1.25  # a mesh this much finer has a tenth of the error, and serves as the truth
_AIM, _ACCEPTED = 0.25, 0.4  # the pilots' error, as a share of that allowed
_TOLERATED = 0.6  # the same, where rounding keeps any mesh from doing better
_LASTING = np.array([0.004, 0.2])  # of the local errors, in position and in velocity; measured on conics
# How far a sample's local errors may exceed the pilots' before the scaling is in doubt. The error of a
# nearly circular orbit grows with the square of its eccentricity, and its local errors only linearly.
_MOST_HEADROOM, _HEADROOM_IF_EVEN = 3.0, 1.8


class Trial(NamedTuple):
    """One arc flown on one mesh: the pilots' end states, and their greatest local error in each block."""

    fineness: float
    x: np.ndarray
    errors: np.ndarray


class Refinement:
    """The search for the coarsest mesh that holds one arc's pilots well within the tolerance.

    `scales` are the errors of position and of velocity that `tol` = 1 allows each pilot. There may be none.
    The arc lasts `duration` seconds, in steps that may be `even`.
    """

    def __init__(self, scales: np.ndarray, tol: float, duration: float, even: bool) -> None:
        self.scales, self.tol, self.duration, self.even = scales, tol, duration, even
        self.fineness = (
            _FINER
            * (_FINENESS_IF_EVEN if even else _FINENESS)
            * np.clip(1e-12 / tol, 1e-2, 1e2) ** (1 / _ORDER)
        )
        self.trials: list[Trial] = []
        self.done = False

    def error(self, trial: Trial) -> float:
        """The pilots' worst error over that allowed, judged by a finer trial; infinite without one.

        The predictor's and the corrector's errors may cancel for the pilots and not for their neighbours,
        so a share of the sum of the local errors counts in any case.
        """
        finer = [other for other in self.trials if len(other.errors) > len(trial.errors)]
        finer = [other for other in finer if other.fineness > 0.99 * _FINER * trial.fineness]
        if not finer or not self.scales.size:
            return np.inf
        gap = trial.x - max(finer, key=lambda other: other.fineness).x
        with np.errstate(all="ignore"):
            shares = np.linalg.norm(gap.reshape(2, 3, -1), axis=1) / (self.tol * self.scales)
        summed = (
            trial.errors.sum() * np.sum(_LASTING * [self.duration, 1] / self.scales.min(axis=1)) / self.tol
        )
        return float(np.nan_to_num(shares.max(initial=summed), nan=np.inf, posinf=np.inf))

    def learn(self, trial: Trial) -> None:
        """Take in a trial, and set the `fineness` of the next one or, once `done`, of the result."""
        if self.done:
            return
        self.trials = sorted([*self.trials, trial], key=lambda trial: trial.fineness)
        tried, errors = (
            [trial.fineness for trial in self.trials],
            [self.error(trial) for trial in self.trials],
        )
        best = next((i for i, error in enumerate(errors) if error <= _ACCEPTED), None)
        spent = len(tried) >= _MOST_TRIALS or not self.scales.size
        if best is not None:
            coarser = max(_aimed(tried[best], errors[best]), 0.7 * tried[best])
            if best:
                coarser = max(coarser, np.sqrt(tried[best] * tried[best - 1]))
            shortest = len(self.trials[best].errors) <= RAMP_BLOCKS + 2
            self.done = spent or shortest or coarser > 0.95 * tried[best]
            self.fineness = tried[best] if self.done else coarser
        elif spent or tried[-1] > _MOST_FINENESS:
            self.done, self.fineness = True, tried[int(np.argmin(errors))]
        elif len(tried) == 1:
            self.fineness = tried[0] / _FINER
        else:
            # Try the mesh that should do, or first one fine enough to judge it by.
            aims = [_aimed(*pair) for pair in zip(tried, errors, strict=True) if pair[1] < np.inf]
            wanted = aims[-1] if aims else tried[-1]
            finer = np.clip(_FINER * wanted, _FINER * tried[-1], 2 * tried[-1])
            # On a short arc even the finest so far may have no more blocks, and so cannot judge that one.
            is_new = not np.isclose(tried, wanted, rtol=0.02).any()
            self.fineness = wanted if is_new and _FINER * wanted <= tried[-1] else finer

    @property
    def failed(self) -> bool:
        """Whether, once `done`, there are pilots and no mesh has held them to the tolerance."""
        return bool(self.scales.size and np.isnan(self.limits()).any())

    def limits(self) -> np.ndarray:
        """The local error that a sample may show in each block; NaN if the pilots missed the tolerance.

        The pilots tell what error at the end goes with their local errors. A sample may exceed those
        by the factor that the pilots have to spare, or show one too small to matter in any case.
        """
        trial = next(trial for trial in self.trials if trial.fineness == self.fineness)
        error, errors = self.error(trial), trial.errors
        if error > _TOLERATED:
            return np.full(len(errors), np.nan)
        padded = np.pad(errors, 1)
        envelope = np.maximum.reduce([padded[:-2], errors, padded[2:]])
        headroom = min(1 / max(error, 1e-300), _HEADROOM_IF_EVEN if self.even else _MOST_HEADROOM)
        harmless = self.tol * self.scales[1].min() / (20 * len(errors))
        return np.maximum(headroom * np.maximum(envelope, np.median(errors)), harmless)


def _aimed(fineness: float, error: float) -> float:
    """The fineness at which `error` would become `_AIM`."""
    return fineness * (error / _AIM) ** (1 / _ORDER)
