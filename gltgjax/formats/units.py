"""The one table of units, for the keys of scenarios and plate files, CCSDS values and reports."""

import math

from gltgjax.environment.bodies import AU, DAY

UNITS: dict[str, dict[str, float]] = {
    "km3_s2": {"km3_s2": 1.0, "m3_s2": 1e-9},
    "km2_s2": {"km2_s2": 1.0, "m2_s2": 1e-6},
    "km2_s": {"km2_s": 1.0, "m2_s": 1e-6},
    "km_s2": {"km_s2": 1.0, "m_s2": 1e-3, "mm_s2": 1e-6, "um_s2": 1e-9},
    "km_s": {"km_s": 1.0, "m_s": 1e-3, "cm_s": 1e-5, "mm_s": 1e-6},
    "w_m2": {"w_m2": 1.0},
    "rad": {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "arcsec": math.pi / 648000},
    "km": {"km": 1.0, "m": 1e-3, "cm": 1e-5, "mm": 1e-6, "au": AU},
    "m2": {"m2": 1.0, "cm2": 1e-4, "km2": 1e6},
    "kg": {"kg": 1.0, "g": 1e-3, "t": 1e3},
    "n": {"n": 1.0, "kn": 1e3},
    "s": {"s": 1.0, "ms": 1e-3, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0, "days": DAY},
}
"""For each unit of the core, the units of the same dimension and their size in it."""

_STATE_KEYS = ("x{}_km", "y{}_km", "z{}_km", "vx{}_km_s", "vy{}_km_s", "vz{}_km_s")
START_KEYS, END_KEYS = ([key.format(when) for key in _STATE_KEYS] for when in ("0", "_end"))
"""The columns of a sample's first and last state."""

_DIMENSIONS = {unit: sizes for sizes in UNITS.values() for unit in sizes}


def ending(unit: str) -> str:
    """A unit that is written as km²/s or km**2/s, as a key ends in it: km2_s."""
    return unit.translate(str.maketrans("²³/", "23_", "*^"))


def factors(unit: str) -> dict[str, float]:
    """The ending of each unit of the same dimension as `unit`, and its size in `unit`."""
    sizes = _DIMENSIONS[ending(unit)]
    return {other: size / sizes[ending(unit)] for other, size in sizes.items()}


def split(key: str) -> tuple[str, str]:
    """A key as its stem and its unit, which is empty for a pure number."""
    unit = max((unit for unit in _DIMENSIONS if key.endswith(f"_{unit}")), key=len, default="")
    return (key.removesuffix(f"_{unit}"), unit) if unit else (key, "")


def spellings(key: str) -> dict[str, float]:
    """Every way to write a key, and the factor that takes its value to the key's own unit."""
    stem, unit = split(key)
    return {f"{stem}_{other}": size for other, size in factors(unit).items()} if unit else {key: 1.0}


def keyed(name: str, unit: str) -> str:
    """The key for a quantity whose unit is written for people, such as km²/s."""
    return f"{name}_{ending(unit)}" if unit else name
