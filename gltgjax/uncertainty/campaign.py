"""A plan together with its errors: linear covariance and the Monte Carlo."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gltgjax.core.arrays import as_float
from gltgjax.core.autodiff import by_forward_mode, detach, tangent_of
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
        self.layout, self.preview = None, None
        if self.alone and not problem.target.free_end and len(problem.target.rows) == 3:
            nominal = linearise(problem, plan, errors.where, self.tol)
            partials = np.asarray(_miss_partials(problem, plan, nominal))[:, :, 3:]
            if np.all(
                np.linalg.cond(partials / np.linalg.norm(partials, axis=2, keepdims=True).clip(1e-300))
                < _WORST_CONDITION
            ):
                linear = linear_covariance(problem, plan, nominal, errors, self.tol, alone=True)
                self.layout = lay_out(problem, plan, nominal, linear, tol)
                if errors.after_aiming and len(plan.times) > 1:
                    self.preview = self._course(nominal).aiming.plane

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
        course = None if self.layout is None else self._course(self._nominal())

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

    def _course(self, nominal: Nominal) -> Course:
        assert self.layout is not None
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

    The second flight needs no iteration on the mesh, and in it the nominal stands in for a failed
    sample, whose NaN would otherwise spoil the whole gradient. It runs in forward mode, a tangent for
    each number that is differentiated: reverse mode would store every step of every flight.
    """
    fixed, count = detach(campaign), draws.start.shape[-1]
    nominal = None if fixed.layout is None else fixed._nominal()
    size = min(chunk_size(_ADAPTIVE_CHUNK) if nominal is None else chunk_size(), count)

    def chunked(leaf: Array) -> Array:
        padded = jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, -count % size)])
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], -(-count // size), size), -2, 0)

    draws = jax.tree.map(chunked, draws)
    if nominal is None:
        values = jax.lax.map(lambda own: adaptive.fly_chunk(fixed._for_adaptive(), own), draws)
    else:
        course = fixed._course(nominal)
        values = jax.lax.map(lambda own: shared_mesh.fly_chunk(course, own), draws)

    def second(problem: Problem, errors: Errors, times: Array) -> Samples:
        if nominal is not None:
            problem = eqx.tree_at(lambda p: p.windows, problem, jnp.stack([times, times], axis=1))
        live = eqx.tree_at(lambda c: (c.problem, c.errors, c.plan.times), fixed, (problem, errors, times))
        shared: Any = live._for_adaptive() if nominal is None else live._course(nominal)

        def chunk(each: tuple[Draws, Array]) -> Samples:
            usable = jnp.isfinite(each[1][0, 0])
            own = jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0.0), each[0])
            if nominal is None:
                return adaptive.fly_chunk(shared, own)
            return shared_mesh.replay_chunk(
                shared, own, jnp.where(usable, each[1], fixed.plan.dv[:, :, None])
            )

        return jax.lax.map(chunk, (draws, values.commanded))

    def joined(value: Array, slope: Array) -> Array:
        value = value + tangent_of(slope) if eqx.is_inexact_array(value) else value
        return jnp.moveaxis(value, 0, -2).reshape(*value.shape[1:-1], -1)[..., :count]

    # On the mesh a window is one time, which halves the tangents.
    times = campaign.plan.times if nominal is None else campaign.problem.windows[:, 0]
    slopes = by_forward_mode(second, campaign.problem, campaign.errors, times)
    return _samples_first(jax.tree.map(joined, values, slopes), jnp)
