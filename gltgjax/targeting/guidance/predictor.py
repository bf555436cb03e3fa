"""The on-board prediction: the rest of the flight with finite burns, its miss and Γ = H Γx."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import Scalar, State, angles
from gltgjax.forces.legs import body_state
from gltgjax.forces.thrust import Thrust, thrust_axes
from gltgjax.targeting.constraints import Ending
from gltgjax.targeting.guidance.burn import fly_burn
from gltgjax.targeting.guidance.schedule import Schedule
from gltgjax.targeting.guidance.vehicle import Vehicle
from gltgjax.targeting.householder import product
from gltgjax.targeting.model import Model

_IMPULSIVE = 1e-3  # s: the turning columns of a shorter burn are taken as those of an impulse


class Prediction(NamedTuple):
    """The miss in tolerances, and its derivative with respect to a change of the schedule."""

    miss: Float[Array, " rows"]
    jacobian: Float[Array, "rows controls"]
    status: Int[Array, ""]


def predict(
    model: Model, vehicle: Vehicle, now: Scalar, x: State, burn: Array, schedule: Schedule, tol: Scalar
) -> Prediction:
    """Fly `schedule` from the state `x` at `now`. The stages before number `burn` are gone already."""
    problem, goals = model
    burns, flows = len(schedule.ignitions), vehicle.flows
    cutoffs = schedule.cutoffs(flows)
    end = jnp.where(goals.ending == Ending.BURN, cutoffs[-1], schedule.end_time)
    times = jnp.concatenate([now[None], jnp.stack([schedule.ignitions, cutoffs], axis=1).ravel(), end[None]])
    moves, end_moves = _moves(schedule, flows, goals.ending)

    def arc(past: tuple[Array, Array, Array], number: Array) -> tuple[tuple[Array, Array, Array], None]:
        """A coast for even numbers and a burn for odd ones, so that one flight is traced for both."""
        y, gamma, status = past
        k, firing = jnp.minimum(number // 2, burns - 1), number % 2 == 1
        alpha, beta = angles(schedule.directions[k])
        newtons, duration = firing * vehicle.thrust_n[k], times[number + 1] - times[number]
        thrust = Thrust(newtons, vehicle.isp[k], alpha, beta, mass=y[6], t0=problem.t0, start=times[number])
        flown = fly_burn(problem.force, thrust, y[:6], duration, tol)

        by_alpha, by_beta, _, by_ignition, by_cutoff = flown.gamma.T
        brief = (duration < _IMPULSIVE) | ~firing
        kick = jnp.pad(thrust_axes(alpha, beta)[1:], ((0, 0), (3, 1))) * vehicle.exhaust_speeds[k] / y[6]
        turn = jnp.stack([by_alpha / jnp.cos(beta), by_beta]) / jnp.where(brief, 1.0, schedule.propellant[k])
        own = jnp.vstack([by_ignition + by_cutoff, by_cutoff / flows[k], jnp.where(brief, kick, turn)])
        onward = product(flown.stm, gamma) + firing * product(own.T, moves[k])

        # A stage that takes its unburnt propellant along leaves the same mass however long it burnt.
        staging = firing & (k >= burn)
        dumps = staging & vehicle.dumps[k]
        tank = vehicle.tanks[k] - jnp.sum(schedule.propellant * vehicle.shared[k] * (jnp.arange(burns) < k))
        mass = jnp.where(dumps, y[6] - tank, flown.state[6]) - staging * vehicle.dry[k]
        onward = onward.at[6].set(jnp.where(dumps, gamma[6], onward[6]))
        return (flown.state.at[6].set(mass), onward, then(status, flown.status)), None

    begin = (jnp.append(x, vehicle.mass), jnp.zeros((7, 4 * burns + 1)), jnp.int32(Status.OK))
    (y, gamma, status), _ = jax.lax.scan(arc, begin, jnp.arange(2 * burns + 1))

    body, body_rate = jax.jvp(
        lambda t: body_state(problem.force, goals.body, problem.t0, t), (end,), (jnp.ones(()),)
    )
    pull = problem.force.acceleration(problem.force.scene(problem.t0, end), y[:6])
    rate = jnp.concatenate([y[3:6], pull]) - body_rate
    values, slopes, by_time = goals.linearised(end, y[:6] - body)
    jacobian = product(slopes, gamma[:6]) + jnp.outer(product(slopes, rate) + by_time, end_moves)
    miss = goals.difference(values) / goals.tolerances
    broken = first_failure((~jnp.isfinite(jacobian.sum() + miss.sum()), Status.NOT_FINITE))
    status = then(then(status, goals.undefined(y[:6] - body)), broken)
    return Prediction(miss, jacobian / goals.tolerances[:, None], status)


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
