"""A flight at its target: the goals as the scenario states them, the flyby, and B-plane ellipses."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from gltgjax.core.programs import program
from gltgjax.scenario.results import Ellipse, Flyby, Goal
from gltgjax.targeting.quantities import KINDS
from gltgjax.targeting.target import Target
from gltgjax.twobody.bplane import geometry
from gltgjax.uncertainty import statistics
from gltgjax.uncertainty.ending import grazing_radius, is_flyby


class Arrival(NamedTuple):
    """The value wanted of each of a target's rows, its goals as achieved, and the flyby if it is one."""

    wanted: np.ndarray
    goals: list[Goal]
    flyby: Flyby | None


def arrival_at(target: Target, t: Any, x: Any) -> Arrival:
    """Evaluate a target at the state `x` about its body, `t` seconds after the start."""
    wanted, achieved, flyby = jax.device_get(_evaluate(target, t, x))
    goals = [goal._replace(achieved=goal.achieved[0]) for goal in goals_of(target, achieved)]
    return Arrival(wanted, goals, flyby and Flyby(*map(float, flyby)))


def goals_of(target: Target, achieved: Mapping[str, Any]) -> Iterator[Goal]:
    """The goals, given `Target.achieved` of some flights on axis 0. Angles are within π of the wanted."""
    for name, kind in KINDS.items():
        if name in target.goals:
            wanted = np.ravel(np.asarray(target.goals[name]))
            found = np.reshape(achieved[name], (-1, len(wanted)))
            if kind.wraps:
                found = wanted + (found - wanted + np.pi) % (2 * np.pi) - np.pi
            for row, value, values in zip(kind.rows, wanted, found.T, strict=True):
                yield Goal(row, kind.unit, value, values)


def ellipse_of(mean: np.ndarray, covariance: np.ndarray, impact_radius: Any) -> Ellipse:
    """The one-sigma ellipse of a Gaussian in (B·T, B·R, time), and how much of it hits the body."""
    found = _ellipse(mean[:2], covariance[:2, :2], np.asarray(impact_radius))
    major, minor, angle, probability = map(float, found)
    time_sigma = math.sqrt(max(covariance[2, 2], 0))
    return Ellipse(mean[0], mean[1], major, minor, angle, time_sigma, mean[2], probability)


@program
def _evaluate(target: Target, t: Any, x: Any) -> tuple[Any, ...]:
    flyby = None
    if is_flyby(target):
        plane, disc = geometry(x, target.mu, pole=target.pole), grazing_radius(target, x)
        flyby = (plane.b_dot_t, plane.b_dot_r, plane.v_inf, plane.periapsis_radius, disc, target.radius)
    return target.wanted, target.achieved(t, x), flyby


@program
def _ellipse(mean: Any, covariance: Any, radius: Any) -> tuple[Any, ...]:
    return *statistics.ellipse(covariance), statistics.impact_probability(mean, covariance, radius)
