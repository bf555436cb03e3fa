"""One dispersed flight with adaptive steps and the whole GLTG loop before each burn.

This serves any problem, and the samples that the shared mesh cannot vouch for.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gltgjax.core.autodiff import detach
from gltgjax.core.programs import program
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import Scalar, State
from gltgjax.targeting.loop import solve
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.uncertainty.draws import Draws
from gltgjax.uncertainty.ending import about_target, b_plane, fly_on, grazing_radius, is_flyby
from gltgjax.uncertainty.errors import Errors, Gates, Spread
from gltgjax.uncertainty.nominal import active_at
from gltgjax.uncertainty.samples import Samples


def fly_sample(
    problem: Problem, plan: Plan, errors: Errors, draws: Draws, tol: Scalar, *, windows: bool
) -> Samples:
    """The flight of one sample's `draws`. `windows` says that some burn's time is free."""
    target, burns = problem.target, len(problem.active)
    truth = errors.true_force(problem.force, draws.parameters)
    x0 = problem.x0 + errors.start.inertial_root(problem.x0) @ draws.start

    def flight_after(k: Array, x: State, aimed: Plan) -> tuple[State, Scalar, Array]:
        """The true flight from burn k through the later burns as they now stand, and on to the event."""

        def arc(past: tuple[State, Scalar, Array], j: Array) -> tuple[tuple[State, Scalar, Array], Array]:
            x, t, status = past
            made = (j > k) & (j < burns)
            end = jnp.where(j < burns, jnp.where(made, aimed.times[j], t), aimed.end_time)
            flown = fly_on(problem, truth, x, t, end, tol, to_event=j > burns)
            x = flown.state.at[3:].add(jnp.where(made, aimed.dv[j], 0.0))
            return (x, flown.time, then(status, flown.status)), flown.lowest

        begin = (x, aimed.times[k], jnp.int32(Status.OK))
        (x, t, status), lowest = jax.lax.scan(arc, begin, jnp.arange(1, burns + 2))
        hits = (k == burns - 1) & (lowest.min() < 0) & (target.ending != "entry")
        return (
            about_target(problem, t, x),
            t,
            first_failure((status != Status.OK, status), (hits, Status.IMPACT)),
        )

    def burn(past: tuple[Any, ...], each: tuple[Array, Spread, Gates, Array, Array]) -> tuple[Any, Any]:
        (x, t, guess), (k, knowledge, gates, of_knowledge, of_execution) = past, each
        # The guess only starts the loop; the planned time is part of the problem, and has a derivative.
        due = plan.times[k]
        arc = fly_on(problem, truth, x, t, due, tol)
        estimate = arc.state + knowledge.inertial_root(arc.state) @ of_knowledge
        opens, known = due, estimate
        if windows:
            opens = jnp.maximum(problem.windows[k, 0], t)
            known = fly_on(problem, problem.force, estimate, due, opens, tol).state
        aimed = solve(problem.resumed(opens, known, active_at(problem, k)), guess=guess, tol=tol)
        if windows:
            arc = fly_on(problem, truth, x, t, aimed.times[k], tol)
        dv = gates.fly(aimed.dv[k], of_execution)
        x = arc.state.at[3:].add(dv)
        end, end_time, arrival = flight_after(k, x, aimed)
        # The errors of earlier burns may leave the later ones more goals than they can meet.
        best_effort = (aimed.status == Status.OVERDETERMINED) & (k > 0)
        status = first_failure(
            (arc.lowest < 0, Status.IMPACT),
            (~arc.ok, arc.status),
            (~aimed.ok & ~best_effort, aimed.status),
            (k == burns - 1, arrival),
        )
        complete = arc.ok & (arc.lowest >= 0) & (aimed.ok | best_effort)
        plane = b_plane(target, end_time, end) if is_flyby(target) else None
        record = (
            status,
            complete,
            aimed.times[k],
            arc.state,
            estimate,
            aimed.dv[k],
            dv,
            end_time,
            end,
            plane,
        )
        return (x, aimed.times[k], detach((aimed.times, aimed.dv, aimed.end_time))), record

    begin = (x0, problem.start, detach((plan.times, plan.dv, plan.end_time)))
    each: Any = (jnp.arange(burns), *errors.of_burns(burns), draws.knowledge, draws.execution)
    statuses, complete, *burned, end_times, ends, planes = jax.lax.scan(burn, begin, each)[1]
    status = statuses[jnp.argmax(statuses != Status.OK)]
    achieved = target.achieved(end_times[-1], ends[-1])
    radius = grazing_radius(target, ends[-1]) if is_flyby(target) else None
    flown = (*burned, end_times[-1], ends[-1], achieved, planes, radius)
    usable = jnp.all(complete) & ((status == Status.OK) | (status == Status.IMPACT))
    return Samples(status, x0, *jax.tree.map(lambda leaf: jnp.where(usable, leaf, jnp.nan), flown))


@program
def fly_chunk(shared: tuple[Problem, Plan, Errors, Scalar, bool], draws: Draws) -> Samples:
    """`fly_sample` for several samples, which are on the last axis of the draws and of the result."""
    problem, plan, errors, tol, windows = shared
    return jax.vmap(lambda own: fly_sample(problem, plan, errors, own, tol, windows=windows), -1, -1)(draws)
