"""Lowering the cost: steps in the null space of Γ, each judged once corrections have restored the goals."""

from typing import NamedTuple

from gltgjax.core.backend import Array, choose, xp
from gltgjax.core.linalg import apply, inner, length, transposed
from gltgjax.core.status import Status
from gltgjax.targeting.controls import Controls
from gltgjax.targeting.corrector.settings import Flags, Settings
from gltgjax.targeting.shooting import PerSample, Point
from gltgjax.targeting.step import GOOD_RATIO, SHRINK, SHRINK_HARD, VERY_GOOD_RATIO, Step

NEAR = 0.1
"""A point is back at the goals if its correction is this share of the null-space step,"""
LINEAR_MISS = 0.3
"""and the miss, in the rows' natural sizes, is no more than this."""

_FIRST_RADIUS, _WIDEST_RADIUS = 0.3, 64.0  # of the trust region
_MOST_CORRECTIONS = 4  # allowed to one step; the region grows only if fewer were needed
_CLOSING = 0.7  # the share of the miss that a correction may leave
_LEAST_RATIO = 1e-2  # of the predicted saving, for a step to be kept
_IDLE = 6  # steps that save no more than noise, after which the minimum is taken as found
_IDLE_REGAINED = 3  # of those, once a bound is to be released
_STIFF = 10.0  # times the precision, which will do where the saving is negligible
_NOISE_OF_COST, _NOISE_OF_GOALS = 1e-2, 1e-4  # as shares of the precision, and of the tolerances
_LEAST_OVERLAP, _LEAST_DISTANCE = 1e-3, 1e-8  # for a step to tell of the curvature


class Departure(NamedTuple):
    """What a step is judged against: the point that it left, and the model that held there."""

    anchor: Point
    multipliers: Array
    inverse: Array
    length: PerSample
    saving: PerSample
    noise: PerSample


class NullSpace(NamedTuple):
    """The search for less cost. Where the goals leave no freedom, `departure` and `hessian` are None.

    Attributes:
        corrections: The flights since the step that is under judgement; zero if there is none.
        radius: The limit on a step.
        hessian: The estimate of the goals' curvature, weighted by the multipliers.
        multipliers: The latest, if the estimate began from a given one and so can be relied on; else None.
        idle: The steps in a row that have saved no more than noise.
    """

    departure: Departure | None
    corrections: Array
    radius: PerSample
    hessian: Array | None
    multipliers: Array | None
    idle: Array

    @classmethod
    def start(cls, blank: Point, square: bool, hessian: Array | None) -> "NullSpace":
        rows, controls, count = blank.jacobian.shape
        zero, none = xp.zeros(count), xp.zeros(count, int)
        if square:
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
        """The new state, and the new base: the step is kept, undone, or corrected once more."""
        assert self.departure is not None
        step, anchor, usable = self.departure, self.departure.anchor, trial.status == Status.OK
        miss = length(trial.residual)
        restored = (length(apply(step.inverse, trial.residual)) <= NEAR * step.length) & (miss <= LINEAR_MISS)
        restored = usable & (restored | (trial.worst <= polish))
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

    def settled(self, step: Step, speed: PerSample, settings: Settings) -> Flags:
        """Whether a further step is not worth taking. The `speed` is in units of the total."""
        negligible = -inner(step.slope, step.tangent) - step.bend / 2 < settings.negligible
        precision = settings.precision * xp.where(negligible, _STIFF, 1.0)
        level = length(step.slope) <= xp.maximum(precision, settings.resolution * speed)
        return level | (self.idle >= _IDLE)

    def departed(
        self, advancing: Flags, begun: Flags, base: Point, step: Step, taken: "Taken", precision: float
    ) -> "NullSpace":
        """The state after a `step` from `base` where it is `advancing`; it has `begun` unless too short."""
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
        """The state once the search goes on past a minimum where that is `wanted`; and where it may."""
        allowed = wanted & (self.idle < 2 * _IDLE)
        idle = xp.where(self.idle == _IDLE, _IDLE - _IDLE_REGAINED, self.idle + 1)
        return self._replace(idle=xp.where(allowed, idle, self.idle)), allowed

    def _rank_one_update(self, trial: Point, scales: Controls) -> Array:
        """The symmetric one (SR1), which unlike BFGS can learn a curvature of either sign."""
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
