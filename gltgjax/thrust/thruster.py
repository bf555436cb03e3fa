"""The engine that makes a maneuver a thrust arc."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.checks import known, positive
from gltgjax.core.vectors import Scalar

MOST_SEGMENTS = 200


class Thruster(eqx.Module):
    """An engine for `least_propellant`, or for the `Vehicle` of a `Campaign`.

    Args:
        thrust_n, isp: The thrust at full throttle (N), and the specific impulse (s).
        segments: The number of parts of its arc, each with its own direction and, in a window, its own
            throttle. Unless given, a window has 6 for each revolution of the first orbit, and from 60 to 200
            in all. A finite burn has 4, or 1 if it has a `direction`.
        cutoff: What ends a finite burn of a dispersed flight in open loop: an "accelerometer" that has sensed
            its delta-v, or a "timer".
        duty_cycle: The share of its thrust that a plan may use in a window. The rest is a margin for the
            corrections of dispersed flights.

    Raises:
        ValueError: A number is not positive, there are over 200 segments, `cutoff` is neither, or
            `duty_cycle` is over 1.
    """

    thrust_n: Scalar
    isp: Scalar
    duty_cycle: Scalar
    segments: int | None = eqx.field(static=True)
    cutoff: str = eqx.field(static=True)

    def __init__(
        self,
        thrust_n: ArrayLike,
        isp: ArrayLike,
        *,
        segments: int | None = None,
        cutoff: str = "accelerometer",
        duty_cycle: ArrayLike = 1.0,
    ) -> None:
        if cutoff not in ("accelerometer", "timer"):
            raise ValueError(f'cutoff must be "accelerometer" or "timer", not {cutoff!r}')
        self.cutoff, self.duty_cycle = cutoff, positive(duty_cycle, "duty_cycle")
        if (share := known(self.duty_cycle)) is not None and share > 1:
            raise ValueError(f"duty_cycle must be at most 1, not {duty_cycle}")
        self.thrust_n, self.isp = positive(thrust_n, "thrust_n"), positive(isp, "isp")
        if segments is not None and not (
            isinstance(segments, int | np.integer) and 1 <= segments <= MOST_SEGMENTS
        ):
            raise ValueError(f"segments must be a whole number from 1 to {MOST_SEGMENTS}, not {segments!r}")
        self.segments = segments and int(segments)
