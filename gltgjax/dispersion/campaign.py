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
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import is_traced
from gltgjax.core.drivers import host_or_jit, in_traced_chunks, to_device
from gltgjax.core.linalg import length
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion.derivatives import Flown, with_derivatives
from gltgjax.dispersion.draws import Draws, draw, normals
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.flights import burn_sizes, fly_phases
from gltgjax.dispersion.linear import Linear, linear_covariance
from gltgjax.dispersion.linear_model import LinearModel
from gltgjax.dispersion.loops import Loops, MeshedPhase, Setup, closed_loops, prepare, traced_width
from gltgjax.dispersion.meshing import on_mesh, pilot_draws, with_stragglers
from gltgjax.dispersion.precompile import precompile
from gltgjax.dispersion.samples import Samples
from gltgjax.propagation.batch.integrator import NARROW
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.runtime.programs import program
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.search import least_dv
from gltgjax.targeting.solve import solve

_GAUSSIAN_DRAWS, _SOLVED_DRAWS = 20_000, 2000
_PILOT_LEVEL = 0.9  # of pilots that are drawn 1.5 times as wide, which is about the samples' 99th percentile
_AGREEMENT, _NEGLIGIBLE = 0.15, 1e-6  # of the delta-v beyond the plan's; km/s


class Campaign(eqx.Module):
    """Linear covariance and Monte Carlo analysis of a problem's plan.

    Before each burn of a dispersed flight, that burn and the later ones before the next target, unless
    they are cleanups, are solved again for that target from the estimated state. The burn is then flown,
    with its errors, from the truth. Where a flyby is left free and another target follows, they aim at
    the plan's B·T, B·R and time instead.

    Building one makes a mesh, so it needs concrete numbers. `moved`, `linear` and `monte_carlo` can then
    be jitted and differentiated.

    Args:
        problem: The `Problem`.
        errors: Its `Errors`.
        plan: Its `Plan`; that of `least_dv` unless given.
        tol: The relative tolerance of the flights, as in `propagate`.

    Raises:
        TypeError: `problem` or `errors` is of another kind.
        ValueError: The problem has no plan, or the call is under `jit` or `grad`.
    """

    problem: Problem
    errors: Errors
    solved: Plan
    tol: Scalar
    phases: tuple[MeshedPhase, ...]
    models: tuple[LinearModel, ...] | None
    deferred: bool = eqx.field(static=True)

    def __init__(
        self, problem: Problem, errors: Errors, *, plan: Plan | None = None, tol: float = DEFAULT_TOL
    ) -> None:
        for name, given, kind in (("problem", problem, Problem), ("errors", errors, Errors)):
            if not isinstance(given, kind):
                raise TypeError(f"{name} must be a gj.{kind.__name__}, not {type(given).__name__}")
        if is_traced((problem, errors, plan)):
            raise ValueError("build the Campaign outside jit and grad, and call its `moved` inside")
        self.problem, self.errors, self.tol = problem, errors, as_float(tol)
        if plan is None:
            precompile(problem, errors)
        self.solved = plan = least_dv(problem, tol=tol) if plan is None else plan
        if (status := Status(int(plan.status))) != Status.OK:
            raise ValueError(f"there is no plan to disperse ({status.name.lower()}): {status.advice}")
        (self.phases, self.models), self.deferred = prepare(problem, errors, plan, self.tol), False

    @property
    def plan(self) -> Plan:
        """The burns without errors."""
        return solve(self.problem, guess=self.solved, tol=self.tol) if self.deferred else self.solved

    @property
    def is_square(self) -> bool:
        """Whether the goals leave no burn any freedom. Traced, only such a campaign flies on the mesh."""
        return self._with(self.solved).is_square

    def moved(self, problem: Problem, errors: Errors | None = None) -> "Campaign":
        """This campaign with other numbers.

        The mesh stretches with the times. After a large change build a new campaign, as samples
        that the mesh no longer suits are slow, and under `jit` fail as OVER_TOLERANCE.

        Args:
            problem: A problem of the same form, whose numbers may be traced.
            errors: Likewise; the campaign's own unless given.

        Returns:
            The new campaign, with its plan solved from the old one.
        """
        # Outside `jit` nothing drops an unused derivative, so that of the plan waits until it is read.
        deferred = is_traced(problem) and not is_traced(detach(problem))
        plan = solve(detach(problem) if deferred else problem, guess=self.solved, tol=self.tol)
        kept = {"errors": errors or self.errors, "phases": tuple(phase.moved() for phase in self.phases)}
        return replaced(self, problem=problem, solved=plan, models=None, deferred=deferred, **kept)

    def linear(self) -> Linear:
        """The linear covariance of the same sequence, as a `Linear`. It leaves out `smallest_burn`."""
        return to_device(_linear(self._with(self.plan)))

    def monte_carlo(self, samples: int | range, seed: int = 0) -> Samples:
        """Fly dispersed samples.

        Called plainly it uses all cores or GPUs and returns NumPy arrays. Under `jit` or `grad` it
        is a pure function with first derivatives, taken at each sample's solution.

        Args:
            samples: How many, or a `range` of their numbers.
            seed: Sample k depends only on this and k.

        Returns:
            The `Samples`. One that fails has its own `status`.

        Raises:
            ValueError: There are no samples, or the range is not of consecutive numbers from 0 up.
        """
        numbers = range(samples) if isinstance(samples, int | np.integer) else samples
        if not len(numbers) or numbers.step != 1 or numbers.start < 0:
            raise ValueError(f"samples must be a positive number or a run of consecutive ones, not {samples}")
        if is_traced(self):
            return self._traced(draws_of(self, numbers, seed))
        return self.sampler(seed)(numbers)

    def sampler(self, seed: int) -> Callable[..., Samples]:
        """A function `(samples: range, progress=None)` for flying a long run in parts."""
        loops = _both_loops(self._with(self.solved))

        def fly(numbers: range, progress: Callable[[int], None] | None = None) -> Samples:
            return _samples_first(_fly_all(loops, draws_of(self, numbers, seed), progress)[0], np)

        return fly

    def replay(self, sample: int, seed: int = 0) -> Samples:
        """The `Samples` of the one `sample` of a `seed`, flown alone with adaptive steps.

        Unlike in a Monte Carlo, a sample that fails keeps the burns that it made before.
        """
        loops, draws = closed_loops(self._with(self.solved)), draws_of(self, range(sample, sample + 1), seed)
        return _samples_first(_fly(loops, draws, up_to_failure=True)[0], np)

    def _with(self, plan: Plan) -> Setup:
        return Setup(self.problem, self.errors, plan, self.tol, self.phases, self.models)

    def _traced(self, draws: Draws) -> Samples:
        fixed, problem = detach(self._with(self.solved)), self.problem
        if is_traced((fixed, draws)):
            flown = _traced_values(replaced(fixed, models=None), draws)
        else:
            flown = _fly_all(_both_loops(fixed), draws)
        if self.is_square:  # each window is then one time, and the samples need no more of the plan
            planned = {"times": problem.windows[:, 0]}
            problem = replaced(problem, windows=problem.windows[:, [0, 0]])
        else:
            plan, aims = self.plan, any(phase.layout.aims_at_plan for phase in self.phases)
            planned = {
                name: getattr(plan, name) for name in ("times", *("target_times", "target_states") * aims)
            }
        plan = replaced(fixed.plan, **planned)
        setup = replaced(fixed, problem=problem, errors=self.errors, plan=plan, models=None)
        return eqx.filter_jit(_samples_first)(with_derivatives(setup, Flown(draws, *flown)), jnp)


