"""Picking the pilot samples of a batch: the few that a mesh is chosen for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gltgjax.core.programs import program
from gltgjax.core.vectors import Scalar, dot
from gltgjax.forces.base import Force
from gltgjax.propagation.devices import chunk_size, map_chunks

_STRAY = 8.0  # times the median distance from the batch's middle
_WIDE = 0.2  # that median, as a share of the position's or the velocity's size


class Extent(NamedTuple):
    """How far a batch extends.

    Attributes:
        pilots: Its middle sample, then the extreme ones. Strays are left out: they cost less to fly
            on their own than to make a mesh for.
        wide: Whether the orbits are unrelated.
    """

    pilots: np.ndarray
    wide: bool


def energy_of(force: Force, x0s: np.ndarray, t0: Scalar) -> np.ndarray:
    """The binding energy of the states `x0s`, of shape (samples, 6); it rises with the mean motion."""
    return map_chunks(_binding_energy, (force, t0), x0s.T, chunk=chunk_size(4096))


def extent_of(x0s: np.ndarray, energy: np.ndarray) -> Extent:
    """The `Extent` of the states `x0s`, given their `energy_of`."""
    sound = np.flatnonzero(np.isfinite(energy))
    if not sound.size:
        return Extent(np.full((1, 6), np.nan), True)
    x = np.ascontiguousarray(x0s[sound].T)
    few = slice(None, None, max(len(sound) // 1000, 1))
    offsets = x - np.median(x[:, few], axis=1, keepdims=True)
    distances = _lengths(offsets)
    typical = np.median(distances[:, few], axis=1, keepdims=True)
    wide = np.any(typical > _WIDE * np.median(_lengths(x[:, few]), axis=1, keepdims=True))
    remoteness = np.max(distances / (typical + 1e-200), axis=0)
    core = np.flatnonzero(remoteness <= max(_STRAY, remoteness.min()))
    features = np.vstack([remoteness, energy[sound], x])[:, core]
    chosen = np.stack([features.argmin(axis=1), features.argmax(axis=1)], axis=1).ravel()
    return Extent(x[:, core[chosen]].T, bool(wide))


def _lengths(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(x).reshape(2, 3, -1).sum(axis=1))


@program
def _binding_energy(shared: tuple[Force, Scalar], x: Array) -> Array:
    """Minus the orbital energy, were the whole force that of a point mass at the origin."""
    force, t0 = shared
    scene = force.scene(t0, jnp.zeros(()))
    return jax.vmap(lambda x: -dot(force.acceleration(scene, x), x) - dot(x[3:], x[3:]) / 2, -1)(x)
