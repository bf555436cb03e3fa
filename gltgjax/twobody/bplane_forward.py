"""From a Cartesian state to the B-plane, with hand-derived Jacobians.

Equation numbers are those of N. Hatten, "Conversions Between Cartesian and B-Plane States" (2023).
A name that starts with d is a derivative with respect to the state, on a last axis of 6. `sense` is
+1 for the incoming asymptote and -1 for the outgoing one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from gltgjax.core.display import displayed
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import (
    Scalar,
    State,
    Vector,
    angles,
    cross,
    dot,
    norm,
    safe_norm,
    skew,
    unit_jacobian,
)
from gltgjax.twobody.periapsis import excess, excess_slope

_AT_POLE = 1e-8  # rad; nearer than this, rounding takes half the digits of T and R


@displayed(
    {
        "status": "",
        "b_dot_t": "km",
        "b_dot_r": "km",
        "v_inf": "km/s",
        "periapsis_radius": "km",
        "time_to_periapsis": "s",
        "s": "",
        "t": "",
        "r": "",
    }
)
class Geometry(NamedTuple):
    """The B-plane of a hyperbola. Whatever is undefined is NaN, and `status` says why.

    A bound orbit has only `h`, `e`, `p` and `periapsis_radius`. An asymptote within 1e-8 rad of the pole
    lacks `t`, `r`, `b_dot_t` and `b_dot_r`. A head-on approach is `ok`, with `b` zero and no `b_unit`.

    Attributes:
        s, t, r: The unit vectors along the velocity at infinity, S × pole and S × T.
        b, b_unit: From the centre to where the asymptote crosses the B-plane, and its direction.
        b_dot_t, b_dot_r: Its components.
        v_inf: The hyperbolic excess speed.
        periapsis_radius, time_to_periapsis: The time is negative after periapsis.
        h, e, p: The angular momentum, the eccentricity vector, and h × e.
        status, ok: A `Status` code, such as BOUND_ORBIT or ASYMPTOTE_AT_POLE, and whether it is OK.
    """

    s: Array
    t: Array
    r: Array
    b: Array
    b_dot_t: Array
    b_dot_r: Array
    v_inf: Array
    periapsis_radius: Array
    time_to_periapsis: Array
    h: Array
    e: Array
    p: Array
    b_unit: Array
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK


def plane_axes(s: Vector, pole: Vector) -> tuple[Vector, Vector, Bool[Array, ""]]:
    """T and R (eqs 8, 9), and whether they are defined; if not, they are finite and meaningless."""
    across = cross(s, pole)
    square = dot(across, across)
    defined = square > _AT_POLE**2 * dot(pole, pole)
    t = across / jnp.sqrt(jnp.where(defined, square, 1.0))
    return t, cross(s, t), defined


def plane_axes_jacobian(s: Vector, t: Vector, pole: Vector, ds: Array) -> tuple[Array, Array]:
    """The derivatives of T and R for a fixed pole (eqs 48-53, 118-125)."""
    dt = (jnp.outer(t, t) - jnp.eye(3)) @ skew(pole) @ ds / norm(cross(s, pole))
    return dt, skew(s) @ dt - skew(t) @ ds


@jax.jit
def geometry(x: State, mu: Scalar, pole: Vector, sense: Scalar) -> Geometry:
    position, velocity = x[:3], x[3:]
    radius = norm(position)
    h = cross(position, velocity)  # eq 5
    e = cross(velocity, h) / mu - position / radius  # eq 4
    p = cross(h, e)  # eq 6
    c3 = dot(velocity, velocity) - 2 * mu / radius
    # Stand-ins on a bound orbit keep NaN out of the gradient of what is defined there.
    escapes = (c3 > 0) & (mu > 0)
    v_inf = jnp.sqrt(jnp.where(escapes, c3, 1.0))  # eq 16
    e_squared = jnp.where(escapes, dot(e, e), 1.0)
    s = (sense * e + v_inf / mu * p) / e_squared  # eqs 7, 160
    b = cross(s, h) / v_inf  # eqs 10-12, 161
    t, r, has_axes = plane_axes(s, pole)
    has_axes &= escapes
    head_on = dot(b, b) == 0
    b_unit = b / jnp.sqrt(jnp.where(head_on, 1.0, dot(b, b)))
    periapsis_radius = dot(h, h) / (mu * (1 + safe_norm(e)))  # eq 17, without its 0/0 at e = 1

    # Kepler's equation, split so that nothing cancels near e = 1; sinh F is w v∞.
    w = dot(position, velocity) / (mu * jnp.sqrt(e_squared))
    time = periapsis_radius * w + mu * w**3 * excess((w * v_inf) ** 2)

    status = first_failure(
        (~jnp.isfinite(c3 + dot(pole, pole)), Status.NOT_FINITE),
        (mu <= 0, Status.MU_NOT_POSITIVE),
        (~escapes, Status.BOUND_ORBIT),
        (~has_axes, Status.ASYMPTOTE_AT_POLE),
    )
    return Geometry(
        s=jnp.where(escapes, s, jnp.nan),
        t=jnp.where(has_axes, t, jnp.nan),
        r=jnp.where(has_axes, r, jnp.nan),
        b=jnp.where(escapes, b, jnp.nan),
        b_dot_t=jnp.where(has_axes, dot(b, t), jnp.nan),  # eq 13
        b_dot_r=jnp.where(has_axes, dot(b, r), jnp.nan),  # eq 14
        v_inf=jnp.where(escapes, v_inf, jnp.nan),
        periapsis_radius=jnp.where(mu > 0, periapsis_radius, jnp.nan),
        time_to_periapsis=jnp.where(escapes, -time, jnp.nan),
        h=h,
        e=e,
        p=p,
        b_unit=jnp.where(escapes & ~head_on, b_unit, jnp.nan),
        status=status,
    )


@jax.jit
def geometry_jacobian(x: State, mu: Scalar, pole: Vector, sense: Scalar) -> Geometry:
    position, velocity = x[:3], x[3:]
    g = geometry(x, mu, pole, sense)
    dposition, dvelocity = jnp.eye(6)[:3], jnp.eye(6)[3:]  # eqs 23, 24
    dh = jnp.hstack([-skew(velocity), skew(position)])  # eq 62
    de = (skew(velocity) @ dh - skew(g.h) @ dvelocity) / mu - unit_jacobian(position) @ dposition  # eqs 64-69
    dp = skew(g.h) @ de - skew(g.e) @ dh  # eq 63
    dv_inf = jnp.concatenate([mu * position / norm(position) ** 3, velocity]) / g.v_inf  # eq 29
    e = norm(g.e)
    dlog_e = g.e @ de / e**2  # with the unit vector of eq 56, which eq 41 lacks
    ds = (sense * de + (g.v_inf * dp + jnp.outer(g.p, dv_inf)) / mu) / e**2  # eqs 54-61, 162
    ds -= 2 * jnp.outer(g.s, dlog_e)
    db = (skew(g.s) @ dh - skew(g.h) @ ds - jnp.outer(g.b, dv_inf)) / g.v_inf  # eq 37
    dt, dr = plane_axes_jacobian(g.s, g.t, pole, ds)
    dperiapsis = (2 * g.h @ dh / mu - g.periapsis_radius * e * dlog_e) / (1 + e)  # eq 30

    w = dot(position, velocity) / (mu * e)
    dw = jnp.concatenate([velocity, position]) / (mu * e) - w * dlog_e
    square = (w * g.v_inf) ** 2
    cosh = jnp.sqrt(1 + square)
    dtime = (
        w * dperiapsis
        + (g.periapsis_radius + mu * w**2 / (cosh * (1 + cosh))) * dw
        + 2 * mu * w**5 * excess_slope(square) * g.v_inf * dv_inf
    )
    return Geometry(
        s=ds,
        t=dt,
        r=dr,
        b=db,
        b_dot_t=g.t @ db + g.b @ dt,  # eq 32
        b_dot_r=g.r @ db + g.b @ dr,  # eq 33
        v_inf=dv_inf,
        periapsis_radius=dperiapsis,
        time_to_periapsis=-dtime,
        h=dh,
        e=de,
        p=dp,
        b_unit=unit_jacobian(g.b) @ db,  # eqs 38-47, 163
        status=g.status,
    )


@jax.jit
def from_cartesian(x: State, mu: Scalar, pole: Vector, sense: Scalar, by_periapsis: ArrayLike) -> State:
    g = geometry(x, mu, pole, sense)
    h = norm(g.h)
    size = jnp.where(by_periapsis, g.periapsis_radius, h / g.v_inf)
    # Unlike eqs 21 and 22, this is smooth through periapsis.
    anomaly = jnp.arctan2(h * dot(x[:3], x[3:]), h**2 - mu * norm(x[:3]))
    theta = jnp.where(h > 0, jnp.arctan2(g.b_dot_r, g.b_dot_t), jnp.nan)  # eq 15
    state = jnp.stack([g.v_inf, *angles(g.s), size, theta, anomaly])  # eqs 18-20
    return jnp.where(jnp.isnan(g.v_inf), jnp.nan, state)


@jax.jit
def from_cartesian_jacobian(
    x: State, mu: Scalar, pole: Vector, sense: Scalar, by_periapsis: ArrayLike
) -> Array:
    position, velocity = x[:3], x[3:]
    g, d = geometry(x, mu, pole, sense), geometry_jacobian(x, mu, pole, sense)
    level = g.s[0] ** 2 + g.s[1] ** 2
    dalpha = (g.s[0] * d.s[1] - g.s[1] * d.s[0]) / level  # eqs 25, 26
    ddelta = jnp.sqrt(level) * d.s[2] - g.s[2] * (g.s[:2] @ d.s[:2]) / jnp.sqrt(level)  # eqs 27, 28
    h = norm(g.h)
    dh = g.h @ d.h / h
    dsize = jnp.where(by_periapsis, d.periapsis_radius, (dh - h * d.v_inf / g.v_inf) / g.v_inf)  # eqs 34-36
    dtheta = (g.b_dot_t * d.b_dot_r - g.b_dot_r * d.b_dot_t) / dot(g.b, g.b)  # eq 31

    sine, cosine = h * dot(position, velocity), h**2 - mu * norm(position)
    dsine = dot(position, velocity) * dh + h * jnp.concatenate([velocity, position])
    dcosine = 2 * h * dh - mu * jnp.concatenate([position / norm(position), jnp.zeros(3)])
    danomaly = (cosine * dsine - sine * dcosine) / (sine**2 + cosine**2)  # in place of eqs 70-80
    jacobian = jnp.stack([d.v_inf, dalpha, ddelta, dsize, dtheta, danomaly])
    return jnp.where(jnp.isnan(g.v_inf), jnp.nan, jacobian)
