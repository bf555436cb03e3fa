"""The on-board prediction: the rest of the flight with finite burns, its miss and Γ = H Γx."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gltgjax.core.linalg import apply, matmul
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import Scalar, State, angles
from gltgjax.forces.powered import INERTIAL, Firing
from gltgjax.goals.constraints import Constraints, Ending
from gltgjax.guidance.schedule import BurnSequence
from gltgjax.guidance.vehicle import Stages
from gltgjax.targeting.problem import Problem
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory, fly
from gltgjax.trajectory.jacobian import Moves, control_jacobians
from gltgjax.twobody.flight_conditions import horizon_axes

_IMPULSIVE = 1e-3  # s: the turning columns of a shorter burn are taken as those of an impulse


class Model(NamedTuple):
    """What is known on board: a problem without its `Target`, and that target's rows as data."""

    problem: Problem
    goals: Constraints


class Prediction(NamedTuple):
    """The miss in tolerances, and its derivative with respect to a change of the schedule."""

    miss: Float[Array, " rows"]
    jacobian: Float[Array, "rows controls"]
    status: Int[Array, ""]


def predict(
    model: Model, vehicle: Stages, now: Scalar, x: State, burn: Array, schedule: BurnSequence, tol: Scalar
) -> Prediction:
    """Fly `schedule` from the state `x` at `now`. The stages before number `burn` are gone already."""
    (problem, goals), burns, flows = model, len(schedule.ignitions), vehicle.flows
    cutoffs, propagator = schedule.cutoffs(flows), Adaptive(problem.force, problem.t0, tol)
    end = jnp.where(goals.ending == Ending.BURN, cutoffs[-1], schedule.end_time)
    times = jnp.concatenate([now[None], jnp.stack([schedule.ignitions, cutoffs], axis=1).ravel(), end[None]])

    # A stage that takes its unburnt propellant along leaves the same mass however long it burnt.
    staging = jnp.arange(burns) >= burn
    dumps = staging & vehicle.dumps
    tanks = vehicle.tanks - apply(jnp.tril(vehicle.shared, -1), schedule.propellant)
    lost = jnp.where(dumps, tanks, schedule.propellant) + staging * vehicle.dry
    masses = vehicle.mass - jnp.append(0.0, jnp.cumsum(lost))

    lit = jnp.arange(2.0 * burns + 1) % 2
    of_burn = np.minimum(np.arange(2 * burns + 1) // 2, burns - 1)
    thrusts = (lit * vehicle.thrust_n[of_burn])[:, None] * schedule.directions[of_burn]
    numbers = thrusts, masses.repeat(2)[:-1], lit * flows[of_burn], times[:-1], 0 * lit + INERTIAL
    firings = jax.tree.map(lambda leaf: leaf[..., None], Firing(*numbers))
    empty = jnp.any(masses <= jnp.append(schedule.propellant, 0.0))
    times = times + jnp.where(empty, jnp.nan, 0.0)
    trajectory = Trajectory(x[:, None], times[:, None], jnp.zeros((2 * burns, 3, 1)), firings=firings)
    arcs = fly(trajectory, propagator)
    rates = propagator.rates(trajectory, arcs.states)
    moves = _moves(schedule, vehicle, masses, dumps, goals.ending)
    gamma = control_jacobians(trajectory, propagator, arcs, rates, moves)[-1][0]

    body = propagator.body(goals.body, end[None])
    rows = goals.pick(goals.goal_functions.measure(end[None], arcs.states[-1] - body[:6], True))
    assert rows.jacobian is not None
    by_end = apply(rows.jacobian, rates.before[-1] - body[3:]) + rows.rates
    jacobian = (matmul(rows.jacobian, gamma)[..., 0] + by_end * moves.times[-1, :, 0]) / goals.tolerances
    miss = (goals.difference(rows.values) / goals.tolerances)[:, 0]
    broken = first_failure((~jnp.isfinite(jacobian.sum() + miss.sum()), Status.NOT_FINITE))
    statuses = (
        first_failure((empty, Status.OUT_OF_PROPELLANT)),
        arcs.failure[0],
        goals.undefined(rows)[0],
        broken,
    )
    return Prediction(miss, jacobian, functools.reduce(then, statuses))


def _moves(schedule: BurnSequence, vehicle: Stages, masses: Array, dumps: Array, ending: Array) -> Moves:
    """How a change of the schedule moves its trajectory, whose even arcs are coasts and odd ones burns."""
    burns, flows = len(dumps), vehicle.flows
    identity, follows = jnp.eye(4 * burns + 1), schedule.follows(flows)
    cutoff = mass = jnp.zeros(4 * burns + 1)
    no_turn, times, kicks, firings = jnp.zeros((3, len(identity))), [], [], []
    for k in range(burns):
        ignition, vector = identity[k] + follows[k] * cutoff, identity[burns + 1 + 3 * k :][:3]
        cutoff = ignition + vector[0] / flows[k]
        across = matmul(horizon_axes(*angles(schedule.directions[k]))[1:].T, vector[1:])
        brief = schedule.propellant[k] < _IMPULSIVE * flows[k]
        turn = (
            jnp.where(brief, 0.0, vehicle.thrust_n[k])
            / jnp.where(brief, 1.0, schedule.propellant[k])
            * across
        )
        times += [ignition, cutoff]
        kicks += [brief * vehicle.exhaust_speeds[k] / masses[k] * across, no_turn]
        firings += [
            jnp.vstack([no_turn, mass, 0 * mass]),
            jnp.vstack([turn, mass + flows[k] * ignition, 0 * mass]),
        ]
        mass = mass - jnp.where(dumps[k], 0.0, vector[0])
    times.append(jnp.where(ending == Ending.BURN, cutoff, identity[burns] * (ending != Ending.FIXED)))
    firings.append(jnp.vstack([no_turn, mass, 0 * mass]))
    return Moves(*(jnp.stack(column)[..., None] for column in (times, kicks, firings)))
