"""The planned flight, linearised: its arcs, and how each re-targeting answers a deviation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from gltgjax.core.autodiff import by_forward_mode, detach
from gltgjax.core.programs import program
from gltgjax.core.vectors import Scalar, State, dot, norm
from gltgjax.forces.base import Force
from gltgjax.propagation.coast import coast
from gltgjax.targeting.householder import decompose
from gltgjax.targeting.loop import solve
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.uncertainty.ending import about_target, ends_at_periapsis

_LOOKOUT_RADII = 25


class Waypoints(NamedTuple):
    """States of the flight, with the end's derivatives by each, and by the parameters from there on."""

    state: Float[Array, "arcs 6"]
    onward: Float[Array, "arcs 6 6"]
    sensitivity: Float[Array, "arcs 6 parameters"]


class Nominal(NamedTuple):
    """Arc k runs from the start, or from burn k - 1, to burn k, or to the end.

    Attributes:
        transitions, sensitivities: Φ of each arc, and its end's derivative by the uncertain parameters.
        departures: The beginning of each arc.
        lookout: A time well short of a flyby, or else the end. The osculating B-plane then is a
            smooth stand-in for that at periapsis, however badly a flight is aimed.
        at_lookout, to_lookout: The point of each arc that is nearest to that time, and Φ up to it.
    """

    transitions: Float[Array, "arcs 6 6"]
    sensitivities: Float[Array, "arcs 6 parameters"]
    departures: Waypoints
    lookout: Scalar
    at_lookout: Waypoints
    to_lookout: Float[Array, "arcs 6 6"]


@program
def linearise(problem: Problem, plan: Plan, where: Callable[[Any], Any] | None, tol: Scalar) -> Nominal:
    """Fly `plan` with Φ, and with the sensitivities to the parameters that `where` picks."""
    lookout = detach(_lookout(problem, plan))
    starts, ends = jnp.append(problem.start, plan.times), jnp.append(plan.times, plan.end_time)
    middles = jnp.clip(lookout, detach(starts), detach(ends))
    halves = jnp.stack([starts, middles], 1).ravel(), jnp.stack([middles, ends], 1).ravel()
    kicks = jnp.zeros((len(starts), 2, 6)).at[:-1, 1, 3:].set(plan.dv).reshape(-1, 6)

    def fly(force: Force) -> tuple[Array, ...]:
        def half(x: State, each: tuple[Array, ...]) -> tuple[State, tuple[Array, ...]]:
            arc = coast(force, x, problem.t0, each[0], each[1], stm=True, tol=tol, wrt=where)
            assert arc.stm is not None
            slope = jnp.zeros((6, 0)) if arc.sensitivity is None else arc.sensitivity
            return arc.state + each[2], (x, arc.stm, slope)

        return jax.lax.scan(half, problem.x0, (*halves, kicks))[1]

    states, stms, slopes = by_forward_mode(fly, problem.force)
    transitions, sensitivities = stms[1::2] @ stms[::2], stms[1::2] @ slopes[::2] + slopes[1::2]

    def earlier(later: tuple[Array, Array], arc: tuple[Array, Array]) -> tuple[Any, Any]:
        both = later[0] @ arc[0], later[0] @ arc[1] + later[1]
        return both, both

    nothing = jnp.eye(6), jnp.zeros_like(slopes[0])
    points = (states, *jax.lax.scan(earlier, nothing, (stms, slopes), reverse=True)[1])
    departures, at_lookout = (Waypoints(*(each[half::2] for each in points)) for half in (0, 1))
    return Nominal(transitions, sensitivities, departures, lookout, at_lookout, stms[::2])


def _lookout(problem: Problem, plan: Plan) -> Scalar:
    if not ends_at_periapsis(problem.target):
        return plan.end_time
    r, v = norm(plan.state[:3]), plan.state[3:]
    v_inf = jnp.sqrt(dot(v, v) - 2 * problem.target.mu / r)
    return plan.end_time - jnp.fmin(_LOOKOUT_RADII * r / v_inf, (plan.end_time - plan.times[0]) / 4)


def active_at(problem: Problem, burn: ArrayLike) -> Bool[Array, " burns"]:
    """The burns that are solved for before `burn`: itself, and the later ones that are not cleanups."""
    index = jnp.arange(len(problem.active))
    return (index == burn) | ((index > burn) & problem.active)


def solved_alone(problem: Problem) -> Bool[Array, " burns"]:
    """Whether each burn is, in its turn, the only one solved for, with a fixed time and a free size."""
    planned_later = jnp.cumsum(problem.active[::-1])[::-1] - problem.active
    return (
        (planned_later == 0)
        & (problem.windows[:, 0] == problem.windows[:, 1])
        & jnp.isnan(problem.magnitudes)
    )


def miss_partials(problem: Problem, plan: Plan, nominal: Nominal) -> Float[Array, "burns rows 6"]:
    """The derivative of the miss, in tolerances, by the state at each burn. A free end time follows."""
    target = problem.target
    slopes = target.jacobian(plan.end_time, plan.state) / target.tolerances[:, None]
    if target.free_end:
        x = plan.state - about_target(problem, plan.end_time, jnp.zeros(6))
        rate = jnp.concatenate([x[3:], problem.force(problem.t0 + plan.end_time, x)])

        def miss(t: Scalar, x: State) -> Array:
            return target.miss(t, about_target(problem, t, x))

        by_time = jax.jvp(miss, (plan.end_time, x), (jnp.ones(()), rate))[1]
        slopes -= jnp.outer(by_time, by_time @ slopes) / (by_time @ by_time)
    return slopes @ nominal.departures.onward[1:]


def gains(
    problem: Problem, plan: Plan, nominal: Nominal, tol: Scalar, *, alone: bool
) -> Float[Array, "burns burns 4 6"]:
    """[k, j] is the change of burn j's time and vector for a deviation that is known before burn k.

    A burn that is `solved_alone` takes the least correction. Unless all are `alone`, the others
    take the derivative of the least-delta-v solution.
    """
    burns = len(plan.times)
    partials = miss_partials(problem, plan, nominal)
    least = -jax.vmap(lambda rows: decompose(rows[:, 3:]).inverse @ rows)(partials)
    result = jnp.eye(burns)[:, :, None, None] * jnp.pad(least, ((0, 0), (1, 0), (0, 0)))[:, None]
    if alone:
        return result

    def joint(k: Array) -> Array:
        opens = jnp.maximum(problem.windows[k, 0], jnp.append(problem.start, plan.times)[k])
        back = by_forward_mode(
            lambda f: coast(f, plan.states[k], problem.t0, plan.times[k], opens, stm=True, tol=tol),
            problem.force,
        )

        def controls(x: State) -> Array:
            again = solve(problem.resumed(opens, x, active_at(problem, k)), guess=plan, tol=tol)
            return jnp.column_stack([again.times, again.dv]) * active_at(problem, k)[:, None]

        return jax.jacfwd(controls)(back.state) @ back.stm

    return jnp.where(
        solved_alone(problem)[:, None, None, None], result, jax.lax.map(joint, jnp.arange(burns))
    )
