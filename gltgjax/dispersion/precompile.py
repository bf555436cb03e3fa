"""Compiling the programs of a campaign side by side, while its plan is being solved."""

import functools
from collections.abc import Callable

import numpy as np

from gltgjax.core.drivers import to_host
from gltgjax.dispersion.errors import Errors
from gltgjax.forces.legs import leg_changes
from gltgjax.propagation.batch.integrator import Integrator
from gltgjax.propagation.batch.mesh import Piece, lay_out
from gltgjax.propagation.batch.planning import Pilots, plan_mesh
from gltgjax.propagation.batch.scene_bank import BankSize, SceneBank
from gltgjax.propagation.batch.table import tabulate
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.runtime.programs import compile_ahead
from gltgjax.targeting.events import next_event
from gltgjax.targeting.problem import Problem
from gltgjax.trajectory.adaptive import Adaptive


def precompile(problem: Problem, errors: Errors | None) -> None:
    """Call each program on a flight of one second. What is left out is compiled when it is needed."""
    problem, errors = to_host((problem, errors))
    force, x, stops = problem.force, problem.x0[:, None], np.arange(2.0)

    def goals(slopes: bool) -> None:
        for target in problem.targets:
            target.constraints().goal_functions.measure(stops[:1], x, slopes)

    def search() -> None:
        propagator = Adaptive(force, problem.t0, np.asarray(DEFAULT_TOL))
        next_event(propagator, problem.target.constraints(), x * np.nan, stops[:1])  # which ends at once

    def profile() -> None:
        plan_mesh(force, problem.t0, stops, [Pilots(x, *stops[:, None])], 1e-9, fineness=1.0)

    def kernel(delay: float, truth: bool, edges: bool = False) -> None:
        piece = Piece(0, 0, (0, 1), edges, stops, stops)
        mesh = lay_out([piece], [1.0], len(leg_changes(force, problem.t0)), np.zeros(0))
        deviations = errors.deviations(np.zeros((len(errors.sigmas), 1))) if errors and truth else None
        bank = (
            SceneBank.of(force, problem.t0, stops[0], stops[1], BankSize(np.ones(()), np.ones(()), 8))
            if delay
            else None
        )
        integrator = Integrator(force, tabulate(force, mesh, problem.t0, stops), bank)
        integrator(x, 0, 1, delay * stops[:, None], deviations)

    has_events = any(rule.event for rule in problem.rules)
    calls: list[Callable[[], None]] = [search] if has_events else []
    calls.append(functools.partial(goals, True))
    if errors:
        target = problem.target
        aims, varied = target.free_end or not problem.is_simple, bool(errors.where)
        arrives = aims or (target.at_periapsis and errors.after_aiming)
        kinds = dict.fromkeys([(0.0, False), (0.1 * arrives, varied), (0.0, varied), (0.1 * aims, False)])
        calls += [
            profile,
            *(functools.partial(kernel, *kind) for kind in kinds),
            functools.partial(goals, False),
        ]
        # A burn at an event is near a body, where a flight is likely to cross a shadow.
        if has_events and any(term.rough for term in force.terms()):
            calls.append(functools.partial(kernel, 0.0, varied, edges=True))
    compile_ahead(*calls)
