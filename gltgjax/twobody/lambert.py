"""Lambert's problem: the conic that joins two points in a given time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import as_float, as_rows
from gltgjax.core.display import displayed
from gltgjax.core.drivers import in_traced_chunks
from gltgjax.core.sharding import may_be_sharded, shardable
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import dot
from gltgjax.twobody.lambert_time import Shape, companion, solve

_COLLINEAR = 1e-11  # rad; nearer to 0° or 180°, the plane of the end points is mostly rounding
_ROUNDING = 1e-14
_CHUNK = 1024  # a large batch is solved in pieces that stay in cache and stop iterating on their own

# A vector as three arrays over the batch. Stacked into one, they compile to slower code.
Parts = list[Array]


@displayed({"status": "", "v1": "", "v2": ""})
class LambertSolution(NamedTuple):
    """The result of `lambert`.

    Attributes:
        v1, v2: The velocities at the two ends; NaN unless `ok`.
        status, ok: A `Status` code, and whether it is OK.
    """

    v1: Float[Array, "... 3"]
    v2: Float[Array, "... 3"]
    status: Int[Array, "..."]

    @property
    def ok(self) -> Bool[Array, "..."]:
        return self.status == Status.OK


def lambert(
    r1: ArrayLike,
    r2: ArrayLike,
    tof: ArrayLike,
    mu: ArrayLike,
    *,
    revs: ArrayLike = 0,
    prograde: ArrayLike = True,
    branch: str = "smaller_sma",
    normal: ArrayLike | None = None,
) -> LambertSolution:
    """Solve Lambert's problem: the conic that joins two positions in a given time, in consistent units.

    All but `branch` may be traced, and broadcast over leading axes. Derivatives are those of the
    solution, forward and reverse; between collinear points they hold within the plane of the motion.
    End points in the same direction are joined by a radial flight. The variables and starting values are
    those of D. Izzo, "Revisiting Lambert's problem"; the iteration is kept inside a bracket.

    Args:
        r1, r2: The positions at the start and at the end.
        tof: The time of flight.
        mu: The gravitational parameter of the centre, whose size is not considered.
        revs: The number of whole revolutions on the way.
        prograde: Whether the angular momentum has a positive component along `normal`. This, and
            not a choice of the short or the long way, sets the direction.
        branch: "smaller_sma" or "larger_sma": which of the two solutions with `revs` > 0 to take.
        normal: The z axis unless given. A polar transfer needs it. So does one within 1e-11 rad of 180°,
            whose plane is then the one through `r1` that is nearest to perpendicular to `normal`.

    Returns:
        The `LambertSolution`. A failure has NaN velocities and zero derivatives, and leaves the rest of a
        batch alone. Its status is NOT_FINITE, MU_NOT_POSITIVE, TIME_NOT_POSITIVE, ZERO_RADIUS, SAME_POINTS,
        NEEDS_NORMAL, BAD_NORMAL (zero, in the plane of the transfer, or at 180° along `r1`),
        TOO_MANY_REVOLUTIONS (also for a traced `revs` that is not a count), IMPACT (revolutions on a
        radial orbit) or NOT_CONVERGED.

    Raises:
        ValueError: A vector has not three components, `revs` is not a count or `branch` is unknown.
    """
    if branch not in ("smaller_sma", "larger_sma"):
        raise ValueError(f'branch must be "smaller_sma" or "larger_sma", not {branch!r}')
    if not isinstance(revs, jax.Array) and np.any((np.asarray(revs) < 0) | (np.asarray(revs) % 1 != 0)):
        raise ValueError(f"revs must be a whole number and not negative, not {revs}")
    return _lambert(
        as_rows(r1, 3, "r1"),
        as_rows(r2, 3, "r2"),
        None if normal is None else as_rows(normal, 3, "normal"),
        as_float(tof),
        as_float(mu),
        as_float(revs),
        jnp.asarray(prograde, bool),
        branch == "larger_sma",
    )


@jax.jit
@shardable
def _lambert(
    r1: Array,
    r2: Array,
    normal: Array | None,
    tof: Array,
    mu: Array,
    revs: Array,
    prograde: Array,
    larger: Array,
) -> LambertSolution:
    pole = jnp.array([0.0, 0.0, 1.0]) if normal is None else normal
    scalars = (tof, mu, jax.lax.stop_gradient(revs), prograde)
    batch = jnp.broadcast_shapes(*(a.shape[:-1] for a in (r1, r2, pole)), *(a.shape for a in scalars))
    vectors = [[jnp.broadcast_to(a[..., i], batch).ravel() for i in range(3)] for a in (r1, r2, pole)]
    problem = (*vectors, *(jnp.broadcast_to(a, batch).ravel() for a in scalars))
    size = math.prod(batch)

    def solve_all(problem: tuple) -> tuple[Parts, Parts, Array]:
        return _solve(*problem, larger=larger, has_normal=normal is not None)

    at_once = size <= 2 * _CHUNK or may_be_sharded(problem)  # pieces would be gathered on every device
    v1, v2, status = in_traced_chunks(solve_all, problem, size if at_once else _CHUNK)
    start, end = (jnp.stack(v, -1).reshape(*batch, 3) for v in (v1, v2))
    return LambertSolution(start, end, status.reshape(batch))


def _solve(
    r1: Parts,
    r2: Parts,
    pole: Parts,
    tof: Array,
    mu: Array,
    revs: Array,
    prograde: Array,
    *,
    larger: Array,
    has_normal: bool,
) -> tuple[Parts, Parts, Array]:
    span = _mix(1, r2, -1, r1)
    status = first_failure(
        (~jnp.isfinite(dot(r1, r1) + dot(r2, r2) + dot(pole, pole) + tof + mu + revs), Status.NOT_FINITE),
        (mu <= 0, Status.MU_NOT_POSITIVE),
        (tof <= 0, Status.TIME_NOT_POSITIVE),
        ((dot(r1, r1) == 0) | (dot(r2, r2) == 0), Status.ZERO_RADIUS),
        (dot(span, span) <= _ROUNDING**2 * dot(r1, r1), Status.SAME_POINTS),
        (dot(pole, pole) == 0, Status.BAD_NORMAL),
        ((revs < 0) | (revs != jnp.floor(revs)), Status.TOO_MANY_REVOLUTIONS),
    )
    # A harmless problem stands in for a bad one, which then neither delays a batch nor spoils a gradient.
    valid = status == Status.OK
    r1, r2, pole = (
        _where(valid, a, axis) for a, axis in zip((r1, r2, pole), np.eye(3).tolist(), strict=True)
    )
    tof, mu, revs = _where(valid, [tof, mu, revs], [1.0, 1.0, 0.0])

    radius1, radius2, chord, pole_length = (jnp.sqrt(dot(a, a)) for a in (r1, r2, _mix(1, r2, -1, r1), pole))
    out1, out2 = [a / radius1 for a in r1], [a / radius2 for a in r2]
    plane = _plane(out1, out2, [a * jnp.where(prograde, 1.0, -1.0) / pole_length for a in pole])
    semiperimeter, mean_radius = (radius1 + radius2 + chord) / 2, jnp.sqrt(radius1 * radius2)
    shape = Shape(mean_radius * plane.cos_half / semiperimeter, chord / semiperimeter, revs)
    x, exists, settled = solve(shape, tof * jnp.sqrt(2 * mu / semiperimeter**3), larger)

    y, scale = companion(x, shape), jnp.sqrt(mu * semiperimeter / 2)
    minus = scale * (shape.lam * y - x)
    plus = scale * (shape.lam * y + x) * (radius1 - radius2) / chord
    momentum = 2 * scale * mean_radius * plane.sin_half / chord * (y + shape.lam * x)
    v1 = _mix((minus - plus) / radius1, out1, momentum / radius1, _cross(plane.normal, out1))
    v2 = _mix(-(minus + plus) / radius2, out2, momentum / radius2, _cross(plane.normal, out2))

    outcome = first_failure(
        (plane.unclear, Status.BAD_NORMAL)
        if has_normal
        else (plane.unclear | plane.opposite, Status.NEEDS_NORMAL),
        (plane.radial & (revs > 0), Status.IMPACT),
        (~exists, Status.TOO_MANY_REVOLUTIONS),
        (~settled, Status.NOT_CONVERGED),
    )
    status = then(status, outcome)
    v1, v2 = (_where(status == Status.OK, v, [jnp.nan] * 3) for v in (v1, v2))
    return v1, v2, status


class _Plane(NamedTuple):
    normal: Parts  # along the angular momentum
    cos_half: Array  # of the transfer angle; negative for the long way
    sin_half: Array
    opposite: Array
    radial: Array
    unclear: Array  # the pole does not settle the direction of motion


def _plane(out1: Parts, out2: Parts, pole: Parts) -> _Plane:
    """The plane and angle of a transfer between two unit vectors, anticlockwise about `pole`."""
    # The sum and the difference are perpendicular, so their product keeps its digits near 0° and 180°.
    apart = _mix(1, out2, -1, out1)
    across = _cross(_mix(0.5, out1, 0.5, out2), apart)
    collinear = dot(across, across) < _COLLINEAR**2
    opposite, radial = collinear & (dot(out1, out2) < 0), collinear & (dot(out1, out2) > 0)
    lean = dot(across, pole)
    normal = _where(collinear, _mix(1, pole, -dot(pole, out1), out1), [jnp.sign(lean) * a for a in across])
    square = dot(normal, normal)
    unclear = jnp.where(collinear, opposite & (square < 1e-12), jnp.abs(lean) < _ROUNDING)
    length = jnp.sqrt(jnp.where(unclear | radial, 1.0, square))
    normal = [a / length for a in normal]
    gap = jnp.sqrt(jnp.where(radial, 1.0, dot(apart, apart)))
    cos_half = jnp.where(radial, 1.0, dot(across, normal) / gap)
    return _Plane(normal, cos_half, jnp.where(radial, 0.0, gap / 2), opposite, radial, unclear)


def _cross(a: Parts, b: Parts) -> Parts:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def _mix(weight_a: Array | float, a: Parts, weight_b: Array | float, b: Parts) -> Parts:
    return [weight_a * a[i] + weight_b * b[i] for i in range(3)]


def _where(condition: Array, a: Parts, otherwise: Sequence[float] | Parts) -> Parts:
    return [jnp.where(condition, a[i], otherwise[i]) for i in range(3)]
