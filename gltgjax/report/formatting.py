"""Numbers in the units and to the digits that a navigator reads. One without a value is None or NaN."""

import contextlib
import math
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import TypeGuard

import numpy as np

from gltgjax.environment.bodies import BARYCENTERS, DAY
from gltgjax.formats.units import UNITS, ending, factors
from gltgjax.results.dispersion import DeliveryEllipse, Footprint
from gltgjax.results.nominal import GoalResult, PlaneKnowledge
from gltgjax.results.summary import Summary

Number = float | None

MISSING = "n/a"
SOURCES = {
    "start": "initial state",
    "knowledge": "knowledge",
    "execution": "execution",
    "parameters": "force model",
    "engines": "engines and mass",
    "navigation": "tracking and random forces",
}

_RAREST = 1e-12
GOALS = {f"c3_s_{axis}": f"C3·S{axis}" for axis in "xyz"} | {
    "b_dot_t": "B·T",
    "b_dot_r": "B·R",
    "b_angle": "B-plane angle",
    "gamma": "flight-path angle",
    "argp": "argument of periapsis",
    "c3": "C3",
    "rla": "RLA",
    "dla": "DLA",
}
"""The labels in results of releases 0.1.0 and 0.2.0, whose rows do not carry their own."""


def known(value: Number) -> TypeGuard[float]:
    """Whether a number has a value."""
    return value is not None and math.isfinite(value)


def or_zero(value: Number) -> float:
    return value if known(value) else 0.0


def fixed(value: Number, decimals: int, scale: float = 1.0) -> str:
    return f"{value * scale:z,.{decimals}f}" if known(value) else MISSING


def rounded(value: Number, digits: int = 3, scale: float = 1.0) -> str:
    """At least `digits` significant digits, with an exponent only for extremes."""
    if not (known(value) and value):
        return fixed(value, 0)
    mantissa, exponent = f"{value * scale:.{digits - 1}e}".split("e")
    if -4 <= int(exponent) < 10:
        return fixed(value, max(digits - 1 - int(exponent), 0), scale)
    return f"{mantissa}e{int(exponent)}"


def speed(km_s: Number) -> str:
    """In m/s, to the mm/s."""
    return fixed(km_s, 3, readable_unit("km/s")[1])


def degrees(rad: Number, decimals: int = 1) -> str:
    return fixed(rad, decimals, readable_unit("rad")[1])


def percent(share: Number) -> str:
    return with_unit(fixed(share, 1, 100), "%")


def probability(chance: Number) -> str:
    if not known(chance):
        return MISSING
    if chance < _RAREST:
        return f"< {_RAREST:g}"
    return f"{rounded(chance, 2, 100)} %" if chance >= 1e-4 else rounded(chance, 2)


def with_unit(number: str, unit: str) -> str:
    return number if number == MISSING else f"{number} {unit}".strip()


def interval(ends: np.ndarray | None, shown: Callable[[Number], str]) -> str:
    """Its two ends; the lower if too few samples leave it no upper one; or nothing if there is none."""
    if ends is None:
        return ""
    low, high = ends
    if not known(low):
        return shown(low)
    return f"{shown(low)} to {shown(high)}" if known(high) else f"from {shown(low)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def time_unit(times: Iterable[Number]) -> tuple[str, float]:
    """The unit for a column of times, and its length in seconds."""
    return ("days", DAY) if any(abs(or_zero(t)) > 2 * DAY for t in times) else ("s", 1.0)


def elapsed(seconds: Number, unit: float) -> str:
    return fixed(seconds, 1 if unit == 1 else 3, 1 / unit)


def duration(seconds: Number) -> str:
    """A length of time with a unit that suits it."""
    steps = {"days": 2 * DAY, "h": 7200, "min": 300, "s": 0}
    unit = next(unit for unit, least in steps.items() if abs(or_zero(seconds)) >= least)
    return with_unit(rounded(seconds, 3, 1 / UNITS["s"][unit]), unit)


def date(epoch: str | None) -> str:
    """An ISO epoch to the nearest second."""
    with contextlib.suppress(ValueError):  # there is none, or it is in a leap second
        epoch = (datetime.fromisoformat(epoch or "") + timedelta(seconds=0.5)).isoformat()
    return (epoch or "")[:19].replace("T", " ")


def readable_unit(unit: str) -> tuple[str, float]:
    """The unit in which a small quantity is shown, and the factor that converts to it."""
    shown = {"rad": "deg", "km/s": "m/s"}.get(unit)
    return (shown, factors(shown)[ending(unit)]) if shown else (unit, 1.0)


def goal_name(name: str) -> str:
    """The words for a goal that has no label of its own."""
    return GOALS.get(name, name.replace("apsis_", "apsis "))


def goal(row: GoalResult) -> tuple[str, float]:
    """The label of a goal or a constraint, with its unit, and the factor that converts to that unit."""
    unit, scale = readable_unit(row.unit)
    name = row.label or goal_name(row.name)
    return (f"{name} ({unit})" if unit else name), scale


def wanted(stated: GoalResult, decimals: int | None = None) -> str:
    """What a goal should be: a value or a range, to some `decimals` or else to six digits."""
    scale = goal(stated)[1]

    def shown(value: float) -> str:
        return rounded(value, 6, scale) if decimals is None else fixed(value, decimals, scale)

    low, value, high = stated.min, stated.wanted, stated.max
    if known(low):
        return f"{shown(low)} to {shown(high)}" if known(high) else f"at least {shown(low)}"
    if known(high):
        return f"at most {shown(high)}"
    return shown(value) if known(value) else ""


def ellipse(plane: DeliveryEllipse | PlaneKnowledge | Footprint) -> str:
    """The semi-axes of an ellipse, as "major × minor" in km."""
    return f"{spread(plane.semi_major_km)} × {spread(plane.semi_minor_km)}"


def spread(sigma: Number) -> str:
    """A sigma in km or s, to three digits but no finer than 0.001: less is only the targeter's tolerance."""
    return rounded(sigma) if or_zero(sigma) >= 0.1 else fixed(sigma, 3)


def machine(summary: Summary) -> str:
    """The devices and the processes that computed a summary."""
    group = f", in each of {summary.processes} processes" if summary.processes > 1 else ""
    return ", ".join(summary.devices) + group


def body(name: str) -> str:
    """A body's name as it stands in a sentence."""
    return f"the {name}" if name in ("Sun", "Earth", "Moon", *BARYCENTERS) else name
