"""Lowering the cost: steps in the null space of Γ, each judged once corrections have restored the goals."""

from typing import NamedTuple

from gltgjax.core.backend import Array, choose, xp
from gltgjax.core.linalg import apply, inner, length, transposed
from gltgjax.core.status import Status
from gltgjax.targeting.controls import Controls
from gltgjax.targeting.corrector.settings import Flags, Settings
from gltgjax.targeting.shooting import PerSample, Point
from gltgjax.targeting.step import GOOD_RATIO, SHRINK, SHRINK_HARD, VERY_GOOD_RATIO, StepPair

NEAR = 0.1
"""A point is back at the goals if its correction is this share of the null-space step,"""
LINEAR_MISS = 0.3
"""and the miss, in the rows' natural sizes, is no more than this."""

_FIRST_RADIUS, _WIDEST_RADIUS = 0.3, 64.0  # of the trust region
_MOST_CORRECTIONS = 4  # corrections of one step; the trust region grows only if fewer were needed
_CLOSING = 0.7  # each correction must reduce the miss to this share
_LEAST_RATIO = 1e-2  # a step is kept if it achieves this share of its predicted saving
_IDLE = 6  # after this many steps that save no more than noise, the minimum counts as found
_IDLE_REGAINED = 3  # so many of those steps are allowed again when a bound is released
_STIFF = 10.0  # the precision is this many times looser where the predicted saving is negligible
_NOISE_OF_COST, _NOISE_OF_GOALS = 1e-2, 1e-4  # as shares of the precision, and of the tolerances
_LEAST_OVERLAP, _LEAST_DISTANCE = 1e-3, 1e-8  # smaller steps do not update the Hessian


class Departure(NamedTuple):
    """The point that a null-space step left, with the linear model and the predicted `saving` there."""

    anchor: Point
    multipliers: Array
    inverse: Array
    length: PerSample
    saving: PerSample
    noise: PerSample


