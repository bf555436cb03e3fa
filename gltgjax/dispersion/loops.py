"""From a plan and its errors to the closed loop of each phase, with its mesh and its linear model."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import numpy as np

from gltgjax.core.backend import Array, choose, on_host
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion.closed_loop import ClosedLoop
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.layout import Layout, node_times, part_of
from gltgjax.dispersion.linear_model import BPlaneMap, LinearModel, b_plane, linearise
from gltgjax.dispersion.meshing import choose_mesh, on_mesh, pilot_draws
from gltgjax.dispersion.warm_start import PilotSolutions
from gltgjax.propagation.batch.integrator import NARROW
from gltgjax.propagation.batch.mesh import Mesh
from gltgjax.runtime.devices import chunk_size
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.trajectory.adaptive import Adaptive

_ADAPTIVE_CHUNK = 16

Loops = tuple[ClosedLoop, ...]


class MeshedPhase(eqx.Module):
    """What a campaign keeps of one phase when it moves. `leads` are those of `Layout.of`."""

    layout: Layout = eqx.field(static=True)
    leads: Array
    b_plane_map: BPlaneMap | None
    mesh: Mesh
    reach: Scalar | None
    pilots: PilotSolutions

    def moved(self) -> "MeshedPhase":
        """For other numbers, which the response surfaces do not hold for."""
        return dataclasses.replace(self, pilots=self.pilots._replace(surfaces={}))


class Setup(eqx.Module):
    """All that dispersed flights are made from. Without `models`, the linear ones are made when needed."""

    problem: Problem
    errors: Errors
    plan: Plan
    tol: Scalar
    phases: tuple[MeshedPhase, ...]
    models: tuple[LinearModel, ...] | None

    @property
    def is_square(self) -> bool:
        """Whether the goals leave no burn any freedom. Traced, only such a problem flies on the mesh."""
        return self.problem.is_simple and all(self.phases[0].layout.square)


def traced_width(setup: Setup) -> int:
    """The samples at a time in a traced flight."""
    return chunk_size(NARROW if setup.is_square else _ADAPTIVE_CHUNK)


@host_or_jit
def closed_loops(setup: Setup, linear: bool = True) -> Loops:
    """The closed loop of each phase, with adaptive steps, and with its linear model if `linear`."""
    loops: list[ClosedLoop] = []
    models = setup.models if on_host() else None  # traced, they must follow the setup's numbers
    for number, phase in enumerate(setup.phases):
        each = setup.problem, setup.errors, setup.plan, setup.tol, phase.layout, phase.leads
        loop = _adaptive_loop(*each, loops[-1] if loops else None, linear and not models)
        loop = loop._replace(b_plane_map=phase.b_plane_map, pilots=phase.pilots)
        loops.append(loop._replace(linear=models[number]) if models else loop)
    return tuple(loops)


def _adaptive_loop(
    problem: Problem,
    errors: Errors,
    plan: Plan,
    tol: Scalar,
    layout: Layout,
    leads: Array,
    before: ClosedLoop | None,
    linear: bool = True,
) -> ClosedLoop:
    """The closed loop of the phase that follows the one `before`."""
    phase, start, x0 = layout.phase, problem.start, problem.x0
    if before:
        start = before.times[before.layout.handover]
        x0 = before.linear.propagator.leaving[before.layout.handover] if before.linear else x0
    part, last = part_of(problem, plan, phase, start, x0), phase.targets[-1]
    nodes, target, end = Nodes.of(part), part.target, plan.target_times[last]
    times = node_times(part, nodes, plan, phase)
    if layout.aims_at_plan:
        measured = nodes.goals.catalogue.measure(end[None], plan.target_states[last, :, None], False)
        goals = nodes.goals.aimed_at(b_plane(nodes.goals.catalogue, measured).values)
        nodes, end = dataclasses.replace(nodes, goals=goals), goals.end_time
    elif not target.free_end:
        end = times[-1] if target.end_time is None else target.end_time
    times = layout.times(start, times, end, leads)
    own = np.array(phase.burns or [0])
    dv, states = nodes.of_burns(plan.dv[own] * bool(phase.burns)), nodes.of_burns(plan.states[own])
    adaptive = functools.partial(Adaptive, problem.force, problem.t0, tol)
    model = linearise(adaptive(), nodes, x0, dv, errors, layout, times) if linear else None
    dv = nodes.local(adaptive(), times[layout.made, None], dv[..., None], states[..., None])
    dv = (dv if layout.simple else nodes.bounds(start[None]).resized(dv))[..., 0]
    # On the host the truth carries Φ too, so that one program serves both.
    return ClosedLoop(part, nodes, errors, layout, times, dv, adaptive(), adaptive(stm=on_host()), model)


@host_or_jit
def prepare(problem: Problem, errors: Errors, plan: Plan, tol: Scalar) -> tuple[Any, Any]:
    """The `phases` and `models` of a setup."""
    phases, models, loop, begin = [], [], None, None
    draws = pilot_draws(len(problem.rules), len(errors.sigmas))
    for phase in problem.phases():
        layout, leads = Layout.of(
            problem, plan, phase, loop.times[loop.layout.handover] if loop else problem.start
        )
        loop = _adaptive_loop(problem, errors, plan, tol, layout, leads, loop)
        model = loop.linear
        assert model is not None
        b_plane_map = _b_plane_map(loop, model) if loop.problem.target.is_flyby else None
        layout = model.classified(layout)
        loop = loop._replace(layout=layout, b_plane_map=b_plane_map)
        mesh, pilots, begin = choose_mesh(loop, float(tol), draws, begin or loop.start(draws))
        reach = None
        if layout.simple and layout.arrives and errors.after_aiming and all(layout.square):
            tables = on_mesh(loop, mesh).truth.integrator.tables  # type: ignore[attr-defined]
            reach = np.asarray(tables.reach(mesh.pieces[mesh.starts[-1] - 1]))
        phases.append(MeshedPhase(layout, leads, b_plane_map, mesh, reach, pilots))
        models.append(model)
    return tuple(phases), tuple(models)


def _b_plane_map(loop: ClosedLoop, model: LinearModel) -> BPlaneMap:
    """A burn with an aim point has its part of the map from the plan's flight without the later burns."""
    layout, linear, found = loop.layout, model.propagator, BPlaneMap.of(model, loop.layout)
    dv, numbers = (linear.leaving - linear.arriving)[layout.made, 3:], np.arange(layout.nodes)
    for k in range(layout.biased):
        flight = loop.nodes, loop.problem.x0, dv * (numbers <= k)[:, None]
        own = linearise(loop.onboard, *flight, loop.errors, layout, loop.times)
        found = choose(numbers == k, BPlaneMap.of(own, layout), found)
    return found
