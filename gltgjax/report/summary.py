"""A solved scenario as its summary and the data of its plots."""

import math
from typing import Any

import numpy as np

from gltgjax.formats.results.folder import VERSION, RunFolder, libraries
from gltgjax.formats.results.jsonfile import plain
from gltgjax.report import failures, messages
from gltgjax.report.outline import Reported
from gltgjax.results.details import ConvergenceHistory, Details, PlottedArc
from gltgjax.results.dispersion import MonteCarlo
from gltgjax.results.summary import OptimizationResult, ReplayedSample, Summary
from gltgjax.runtime.devices import describe_devices
from gltgjax.scenario.analysis import Analysis
from gltgjax.scenario.from_python import described
from gltgjax.scenario.inputs import inputs_of
from gltgjax.scenario.rotating_paths import path_of_flight
from gltgjax.scenario.solution import Solution
from gltgjax.scenario.trajectory import Arc, NominalFlight

_MOST_POINTS = 4000  # of an arc that is plotted


def summary_of(
    analysis: Analysis,
    solution: Solution,
    *,
    monte_carlo: MonteCarlo | None = None,
    replay: ReplayedSample | None = None,
    optimization: OptimizationResult | None = None,
    folder: RunFolder | None = None,
    processes: int = 1,
) -> Summary:
    """The summary of a solved scenario, with whatever else was done with it."""
    summary = _found(analysis.source.name, solution, monte_carlo)
    if failure := solution.failure:
        summary = summary.replace(
            converged=False,
            status=failure.status.name.lower(),
            message=failures.message(failure, solution.nominal, analysis),
            dv_total_km_s=math.nan,
        )
    return summary.replace(
        replay=replay,
        optimization=optimization,
        warnings=list(messages.warnings(analysis, solution, monte_carlo, optimization, folder)),
        devices=describe_devices(),
        processes=processes,
        version=VERSION,
        libraries=libraries(),
        inputs=plain(inputs_of(analysis)),
    )


def details_of(solution: Solution, of_samples: Details) -> Details:
    """The data for plots: of the nominal flight, and those that the Monte Carlo's conclusion gave."""
    details = solution.details.replace(**of_samples.parts())
    if plan := solution.plan:
        flights = slice(int(plan.iterations))
        history = ConvergenceHistory(
            miss_tolerances=plan.history.miss[flights], dv_total_km_s=plan.history.dv_total[flights]
        )
        details = details.replace(convergence=history)
    if trajectory := solution.trajectory:
        details = details.replace(trajectory=[_plotted(trajectory, arc) for arc in trajectory.arcs()])
        if solution.rotating:
            details = details.replace(rotating=path_of_flight(trajectory, solution.rotating))
    return details


def from_python(found: Any, of: Any, alone: bool) -> Reported:
    """As much of a summary and its details as a plot needs, for the arguments of `described`."""
    solution, sampled, of_samples = described(found, of, alone)
    return Reported(_found("", solution, sampled), details_of(solution, of_samples))


def _found(name: str, solution: Solution, sampled: MonteCarlo | None) -> Summary:
    return Summary(
        name=name,
        converged=True,
        status="ok",
        **dict(solution.nominal),
        linear=solution.linear,
        monte_carlo=sampled,
    )


def _plotted(trajectory: NominalFlight, arc: Arc) -> PlottedArc:
    rows = np.unique(np.linspace(0, len(arc.elapsed) - 1, _MOST_POINTS).round().astype(int))
    bodies = trajectory.bodies(arc.center, arc.elapsed[rows])
    return PlottedArc(
        center=arc.center,
        radius_km=trajectory.dynamics.bodies[arc.center].radius,
        radii_km={name: trajectory.dynamics.bodies[name].radius for name in bodies},
        elapsed_s=arc.elapsed[rows],
        position_km=arc.states[rows, :3].round(3),
        bodies_km={name: states[:, :3].round() for name, states in bodies.items()},
        thrust_n=float(np.linalg.norm(arc.thrust.thrust)) if arc.thrust else None,
    )
