"""Forces, samples and right answers that the batch tests share."""

import numpy as np
from scipy.integrate import solve_ivp

from gltgjax import ZonalGravity

MU, RADIUS, J2, DAY = 398600.435507, 6378.137, 1.08262668e-3, 86400.0
OBLATE = ZonalGravity(MU, RADIUS, [J2])
SPHERE = ZonalGravity(MU, RADIUS, [0.0])  # shares its compiled programs with OBLATE
LOW = np.array([6878.0, 0, 0, 0, 4.75, 5.98])
TRANSFER = np.array([6678.0, 0, 0, 0, 8.92, 4.84])
MOLNIYA = np.array([0, -3096.7, -6183.9, 10.014, 0, 0])
FLYBY = np.array([-2e5, 3e4, 1e4, 3.0, -0.1, 0.0])


def dispersed(x, count, size=1.0, seed=0):
    """Sigmas of `size` km and `size` m/s."""
    return x + size * np.repeat([1.0, 1e-3], 3) * np.random.default_rng(seed).normal(size=(count, 6))


def conic(x0s, dt):
    """Two-body motion by Kepler's equation in extended precision: the states, and the distance flown."""
    r0, v0 = np.split(np.asarray(x0s, np.longdouble), 2, axis=1)
    size = np.sqrt(np.sum(r0 * r0, axis=1))
    a = (1 / (2 / size - np.sum(v0 * v0, axis=1) / MU)).astype(np.clongdouble)
    root, along = np.sqrt(a), np.sum(r0 * v0, axis=1) / np.sqrt(np.longdouble(MU))
    n = np.sqrt(np.longdouble(MU)) / (a * root)

    def radius(turn):
        return a + (size - a) * np.cos(turn) + along * root * np.sin(turn)

    def time(turn):
        return ((turn + along / root * (1 - np.cos(turn)) - (1 - size / a) * np.sin(turn)) / n).real

    # The anomaly is `unit` times a real number, on an ellipse and on a hyperbola alike.
    unit = np.abs(root) / root
    high = np.where(a.real > 0, np.abs(n * dt) + 3, 20)
    low = -high
    for _ in range(80):
        middle = (low + high) / 2
        late = time(unit * middle) > dt
        low, high = np.where(late, low, middle), np.where(late, middle, high)
    turn = unit * low
    f, g = 1 - a / size * (1 - np.cos(turn)), dt - (turn - np.sin(turn)) / n
    df = -n * a * a * np.sin(turn) / (size * radius(turn))
    dg = 1 - a / radius(turn) * (1 - np.cos(turn))
    states = np.hstack([f[:, None] * r0 + g[:, None] * v0, df[:, None] * r0 + dg[:, None] * v0])
    radii = radius(np.linspace(0, 1, 401)[:, None] * turn)
    speeds = np.sqrt(MU * (2 / radii - 1 / a))
    distance = np.abs(np.mean(speeds * radii, axis=0) * turn / (a * n))
    return states.real.astype(float), distance.astype(float)


def gaps(states, truth):
    """The distance between positions."""
    return np.linalg.norm((np.asarray(states) - np.asarray(truth))[..., :3], axis=-1)


def by_scipy(rates, x0, duration):
    return solve_ivp(rates, (0.0, duration), x0, method="DOP853", rtol=3e-14, atol=1e-14).y[:, -1]
