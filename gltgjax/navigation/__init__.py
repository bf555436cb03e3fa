"""Tracking data: the stations, the measurements, and the schedules that a `Navigation` is made of.

Each measurement is a pure function of a `View`, so it can be jitted, and JAX gives its partials.
"""

from gltgjax.navigation.measurements import (
    Angles,
    DeltaDor,
    Doppler,
    Measurement,
    Optical,
    PositionFix,
    Range,
)
from gltgjax.navigation.stations import Station
from gltgjax.navigation.tracking import Tracking
from gltgjax.navigation.view import Sky, View

__all__ = [
    "Angles",
    "DeltaDor",
    "Doppler",
    "Measurement",
    "Optical",
    "PositionFix",
    "Range",
    "Sky",
    "Station",
    "Tracking",
    "View",
]
