"""One linear step of the GLTG loop: towards the goals, and along them towards less delta-v.

The step is taken in local, scaled coordinates. Each burn has one along itself and two across, so
that a fixed size and a vanished burn are both plain bounds, like the ends of a window. Where there
are ranges, each row's slack is one more coordinate, after the controls'. Samples are on the last axis.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from gltgjax.core.backend import Array, choose, for_all, maybe, while_loop, xp
from gltgjax.core.linalg import apply, decompose, inner, length, matmul, transposed
from gltgjax.targeting.controls import Bounds, Controls, join, sizes_of, split, with_end
from gltgjax.targeting.shooting import PerSample, Point

ALONG = np.array([1.0, 0.0, 0.0])[:, None]
"""The coordinate of a burn that lies along it."""

LEAST_RATIO, GOOD_RATIO, VERY_GOOD_RATIO = 1e-4, 0.25, 0.6
"""Of what a step achieved to what was predicted: for it to be kept, for its limit to stay, and to grow."""
SHRINK, SHRINK_HARD = 0.6, 0.3
"""The next limit, as a share of a step that was kept but poor, and of one that was undone."""

_GROWTH = 3.0  # of the limit on restoring steps
_NEEDED = 3.0  # times the least delta-v that could remove the miss; that is added to the unit of the total
_ARRIVAL_UNIT = 0.1  # of the coast before an arrival: the least unit of its time
_ROUNDING = 1e-14  # relative; it keeps units above zero
_CG_REDUCTION, _CG_FLOOR = 1e-10, 1e-28  # of the squared gradient, at which conjugate gradients stop
_SAME_SHARE = 1e-9  # bounds that end a step at shares this near are met together
_ON_BOUND = 1e-10  # of a time's unit
_LEAST_UNIT = 1e-3  # of a burn, as a share of the total's


class Frame(NamedTuple):
    """Local coordinates: a step z changes the controls by `axes` times z.

    Attributes:
        directions: Of the burns.
        time_units, dv_units, unit: The seconds that count as one for each time, and the km/s for each
            burn and for the total delta-v.
        back, forward: How far each coordinate can go.
        to_zero: How far back a coordinate can go before its burn vanishes.
    """

    axes: Float[Array, "controls controls samples"]
    directions: Float[Array, "burns 3 samples"]
    time_units: Float[Array, "burns+1 samples"]
    dv_units: Float[Array, "burns samples"]
    unit: PerSample
    back: Controls
    forward: Controls
    to_zero: Controls

    @property
    def bounded(self) -> Bool[Array, "controls samples"]:
        return (self.back <= _ON_BOUND) | (self.forward <= _ON_BOUND)

    @property
    def scales(self) -> Controls:
        """The unit of each control."""
        return join(self.time_units, self.dv_units[:, None] + xp.zeros_like(self.directions))

    def inward(self, gradient: Array, margin: Array) -> Bool[Array, "controls samples"]:
        """The coordinates on a bound that descent against `gradient` would take off it."""
        rises = (self.forward > _ON_BOUND) & (gradient < -margin)
        falls = (self.back > _ON_BOUND) & (gradient > margin)
        return self.bounded & (rises | falls)


def frame_at(point: Point, bounds: Bounds, directions: Array, zeros_held: Array) -> Frame:
    """The coordinates at `point`. A zero burn takes its `directions`, and is on a bound if `zeros_held`."""
    times, dv = split(point.controls)
    sizes, burns = length(dv, 1), len(dv)
    made = sizes > 0
    directions = xp.where(made[:, None], dv / xp.where(made, sizes, 1.0)[:, None], bounds.along(directions))
    leverages = length(split(transposed(point.jacobian))[1], (1, 2)) * bounds.active
    leverage = length(leverages)
    needed = _NEEDED * length(point.residual) / xp.where(leverage > 0, leverage, 1.0)
    unit = xp.clip(sizes.sum(axis=0) + needed, _ROUNDING * point.speed, point.speed)
    # A burn that moves the goals far more than another gets a smaller unit, as in Moré's scaling of the
    # Levenberg-Marquardt method. Otherwise it would be given all the work, and leave its linear range.
    fair = xp.maximum(xp.where(bounds.active, leverages, xp.inf).min(axis=0) * unit, 1.0)
    units = xp.clip(fair / xp.maximum(leverages, 1e-300), _LEAST_UNIT * unit, unit)
    # In these units across a burn, the curvature of its size is about one however small it is.
    across = xp.minimum(xp.sqrt((sizes + needed) * unit), units) + _ROUNDING * unit
    blocks = triads(directions) * _along_and_across(units, across)[:, None]
    widths, arrivals = bounds.upper - bounds.lower, bounds.pinned & ~with_end(bounds.active, False)
    scales = xp.maximum(
        point.time_scales, arrivals * _ARRIVAL_UNIT * xp.diff(times, axis=0, prepend=times[:1])
    )
    time_units = xp.where(widths > 0, xp.minimum(scales, widths), 1.0)
    of_burns = (blocks[:, :, None] * np.eye(burns)[:, None, :, None, None]).reshape(3 * burns, 3 * burns, -1)
    of_times = np.eye(burns + 1, 4 * burns + 1)[..., None] * time_units[:, None]
    axes = xp.concatenate([of_times, xp.concatenate([0 * transposed(of_times[:, burns + 1 :]), of_burns], 1)])

    endless, held = xp.where(bounds.active, xp.inf, 0.0), (zeros_held | bounds.directed) & ~bounds.sized
    grow = xp.where(bounds.sized & made, 0.0, endless)
    turn = xp.where((held & ~made) | bounds.directed, 0.0, endless)
    back, forward = (room / time_units for room in bounds.room(point.controls))
    back = join(back, _along_and_across(xp.where(held, sizes / units, grow), turn))
    forward = join(forward, _along_and_across(grow, turn))
    to_zero = join(
        xp.full(times.shape, xp.inf), _along_and_across(sizes / units, xp.full(sizes.shape, xp.inf))
    )
    rooms = back, forward, to_zero
    if point.slack is not None:
        of_rows = point.slack.back, point.slack.forward, point.slack.back
        rooms = jax.tree.map(lambda *both: xp.concatenate(for_all(both, len(unit))), rooms, of_rows)
    return Frame(axes, directions, time_units, units, unit, *rooms)


def binding(point: Point, held: Array) -> tuple[Point, Array]:
    """`point` without the rows whose slack is not `held`, and which of the controls are held."""
    if point.slack is None:
        return point, held
    held, rows = held[: len(point.controls)], held[len(point.controls) :]
    jacobian = xp.where(rows[:, None], point.jacobian, 0.0)
    return point._replace(residual=xp.where(rows, point.residual, 0.0), jacobian=jacobian), held


def _along_and_across(along: Array, across: Array) -> Float[Array, "burns 3 samples"]:
    return xp.where(ALONG > 0, along[:, None], across[:, None])


def triads(u: Float[Array, "burns 3 samples"]) -> Float[Array, "burns 3 3 samples"]:
    """For each unit vector, orthonormal columns of which it is the first, by one reflection."""
    sign = xp.where(u[:, :1] < 0, -1.0, 1.0)
    mirror = u + sign * ALONG
    return sign[:, None] * (
        mirror[:, None] * (mirror / (1 + sign * u[:, :1]))[:, :, None] - np.eye(3)[..., None]
    )


class StepPair(NamedTuple):
    """Two steps in a frame's coordinates, with the held ones at zero.

    Attributes:
        normal: The damped least-squares step to the goals, which would leave the residual `left`.
        tangent: The step in the null space, which keeps the goals and lowers the total delta-v.
        slope, bend: The total's gradient in the null space, and its curvature along `tangent`.
        multipliers: Lagrange's, the total's price (km/s) for a residual.
        matrix, inverse: Γ in these coordinates, and its damped pseudo-inverse.
    """

    normal: Controls
    left: Array
    tangent: Controls
    slope: Controls
    bend: PerSample
    multipliers: Array
    matrix: Array
    inverse: Array


def step_at(
    point: Point,
    frame: Frame,
    bounds: Bounds,
    held: Array,
    trust_radius: Array,
    radius: Array,
    hessian: Array | None,
) -> StepPair:
    """The steps from `point`, no longer than `trust_radius` and `radius`.

    `hessian` estimates the curvature of the goals, weighted by the multipliers. Without it there is no
    step in the null space.
    """
    point, held = binding(point, held)
    axes = xp.where(held, 0.0, frame.axes)
    matrix = matmul(point.jacobian, axes)
    inverse, null, rank = decompose(matrix, damping_for(point.residual, trust_radius))
    inverse = xp.where(held[:, None], 0.0, inverse)
    normal = -apply(inverse, point.residual)
    pull = 0.0 if point.penalty is None else point.penalty.gradient
    gradient = apply(transposed(axes), burn_gradient(frame, bounds) + pull)
    multipliers, none = -apply(transposed(inverse), gradient), xp.zeros_like(normal)
    step = StepPair(
        normal, point.residual + apply(matrix, normal), none, none, none[0], multipliers, matrix, inverse
    )
    spare = (~held).sum(axis=0) > rank
    if hessian is None or not maybe(spare):
        return step

    null, sizes = xp.where(held[:, None] | held | ~spare, 0.0, null), sizes_of(point.controls)
    primers = -xp.sum(
        split(apply(transposed(point.jacobian), multipliers) + pull)[1] * frame.directions, axis=1
    )
    turning = xp.where(bounds.sized, primers, 1.0) / xp.where(sizes > 0, sizes, xp.inf)
    own = join(xp.zeros_like(frame.time_units), turning[:, None] * (1 - ALONG)) * inner(axes, axes)
    if point.penalty is not None:
        hessian = hessian + np.eye(len(own))[..., None] * point.penalty.weights
    hessian = matmul(transposed(axes), matmul(hessian, axes)) + np.eye(len(own))[..., None] * own
    hessian, slope = hessian / frame.unit, apply(null, gradient) / frame.unit
    tangent = _trust_region_step(hessian, null, slope, radius)
    return step._replace(tangent=tangent, slope=slope, bend=inner(tangent, apply(hessian, tangent)))


def damping_for(residual: Array, trust_radius: Array) -> Array:
    """The Levenberg-Marquardt damping that keeps a step within the `trust_radius` for any Jacobian."""
    return length(residual) / (2 * trust_radius)


def next_trust_radius(trust_radius: Array, step_length: Array, ratio: Array, most: float) -> Array:
    """The trust radius after a step whose actual reduction of the miss was `ratio` of the predicted one."""
    longer = xp.minimum(trust_radius * xp.where(ratio > VERY_GOOD_RATIO, _GROWTH, 1.0), most)
    shorter = xp.minimum(trust_radius, step_length) * xp.where(ratio > LEAST_RATIO, SHRINK, SHRINK_HARD)
    return xp.where(ratio > GOOD_RATIO, longer, shorter)


def burn_gradient(frame: Frame, bounds: Bounds) -> Controls:
    """The gradient of the total delta-v with respect to the controls."""
    free = bounds.active & ~bounds.sized
    return join(xp.zeros_like(frame.time_units), xp.where(free[:, None], frame.directions, 0.0))


def _trust_region_step(hessian: Array, null: Array, slope: Array, radius: Array) -> Array:
    """Steihaug's truncated conjugate gradients in the null space; `hessian` may be indefinite."""
    enough = xp.maximum(_CG_REDUCTION * inner(slope, slope), _CG_FLOOR)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, gradient, direction, count = carry
        turned = apply(null, apply(hessian, direction))
        square, curvature = inner(gradient, gradient), inner(direction, turned)
        a, b = inner(direction, direction), inner(step, direction)
        to_edge = (xp.sqrt(xp.maximum(b * b + a * (radius**2 - inner(step, step)), 0.0)) - b) / a
        outside = square >= to_edge * curvature
        distance = xp.where(outside, to_edge, square / curvature)
        gradient = gradient + distance * turned
        onward = inner(gradient, gradient) / square * direction - gradient
        improved = step + distance * direction, xp.where(outside, 0.0, gradient), onward
        return *choose(square > enough, improved, carry[:3]), count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return xp.any(inner(carry[1], carry[1]) > enough) & (carry[3] < len(slope))

    slope = apply(null, slope)
    begin: tuple[Array, ...] = (xp.zeros_like(slope), slope, -slope, xp.zeros((), int))
    return while_loop(unfinished, improve, begin)[0]


def move(
    point: Point, frame: Frame, bounds: Bounds, step: Array, held: Array
) -> tuple[Controls, PerSample, Array]:
    """The controls after as much of `step` as fits, that share of it, and the coordinates that end it."""
    change, whole = apply(frame.axes, step), step
    if point.slack is not None:
        whole = xp.concatenate([step, xp.where(held[len(step) :], 0.0, apply(point.jacobian, change))])
    shares = xp.where(whole == 0, xp.inf, xp.where(whole < 0, frame.back, frame.forward) / xp.abs(whole))
    share = xp.minimum(shares.min(axis=0), 1 / xp.maximum(xp.abs(split(step)[0]).max(axis=0), 1.0))
    stopped = shares <= share + _SAME_SHARE
    times, dv = split(point.controls + share * change)
    dv = xp.where(split(stopped[: len(step)])[1][:, :1], 0.0, dv)
    dv = xp.where((bounds.sized & (length(dv, 1) == 0))[:, None], frame.directions, dv)
    for bound in (bounds.lower, bounds.upper):
        times = xp.where(xp.abs(times - bound) <= _ON_BOUND * frame.time_units, bound, times)
    return bounds.confine(join(times, dv)), share, stopped
