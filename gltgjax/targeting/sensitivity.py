"""The derivative of a solution, by the implicit function theorem on its optimality conditions."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from gltgjax.core.adjoint import moving_part
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import xp
from gltgjax.core.linalg import apply, decompose, length, matmul, transposed
from gltgjax.core.status import Status
from gltgjax.runtime.programs import program
from gltgjax.targeting.controls import Bounds, Controls, join, split
from gltgjax.targeting.shooting import Point, SampleStart, Shooting
from gltgjax.targeting.step import ALONG, binding, frame_at

_NOISE = 1e-9  # of the speed
_FLAT = 1e-8  # relative; a direction that is weaker than this does not move


def at_solution(
    shooting: Shooting, start: SampleStart, point: Point, status: Array, fully_determined: bool = False
) -> Point:
    """The corrector's best `point`, unchanged, but as a function of `shooting` and `start`.

    Its derivatives mean nothing unless `status` is OK or OVERDETERMINED. They need a propagator
    that gives Φ. `fully_determined` is as in the corrector's `Settings`.
    """
    numbers, rest = eqx.partition(point, eqx.is_inexact_array)
    return eqx.combine(
        _at_solution((shooting, start), numbers, status, fully_determined=fully_determined), rest
    )


@eqx.filter_custom_jvp
def _at_solution(
    problem: tuple[Shooting, SampleStart], point: Point, status: Array, *, fully_determined: bool
) -> Point:
    return point


@_at_solution.def_jvp
def _at_solution_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...], *, fully_determined: bool
) -> tuple[Any, Any]:
    point = _at_solution(*primals, fully_determined=fully_determined)
    at = without_noise(primals[0][0], point)
    return point, _change(primals[0], tangents[0], at, primals[2], fully_determined)


def without_noise(shooting: Shooting, point: Point) -> Point:
    """`point`, where a burn that only takes up the noise of a flyby has vanished."""
    times, dv = split(point.controls)
    noise = (length(dv, 1) < _NOISE * point.speed) & bool(shooting.nodes.waypoints)
    return point._replace(controls=join(times, xp.where(noise[:, None], 0.0, dv)))


@program(title="the derivative of the solution")
def _change(
    problem: tuple[Shooting, SampleStart], change: Any, at: Point, status: Array, fully_determined: bool
) -> Point:
    """How the solution moves with a `change` of the problem, whose leaves are None where it is zero."""
    (moving, still), controls = moving_part(problem, change), at.controls
    times, bounds = split(detach(controls))[0], detach(problem[1].bounds)
    early, late = times <= bounds.lower, times >= bounds.upper

    def flown(shift: Controls, moving: Any) -> Point:
        """The flight of the shifted controls."""
        shooting, start = eqx.combine(moving, still)
        if fully_determined:  # the solution's own Γ is all that is needed of it
            shooting = dataclasses.replace(shooting, differenced=())
        point = shooting.evaluate(start, following(controls + shift, start.bounds, early, late))
        return eqx.filter(point, eqx.is_inexact_array)

    rest = jnp.zeros_like(controls)
    point, linear = jax.linearize(flown, rest, moving)
    point = at if fully_determined else point
    frame = frame_at(
        detach(point), bounds, jnp.zeros_like(split(controls)[1]) + ALONG, jnp.array(not fully_determined)
    )
    active, held = binding(point, frame.bounded)
    axes = jnp.where(held, 0.0, frame.axes)
    fitted = (status == Status.OVERDETERMINED) & (not fully_determined)
    inverse, null, _ = decompose(jnp.where(fitted, 0.0, matmul(active.jacobian, axes)), cutoff=_FLAT)
    if fully_determined:
        return linear(-apply(axes, apply(inverse, linear(rest, change).residual)), change)
    multipliers = -apply(
        transposed(inverse), apply(transposed(axes), cost_gradient(point, bounds) / frame.unit)
    )

    def conditions(point: Point) -> tuple[Array, Array]:
        """What is zero at a solution: the residual, and the gradient along the free controls."""
        weights = jnp.where(fitted, point.residual, multipliers)
        cost = jnp.where(fitted, 0.0, cost_gradient(point, bounds) / frame.unit)
        gradient = across_sized(cost + apply(transposed(point.jacobian), weights), point.controls, bounds)
        return point.residual, apply(transposed(axes), gradient)

    respond = jax.linearize(conditions, point)[1]
    unmoved = jax.tree.map(jnp.zeros_like, moving)
    hessian = jax.vmap(lambda axis: respond(linear(axis, unmoved))[1], 1, 1)(axes)
    # The cost is of order one in the frame, so a reduced Hessian far below that is a flat minimum.
    tangent = decompose(matmul(null, matmul(hessian, null)), jnp.where(fitted, 0.0, _FLAT), _FLAT).inverse
    residual, gradient = respond(linear(rest, change))
    normal = -apply(inverse, residual)
    return linear(
        apply(axes, normal - apply(tangent, apply(null, gradient + apply(hessian, normal)))), change
    )


def following(controls: Controls, bounds: Bounds, early: ArrayLike, late: ArrayLike) -> Controls:
    """`controls`, whose fixed sizes, and whose times that are `early` or `late`, follow their bounds."""
    times, dv = split(controls)
    return join(xp.where(early, bounds.lower, xp.where(late, bounds.upper, times)), bounds.resized(dv))


def across_sized(gradient: Controls, controls: Controls, bounds: Bounds) -> Controls:
    """A `gradient` by the `controls`, without the part that would change a burn of fixed size."""
    by_times, by_dv = split(gradient)
    along = xp.where(bounds.sized[:, None], directions(split(controls)[1]), 0.0)
    return join(by_times, by_dv - along * xp.sum(along * by_dv, axis=1, keepdims=True))


def directions(dv: Array) -> Array:
    """The unit vector of each impulse; zero where there is none."""
    sizes = length(dv, 1)[:, None]
    return dv / xp.where(sizes > 0, sizes, 1.0)


def cost_gradient(point: Point, bounds: Bounds) -> Controls:
    """The gradient of the total delta-v and any penalty, by the controls."""
    times, dv = split(point.controls)
    gradient = join(xp.zeros_like(times), xp.where(bounds.sized[:, None], 0.0, directions(dv)))
    return gradient if point.penalty is None else gradient + point.penalty.gradient
