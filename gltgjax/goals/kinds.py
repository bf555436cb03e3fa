"""The record of a quantity that a goal can fix. `quantities` holds one for each."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gltgjax.goals.place import Place, Quantity


class Group(enum.Enum):
    """Quantities that are measured together. Every target measures the APSIS group, which times events."""

    APSIS = enum.auto()
    FLYBY = enum.auto()
    ORBIT = enum.auto()
    GROUND = enum.auto()
    ROTATING = enum.auto()


class Domain(NamedTuple):
    """The values that a goal may ask for, as a test and in words."""

    holds: Callable[[Any], Any]
    words: str


ANY = Domain(lambda value: True, "finite")
POSITIVE = Domain(lambda value: value > 0, "positive")
NOT_NEGATIVE = Domain(lambda value: value >= 0, "zero or positive")
NOT_ZERO = Domain(np.any, "other than zero")
ELEVATION = Domain(lambda value: abs(value) <= np.pi / 2, "within ±π/2 rad")
INCLINATION = Domain(lambda value: 0 <= value <= np.pi + 1e-12, "from 0 to π rad")


class Unit(NamedTuple):
    """A unit as it is written, and the powers of length and speed in it, which give a row's natural size."""

    symbol: str
    length: int = 0
    speed: int = 0


NUMBER, RAD = Unit(""), Unit("rad")
KM, PER_KM, KM_S, SECOND = Unit("km", 1), Unit("1/km", -1), Unit("km/s", 0, 1), Unit("s", 1, -1)
KM2_S, KM2_S2 = Unit("km²/s", 1, 1), Unit("km²/s²", 0, 2)


class Kind(NamedTuple):
    """All that the package knows of one quantity.

    Attributes:
        measure: Gives its value and its rows of H.
        rows: The name of each component, and its label in a report.
        domain: What a goal may ask of it. None if it is no goal, and only stands in for others.
        wraps: Whether it is an angle that goes round.
        needs_escape: Whether only a hyperbola has it.
    """

    measure: Callable[[Place], Quantity]
    group: Group
    unit: Unit
    rows: dict[str, str]
    domain: Domain | None
    wraps: bool
    needs_escape: bool

    @property
    def is_vector(self) -> bool:
        return len(self.rows) > 1
