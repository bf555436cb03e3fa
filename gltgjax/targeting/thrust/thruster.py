"""The engine that makes a maneuver a thrust arc."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.checks import positive
from gltgjax.core.vectors import Scalar

MOST_SEGMENTS = 200


class Thruster(eqx.Module):
    """An engine for `least_propellant`.

    Args:
        thrust_n, isp: The thrust at full throttle (N), and the specific impulse (s).
        segments: The number of parts of its arc, each with its own direction and, in a window, its own
            throttle. Unless given there are 60 in a window; and 4 in a finite burn, or 1 if that has a
            `direction`.

    Raises:
        ValueError: A number is not positive, or there are over 200 segments.
    """

    thrust_n: Scalar
    isp: Scalar
    segments: int | None = eqx.field(static=True)

    def __init__(self, thrust_n: ArrayLike, isp: ArrayLike, *, segments: int | None = None) -> None:
        self.thrust_n, self.isp = positive(thrust_n, "thrust_n"), positive(isp, "isp")
        if segments is not None and not (
            isinstance(segments, int | np.integer) and 1 <= segments <= MOST_SEGMENTS
        ):
            raise ValueError(f"segments must be a whole number from 1 to {MOST_SEGMENTS}, not {segments!r}")
        self.segments = segments and int(segments)
