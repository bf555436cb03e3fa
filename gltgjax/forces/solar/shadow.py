"""The share ν of the Sun's disc that spheres leave in view, and its derivative.

The Sun is uniformly bright. It and the bodies are flat discs of their angular radii: a for the Sun
and b for a body, whose centres are c apart. What stays in view is bounded by arcs of their limbs,
and Green's theorem gives its area and the change of that area from the arcs alone.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gltgjax.core.vectors import Scalar, Vector, cross, dot, norm, safe_norm, safe_sqrt
from gltgjax.forces.solar.triad import triad

Columns = Float[Array, "3 bodies"]
PerBody = Float[Array, " bodies"]


class SunView(NamedTuple):
    """The vectors from the spacecraft to the Sun and to the bodies, and their radii (km)."""

    to_sun: Vector
    sun_radius: Scalar
    to_bodies: Columns
    radii: PerBody


class _Discs(NamedTuple):
    """The angles a, b and c, and the unit vectors to the Sun and the bodies."""

    a: Scalar
    b: PerBody
    c: PerBody
    sun: Float[Array, "3 1"]
    bodies: Columns


class _Arcs(NamedTuple):
    """The limbs that bound the visible Sun: the angle that they span on the Sun's and on each body's,
    and the integral over that angle of the body's outward normal, away from the Sun and across."""

    sun: Scalar
    bodies: PerBody
    away: PerBody
    across: PerBody | None


@jax.jit
def edges(view: SunView) -> Float[Array, "2 bodies"]:
    """cos(a ± b) − cos c: negative inside each body's shadow, and inside its umbra or antumbra.

    They are written with squared chords of the unit sphere, which keep their digits at small angles.
    """
    sun_distance, distances = norm(view.to_sun), norm(view.to_bodies)
    sin_a, cos_a = _angular_radius(view.sun_radius, sun_distance)
    sin_b, cos_b = _angular_radius(view.radii, distances)
    chord = view.to_bodies / distances - (view.to_sun / sun_distance)[:, None]
    beyond_sun = jnp.maximum(distances / sun_distance - 1, 0.0)  # such a body hides nothing
    common = dot(chord, chord) + beyond_sun**2 - (cos_a - cos_b) ** 2
    return (common - jnp.stack([sin_a + sin_b, sin_a - sin_b]) ** 2) / 2


def covers_sun(view: SunView) -> Array:
    """Whether each body looks larger than the Sun, so that its inner shadow is an umbra."""
    return view.radii**2 * dot(view.to_sun, view.to_sun) > view.sun_radius**2 * dot(
        view.to_bodies, view.to_bodies
    )


@jax.jit
def within_cone(r: Vector, sun: Vector, sun_radius: Scalar, center: Vector, radius: Scalar) -> Array:
    """A cheap test that holds throughout one body's shadow, and only very near it. Points are positions.

    It compares the distance from the axis with the penumbra's width, cleared of roots and fractions.
    """
    axis, offset, both = center - sun, r - center, sun_radius + radius
    square, along = dot(axis, axis), dot(offset, axis)
    across = (dot(offset, offset) * square - along * along) * (square - both * both)
    return (along > -2 * radius * both) & (across < (1.0001 * (radius * square + along * both)) ** 2)


@partial(jax.jit, static_argnums=1)
def fraction(view: SunView, may_overlap: bool) -> Scalar:
    """ν outside every umbra. Unless the bodies' discs `may_overlap`, what they hide is added up."""
    discs = _discs(view)
    return _area(discs, _shared_arcs(discs) if may_overlap else _separate_arcs(discs))


@partial(jax.jit, static_argnums=1)
def fraction_and_gradient(view: SunView, may_overlap: bool) -> Float[Array, "4"]:
    """`fraction`, then its derivative with respect to the spacecraft's position."""
    a, b, c, sun, bodies = discs = _discs(view)
    arcs = _shared_arcs(discs) if may_overlap else _separate_arcs(discs)
    sun_distance, distances = norm(view.to_sun), norm(view.to_bodies)
    d_a = jnp.tan(a) * sun[:, 0] / sun_distance
    d_b = jnp.where(distances > view.radii, jnp.tan(b), 0.0) * bodies / distances

    sine, cosine = jnp.sin(c), dot(sun, bodies)
    sine = jnp.where(sine > 0, sine, 1.0)
    outward = (bodies - cosine * sun) / sine
    d_c = outward / sun_distance - (cosine * outward - sine * sun) / distances
    movement = arcs.bodies * d_b + arcs.away * d_c
    if arcs.across is not None:
        d_azimuth = cross(sun, outward) * (cosine / sun_distance - 1 / distances) / sine
        movement += arcs.across * c * d_azimuth
    d_area = a * arcs.sun * d_a - jnp.sum(b * movement, axis=1)
    share = _area(discs, arcs)
    return jnp.append(share, d_area / (jnp.pi * a * a) - 2 * share / a * d_a)


