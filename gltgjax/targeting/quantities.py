"""Every quantity that a goal can fix, each with its hand-derived row of H.

The rows are those of Appendix A of the GLTG memo, corrected as docs/papers/gltg.md lists. A name
that starts with d is a derivative with respect to the state, on a last axis of 6. Where an angle or
a length has no derivative, its row is a one-sided one or zero, and never NaN. A hyperbola has a
negative apoapsis radius, and a period of zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gltgjax.core.vectors import (
    Scalar,
    State,
    Vector,
    cross,
    direction,
    dot,
    norm,
    safe_norm,
    safe_sqrt,
    skew,
    unit_jacobian,
)
from gltgjax.twobody import bplane
from gltgjax.twobody.geodetic import geodetic


class Quantity(NamedTuple):
    value: Array
    slope: Float[Array, "... 6"]


class Kind(NamedTuple):
    """The names of a quantity's rows, its unit, and the powers of length and speed in that."""

    rows: tuple[str, ...]
    unit: str
    length: int = 0
    speed: int = 0
    wraps: bool = False


def _vector(stem: str) -> tuple[str, ...]:
    return (f"{stem}x", f"{stem}y", f"{stem}z")


APSIS = {
    "periapsis_radius": Kind(("periapsis_radius",), "km", 1),
    "periapsis_altitude": Kind(("periapsis_altitude",), "km", 1),
    "elevation": Kind(("sine_of_declination",), ""),
    "approach": Kind(("time_to_periapsis",), "s", 1, -1),
}
FLYBY = {
    "b_dot_t": Kind(("b_dot_t",), "km", 1),
    "b_dot_r": Kind(("b_dot_r",), "km", 1),
    "b_angle": Kind(("b_angle",), "rad", wraps=True),
    "periapsis_time": Kind(("periapsis_time",), "s", 1, -1),
}
ORBIT = {
    "r_vec": Kind(_vector(""), "km", 1),
    "v_vec": Kind(_vector("v"), "km/s", 0, 1),
    "r": Kind(("r",), "km", 1),
    "v": Kind(("v",), "km/s", 0, 1),
    "h_vec": Kind(_vector("h_"), "km²/s", 1, 1),
    "h": Kind(("h",), "km²/s", 1, 1),
    "h_z": Kind(("h_z",), "km²/s", 1, 1),
    "normal": Kind(_vector("normal_"), ""),
    "e_vec": Kind(_vector("e_"), ""),
    "e": Kind(("e",), ""),
    "e_z": Kind(("e_z",), ""),
    "e_local": Kind(("e_cos_anomaly", "e_sin_anomaly"), ""),
    "c3": Kind(("c3",), "km²/s²", 0, 2),
    "a": Kind(("a",), "km", 1),
    "period": Kind(("period",), "s", 1, -1),
    "apoapsis_radius": Kind(("apoapsis_radius",), "km", 1),
    "apoapsis_altitude": Kind(("apoapsis_altitude",), "km", 1),
    "inverse_apoapsis": Kind(("inverse_apoapsis_radius",), "1/km", -1),
    "gamma": Kind(("gamma",), "rad"),
    "asymptote": Kind(_vector("c3_s_"), "km²/s²", 0, 2),
    "rla": Kind(("rla",), "rad", wraps=True),
    "dla": Kind(("dla",), "rad"),
    "i": Kind(("i",), "rad"),
    "node": Kind(("node",), "rad", wraps=True),
    "argp": Kind(("argp",), "rad", wraps=True),
    "periapsis_longitude": Kind(("periapsis_longitude",), "rad", wraps=True),
    "longitude": Kind(("longitude",), "rad", wraps=True),
    "latitude": Kind(("latitude",), "rad"),
    "altitude": Kind(("altitude",), "km", 1),
}
KINDS = APSIS | FLYBY | ORBIT


def _nonzero(value: Array) -> Array:
    return jnp.where(value == 0, 1.0, value)


def _angle(sine: Scalar, cosine: Scalar, dsine: Array, dcosine: Array) -> Quantity:
    square = sine**2 + cosine**2
    value = jnp.arctan2(sine, jnp.where(square == 0, 1.0, cosine))
    return Quantity(value, (cosine * dsine - sine * dcosine) / _nonzero(square))