class NullSpace(NamedTuple):
    """The state of the search for less delta-v. If the goals leave no freedom, `departure` is None.

    Attributes:
        corrections: The flights since the latest null-space step, until it is kept or undone; then zero.
        radius: The trust radius.
        hessian: The estimate of the goals' curvature, weighted by the multipliers.
        multipliers: The latest Lagrange multipliers, if the `hessian` began from a given one; else None.
        idle: The steps in a row that have saved no more than noise.
    """

    departure: Departure | None
    corrections: Array
    radius: PerSample
    hessian: Array | None
    multipliers: Array | None
    idle: Array

    @classmethod
    def start(cls, blank: Point, fully_determined: bool, hessian: Array | None) -> "NullSpace":
        rows, controls, count = blank.jacobian.shape
        zero, none = xp.zeros(count), xp.zeros(count, int)
        if fully_determined:
            return cls(None, none, zero, None, None, none)
        departure = Departure(blank, blank.residual, xp.zeros((controls, rows, count)), zero, zero, zero)
        multipliers = None if hessian is None else blank.residual
        hessian = xp.zeros((controls, controls, count)) + (0.0 if hessian is None else hessian)
        return cls(departure, none, zero + _FIRST_RADIUS, hessian, multipliers, none)

    @property
    def correcting(self) -> Flags:
        return self.corrections > 0

    @property
    def never_begun(self) -> Flags:
        return ~self.correcting if self.departure is None else self.departure.length == 0

    def judged(
        self, base: Point, trial: Point, contracts: Flags, scales: Controls, polish: float
    ) -> tuple["NullSpace", Point]:
        """Keep the step, undo it, or correct it once more. Returns the new state and the new base."""
        assert self.departure is not None
        step, anchor, usable = self.departure, self.departure.anchor, trial.status == Status.OK
        miss = length(trial.residual)
        restored = (length(apply(step.inverse, trial.residual)) <= NEAR * step.length) & (miss <= LINEAR_MISS)
        restored = usable & (restored | (trial.largest_miss <= polish))
        closing = (self.corrections == 1) | (miss < _CLOSING * length(base.residual)) | contracts
        pending = usable & ~restored & closing & (self.corrections <= _MOST_CORRECTIONS)

        saved = anchor.cost - trial.cost + inner(step.multipliers, anchor.residual - trial.residual)
        ratio = (saved + step.noise) / (step.saving + step.noise)
        kept = restored & (ratio > _LEAST_RATIO)
        growth = xp.where((ratio > VERY_GOOD_RATIO) & (self.corrections < _MOST_CORRECTIONS), 2.0, 1.0)
        wider = xp.clip(growth * step.length, self.radius, _WIDEST_RADIUS)
        radius = xp.where(ratio > GOOD_RATIO, wider, SHRINK * step.length)
        radius = xp.where(kept, radius, SHRINK_HARD * step.length)
        state = self._replace(
            corrections=xp.where(pending, self.corrections + 1, 0),
            radius=xp.where(pending, self.radius, radius),
            hessian=self.hessian + xp.where(restored, self._rank_one_update(trial, scales), 0.0),
        )
        return state, choose(kept | pending, trial, anchor)

    def settled(self, step: StepPair, speed: PerSample, settings: Settings) -> Flags:
        """Whether a further step is not worth taking. The `speed` is in units of the total."""
        negligible = -inner(step.slope, step.tangent) - step.bend / 2 < settings.negligible
        precision = settings.precision * xp.where(negligible, _STIFF, 1.0)
        level = length(step.slope) <= xp.maximum(precision, settings.resolution * speed)
        return level | (self.idle >= _IDLE)

    def departed(
        self, advancing: Flags, begun: Flags, base: Point, step: StepPair, taken: "Taken", precision: float
    ) -> "NullSpace":
        """Record a null-space `step` from `base`.

        `advancing` flags the samples that take one, and `begun` those whose step a bound did not cut to
        nothing.
        """
        if self.departure is None:
            return self
        share, unit = taken.share, taken.unit
        saving = -unit * share * (inner(step.slope, step.tangent) + share * step.bend / 2)
        noise = _NOISE_OF_COST * precision * unit
        noise = noise + _NOISE_OF_GOALS * inner(xp.abs(step.multipliers), taken.tolerances)
        departure = Departure(base, step.multipliers, step.inverse, taken.length, saving, noise)
        return self._replace(
            departure=choose(begun, departure, self.departure),
            multipliers=None if self.multipliers is None else step.multipliers,
            corrections=xp.where(begun, 1, self.corrections),
            idle=xp.where(advancing, xp.where(saving > noise, 0, self.idle + 1), self.idle),
        )

    def reopened(self, wanted: Flags) -> tuple["NullSpace", Flags]:
        """Let the search go on past a minimum where that is `wanted`. Returns the state, and where it may."""
        allowed = wanted & (self.idle < 2 * _IDLE)
        idle = xp.where(self.idle == _IDLE, _IDLE - _IDLE_REGAINED, self.idle + 1)
        return self._replace(idle=xp.where(allowed, idle, self.idle)), allowed

    def _rank_one_update(self, trial: Point, scales: Controls) -> Array:
        """The SR1 update of the Hessian, which unlike BFGS can learn a curvature of either sign."""
        assert self.departure is not None
        anchor, multipliers = self.departure.anchor, self.departure.multipliers
        moved = trial.controls - anchor.controls
        surprise = apply(transposed(trial.jacobian - anchor.jacobian), multipliers) - apply(
            self.hessian, moved
        )
        overlap, distance = inner(surprise, moved), length(moved / scales)
        telling = xp.abs(overlap) > _LEAST_OVERLAP * distance * length(surprise * scales)
        return xp.where(telling & (distance > _LEAST_DISTANCE), surprise[:, None] * surprise / overlap, 0.0)


class Taken(NamedTuple):
    """The `share` of a step that the bounds allowed, and its `length` then.

    `unit` is that of the cost (km/s), and `tolerances` are those of the scaled rows.
    """

    share: PerSample
    length: PerSample
    unit: PerSample
    tolerances: Array
