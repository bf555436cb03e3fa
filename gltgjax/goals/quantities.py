"""Every quantity that a goal can fix, each with its hand-derived row of H.

To add a goal, add one function here. `Target` then takes it by its name, a scenario by its name and unit,
and the report labels it. If it can contradict other goals, say how in `validation`. Tests check its row of H,
and that `Target`'s docstring and docs/scenarios.md list it.

The rows are those of Appendix A of the GLTG memo, corrected as docs/papers/gltg.md lists. A name
that starts with d is a derivative with respect to the state. Where an angle or a length has no derivative,
its row is a one-sided one or zero, and never NaN. A hyperbola has a negative apoapsis radius, and a period
of zero.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from gltgjax.core.vectors import Scalar, State, direction, dot, norm, safe_sqrt, unit_jacobian
from gltgjax.goals.kinds import (
    ANY,
    ELEVATION,
    INCLINATION,
    KM,
    KM2_S,
    KM2_S2,
    KM_S,
    NOT_NEGATIVE,
    NOT_ZERO,
    NUMBER,
    PER_KM,
    POSITIVE,
    RAD,
    SECOND,
    Domain,
    Group,
    Kind,
    Unit,
)
from gltgjax.goals.place import Place, Quantity, TargetBody, angle_of, component, cross_of, length_of, nonzero

Measure = Callable[[Place], Quantity]

KINDS: dict[str, Kind] = {}
"""The record of each quantity, by its name, with those of one group together."""


@functools.partial(jax.jit, static_argnums=0)
def measure(group: Group, t: Scalar, x: State, body: TargetBody) -> dict[str, Quantity]:
    """The quantities of a group at one state, which is in the group's own axes if it has any."""
    place = Place(t, x, body)
    return {name: kind.measure(place) for name, kind in KINDS.items() if kind.group == group}


def _quantity(
    group: Group,
    unit: Unit,
    domain: Domain | None = ANY,
    *,
    label: str | None = None,
    rows: dict[str, str] | None = None,
    wraps: bool = False,
    needs_escape: bool = False,
) -> Callable[[Measure], Measure]:
    """Enter a function in `KINDS`, under its own name. Unless it has `rows`, it gives one number."""

    def enter(function: Measure) -> Measure:
        name = function.__name__
        named = rows or {name: label or name.replace("apsis_", "apsis ")}
        KINDS[name] = Kind(function, group, unit, named, domain, wraps, needs_escape)
        return function

    return enter


def _named(*rows: str) -> dict[str, str]:
    return {row: row for row in rows}


def _vector(stem: str) -> dict[str, str]:
    return _named(*(stem + axis for axis in "xyz"))


@_quantity(Group.APSIS, KM, POSITIVE)
def periapsis_radius(at: Place) -> Quantity:
    return at.periapsis


@_quantity(Group.APSIS, KM)
def periapsis_altitude(at: Place) -> Quantity:
    return at.periapsis._replace(value=at.periapsis.value - at.body.radius)


@_quantity(Group.APSIS, NUMBER, None, rows=_named("sine_of_declination"))
def elevation(at: Place) -> Quantity:
    """The sine of the position's declination, which vanishes at a node."""
    r = at.r.value
    return Quantity(r[2] / norm(r), jnp.pad(unit_jacobian(r)[2], (0, 3)))


@_quantity(Group.APSIS, SECOND, None, rows=_named("time_to_periapsis"))
def approach(at: Place) -> Quantity:
    """−r·v/v², the time to the closest approach of a straight flight. It vanishes at an apsis."""
    r, v = at.r.value, at.v.value
    square = nonzero(dot(v, v))
    time = -dot(r, v) / square
    return Quantity(time, -jnp.concatenate([v, r + 2 * time * v]) / square)


@_quantity(Group.FLYBY, KM, label="B·T", needs_escape=True)
def b_dot_t(at: Place) -> Quantity:
    return Quantity(*(part.b_dot_t for part in at.b_plane))


@_quantity(Group.FLYBY, KM, label="B·R", needs_escape=True)
def b_dot_r(at: Place) -> Quantity:
    return Quantity(*(part.b_dot_r for part in at.b_plane))


@_quantity(Group.FLYBY, RAD, label="B-plane angle", wraps=True, needs_escape=True)
def b_angle(at: Place) -> Quantity:
    return angle_of(b_dot_r(at), b_dot_t(at))


