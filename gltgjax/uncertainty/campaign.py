"""A plan together with its errors: linear covariance and the Monte Carlo."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gltgjax.core.arrays import as_float, replaced
from gltgjax.core.autodiff import by_forward_mode, detach, tangent_of
from gltgjax.core.backend import Array, choose, is_traced, on_host
from gltgjax.core.linalg import length
from gltgjax.core.programs import host_or_jit, in_traced_chunks, program, to_device
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.propagation.batch.integrator import NARROW
from gltgjax.propagation.batch.mesh import Mesh
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.propagation.devices import chunk_size
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.search import least_dv
from gltgjax.targeting.solve import solve
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.uncertainty.closed_loop import ClosedLoop
from gltgjax.uncertainty.draws import Draws, draw, normals
from gltgjax.uncertainty.errors import Errors
from gltgjax.uncertainty.flights import burn_sizes, fly_phases
from gltgjax.uncertainty.layout import Layout, node_times, part_of
from gltgjax.uncertainty.linear import Linear, linear_covariance
from gltgjax.uncertainty.meshing import choose_mesh, on_mesh, pilot_draws, with_stragglers
from gltgjax.uncertainty.precompile import precompile
from gltgjax.uncertainty.reference import BPlaneMap, LinearModel, b_plane, linearise
from gltgjax.uncertainty.samples import Samples
from gltgjax.uncertainty.warm_start import PilotSolutions

_ADAPTIVE_CHUNK = 16
_GAUSSIAN_DRAWS, _SOLVED_DRAWS = 20_000, 2000
_PILOT_LEVEL = 0.9  # of pilots that are drawn 1.5 times as wide, which is about the samples' 99th percentile
_AGREEMENT, _NEGLIGIBLE = 0.15, 1e-6  # of the delta-v beyond the plan's; km/s


Loops = tuple[ClosedLoop, ...]


class MeshedPhase(eqx.Module):
    """What stays as it is of one phase when a campaign moves. `leads` are those of `Layout.of`."""

    layout: Layout = eqx.field(static=True)
    leads: Array
    b_plane_map: BPlaneMap | None
    mesh: Mesh
    reach: Scalar | None
    pilots: PilotSolutions


class Campaign(eqx.Module):
    """Linear covariance and Monte Carlo analysis of a problem's plan, under `errors`.

    Before each burn of a dispersed flight, that burn and the later ones before the next target, unless
    they are cleanups, are solved again for that target from the estimated state. The burn is then flown,
    with its errors, from the truth. Where a flyby is left free and another target follows, they aim at
    the plan's B·T, B·R and time instead.

    Building one solves the problem, unless `plan` is given, and makes a mesh, so it needs concrete
    numbers. `moved`, `linear` and `monte_carlo` can then be jitted and differentiated.

    Raises:
        ValueError: The problem has no plan.
    """

    problem: Problem
    errors: Errors
    plan: Plan
    tol: Scalar
    phases: tuple[MeshedPhase, ...]
    models: tuple[LinearModel, ...] | None

    def __init__(
        self, problem: Problem, errors: Errors, *, plan: Plan | None = None, tol: float = DEFAULT_TOL
    ) -> None:
        if is_traced((problem, errors, plan)):
            raise ValueError("build the Campaign outside jit and grad, and call its `moved` inside")
        self.problem, self.errors, self.tol = problem, errors, as_float(tol)
        if plan is None:
            precompile(problem, errors)
        self.plan = plan = least_dv(problem, tol=tol) if plan is None else plan
        if (status := Status(int(plan.status))) != Status.OK:
            raise ValueError(f"there is no plan to disperse ({status.name.lower()}): {status.advice}")
        self.phases, self.models = _prepare(problem, errors, plan, self.tol)

    @property
    def is_square(self) -> bool:
        """Whether the goals leave no burn any freedom. Traced, only such a campaign flies on the mesh."""
        return self.problem.is_simple and all(self.phases[0].layout.square)

    def moved(self, problem: Problem, errors: Errors | None = None) -> "Campaign":
        """This campaign for a problem, and errors, of the same form but with other numbers.

        The mesh stretches with the times. After a large change build a new campaign, as samples
        that the mesh no longer suits are slow, and under `jit` fail as OVER_TOLERANCE.
        """
        plan = solve(problem, guess=self.plan, tol=self.tol)
        return replaced(self, problem=problem, errors=errors or self.errors, plan=plan, models=None)

    def linear(self) -> Linear:
        """The linear covariance of the same sequence. It leaves out the smallest burn worth making."""
        return to_device(_linear(self))

    def monte_carlo(self, samples: int | range, seed: int = 0) -> Samples:
        """Fly a number, or a range, of samples. Sample k depends only on `seed` and k.

        Called plainly it uses all cores or GPUs and returns NumPy arrays. Under `jit` or `grad` it
        is a pure function with first derivatives, taken at each sample's solution.
        """
        numbers = range(samples) if isinstance(samples, int | np.integer) else samples
        if not len(numbers) or numbers.step != 1 or numbers.start < 0:
            raise ValueError(f"samples must be a positive number or a run of consecutive ones, not {samples}")
        if is_traced(self):
            return with_derivatives(self, draws_of(self, numbers, seed))
        return self.sampler(seed)(numbers)

    def sampler(self, seed: int) -> Callable[..., Samples]:
        """A function `(samples: range, progress=None)` for flying a long run in parts."""
        loops = _both_loops(self)

        def fly(numbers: range, progress: Callable[[int], None] | None = None) -> Samples:
            return _samples_first(_fly_all(loops, draws_of(self, numbers, seed), progress)[0], np)

        return fly

    def replay(self, sample: int, seed: int = 0) -> Samples:
        """One sample alone, with adaptive steps."""
        return _samples_first(
            _fly(closed_loops(self), draws_of(self, range(sample, sample + 1), seed))[0], np
        )


def draws_of(campaign: Campaign, numbers: range, seed: int) -> Draws:
    return draw(seed, numbers, len(campaign.problem.rules), len(campaign.errors.sigmas))


@host_or_jit
def closed_loops(campaign: Campaign, linear: bool = True) -> Loops:
    """The closed loop of each phase, with adaptive steps, and with its linear model if `linear`."""
    loops: list[ClosedLoop] = []
    models = campaign.models if on_host() else None  # traced, they must follow the campaign's numbers
    for number, phase in enumerate(campaign.phases):
        each = campaign.problem, campaign.errors, campaign.plan, campaign.tol, phase.layout, phase.leads
        loop = _adaptive_loop(*each, loops[-1] if loops else None, linear and not models)
        loop = loop._replace(b_plane_map=phase.b_plane_map, pilots=phase.pilots)
        loops.append(loop._replace(linear=models[number]) if models else loop)
    return tuple(loops)


def _on_linear_model(campaign: Campaign) -> Loops:
    each = [(loop, loop.linear) for loop in closed_loops(campaign) if loop.linear]
    return tuple(
        loop._replace(onboard=on.propagator, truth=on.propagator, nodes=on.nodes) for loop, on in each
    )


@host_or_jit
def linear_burn_sizes(campaign: Campaign, linear: Linear) -> tuple[np.ndarray, bool]:
    """Draws of each burn's size on the linear model, and whether that model holds for their total.

    A burn that is solved alone is Gaussian. Where burns share the work, each draw solves for the least
    delta-v. The model holds if it agrees with the true flights of the pilot samples on their upper tail.
    """
    loops, plan = _on_linear_model(campaign), campaign.plan
    if all(all(phase.layout.square) for phase in campaign.phases):
        draws = normals(0, 0, range(_GAUSSIAN_DRAWS), linear.dv.shape[-1])
        sizes = length(plan.dv[..., None] + linear.dv @ draws, 1)
    else:
        sizes = burn_sizes(loops, draws_of(campaign, range(_SOLVED_DRAWS), 0))
    pilots = burn_sizes(loops, pilot_draws(len(plan.dv), len(campaign.errors.sigmas))).sum(axis=0)
    both = np.stack([pilots, sum(phase.pilots.totals for phase in campaign.phases)]) - plan.dv_total
    both = both[:, np.isfinite(both).all(axis=0)]
    if both.shape[1] < len(pilots) / 2:
        return sizes, False
    modelled, true = np.quantile(both, _PILOT_LEVEL, axis=1)
    return sizes, bool(abs(modelled - true) <= _AGREEMENT * abs(true) + _NEGLIGIBLE)


def with_derivatives(campaign: Campaign, draws: Draws) -> Samples:
    """Fly the samples, and take their derivatives from a second flight that is dropped if none is asked for.

    The second flight needs no iteration. It runs in forward mode, a tangent for each number that is
    differentiated: reverse mode would store every step of every flight.
    """
    fixed, plan = detach(campaign), campaign.plan
    bare = replaced(fixed, models=None)
    values = _traced_values(bare, draws) if is_traced((fixed, draws)) else _fly_all(_both_loops(fixed), draws)
    # On the mesh a window is one time, which halves the tangents.
    planned = {"times": campaign.problem.windows[:, 0] if campaign.is_square else plan.times}
    if any(phase.layout.aims_at_plan for phase in campaign.phases):
        planned |= {"target_times": plan.target_times, "target_states": plan.target_states}
    return _with_slopes(bare, campaign.problem, campaign.errors, planned, draws, *values)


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
def _prepare(problem: Problem, errors: Errors, plan: Plan, tol: Scalar) -> tuple[Any, Any]:
    """A campaign's `phases` and `models`."""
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
        layout = model.with_square(layout)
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


