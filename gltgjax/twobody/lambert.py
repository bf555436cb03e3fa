"""Lambert's problem: the conic that joins two points in a given time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import as_float
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import cross, dot, norm, safe_norm
from gltgjax.twobody.lambert_time import Shape, companion, solve

_COLLINEAR = 1e-11  # rad; nearer to 0° or 180°, the plane of the end points is mostly rounding
_ROUNDING = 1e-14
_CHUNK = 1024


class LambertSolution(NamedTuple):
    """The velocities at the two ends, which are NaN unless `ok`."""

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
    """The conic about a point mass `mu` that leaves `r1` and reaches `r2` a time `tof` later.

    Arguments:
        revs: the number of whole revolutions on the way.
        prograde: whether the angular momentum has a positive component along `normal`. This, and
            not a choice of the short or the long way, sets the direction.
        branch: "smaller_sma" or "larger_sma": which of the two solutions with `revs` > 0 to take.
        normal: the z axis unless given. A polar transfer needs it. So does one of exactly 180°, whose
            plane is then the one through `r1` that is nearest to perpendicular to `normal`.

    All but `branch` may be traced, and broadcast over leading axes. Derivatives are those of the
    solution, forward and reverse; between collinear points they hold within the plane of the motion.
    End points in the same direction are joined by a radial flight.

    A failure has NaN velocities, zero derivatives and one of the statuses NOT_FINITE, MU_NOT_POSITIVE,
    TIME_NOT_POSITIVE, ZERO_RADIUS, SAME_POINTS, NEEDS_NORMAL, BAD_NORMAL, TOO_MANY_REVOLUTIONS (also
    for a traced `revs` that is not a count), IMPACT (revolutions on a radial orbit) and NOT_CONVERGED.
    The size of the central body is not considered.
    """
    if branch not in ("smaller_sma", "larger_sma"):
        raise ValueError(f'branch must be "smaller_sma" or "larger_sma", not {branch!r}')
    if not isinstance(revs, jax.Array) and np.any((np.asarray(revs) < 0) | (np.asarray(revs) % 1 != 0)):
        raise ValueError(f"revs must be a whole number and not negative, not {revs}")
    return _lambert(
        _as_vectors(r1, "r1"),
        _as_vectors(r2, "r2"),
        None if normal is None else _as_vectors(normal, "normal"),
        as_float(tof),
        as_float(mu),
        as_float(revs),
        jnp.asarray(prograde, bool),
        branch == "larger_sma",
    )


def _as_vectors(value: ArrayLike, name: str) -> Array:
    array = as_float(value)
    if array.shape[-1:] != (3,):
        raise ValueError(f"{name} must have shape (3,) or (..., 3), not {array.shape}")
    return array


@jax.jit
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
    size = math.prod(batch)
    columns = [jnp.broadcast_to(a, (*batch, 3)).reshape(size, 3).T for a in (r1, r2, pole)]
    columns += [jnp.broadcast_to(a, batch).reshape(size) for a in scalars]

    def solve_chunk(chunk: list[Array]) -> LambertSolution:
        return _solve_batch(*chunk, larger=larger, has_normal=normal is not None)

    v1, v2, status = solve_chunk(columns) if size <= 2 * _CHUNK else _in_chunks(solve_chunk, columns)
    return LambertSolution(v1.reshape(*batch, 3), v2.reshape(*batch, 3), status.reshape(batch))


def _in_chunks(
    solve_chunk: Callable[[list[Array]], LambertSolution], columns: list[Array]
) -> LambertSolution:
    """A large batch in pieces that stay in cache, each of which iterates only as long as it must."""
    size = columns[0].shape[-1]

    def split(column: Array) -> Array:
        padded = jnp.pad(column, [(0, 0)] * (column.ndim - 1) + [(0, -size % _CHUNK)])
        return jnp.moveaxis(padded.reshape(*column.shape[:-1], -1, _CHUNK), -2, 0)

    pieces = jax.lax.map(solve_chunk, [split(column) for column in columns])
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:size], pieces)


def _solve_batch(
    r1: Array,
    r2: Array,
    pole: Array,
    tof: Array,
    mu: Array,
    revs: Array,
    prograde: Array,
    *,
    larger: Array,
    has_normal: bool,
) -> LambertSolution:
    """The solutions of a flat batch, whose vectors come with their components on the first axis."""
    status = first_failure(
        (~jnp.isfinite(dot(r1, r1) + dot(r2, r2) + dot(pole, pole) + tof + mu + revs), Status.NOT_FINITE),
        (mu <= 0, Status.MU_NOT_POSITIVE),
        (tof <= 0, Status.TIME_NOT_POSITIVE),
        ((dot(r1, r1) == 0) | (dot(r2, r2) == 0), Status.ZERO_RADIUS),
        (dot(r2 - r1, r2 - r1) <= _ROUNDING**2 * dot(r1, r1), Status.SAME_POINTS),
        (dot(pole, pole) == 0, Status.BAD_NORMAL),
        ((revs < 0) | (revs != jnp.floor(revs)), Status.TOO_MANY_REVOLUTIONS),
    )
    # A harmless problem stands in for a bad one, which then neither delays a batch nor spoils a gradient.
    valid = status == Status.OK
    axes = np.eye(3)[:, :, None]
    r1, r2, pole = (jnp.where(valid, a, axis) for a, axis in zip((r1, r2, pole), axes, strict=True))
    tof, mu, revs = jnp.where(valid, tof, 1.0), jnp.where(valid, mu, 1.0), jnp.where(valid, revs, 0.0)

    radius1, radius2, chord = norm(r1), norm(r2), norm(r2 - r1)
    out1, out2 = r1 / radius1, r2 / radius2
    plane = _plane(out1, out2, pole * jnp.where(prograde, 1.0, -1.0) / norm(pole))
    semiperimeter, mean_radius = (radius1 + radius2 + chord) / 2, jnp.sqrt(radius1 * radius2)
    shape = Shape(mean_radius * plane.cos_half / semiperimeter, chord / semiperimeter, revs)
    x, exists, settled = solve(shape, tof * jnp.sqrt(2 * mu / semiperimeter**3), larger)

    y, speed = companion(x, shape), jnp.sqrt(mu * semiperimeter / 2)
    minus, plus = shape.lam * y - x, (shape.lam * y + x) * (radius1 - radius2) / chord
    momentum = 2 * mean_radius * plane.sin_half / chord * (y + shape.lam * x) * plane.normal
    v1 = speed / radius1 * ((minus - plus) * out1 + cross(momentum, out1))
    v2 = speed / radius2 * (cross(momentum, out2) - (minus + plus) * out2)

    unclear = (plane.unclear, Status.BAD_NORMAL)
    if not has_normal:
        unclear = (plane.unclear | plane.opposite, Status.NEEDS_NORMAL)
    outcome = first_failure(
        unclear,
        (plane.radial & (revs > 0), Status.IMPACT),
        (~exists, Status.TOO_MANY_REVOLUTIONS),
        (~settled, Status.NOT_CONVERGED),
    )
    status = then(status, outcome)
    v1, v2 = (jnp.where(status == Status.OK, v, jnp.nan).T for v in (v1, v2))
    return LambertSolution(v1, v2, status)


class _Plane(NamedTuple):
    normal: Array  # along the angular momentum
    cos_half: Array  # of the transfer angle; negative for the long way
    sin_half: Array
    opposite: Array
    radial: Array
    unclear: Array  # the pole does not settle the direction of motion


def _plane(out1: Array, out2: Array, pole: Array) -> _Plane:
    """The plane and angle of a transfer between two unit vectors, anticlockwise about `pole`."""
    # The sum and the difference are perpendicular, so their product keeps its digits near 0° and 180°.
    apart = out2 - out1
    across = cross(out1 + out2, apart) / 2
    collinear = dot(across, across) < _COLLINEAR**2
    opposite, radial = collinear & (dot(out1, out2) < 0), collinear & (dot(out1, out2) > 0)
    lean = dot(across, pole)
    normal = jnp.where(collinear, pole - dot(pole, out1) * out1, jnp.where(lean < 0, -across, across))
    unclear = jnp.where(collinear, opposite & (dot(normal, normal) < 1e-12), jnp.abs(lean) < _ROUNDING)
    normal /= jnp.where(unclear | radial, 1.0, safe_norm(normal))
    gap = jnp.where(radial, 1.0, safe_norm(apart))
    cos_half = jnp.where(radial, 1.0, dot(across, normal) / gap)
    return _Plane(normal, cos_half, jnp.where(radial, 0.0, gap / 2), opposite, radial, unclear)