@_quantity(Group.FLYBY, SECOND, needs_escape=True)
def periapsis_time(at: Place) -> Quantity:
    wait, slope = (part.time_to_periapsis for part in at.b_plane)
    return Quantity(at.t + wait, slope)


@_quantity(Group.ORBIT, KM, rows=_vector(""))
def r_vec(at: Place) -> Quantity:
    return at.r


@_quantity(Group.ORBIT, KM_S, rows=_vector("v"))
def v_vec(at: Place) -> Quantity:
    return at.v


@_quantity(Group.ORBIT, KM, POSITIVE)
def r(at: Place) -> Quantity:
    return at.distance


@_quantity(Group.ORBIT, KM_S, POSITIVE)
def v(at: Place) -> Quantity:
    return length_of(at.v, at.up)


@_quantity(Group.ORBIT, KM2_S, NOT_ZERO, rows=_vector("h_"))
def h_vec(at: Place) -> Quantity:
    return at.h_vec


@_quantity(Group.ORBIT, KM2_S, POSITIVE)
def h(at: Place) -> Quantity:
    return at.h


@_quantity(Group.ORBIT, KM2_S)
def h_z(at: Place) -> Quantity:
    return component(at.h_vec, 2)


@_quantity(Group.ORBIT, NUMBER, None, rows=_vector("normal_"))
def normal(at: Place) -> Quantity:
    size = nonzero(at.h.value)
    unit = at.h_vec.value / size
    return Quantity(unit, (at.h_vec.slope - jnp.outer(unit, at.h.slope)) / size)


@_quantity(Group.ORBIT, NUMBER, rows=_vector("e_"))
def e_vec(at: Place) -> Quantity:
    return at.e_vec


@_quantity(Group.ORBIT, NUMBER, NOT_NEGATIVE)
def e(at: Place) -> Quantity:
    return at.e


@_quantity(Group.ORBIT, NUMBER)
def e_z(at: Place) -> Quantity:
    return component(at.e_vec, 2)


@_quantity(Group.ORBIT, NUMBER, None, rows=_named("e_cos_anomaly", "e_sin_anomaly"))
def e_local(at: Place) -> Quantity:
    (h, dh), (radial, dradial), (r, dr) = at.h, at.radial, at.distance
    cosine = h**2 / (at.mu * r)  # 1 + e cos ν
    sine = h * radial / (at.mu * r)
    dcosine = 2 * h * dh / (at.mu * r) - cosine * (dr / r)
    dsine = (radial * dh + h * dradial) / (at.mu * r) - sine * (dr / r)
    return Quantity(jnp.stack([cosine - 1, sine]), jnp.stack([dcosine, dsine]))


@_quantity(Group.ORBIT, KM2_S2, label="C3")
def c3(at: Place) -> Quantity:
    return at.c3


@_quantity(Group.ORBIT, KM, NOT_ZERO)
def a(at: Place) -> Quantity:
    return at.a


@_quantity(Group.ORBIT, SECOND, POSITIVE)
def period(at: Place) -> Quantity:
    a, da = at.a
    value = 2 * jnp.pi * safe_sqrt(a**3 / at.mu)
    return Quantity(value, 1.5 * value / a * da)


@_quantity(Group.ORBIT, KM, POSITIVE)
def apoapsis_radius(at: Place) -> Quantity:
    return at.apoapsis


@_quantity(Group.ORBIT, KM)
def apoapsis_altitude(at: Place) -> Quantity:
    return at.apoapsis._replace(value=at.apoapsis.value - at.body.radius)


@_quantity(Group.ORBIT, PER_KM, None, rows={"inverse_apoapsis_radius": "inverse apoapsis radius"})
def inverse_apoapsis(at: Place) -> Quantity:
    """Unlike the radius, it is smooth through a capture."""
    h = nonzero(at.h.value)
    per_p = at.mu / h**2
    value = per_p * (1 - at.e.value)
    return Quantity(value, -per_p * at.e.slope - 2 * value * at.h.slope / h)


@_quantity(Group.ORBIT, RAD, ELEVATION, label="flight-path angle")
def gamma(at: Place) -> Quantity:
    return angle_of(at.radial, at.h)


