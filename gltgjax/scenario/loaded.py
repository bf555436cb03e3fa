"""A scenario as the objects of the Python API."""

from typing import Any

import jax

from gltgjax.dispersion.campaign import Campaign
from gltgjax.dispersion.errors import Errors
from gltgjax.keeping.station_keeping import StationKeeping
from gltgjax.libration.reference import ReferenceOrbit
from gltgjax.runtime.cache import use_cache
from gltgjax.scenario.analysis import Analysis, prepare
from gltgjax.scenario.source import Given
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.thrust.plan import ThrustPlan

_NEED_ERRORS = ("errors", "campaign")


class LoadedScenario:
    """A scenario's problem, errors, plan and campaign, as `load` returns them.

    They are the objects that `run` works with, so `campaign.monte_carlo` gives the samples of a run with the
    same seed. The plan and the campaign are computed on first use and then kept, even if that use is under
    `jit` or `grad`. Asking for a part that the scenario lacks raises a `ValueError` that says why.

    Attributes:
        name: The scenario's name.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.name, self._analysis = analysis.source.name, analysis

    @property
    def problem(self) -> Problem:
        """The forces, the start, the maneuvers and the targets."""
        return self._part("problem")

    @property
    def errors(self) -> Errors:
        """The errors of the start, the navigation, the burns and the forces."""
        return self._part("errors")

    @property
    def plan(self) -> Plan | ThrustPlan:
        """The burns without errors; a `ThrustPlan` if any maneuver has thrust. Look at its `ok`."""
        return self._part("plan")

    @property
    def campaign(self) -> Campaign:
        """The plan with its errors, for linear covariance and the Monte Carlo; `ValueError` if it failed."""
        return self._part("campaign")

    @property
    def station_keeping(self) -> StationKeeping:
        """The orbit, the rule and the errors of a `[station_keeping]` table, for the Monte Carlo."""
        return self._part("station_keeping")

    @property
    def reference(self) -> ReferenceOrbit:
        """The trajectory that station-keeping follows. It lasts as far as the last burn aims."""
        return self._part("reference")

    def __repr__(self) -> str:
        return f"<{self.name}: {self._analysis.kind}, which has {_listed(self._parts())}>"

    def _parts(self) -> list[str]:
        has_errors = self._analysis.errors is not None
        return [part for part in self._analysis.parts if has_errors or part not in _NEED_ERRORS]

    def _part(self, name: str) -> Any:
        if name not in self._analysis.parts:
            raise ValueError(
                f"{self._analysis.kind} has no `{name}`; this one has {_listed(self._parts())}, "
                "and gj.run gives its results"
            )
        if name not in self._parts():
            raise ValueError(
                f"the scenario has no `{name}`, as it states no errors; add a [dispersion] table"
            )
        with jax.core.eval_context():  # what is kept must be numbers, and not part of the caller's trace
            return getattr(self._analysis, name)


def load(scenario: Given) -> LoadedScenario:
    """Read and check a scenario, to work on it in Python. Nothing is solved yet.

    Like `run`, it keeps compiled programs on disk from then on.

    Args:
        scenario: A path, the name of an example, or a dict of the file's form.

    Returns:
        A `LoadedScenario`, whose `problem`, `errors`, `plan` and `campaign` are ready for `jit` and `grad`.

    Raises:
        ValueError: For bad input, naming the key and the cause.
    """
    use_cache()
    with jax.core.eval_context():
        return LoadedScenario(prepare(scenario))


def _listed(parts: list[str]) -> str:
    return ", ".join(f"`{part}`" for part in parts) or "no parts to load"