def _length(vector: Vector, dvector: Array, fallback: Array) -> Quantity:
    """The length of a vector; at zero, its slope is that along the direction `fallback`."""
    size = safe_norm(vector)
    return Quantity(size, dot(jnp.where(size > 0, vector / _nonzero(size), fallback), dvector))


def _conic(x: State, mu: Scalar) -> tuple[Quantity, Quantity, Quantity]:
    """The angular momentum, the eccentricity vector and C3."""
    r, v = x[:3], x[3:]
    radius, square, radial = norm(r), dot(v, v), dot(r, v)
    h = Quantity(cross(r, v), jnp.hstack([-skew(v), skew(r)]))
    by_r = (square / mu - 1 / radius) * jnp.eye(3) + jnp.outer(r, r) / radius**3 - jnp.outer(v, v) / mu
    by_v = (2 * jnp.outer(r, v) - radial * jnp.eye(3) - jnp.outer(v, r)) / mu
    e = Quantity(cross(v, h.value) / mu - r / radius, jnp.hstack([by_r, by_v]))
    return h, e, Quantity(square - 2 * mu / radius, jnp.concatenate([2 * mu * r / radius**3, 2 * v]))


@jax.jit
def apsis(x: State, mu: Scalar, surface: Scalar) -> dict[str, Quantity]:
    """The periapsis, and the rows that vanish at an apsis and at a node.

    The first of those is −r·v/v², the time to the closest approach of a straight flight.
    """
    r, v = x[:3], x[3:]
    (h, dh), (e, de), _ = _conic(x, mu)
    size = _length(e, de, r / norm(r))
    radius = dot(h, h) / (mu * (1 + size.value))
    square = _nonzero(dot(v, v))
    time = -dot(r, v) / square
    dradius = (2 * dot(h, dh) / mu - radius * size.slope) / (1 + size.value)
    return {
        "periapsis_radius": Quantity(radius, dradius),
        "periapsis_altitude": Quantity(radius - surface, dradius),
        "elevation": Quantity(r[2] / norm(r), jnp.pad(unit_jacobian(r)[2], (0, 3))),
        "approach": Quantity(time, -jnp.concatenate([v, r + 2 * time * v]) / square),
    }


@jax.jit
def flyby(t: Scalar, x: State, mu: Scalar, pole: Vector) -> dict[str, Quantity]:
    """The incoming B-plane and the time of periapsis; NaN on a bound orbit."""
    g, d = bplane.geometry(x, mu, pole=pole), bplane.geometry_jacobian(x, mu, pole=pole)
    return {
        "b_dot_t": Quantity(g.b_dot_t, d.b_dot_t),
        "b_dot_r": Quantity(g.b_dot_r, d.b_dot_r),
        "b_angle": _angle(g.b_dot_r, g.b_dot_t, d.b_dot_r, d.b_dot_t),
        "periapsis_time": Quantity(t + g.time_to_periapsis, d.time_to_periapsis),
    }


