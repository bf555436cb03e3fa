"""The propellant of impulses."""

import math

from gltgjax.environment.bodies import STANDARD_GRAVITY


def propellant_for(dv: float, mass: float | None, isp: float | None) -> float:
    """The mass (kg) that a delta-v (km/s) takes, by the rocket equation; NaN without a mass and an Isp."""
    if not (mass and isp and math.isfinite(dv)):
        return math.nan
    return -mass * math.expm1(-dv / (isp * STANDARD_GRAVITY))
