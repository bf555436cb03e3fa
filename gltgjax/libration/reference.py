"""A trajectory that a spacecraft is to stay near, however unstable it is."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.backend import host
from gltgjax.core.drivers import to_host
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.environment.bodies import DAY
from gltgjax.environment.rotating import Synodic
from gltgjax.forces.base import Force, check_force
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory, fly

TOL = 1e-13
_ROUNDING = 1e-9  # of the duration


class ReferenceOrbit(eqx.Module):
    """A long trajectory, as patch points from each of which a `force` leads to the next.

    A single flight along an unstable orbit would leave it, so the state at any time is flown from the patch
    point before that time.

    Args:
        force: A `Force`, or a sum of them.
        t0: The epoch, in TDB seconds past J2000.
        times: Those of the patch points, in seconds after `t0`. They rise from zero.
        states: The state at each (km, km/s), about the force's centre.
        frame: The `RotatingFrame` in which it nearly repeats, if there is one.

    Raises:
        ValueError: The shapes do not agree, a number is not finite, or the times do not rise from zero.
    """

    force: Force
    t0: Scalar
    times: Float[Array, " patches"]
    states: Float[Array, "patches 6"]
    frame: Synodic | None

    def __init__(
        self, force: Force, t0: ArrayLike, times: ArrayLike, states: ArrayLike, frame: Synodic | None = None
    ) -> None:
        check_force(force)
        times, states = np.asarray(times, float), np.asarray(states, float)
        if times.ndim != 1 or len(times) < 2 or states.shape != (len(times), 6):
            raise ValueError(
                f"give two times or more, and a state for each; not {times.shape}, {states.shape}"
            )
        if not (np.isfinite(states).all() and times[0] == 0 and (np.diff(times) > 0).all()):
            raise ValueError("the states must be finite, and their times must rise from zero")
        self.force, self.t0, self.frame = force, as_shape(t0, (), "t0"), frame
        self.times, self.states = as_float(times), as_float(states)

    @property
    def duration(self) -> float:
        """The seconds from the first patch point to the last."""
        return float(np.asarray(self.times)[-1])

    def at(self, times: ArrayLike) -> Float[np.ndarray, "... 6"]:
        """The states (km, km/s) at some `times`, in seconds after `t0`. It needs concrete numbers.

        Raises:
            ValueError: A time is outside the reference.
        """
        times, patches = np.asarray(times, float), np.asarray(self.times)
        slack = _ROUNDING * self.duration
        if (outside := times[~((times >= -slack) & (times <= self.duration + slack))]).size:
            raise ValueError(
                f"the reference lasts {self.duration / DAY:,.2f} days, and so has no state at day "
                f"{outside.max() / DAY:,.2f}"
            )
        before = (np.searchsorted(patches, times.ravel(), side="right") - 1).clip(0)
        return self._flown(before, times.ravel()).reshape(*times.shape, 6)

    def gaps(self) -> Float[np.ndarray, "patches-1 2"]:
        """By how much each arc misses the next patch point, in position (km) and in velocity (km/s)."""
        times, states = np.asarray(self.times), np.asarray(self.states)
        ends = self._flown(np.arange(len(times) - 1), times[1:])
        return np.linalg.norm((ends - states[1:]).reshape(-1, 2, 3), axis=2)

    def propagator(self) -> Adaptive:
        """Flies arcs under the force, with Φ, in seconds after `t0`."""
        return _propagator(self.force, self.t0, stm=True)

    @host()
    def _flown(self, patches: np.ndarray, ends: np.ndarray) -> Float[np.ndarray, "coasts 6"]:
        """The states at some `ends`, each after a coast from the patch point of that number."""
        coasts = Trajectory.coast(np.asarray(self.states)[patches].T, np.asarray(self.times)[patches], ends)
        return fly(coasts, _propagator(self.force, self.t0)).states[0].T


def ending_at(
    duration: float, force: Force, t0: float, times: np.ndarray, states: np.ndarray, frame: Synodic | None
) -> ReferenceOrbit:
    """The reference through those patch points that come before `duration`, flown on to that time.

    Raises:
        ValueError: That flight fails.
    """
    kept = times < duration * (1 - _ROUNDING)
    times, states = times[kept], states[kept]
    with host():
        arcs = fly(Trajectory.coast(states[-1:].T, times[-1:], np.array([duration])), _propagator(force, t0))
    if (status := Status(arcs.status[0, 0])) != Status.OK:
        raise ValueError(f"the reference cannot be flown to day {duration / DAY:,.2f}: {status.advice}")
    return ReferenceOrbit(force, t0, np.append(times, duration), np.vstack([states, arcs.states[0].T]), frame)


def _propagator(force: Force, t0: ArrayLike, stm: bool = False) -> Adaptive:
    return to_host(Adaptive(force, as_float(t0), as_float(TOL), stm=stm))
