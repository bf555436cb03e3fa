"""Missions for the guidance tests, planned in closed form, and a replay of flights by SciPy."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import gltgjax as gj
from tests.twobody.orbits import j2_acceleration

MU, RADIUS, J2, G0 = 398600.4418, 6378.137, 1.08262668e-3, 9.80665
SPHERE, OBLATE = gj.ZonalGravity(MU, RADIUS, [0.0]), gj.ZonalGravity(MU, RADIUS, [J2])
GEOSTATIONARY = 42164.17


def circular(radius, inclination, latitude):
    """The state at an argument of latitude, with the node on the x axis."""
    node, top = np.array([1.0, 0.0, 0.0]), np.array([0.0, np.cos(inclination), np.sin(inclination)])
    c, s = np.cos(latitude), np.sin(latitude)
    return np.concatenate([radius * (c * node + s * top), np.sqrt(MU / radius) * (c * top - s * node)])


def impulses(times, dv, x, end_time=None):
    """A plan with only what guidance reads. It needs to be no more than near a solution."""
    fields = dict.fromkeys(gj.Plan.__dataclass_fields__)
    end_time = times[-1] if end_time is None else end_time
    given = {"times": times, "dv": dv, "end_time": end_time, "states": [x] * len(times), "state": x}
    return gj.Plan(**fields | {name: jnp.asarray(np.array(v, float)) for name, v in given.items()})


def asymptote(x):
    """C3, RLA and DLA."""
    r, v = x[:3], x[3:]
    h, c3 = np.cross(r, v), v @ v - 2 * MU / np.linalg.norm(r)
    e = np.cross(v, h) / MU - r / np.linalg.norm(r)
    s = (np.sqrt(c3) / MU * np.cross(h, e) - e) / (e @ e)
    return np.array([c3, np.arctan2(s[1], s[0]), np.arcsin(s[2])])


def departure(radius=6700.0, inclination=0.5, c3=9.5, tilt=0.1, at=1500.0):
    """The start, the impulse at `at` and the target of an escape whose plane is turned by `tilt`."""
    before = circular(radius, inclination, 0.0)
    after = circular(radius, inclination + tilt, 0.0)
    after[3:] *= np.sqrt(2 + c3 * radius / MU)
    x0 = circular(radius, inclination, -at * np.sqrt(MU / radius**3))
    return (
        x0,
        (after - before)[3:],
        gj.Target(MU, **dict(zip(("c3", "rla", "dla"), asymptote(after), strict=True))),
    )


def hohmann(radius=6678.0, inclination=0.5, at=1000.0):
    """The start, times, impulses and target of a transfer to geostationary orbit."""
    a = (radius + GEOSTATIONARY) / 2
    low = circular(radius, inclination, 0.0)[3:]
    perigee = circular(radius, 0.92 * inclination, 0.0)[3:] * np.sqrt(GEOSTATIONARY / a)
    dv = np.array([perigee - low, circular(GEOSTATIONARY, 0.0, np.pi)[3:] + perigee * radius / GEOSTATIONARY])
    x0 = circular(radius, inclination, -at * np.sqrt(MU / radius**3))
    target = gj.Target(MU, h_vec=[0.0, 0.0, np.sqrt(MU * GEOSTATIONARY)], e_vec=[0.0, 0.0, 0.0])
    return x0, np.array([at, at + np.pi * np.sqrt(a**3 / MU)]), dv, target


def replay(x0, mass, segments, j2=0.0):
    """The state and mass after segments of (time, duration, direction, newtons, isp), from time 0."""

    def rate(t, y, push, flow):
        return [*y[3:6], *(push / y[6] + j2_acceleration(y[:3], MU, RADIUS, j2)), -flow]

    y, now = np.append(x0, mass), 0.0
    for time, duration, direction, newtons, isp in segments:
        for span, on in ((time - now, 0.0), (duration, 1.0)):
            if span > 1e-9:
                engine = on * newtons / 1e3 * direction, on * newtons / (G0 * isp)
                y = solve_ivp(rate, (0, span), y, "DOP853", args=engine, rtol=1e-13, atol=1e-13).y[:, -1]
        now = time + duration
    return y
