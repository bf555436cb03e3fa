"""Dispersed flights on one mesh, re-targeted from the nominal's Jacobian.

This serves the usual corrections: each is solved alone, at a fixed time, for three goals. The samples
are on the last axis throughout, and one that cannot be vouched for is left to the adaptive path.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gltgjax.core.autodiff import detach, tangent_of
from gltgjax.core.programs import batch_program
from gltgjax.core.status import Status, first_failure, then
from gltgjax.propagation.batch.kernel import Vary, fly
from gltgjax.uncertainty.broyden import apply, broyden, invert
from gltgjax.uncertainty.course import Aiming, Course
from gltgjax.uncertainty.draws import Draws
from gltgjax.uncertainty.ending import (
    about_target,
    b_plane,
    ends_at_periapsis,
    fly_on,
    grazing_radius,
)
from gltgjax.uncertainty.samples import Samples

_PREVIEW_EXCESS = 1e4  # a flight that only previews the miss between burns may be this much less accurate


@batch_program
def fly_chunk(course: Course, draws: Draws) -> Samples:
    """The flights of some samples. It has no derivatives: `replay_chunk` supplies them."""
    return _Chunk(course, draws).fly(None)


def replay_chunk(course: Course, draws: Draws, commanded: Float[Array, "burns 3 samples"]) -> Samples:
    """The same flights from their solved burns, with first derivatives in forward mode."""
    return _Chunk(course, draws).fly(commanded)


class _Chunk:
    def __init__(self, course: Course, draws: Draws) -> None:
        self.course, self.draws = course, draws
        self.problem, self.errors, self.target = course.problem, course.errors, course.problem.target
        self.end = len(course.times) - 1
        self.truth: Vary = None
        if self.errors.where is not None:
            values = jax.vmap(lambda z: self.errors.varied(self.problem.force, z), -1, -1)(draws.parameters)
            self.truth = (self.errors.where, values)

    def fly(self, solved: Array | None) -> Samples:
        course, draws, target = self.course, self.draws, self.target
        x0 = self.problem.x0[:, None] + apply(self.errors.start.inertial_root(self.problem.x0), draws.start)
        each = (
            *(course.burns, course.lookouts, course.aiming, solved),
            *(*self.errors.of_burns(len(course.burns)), draws.knowledge, draws.execution),
        )
        begin = (x0, jnp.zeros_like(course.burns[0]), jnp.zeros(x0.shape[1], jnp.int32))
        (_, _, status), (*burned, seen, planes) = jax.lax.scan(self.burn, begin, each)
        end_time, state, arrival = self.arrive(seen[-1])
        status = then(status, arrival)
        radius = None
        if planes is not None:
            planes = planes.at[-1].set(jax.vmap(b_plane, (None, 0, -1), -1)(target, end_time, state))
            radius = jax.vmap(grazing_radius, (None, -1))(target, state)
        achieved = jax.vmap(target.achieved, (0, -1), -1)(end_time, state)
        times = jnp.broadcast_to(course.times[course.burns, None], (len(course.burns), len(status)))
        flown = (times, *burned, end_time, state, achieved, planes, radius)
        usable = (status == Status.OK) | (status == Status.IMPACT)
        return Samples(status, x0, *jax.tree.map(lambda leaf: jnp.where(usable, leaf, jnp.nan), flown))

    def burn(self, past: tuple[Array, ...], each: tuple[Any, ...]) -> tuple[Any, Any]:
        (x, previous, status), course = past, self.course
        stop, lookout, aiming, solved, knowledge, gates, of_knowledge, of_execution = each
        x, excess, lowest = self.coast(x, previous, stop, self.truth)
        estimate = x
        if self.errors.knowledge:
            estimate += apply(jax.vmap(knowledge.inertial_root, -1, -1)(x), of_knowledge)
        if solved is None:
            commanded, aimed = self.aim(estimate, stop, lookout, aiming)
        else:
            commanded, aimed = self.follow(estimate, stop, solved), jnp.array(True)
        dv = gates.fly(commanded, of_execution) if self.errors.execution else commanded
        after = x.at[3:].add(dv)
        seen, later_excess, later_lowest = self.coast(after, stop, lookout, self.truth)
        last = stop == course.burns[-1]
        sound = (excess <= 1) & (lowest >= 0) & ~(last & (later_lowest < 0))
        sound &= later_excess <= jnp.where(last, 1, _PREVIEW_EXCESS)
        status = then(status, first_failure((~sound, Status.OVER_TOLERANCE), (~aimed, Status.NOT_CONVERGED)))
        plane = None
        if aiming.plane is not None:
            plane = self.measure(lambda t, x: b_plane(self.target, t, x), lookout, seen)
            plane += aiming.plane.correction(seen)
            plane += aiming.plane.by_parameters * self.errors.sigmas @ self.draws.parameters
        return (after, stop, status), (x, estimate, commanded, dv, seen, plane)

    def aim(self, estimate: Array, stop: Array, lookout: Array, aiming: Aiming) -> tuple[Array, Array]:
        def miss(dv: Array, early: Array) -> tuple[Array, Array]:
            last = jnp.where(early, lookout, self.end)
            x, excess, _ = self.coast(estimate.at[3:].add(dv), stop, last, None)
            offset = jnp.where(last == self.end, 0.0, aiming.miss.correction(x))
            return self.measure(self.target.miss, last, x) + offset, (excess <= 1) & (last == self.end)

        guess = aiming.dv[:, None] + apply(aiming.gain, estimate - aiming.state[:, None])
        return broyden(miss, guess, aiming.inverse)

    def follow(self, estimate: Array, stop: Array, solved: Array) -> Array:
        """`solved`, with the derivative that the implicit function theorem gives it."""

        def miss(chunk: "_Chunk", x: Array, dv: Array) -> Array:
            return chunk.measure(
                chunk.target.miss, self.end, chunk.coast(x.at[3:].add(dv), stop, self.end, None)[0]
            )

        fixed = _Chunk(detach(self.course), self.draws)

        def column(seed: Array) -> Array:
            along = jnp.broadcast_to(seed[:, None], solved.shape)
            return jax.jvp(lambda dv: miss(fixed, detach(estimate), dv), (solved,), (along,))[1]

        inverse = invert(jnp.swapaxes(jax.lax.map(column, jnp.eye(3)), 0, 1))
        return solved - apply(inverse, tangent_of(miss(self, estimate, solved)))

    def arrive(self, seen: Array) -> tuple[Array, Array, Array]:
        """Fly the truth from the last burn's lookout to its end: the time, the state and a status."""
        course, problem, lookout = self.course, self.problem, self.course.lookouts[-1]
        x, excess, lowest = self.coast(seen, lookout, self.end, self.truth)
        trusted = excess <= 1
        if not (self.errors.after_aiming and ends_at_periapsis(self.target)):
            status = first_failure((~trusted, Status.OVER_TOLERANCE), (lowest < 0, Status.IMPACT))
            return jnp.full(status.shape, course.times[-1]), x - course.origins[-1, :, None], status

        def own_periapsis(x: Array, start: Array, normal: Array) -> tuple[Array, ...]:
            truth = self.errors.true_force(problem.force, normal)
            arc = fly_on(problem, truth, x, start, course.times[-1], course.tol, to_event=True)
            status = first_failure((~arc.ok, arc.status), (arc.lowest < 0, Status.IMPACT))
            return arc.time, about_target(problem, arc.time, arc.state), status

        starts = jnp.where(trusted, x, seen), jnp.where(trusted, course.times[-1], course.times[lookout])
        time, state, status = jax.vmap(own_periapsis, -1, -1)(*starts, self.draws.parameters)
        return (
            time,
            state,
            first_failure((status != Status.OK, status), (trusted & (lowest < 0), Status.IMPACT)),
        )

    def coast(self, x: Array, first: Any, last: Any, vary: Vary) -> tuple[Array, Array, Array]:
        return fly(self.problem.force, self.course.table, x, first, last, vary=vary)

    def measure(self, function: Callable[[Array, Array], Array], stop: Any, x: Array) -> Array:
        return jax.vmap(function, (None, -1), -1)(
            self.course.times[stop], x - self.course.origins[stop, :, None]
        )
