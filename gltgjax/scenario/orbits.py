"""The orbit at a target: its apsides, period, eccentricity and inclination, and their linear errors."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from gltgjax.core.drivers import host_or_jit
from gltgjax.core.linalg import apply
from gltgjax.core.vectors import cross, dot, norm, unit
from gltgjax.dispersion.linear import SIGMA_POINT
from gltgjax.goals.target import Target

ORBIT_KEYS = ("periapsis_radius_km", "apoapsis_radius_km", "period_s", "e", "i_rad")

_STEP = 1e-3  # sigmas, for central differences


class _Constants(NamedTuple):
    """1/a, the semi-latus rectum, the eccentricity vector, and the angular momentum in the target's frame."""

    inverse_a: np.ndarray
    p: np.ndarray
    e: np.ndarray
    h: np.ndarray


@host_or_jit
def orbit_of(target: Target, t: Any, x: Any) -> dict[str, np.ndarray]:
    """The conics of the states `x` about a target's body, with the samples last; `i_rad` is in its frame."""
    return _figures(target.mu, _constants(target, t, x))


@host_or_jit
def orbit_rms(target: Target, t: Any, x: Any, deviation: Any) -> dict[str, float]:
    """The rms change of each figure of the conic of a state, whose covariance is `deviation @ deviation.T`.

    The constants of the motion are smooth in the state and blind to an error along the track, so they are
    linearised. The figures follow at sigma points. Their differences are central, but for an orbit within
    reach of a circle or of the x-y plane, where e or i has no derivative and so errs one way.
    """
    plan, ahead, behind = (_constants(target, t, x + step * deviation) for step in (0, _STEP, -_STEP))
    change = jax.tree.map(lambda a, b: SIGMA_POINT * (a - b) / (2 * _STEP), ahead, behind)
    at_plan, above, below = (
        _figures(target.mu, constants)
        for constants in (plan, jax.tree.map(np.add, plan, change), jax.tree.map(np.subtract, plan, change))
    )
    circular = np.linalg.norm(plan.e[:, 0]) < np.linalg.norm(change.e)
    equatorial = np.linalg.norm(plan.h[:2, 0]) < np.linalg.norm(change.h[:2])
    one_way = dict.fromkeys(ORBIT_KEYS, circular) | {"i_rad": equatorial}

    def rms(key: str) -> float:
        errors = np.array([above[key], below[key]]) - at_plan[key]
        if one_way[key]:
            return float(np.linalg.norm(errors)) / (math.sqrt(2) * SIGMA_POINT)
        return float(np.linalg.norm(errors[0] - errors[1])) / (2 * SIGMA_POINT)

    return {key: rms(key) for key in ORBIT_KEYS}


def _constants(target: Target, t: Any, x: Any) -> _Constants:
    r, v, mu = x[:3], x[3:], target.mu
    h, axes = cross(r, v), target.constraints().goal_functions.axes(np.asarray(t)[None])
    inverse_a = 2 / norm(r) - dot(v, v) / mu
    return _Constants(inverse_a, p=dot(h, h) / mu, e=cross(v, h) / mu - unit(r), h=apply(axes, h))


def _figures(mu: Any, constants: _Constants) -> dict[str, np.ndarray]:
    """The apoapsis is from a, as p / (1 - e) magnifies the error of a linearised eccentricity vector."""
    a, e = 1 / np.where(constants.inverse_a > 0, constants.inverse_a, np.nan), norm(constants.e)
    periapsis, inclination = constants.p / (1 + e), np.arccos(constants.h[2] / norm(constants.h))
    figures = periapsis, 2 * a - periapsis, 2 * np.pi * np.sqrt(a**3 / mu), e, inclination
    return dict(zip(ORBIT_KEYS, figures, strict=True))
