"""How a dispersed flight ends, and what is measured there."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from gltgjax.core.autodiff import detach
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State, dot, norm
from gltgjax.forces.base import Force
from gltgjax.forces.legs import body_state
from gltgjax.propagation.coast import Coast, coast
from gltgjax.propagation.events import Event
from gltgjax.targeting.posing import B_PLANE_GOALS
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.target import Target
from gltgjax.twobody.bplane import geometry
from gltgjax.twobody.geodetic import altitude
from gltgjax.uncertainty.statistics import impact_radius

_THERE = 1e-6  # km; a flight this near to its event, along the way, need not be moved
_MAX_STEPS = 100_000


def ends_at_periapsis(target: Target) -> bool:
    return target.ending == "periapsis" or (target.at is None and "periapsis_time" in target.goals)


def is_flyby(target: Target) -> bool:
    return ends_at_periapsis(target) or bool(target.goals.keys() & B_PLANE_GOALS)


def b_plane(target: Target, t: ArrayLike, x: State) -> Float[Array, "3"]:
    """The osculating B·T, B·R and time of periapsis of the state `x` about the target body."""
    plane = geometry(x, target.mu, pole=target.pole)
    return jnp.stack([plane.b_dot_t, plane.b_dot_r, t + plane.time_to_periapsis])


def grazing_radius(target: Target, x: State) -> Scalar:
    """The length of B below which a hyperbola of the energy of `x` hits the target body."""
    return impact_radius(target.mu, target.radius, jnp.sqrt(dot(x[3:], x[3:]) - 2 * target.mu / norm(x[:3])))


def about_target(problem: Problem, t: ArrayLike, x: State) -> State:
    return x - body_state(problem.force, problem.target.body, problem.t0, t)


def fly_on(
    problem: Problem,
    force: Force,
    x: State,
    start: Scalar,
    end: Scalar,
    tol: Scalar,
    *,
    to_event: ArrayLike = False,
) -> Coast:
    """Coast under `force` from `start` to `end`.

    With `to_event`, which may be traced, go instead to the target's periapsis or entry if it has
    one: backwards if that is past, and for at most as long as from the problem's start to `end`.
    """
    target, event = problem.target, None
    past = _past_periapsis if ends_at_periapsis(target) else _past_entry if target.ending == "entry" else None
    searching = jnp.array(False)
    if past is not None and to_event is not False:
        beyond = detach(past(target, about_target(problem, start, x)))
        searching = (jnp.abs(beyond) > _THERE) & to_event
        reach = jnp.where(searching, -jnp.sign(beyond) * (detach(end) - problem.start), 0.0)
        end = jnp.where(to_event, start + reach, end)
        event = Event(jax.tree_util.Partial(_while, searching, _Past(past, target)), 1, target.body)
    elif to_event is not False:
        end = jnp.where(to_event, start, end)

    arc = coast(force, x, problem.t0, start, end, tol=tol, until=event, max_steps=_MAX_STEPS)
    unseen = Status.NO_ENTRY if target.ending == "entry" else Status.EVENT_NOT_FOUND
    status = jnp.where(
        arc.status == Status.EVENT_NOT_FOUND, jnp.where(searching, unseen, Status.OK), arc.status
    )
    return arc._replace(status=status.astype(jnp.int32))


class _Past(eqx.Module):
    function: Callable[[Target, State], Scalar] = eqx.field(static=True)
    target: Target


def _while(searching: Bool[Array, ""], past: _Past, t: Scalar, x: State) -> Scalar:
    return jnp.where(searching, past.function(past.target, x), 1.0)


def _past_periapsis(target: Target, x: State) -> Scalar:
    return dot(x[:3], x[3:]) / norm(x[3:])


def _past_entry(target: Target, x: State) -> Scalar:
    return target.goals["altitude"] - altitude(x[:3], target.radius, target.flattening)
