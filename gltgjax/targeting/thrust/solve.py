"""`least_propellant`: a plan whose maneuvers may be finite burns and low-thrust arcs."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.adjoint import with_unknown_derivative
from gltgjax.core.arrays import replaced
from gltgjax.core.autodiff import by_forward_mode, detach, tangent_of
from gltgjax.core.backend import Array, host, is_traced
from gltgjax.core.checks import positive
from gltgjax.core.drivers import to_device, to_host
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.runtime.programs import program
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.search import least_dv
from gltgjax.targeting.solve import checked_tol
from gltgjax.targeting.thrust.cruise import cruise_first, has_cruise
from gltgjax.targeting.thrust.guesses import first_guess, spirals, with_events
from gltgjax.targeting.thrust.optimizer import Optimizer, Outcome
from gltgjax.targeting.thrust.plan import ThrustPlan, plan_of
from gltgjax.targeting.thrust.rows import flown_with
from gltgjax.targeting.thrust.thruster import Thruster
from gltgjax.targeting.thrust.transcription import Controls, Transcription, Vehicle

_SAME_EVENT = 1.0  # s


def least_propellant(
    problem: Problem,
    thrusters: Thruster | Sequence[Thruster | None],
    mass: ArrayLike,
    *,
    isp: ArrayLike | None = None,
    tol: ArrayLike = DEFAULT_TOL,
) -> ThrustPlan:
    """The thrust arcs and impulses of least propellant that meet the targets. No guess is needed.

    A maneuver with a thruster and a window may thrust all through that window, at any throttle. One at a
    time or an event is a finite burn at full thrust, centred on the time, or placed about the event where it
    is cheapest. A stated `direction` is held in its own frame throughout. Solar pressure and drag see the
    falling mass. The result is a local minimum.

    `jax.grad` of the plan's `propellant` by any number of the arguments is that of the minimum, by the
    envelope theorem. The search runs on the host, so it cannot be under `jit` or `vmap`.

    Args:
        problem: The `Problem`.
        thrusters: One for all maneuvers but the cleanups; or one for each, with None for an impulse.
        mass: At the start (kg).
        isp: The specific impulse (s) of the impulses; that of the first thruster unless given.
        tol: The relative tolerance of the flights, as in `propagate`.

    Returns:
        The plan. A failure raises nothing. Too little thrust or time has the status INFEASIBLE.

    Raises:
        TypeError: It is called under `jit` or `vmap`.
        ValueError: A cleanup or an empty window has a thruster, or a maneuver has an aim point.
    """
    tol = checked_tol(tol)
    if is_traced(detach((problem, thrusters, mass, isp))):
        raise TypeError("least_propellant works under jax.grad, but not under jit or vmap")
    vehicle = checked_vehicle(problem, thrusters, mass, isp)
    active = tuple(np.asarray(problem.active).tolist())
    fixed, known, host_tol = to_host(detach((problem, vehicle, tol)))
    windows = np.array(
        [bool(own) and rule.windowed for own, rule in zip(known.thrusters, fixed.rules, strict=True)]
    )
    # Low thrust alone needs no impulses to begin from, unless it must find a body.
    seeded = np.any(active & ~windows) or any(target.is_flyby or target.free_end for target in fixed.targets)
    impulsive = to_host(least_dv(fixed, tol=tol)) if seeded else None
    if impulsive and windows.any() and not impulsive.ok:
        impulsive = None
    with host():
        optimizer = Optimizer(layout := Transcription(fixed, known, host_tol, active), [])
        guess = first_guess(layout, impulsive)
        if has_cruise(layout):
            if is_traced((problem, vehicle)):
                raise ValueError("the propellant has no derivative where low thrust leads to a flyby and on")
            outcome = cruise_first(optimizer, known, guess)
        else:
            outcome = _at_the_right_events(optimizer, optimizer.solve(guess, spirals(layout, guess)))
        plan = plan_of(optimizer, outcome, None if windows.any() else impulsive)
        if not is_traced((problem, vehicle)):
            return to_device(plan)
        prices = optimizer.about(outcome.flown).multipliers() if plan.ok else np.nan * optimizer.limits.scales
    controls, bounds = outcome.flown.controls, layout.bounds
    held = [np.isclose(controls.times, end[:, 0], 1e-12, 1e-6) for end in (bounds.lower, bounds.upper)]
    change = tangent_of(_lagrangian(problem, vehicle, tol, active, controls, held, prices))
    share = -jnp.expm1(-outcome.flown.values[-1] - change)
    plan = with_unknown_derivative(to_device(plan), (problem, vehicle))
    return replaced(plan, propellant=vehicle.mass * share)


def checked_vehicle(
    problem: Problem, thrusters: Thruster | Sequence[Thruster | None], mass: ArrayLike, isp: ArrayLike | None
) -> Vehicle:
    """Those arguments of `least_propellant`, if they suit the problem."""
    active, spans = np.asarray(problem.active), np.ptp(np.asarray(detach(problem.windows)), axis=1)
    if isinstance(thrusters, Thruster):
        thrusters = [thrusters if made else None for made in active]
    if not (isinstance(thrusters, Sequence) and all(isinstance(own, Thruster | None) for own in thrusters)):
        raise TypeError("thrusters must be a Thruster, or a list of a Thruster or None for each maneuver")
    engines = [own for own in thrusters if own]
    if len(thrusters) != len(active) or not engines:
        raise ValueError(
            f"thrusters must have an entry for each of the {len(active)} maneuvers, and not all None"
        )
    if problem.biased:
        raise ValueError(f"maneuver {problem.biased} has an aim, which only a plan of impulses can have")
    for k, (own, rule) in enumerate(zip(thrusters, problem.rules, strict=True)):
        if own and not active[k]:
            raise ValueError(f"maneuver {k + 1} is a cleanup, which is zero in the plan and cannot thrust")
        if own and rule.windowed and spans[k] == 0:
            raise ValueError(f"maneuver {k + 1} has no time to thrust: its window is empty")
    isp = engines[0].isp if isp is None else positive(isp, "isp")
    return Vehicle(positive(mass, "mass"), tuple(thrusters), isp)


def _at_the_right_events(optimizer: Optimizer, outcome: Outcome) -> Outcome:
    """A row holds a burn at some event of its kind, which after a spiral may not be the one asked for."""
    for again in (True, False):
        if outcome.status != Status.OK:
            break
        found = with_events(optimizer.layout, outcome.flown.controls)
        if np.allclose(found.times, outcome.flown.controls.times, rtol=0, atol=_SAME_EVENT):
            break
        outcome = optimizer.solve(found) if again else outcome._replace(status=Status.EVENT_NOT_FOUND)
    return outcome


@program(title="the derivative of the propellant")
def _lagrangian(
    problem: Problem,
    vehicle: Vehicle,
    tol: Scalar,
    active: tuple[bool, ...],
    controls: Controls,
    held: list[Array],
    prices: Array,
) -> Scalar:
    """The cost and the priced rows, up to a constant. The times that are `held` follow their bounds."""

    def value(problem: Problem, vehicle: Vehicle) -> Scalar:
        layout = Transcription(problem, vehicle, tol, active)
        layout.propagator = dataclasses.replace(layout.propagator, stm=False)
        values = flown_with(layout, layout.confined(controls, *held)).values
        lower, upper = layout.nodes.limits()[..., 0]
        of_goals = prices[: len(lower)]
        return values[-1] + prices @ values[:-1] - of_goals @ jnp.where(of_goals > 0, upper, lower)

    return by_forward_mode(value, problem, vehicle)