@_quantity(Group.ORBIT, KM2_S2, None, rows={f"c3_s_{axis}": f"C3·S{axis}" for axis in "xyz"})
def asymptote(at: Place) -> Quantity:
    """C3 times the outgoing asymptote. On a bound orbit it is C3 times the `aim`, which leads out of that."""
    bound = at.c3.value * at.body.aim, jnp.outer(at.body.aim, at.c3.slope)
    return Quantity(*(jnp.where(at.escapes, *pair) for pair in zip(at.outgoing, bound, strict=True)))


@_quantity(Group.ORBIT, RAD, label="RLA", wraps=True, needs_escape=True)
def rla(at: Place) -> Quantity:
    return angle_of(component(at.leaving, 1), component(at.leaving, 0))


@_quantity(Group.ORBIT, RAD, ELEVATION, label="DLA", needs_escape=True)
def dla(at: Place) -> Quantity:
    s, ds = at.leaving
    level = safe_sqrt(s[0] ** 2 + s[1] ** 2)
    return angle_of(component(at.leaving, 2), Quantity(level, (s[0] * ds[0] + s[1] * ds[1]) / nonzero(level)))


@_quantity(Group.ORBIT, RAD, INCLINATION)
def i(at: Place) -> Quantity:
    level = at.h_vec._replace(value=at.h_vec.value.at[2].set(0.0))
    tilt = length_of(level, jnp.stack([at.up[1], -at.up[0], 0.0]))
    return angle_of(tilt, h_z(at))


@_quantity(Group.ORBIT, RAD, wraps=True)
def node(at: Place) -> Quantity:
    h, dh = at.h_vec
    return angle_of(component(at.h_vec, 0), Quantity(-h[1], -dh[1]))


@_quantity(Group.ORBIT, RAD, label="argument of periapsis", wraps=True)
def argp(at: Place) -> Quantity:
    (h, dh), (up, dup) = at.h, e_z(at)
    return angle_of(Quantity(h * up, h * dup + up * dh), component(cross_of(at.h_vec, at.e_vec), 2))


@_quantity(Group.ORBIT, RAD, label="true anomaly", wraps=True)
def true_anomaly(at: Place) -> Quantity:
    e_cos, e_sin = (component(e_local(at), axis) for axis in (0, 1))
    return angle_of(e_sin, e_cos)


@_quantity(Group.ORBIT, RAD, None, wraps=True)
def periapsis_longitude(at: Place) -> Quantity:
    return angle_of(component(at.e_vec, 1), component(at.e_vec, 0))


@_quantity(Group.GROUND, RAD, wraps=True)
def longitude(at: Place) -> Quantity:
    return angle_of(component(at.r, 1), component(at.r, 0))


@_quantity(Group.GROUND, RAD, ELEVATION)
def latitude(at: Place) -> Quantity:
    east, north, height = at.ground
    e_squared = at.body.flattening * (2 - at.body.flattening)
    curvature = at.body.radius * (1 - e_squared) / (1 - e_squared * jnp.sin(north) ** 2) ** 1.5
    northward = direction(east, north + jnp.pi / 2)
    return Quantity(north, dot(northward, at.r.slope) / nonzero(curvature + height))


@_quantity(Group.GROUND, KM)
def altitude(at: Place) -> Quantity:
    east, north, height = at.ground
    return Quantity(height, dot(direction(east, north), at.r.slope))


@_quantity(Group.ROTATING, KM, label="rotating x")
def rotating_x(at: Place) -> Quantity:
    return component(at.r, 0)


@_quantity(Group.ROTATING, KM, label="rotating y")
def rotating_y(at: Place) -> Quantity:
    return component(at.r, 1)


@_quantity(Group.ROTATING, KM, label="rotating z")
def rotating_z(at: Place) -> Quantity:
    return component(at.r, 2)


@_quantity(Group.ROTATING, KM_S, label="rotating vx")
def rotating_vx(at: Place) -> Quantity:
    return component(at.v, 0)


@_quantity(Group.ROTATING, KM_S, label="rotating vy")
def rotating_vy(at: Place) -> Quantity:
    return component(at.v, 1)


@_quantity(Group.ROTATING, KM_S, label="rotating vz")
def rotating_vz(at: Place) -> Quantity:
    return component(at.v, 2)
