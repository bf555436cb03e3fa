"""Γ without Φ: Broyden's update, refreshed by finite differences where it is not good enough."""

from typing import NamedTuple

from gltgjax.core.backend import Array, choose, only_for, xp
from gltgjax.core.linalg import apply, inner, length, transposed
from gltgjax.core.status import Status
from gltgjax.targeting.controls import Controls
from gltgjax.targeting.corrector.null_space import NullSpace
from gltgjax.targeting.corrector.restoration import Restoration
from gltgjax.targeting.corrector.settings import Flags, Settings
from gltgjax.targeting.shooting import Point, SampleStart, Shooting

_SLOW = 0.3  # a step that leaves this share of the miss calls for a fresh Γ
_DRIFT = 1e-3  # with controls to spare, so does a step this long in the frame's units


class JacobianEstimate(NamedTuple):
    """Whether the base has a Γ at all, and whether that is as good as one by differences."""

    given: Flags
    exact: Flags

    def updated(
        self,
        shooting: Shooting,
        start: SampleStart,
        points: tuple[Point, Point],
        scales: Controls,
        parts: tuple[Restoration, NullSpace],
        settings: Settings,
    ) -> tuple["JacobianEstimate", Point, Point, Flags]:
        """Give the trial a Γ, and refresh that of the better of the two `points`, the base and the trial.

        Returns:
            The new state, the base, the trial, and where the step failed for a stale Γ.
        """
        (base, trial), (restoration, null_space) = points, parts
        usable, change = trial.status == Status.OK, trial.controls - base.controls
        surprise = trial.raw_residual - base.raw_residual - apply(base.jacobian, change)
        distance = length(change / scales)
        update = surprise[:, None] * (change / scales**2 / xp.where(distance > 0, distance**2, 1.0))
        update = update + _by_curvature(update, change, null_space)
        trial = trial._replace(jacobian=base.jacobian + xp.where(usable, update, 0.0))

        left = xp.where(usable, length(trial.residual) / length(base.residual), xp.inf)
        judged = ~restoration.forced
        rejected = judged & ~(left < 1) & ~restoration.contracts(base, trial) & ~null_space.correcting
        slow = (
            judged & ~(left < _SLOW) & (null_space.corrections != 1) & (trial.largest_miss > settings.polish)
        )
        exact = self.exact & (rejected | (distance < _DRIFT))
        better = choose(rejected, base, trial)
        wanted = (slow & ~(rejected & exact)) | (~exact & (not settings.fully_determined)) | ~self.given
        wanted = wanted & (better.status == Status.OK)

        def differences(samples: tuple[SampleStart, Point]) -> Array:
            return shooting.differences(*samples)

        # Each sample is flown once for each control, so fewer are taken at a time.
        width = settings.width and -(-settings.width // max(len(shooting.differenced or ()), 1))
        fresh = only_for(wanted, differences, (start, better), better.jacobian, width)
        base = base._replace(jacobian=xp.where(rejected, fresh, base.jacobian))
        state = JacobianEstimate(self.given | wanted, exact | wanted)
        return state, base, trial._replace(jacobian=fresh), rejected & wanted


def _by_curvature(update: Array, change: Controls, null_space: NullSpace) -> Array | float:
    """What to add to Broyden's `update`, for the multipliers times Γ to change as the known Hessian says.

    That product is what the search for less cost reads. This is the adjoint update of Griewank and Walther
    ("On constrained optimization by adjoint based quasi-Newton methods").
    """
    if (multipliers := null_space.multipliers) is None:
        return 0.0
    lacking = apply(null_space.hessian, change) - apply(transposed(update), multipliers)
    square = inner(multipliers, multipliers)
    return multipliers[:, None] * lacking / xp.where(square > 0, square, xp.inf)
