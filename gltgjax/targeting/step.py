"""One linear step of the GLTG loop: towards the goals, and along them towards less delta-v.

The step is taken in local, scaled coordinates. Each burn has one along itself and two across, so
that a fixed size and a vanished burn are both plain bounds, like the ends of a window.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gltgjax.core.vectors import Scalar, norm
from gltgjax.targeting.controls import Controls, Limits, join, split
from gltgjax.targeting.householder import decompose, length, product

_ON_BOUND = 1e-10  # of a moment's scale


class Point(NamedTuple):
    """Controls that have been flown, and the linear model about them.

    `residual` is the miss in scaled rows and `jacobian` is Γ = H Γx in the same rows. `worst` is
    the largest miss in tolerances. `status` tells why the point cannot be used at all, and `flaw`
    why it could not be the answer. `kept` is whatever the caller wants back about the best point.
    """

    controls: Controls
    residual: Float[Array, " rows"]
    jacobian: Float[Array, "rows controls"]
    worst: Scalar
    paces: Float[Array, " burns+1"]
    speed: Scalar
    status: Int[Array, ""]
    flaw: Int[Array, ""]
    kept: Any

    @property
    def total(self) -> Scalar:
        return jnp.sum(length(split(self.controls)[1]))


class Frame(NamedTuple):
    """Local coordinates: a step z changes the controls by `axes @ z`.

    `back` and `forward` are how far each coordinate can go, and `unit` (km/s) is that of delta-v.
    `to_zero` is how far back a coordinate can go before its burn vanishes.
    """

    axes: Float[Array, "controls controls"]
    directions: Float[Array, "burns 3"]
    clocks: Float[Array, " burns+1"]
    unit: Scalar
    back: Float[Array, " controls"]
    forward: Float[Array, " controls"]
    to_zero: Float[Array, " controls"]

    @property
    def bounded(self) -> Bool[Array, " controls"]:
        return (self.back <= _ON_BOUND) | (self.forward <= _ON_BOUND)

    def inward(self, gradient: Array, margin: Array) -> Bool[Array, " controls"]:
        """The coordinates on a bound that descent against `gradient` would take off it."""
        rises, falls = (
            (self.forward > _ON_BOUND) & (gradient < -margin),
            (self.back > _ON_BOUND) & (gradient > margin),
        )
        return self.bounded & (rises | falls)


def frame_at(point: Point, limits: Limits, aims: Array, lean: Array) -> Frame:
    """The coordinates about `point`. A burn of zero points along its aim; if `lean`, it is on a bound."""
    moments, dv = split(point.controls)
    sizes, burns = length(dv), len(dv)
    made = sizes > 0
    directions = jnp.where(made[:, None], dv / jnp.where(made, sizes, 1.0)[:, None], aims)
    leverage = length((point.jacobian[:, burns + 1 :] * jnp.repeat(limits.active, 3)).ravel())
    needed = 3 * length(point.residual) / jnp.where(leverage > 0, leverage, 1.0)
    unit = jnp.clip(sizes.sum() + needed, 1e-14 * point.speed, point.speed)
    # In these units across a burn, the curvature of its size is about one however small it is.
    across = jnp.minimum(jnp.sqrt((sizes + needed) * unit), unit) + 1e-14 * unit
    lengths = jnp.stack([jnp.full(burns, unit), across, across], axis=1)
    blocks = jax.vmap(_triad)(directions) * lengths[:, None, :]
    widths = limits.upper - limits.lower
    paces = point.paces.at[-1].max(0.1 * (moments[-1] - moments[-2]))
    clocks = jnp.where(widths > 0, jnp.minimum(paces, widths), 1.0)
    axes = jnp.diag(jnp.pad(clocks, (0, 3 * burns)))
    for k in range(burns):
        rows = slice(burns + 1 + 3 * k, burns + 4 + 3 * k)
        axes = axes.at[rows, rows].set(blocks[k])

    endless = jnp.where(limits.active, jnp.inf, 0.0)
    grow = jnp.where(limits.sized & made, 0.0, endless)
    shrink = jnp.where(lean & ~limits.sized, sizes / unit, grow)
    turn = jnp.where(lean & ~limits.sized & ~made, 0.0, endless)
    back, forward = (room / clocks for room in limits.room(point.controls))
    back = join(back, jnp.stack([shrink, turn, turn], axis=1))
    forward = join(forward, jnp.stack([grow, turn, turn], axis=1))
    to_zero = jnp.full(len(axes), jnp.inf).at[burns + 1 :: 3].set(sizes / unit)
    return Frame(axes, directions, clocks, unit, back, forward, to_zero)


def _triad(u: Array) -> Array:
    """Orthonormal columns of which the first is the unit vector `u`, by one reflection."""
    sign = jnp.where(u[0] < 0, -1.0, 1.0)
    mirror = u.at[0].add(sign)
    return sign * (jnp.outer(mirror, mirror) / (1 + sign * u[0]) - jnp.eye(3))


class Step(NamedTuple):
    """Two steps in a frame's coordinates, with the held ones at zero.

    `normal` is the damped least-squares step to the goals, which would leave the residual `left`.
    `tangent` keeps the goals and lowers the total delta-v, whose gradient along them is `slope`
    and whose curvature in that direction is `bend`, both in the frame's unit. `multipliers` is
    the total's (km/s) price for a residual.
    """

    normal: Array
    left: Array
    tangent: Array
    slope: Array
    bend: Scalar
    multipliers: Array
    matrix: Array
    inverse: Array


def step_at(
    point: Point, frame: Frame, limits: Limits, held: Array, reach: Array, radius: Array, learned: Array
) -> Step:
    """The steps from `point`, no longer than `reach` and `radius`.

    `learned` estimates the curvature of the goals, weighted by the multipliers.
    """
    axes = jnp.where(held, 0.0, frame.axes)
    matrix = product(point.jacobian, axes)
    # No singular value can make the damped step longer than |residual| / (2 damping).
    inverse, null, _ = decompose(matrix, length(point.residual) / (2 * reach))
    inverse, null = jnp.where(held[:, None], 0.0, inverse), jnp.where(held[:, None] | held, 0.0, null)
    normal = -product(inverse, point.residual)
    gradient = product(axes.T, cost_gradient(frame, limits))
    multipliers = -product(inverse.T, gradient)

    moments, dv = split(point.controls)
    pull = -jnp.sum(split(product(point.jacobian.T, multipliers))[1] * frame.directions, axis=1)
    sizes = length(dv)
    turning = jnp.where(limits.sized, pull, 1.0) / jnp.where(sizes > 0, sizes, jnp.inf)
    own = join(jnp.zeros_like(moments), turning[:, None] * jnp.array([0.0, 1.0, 1.0])) * jnp.sum(
        axes**2, axis=0
    )
    hessian = (product(axes.T, product(learned, axes)) + jnp.diag(own)) / frame.unit
    slope = product(null, gradient) / frame.unit
    tangent = _trust_region_step(hessian, null, slope, radius)
    bend = jnp.sum(tangent * product(hessian, tangent))
    left = point.residual + product(matrix, normal)
    return Step(normal, left, tangent, slope, bend, multipliers, matrix, inverse)


def cost_gradient(frame: Frame, limits: Limits) -> Array:
    """The gradient of the total delta-v with respect to the controls."""
    free = limits.active & ~limits.sized
    return join(jnp.zeros_like(frame.clocks), jnp.where(free[:, None], frame.directions, 0.0))


def _trust_region_step(hessian: Array, null: Array, slope: Array, radius: Array) -> Array:
    """Steihaug's conjugate gradients in the null space; `hessian` may be indefinite."""
    enough = jnp.maximum(1e-10 * jnp.sum(slope**2), 1e-28)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, gradient, direction, count = carry
        turned = product(null, product(hessian, direction))
        square, curvature = jnp.sum(gradient**2), jnp.sum(direction * turned)
        a, b = jnp.sum(direction**2), jnp.sum(step * direction)
        to_edge = (jnp.sqrt(jnp.maximum(b * b + a * (radius**2 - jnp.sum(step**2)), 0.0)) - b) / a
        outside = square >= to_edge * curvature
        distance = jnp.where(outside, to_edge, square / curvature)
        gradient += distance * turned
        onward = jnp.sum(gradient**2) / square * direction - gradient
        return step + distance * direction, jnp.where(outside, 0.0, gradient), onward, count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (jnp.sum(carry[1] ** 2) > enough) & (carry[3] < len(slope))

    slope = product(null, slope)
    begin: tuple[Array, ...] = (jnp.zeros_like(slope), slope, -slope, jnp.array(0))
    return jax.lax.while_loop(unfinished, improve, begin)[0]


def move(point: Point, frame: Frame, limits: Limits, step: Array) -> tuple[Controls, Scalar, Array]:
    """The controls after as much of `step` as fits, that share of it, and the coordinates that end it."""
    burns = len(frame.directions)
    room = jnp.where(step < 0, frame.back, frame.forward)
    shares = jnp.where(step == 0, jnp.inf, room / jnp.abs(step))
    share = jnp.minimum(shares.min(), 1 / jnp.maximum(jnp.abs(step[: burns + 1]).max(), 1.0))
    stopped = shares <= share + 1e-9
    moments, dv = split(point.controls + share * product(frame.axes, step))
    dv = jnp.where(split(stopped)[1][:, :1], 0.0, dv)
    dv = jnp.where((limits.sized & (norm(dv.T) == 0))[:, None], frame.directions, dv)
    for bound in (limits.lower, limits.upper):
        moments = jnp.where(jnp.abs(moments - bound) <= _ON_BOUND * frame.clocks, bound, moments)
    return limits.confine(join(moments, dv)), share, stopped
