"""A plan together with its errors: linear covariance and the Monte Carlo."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from gltgjax.core.arrays import as_float, replaced
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, is_traced
from gltgjax.core.drivers import host_or_jit, to_device
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion import running, validation
from gltgjax.dispersion.draws import Seed, as_seed
from gltgjax.dispersion.errors import Errors, for_each_burn
from gltgjax.dispersion.gradients import Run, with_derivatives
from gltgjax.dispersion.linear import Linear, linear_covariance
from gltgjax.dispersion.pilots import tuned
from gltgjax.dispersion.policies import Policy
from gltgjax.dispersion.precompile import precompile
from gltgjax.dispersion.running import Flown, samples_first
from gltgjax.dispersion.samples import Samples
from gltgjax.dispersion.setup import Setup, simulation_of
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.runtime.devices import NARROW
from gltgjax.runtime.programs import program
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.search import least_dv
from gltgjax.targeting.solve import solve

Policies = Policy | Sequence[Policy | None] | None


class Campaign(eqx.Module):
    """Linear covariance and Monte Carlo analysis of a problem's plan.

    Before each burn of a dispersed flight, that burn and the later ones before the next target, unless
    they are cleanups, are solved again for that target from the estimated state. The burn is then flown,
    with its errors, from the truth. Where a flyby is left free and another target follows, they aim at
    the plan's B·T, B·R and time instead. Of solutions that cost about the same, they take the nearest to
    the plan.

    Building one makes a mesh, so it needs concrete numbers. `moved`, `linear` and `monte_carlo` can then
    be jitted and differentiated.

    Args:
        problem: The `Problem`.
        errors: Its `Errors`.
        plan: Its `Plan`; that of `least_dv` unless given.
        tol: The relative tolerance of the flights, as in `propagate`.
        policies: A `Policy` that commands every burn in place of retargeting, or a list with one (or None)
            for each burn.
        designs: Other problems of the same form, such as the ends of the ranges that `moved` will be given.
            The mesh is made to hold for them too, and so for the designs between them.

    Raises:
        TypeError: An argument is of another kind.
        ValueError: The problem or a design has no plan, `plan` is that of another problem, the force reads
            an uncertain parameter in its `scene`, or the call is under `jit` or `grad`.
    """

    setup: Setup
    pilot_totals: Array
    deferred: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        errors: Errors,
        *,
        plan: Plan | None = None,
        tol: float = DEFAULT_TOL,
        policies: Policies = None,
        designs: Sequence[Problem] = (),
    ) -> None:
        validation.check_kinds(problem=(problem, Problem), errors=(errors, Errors))
        if is_traced((problem, errors, plan, policies, designs)):
            raise ValueError("build the Campaign outside jit and grad, and call its `moved` inside")
        each = _for_each_burn(policies, problem)
        if plan is None:
            precompile(problem, errors)
            plan = least_dv(problem, tol=tol)
        validation.check_solved(plan, "there is no plan to disperse")
        validation.check_plan(problem, plan, as_float(tol))
        validation.check_parameters(problem, errors, plan)
        setup, others = Setup.of(problem, errors, each, plan, as_float(tol)), []
        for number, design in enumerate(designs, 1):
            others.append(_moved(setup, design, errors, each))
            validation.check_solved(others[-1].plan, f"design {number} has no plan")
        learnt, self.pilot_totals = tuned(setup, others)
        # The caller's own objects are kept, in place of the NumPy copies that the pilots flew with.
        learnt = learnt.with_mission(problem=problem, errors=errors, policies=each)
        self.setup, self.deferred = dataclasses.replace(learnt, plan=plan, tol=setup.tol), False

    @property
    def problem(self) -> Problem:
        return self.setup.mission.problem

    @property
    def errors(self) -> Errors:
        return self.setup.mission.errors

    @property
    def tol(self) -> Scalar:
        return self.setup.tol

    @property
    def plan(self) -> Plan:
        """The burns without errors."""
        return solve(self.problem, guess=self.setup.plan, tol=self.tol) if self.deferred else self.setup.plan

    @property
    def is_square(self) -> bool:
        """Whether there is one target, and its goals leave no burn any freedom."""
        return self.problem.is_simple and all(each.freedom.square for each in self.setup.mission.tunings)

    def moved(
        self, problem: Problem, errors: Errors | None = None, *, policies: Policies = None
    ) -> "Campaign":
        """This campaign with other numbers.

        The mesh stretches with the times. Samples that it no longer suits take adaptive steps, which is far
        slower. So for a large change state the campaign's `designs`, or build a new one.

        Args:
            problem: A problem of the same form, whose numbers may be traced.
            errors, policies: Likewise; the campaign's own unless given.

        Returns:
            The new campaign, with its plan solved from the old one.

        Raises:
            ValueError: One of them has another form, as when a fixed time has become a window.
        """
        each = self.setup.mission.policies if policies is None else _for_each_burn(policies, problem)
        setup = _moved(self.setup, problem, self.errors if errors is None else errors, each)
        # The samples do not need the plan's own derivative, which is slow to compile, so that is deferred.
        return replaced(self, setup=setup, deferred=is_traced(problem))

    def linear(self) -> Linear:
        """The linear covariance of the same sequence, as a `Linear`. It leaves out `smallest_burn`.

        It is NaN if the campaign was moved to a problem whose `plan` is not `ok`.
        """
        setup = dataclasses.replace(self.setup, plan=self.plan)
        return to_device(linear_covariance(replaced(setup, model=None) if is_traced(setup) else setup))

    def monte_carlo(self, samples: int | range, seed: Any = 0) -> Samples:
        """Fly dispersed samples.

        Called plainly it uses all cores or GPUs and returns NumPy arrays. Under `jit` or `grad` it is a pure
        function with the same samples. It has first derivatives, taken at each sample's solution.

        Args:
            samples: How many, or a `range` of their numbers.
            seed: A whole number or a JAX key, which may be traced. Sample k depends only on this and k.

        Returns:
            The `Samples`. One that fails has its own `status`.

        Raises:
            ValueError: There are no samples, the range is not of consecutive numbers from 0 up, or it goes
                beyond the errors' `initial_states`.
        """
        numbers, seed_words = self._checked(samples), as_seed(seed)
        if not is_traced((self, seed_words)):
            return self._sampler(seed_words)(numbers)
        fixed, listed = detach(self.setup), np.arange(numbers.start, numbers.stop)
        if is_traced((fixed, seed_words)):
            flown = _traced(fixed, seed_words, jnp.arange(numbers.start, numbers.stop))
        else:  # only differentiation traces the numbers, so the samples are flown as in a plain call
            flown = running.sampler(simulation_of(fixed), seed_words, keep=True)(listed)
        return eqx.filter_jit(samples_first)(with_derivatives(self.setup, Run(seed_words, listed, flown)))

    def sampler(self, seed: Any) -> Callable[..., Samples]:
        """A function `(samples: range, progress=None)` for flying a long run in parts."""
        return self._sampler(as_seed(seed))

    def replay(self, sample: int, seed: Any = 0) -> Samples:
        """The `Samples` of the one `sample` of a `seed`, flown alone with adaptive steps."""
        numbers = np.array(self._checked(range(sample, sample + 1)))
        return samples_first(_adaptively(self.setup, as_seed(seed), numbers).rows)

    def _sampler(self, seed: Seed) -> Callable[..., Samples]:
        fly = running.sampler(simulation_of(self.setup), seed)

        def flown(samples: range, progress: Callable[[int], None] | None = None) -> Samples:
            numbers = self._checked(samples)
            return samples_first(fly(np.arange(numbers.start, numbers.stop), progress).rows)

        return flown

    def _checked(self, samples: int | range) -> range:
        numbers = range(samples) if isinstance(samples, int | np.integer) else samples
        if not isinstance(numbers, range):
            raise TypeError(f"samples must be a whole number or a range, not {samples!r}")
        if not len(numbers) or numbers.step != 1 or numbers.start < 0:
            raise ValueError(f"samples must be a positive number or a run of consecutive ones, not {samples}")
        if (states := self.errors.initial_states) is not None and numbers.stop > len(states):
            raise ValueError(
                f"sample {numbers.stop - 1} is asked for, but there are {len(states)} initial_states"
            )
        return numbers


@host_or_jit
def mesh_suits(campaign: Campaign) -> bool:
    """Whether the mesh holds every one of a few hundred samples, as after `moved` it may not.

    With one straggler among so few, a Monte Carlo's adaptive flights cost about as much as a new mesh.
    """
    status = simulation_of(campaign.setup).on_mesh(as_seed(0), np.arange(NARROW), False).rows.status
    return not np.any(status == Status.OVER_TOLERANCE)


def _for_each_burn(policies: Policies, problem: Problem) -> tuple[Policy | None, ...]:
    given = () if policies is None else tuple(policies) if isinstance(policies, Sequence) else (policies,)
    for policy in given:
        if policy is not None:
            validation.check_kinds(policies=(policy, Policy))
    return for_each_burn(given, len(problem.rules), "policies")


def _moved(setup: Setup, problem: Problem, errors: Errors, policies: tuple[Policy | None, ...]) -> Setup:
    validation.check_kinds(problem=(problem, Problem), errors=(errors, Errors))
    validation.check_same_form(setup.mission, problem, errors, policies)
    plan = solve(detach(problem), guess=setup.plan, tol=setup.tol)
    setup = setup.with_mission(problem=problem, errors=errors, policies=policies)
    return dataclasses.replace(setup, plan=plan, model=None)


@program(title="the Monte Carlo", batch=True)
def _traced(setup: Setup, seed: Seed, numbers: Array) -> Flown:
    return running.flown(simulation_of(setup), seed, numbers, keep=True)


@host_or_jit
def _adaptively(setup: Setup, seed: Seed, numbers: Array) -> Flown:
    return simulation_of(setup).adaptively(seed, numbers, False)
