"""A plan together with its errors: linear covariance and the Monte Carlo."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gltgjax.core.arrays import as_float, replaced
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, is_traced
from gltgjax.core.display import displayed
from gltgjax.core.drivers import host_or_jit, to_device
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion import running, validation
from gltgjax.dispersion.determination import OrbitDetermination
from gltgjax.dispersion.draws import Seed, as_seed, sample_numbers
from gltgjax.dispersion.errors import Errors, for_each_burn
from gltgjax.dispersion.gradients import Run, with_derivatives
from gltgjax.dispersion.guided import Guidance
from gltgjax.dispersion.linear import Linear, linear_covariance
from gltgjax.dispersion.pilots import classified, tuned
from gltgjax.dispersion.policies import Policy
from gltgjax.dispersion.precompile import precompile
from gltgjax.dispersion.propulsion import Propulsion
from gltgjax.dispersion.running import Flown, samples_first
from gltgjax.dispersion.samples import Samples
from gltgjax.dispersion.setup import Setup, simulation_of
from gltgjax.dispersion.tracked import determination_of, retold, tracked
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.runtime.devices import NARROW
from gltgjax.runtime.programs import program
from gltgjax.search.least_dv import least_dv
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem, statement
from gltgjax.targeting.solve import solve
from gltgjax.thrust.held import held, steered_as
from gltgjax.thrust.plan import ThrustPlan
from gltgjax.thrust.solve import checked_vehicle, least_propellant
from gltgjax.thrust.vehicle import Vehicle

Policies = Policy | Sequence[Policy | None] | None


def _outline(campaign: "Campaign") -> list[tuple[str, Any, str]]:
    """Rows for the display: the problem, its plan's cost and which errors there are."""
    kinds = "knowledge", "execution", "engine", "navigation", "acceleration"
    given = ["start", *(kind for kind in kinds if getattr(campaign.errors, kind))]
    given += ["parameters"] if campaign.errors.where else []
    return [
        *statement(campaign.problem),
        ("plan.status", campaign.setup.plan.status, ""),
        ("plan.dv_total", campaign.setup.plan.dv_total, "km/s"),
        ("errors", ", ".join(given), ""),
    ]