@jax.jit
def orbit(x: State, mu: Scalar, surface: Scalar, aim: Vector) -> dict[str, Quantity]:
    """The osculating quantities. `aim` is the direction that the asymptote takes on a bound orbit."""
    r, v, dr, dv = x[:3], x[3:], jnp.eye(3, 6), jnp.eye(3, 6, 3)
    h_vec, e_vec, c3 = _conic(x, mu)
    (h, dh), (e, de) = h_vec, e_vec
    distance = _length(r, dr, r)
    up = r / distance.value
    spin = _length(h, dh, h)
    normal = h / _nonzero(spin.value)
    radial, dradial = dot(r, v), jnp.concatenate([v, r])
    tilt = _length(h.at[2].set(0.0), dh, jnp.stack([up[1], -up[0], 0.0]))
    cosine = spin.value**2 / (mu * distance.value)  # 1 + e cos ν
    sine = spin.value * radial / (mu * distance.value)
    dlog_r = distance.slope / distance.value
    dcosine = 2 * spin.value * spin.slope / (mu * distance.value) - cosine * dlog_r
    dsine = (radial * spin.slope + spin.value * dradial) / (mu * distance.value) - sine * dlog_r
    size = _length(e, de, up)
    a = Quantity(-mu / _nonzero(c3.value), mu / _nonzero(c3.value) ** 2 * c3.slope)
    period = 2 * jnp.pi * safe_sqrt(a.value**3 / mu)
    apoapsis = Quantity(a.value * (1 + size.value), a.slope * (1 + size.value) + a.value * size.slope)
    # Unlike the radius, its inverse is smooth through a capture.
    per_p = mu / _nonzero(spin.value) ** 2
    inverse = per_p * (1 - size.value)
    return {
        "r_vec": Quantity(r, dr),
        "v_vec": Quantity(v, dv),
        "r": distance,
        "v": _length(v, dv, up),
        "h_vec": h_vec,
        "h": spin,
        "h_z": Quantity(h[2], dh[2]),
        "normal": Quantity(normal, (dh - jnp.outer(normal, spin.slope)) / _nonzero(spin.value)),
        "e_vec": e_vec,
        "e": size,
        "e_z": Quantity(e[2], de[2]),
        "e_local": Quantity(jnp.stack([cosine - 1, sine]), jnp.stack([dcosine, dsine])),
        "c3": c3,
        "a": a,
        "period": Quantity(period, 1.5 * period / a.value * a.slope),
        "apoapsis_radius": apoapsis,
        "apoapsis_altitude": apoapsis._replace(value=apoapsis.value - surface),
        "inverse_apoapsis": Quantity(
            inverse, -per_p * size.slope - 2 * inverse * spin.slope / _nonzero(spin.value)
        ),
        "gamma": _angle(radial, spin.value, dradial, spin.slope),
        "i": _angle(tilt.value, h[2], tilt.slope, dh[2]),
        "node": _angle(h[0], -h[1], dh[0], -dh[1]),
        "argp": _angle(
            spin.value * e[2],
            cross(h, e)[2],
            spin.value * de[2] + e[2] * spin.slope,
            _dcross(h_vec, e_vec)[2],
        ),
        "periapsis_longitude": _angle(e[1], e[0], de[1], de[0]),
        **_departure(h_vec, e_vec, c3, mu, aim),
    }


@jax.jit
def ground(x: State, radius: Scalar, flattening: Scalar) -> dict[str, Quantity]:
    """The geodetic coordinates, of a state in axes that are fixed in the body."""
    r, dr = x[:3], jnp.eye(3, 6)
    longitude, latitude, altitude = geodetic(r, radius, flattening)
    e_squared = flattening * (2 - flattening)
    meridian = radius * (1 - e_squared) / (1 - e_squared * jnp.sin(latitude) ** 2) ** 1.5  # of curvature
    north = direction(longitude, latitude + jnp.pi / 2)
    return {
        "longitude": _angle(r[1], r[0], dr[1], dr[0]),
        "latitude": Quantity(latitude, dot(north, dr) / _nonzero(meridian + altitude)),
        "altitude": Quantity(altitude, dot(direction(longitude, latitude), dr)),
    }


def _dcross(a: Quantity, b: Quantity) -> Array:
    return cross(a.slope, b.value) + cross(a.value, b.slope)


def _departure(h: Quantity, e: Quantity, energy: Quantity, mu: Scalar, aim: Vector) -> dict[str, Quantity]:
    """The energy-scaled outgoing asymptote and its angles.

    A bound orbit has none. There the vector is C3 × `aim` and the angles are those of apoapsis,
    which join the true values at C3 = 0 and so lead an iteration out of a parking orbit.
    """
    escapes = energy.value > 0
    c3, dc3 = jnp.where(escapes, energy.value, 1.0), energy.slope
    square = jnp.where(escapes, dot(e.value, e.value), 1.0)
    scaled = c3 / square * (jnp.sqrt(c3) / mu * cross(h.value, e.value) - e.value)
    dscaled = (
        (c3**1.5 / mu * _dcross(h, e) - c3 * e.slope + jnp.outer(e.value, dc3) / 2) / square
    ) + jnp.outer(scaled, 1.5 * dc3 / c3 - 2 * dot(e.value, e.slope) / square)
    s, ds = jnp.where(escapes, scaled, -e.value), jnp.where(escapes, dscaled, -e.slope)
    level = safe_sqrt(s[0] ** 2 + s[1] ** 2)
    return {
        "asymptote": Quantity(
            jnp.where(escapes, scaled, energy.value * aim), jnp.where(escapes, dscaled, jnp.outer(aim, dc3))
        ),
        "rla": _angle(s[1], s[0], ds[1], ds[0]),
        "dla": _angle(s[2], level, ds[2], (s[0] * ds[0] + s[1] * ds[1]) / _nonzero(level)),
    }
