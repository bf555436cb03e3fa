"""The parts of a report, as plain text that the terminal and the web page each lay out."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from gltgjax.results.details import Details
from gltgjax.results.summary import Summary

Data = dict[str, Any]
"""An object as JSON holds it. Any number in it may be None."""


class HasJson(Protocol):
    """A `Result`, as far as a report needs it."""

    @property
    def summary(self) -> Data: ...

    @property
    def details(self) -> Data: ...


class Reported(NamedTuple):
    """The typed results that plots are drawn from."""

    summary: Summary
    details: Details

    @classmethod
    def of(cls, result: HasJson) -> "Reported":
        return cls(Summary.from_json(result.summary), Details.from_json(result.details))


class Topic(enum.Enum):
    """The headings of a report, in order."""

    OPTIMIZATION = "Optimisation"
    REPLAY = "Replay"
    KEEPING = "Station-keeping"
    BURNS = "Burns"
    OPTIMALITY = "Cheaper burns"
    THRUST = "Thrust arcs"
    GOALS = "Goals"
    TRAJECTORY = "Trajectory"
    B_PLANE = "B-plane"
    NAVIGATION = "Navigation"
    ENTRY = "Entry"
    ORBITS = "Orbit dispersion"
    END = "Dispersion at the end"
    BUDGET = "Delta-v budget"
    PROPELLANT = "Propellant"
    LOOPS = "Closed and open loop"
    FAILURES = "Failed samples"
    SOURCES = "Error sources"
    CONVERGENCE = "Convergence"
    GUIDANCE = "Guidance"
    ECLIPSES = "Eclipses"
    TRANSFERS = "Transfers"
    LAUNCH_DAYS = "Launch days"
    MISSION = "Inputs: the mission"
    FORCES = "Inputs: the force model"
    ERRORS = "Inputs: the error model"
    RUN = "Inputs: settings, versions and files"


class Headline(NamedTuple):
    """One figure of the answer."""

    label: str
    value: str
    note: str = ""


class TextTable(NamedTuple):
    """The first `labels` columns hold words, and the rest numbers.

    A row that begins with an empty cell is a comparison with the row above it.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


Block = TextTable | str


class ReportOutline(NamedTuple):
    """All that is said about a result. `failure` is the message of one that has no solution."""

    title: str
    headlines: Sequence[Headline]
    sections: dict[Topic, list[Block]]
    warnings: Sequence[str] = ()
    failure: str = ""
    footer: str = ""
