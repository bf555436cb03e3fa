"""The nonlinear program about one flight, in scaled coordinates, and SciPy's solvers on it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gltgjax.core.status import Status
from gltgjax.runtime.watch import out_of_time
from gltgjax.thrust.coordinates import Coordinates
from gltgjax.thrust.rows import NEAR, FlownControls, Limits, Slopes, slopes_of
from gltgjax.thrust.transcription import Transcription
from gltgjax.trajectory.layout import Burns

_RESTORING_FLIGHTS = 50
_PRECISION = 1e-8  # of the cost, and of the rows in their natural sizes
_MET = 0.1  # tolerances
_RANK = 1e-9  # of the greatest singular value
_FAILED = 1e6  # each row of a flight that fails
_OPEN = 1e20  # a limit beyond this is none
_NO_STEP = range(2, 8)  # SLSQP's statuses for a subproblem that it cannot solve


class Nlp:
    """The rows and the cost as functions of `Coordinates` about a flight. `fly` makes the other flights.

    What is to be lowered is the cost, or else the `peak` throttle.
    """

    def __init__(
        self,
        layout: Transcription,
        fly: Callable[[Burns], FlownControls],
        flown: FlownControls,
        polar: bool,
        peak: bool,
    ) -> None:
        self.layout, self.fly, self.base, self.limits = layout, fly, flown, Limits.of(layout)
        self.coordinates = coordinates = Coordinates(layout, flown, polar, peak)
        self.peak = peak
        self.origin, self.bounds = np.zeros(len(coordinates.lower)), (coordinates.lower, coordinates.upper)
        self.scales = np.append(self.limits.scales, coordinates.total / layout.exhaust_speeds.mean())
        self.lower, self.upper = np.array(self.limits[:2]) / self.limits.scales
        self._z, self._flown = self.origin, flown
        self._slopes: Slopes | None = None

    def restored(self, capped: bool = False) -> FlownControls:
        """The flight that best keeps all limits except the throttles', by Powell's dogleg method.

        If `capped`, which needs polar coordinates, no throttle may rise.
        """
        from scipy import optimize

        rows, equal = ~self.limits.throttles, self.lower == self.upper
        if not len(self.origin):
            return self.base
        caps = capped & self.coordinates.throttles
        off = caps & (self.bounds[0] == 0)

        def excess(z: np.ndarray) -> np.ndarray:
            values, met = self._values(z)[:-1], self.limits.largest_miss(self._at(z), rows) <= _MET
            return (values - np.clip(values, self.lower, self.upper))[rows] * (not met)

        def jacobian(z: np.ndarray) -> np.ndarray:
            return self._jacobian(z)[:-1][rows] * ((excess(z) != 0) | equal[rows])[:, None] * ~off

        bounds = self.bounds[0], np.where(caps & ~off, 0.0, self.bounds[1])
        ends = {
            "ftol": 1e-2 if capped else 1e-4,
            "xtol": 1e-11,
            "gtol": 1e-15,
            "max_nfev": _RESTORING_FLIGHTS,
        }
        return self._at(optimize.least_squares(excess, self.origin, jacobian, bounds, "dogbox", **ends).x)

    def lowered(self, iterations: int = 40) -> tuple[FlownControls, bool]:
        """The flight that Kraft's SLSQP reaches, and whether it could proceed. A peak stops at one.

        Its last variable is the limit on the throttles, in units of its first value.
        """
        from scipy import optimize

        throttles, equal, peak = self.limits.throttles, self.lower == self.upper, self.peak
        unit = max(self.limits.peak(self.base), 1.0) if peak else 1.0

        def constraint(kind: str, mix: np.ndarray, limits: np.ndarray) -> dict[str, Any]:
            offset = mix @ np.where(throttles | (np.abs(limits) > _OPEN), 0.0, limits)
            by_limit = -unit * mix @ throttles
            return {
                "type": kind,
                "fun": lambda y: mix @ self._values(y[:-1])[:-1] - offset + by_limit * y[-1],
                "jac": lambda y: np.column_stack([mix @ self._jacobian(y[:-1])[:-1], by_limit]),
            }

        # With nothing left to gain once the time is up, SLSQP only meets the limits and stops.
        def cost(y: np.ndarray) -> float:
            return (y[-1] if peak else self._values(y[:-1])[-1]) * (not out_of_time())

        def gradient(y: np.ndarray) -> np.ndarray:
            slopes = np.append(self.origin if peak else self._jacobian(y[:-1])[-1], float(peak))
            return slopes * (not out_of_time())

        # Goals may be redundant, as the three components of a unit vector are, and SLSQP needs full rank.
        jacobian = self._jacobian(self.origin)[:-1]
        left, singular, _ = np.linalg.svd(jacobian[equal], full_matrices=False)
        ranges = ~equal & jacobian.any(axis=1)
        identity, independent = np.eye(len(equal)), left[:, singular > _RANK * singular.max(initial=0.0)].T
        lower, upper = np.append(self.bounds[0], 1 / unit), np.append(self.bounds[1], 1.0)
        found = optimize.minimize(
            cost,
            np.append(self.origin, 1.0),
            jac=gradient,
            method="SLSQP",
            bounds=optimize.Bounds(lower, upper),
            constraints=[
                constraint("eq", independent @ identity[equal], self.lower),
                constraint("ineq", identity[ranges & (self.lower > -_OPEN)], self.lower),
                constraint("ineq", -identity[ranges & (self.upper < _OPEN)], self.upper),
            ],
            options={"maxiter": iterations, "ftol": _PRECISION},
        )
        reached = self._at(np.clip(found.x[:-1], *self.bounds))
        if reached.status != Status.OK:
            return self.base, False
        return reached, found.get("status") not in _NO_STEP

    def corrected(self) -> FlownControls:
        """Newton's step of least length, with the rows that are on a limit held there."""
        values, (rows, free), step = self._values(self.origin)[:-1], self._active(), self.origin.copy()
        nearer = np.where(np.abs(values - self.lower) < np.abs(values - self.upper), self.lower, self.upper)
        matrix = self._jacobian(self.origin)[:-1][rows][:, free]
        step[free] = np.linalg.lstsq(matrix, (nearer - values)[rows], rcond=_RANK)[0]
        return self._at(np.clip(step, *self.bounds))

    def multipliers(self) -> np.ndarray:
        """The Lagrange multipliers, by least squares on the optimality conditions."""
        jacobian = self._jacobian(self.origin)
        rows, free = self._active(self.limits.peak(self.base) if self.peak else 1.0)
        matrix, wanted, found = jacobian[:-1][rows][:, free].T, -jacobian[-1, free], np.zeros(len(rows))
        if self.peak:
            matrix, wanted = np.vstack([matrix, self.limits.throttles[rows]]), np.append(0 * wanted, 1.0)
        found[rows] = np.linalg.lstsq(matrix, wanted, rcond=_RANK)[0]
        return found * self.scales[-1] / self.scales[:-1]

    def primers(self) -> np.ndarray:
        """Lawden's primer vector of each segment, up to a factor: the way in which thrust helps most."""
        prices = self.multipliers() * self.limits.goals
        return -np.tensordot(prices, self._slopes_at(self.origin).dv[:-1], 1)

    def _active(self, peak: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The rows that are on a limit or beyond it, and the coordinates that are on no bound."""
        values, upper = self._values(self.origin)[:-1], np.where(self.limits.throttles, peak, self.upper)
        rows = (values <= self.lower + NEAR) | (values >= upper - NEAR)
        return rows, np.minimum(-self.bounds[0], self.bounds[1]) > 1e-9

    def _at(self, z: np.ndarray) -> FlownControls:
        if not np.array_equal(z, self._z):
            self._z, self._flown, self._slopes = z.copy(), self.fly(self.coordinates.controls(z)), None
        return self._flown

    def _slopes_at(self, z: np.ndarray) -> Slopes:
        flown = self._at(z)
        self._slopes = self._slopes or slopes_of(self.layout, flown)
        return self._slopes

    def _values(self, z: np.ndarray) -> np.ndarray:
        flown = self._at(z)
        return flown.values / self.scales if flown.status == Status.OK else np.full(len(self.scales), _FAILED)

    def _jacobian(self, z: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.coordinates.jacobian(z, self._slopes_at(z)) / self.scales[:, None])