def draws_of(campaign: Campaign, numbers: range, seed: int) -> Draws:
    return draw(seed, numbers, len(campaign.problem.rules), len(campaign.errors.sigmas))


def mesh_suits(campaign: Campaign) -> bool:
    """Whether the mesh holds every one of a few hundred samples, as after `moved` it may not.

    With one straggler among so few, a Monte Carlo's adaptive flights cost about as much as a new mesh.
    """
    loops = _both_loops(campaign._with(campaign.solved))[0]
    status = _fly(loops, draws_of(campaign, range(NARROW), 0))[0].status
    return not np.any(status == Status.OVER_TOLERANCE)


def _on_linear_model(setup: Setup, curvature: bool = False) -> Loops:
    """With `curvature`, a `curved` phase keeps its exact goals.

    That is for central differences only. A linear state leaves the orbit at second order, which the exact
    goals would see in a single draw.
    """
    loops = []
    for loop in closed_loops(setup):
        assert loop.linear is not None
        propagator, nodes = loop.linear
        if curvature and loop.layout.curved:
            nodes = dataclasses.replace(nodes, goals=loop.nodes.goals)
        loops.append(loop._replace(onboard=propagator, truth=propagator, nodes=nodes))
    return tuple(loops)


@host_or_jit
def linear_burn_sizes(campaign: Campaign, linear: Linear) -> tuple[np.ndarray, bool]:
    """Draws of each burn's size on the linear model, and whether that model holds for their total.

    A burn that is solved alone is Gaussian. Where burns share the work, each draw solves for the least
    delta-v. The model holds if it agrees with the true flights of the pilot samples on their upper tail.
    """
    loops = _on_linear_model(campaign._with(plan := campaign.solved))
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


@host_or_jit
def _linear(setup: Setup) -> Linear:
    return linear_covariance(_on_linear_model(setup, curvature=True))


@host_or_jit
def _both_loops(setup: Setup) -> tuple[Loops, Loops]:
    loops = closed_loops(setup)
    return tuple(on_mesh(loop, phase.mesh) for loop, phase in zip(loops, setup.phases, strict=True)), loops


_fly = host_or_jit(fly_phases)


def _fly_all(
    loops: tuple[Loops, Loops], draws: Draws, progress: Callable[[int], None] | None = None
) -> tuple[Samples, Any]:
    """The flights and their solutions, on all workers: on the mesh, and adaptively for what that leaves."""
    on_the_mesh, adaptively = (functools.partial(_fly, each) for each in loops)
    return with_stragglers(on_the_mesh, adaptively, draws, progress)


@program(title="the Monte Carlo", batch=True)
def _traced_values(setup: Setup, draws: Draws) -> tuple[Samples, Any]:
    loops = closed_loops(setup, setup.is_square)
    if setup.is_square:
        loops = (on_mesh(loops[0], setup.phases[0].mesh, setup.phases[0].reach),)
    return in_traced_chunks(functools.partial(fly_phases, loops), draws, traced_width(setup))


def _samples_first(samples: Samples, arrays: Any) -> Samples:
    return jax.tree.map(lambda leaf: arrays.moveaxis(leaf, -1, 0), samples)
