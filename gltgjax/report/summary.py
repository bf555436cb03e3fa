"""Typed results as the JSON of `summary.json` and `details.json`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gltgjax.core.status import Status
from gltgjax.formats.results.folder import FORMAT, VERSION, RunFolder, libraries
from gltgjax.formats.results.jsonfile import plain
from gltgjax.report import failures, messages
from gltgjax.report.outline import Data, Reported
from gltgjax.runtime.devices import describe_devices
from gltgjax.scenario.analysis import Analysis
from gltgjax.scenario.from_python import described
from gltgjax.scenario.inputs import inputs_of
from gltgjax.scenario.results import MonteCarlo, Optimization, Replay
from gltgjax.scenario.solution import Solution
from gltgjax.scenario.trajectory import Arc, NominalFlight

_MOST_POINTS = 4000  # of an arc that is plotted
_MERGED = {"dv", "dispersion", "columns"}  # fields whose own keys are written into the dict that holds them
# Fields that are left out, since only a message or a warning uses them.
_UNWRITTEN = {"near_tangency", "began_within_limits", "stands_for", "unsettled"}


def summary_of(
    analysis: Analysis,
    solution: Solution,
    *,
    monte_carlo: MonteCarlo | None = None,
    replay: Replay | None = None,
    optimization: Optimization | None = None,
    folder: RunFolder | None = None,
    processes: int = 1,
) -> Data:
    """The summary of a solved scenario, with whatever else was done with it."""
    nominal, failure = solution.nominal, solution.failure
    summary = {"format": FORMAT, "name": analysis.source.name, "converged": failure is None}
    summary |= {"status": failure.status if failure else Status.OK, **_as_dicts(nominal)}
    if failure:
        summary |= {"dv_total_km_s": None, "message": failures.message(failure, nominal, analysis)}
    parts = {"monte_carlo": monte_carlo, "replay": replay, "optimization": optimization}
    summary |= {key: part for key, part in parts.items() if part}
    warnings = list(messages.warnings(analysis, solution, monte_carlo, optimization, folder))
    made_by = {"devices": describe_devices(), "processes": processes, "version": VERSION}
    made_by |= {"libraries": libraries(), "inputs": inputs_of(analysis)}
    return plain(_as_dicts(summary | {"warnings": warnings} | made_by))


def details_of(solution: Solution, sample_plots: Data) -> Data:
    """The data for plots: of the nominal flight, and those that the Monte Carlo's conclusion gave."""
    details: Data = {}
    if plan := solution.plan:
        flights = slice(int(plan.iterations))
        misses, costs = plan.history.miss[flights], plan.history.dv_total[flights]
        details["convergence"] = {"miss_tolerances": misses, "dv_total_km_s": costs}
    if trajectory := solution.trajectory:
        details["trajectory"] = [_plotted(trajectory, arc) for arc in trajectory.arcs()]
    if solution.steering:
        details["steering"] = solution.steering
    return plain(details | sample_plots)


class _Unstored(NamedTuple):
    summary: Data
    details: Data


def from_python(found: Any, of: Any, alone: bool) -> Reported:
    """As much of a summary and its details as a plot needs, for the arguments of `described`."""
    solution, sampled, plots = described(found, of, alone)
    summary = _as_dicts(solution.nominal) | ({"monte_carlo": _as_dicts(sampled)} if sampled else {})
    return _Unstored(plain(summary), details_of(solution, plots))


def _plotted(trajectory: NominalFlight, arc: Arc) -> Data:
    rows = np.unique(np.linspace(0, len(arc.elapsed) - 1, _MOST_POINTS).round().astype(int))
    bodies = trajectory.bodies(arc.center, arc.elapsed[rows])
    return {
        "center": arc.center,
        "radius_km": trajectory.dynamics.bodies[arc.center].radius,
        "radii_km": {name: trajectory.dynamics.bodies[name].radius for name in bodies},
        "elapsed_s": arc.elapsed[rows],
        "position_km": arc.states[rows, :3].round(3),
        "bodies_km": {name: states[:, :3].round() for name, states in bodies.items()},
    } | ({"thrust_n": arc.thrust.thrust_n} if arc.thrust else {})


def _as_dicts(value: Any) -> Any:
    """`value` with a dict for each typed result, and its name for each status."""
    if isinstance(value, Status):
        return value.name.lower()
    if hasattr(value, "_asdict"):
        table: Data = {}
        for key, item in value._asdict().items():
            if key not in _UNWRITTEN and not (item is None and key in value._field_defaults):
                table |= _as_dicts(item) if key in _MERGED else {key: _as_dicts(item)}
        return table
    if isinstance(value, Mapping):
        return {key: _as_dicts(item) for key, item in value.items()}
    return [_as_dicts(item) for item in value] if isinstance(value, list | tuple) else value
