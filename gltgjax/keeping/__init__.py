"""The rules of `StationKeeping`, and what else it is built from."""

from gltgjax.keeping.altitude import AltitudeBand
from gltgjax.keeping.crossing import CrossingControl
from gltgjax.keeping.cycles import InitialOrbit
from gltgjax.keeping.geostationary import GeostationaryBox
from gltgjax.keeping.loop import Unloading
from gltgjax.keeping.stability import UnstableRuleWarning
from gltgjax.keeping.target_points import TargetPoints

__all__ = [
    "AltitudeBand",
    "CrossingControl",
    "GeostationaryBox",
    "InitialOrbit",
    "TargetPoints",
    "Unloading",
    "UnstableRuleWarning",
]
