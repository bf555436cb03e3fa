"""A flight at its target: the goals as the scenario states them, the flyby, and B-plane ellipses."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gltgjax.core.programs import host_or_jit
from gltgjax.core.vectors import dot, norm
from gltgjax.scenario.results import Ellipse, Flyby, Goal
from gltgjax.targeting.quantities import KINDS
from gltgjax.targeting.target import Target
from gltgjax.uncertainty import statistics


class Arrival(NamedTuple):
    """The value wanted of each of a target's rows, its goals as achieved, and the flyby if it is one."""

    wanted: np.ndarray
    goals: list[Goal]
    flyby: Flyby | None


def arrival_at(target: Target, t: Any, x: Any) -> Arrival:
    """Evaluate a target at the state `x` about its body, `t` seconds after the start."""
    goals = [goal._replace(achieved=goal.achieved[0]) for goal in goals_of(target, target.achieved(t, x))]
    return Arrival(np.asarray(target.wanted), goals, _flyby(target, t, x) if target.is_flyby else None)


def goals_of(target: Target, achieved: Mapping[str, Any]) -> Iterator[Goal]:
    """The goals, given `Target.achieved` of some flights on axis 0. Angles are within π of the wanted."""
    for name, kind in KINDS.items():
        if name in target.goals:
            wanted = np.ravel(np.asarray(target.goals[name]))
            found = np.asarray(achieved[name]).reshape((-1, len(wanted)))
            if kind.wraps:
                found = wanted + (found - wanted + np.pi) % (2 * np.pi) - np.pi
            for row, value, values in zip(kind.rows, wanted, found.T, strict=True):
                yield Goal(row, kind.unit, value, values)


@host_or_jit
def ellipse_of(mean: np.ndarray, covariance: np.ndarray, impact_radius: Any) -> Ellipse:
    """The one-sigma ellipse of a Gaussian in (B·T, B·R, time), and how much of it hits the body."""
    major, minor, angle = map(float, statistics.ellipse(covariance[:2, :2]))
    probability = float(statistics.impact_probability(mean[:2], covariance[:2, :2], impact_radius))
    time_sigma = math.sqrt(max(covariance[2, 2], 0))
    return Ellipse(mean[0], mean[1], major, minor, angle, time_sigma, mean[2], probability)


@host_or_jit
def _flyby(target: Target, t: Any, x: Any) -> Flyby:
    catalogue = target.constraints().catalogue
    rows = catalogue.rows("b_dot_t", "b_dot_r", "periapsis_radius")
    b_dot_t, b_dot_r, periapsis = catalogue.measure(t[None], x[:, None], True).values[rows, 0]
    v_inf = np.sqrt(dot(x[3:], x[3:]) - 2 * target.mu / norm(x[:3]))
    disc = statistics.impact_radius(target.mu, target.radius, v_inf)
    return Flyby(*map(float, (b_dot_t, b_dot_r, v_inf, periapsis, disc, target.radius)))
