"""Where to aim a flyby that the next target depends on, by patched conics. It runs on the host.

A flyby turns the velocity at infinity towards the body, by 2 atan(μ / (B v∞²)) (Battin, "An Introduction
to the Mathematics and Methods of Astrodynamics", section 9.3). Aim points are B·T and B·R.
"""

import itertools
from typing import Any

import numpy as np

from gltgjax.core.backend import Array
from gltgjax.core.linalg import length
from gltgjax.core.vectors import cross, dot, norm, unit
from gltgjax.environment.bodies import BODIES
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.propagation.centers import body_motion
from gltgjax.targeting import formulation
from gltgjax.targeting.guesses import lambert_arcs
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.target import Target
from gltgjax.twobody.osculating import impact_parameter, periapsis_radius, speed_at_infinity

_ANGLES = 180  # around the body
_TURNS = (0.0, 0.1, 0.3, 0.6, 0.99)  # the choices of `lambert_arcs`
_MARGIN = 2.0  # an arc that needs this many times the least burn after the flyby is dropped
_TILTING = 0.1  # a flyby over the pole counts as a miss of this share of the next target's sizes
_MOST = 3  # aim points


def b_plane_axes(target: Target, time: float, v_inf: Array) -> Array:
    """T and R as rows, in inertial axes."""
    pole = target.pole @ target.constraints().catalogue.axes(np.array([time]))[..., 0]
    t_axis = unit(cross(v_inf, pole))
    return np.stack([t_axis, cross(unit(v_inf), t_axis)])


def aim_points(problem: Problem, following: Target, time: float, x: Array) -> list[Array]:
    """Aim points to try, given a flight that is at `x` about the problem's target body at periapsis."""
    target = problem.target
    speed, h = speed_at_infinity(x, target.mu), cross(x[:3], x[3:])
    e = cross(x[3:], h) / target.mu - unit(x[:3])
    v_inf = speed * unit(e + speed / target.mu * cross(h, e))
    if not np.isfinite(v_inf).all():
        return []
    if following.body == target.body:
        return (
            []
            if "b_angle" in target.goals
            else _captures(target, following, time, v_inf, np.clip(norm(x[:3]), *periapsis_range(target)))
        )
    least, most = (impact_parameter(target.mu, r, speed) for r in periapsis_range(target))
    return _assists(problem, following, time, v_inf, unit(h), least, most)


def primary_of(problem: Problem, time: float) -> str | None:
    """The body that the target body orbits: of the heavier in the ephemeris, that of the greatest tide."""
    target = problem.target

    def tide(name: str) -> float:
        here, there = (
            body_motion(problem.force, own, problem.t0, np.array([time])) for own in (target.body, name)
        )
        return BODIES[name].mu / norm(here - there)[0] ** 3

    held = [name for each in ephemerides_in(problem.force)[:1] for name in each.bodies if name in BODIES]
    return max((name for name in held if BODIES[name].mu > 2 * target.mu), key=tide, default=None)


def periapsis_range(target: Target) -> tuple[float, float]:
    """The least and greatest radius of a flyby, above the body in any case."""
    ends = np.array([0.0, np.inf])
    for name, surface in (("periapsis_radius", 0.0), ("periapsis_altitude", target.radius)):
        if name in target.goals:
            ends = np.add(surface, target.ranges.get(name, np.repeat(target.goals[name], 2)))
    return max(ends[0], target.radius), ends[1]


def _around(count: int) -> Array:
    angles = 2 * np.pi * np.arange(count) / count
    return np.stack([np.cos(angles), np.sin(angles)])


def _captures(target: Target, following: Target, time: float, v_inf: Array, radius: float) -> list[Array]:
    """The aim points from which a tangential burn at periapsis comes nearest to the next target."""
    speed, b = norm(v_inf), _around(_ANGLES)
    b_hat, s_hat = b_plane_axes(target, time, v_inf).T @ b, unit(v_inf)[:, None]
    half = np.arcsin(1 / (1 + radius * speed**2 / target.mu))  # of the turn
    up, ahead = b_hat * np.cos(half) + s_hat * np.sin(half), s_hat * np.cos(half) - b_hat * np.sin(half)
    wanted = formulation.standard(following.goals, following.mu, following.radius)
    axis = max(wanted["a"][0], radius) if "a" in wanted else 1.1 * radius
    costs = _misses(
        following, time, np.vstack([radius * up, np.sqrt(target.mu * (2 / radius - 1 / axis)) * ahead])
    )
    lowest = np.flatnonzero(
        (costs < np.roll(costs, 1)) & (costs <= np.roll(costs, -1)) & (np.ptp(costs) > 1e-6)
    )
    return [
        impact_parameter(target.mu, radius, speed) * b[:, k]
        for k in lowest[np.argsort(costs[lowest])][:_MOST]
    ]


