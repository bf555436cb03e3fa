"""Plain equations, posed to the corrector as if they were the goals of a flight."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from gltgjax.core.status import Status
from gltgjax.targeting.controls import Bounds, Controls, join, split
from gltgjax.targeting.corrector import Settings, correct
from gltgjax.targeting.shooting import Point, SampleStart, Shooting

Equations = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From some unknowns to as many residuals and their Jacobian, all in units in which 1 is large."""


class _Posed(NamedTuple):
    """What the corrector asks of a `Shooting`. The changes from the `guess` stand where burns would."""

    equations: Equations
    guess: np.ndarray
    tolerance: float
    differenced: None = None

    def unknowns(self, controls: Controls) -> np.ndarray:
        return self.guess + split(controls)[1].ravel()[: len(self.guess)]

    def scaled_tolerances(self, bounds: Bounds) -> np.ndarray:
        return np.full((len(self.guess), 1), self.tolerance)

    def blank(self, start: SampleStart, controls: Controls) -> Point:
        residual, ok = np.zeros((len(self.guess), 1)), np.zeros(1, np.int32)
        return Point(
            controls=controls,
            residual=residual,
            jacobian=np.zeros((len(residual), *controls.shape)),
            largest_miss=np.full(1, np.inf),
            time_scales=np.ones_like(start.bounds.lower),
            speed=np.ones(1),
            status=ok,
            violation=ok,
            values=residual,
            state=start.x0,
            lowest=np.zeros(1),
            arcs=None,
        )

    def evaluate(self, start: SampleStart, controls: Controls, base: Point) -> Point:
        residual, slopes = self.equations(self.unknowns(controls))
        first, jacobian = len(start.bounds.lower), np.zeros_like(base.jacobian)
        jacobian[:, first : first + len(residual), 0] = slopes
        status = Status.OK if np.isfinite(residual.sum() + slopes.sum()) else Status.NOT_FINITE
        return base._replace(
            controls=controls,
            residual=residual[:, None],
            jacobian=jacobian,
            largest_miss=np.abs(residual).max(keepdims=True) / self.tolerance,
            status=np.full(1, status, np.int32),
        )


def root(equations: Equations, guess: np.ndarray, tolerance: float, settings: Settings) -> np.ndarray | None:
    """The unknowns near `guess` that bring every residual within `tolerance`; None if none are found.

    It runs on the host.
    """
    burns, posed = -(-len(guess) // 3), _Posed(equations, guess, tolerance)
    times, every = np.zeros((burns + 1, 1)), np.ones((burns, 1), bool)
    bounds = Bounds(times, times, pinned=times > 0, active=every, sized=~every, magnitudes=1.0 * every)
    start, unmoved = SampleStart(np.zeros((6, 1)), times[0], bounds), join(times, np.zeros((burns, 3, 1)))
    outcome = correct(cast(Shooting, posed), start, unmoved, settings._replace(fully_determined=True))
    return posed.unknowns(outcome.best.controls) if outcome.status[0] == Status.OK else None
