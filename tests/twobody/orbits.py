"""States and flights that owe nothing to the code under test. Unless it is an argument, mu is 1."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation


def conic_state(periapsis, e, anomaly, inclination=0.0, node=0.0, argument=0.0):
    p = periapsis * (1 + e)
    r = p / (1 + e * np.cos(anomaly)) * np.array([np.cos(anomaly), np.sin(anomaly), 0])
    v = np.array([-np.sin(anomaly), e + np.cos(anomaly), 0]) / np.sqrt(p)
    return Rotation.from_euler("ZXZ", [node, inclination, argument]).apply([r, v]).ravel()


def random_state(rng, e):
    limit = np.arccos(-1 / max(e, 1))
    angles = rng.uniform([0, -np.pi, -np.pi], np.pi)
    return conic_state(rng.uniform(0.5, 2), e, rng.uniform(-0.9, 0.9) * limit, *angles)


def apsis_speed(mu, r, other):
    """At the apsis `r` of the ellipse whose other apsis is `other`."""
    return np.sqrt(2 * mu * other / (r * (r + other)))


def j2_acceleration(r, mu, radius, j2):
    """The whole pull of an oblate body whose pole is z, with that of its point mass."""
    distance = np.linalg.norm(r)
    bulge = 1.5 * j2 * (radius / distance) ** 2 * (np.array([1, 1, 3]) - 5 * (r[2] / distance) ** 2)
    return -mu * r / distance**3 * (1 + bulge)


def integrate(x0, dt):
    """The final state and the state transition matrix."""

    def rate(_, y):
        r, stm = y[:3], y[6:].reshape(6, 6)
        d = np.linalg.norm(r)
        gradient = 3 * np.outer(r, r) / d**5 - np.eye(3) / d**3
        return np.concatenate([y[3:6], -r / d**3, stm[3:].ravel(), (gradient @ stm[:3]).ravel()])

    y = solve_ivp(rate, (0, dt), np.r_[x0, np.eye(6).ravel()], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    return y[:6], y[6:].reshape(6, 6)


def central_differences(function, x, step=1e-6):
    columns = [np.asarray(function(x + d)) - np.asarray(function(x - d)) for d in step * np.eye(len(x))]
    return np.stack(columns, axis=-1) / (2 * step)


def relative_error(value, expected):
    return np.linalg.norm(np.asarray(value) - np.asarray(expected)) / np.linalg.norm(expected)