def _misses(target: Target, time: float, x: Array) -> Array:
    """How far each of the states `x` is from a target's goals, in their natural sizes."""
    goals = target.constraints()
    values = goals.pick(goals.catalogue.measure(np.full(x.shape[1], time), x, False)).values
    return np.nan_to_num(length(goals.difference(values) / goals.scales), nan=np.inf)


def _assists(
    problem: Problem, following: Target, time: float, v_inf: Array, normal: Array, least: float, most: float
) -> list[Array]:
    target, speed = problem.target, norm(v_inf)

    if (primary := primary_of(problem, time)) is None:
        return []

    def state(name: str | None, times: Any) -> Array:
        return body_motion(problem.force, name, problem.t0, np.atleast_1d(times))[:6]

    body, mu = state(target.body, time) - state(primary, time), np.asarray(BODIES[primary].mu)
    axes = b_plane_axes(target, time, v_inf)

    def leaving(b: Array) -> Array:
        """The velocities at infinity after flybys at the aim points `b`."""
        turn = 2 * np.arctan(target.mu / (length(b) * speed**2))
        return v_inf[:, None] * np.cos(turn) - speed * np.sin(turn) * (axes.T @ b) / length(b)

    def meeting(times: Array) -> tuple[Array, Array, Array]:
        """For Lambert arcs that arrive at `times`: their times, aim points and burns after the flyby."""
        when, *choices = np.array(list(itertools.product(times, _TURNS, (0.0,), (0.0, 1.0)))).T
        goal = state(following.body, when) - state(primary, when)
        goal = goal[:3] + following.goals.get("r_vec", np.zeros(3))[:, None]
        wanted = lambert_arcs(mu, body, goal, when - time, np.array(choices)) - body[3:]
        turn = np.arccos(dot(unit(wanted), unit(v_inf)[:, None]))
        b = -axes @ wanted
        b = b / length(b) * np.clip(target.mu / (speed**2 * np.tan(turn / 2)), least, most)
        return when, b, np.nan_to_num(norm(wanted - leaving(b)), nan=np.inf)

    far = norm(state(following.body, time) - state(primary, time))[0]
    if "r_vec" in following.goals or far > 0:
        if following.end_time is not None:
            _, b, costs = meeting([float(following.end_time)])
        else:
            longest = 3 * np.pi * np.sqrt(((norm(body[:, 0]) + far) / 2) ** 3 / mu)  # three of Hohmann's
            when, b, costs = meeting(time + longest * np.linspace(0.02, 1, 200))
            _, b, costs = meeting(when[np.argmin(costs)] + longest * np.linspace(-0.005, 0.005, 21))
            costs[costs > costs.min()] = np.inf
        order = np.unique(costs, return_index=True)[1][:_MOST]
        return [b[:, k] for k in order if costs[k] <= _MARGIN * costs.min() < np.inf]

    # The next target is an orbit about the primary, or an entry there: the nearest of a grid of flybys.
    sizes = np.geomspace(least, min(most, 20 * least), 48)
    b = (_around(_ANGLES)[..., None] * sizes).reshape(2, -1)
    x = np.vstack([body[:3] + 0 * b[:1], body[3:] + leaving(b)])
    if following.free_end:
        costs = np.abs(periapsis_radius(x, mu) - periapsis_range(following)[0]) / norm(body[:, 0])
    else:
        costs = _misses(following, time, x)
    # To pass out of the plane that the flight arrives in may cost the burns before far more than it saves.
    tilts, sides = np.abs(normal @ axes.T @ b) / length(b), cross(normal, v_inf) @ axes.T @ b > 0
    both = [np.argmin(np.where(sides == side, costs + _TILTING * tilts, np.inf)) for side in (False, True)]
    return [b[:, k] for k in both if costs[k] < np.inf]
