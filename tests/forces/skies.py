"""An ephemeris made from a table, and other things that the tests of solar pressure share."""

import jax.numpy as jnp
import numpy as np

from gltgjax import Ephemeris, Panel, Plate
from gltgjax.environment.bodies import AU

SUN = np.array([AU, 0.0, 0.0])


class Tabulated(Ephemeris):
    """`series` is an epoch, seconds after it, and every body's state then, joined by cubics."""

    def positions(self, epoch, dt=0.0):
        start, times, states = self.series
        t = (epoch - start) + dt
        row = jnp.clip(jnp.sum(times <= t) - 1, 0, len(times) - 2)
        h = times[row + 1] - times[row]
        u, a, b = (t - times[row]) / h, states[row], states[row + 1]
        rise = b[:, :3] - a[:, :3]
        bend = (1 - u) * (h * a[:, 3:] - rise) - u * (h * b[:, 3:] - rise)
        positions = a[:, :3] + u * rise + u * (1 - u) * bend
        return positions - positions[self.center]


def tabulated(epoch, times, **states):
    """An ephemeris about the first body named."""
    table = jnp.asarray(
        np.stack([np.broadcast_to(rows, (len(times), 6)) for rows in states.values()], 1), float
    )
    series = jnp.asarray(float(epoch)), jnp.asarray(times, float), table
    return Tabulated(series, jnp.asarray(0), tuple(states))


def still(**positions):
    """Bodies at rest; by default the Earth, with the Sun 1 au away along x."""
    positions = positions or {"Earth": np.zeros(3), "Sun": SUN}
    return tabulated(0.0, [0.0, 1e9], **{name: np.append(r, [0, 0, 0]) for name, r in positions.items()})


def box(specular=0.3, diffuse=0.3):
    return [
        Plate(area=2.0 + i, normal=sign * np.eye(3)[i], specular=specular, diffuse=diffuse)
        for i in range(3)
        for sign in (1, -1)
    ]


def wing(**options):
    sides = [Plate(area=15.0, normal=(0, 0, sign), specular=0.1, diffuse=0.2) for sign in (1, -1)]
    return Panel(plates=sides, **options)


def rectangle(x, y, z):
    """Facing +z, over the ranges `x` and `y`."""
    return [(x[0], y[0], z), (x[1], y[0], z), (x[1], y[1], z), (x[0], y[1], z)]


def directions(count, seed=0):
    vectors = np.random.default_rng(seed).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def relative_errors(found, wanted):
    """For each row, the size of the difference over that of the right answer."""
    found, wanted = (np.reshape(array, (len(array), -1)) for array in (found, wanted))
    return np.linalg.norm(found - wanted, axis=1) / np.linalg.norm(wanted, axis=1)
