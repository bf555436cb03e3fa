"""The flight through the impulses, with Φ and the closed-form Γx."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.status import Status, then
from gltgjax.core.vectors import Scalar, State, norm
from gltgjax.forces.legs import body_state
from gltgjax.propagation.coast import DEFAULT_TOL, coast
from gltgjax.targeting.constraints import Constraints, Ending
from gltgjax.targeting.controls import Controls, join, split
from gltgjax.targeting.householder import product
from gltgjax.targeting.problem import Problem

Coaster = Callable[[State, Scalar, Scalar], tuple[State, Array, Scalar, Array]]
"""Flies a state from one time to another; gives the state, Φ, the least height and a status."""


class Flown(NamedTuple):
    """A flight through K impulses.

    Attributes:
        state: The state at `end_time`, about the target body.
        states: The state just before each burn, about the centre of its time.
        transitions: Φ of each coast between the start, the burns and the end.
        stm: Φ from the start to the end.
        gamma: Γx, the derivative of `state` with respect to the K burn times, the end time and the
            3K components of delta-v, in that order. Where the goals apply just after the last
            burn, the end moves with that burn and has a column of zeros, as it has if it is fixed.
        lowest: The least height (km) above any body.
        dip: How far (km) the coast after the last burn sinks below both of its ends.
        paces: The time (s) in which the motion changes much, at each burn and at the end.
    """

    state: State
    end_time: Scalar
    states: Float[Array, "burns 6"]
    transitions: Float[Array, "burns+1 6 6"]
    stm: Float[Array, "6 6"]
    gamma: Float[Array, "6 4*burns+1"]
    lowest: Scalar
    dip: Scalar
    paces: Float[Array, " burns+1"]
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK


def fly(
    problem: Problem,
    times: ArrayLike,
    dv: ArrayLike,
    end_time: ArrayLike | None = None,
    *,
    tol: ArrayLike = DEFAULT_TOL,
) -> Flown:
    """Fly the burns `dv` at `times`, as they are given. Not jitted; differentiable forwards only.

    `end_time` defaults to the target's own. It is ignored where the goals apply just after the
    last burn, and needed where the target leaves it free.
    """
    target, burns = problem.target, len(problem.active)
    if end_time is None and target.free_end:
        raise ValueError(f"the flight ends at {target.ending}, whose time is free, so end_time is needed")
    goals = target.constraints()
    end = goals.end_time if end_time is None else as_float(end_time)
    controls = join(jnp.append(as_shape(times, (burns,), "times"), end), as_shape(dv, (burns, 3), "dv"))
    return through_burns(problem, goals, controls, integrator(problem, tol))


def integrator(problem: Problem, tol: ArrayLike) -> Coaster:
    """Coasts under the problem's full force."""

    def coaster(x: State, start: Scalar, end: Scalar) -> tuple[State, Array, Scalar, Array]:
        arc = coast(problem.force, x, problem.t0, start, end, stm=True, tol=tol)
        assert arc.stm is not None
        return arc.state, arc.stm, arc.lowest, arc.status

    return coaster


def through_burns(problem: Problem, goals: Constraints, controls: Controls, coaster: Coaster) -> Flown:
    """The core of `fly`, for any way of coasting."""
    moments, dv = split(controls)
    burns, force = len(dv), problem.force
    at_burn = goals.ending == Ending.BURN
    moments = moments.at[-1].set(jnp.where(at_burn, moments[-2], moments[-1]))
    kicks = jnp.pad(dv, ((0, 1), (3, 0)))

    def arc(past: tuple[State, Scalar, Array], now: tuple[Scalar, State]) -> tuple[tuple, tuple]:
        x, transition, lowest, status = coaster(past[0], past[1], now[0])
        return (x + now[1], now[0], then(past[2], status)), (x, transition, lowest)

    begin = (problem.x0, problem.start, jnp.int32(Status.OK))
    (_, _, status), (states, transitions, lowests) = jax.lax.scan(arc, begin, (moments, kicks))

    def surroundings(t: Scalar, x: State, kick: State) -> tuple[Array, Array, Array]:
        scene = force.scene(problem.t0, t)
        before, after = jax.vmap(force.acceleration, (None, 0))(scene, jnp.stack([x, x + kick]))
        return before, after, jnp.min(force.heights(scene, x), initial=jnp.inf)

    before, after, heights = jax.vmap(surroundings)(moments, states, kicks)

    def origin(t: Scalar) -> State:
        return body_state(force, goals.body, problem.t0, t)

    if goals.timed:
        state, rate = states[-1] - origin(moments[-1]), jnp.zeros(6)
    else:
        body, body_rate = jax.jvp(origin, (moments[-1],), (jnp.ones(()),))
        state, rate = states[-1] - body, jnp.concatenate([states[-1, 3:], before[-1]]) - body_rate

    # A later burn changes the state by [−Δv; 0], plus the jump of any force that depends on velocity.
    # Where the end moves with the burn, the end's rate [v⁺; g] adds to that, which gives [v⁻; g].
    by_time: list[Array] = []
    by_dv: list[Array] = []
    stm = transitions[-1]
    for k in reversed(range(burns)):
        by_time.insert(0, product(stm, jnp.concatenate([-dv[k], before[k] - after[k]])))
        by_dv.insert(0, stm[:, 3:])
        stm = product(stm, transitions[k])
    by_time[-1] += jnp.where(at_burn, rate, 0.0)
    by_time.append(jnp.where(at_burn | (goals.ending == Ending.FIXED), 0.0, rate))
    gamma = jnp.concatenate([jnp.stack(by_time, axis=1), *by_dv], axis=1)

    last = jnp.max(jnp.where(problem.active, jnp.arange(burns), 0))
    sunk = jnp.min(jnp.where(jnp.arange(burns + 1) > last, lowests, jnp.inf))
    dip = jnp.where(jnp.isfinite(sunk), jnp.minimum(heights[last], heights[-1]) - sunk, 0.0)
    relative = jax.lax.stop_gradient(states.at[-1].set(state).T)
    r, v, pull = norm(relative[:3]), norm(relative[3:]), norm(jax.lax.stop_gradient(before).T)
    paces = jnp.minimum(r / v, jnp.sqrt(r / pull))
    return Flown(state, moments[-1], states[:-1], transitions, stm, gamma, lowests.min(), dip, paces, status)
