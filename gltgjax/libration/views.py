"""Many states at once, to and from rotating axes. It runs on the host."""

import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import host
from gltgjax.core.vectors import Scalar, State
from gltgjax.environment.rotating import RotatingFrame, Synodic
from gltgjax.runtime.programs import each_sample

Dates = Float[np.ndarray, " points"]
Rows = Float[np.ndarray, "points 6"]

_AT_A_TIME = 64


@host()
def rotating_states(frame: Synodic, dates: Dates, inertial: Rows) -> Rows:
    """`frame.to_rotating` of each row at its date; NaN outside the frame's ephemeris."""
    return each_sample(_rotating, frame, dates, inertial.T, width=_AT_A_TIME, title="the rotating axes").T


@host()
def inertial_states(frame: Synodic, dates: Dates, rotating: Rows) -> Rows:
    """The inverse of `rotating_states`."""
    return each_sample(_inertial, frame, dates, rotating.T, width=_AT_A_TIME, title="the rotating axes").T


@host()
def separations(frame: RotatingFrame, dates: Dates) -> Float[np.ndarray, " points"]:
    """The distance (km) between the frame's bodies at each date."""
    return each_sample(RotatingFrame.separation, frame, dates, width=_AT_A_TIME, title="the rotating axes")


def _rotating(frame: Synodic, t: Scalar, x: State) -> State:
    return frame.to_rotating(t, x)


def _inertial(frame: Synodic, t: Scalar, x: State) -> State:
    return frame.to_inertial(t, x)
