"""A plan together with its errors: linear covariance and the Monte Carlo."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gltgjax.core.arrays import as_float
from gltgjax.core.autodiff import detach, tangent_of
from gltgjax.core.programs import batch_program, program
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.propagation.devices import chunk_size, map_chunks
from gltgjax.targeting.loop import solve
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.search import least_dv
from gltgjax.uncertainty import adaptive, shared_mesh
from gltgjax.uncertainty.course import Course, Layout, Preview, lay_out, set_course
from gltgjax.uncertainty.draws import Draws, draw
from gltgjax.uncertainty.errors import Errors
from gltgjax.uncertainty.linear import Linear, linear_covariance
from gltgjax.uncertainty.nominal import Nominal, linearise, miss_partials, solved_alone
from gltgjax.uncertainty.samples import Samples

_ADAPTIVE_CHUNK = 16
_WORST_CONDITION = 1e7  # of the three goals by the three components of a burn, for Broyden's method


class Campaign(eqx.Module):
    """The flights that `errors` make of a problem's plan.

    Before each burn of a dispersed flight, that burn and the later ones that are not cleanups are
    solved again from the estimated state. The burn is then flown, with its errors, from the truth.

    Building one solves the problem, unless `plan` is given, and makes a mesh, so it needs concrete
    numbers. `moved`, `linear` and `monte_carlo` can then be jitted and differentiated.
    """

    problem: Problem
    errors: Errors
    plan: Plan
    tol: Scalar
    layout: Layout | None
    preview: Preview | None
    alone: bool = eqx.field(static=True)
    windows: bool = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(
        self, problem: Problem, errors: Errors, *, plan: Plan | None = None, tol: float = DEFAULT_TOL
    ) -> None:
        if _is_traced((problem, errors, plan)):
            raise ValueError("build the Campaign outside jit and grad, and call its `moved` inside")
        self.problem, self.errors, self.tol = problem, errors, as_float(tol)
        self.plan = plan = least_dv(problem, tol=tol) if plan is None else plan
        if (status := Status(int(plan.status))) != Status.OK:
            raise ValueError(f"there is no plan to disperse ({status.name.lower()}): {status.advice}")
        self.windows = bool(np.ptp(np.asarray(problem.windows), axis=1).any())
        self.alone = bool(np.all(_solved_alone(problem)))
        self.layout, self.preview, self.steps = None, None, 0
        if self.alone and not problem.target.free_end and len(problem.target.rows) == 3:
            nominal = linearise(problem, plan, errors.where, self.tol)
            partials = np.asarray(_miss_partials(problem, plan, nominal))[:, :, 3:]
            if np.all(
                np.linalg.cond(partials / np.linalg.norm(partials, axis=2, keepdims=True).clip(1e-300))
                < _WORST_CONDITION
            ):
                linear = linear_covariance(problem, plan, nominal, errors, self.tol, alone=True)
                self.layout = lay_out(problem, plan, nominal, linear, tol)
                self.steps = 2 ** int(np.ceil(np.log2(self.layout.mesh.steps())))
                if errors.after_aiming and len(plan.times) > 1:
                    self.preview = self._course().aiming.plane

    def moved(self, problem: Problem, errors: Errors | None = None) -> "Campaign":
        """This campaign for a problem, and errors, of the same form but with other numbers.

        The mesh stretches with the times. After a large change build a new campaign, as samples
        that the mesh no longer suits are slow, and under `jit` or `grad` fail as OVER_TOLERANCE.
        """
        new = (problem, errors or self.errors, solve(problem, guess=self.plan, tol=self.tol))
        return eqx.tree_at(lambda campaign: (campaign.problem, campaign.errors, campaign.plan), self, new)

    def linear(self) -> Linear:
        """The linear covariance of the same sequence. It leaves out the smallest burn worth making."""
        return linear_covariance(
            self.problem, self.plan, self._nominal(), self.errors, self.tol, alone=self.alone
        )

    def monte_carlo(self, samples: int | range, seed: int = 0) -> Samples:
        """Fly a number, or a range, of samples. Sample k depends only on `seed` and k.

        Called plainly it uses all cores or GPUs and returns NumPy arrays. Under `jit` or `grad` it
        is a pure function with first derivatives, taken at each sample's solution.
        """
        numbers = range(samples) if isinstance(samples, int | np.integer) else samples
        if not len(numbers) or numbers.step != 1 or numbers.start < 0:
            raise ValueError(f"samples must be a positive number or a run of consecutive ones, not {samples}")
        if _is_traced(self):
            return with_derivatives(self, draws_of(self, numbers, seed))
        return self.sampler(seed)(numbers)

    def sampler(self, seed: int) -> Callable[..., Samples]:
        """A function `(samples: range, progress=None)` for flying a long run in parts."""
        course = None if self.layout is None else self._course()

        def fly(numbers: range, progress: Callable[[int], None] | None = None) -> Samples:
            draws = draws_of(self, numbers, seed)
            if course is None:
                return _samples_first(self._adaptively(draws, progress), np)
            flown = map_chunks(shared_mesh.fly_chunk, course, draws, progress=progress)
            again = np.flatnonzero(~flown.ok & (flown.status != Status.IMPACT))
            if len(again):
                redone = self._adaptively(jax.tree.map(lambda leaf: leaf[..., again], draws), None)
                for whole, part in zip(jax.tree.leaves(flown), jax.tree.leaves(redone), strict=True):
                    whole[..., again] = part
            return _samples_first(flown, np)

        return fly

    def replay(self, sample: int, seed: int = 0) -> Samples:
        """One sample alone, with adaptive steps and the whole GLTG loop before each burn."""
        return _samples_first(self._adaptively(draws_of(self, range(sample, sample + 1), seed), None), np)

    def _nominal(self) -> Nominal:
        return linearise(self.problem, self.plan, self.errors.where, self.tol)

    def _course(self) -> Course:
        assert self.layout is not None
        nominal = detach(self)._nominal()
        course = set_course(self.problem, self.plan, nominal, self.errors, self.layout, self.tol)
        # The preview has no derivative, so like the mesh it must stay as it is when the campaign moves.
        return (
            course
            if self.preview is None
            else course._replace(aiming=course.aiming._replace(plane=self.preview))
        )

    def _for_adaptive(self) -> tuple[Problem, Plan, Errors, Scalar, bool]:
        return self.problem, self.plan, self.errors, self.tol, self.windows

    def _adaptively(self, draws: Draws, progress: Callable[[int], None] | None) -> Samples:
        chunk = chunk_size(_ADAPTIVE_CHUNK)
        return map_chunks(adaptive.fly_chunk, self._for_adaptive(), draws, chunk=chunk, progress=progress)


_solved_alone = program(solved_alone)
_miss_partials = program(miss_partials)


def draws_of(campaign: Campaign, numbers: range, seed: int) -> Draws:
    return draw(seed, numbers, len(campaign.plan.times), len(campaign.errors.sigmas))


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _samples_first(samples: Samples, xp: Any) -> Samples:
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), samples)


@batch_program
def with_derivatives(campaign: Campaign, draws: Draws) -> Samples:
    """Fly the samples, and take their derivatives from a second flight that is dropped if none is asked for.

    The second flight needs no iteration, and in it the nominal stands in for a failed sample, whose
    NaN would otherwise spoil the whole gradient. Reverse mode recomputes it a chunk at a time.
    """
    on_mesh, count = campaign.layout is not None, draws.start.shape[-1]
    shared: Any = campaign._course() if on_mesh else campaign._for_adaptive()
    size = min(chunk_size() if on_mesh else chunk_size(_ADAPTIVE_CHUNK), count)

    def chunked(leaf: Array) -> Array:
        padded = jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, -count % size)])
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], -(-count // size), size), -2, 0)

    def first(draws: Draws) -> Samples:
        return (shared_mesh if on_mesh else adaptive).fly_chunk(detach(shared), draws)

    @jax.checkpoint
    def second(each: tuple[Draws, Array]) -> Samples:
        draws, commanded = each
        usable = jnp.isfinite(commanded[0, 0])
        draws = jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0.0), draws)
        if not on_mesh:
            return adaptive.fly_chunk(shared, draws)
        commanded = jnp.where(usable, commanded, shared.aiming.dv[:, :, None])
        return shared_mesh.replay_chunk(shared, draws, commanded, campaign.steps)

    def joined(value: Array, slope: Array) -> Array:
        value = value + tangent_of(slope) if eqx.is_inexact_array(value) else value
        return jnp.moveaxis(value, 0, -2).reshape(*value.shape[1:-1], -1)[..., :count]

    draws = jax.tree.map(chunked, draws)
    values = jax.lax.map(first, draws)
    return _samples_first(jax.tree.map(joined, values, jax.lax.map(second, (draws, values.commanded))), jnp)
