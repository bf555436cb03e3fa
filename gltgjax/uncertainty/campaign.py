"""A plan together with its errors: linear covariance and the Monte Carlo."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gltgjax.core.arrays import as_float
from gltgjax.core.autodiff import by_forward_mode, detach, tangent_of
from gltgjax.core.backend import Array, is_traced, on_host
from gltgjax.core.linalg import length
from gltgjax.core.programs import host_or_jit, program, to_device
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.propagation.batch.integrator import NARROW
from gltgjax.propagation.batch.mesh import Mesh
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.propagation.devices import chunk_size
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.search import least_dv
from gltgjax.targeting.solve import solve
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.uncertainty.closed_loop import ClosedLoop
from gltgjax.uncertainty.draws import Draws, draw, normals
from gltgjax.uncertainty.errors import Errors
from gltgjax.uncertainty.linear import Linear, linear_covariance
from gltgjax.uncertainty.meshing import choose_mesh, on_mesh, pilot_draws, with_stragglers
from gltgjax.uncertainty.precompile import precompile
from gltgjax.uncertainty.reference import BPlaneMap, Layout, linearise
from gltgjax.uncertainty.samples import Samples
from gltgjax.uncertainty.warm_start import PilotSolutions

_ADAPTIVE_CHUNK = 16
_GAUSSIAN_DRAWS, _SOLVED_DRAWS = 20_000, 2000
_PILOT_LEVEL = 0.9  # of pilots that are drawn 1.5 times as wide, which is about the samples' 99th percentile
_AGREEMENT, _NEGLIGIBLE = 0.15, 1e-6  # of the delta-v beyond the plan's; km/s


class Campaign(eqx.Module):
    """Linear covariance and Monte Carlo analysis of a problem's plan, under `errors`.

    Before each burn of a dispersed flight, that burn and the later ones that are not cleanups are
    solved again from the estimated state. The burn is then flown, with its errors, from the truth.

    Building one solves the problem, unless `plan` is given, and makes a mesh, so it needs concrete
    numbers. `moved`, `linear` and `monte_carlo` can then be jitted and differentiated.

    Raises:
        ValueError: The problem has no plan.
    """

    problem: Problem
    errors: Errors
    plan: Plan
    tol: Scalar
    lead: Scalar
    b_plane_map: BPlaneMap | None
    mesh: Mesh
    reach: Scalar | None
    pilots: PilotSolutions
    layout: Layout = eqx.field(static=True)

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
        prepared = _prepare(problem, errors, plan, self.tol)
        self.layout, self.lead, self.b_plane_map, self.mesh, self.reach, self.pilots = prepared

    def moved(self, problem: Problem, errors: Errors | None = None) -> "Campaign":
        """This campaign for a problem, and errors, of the same form but with other numbers.

        The mesh stretches with the times. After a large change build a new campaign, as samples
        that the mesh no longer suits are slow, and under `jit` fail as OVER_TOLERANCE.
        """
        new = (problem, errors or self.errors, solve(problem, guess=self.plan, tol=self.tol))
        return eqx.tree_at(lambda campaign: (campaign.problem, campaign.errors, campaign.plan), self, new)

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
        return _samples_first(_fly(closed_loop(self), draws_of(self, range(sample, sample + 1), seed))[0], np)


def draws_of(campaign: Campaign, numbers: range, seed: int) -> Draws:
    return draw(seed, numbers, campaign.layout.burns, len(campaign.errors.sigmas))


@host_or_jit
def closed_loop(campaign: Campaign) -> ClosedLoop:
    """The campaign's closed loop, with adaptive steps."""
    each = campaign.problem, campaign.errors, campaign.plan, campaign.tol, campaign.layout, campaign.lead
    return _adaptive_loop(*each)._replace(b_plane_map=campaign.b_plane_map, pilots=campaign.pilots)


@host_or_jit
def on_linear_model(campaign: Campaign) -> ClosedLoop:
    """The campaign's closed loop, on the linear model."""
    loop = closed_loop(campaign)
    assert loop.linear is not None
    return loop._replace(onboard=loop.linear.propagator, truth=loop.linear.propagator)


@host_or_jit
def linear_burn_sizes(campaign: Campaign, linear: Linear) -> tuple[np.ndarray, bool]:
    """Draws of each burn's size on the linear model, and whether that model holds for their total.

    A burn that is solved alone is Gaussian. Where burns share the work, each draw solves for the least
    delta-v. The model holds if it agrees with the true flights of the pilot samples on their upper tail.
    """
    loop, layout, plan = on_linear_model(campaign), campaign.layout, campaign.plan
    if all(layout.square):
        draws = normals(0, 0, range(_GAUSSIAN_DRAWS), linear.dv.shape[-1])
        sizes = length(plan.dv[..., None] + linear.dv @ draws, 1)
    else:
        sizes = length(loop.burns(draws_of(campaign, range(_SOLVED_DRAWS), 0)).dv, 1)
    pilots = length(loop.burns(pilot_draws(layout.burns, len(campaign.errors.sigmas))).dv, 1).sum(axis=0)
    both = np.stack([pilots, campaign.pilots.totals]) - plan.dv_total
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
    fixed = detach(campaign)
    values = (
        _traced_values(fixed, draws) if is_traced((fixed, draws)) else _fly_all(_both_loops(fixed), draws)
    )
    # On the mesh a window is one time, which halves the tangents.
    times = campaign.problem.windows[:, 0] if all(campaign.layout.square) else campaign.plan.times
    return _with_slopes(fixed, campaign.problem, campaign.errors, times, draws, *values)


