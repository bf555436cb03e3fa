"""Where to aim a flyby that the next target depends on, by patched conics. It runs on the host.

A flyby turns the velocity at infinity towards the body, by 2 atan(μ / (B v∞²)) (Battin, "An Introduction
to the Mathematics and Methods of Astrodynamics", section 9.3). Aim points are B·T and B·R.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array
from gltgjax.core.linalg import length
from gltgjax.core.vectors import cross, norm, unit
from gltgjax.environment.bodies import BODIES
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.goals import formulation
from gltgjax.goals.target import Target
from gltgjax.propagation.centers import body_motion
from gltgjax.search.tour import Aims, Leg, Tour, is_encounter, windows_of
from gltgjax.targeting.problem import Phase, Problem
from gltgjax.twobody.osculating import impact_parameter, periapsis_radius, speed_at_infinity

_ANGLES = 180  # around the body
_TILTING = 0.1  # a flyby over the pole counts as a miss of this share of the next target's sizes
_MOST = 3  # aim points


def b_plane_axes(target: Target, time: float, v_inf: Array) -> Array:
    """T and R as rows, in inertial axes."""
    t_axis = unit(cross(v_inf, _pole(target, time)))
    return np.stack([t_axis, cross(unit(v_inf), t_axis)])


def aims_of(problem: Problem, phases: list[Phase], time: float, x: Array) -> Aims:
    """Where to aim the flyby that ends the first of some `phases`, given its periapsis `x`."""
    target, following = problem.targets[phases[0].targets[-1]], problem.targets[phases[1].targets[0]]
    speed, h = speed_at_infinity(x, target.mu), cross(x[:3], x[3:])
    e = cross(x[3:], h) / target.mu - unit(x[:3])
    v_inf = speed * unit(e + speed / target.mu * cross(h, e))
    if not np.isfinite(v_inf).all():
        return Aims([])
    if is_capture(target, following):
        radius = np.clip(norm(x[:3]), *periapsis_range(target))
        return Aims([] if "b_angle" in target.goals else _captures(target, following, time, v_inf, radius))
    if (primary := primary_of(replaced(problem, target=target), time)) is None:
        return Aims([])
    if legs := list(_legs(problem, phases, primary, time)):
        return Tour(problem, primary, legs, time, v_inf).aims()
    body = np.subtract(
        *(body_motion(problem.force, body, problem.t0, np.array([time])) for body in (target.body, primary))
    )
    return Aims(_onto_an_orbit(target, following, BODIES[primary].mu, time, body[:6], v_inf, unit(h)))


def is_capture(flyby: Target, following: Target) -> bool:
    """Whether the flight stays at the body of a flyby."""
    return following.body == flyby.body and not following.is_flyby


def primary_of(problem: Problem, time: float) -> str | None:
    """The body that the target body orbits: of the heavier in the ephemeris, that of the greatest tide."""
    target = problem.target

    def tide(name: str) -> float:
        here, there = (
            body_motion(problem.force, body, problem.t0, np.array([time])) for body in (target.body, name)
        )
        return BODIES[name].mu / norm(here - there)[0] ** 3

    held = [
        name for ephemeris in ephemerides_in(problem.force)[:1] for name in ephemeris.bodies if name in BODIES
    ]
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
    values = goals.pick(goals.goal_functions.measure(np.full(x.shape[1], time), x, False)).values
    return np.nan_to_num(length(goals.difference(values) / goals.scales), nan=np.inf)


def _pole(target: Target, time: float) -> Array:
    """The pole of a target's B-plane at a `time`, in inertial axes."""
    return target.pole @ target.constraints().goal_functions.axes(np.array([time]))[..., 0]


def _legs(problem: Problem, phases: list[Phase], primary: str, time: float) -> Iterator[Leg]:
    """The legs from the first phase's flyby on, while each leads from a free flyby to an encounter."""
    for earlier, phase in itertools.pairwise(phases):
        flyby, target = problem.targets[earlier.targets[-1]], problem.targets[phase.targets[0]]
        is_free = flyby.is_flyby and flyby.body != primary and not flyby.goals.keys() & {"b_dot_t", "b_dot_r"}
        if (
            not (is_free or earlier is phases[0])
            or is_capture(flyby, target)
            or not is_encounter(target, primary)
        ):
            return
        angle = np.nan if "b_angle" in flyby.ranges else flyby.goals.get("b_angle", np.nan)
        yield Leg(
            flyby, periapsis_range(flyby), _pole(flyby, time), angle, windows_of(problem, phase), target
        )


def _onto_an_orbit(
    target: Target, following: Target, mu: float, time: float, body: Array, v_inf: Array, normal: Array
) -> list[Array]:
    """The best of a grid of flybys on each side, before an orbit about the primary or an entry there.

    `body` is the state of the flyby's body about the primary, and `normal` that of the plane of arrival.
    """
    speed, axes = norm(v_inf), b_plane_axes(target, time, v_inf)
    least, most = (impact_parameter(target.mu, r, speed) for r in periapsis_range(target))
    b = (_around(_ANGLES)[..., None] * np.geomspace(least, min(most, 20 * least), 48)).reshape(2, -1)
    turn = 2 * np.arctan(target.mu / (length(b) * speed**2))
    leaving = v_inf[:, None] * np.cos(turn) - speed * np.sin(turn) * (axes.T @ b) / length(b)
    x = np.vstack([body[:3] + 0 * b[:1], body[3:] + leaving])
    if following.free_end:
        costs = np.abs(periapsis_radius(x, np.asarray(mu)) - periapsis_range(following)[0]) / norm(body[:, 0])
    else:
        costs = _misses(following, time, x)
    # To pass out of the plane that the flight arrives in may cost the burns before far more than it saves.
    tilts, sides = np.abs(normal @ axes.T @ b) / length(b), cross(normal, v_inf) @ axes.T @ b > 0
    both = [np.argmin(np.where(sides == side, costs + _TILTING * tilts, np.inf)) for side in (False, True)]
    return [b[:, k] for k in both if costs[k] < np.inf]
