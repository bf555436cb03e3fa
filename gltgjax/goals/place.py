"""A state at which quantities are measured, and the parts of its conic that they share.

A name that starts with d is a derivative with respect to the state, on a last axis of 6.
"""

from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from gltgjax.core.vectors import Scalar, State, Vector, cross, dot, norm, safe_norm, skew
from gltgjax.twobody import bplane
from gltgjax.twobody.geodetic import geodetic


class Quantity(NamedTuple):
    """A value, and its derivative by the state."""

    value: Array
    slope: Float[Array, "... 6"]


class TargetBody(eqx.Module):
    """The target body, the `pole` of its B-plane, and the `aim` that stands for a bound orbit's asymptote."""

    mu: Scalar
    pole: Vector
    radius: Scalar
    flattening: Scalar
    aim: Vector


class Place:
    """The state `x` about a `body` at the time `t`, within a trace. Each part is computed when first read."""

    def __init__(self, t: Scalar, x: State, body: TargetBody) -> None:
        self.t, self.x, self.body, self.mu = t, x, body, body.mu
        self.r, self.v = Quantity(x[:3], jnp.eye(3, 6)), Quantity(x[3:], jnp.eye(3, 6, 3))

    @cached_property
    def distance(self) -> Quantity:
        return length_of(self.r, self.r.value)

    @cached_property
    def up(self) -> Vector:
        return self.r.value / self.distance.value

    @cached_property
    def radial(self) -> Quantity:
        """r·v."""
        r, v = self.r.value, self.v.value
        return Quantity(dot(r, v), jnp.concatenate([v, r]))

    @cached_property
    def h_vec(self) -> Quantity:
        r, v = self.r.value, self.v.value
        return Quantity(cross(r, v), jnp.hstack([-skew(v), skew(r)]))

    @cached_property
    def h(self) -> Quantity:
        return length_of(self.h_vec, self.h_vec.value)

    @cached_property
    def e_vec(self) -> Quantity:
        r, v, mu = self.r.value, self.v.value, self.mu
        radius = norm(r)
        by_r = (dot(v, v) / mu - 1 / radius) * jnp.eye(3) + jnp.outer(r, r) / radius**3 - jnp.outer(v, v) / mu
        by_v = (2 * jnp.outer(r, v) - dot(r, v) * jnp.eye(3) - jnp.outer(v, r)) / mu
        return Quantity(cross(v, self.h_vec.value) / mu - r / radius, jnp.hstack([by_r, by_v]))

    @cached_property
    def e(self) -> Quantity:
        return length_of(self.e_vec, self.up)

    @cached_property
    def c3(self) -> Quantity:
        r, v = self.r.value, self.v.value
        radius = norm(r)
        slope = jnp.concatenate([2 * self.mu * r / radius**3, 2 * v])
        return Quantity(dot(v, v) - 2 * self.mu / radius, slope)

    @cached_property
    def a(self) -> Quantity:
        c3 = nonzero(self.c3.value)
        return Quantity(-self.mu / c3, self.mu / c3**2 * self.c3.slope)

    @cached_property
    def periapsis(self) -> Quantity:
        (h, dh), (e, de) = self.h_vec, self.e
        radius = dot(h, h) / (self.mu * (1 + e))
        return Quantity(radius, (2 * dot(h, dh) / self.mu - radius * de) / (1 + e))

    @cached_property
    def apoapsis(self) -> Quantity:
        (a, da), (e, de) = self.a, self.e
        return Quantity(a * (1 + e), da * (1 + e) + a * de)

    @cached_property
    def escapes(self) -> Array:
        return self.c3.value > 0

    @cached_property
    def outgoing(self) -> Quantity:
        """C3 times the outgoing asymptote. It means nothing unless the orbit `escapes`."""
        h, e, mu, dc3 = self.h_vec, self.e_vec, self.mu, self.c3.slope
        c3 = jnp.where(self.escapes, self.c3.value, 1.0)
        square = jnp.where(self.escapes, dot(e.value, e.value), 1.0)
        ahead = cross_of(h, e)
        scaled = c3 / square * (jnp.sqrt(c3) / mu * ahead.value - e.value)
        turning = (c3**1.5 / mu * ahead.slope - c3 * e.slope + jnp.outer(e.value, dc3) / 2) / square
        growing = jnp.outer(scaled, 1.5 * dc3 / c3 - 2 * dot(e.value, e.slope) / square)
        return Quantity(scaled, turning + growing)

    @cached_property
    def leaving(self) -> Quantity:
        """Along the outgoing asymptote; or on a bound orbit towards apoapsis, which joins it at C3 = 0."""
        pairs = zip(self.outgoing, self.e_vec, strict=True)
        return Quantity(*(jnp.where(self.escapes, outgoing, -e) for outgoing, e in pairs))

    @cached_property
    def b_plane(self) -> tuple[bplane.Geometry, bplane.Geometry]:
        """The incoming B-plane and its derivative; NaN on a bound orbit."""
        given, pole = (self.x, self.mu), self.body.pole
        return bplane.geometry(*given, pole=pole), bplane.geometry_jacobian(*given, pole=pole)

    @cached_property
    def ground(self) -> tuple[Scalar, Scalar, Scalar]:
        """The geodetic longitude, latitude and altitude."""
        return geodetic(self.r.value, self.body.radius, self.body.flattening)


def nonzero(value: Array) -> Array:
    return jnp.where(value == 0, 1.0, value)


def component(vector: Quantity, axis: int) -> Quantity:
    return Quantity(vector.value[axis], vector.slope[axis])


def angle_of(sine: Quantity, cosine: Quantity) -> Quantity:
    """The angle whose sine and cosine are in proportion to these; zero where both vanish."""
    square = sine.value**2 + cosine.value**2
    value = jnp.arctan2(sine.value, jnp.where(square == 0, 1.0, cosine.value))
    return Quantity(value, (cosine.value * sine.slope - sine.value * cosine.slope) / nonzero(square))


def length_of(vector: Quantity, fallback: Array) -> Quantity:
    """The length of a vector; at zero, its slope is that along the direction `fallback`."""
    size = safe_norm(vector.value)
    return Quantity(size, dot(jnp.where(size > 0, vector.value / nonzero(size), fallback), vector.slope))


def cross_of(a: Quantity, b: Quantity) -> Quantity:
    return Quantity(cross(a.value, b.value), cross(a.slope, b.value) + cross(a.value, b.slope))