@host_or_jit
def _linear(campaign: Campaign) -> Linear:
    return linear_covariance(_on_linear_model(campaign))


@host_or_jit
def _both_loops(campaign: Campaign) -> tuple[Loops, Loops]:
    loops = closed_loops(campaign)
    return tuple(on_mesh(loop, phase.mesh) for loop, phase in zip(loops, campaign.phases, strict=True)), loops


_fly = host_or_jit(fly_phases)


def _fly_all(
    loops: tuple[Loops, Loops], draws: Draws, progress: Callable[[int], None] | None = None
) -> tuple[Samples, Any]:
    """The flights and their solutions, on all workers: on the mesh, and adaptively for what that leaves."""
    on_the_mesh, adaptively = (functools.partial(_fly, each) for each in loops)
    return with_stragglers(on_the_mesh, adaptively, draws, progress)


def _traced_loops(campaign: Campaign, first: bool) -> Loops:
    """For the `first` flight, or for the second, which is not checked: a derivative needs less accuracy."""
    loops = closed_loops(campaign, first and campaign.is_square)
    if not campaign.is_square:
        return loops
    (phase,), (loop,) = campaign.phases, loops
    mesh = phase.mesh if first else replaced(phase.mesh, limits=jnp.full_like(phase.mesh.limits, jnp.inf))
    return (on_mesh(loop, mesh, phase.reach),)


