"""The on-board prediction: the rest of the flight with finite burns, its miss and Γ = H Γx."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gltgjax.core.linalg import apply, matmul
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import Scalar, State, angles
from gltgjax.forces.thrust import Thrust
from gltgjax.guidance.burn import fly_burns
from gltgjax.guidance.schedule import Schedule
from gltgjax.guidance.vehicle import Vehicle
from gltgjax.targeting.constraints import Constraints, Ending
from gltgjax.targeting.problem import Problem
from gltgjax.trajectory.adaptive import Adaptive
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
    model: Model, vehicle: Vehicle, now: Scalar, x: State, burn: Array, schedule: Schedule, tol: Scalar
) -> Prediction:
    """Fly `schedule` from the state `x` at `now`. The stages before number `burn` are gone already."""
    (problem, goals), burns, flows = model, len(schedule.ignitions), vehicle.flows
    cutoffs, propagator = schedule.cutoffs(flows), Adaptive(problem.force, problem.t0, tol)
    end = jnp.where(goals.ending == Ending.BURN, cutoffs[-1], schedule.end_time)
    times = jnp.concatenate([now[None], jnp.stack([schedule.ignitions, cutoffs], axis=1).ravel(), end[None]])
    moves, end_moves = _moves(schedule, flows, goals.ending)

    # A stage that takes its unburnt propellant along leaves the same mass however long it burnt.
    staging = jnp.arange(burns) >= burn
    dumps = staging & vehicle.dumps
    tanks = vehicle.tanks - apply(jnp.tril(vehicle.shared, -1), schedule.propellant)
    lost = jnp.where(dumps, tanks, schedule.propellant) + staging * vehicle.dry
    masses = vehicle.mass - jnp.append(0.0, jnp.cumsum(lost))

    def thrust_on(arc: Array) -> Thrust:
        """Even arcs are coasts, and odd ones burns."""
        k = jnp.minimum(arc // 2, burns - 1)
        engine = arc % 2 * vehicle.thrust_n[k], vehicle.isp[k], *angles(schedule.directions[k])
        return Thrust(*engine, mass=masses[arc // 2], t0=problem.t0, start=times[arc])

    thrusts = jax.vmap(thrust_on)(jnp.arange(2 * burns + 1))
    flown = fly_burns(propagator, thrusts, x, times)

    def through_burn(gamma: Array, k: Array) -> tuple[Array, None]:
        """Carry Γx through a burn, which adds its own columns, and through the coast after it."""
        arc = 2 * k + 1
        alpha, beta = thrusts.alpha[arc], thrusts.beta[arc]
        by_alpha, by_beta, _, by_ignition, by_cutoff = flown.gamma[arc].T
        brief = times[arc + 1] - times[arc] < _IMPULSIVE
        kick = (
            jnp.pad(horizon_axes(alpha, beta)[1:], ((0, 0), (3, 1))) * vehicle.exhaust_speeds[k] / masses[k]
        )
        turn = jnp.stack([by_alpha / jnp.cos(beta), by_beta]) / jnp.where(brief, 1.0, schedule.propellant[k])
        own = jnp.vstack([by_ignition + by_cutoff, by_cutoff / flows[k], jnp.where(brief, kick, turn)])
        onward = matmul(flown.stm[arc], gamma) + matmul(own.T, moves[k])
        return matmul(flown.stm[arc + 1], onward.at[6].set(jnp.where(dumps[k], gamma[6], onward[6]))), None

    gamma = jax.lax.scan(through_burn, jnp.zeros((7, 4 * burns + 1)), jnp.arange(burns))[0]
    x, body = flown.state[-1, :6], propagator.body(goals.body, end[None])
    rate = jnp.concatenate([x[3:], problem.force.acceleration(problem.force.scene(problem.t0, end), x)])
    rows = goals.pick(goals.catalogue.measure(end[None], x[:, None] - body[:6], True))
    assert rows.slopes is not None
    by_end = apply(rows.slopes, rate[:, None] - body[3:]) + rows.rates
    jacobian = (matmul(rows.slopes[..., 0], gamma[:6]) + by_end * end_moves) / goals.tolerances
    miss = (goals.difference(rows.values) / goals.tolerances)[:, 0]
    broken = first_failure((~jnp.isfinite(jacobian.sum() + miss.sum()), Status.NOT_FINITE))
    return Prediction(
        miss, jacobian, functools.reduce(then, [*flown.status, goals.undefined(rows)[0], broken])
    )


def _moves(schedule: Schedule, flows: Array, ending: Array) -> tuple[Float[Array, "burns 4 controls"], Array]:
    """How the controls change each burn's ignition and vector of propellant, and the end time."""
    burns = len(flows)
    each, follows = jnp.eye(4 * burns + 1), schedule.follows(flows)
    cutoff, moves = jnp.zeros(4 * burns + 1), []
    for k in range(burns):
        ignition, vector = each[k] + follows[k] * cutoff, each[burns + 1 + 3 * k :][:3]
        moves.append(jnp.vstack([ignition, vector]))
        cutoff = ignition + vector[0] / flows[k]
    return jnp.stack(moves), jnp.where(ending == Ending.BURN, cutoff, each[burns] * (ending != Ending.FIXED))
