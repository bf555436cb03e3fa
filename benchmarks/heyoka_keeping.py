"""The peer for station-keeping: crossing control with phase control on heyoka's SIMD batch integrator.

It works in the units of the three-body problem, with the samples on the last axis. Each burn is solved as the
rule is usually stated: first for vx alone, and then for vx and the time, both by Broyden's method.
"""

import heyoka
import numpy as np

_ON_THE_PLANE = 1e-11  # in time
_MOST_TRIES = 40


class Flyer:
    """Flies to the x-z plane, and counts its `flights`."""

    def __init__(self, mu: float, tol: float) -> None:
        x, y, z, vx, vy, vz = heyoka.make_vars("x", "y", "z", "vx", "vy", "vz")
        across = y * y + z * z
        of_earth = (1 - mu) * ((x + mu) * (x + mu) + across) ** -1.5
        of_moon = mu * ((x + (mu - 1)) * (x + (mu - 1)) + across) ** -1.5
        pull = of_earth + of_moon
        ax = x + 2 * vy - of_earth * (x + mu) - of_moon * (x + (mu - 1))
        system = [(x, vx), (y, vy), (z, vz), (vx, ax), (vy, y - 2 * vx - pull * y), (vz, -pull * z)]
        self.lanes, self.flights = heyoka.recommended_simd_size(), 0
        self.integrator = heyoka.taylor_adaptive_batch(system, np.ones((6, self.lanes)), tol=tol)

    def to_plane(self, states: np.ndarray, about: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time and the state of the crossing that comes `about` so long after each of the `states`."""
        count, integrator = len(about), self.integrator
        times, ends, now = np.empty(count), np.empty((6, count)), integrator.state
        self.flights += count
        for first in range(0, count, self.lanes):
            rows = np.arange(first, first + self.lanes).clip(max=count - 1)
            integrator.set_time(0.0)
            now[:], until = states[:, rows], about[rows]
            for _ in range(_MOST_TRIES):
                integrator.propagate_until(until)
                delay = -now[1] / now[4]
                if np.abs(delay).max() < _ON_THE_PLANE:
                    break
                until = until + delay
            times[rows], ends[:, rows] = until, now
        return times, ends


class Targeter:
    """The burns of one cycle, from the `estimates`, the time `ahead` and the reference's `jacobian`."""

    def __init__(self, flyer: Flyer, estimates: np.ndarray, ahead: np.ndarray, jacobian: np.ndarray) -> None:
        self.flyer, self.estimates, self.dv = flyer, estimates, np.zeros((3, len(ahead)))
        self.jacobians = np.tile(jacobian, (len(ahead), 1, 1))
        self.reached = self._flown(np.arange(len(ahead)), ahead)

    def meet(self, goals: np.ndarray, tolerance: float) -> None:
        """Change the burns until vx, and the time if `goals` has a second column, are met."""
        rows, used = np.arange(len(goals)), slice(goals.shape[1])
        for _ in range(_MOST_TRIES):
            partials, miss = self.jacobians[rows, used], goals[rows] - self.reached[rows, used]
            steps = (partials.mT @ np.linalg.solve(partials @ partials.mT, miss[..., None]))[..., 0]
            self.dv[:, rows] += steps.T
            squares = np.sum(steps**2, axis=1)
            if not (open_ := squares > tolerance**2).any():
                return
            rows, steps, squares = rows[open_], steps[open_], squares[open_]
            linear = self.reached[rows] + np.einsum("sij,sj->si", self.jacobians[rows], steps)
            self.reached[rows] = self._flown(rows, linear[:, 1])
            surprise = self.reached[rows] - linear
            self.jacobians[rows] += np.einsum("si,sj->sij", surprise, steps / squares[:, None])
        raise RuntimeError("Broyden's method did not converge")

    def _flown(self, rows: np.ndarray, about: np.ndarray) -> np.ndarray:
        starts = self.estimates[:, rows] + np.pad(self.dv[:, rows], ((3, 0), (0, 0)))
        times, ends = self.flyer.to_plane(starts, about)
        return np.column_stack([ends[3], times])


def jacobian_of(flyer: Flyer, state: np.ndarray, ahead: float) -> np.ndarray:
    """That of vx and the time at a crossing by the burn, from central differences."""
    step = 1e-7
    starts = state[:, None] + step * np.hstack([np.eye(6, 3, -3), -np.eye(6, 3, -3)])
    times, ends = flyer.to_plane(starts, np.full(6, ahead))
    reached = np.stack([ends[3], times])
    return (reached[:, :3] - reached[:, 3:]) / (2 * step)