def _adaptive_loop(
    problem: Problem,
    errors: Errors,
    plan: Plan,
    tol: Scalar,
    layout: Layout,
    lead: Scalar,
    linear: bool = True,
) -> ClosedLoop:
    target, adaptive = problem.target, functools.partial(Adaptive, problem.force, problem.t0, tol)
    end = plan.times[-1] if target.ending == "burn" else plan.end_time if target.free_end else target.end_time
    times = layout.times(problem.start, plan.times, end, lead)
    model = linearise(problem, plan, errors, layout, times, tol) if linear else None
    # On the host the truth carries Φ too, so that one program serves both.
    return ClosedLoop(problem, errors, layout, times, plan.dv, adaptive(), adaptive(stm=on_host()), model)


@host_or_jit
def _prepare(problem: Problem, errors: Errors, plan: Plan, tol: Scalar) -> tuple[Any, ...]:
    """The fields of a campaign that stay as they are when it moves."""
    (layout, lead), goals = Layout.of(problem, plan), problem.target.constraints()
    loop = _adaptive_loop(problem, errors, plan, tol, layout, lead)
    assert loop.linear is not None
    b_plane_map = loop.linear.plane and BPlaneMap.of(loop.linear, layout, problem, goals)
    loop = loop._replace(layout=loop.linear.with_square(layout, goals), b_plane_map=b_plane_map)
    mesh, pilots = choose_mesh(loop, float(tol))
    reach = None
    if layout.arrives and errors.after_aiming and all(loop.layout.square):
        tables = on_mesh(loop, mesh).truth.integrator.tables  # type: ignore[attr-defined]
        reach = np.asarray(tables.reach(mesh.pieces[mesh.starts[-1] - 1]))
    return loop.layout, lead, b_plane_map, mesh, reach, pilots


@host_or_jit
def _linear(campaign: Campaign) -> Linear:
    return linear_covariance(on_linear_model(campaign))


@host_or_jit
def _both_loops(campaign: Campaign) -> tuple[ClosedLoop, ClosedLoop]:
    loop = closed_loop(campaign)
    return on_mesh(loop, campaign.mesh), loop


_fly = host_or_jit(ClosedLoop.fly)


def _fly_all(
    loops: tuple[ClosedLoop, ClosedLoop], draws: Draws, progress: Callable[[int], None] | None = None
) -> tuple[Samples, Any]:
    """The flights and their solutions, on all workers: on the mesh, and adaptively for what that leaves."""
    on_the_mesh, adaptively = (functools.partial(_fly, loop) for loop in loops)
    return with_stragglers(on_the_mesh, adaptively, draws, progress)


def _traced_loop(campaign: Campaign, linear: bool) -> ClosedLoop:
    """Traced, only a problem that is square at every burn flies on the mesh."""
    square = all(campaign.layout.square)
    each = campaign.problem, campaign.errors, campaign.plan, campaign.tol, campaign.layout, campaign.lead
    loop = _adaptive_loop(*each, linear and square)._replace(b_plane_map=campaign.b_plane_map)
    # The second flight is not checked: a straggler's derivative needs less accuracy than its value.
    mesh = (
        campaign.mesh
        if linear
        else eqx.tree_at(lambda m: m.limits, campaign.mesh, replace_fn=lambda a: jnp.full_like(a, jnp.inf))
    )
    return on_mesh(loop, mesh, campaign.reach) if square else loop


def _in_chunks(function: Callable[[Any], Any], layout: Layout, samples: Any) -> Any:
    """`function` of a chunk of samples at a time, in one traced loop."""
    count = jax.tree.leaves(samples)[0].shape[-1]
    size = min(chunk_size(NARROW if all(layout.square) else _ADAPTIVE_CHUNK), count)

    def chunked(leaf: Array) -> Array:
        padded = leaf[..., np.minimum(np.arange(-(-count // size) * size), count - 1)]
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], -(-count // size), size), -2, 0)

    def joined(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., :count]

    return jax.tree.map(joined, jax.lax.map(function, jax.tree.map(chunked, samples)))


@program(title="the Monte Carlo", batch=True)
def _traced_values(campaign: Campaign, draws: Draws) -> tuple[Samples, Any]:
    return _in_chunks(_traced_loop(campaign, True).fly, campaign.layout, draws)


@program(title="the derivative of the Monte Carlo", batch=True)
def _with_slopes(
    fixed: Campaign,
    problem: Problem,
    errors: Errors,
    times: Array,
    draws: Draws,
    values: Samples,
    solutions: Any,
) -> Samples:
    def again(problem: Problem, errors: Errors, times: Array) -> Samples:
        if all(fixed.layout.square):
            problem = eqx.tree_at(lambda p: p.windows, problem, jnp.stack([times, times], axis=1))
        live = eqx.tree_at(lambda c: (c.problem, c.errors, c.plan.times), fixed, (problem, errors, times))
        loop = _traced_loop(live, False)
        return _in_chunks(lambda own: loop.fly(*own)[0], fixed.layout, (draws, solutions))

    def joined(value: Array, slope: Array) -> Array:
        return value + tangent_of(slope) if eqx.is_inexact_array(value) else value

    return _samples_first(jax.tree.map(joined, values, by_forward_mode(again, problem, errors, times)), jnp)


def _samples_first(samples: Samples, xp: Any) -> Samples:
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), samples)
