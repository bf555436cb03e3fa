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
from gltgjax.core.drivers import host_or_jit, to_device, to_host
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.runtime.programs import program
from gltgjax.runtime.watch import watching
from gltgjax.search.least_dv import least_dv
from gltgjax.search.patched import central_mu
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.solve import checked_tol, formulate
from gltgjax.thrust.cruise import cruise_first, has_cruise
from gltgjax.thrust.guesses import first_guess, spirals, with_events
from gltgjax.thrust.optimizer import ThrustOptimizer, ThrustOutcome
from gltgjax.thrust.plan import ThrustPlan, plan_of
from gltgjax.thrust.rows import flown_with
from gltgjax.thrust.thruster import MOST_SEGMENTS, Thruster
from gltgjax.thrust.transcription import Transcription
from gltgjax.thrust.vehicle import Vehicle
from gltgjax.trajectory.layout import Burns
from gltgjax.twobody.osculating import period

_SAME_EVENT = 1.0  # s
_OF_A_BURN, _OF_A_WINDOW, _OF_A_REVOLUTION = 4, 60, 6  # segments


def least_propellant(
    problem: Problem,
    thrusters: Thruster | Sequence[Thruster | None],
    mass: ArrayLike,
    *,
    isp: ArrayLike | None = None,
    tol: ArrayLike = DEFAULT_TOL,
    time_limit: float | None = None,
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
        time_limit: As in `least_dv`.

    Returns:
        The plan. A failure raises nothing. Too little thrust or time has the status INFEASIBLE.

    Raises:
        TypeError: It is called under `jit` or `vmap`.
        ValueError: A cleanup or an empty window has a thruster, or a maneuver has an aim point. Or it is
            differentiated, and low thrust leads to a flyby that another target follows.
    """
    tol = checked_tol(tol)
    if isinstance(thrusters, Sequence) and not any(thrusters):
        raise ValueError(
            f"thrusters must have an entry for each of the {len(problem.rules)} maneuvers, and not all None"
        )
    if is_traced(detach((problem, thrusters, mass, isp))):
        raise TypeError("least_propellant works under jax.grad, but not under jit or vmap")
    with watching(time_limit):
        return _least(problem, checked_vehicle(problem, Vehicle(mass, thrusters, isp=isp)), tol)


def _least(problem: Problem, vehicle: Vehicle, tol: Scalar) -> ThrustPlan:
    active = tuple(np.asarray(problem.active).tolist())
    fixed, known, host_tol = to_host(detach((problem, vehicle, tol)))
    windows = np.array(
        [
            bool(thruster) and rule.windowed
            for thruster, rule in zip(known.of_burns(active), fixed.rules, strict=True)
        ]
    )
    # Low thrust alone needs no impulses to begin from, unless it must find a body.
    seeded = np.any(active & ~windows) or any(target.is_flyby or target.free_end for target in fixed.targets)
    impulsive = to_host(least_dv(fixed, tol=tol)) if seeded else None
    if impulsive and windows.any() and not impulsive.ok:
        impulsive = None
    with host():
        optimizer = ThrustOptimizer(layout := Transcription(fixed, known, host_tol, active), [])
        guess = first_guess(layout, impulsive)
        if has_cruise(layout):
            if is_traced((problem, vehicle)):
                raise ValueError(
                    "the propellant has no derivative if low thrust leads to a flyby that another target "
                    "follows, since that thrust is solved for the flyby alone"
                )
            outcome = cruise_first(optimizer, known, guess)
        else:
            outcome = optimizer.solve(guess, spirals(layout, guess))
        outcome = _at_the_right_events(optimizer, outcome)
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


def checked_vehicle(problem: Problem, vehicle: Vehicle) -> Vehicle:
    """The `vehicle`, if it suits the problem, with each maneuver's thruster or None, and its segments."""
    active, spans = np.asarray(problem.active), np.ptp(np.asarray(detach(problem.windows)), axis=1)
    if len(thrusters := vehicle.of_burns(active.tolist())) != len(active):
        raise ValueError(
            f"thrusters must have an entry for each of the {len(active)} maneuvers, not {len(thrusters)}"
        )
    if not any(thrusters):
        return replaced(vehicle, thrusters=thrusters)
    if problem.biased:
        raise ValueError(f"maneuver {problem.biased} has an aim, which only a plan of impulses can have")
    for k, (thruster, rule) in enumerate(zip(thrusters, problem.rules, strict=True)):
        if thruster and not active[k]:
            raise ValueError(f"maneuver {k + 1} is a cleanup, which is zero in the plan and cannot thrust")
        if thruster and rule.windowed and spans[k] == 0:
            raise ValueError(f"maneuver {k + 1} has no time to thrust: its window is empty")
    divided = (
        given and replaced(given, segments=given.segments or _segments(detach(problem), k))
        for k, given in enumerate(thrusters)
    )
    return replaced(vehicle, thrusters=tuple(divided))


@host_or_jit
def _segments(problem: Problem, burn: int) -> int:
    """How many a maneuver's thrust has, unless that is given.

    Over a segment of a whole revolution, any thrust but that along the velocity would cancel itself.
    """
    if not (rule := problem.rules[burn]).windowed:
        return 1 if rule.directed else _OF_A_BURN
    mu = central_mu(*formulate(problem, np.asarray(DEFAULT_TOL)))
    revolutions = np.nan_to_num(np.ptp(problem.windows[burn]) / period(problem.x0, mu))
    return int(np.clip(_OF_A_REVOLUTION * revolutions, _OF_A_WINDOW, MOST_SEGMENTS))


def _at_the_right_events(optimizer: ThrustOptimizer, outcome: ThrustOutcome) -> ThrustOutcome:
    """Solve again, once, if a burn is at another event than the one asked for; and then fail.

    A row holds a burn at any event of its kind, and a spiral can change which one that is.
    """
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
    controls: Burns,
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
