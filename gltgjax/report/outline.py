"""The parts of a report, as plain text that the terminal and the web page each lay out."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

Data = dict[str, Any]
"""An object as JSON holds it. Any number in it may be None."""


class Reported(Protocol):
    """A result, as far as a report needs it."""

    @property
    def summary(self) -> Data: ...

    @property
    def details(self) -> Data: ...


class Topic(enum.Enum):
    """The headings of a report, in order."""

    OPTIMIZATION = "Optimisation"
    REPLAY = "Replay"
    BURNS = "Burns"
    THRUST = "Thrust arcs"
    GOALS = "Goals"
    TRAJECTORY = "Trajectory"
    B_PLANE = "B-plane"
    ORBITS = "Orbit dispersion"
    END = "Dispersion at the end"
    BUDGET = "Delta-v budget"
    FAILURES = "Failed samples"
    SOURCES = "Error sources"
    CONVERGENCE = "Convergence"
    GUIDANCE = "Guidance"
    ECLIPSES = "Eclipses"
    TRANSFERS = "Transfers"
    MISSION = "Inputs: the mission"
    FORCES = "Inputs: the force model"
    ERRORS = "Inputs: the error model"
    RUN = "Inputs: settings, versions and files"


class Headline(NamedTuple):
    """One figure of the answer."""

    label: str
    value: str
    note: str = ""


class Table(NamedTuple):
    """The first `labels` columns hold words, and the rest numbers.

    A row that begins with an empty cell is a comparison with the row above it.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


Block = Table | str


class Outline(NamedTuple):
    """All that is said about a result. `failure` is the message of one that has no solution."""

    title: str
    headlines: Sequence[Headline]
    sections: dict[Topic, list[Block]]
    warnings: Sequence[str] = ()
    failure: str = ""
    footer: str = ""
