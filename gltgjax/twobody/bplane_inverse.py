"""From a B-plane state to a Cartesian one, with hand-derived Jacobians.

Equation numbers are those of N. Hatten, "Conversions Between Cartesian and B-Plane States" (2023).
A name that starts with d is a derivative with respect to the B-plane state, on a last axis of 6.
`sense` is +1 for the incoming asymptote and -1 for the outgoing one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from gltgjax.core.vectors import Scalar, State, Vector, cross, direction, norm, skew, unit, unit_jacobian
from gltgjax.twobody.bplane_forward import plane_axes, plane_axes_jacobian


class Vectors(NamedTuple):
    """The vectors that a B-plane state fixes.

    Attributes:
        s, t, r, b, b_unit, h, e, p: As in `Geometry`.
    """

    s: Array
    t: Array
    r: Array
    b: Array
    h: Array
    e: Array
    p: Array
    b_unit: Array


def _momentum(v_inf: Scalar, size: Scalar, mu: Scalar, by_periapsis: ArrayLike) -> Scalar:
    """The angular momentum (eqs 85-87), or NaN if these describe no hyperbola."""
    h = jnp.where(by_periapsis, jnp.sqrt(size * (size * v_inf**2 + 2 * mu)), v_inf * size)
    return jnp.where((v_inf > 0) & (size > 0) & (mu > 0), h, jnp.nan)


@jax.jit
def vectors(state: State, mu: Scalar, pole: Vector, sense: Scalar, by_periapsis: ArrayLike) -> Vectors:
    v_inf, alpha, delta, size, theta, _ = state
    momentum = _momentum(v_inf, size, mu, by_periapsis)
    s = direction(alpha, delta)  # eqs 88, 91
    t, r, defined = plane_axes(s, pole)  # eqs 92, 93
    t, r = jnp.where(defined, t, jnp.nan), jnp.where(defined, r, jnp.nan)
    b_unit = jnp.cos(theta) * t + jnp.sin(theta) * r  # eqs 89, 90, 94
    h = momentum * cross(b_unit, s)  # eqs 95, 96
    e = sense * s + v_inf * momentum / mu * b_unit  # eqs 97-99, 164, 165, without an arc cosine near -1
    return Vectors(s, t, r, momentum / v_inf * b_unit, h, e, cross(h, e), b_unit)


@jax.jit
def vectors_jacobian(
    state: State, mu: Scalar, pole: Vector, sense: Scalar, by_periapsis: ArrayLike
) -> Vectors:
    v_inf, alpha, delta, size, theta, _ = state
    dv_inf, dalpha, ddelta, dsize, dtheta, _ = jnp.eye(6)  # eqs 100, 102, 104
    g = vectors(state, mu, pole, sense, by_periapsis)
    momentum = _momentum(v_inf, size, mu, by_periapsis)
    dmomentum = jnp.where(
        by_periapsis,
        (size**2 * v_inf * dv_inf + (size * v_inf**2 + mu) * dsize) / momentum,  # eqs 103, 111
        size * dv_inf + v_inf * dsize,  # eq 110
    )
    east = jnp.stack([-g.s[1], g.s[0], jnp.zeros_like(alpha)])
    north = jnp.stack([-jnp.sin(delta) * jnp.cos(alpha), -jnp.sin(delta) * jnp.sin(alpha), jnp.cos(delta)])
    ds = jnp.outer(east, dalpha) + jnp.outer(north, ddelta)  # eq 114
    dt, dr = plane_axes_jacobian(g.s, g.t, pole, ds)
    cos, sin = jnp.cos(theta), jnp.sin(theta)
    db_unit = cos * dt + sin * dr + jnp.outer(cos * g.r - sin * g.t, dtheta)  # eqs 115, 116, in θ
    dlength = (dmomentum - momentum / v_inf * dv_inf) / v_inf  # eq 101
    db = jnp.outer(g.b_unit, dlength) + momentum / v_inf * db_unit  # eq 117
    dnormal = skew(g.b_unit) @ ds - skew(g.s) @ db_unit  # eqs 112, 113
    dh = jnp.outer(g.h, dmomentum / momentum) + momentum * dnormal  # eq 109
    dlean = jnp.outer(g.b_unit, momentum * dv_inf + v_inf * dmomentum) + v_inf * momentum * db_unit
    de = sense * ds + dlean / mu  # eqs 106-108, 126-137, 166-169
    return Vectors(ds, dt, dr, db, dh, de, skew(g.h) @ de - skew(g.e) @ dh, db_unit)


@jax.jit
def to_cartesian(state: State, mu: Scalar, pole: Vector, sense: Scalar, by_periapsis: ArrayLike) -> State:
    g = vectors(state, mu, pole, sense, by_periapsis)
    h, e, cos, sin = norm(g.h), norm(g.e), jnp.cos(state[5]), jnp.sin(state[5])
    position = h**2 / (mu * (1 + e * cos)) * (cos * unit(g.e) + sin * unit(g.p))  # eq 81
    velocity = mu / h * ((e + cos) * unit(g.p) - sin * unit(g.e))  # eq 82
    return jnp.where(1 + e * cos > 0, jnp.concatenate([position, velocity]), jnp.nan)


@jax.jit
def to_cartesian_jacobian(
    state: State, mu: Scalar, pole: Vector, sense: Scalar, by_periapsis: ArrayLike
) -> Array:
    arguments = (state, mu, pole, sense, by_periapsis)
    g, d, x = vectors(*arguments), vectors_jacobian(*arguments), to_cartesian(*arguments)
    h, e, cos, sin = norm(g.h), norm(g.e), jnp.cos(state[5]), jnp.sin(state[5])
    e_unit, p_unit = unit(g.e), unit(g.p)
    de_unit, dp_unit = unit_jacobian(g.e) @ d.e, unit_jacobian(g.p) @ d.p
    dlog_h, de, danomaly = g.h @ d.h / h**2, e_unit @ d.e, jnp.eye(6)[5]  # eq 105

    dlog_radius = 2 * dlog_h - (cos * de - e * sin * danomaly) / (1 + e * cos)
    dradial = cos * de_unit + sin * dp_unit + jnp.outer(cos * p_unit - sin * e_unit, danomaly)
    dposition = jnp.outer(x[:3], dlog_radius) + norm(x[:3]) * dradial  # eqs 138-147
    dbracket = (e + cos) * dp_unit - sin * de_unit + jnp.outer(p_unit, de)
    dbracket -= jnp.outer(cos * e_unit + sin * p_unit, danomaly)
    dvelocity = mu / h * dbracket - jnp.outer(x[3:], dlog_h)  # eqs 148-159
    return jnp.vstack([dposition, dvelocity])