def _angular_radius(radius: Array, distance: Array) -> tuple[Array, Array]:
    """The sine and cosine of a sphere's angular radius. From inside, it fills half the sky."""
    sine = jnp.minimum(radius / distance, 1.0)
    return sine, safe_sqrt((1 - sine) * (1 + sine))


def _discs(view: SunView) -> _Discs:
    sun_distance, distances = norm(view.to_sun), norm(view.to_bodies)
    sun, bodies = (view.to_sun / sun_distance)[:, None], view.to_bodies / distances
    a = _angle(*_angular_radius(view.sun_radius, sun_distance))
    b = jnp.where(distances < sun_distance, _angle(*_angular_radius(view.radii, distances)), 0.0)
    return _Discs(a, b, 2 * _angle(safe_norm(bodies - sun), safe_norm(bodies + sun)), sun, bodies)


def _area(discs: _Discs, arcs: _Arcs) -> Scalar:
    """The visible area over that of the whole Sun."""
    hidden = jnp.sum(discs.b * (discs.b * arcs.bodies + discs.c * arcs.away))
    return (arcs.sun - hidden / discs.a**2) / (2 * jnp.pi)


def _separate_arcs(discs: _Discs) -> _Arcs:
    a, b, c = discs[:3]
    on_sun, on_body = _half_arc(a, b, c), _half_arc(b, a, c)
    sine = _heron(a, b, c) / jnp.where(b * c > 0, 2 * b * c, 1.0)
    return _Arcs(2 * (jnp.pi - jnp.sum(on_sun)), 2 * on_body, -2 * sine, None)


def _shared_arcs(discs: _Discs) -> _Arcs:
    """On each limb, the gaps between the stretches that lie outside the Sun or behind another body."""
    _, first, second = triad(discs.sun[:, 0], jnp.zeros(3))
    azimuths = jnp.append(0.0, _angle(dot(first, discs.bodies), dot(second, discs.bodies)))
    radii, offsets = jnp.append(discs.a, discs.b), jnp.append(0.0, discs.c)
    # Circle j as seen from circle i, whose own x axis points away from the Sun's centre.
    turn = azimuths - azimuths[:, None]
    x, y = offsets * jnp.cos(turn) - offsets[:, None], offsets * jnp.sin(turn)
    apart = safe_sqrt(x * x + y * y)
    half = _half_arc(radii[:, None], radii, jnp.triu(apart) + jnp.triu(apart).T)
    is_sun = jnp.arange(len(radii)) == 0
    half = jnp.where(jnp.eye(len(radii), dtype=bool), 0.0, jnp.where(is_sun, jnp.pi - half, half))
    start = (_angle(y, x) + jnp.pi * is_sun - half) % (2 * jnp.pi)
    end = start + 2 * half
    wrapped = jnp.maximum(jnp.max(end, axis=1, keepdims=True) - 2 * jnp.pi, 0.0)
    start, end = jnp.sort(start), jax.lax.cummax(jnp.take_along_axis(end, jnp.argsort(start), 1), axis=1)
    low = jnp.maximum(jnp.pad(end, ((0, 0), (1, 0))), wrapped)
    high = jnp.pad(start, ((0, 0), (0, 1)), constant_values=2 * jnp.pi)
    gap = jnp.where(high > low, high - low, 0.0)
    chord, middle = 2 * jnp.sin(gap[1:] / 2), (low + high)[1:] / 2
    away, across = jnp.sum(chord * jnp.cos(middle), axis=1), jnp.sum(chord * jnp.sin(middle), axis=1)
    return _Arcs(jnp.sum(gap[0]), jnp.sum(gap[1:], axis=1), away, across)


def _half_arc(radius: Array, other: Array, apart: Array) -> Array:
    """Half the angle of a circle of this `radius` that lies inside one of radius `other`: 0 to π."""
    return _angle(_heron(radius, other, apart), (apart - other) * (apart + other) + radius * radius)


def _heron(a: Array, b: Array, c: Array) -> Array:
    """Four times the area of the triangle with these sides; zero if there is none."""
    total, difference = a + b, jnp.abs(a - b)  # rounds alike from both circles, as the arcs need to close
    return safe_sqrt((total - c) * (total + c) * (c - difference) * (c + difference))


def _angle(y: Array, x: Array) -> Array:
    """`arctan2`, with derivative zero instead of NaN at the origin."""
    return jnp.arctan2(y, jnp.where((y == 0) & (x == 0), 1.0, x))
