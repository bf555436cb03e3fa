"""From a periodic orbit of three bodies to a flight that stays near it in the real ephemeris.

Multiple shooting joins the arcs between patch points, by damped Newton steps of least length. The patch
points keep their times, so the flight keeps the orbit's mean period. Each arc touches only its neighbours, so
a step is a banded solve, whose cost is in proportion to the duration.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, host
from gltgjax.core.status import Status
from gltgjax.environment.bodies import DAY
from gltgjax.environment.ephemeris import other_center
from gltgjax.environment.rotating import RotatingFrame
from gltgjax.forces.base import Force
from gltgjax.forces.legs import leg_changes, on_leg
from gltgjax.forces.three_body import ThreeBody
from gltgjax.libration.reference import TOL, ReferenceOrbit
from gltgjax.libration.views import inertial_states, separations
from gltgjax.trajectory.flight import Arcs, Trajectory, fly

_JOINED = 1e-10  # the largest gap between arcs, in Hill's radius and that radius a radian
_MOST_STEPS = 40
_LEAST_DAMPING, _DAMPING_FACTOR = 1.0, 2.0  # the first is in units of the miss
_COARSEST = 1e-8  # the loosest tolerance of the integrator
_SHARE_OF_MISS = 1e-3  # its tolerance otherwise, as a share of the squared miss
_OTHER_SYSTEM = 0.3  # the share by which the bodies' distance may differ from the problem's


class _Patched(NamedTuple):
    """Patch points, the `arcs` between them, and the scaled `gaps` at their ends, as flown at `tol`."""

    states: Float[np.ndarray, "patches 6"]
    arcs: Arcs
    gaps: Float[np.ndarray, "patches-1 6"]
    tol: float

    @property
    def miss(self) -> float:
        """The rms gap, which does not grow with the duration."""
        return float(np.sqrt(np.mean(self.gaps**2)))

    @property
    def is_joined(self) -> bool:
        return self.tol == TOL and np.abs(self.gaps).max() < _JOINED


def placed(
    model: ReferenceOrbit, times: Array, force: Force, frame: RotatingFrame, t0: float
) -> ReferenceOrbit:
    """The states of a `model` in the three-body problem at some `times`, put into the real rotating axes.

    They are not stretched with the bodies' distance, which would spoil the period of a close orbit.

    Raises:
        ValueError: The frame does not suit the problem or the force, or its ephemeris lacks a time.
    """
    system = model.force
    assert isinstance(system, ThreeBody)
    _check_centers(force, frame, t0)
    states = inertial_states(frame, t0 + times, model.at(times) - np.pad(system.frame.origin, (0, 3)))
    if (outside := times[~np.isfinite(states).all(axis=1)]).size:
        raise ValueError(f"the frame's ephemeris does not hold day {outside[0] / DAY:,.2f} of the orbit")
    if abs((apart := separations(frame, np.array([t0]))[0]) / float(system.length) - 1) > _OTHER_SYSTEM:
        raise ValueError(
            f"the frame's bodies are {apart:,.0f} km apart, but the orbit's are "
            f"{system.length:,.0f} km apart; use the same pair for both, and a system in km"
        )
    return ReferenceOrbit(force, t0, times, states, frame)


def joined(guess: ReferenceOrbit, units: Float[np.ndarray, "6"]) -> Float[np.ndarray, "patches 6"]:
    """The patch points of a continuous flight near `guess`. `units` are the natural sizes of a state.

    Raises:
        ValueError: An arc cannot be flown, the arcs cannot be joined, or the flight passes through a body.
    """
    times, propagator = np.asarray(guess.times), guess.propagator()

    def flown(states: np.ndarray, tol: float) -> _Patched:
        coasts = Trajectory.coast(states[:-1].T, times[:-1], times[1:])
        arcs = fly(coasts, replaced(propagator, tol=np.array(tol)))
        arcs = jax.tree.map(lambda leaf: np.moveaxis(leaf[0], -1, 0), arcs)
        return _Patched(states, arcs, (arcs.states - states[1:]) / units, tol)

    def stepped(now: _Patched, damping: float) -> _Patched:
        step = _least_step(now.arcs.transitions * units / units[:, None], now.gaps, damping * now.miss)
        return flown(now.states + units * step, np.clip(_SHARE_OF_MISS * now.miss**2, TOL, _COARSEST))

    with host():
        now, damping = flown(np.asarray(guess.states), _COARSEST), _LEAST_DAMPING
        if (failed := np.flatnonzero(now.arcs.status != Status.OK)).size:
            advice = Status(now.arcs.status[failed[0]]).advice
            raise ValueError(f"the orbit cannot be flown from day {times[failed[0]] / DAY:,.2f}: {advice}")
        first_miss = now.miss
        for _ in range(_MOST_STEPS):
            if now.is_joined:
                break
            trial = stepped(now, damping)
            if trial.miss < first_miss:  # a good step along a weak direction may widen the gaps for a while
                now, damping = trial, max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
            else:
                damping *= _DAMPING_FACTOR**2
    _check_flight(now, times, units)
    return now.states


def _least_step(transitions: Array, gaps: Array, damping: float) -> Float[np.ndarray, "patches 6"]:
    """The shortest change of the patch points that closes the `gaps` to first order, but for `damping`.

    A row of blocks of the Jacobian J is (Φ, −I), so J Jᵀ is block tridiagonal.
    """
    from scipy.linalg import solveh_banded  # slow to import

    diagonal = transitions @ transitions.mT + (1 + damping**2) * np.eye(6)
    below = np.concatenate([-transitions[1:], np.zeros((1, 6, 6))])
    columns = np.concatenate([diagonal, below, np.zeros_like(below)], axis=1)
    bands = columns[:, np.arange(12)[:, None] + np.arange(6), np.arange(6)]
    multipliers = solveh_banded(np.hstack(list(bands)), gaps.ravel(), lower=True).reshape(-1, 6)
    at_starts = np.einsum("kij,ki->kj", transitions, multipliers)
    return np.pad(multipliers, ((1, 0), (0, 0))) - np.pad(at_starts, ((0, 1), (0, 0)))


def _check_flight(found: _Patched, times: np.ndarray, units: np.ndarray) -> None:
    worst = np.abs(found.gaps).max(axis=1).argmax()
    if not found.is_joined:
        km, km_s = np.linalg.norm((found.gaps[worst] * units).reshape(2, 3), axis=1)
        raise ValueError(
            f"no flight near this orbit was found under these forces: a gap of {km:.3g} km and "
            f"{1e3 * km_s:.3g} m/s is left on day {times[worst + 1] / DAY:,.1f}; check that both bodies "
            "pull, or try a neighbouring orbit or another date"
        )
    if found.arcs.lowest.min() < 0:
        day = times[found.arcs.lowest.argmin()] / DAY
        raise ValueError(f"under these forces the orbit passes through a body after day {day:,.1f}")


def _check_centers(force: Force, frame: RotatingFrame, t0: float) -> None:
    if not isinstance(frame, RotatingFrame):
        raise TypeError(f"frame must be a RotatingFrame, not {type(frame).__name__}")
    if np.any(np.asarray(leg_changes(force, t0)) > 0):
        raise ValueError("the centre of integration must not change along the orbit")
    own, row = frame.ephemeris, int(frame.ephemeris.center)
    if about := other_center(on_leg(force, -1), own.ids[row]):
        raise ValueError(
            f"the force is about {about}, but the frame's ephemeris is about {own.bodies[row]}; "
            "give both the same ephemeris"
        )
