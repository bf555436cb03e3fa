"""Derivatives of a plan, by the implicit function theorem on its optimality conditions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from gltgjax.core.autodiff import by_forward_mode, detach
from gltgjax.core.programs import program
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.targeting.controls import Controls, join, split
from gltgjax.targeting.flight import integrator
from gltgjax.targeting.householder import decompose, length, product
from gltgjax.targeting.model import Model
from gltgjax.targeting.step import Frame, Point, frame_at

_FLAT = 1e-8  # relative; a direction that is weaker than this does not move


@eqx.filter_custom_jvp
def at_solution(
    model: Model, controls: Controls, fields: dict[str, Array], status: Array, tol: Scalar
) -> Any:
    """The solved `controls` and the `fields` of their plan, unchanged, but as functions of `model`."""
    return controls, fields


@at_solution.def_jvp
def _at_solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    model, _, _, status, tol = primals
    controls, fields = at_solution(*primals)
    return (controls, fields), _changes(model, tangents[0], controls, status, tol)


@program
def _changes(model: Model, change: Model, controls: Controls, status: Array, tol: Scalar) -> tuple[Any, Any]:
    """How the controls and the plan's fields move with `change`, whose leaves are None where it is zero."""
    moving, still = eqx.partition(
        model, jax.tree.map(lambda leaf: leaf is not None, change, is_leaf=_is_none)
    )
    moments, limits = split(detach(controls))[0], detach(model).limits
    early, late = moments <= limits.lower, moments >= limits.upper

    def flown(shift: Controls, moving: Model) -> Point:
        """The flight of the shifted controls, with those on a bound following that bound."""
        model = eqx.combine(moving, still)
        limits, (moments, dv) = model.limits, split(controls + shift)
        moments = jnp.where(early, limits.lower, jnp.where(late, limits.upper, moments))
        point = model.evaluate(join(moments, limits.resized(dv)), integrator(model.problem, tol))
        return point._replace(status=None, flaw=None)

    # One flight gives the derivatives with respect to both the controls and the model.
    rest = jnp.zeros_like(controls)
    point, linear = jax.linearize(lambda *args: by_forward_mode(flown, *args), rest, moving)
    frame = frame_at(
        detach(point), limits, jnp.zeros_like(split(controls)[1]).at[:, 0].set(1.0), jnp.array(True)
    )
    axes = jnp.where(frame.bounded, 0.0, frame.axes)
    fitted = status == Status.OVERDETERMINED
    inverse, null, _ = decompose(jnp.where(fitted, 0.0, product(point.jacobian, axes)), cutoff=_FLAT)
    multipliers = -product(inverse.T, product(axes.T, _cost_gradient(point, limits.sized, frame)))

    def conditions(point: Point) -> tuple[Array, Array]:
        """What is zero at a solution: the residual, and the gradient along the free controls."""
        weights = jnp.where(fitted, point.residual, multipliers)
        cost = jnp.where(fitted, 0.0, _cost_gradient(point, limits.sized, frame))
        by_moments, by_dv = split(cost + product(point.jacobian.T, weights))
        along = jnp.where(limits.sized[:, None], _directions(point), 0.0)
        by_dv -= along * jnp.sum(along * by_dv, axis=1, keepdims=True)
        return point.residual, product(axes.T, join(by_moments, by_dv))

    respond = jax.linearize(conditions, point)[1]
    unmoved = jax.tree.map(jnp.zeros_like, moving)
    hessian = jax.vmap(lambda axis: respond(linear(axis, unmoved))[1], 1, 1)(axes)
    # The cost is of order one in the frame, so a reduced Hessian far below that is a flat minimum.
    reduced = product(null, product(hessian, null))
    tangent = decompose(reduced, jnp.where(fitted, 0.0, _FLAT), _FLAT).inverse
    residual, gradient = respond(linear(rest, change))
    normal = -inverse @ residual
    step = normal - tangent @ (null @ (gradient + hessian @ normal))
    moved = linear(axes @ step, change)
    return moved.controls, moved.kept


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _directions(point: Point) -> Array:
    dv = split(point.controls)[1]
    sizes = length(dv)[:, None]
    return dv / jnp.where(sizes > 0, sizes, 1.0)


def _cost_gradient(point: Point, sized: Array, frame: Frame) -> Array:
    """The gradient of the total delta-v, in the frame's unit."""
    return join(jnp.zeros_like(frame.clocks), jnp.where(sized[:, None], 0.0, _directions(point))) / frame.unit