@displayed({"tol": ""}, more=_outline, rank=("pilot_totals", 1))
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
        plan: Its `Plan`; that of `least_dv` unless given. With thrusters it is that of `least_propellant`.
        tol: The relative tolerance of the flights, as in `propagate`.
        policies: A `Policy` that commands every burn in place of retargeting, or a list with one (or None)
            for each burn.
        designs: Other problems of the same form, such as the ends of the ranges that `moved` will be given.
            The mesh is made to hold for them too, and so for the designs between them.
        vehicle: A `Vehicle`, for samples that have a mass and may run dry. Its finite burns are retargeted in
            size and direction, and keep the shape of the plan's steering.
        guidance: The `Guidance` of all its thrust arcs, or a list with one (or None) for each burn. Without
            it a finite burn is flown in open loop, and low thrust is corrected at each segment.

    Raises:
        TypeError: An argument is of another kind.
        ValueError: The problem or a design has no plan, `plan` is that of another problem, the force reads
            an uncertain parameter in its `scene`, or the call is under `jit` or `grad`.
    """

    setup: Setup
    pilot_totals: Array
    stated: Problem | None  # with thrust arcs, the user's problem; the setup's also holds their steering
    deferred: bool = eqx.field(static=True)  # whether the setup's plan still lacks its derivative

    def __init__(
        self,
        problem: Problem,
        errors: Errors,
        *,
        plan: Plan | ThrustPlan | None = None,
        tol: float = DEFAULT_TOL,
        policies: Policies = None,
        designs: Sequence[Problem] = (),
        vehicle: Vehicle | None = None,
        guidance: Guidance | Sequence[Guidance | None] | None = None,
    ) -> None:
        validation.check_kinds(problem=(problem, Problem), errors=(errors, Errors))
        if is_traced((problem, errors, plan, policies, designs, vehicle, guidance)):
            raise ValueError("build the Campaign outside jit and grad, and call its `moved` inside")
        burn_policies = _for_each_burn(policies, problem, "policies", Policy)
        guided = _for_each_burn(guidance, problem, "guidance", Guidance)
        if vehicle is None:
            validation.check_needs_no_vehicle(errors, guided)
        else:
            validation.check_kinds(vehicle=(vehicle, Vehicle))
            vehicle = checked_vehicle(problem, vehicle)
        flown, solved, planned = _planned(problem, errors, vehicle, plan, as_float(tol))
        propulsion = Propulsion.of(vehicle, guided, problem.rules, planned) if vehicle else None
        if propulsion:
            propulsion.check_outages(errors, problem.windows)
        validation.check_parameters(problem, errors, solved)
        setup = _prepared(Setup.of(flown, errors, burn_policies, propulsion, solved, as_float(tol)))
        self.stated = problem if flown.steering else None
        others = []
        for number, design in enumerate(designs, 1):
            validation.check_kinds(design=(design, Problem))
            others.append(_moved(setup, problem, design, errors, burn_policies, propulsion))
            validation.check_solved(others[-1].plan, f"design {number} has no plan")
        self.setup, self.pilot_totals = _with_pilots(setup, others)
        self.deferred = False

    @property
    def problem(self) -> Problem:
        return self.stated or self.setup.inputs.problem

    @property
    def vehicle(self) -> Vehicle | None:
        propulsion = self.setup.inputs.propulsion
        return propulsion.vehicle if propulsion else None

    @property
    def errors(self) -> Errors:
        return self.setup.inputs.errors

    @property
    def tol(self) -> Scalar:
        return self.setup.tol

    @property
    def plan(self) -> Plan:
        """The burns without errors. The `dv` of a thrust arc is as long as its delta-v."""
        problem, plan = self.setup.inputs.problem, self.setup.plan
        return solve(problem, guess=plan, tol=self.tol) if self.deferred else plan

    @property
    def orbit_determination(self) -> OrbitDetermination:
        """The `OrbitDetermination` along the plan. Raises `ValueError` without navigation."""
        if self.setup.tracked is None or self.errors.navigation is None:
            raise ValueError("the campaign's errors have no navigation")
        return to_device(determination_of(self.setup.inputs, self.setup.plan, self.setup.tracked))

    @property
    def is_guided(self) -> bool:
        """Whether any finite burn is flown under guidance."""
        propulsion = self.setup.inputs.propulsion
        return bool(propulsion and propulsion.is_guided)

    def moved(
        self,
        problem: Problem,
        errors: Errors | None = None,
        *,
        policies: Policies = None,
        vehicle: Vehicle | None = None,
        guidance: Guidance | Sequence[Guidance | None] | None = None,
    ) -> "Campaign":
        """This campaign with other numbers.

        The mesh stretches with the times. Samples that it no longer suits take adaptive steps, which is far
        slower. So for a large change state the campaign's `designs`, or build a new one.

        Args:
            problem: A problem of the same form, whose numbers may be traced.
            errors, policies, vehicle, guidance: Likewise; the campaign's own unless given.

        Returns:
            The new campaign, with its plan solved from the old one.

        Raises:
            ValueError: One of them has another form, as when a fixed time has become a window. With low
                thrust the problem and the vehicle must be the campaign's own.
        """
        inputs, errors = self.setup.inputs, self.errors if errors is None else errors
        validation.check_kinds(problem=(problem, Problem), errors=(errors, Errors))
        burn_policies = (
            inputs.policies if policies is None else _for_each_burn(policies, problem, "policies", Policy)
        )
        guided = _for_each_burn(guidance, problem, "guidance", Guidance)
        if (propulsion := inputs.propulsion) is None:
            validation.check_needs_no_vehicle(errors, guided, vehicle)
        else:
            if vehicle is not None:
                validation.check_kinds(vehicle=(vehicle, Vehicle))
            propulsion = propulsion.moved(vehicle, None if guidance is None else guided)
            propulsion.check_outages(errors, self.problem.windows)
        setup = _moved(self.setup, self.problem, problem, errors, burn_policies, propulsion)
        # The samples do not need the plan's own derivative, which is slow to compile, so that is deferred.
        deferred = is_traced(setup.inputs.problem)
        return replaced(self, setup=setup, stated=self.stated and problem, deferred=deferred)

    def in_open_loop(self) -> "Campaign":
        """The same campaign, and so the same draws, without the guidance of its finite burns."""
        return replaced(self, setup=self.setup.in_open_loop())

    def linear(self) -> Linear:
        """The linear covariance of the same sequence, as a `Linear`. It leaves out `smallest_burn`.

        Finite burns are in open loop, and there are no outages. It is NaN if the campaign was moved to a
        problem whose `plan` is not `ok`.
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
        numbers = sample_numbers(samples)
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


