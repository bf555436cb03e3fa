"""The units that a key may end in."""

import math

from gltgjax.environment.bodies import AU

UNITS: dict[str, dict[str, float]] = {
    # The longer endings come first, so that km_s is not taken for s.
    "km3_s2": {"km3_s2": 1.0, "m3_s2": 1e-9},
    "km2_s2": {"km2_s2": 1.0, "m2_s2": 1e-6},
    "km2_s": {"km2_s": 1.0, "m2_s": 1e-6},
    "km_s": {"km_s": 1.0, "m_s": 1e-3, "cm_s": 1e-5, "mm_s": 1e-6},
    "w_m2": {"w_m2": 1.0},
    "rad": {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "arcsec": math.pi / 648000},
    "km": {"km": 1.0, "m": 1e-3, "au": AU},
    "m2": {"m2": 1.0, "cm2": 1e-4, "km2": 1e6},
    "kg": {"kg": 1.0, "g": 1e-3, "t": 1e3},
    "n": {"n": 1.0, "kn": 1e3},
    "s": {"s": 1.0, "ms": 1e-3, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0, "days": 86400.0},
}
"""For each unit of the core, the units of the same dimension and their size in it."""


def split(key: str) -> tuple[str, str]:
    """A key in the core's units as its stem and its unit, which is empty for a pure number."""
    unit = next((unit for unit in UNITS if key.endswith(f"_{unit}")), "")
    return (key.removesuffix(f"_{unit}"), unit) if unit else (key, "")


def spellings(key: str) -> dict[str, float]:
    """Every way to write a key, and the factor that takes its value to the core's units."""
    stem, unit = split(key)
    return {f"{stem}_{other}": size for other, size in UNITS[unit].items()} if unit else {key: 1.0}


def keyed(name: str, unit: str) -> str:
    """The key for a quantity whose unit is written for people, such as km²/s."""
    ending = unit.translate(str.maketrans("²³/", "23_"))
    return f"{name}_{ending}" if ending else name
