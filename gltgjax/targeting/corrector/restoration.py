"""Steps towards the goals, by Levenberg-Marquardt with second-order corrections for curvature."""

from typing import NamedTuple

from gltgjax.core.backend import Array, choose, xp
from gltgjax.core.linalg import apply, inner, length
from gltgjax.core.status import Status
from gltgjax.targeting.corrector.settings import Flags
from gltgjax.targeting.shooting import PerSample, Point
from gltgjax.targeting.step import GOOD_RATIO, LEAST_RATIO, next_trust_radius

_FULL_STEP = 0.98  # a step predicted to remove this share of the squared miss counts as a full Newton step
_CONTRACTION = 0.5  # a Newton step contracts if the next one is shorter than this share of it
_CONTRACTING_RATIO = 0.5  # the least ratio of actual to predicted gain that a contracting step is given
_PLATEAU = 1e-4  # a trial whose Γ is under this share of the base's is on a plateau
_MOST_CORRECTIONS = 2  # second-order corrections of one step
_SMALL_CORRECTION = 0.5  # a correction must be shorter than this share of its step
_STALLED = 0.25  # a step that leaves this share of the squared miss has reached the flight's noise


class Restoration(NamedTuple):
    """The state of the steps towards the goals: the latest step, and the trust radius.

    Attributes:
        forced: Whether the trial is accepted whatever its miss.
        predicted: The trial's residual by the linear model.
        expected: The predicted reduction of the squared residual.
        inverse: The pseudo-inverse of Γ that gave the step.
        length, trust_radius: The step's length and its limit, as shares of the longest allowed step. An
            infinite length marks a step that must not change the limit.
        curvature: The part of the residual that earlier tries of this step showed to be nonlinear. The
            trial corrects for it.
        corrections: The number of those tries.
        converged: The miss is at the level of the flight's noise.
    """

    forced: Flags
    predicted: Array
    expected: PerSample
    inverse: Array
    length: PerSample
    trust_radius: PerSample
    curvature: Array
    corrections: Array
    converged: Flags

    @classmethod
    def start(cls, blank: Point, trust_radius: float) -> "Restoration":
        rows, controls, count = blank.jacobian.shape
        zero, no = xp.zeros(count), xp.zeros(count, bool)
        return cls(
            forced=~no,
            predicted=blank.residual,
            expected=zero,
            inverse=xp.zeros((controls, rows, count)),
            length=zero,
            trust_radius=zero + trust_radius,
            curvature=blank.residual,
            corrections=xp.zeros(count, int),
            converged=no,
        )

    def contracts(self, base: Point, trial: Point) -> Flags:
        """Whether a full Newton step has at least halved the next one, whatever it did to the miss.

        This is Deuflhard's natural monotonicity test ("Newton Methods for Nonlinear Problems"). Where Γ is
        ill-conditioned, as near 180°, a good step along a weak direction can make the miss grow.
        """
        old, new = (length(apply(self.inverse, point.residual)) for point in (base, trial))
        full = self.expected > _FULL_STEP * inner(base.residual, base.residual)
        return (trial.status == Status.OK) & (base.largest_miss > 1) & full & (new < _CONTRACTION * old)

    def judged(self, base: Point, trial: Point, first: Flags) -> tuple["Restoration", Point]:
        """Accept the `trial` if it reduced the miss or is the `first`. Returns the new state and base."""
        old, new = inner(base.residual, base.residual), inner(trial.residual, trial.residual)
        usable = trial.status == Status.OK
        ratio = xp.where(usable, (old - new) / self.expected, -1.0)
        ratio = xp.where(self.contracts(base, trial), xp.maximum(ratio, _CONTRACTING_RATIO), ratio)
        # There is no way back from a plateau, as of the apoapsis once a burn has made it the periapsis.
        plateau = length(trial.jacobian, (0, 1)) < _PLATEAU * length(base.jacobian, (0, 1))
        ratio = xp.where(plateau & (trial.largest_miss > 1), -1.0, ratio)
        forced = self.forced & (usable | first)

        # If the curvature of the goals has spoiled the step, it is tried again with a correction for that.
        curvature = self.curvature + trial.residual - self.predicted
        correction, step = (length(apply(self.inverse, vector)) for vector in (curvature, base.residual))
        spoiled = (
            usable & ~forced & (ratio <= GOOD_RATIO) & (base.largest_miss > 1) & xp.isfinite(self.length)
        )
        again = spoiled & (self.corrections < _MOST_CORRECTIONS) & (correction < _SMALL_CORRECTION * step)

        base = choose(forced | ((ratio > LEAST_RATIO) & ~again), trial, base)
        teaches = ~(forced | again | xp.isinf(self.length))
        stalled = ~(usable & (new < _STALLED * old))
        state = self._replace(
            trust_radius=xp.where(
                teaches, next_trust_radius(self.trust_radius, self.length, ratio, 1.0), self.trust_radius
            ),
            curvature=xp.where(again, curvature, 0.0),
            corrections=xp.where(again, self.corrections + 1, 0),
            converged=(base.largest_miss <= 1) & xp.where(forced, self.converged, stalled),
        )
        return state, base