def with_new_mesh(campaign: Campaign) -> Campaign:
    """A campaign that has moved, with a mesh and warm starts for its own numbers."""
    old, plan = campaign.setup.inputs, campaign.plan
    validation.check_solved(plan, "there is no plan to disperse")
    setup = Setup.of(old.problem, old.errors, old.policies, old.propulsion, plan, campaign.tol)
    setup, totals = _with_pilots(_prepared(setup), [])
    return replaced(campaign, setup=setup, pilot_totals=totals)


def _prepared(setup: Setup) -> Setup:
    """A new setup with all that comes before its pilot run. The caller's own objects are kept."""
    learnt = tracked(classified(setup.with_full_tanks()))
    setup = setup.with_inputs(tunings=learnt.inputs.tunings, story=learnt.inputs.story)
    return dataclasses.replace(setup, plan_freedoms=learnt.plan_freedoms, tracked=learnt.tracked)


def _with_pilots(setup: Setup, designs: list[Setup]) -> tuple[Setup, Array]:
    learnt, totals = tuned(setup.with_full_tanks(), [design.with_full_tanks() for design in designs])
    # The caller's own objects are kept, in place of the NumPy copies that the pilots flew with.
    inputs = dataclasses.replace(setup.inputs, tunings=learnt.inputs.tunings)
    return dataclasses.replace(learnt, inputs=inputs, plan=setup.plan, tol=setup.tol), totals


def _for_each_burn(items: Any, problem: Problem, name: str, kind: type) -> tuple[Any, ...]:
    given = () if items is None else tuple(items) if isinstance(items, Sequence) else (items,)
    for item in given:
        if item is not None:
            validation.check_kinds(**{name: (item, kind)})
    return for_each_burn(given, len(problem.rules), name)


def _planned(
    problem: Problem, errors: Errors, vehicle: Vehicle | None, plan: Any, tol: Scalar
) -> tuple[Problem, Plan, Plan | ThrustPlan]:
    """The problem that the samples solve, its plan, and that plan as it was made."""
    powered = vehicle is not None and any(vehicle.of_burns(problem.active))
    if plan is None and vehicle and powered:
        plan = least_propellant(problem, vehicle.thrusters, vehicle.mass, isp=vehicle.isp, tol=tol)
    elif plan is None:
        precompile(problem, errors)
        plan = least_dv(problem, tol=tol)
    if isinstance(plan, ThrustPlan) and not powered:
        raise TypeError("plan is a gj.ThrustPlan, so the campaign needs the `vehicle` that has its thrusters")
    validation.check_kinds(plan=(plan, ThrustPlan if powered else Plan))
    validation.check_solved(plan, "there is no plan to disperse")
    if vehicle and powered:
        return *to_device(held(problem, vehicle, plan, tol)), plan
    validation.check_plan(problem, plan, tol)
    return problem, plan, plan


def _moved(
    setup: Setup,
    stated: Problem,
    problem: Problem,
    errors: Errors,
    policies: tuple[Policy | None, ...],
    propulsion: Propulsion | None,
) -> Setup:
    """`setup` with other numbers, and its plan solved again. `stated` is its problem as the user gave it."""
    inputs = setup.inputs
    validation.check_same_form(inputs, stated, problem, errors, policies)
    setup = setup.with_inputs(errors=errors, policies=policies, propulsion=propulsion)
    if propulsion and inputs.propulsion and inputs.problem.steering:
        if _is_same((problem, propulsion.vehicle), (stated, inputs.propulsion.vehicle)):
            return retold(dataclasses.replace(setup, model=None))
        if propulsion.has_low_thrust:
            raise ValueError(
                "a campaign with low thrust can move only its errors and its guidance; build a new Campaign"
            )
        active = tuple(inputs.timeline.places[node].planned for node in inputs.timeline.burns)
        problem = steered_as(inputs.problem.steering, problem, propulsion.vehicle, active, setup.tol)
    plan = solve(detach(problem), guess=setup.plan, tol=setup.tol)
    return retold(dataclasses.replace(setup.with_inputs(problem=problem), plan=plan, model=None))


def _is_same(new: Any, old: Any) -> bool:
    """Whether two trees of one form are known to hold the same numbers."""
    pairs = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    return all(
        a is b or (not is_traced((a, b)) and np.array_equal(a, b, equal_nan=eqx.is_inexact_array(a)))
        for a, b in pairs
    )


@program(title="the Monte Carlo", batch=True, gpu=True)
def _traced(setup: Setup, seed: Seed, numbers: Array) -> Flown:
    return running.flown(simulation_of(setup), seed, numbers, keep=True)


@host_or_jit
def _adaptively(setup: Setup, seed: Seed, numbers: Array) -> Flown:
    return simulation_of(setup).adaptively(seed, numbers, False)
