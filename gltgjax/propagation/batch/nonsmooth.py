"""Small nonsmooth forces, integrated over one step between the zeros of their switching functions.

A kink spoils a polynomial through past accelerations, and each sample meets it at its own time. So
the smooth forces fix the path within a step, and the others are integrated along that path by
three-point Gauss quadrature, in as many stretches as their `switches` cut the step into.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.propagation.batch.loops import map_ahead
from gltgjax.propagation.batch.stormer import GAUSS_POINTS, GAUSS_SHARES

_MOST_STRETCHES = 8
_TO_POWERS = np.linalg.inv(np.vander(GAUSS_POINTS, increasing=True))

Samples = Float[Array, "3 samples"]


def impulses(
    each: Callable[..., Array], scenes: Any, r: Samples, u: Samples, curve: list[Samples], h: Array
) -> tuple[Samples, Samples]:
    """What the nonsmooth forces add to this step's mean velocity `u`, and to the velocity after it.

    `each(method, scene, x, own)` calls a method of those forces for all samples; `own` says that
    each has a scene of its own. `curve` is the smooth acceleration at the Gauss points, and `scenes`
    the scenes there, which are the samples' own if `h` is. A sample that meets too many edges in the
    step gets NaN.
    """
    stretched = h.ndim > 0
    a0, a1, a2 = _powers(curve)

    def state(s: Any) -> Array:
        """The state a share `s` through the step."""
        mean = a0 / 2 + a1 / 6 + a2 / 12
        v = u + h * (s * (a0 + s * (a1 / 2 + s * (a2 / 3))) - mean)
        return jnp.concatenate(
            [r + s * h * (u + h * (s * (a0 / 2 + s * (a1 / 6 + s * (a2 / 12))) - mean)), v]
        )

    def at_gauss_points(method: str) -> Array:
        return map_ahead(lambda scene, x: each(method, scene, x, stretched), scenes, on_path)

    def whole() -> tuple[Samples, Samples]:
        pushes = at_gauss_points("acceleration")
        return _moments(pushes, list(GAUSS_POINTS), 1.0)

    def in_stretches() -> tuple[Samples, Samples]:
        edges = _zeros(*switches)

        def stretch(begin: Array, early: Samples, late: Samples) -> tuple[Array, Samples, Samples]:
            end = jnp.min(jnp.where(edges > begin, edges, 1.0), axis=0)
            points = begin + (end - begin) * GAUSS_POINTS[:, None]
            at_points = jax.vmap(lambda s: (_scene_at(scenes, s, stretched), state(s)))(points)
            pushes = map_ahead(lambda inputs, _: each("acceleration", *inputs, True), at_points, points)
            more = _moments(pushes, list(points), end - begin)
            return end, early + more[0], late + more[1]

        def unless_done(sums: Any, _: None) -> tuple[Any, None]:
            return jax.lax.cond(jnp.any(sums[0] < 1), stretch, lambda *same: same, *sums), None

        empty = jnp.zeros_like(r[0]), jnp.zeros_like(r), jnp.zeros_like(r)
        end, early, late = jax.lax.scan(unless_done, empty, length=_MOST_STRETCHES)[0]
        return early + jnp.where(end < 1, jnp.nan, 0.0), late

    on_path = jnp.stack([state(s) for s in GAUSS_POINTS])
    switches = _powers(at_gauss_points("switches"))
    early, late = jax.lax.cond(_any_zero(*switches), in_stretches, whole) if switches[0].size else whole()
    return h * early, h * late


def _powers(values: Any) -> list[Array]:
    """The coefficients of 1, s and s² in the parabola through `values` at the Gauss points."""
    left, right = values[0] - values[1], values[2] - values[1]
    c0, c1, c2 = (row[0] * left + row[2] * right for row in _TO_POWERS)
    return [c0 + values[1], c1, c2]


def _moments(pushes: Array, points: list[Any], width: Any) -> tuple[Samples, Samples]:
    parts = [width * share * push for share, push in zip(GAUSS_SHARES, pushes, strict=True)]
    late = parts[0] * points[0] + parts[1] * points[1] + parts[2] * points[2]
    return parts[0] + parts[1] + parts[2] - late, late


def _scene_at(scenes: Any, s: Float[Array, " samples"], own: bool) -> Any:
    def interpolate(values: Array) -> Array:
        c0, c1, c2 = (c if own else c[..., None] for c in _powers(values))
        return c0 + s * (c1 + s * c2)

    return jax.tree.map(interpolate, scenes)


def _any_zero(c0: Array, c1: Array, c2: Array) -> Array:
    """Whether any of the parabolas has a zero between 0 and 1."""
    turns = (c1 * (c1 + 2 * c2) < 0) & (c1 * c1 > 4 * c0 * c2) & (c0 * c2 > 0)
    return jnp.any((c0 * (c0 + c1 + c2) < 0) | turns)


def _zeros(c0: Array, c1: Array, c2: Array) -> Float[Array, "zeros samples"]:
    """Both zeros of each parabola, with 1 in place of those that are not real or lie far off."""
    square = c1 * c1 - 4 * c0 * c2
    real = square > 0
    q = -(c1 + jnp.where(c1 < 0, -1.0, 1.0) * jnp.sqrt(jnp.where(real, square, 1.0))) / 2

    def ratio(top: Array, bottom: Array) -> Array:
        near = real & (jnp.abs(top) < jnp.abs(bottom))
        return jnp.where(near, top / jnp.where(near, bottom, 1.0), 1.0)

    return jnp.concatenate([ratio(c0, q), ratio(q, c2)])
