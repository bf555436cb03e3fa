"""The whole of `summary.json`, with the parts that a replay and an optimisation add to it."""

from collections.abc import Sequence
from typing import Any

import pydantic

from gltgjax.formats.results.folder import FORMAT
from gltgjax.results.dispersion import FlightDispersion, MonteCarlo
from gltgjax.results.nominal import Nominal
from gltgjax.results.record import Number, Numbers, Record


class ReplayedBurn(Record):
    """A burn as commanded and as flown. A mission's has the true `state` before it, and the `estimate`."""

    name: str
    at_s: Number
    state: Numbers | None = None
    estimate: Numbers | None = None
    commanded_km_s: Numbers
    dv_km_s: Numbers


class ReplayedSample(Record):
    """One sample, flown alone. Each of its stored columns is a field too."""

    model_config = pydantic.ConfigDict(extra="allow")

    sample: int
    seed: int
    ok: bool
    status: str
    dv_total_km_s: Number
    maneuvers: Sequence[ReplayedBurn] = ()

    @property
    def columns(self) -> dict[str, Any]:
        """Those that depend on the scenario."""
        return self.model_extra or {}


class DesignVariable(Record):
    """A number that an optimisation may move."""

    name: str
    unit: str
    before: Number
    after: Number
    bounds: Numbers


class DesignPerformance(Record):
    """A design on fresh draws: its last ellipse and its worst probability of impact, if it has a B-plane."""

    dv99_km_s: Number
    failed: int
    semi_major_km: Number | None = None
    impact_probability: Number | None = None


class OptimizationResult(Record):
    """What an optimisation moved and saved. It wrote its `file` only if no limit is `unmet`."""

    samples: int
    judging_samples: int
    free: list[DesignVariable]
    limits: dict[str, Number]
    before: DesignPerformance
    after: DesignPerformance
    saving: Number
    dv99_history_km_s: Numbers
    began_within_limits: bool
    ending: str
    unmet: list[str]
    file: str | None = None


class Verdict(Record):
    """Whether the scenario `name` has a solution. If not, `status` names the cause and `message` explains."""

    name: str
    converged: bool
    status: str
    message: str | None = None


class PlanSummary(Nominal, Verdict):
    """The flight without errors, as `Result.plan` gives it. Look at `converged` first."""


class FileFormat(Record):
    """The format of a stored file, which comes first in it."""

    format: int = FORMAT


class Summary(PlanSummary, FileFormat):
    """All that a run found, and what it was made with.

    `inputs` echoes the scenario, whose forces describe themselves, so its keys are open.
    """

    linear: FlightDispersion | None = None
    monte_carlo: MonteCarlo | None = None
    replay: ReplayedSample | None = None
    optimization: OptimizationResult | None = None
    warnings: list[str] = []
    devices: list[str] = []
    processes: int = 1
    version: str = ""
    libraries: dict[str, str] | None = None
    inputs: dict[str, Any] | None = None

    @property
    def axes(self) -> str:
        """What the axes of its vectors are called. They turn in the circular three-body problem."""
        return "Rotating" if "three_body" in (self.inputs or {}).get("forces", {}) else "Inertial"
