"""The exact area of convex pieces that parallel rays reach, when other pieces stand in the way.

The shadow of a piece is the prism behind it: five half-spaces, four through its edges and one
through its plane. On the plane of another piece these are half-planes, so the lit part of that
piece is a convex polygon less a union of convex polygons. Green's theorem gives its area from the
length of each line that bounds it. No list grows or shrinks, so it compiles and differentiates.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gltgjax.core.vectors import Scalar, Vector

Corners = Float[Array, "pieces 4 3"]

_PARALLEL = 1e-9  # rad; lines and planes closer in direction than this are parallel
# Round numbers line edges up exactly, where a derivative would mix two sides; this picks one of them.
_NUDGE = 1e-13 * np.array([0.53, 0.31, 0.79])
_FAR = 4.0  # in radii of the receiving piece


def lit_shares(
    corners: Corners, toward: Vector, receivers: Int[np.ndarray, " n"], blockers: Int[np.ndarray, "n most"]
) -> Float[Array, " n"]:
    """The share of each of the `receivers` that is reached from the unit direction `toward`.

    `blockers` lists the pieces that may shade each one, padded with the receiver itself. A piece
    blocks from either side, but not one that lies in its own plane.
    """
    normals, offsets = prisms(corners, toward + _NUDGE)

    def one(rows: tuple[Array, Array]) -> Scalar:
        return _lit_share(corners[rows[0]], normals[rows[1]], offsets[rows[1]])

    return jax.lax.map(one, (jnp.asarray(receivers), jnp.asarray(blockers)))


def prisms(corners: Corners, toward: Vector) -> tuple[Float[Array, "pieces 5 3"], Float[Array, "pieces 5"]]:
    """Each piece's shadow, as the points p with `normals` · p < `offsets` in all five rows."""
    normal = _unit(_area_vector(corners))
    facing = jnp.where(jnp.sum(normal * toward, axis=-1, keepdims=True) < 0, -1.0, 1.0)
    sides = facing[:, None] * _unit(jnp.cross(jnp.roll(corners, -1, axis=1) - corners, toward))
    normals = jnp.concatenate([sides, (facing * normal)[:, None]], axis=1)
    offsets = jnp.sum(normals * corners[:, np.array([0, 1, 2, 3, 0])], axis=-1)
    # An edge of no length, or along the rays, bounds nothing.
    return normals, jnp.where(jnp.any(normals != 0, axis=-1), offsets, 1e9)


def areas(corners: Corners) -> Float[Array, " pieces"]:
    return jnp.sqrt(jnp.sum(_area_vector(corners) ** 2, axis=-1))


def _area_vector(corners: Array) -> Array:
    return jnp.cross(corners[..., 2, :] - corners[..., 0, :], corners[..., 3, :] - corners[..., 1, :]) / 2


def _unit(vectors: Array) -> Array:
    """Unit vectors along the last axis; zero for those of no length."""
    square = jnp.sum(vectors**2, axis=-1, keepdims=True)
    return jnp.where(square > 1e-20, vectors, 0.0) / jnp.sqrt(jnp.where(square > 1e-20, square, 1.0))


def _lit_share(corners: Float[Array, "4 3"], normals: Array, offsets: Array) -> Scalar:
    center, area = jnp.mean(corners, axis=0), _area_vector(corners)
    radius = jax.lax.stop_gradient(jnp.sqrt(jnp.max(jnp.sum((corners - center) ** 2, axis=1))))
    up, first = _unit(area), _unit(corners[1] - corners[0])
    own_normals, own_offsets = prisms(corners[None], up)
    normals = jnp.concatenate([own_normals, normals])
    offsets = jnp.concatenate([own_offsets.at[0, 4].add(radius), offsets])

    # Half-planes a u + b v < c, in radii from the centre. Polygon 0 is the receiver.
    a, b = jnp.sum(normals * first, axis=-1), jnp.sum(normals * jnp.cross(up, first), axis=-1)
    c = (offsets - jnp.sum(normals * center, axis=-1)) / radius
    level = a * a + b * b < _PARALLEL**2
    length = jnp.sqrt(jnp.where(level, 1.0, a * a + b * b))
    c = jnp.where(level, jnp.where(c > _PARALLEL, _FAR, -_FAR), jnp.clip(c / length, -_FAR, _FAR))
    lengths = _bounding_lengths(jnp.where(level, 1.0, a / length), b / length, c)
    moments = jnp.sum(c * lengths, axis=1) / 2
    return (moments[0] - jnp.sum(moments[1:])) * radius**2 / jnp.sqrt(jnp.sum(area**2))


def _bounding_lengths(a: Array, b: Array, c: Array) -> Float[Array, "polygons 5"]:
    """How much of each line lies on its own polygon, inside polygon 0 and outside all the others."""
    count = len(c)
    index = np.arange(5 * count).reshape(count, 5)
    # Axes: the five half-planes of a polygon, that polygon, and the line that they cut.
    line = index.ravel()
    line_a, line_b, line_c = a.ravel(), b.ravel(), c.ravel()
    a, b, c, plane = a.T[:, :, None], b.T[:, :, None], c.T[:, :, None], index.T[:, :, None]
    sine, cosine = b * line_a - a * line_b, a * line_a + b * line_b
    parallel = jnp.abs(sine) < _PARALLEL
    crossing = (c - line_c * cosine) / jnp.where(parallel, 1.0, sine)
    # Coincident lines, such as the shared edge of two faces, are told apart as if each polygon
    # had shrunk by a hair, the more the later it comes.
    room = c - line_c * jnp.sign(cosine)
    inside = (room > 0) | ((room == 0) & (cosine > 0) & (plane <= line))
    low = jnp.where(parallel, jnp.where(inside, -_FAR, _FAR), jnp.where(sine < 0, crossing, -_FAR))
    high = jnp.where(~parallel & (sine > 0), crossing, _FAR)
    low, high = jnp.max(low, axis=0), jnp.min(high, axis=0)

    owner = line // 5
    start = _larger(low[owner, line], low[0])
    end = _larger(_smaller(high[owner, line], high[0]), start)
    other = (np.arange(1, count)[:, None] != owner) & (high[1:] > low[1:])
    low = jnp.where(other, _larger(low[1:], start), start)
    high = jnp.where(other, _smaller(high[1:], end), start)
    return (end - start - _union_length(low, _larger(high, low))).reshape(count, 5)


def _union_length(low: Array, high: Array) -> Array:
    """The length that the intervals along axis 0 cover together: each adds what earlier ones leave."""
    order = np.arange(len(low))
    earlier = (low[:, None] < low) | ((low[:, None] == low) & (order[:, None] < order)[..., None])
    reached = jnp.max(jnp.where(earlier, high[:, None], -2 * _FAR), axis=0)
    fresh = high - _larger(reached, low)
    return jnp.sum(jnp.where(fresh > 0, fresh, 0.0), axis=0)


def _larger(a: Array, b: Array) -> Array:
    """As `maximum`, but a tie takes the derivative of `a` alone, so that equal ends cancel exactly."""
    return jnp.where(b > a, b, a)


def _smaller(a: Array, b: Array) -> Array:
    return jnp.where(b < a, b, a)