def _width(campaign: Campaign) -> int:
    return chunk_size(NARROW if campaign.is_square else _ADAPTIVE_CHUNK)


@program(title="the Monte Carlo", batch=True)
def _traced_values(campaign: Campaign, draws: Draws) -> tuple[Samples, Any]:
    return in_traced_chunks(
        functools.partial(fly_phases, _traced_loops(campaign, True)), draws, _width(campaign)
    )


@program(title="the derivative of the Monte Carlo", batch=True)
def _with_slopes(
    fixed: Campaign,
    problem: Problem,
    errors: Errors,
    planned: dict[str, Array],
    draws: Draws,
    values: Samples,
    solutions: Any,
) -> Samples:
    def again(problem: Problem, errors: Errors, planned: dict[str, Array]) -> Samples:
        if fixed.is_square:
            problem = replaced(problem, windows=jnp.stack([planned["times"]] * 2, axis=1))
        loops = _traced_loops(
            replaced(fixed, problem=problem, errors=errors, plan=replaced(fixed.plan, **planned)), False
        )
        return in_traced_chunks(lambda own: fly_phases(loops, *own)[0], (draws, solutions), _width(fixed))

    def joined(value: Array, slope: Array) -> Array:
        return value + tangent_of(slope) if eqx.is_inexact_array(value) else value

    return _samples_first(jax.tree.map(joined, values, by_forward_mode(again, problem, errors, planned)), jnp)


def _samples_first(samples: Samples, arrays: Any) -> Samples:
    return jax.tree.map(lambda leaf: arrays.moveaxis(leaf, -1, 0), samples)
