"""Restoring the goals: Levenberg-Marquardt steps, with second-order corrections along a curved valley."""

from typing import NamedTuple

from gltgjax.core.backend import Array, choose, xp
from gltgjax.core.linalg import apply, inner, length
from gltgjax.core.status import Status
from gltgjax.targeting.corrector.settings import Flags
from gltgjax.targeting.shooting import PerSample, Point
from gltgjax.targeting.step import GOOD_RATIO, LEAST_RATIO, next_reach

_FULL_STEP = 0.98  # a step that is to remove this share of the squared miss counts as Newton's own
_CONTRACTION = 0.5  # of a Newton step, that the next may be
_CONTRACTING_RATIO = 0.5  # with which a contracting step is credited
_PLATEAU = 1e-4  # of the base's Γ
_MOST_CORRECTIONS = 2  # of second order, to one step
_SMALL_CORRECTION = 0.5  # of the step that it corrects
_STALLED = 0.25  # a step that leaves this share of the squared miss has reached the flight's noise


class Restoration(NamedTuple):
    """The restoring step from the base to the trial, and what earlier ones have taught.

    Attributes:
        forced: The trial is to be kept whatever its miss.
        predicted: The residual that the linear model expects of it, and `expected` the fall of its square.
        inverse: The pseudo-inverse of Γ that gave the step.
        length, reach: The step's length, and the limit on it, as shares of the longest that is allowed. The
            length is infinite if the step is to teach nothing about the limit.
        curvature: What earlier flights of this step left beyond the prediction, and the trial makes up for.
        corrections: The number of those flights.
        converged: The miss is at the level of the flight's noise.
    """

    forced: Flags
    predicted: Array
    expected: PerSample
    inverse: Array
    length: PerSample
    reach: PerSample
    curvature: Array
    corrections: Array
    converged: Flags

    @classmethod
    def start(cls, blank: Point) -> "Restoration":
        rows, controls, count = blank.jacobian.shape
        zero, no = xp.zeros(count), xp.zeros(count, bool)
        return cls(
            forced=~no,
            predicted=blank.residual,
            expected=zero,
            inverse=xp.zeros((controls, rows, count)),
            length=zero,
            reach=zero + 1,
            curvature=blank.residual,
            corrections=xp.zeros(count, int),
            converged=no,
        )

    def contracts(self, base: Point, trial: Point) -> Flags:
        """Whether a full Newton step has at least halved the next one, whatever it did to the miss.

        This is Deuflhard's natural monotonicity test ("Newton Methods for Nonlinear Problems"). Where Γ is
        ill-conditioned, as near 180°, a good step along a weak direction can make the miss grow.
        """
        old, new = (length(apply(self.inverse, each.residual)) for each in (base, trial))
        full = self.expected > _FULL_STEP * inner(base.residual, base.residual)
        return (trial.status == Status.OK) & (base.worst > 1) & full & (new < _CONTRACTION * old)

    def judged(self, base: Point, trial: Point, first: Flags) -> tuple["Restoration", Point]:
        """The new state, and the new base: the trial if it lessened the miss, or if it is the `first`."""
        old, new = inner(base.residual, base.residual), inner(trial.residual, trial.residual)
        usable = trial.status == Status.OK
        ratio = xp.where(usable, (old - new) / self.expected, -1.0)
        ratio = xp.where(self.contracts(base, trial), xp.maximum(ratio, _CONTRACTING_RATIO), ratio)
        # There is no way back from a plateau, as of the apoapsis once a burn has made it the periapsis.
        plateau = length(trial.jacobian, (0, 1)) < _PLATEAU * length(base.jacobian, (0, 1))
        ratio = xp.where(plateau & (trial.worst > 1), -1.0, ratio)
        forced = self.forced & (usable | first)

        # If the curvature of the goals has spoiled the step, it is tried again with a correction for that.
        curvature = self.curvature + trial.residual - self.predicted
        correction, step = (length(apply(self.inverse, each)) for each in (curvature, base.residual))
        spoiled = usable & ~forced & (ratio <= GOOD_RATIO) & (base.worst > 1) & xp.isfinite(self.length)
        again = spoiled & (self.corrections < _MOST_CORRECTIONS) & (correction < _SMALL_CORRECTION * step)

        base = choose(forced | ((ratio > LEAST_RATIO) & ~again), trial, base)
        teaches = ~(forced | again | xp.isinf(self.length))
        stalled = ~(usable & (new < _STALLED * old))
        state = self._replace(
            reach=xp.where(teaches, next_reach(self.reach, self.length, ratio, 1.0), self.reach),
            curvature=xp.where(again, curvature, 0.0),
            corrections=xp.where(again, self.corrections + 1, 0),
            converged=(base.worst <= 1) & xp.where(forced, self.converged, stalled),
        )
        return state, base
