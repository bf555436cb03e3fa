"""What the methods of patched conics share: where the bodies are, and which transfer a problem is."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, host
from gltgjax.core.drivers import to_host
from gltgjax.core.vectors import Scalar, cross, norm
from gltgjax.environment.bodies import BODIES
from gltgjax.goals import formulation
from gltgjax.goals.target import PERIAPSIS, Target
from gltgjax.propagation.centers import center_shifts, legs_at
from gltgjax.search.flyby import periapsis_range, primary_of
from gltgjax.search.ranking import CORRECTION, Search
from gltgjax.targeting.controls import sizes_of
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import Point, SampleStart, Shooting
from gltgjax.targeting.solve import ROUGHLY, Guess, first_controls, formulate, iterate, plan_of
from gltgjax.trajectory.conic import Conic
from gltgjax.trajectory.flight import Arcs, Trajectory, fly
from gltgjax.twobody.osculating import eccentricity, impact_parameter

MARGIN = 1.05
"""An arc that costs this much more than the best on conics is dropped."""
HEIGHTS = {"altitude", "r", *PERIAPSIS}
"""The goals that say how far down a return comes."""

_PARKED = 1 / 40  # of the body's distance; a higher orbit might get there by a gravity assist
_NEAR = 40  # radii of a body, within which conics are about it
_BELOW = 0.95  # of the moon's distance, below which a return ends


def is_near(search: Search) -> bool:
    """Whether the start is near the target body."""
    body = body_at(search.shooting, search.start, search.problem.start)
    return norm(search.problem.x0[:3] - body[:3]) < _NEAR * search.problem.target.radius


def out_of_reach(search: Search) -> bool:
    """Whether the start is a parking orbit, from which no small correction reaches the target's place."""
    problem, target, x = search.problem, search.problem.target, search.problem.x0
    if target.body is not None and not is_near(search):
        place = body_at(search.shooting, search.start, problem.start)[:3]
    elif "r_vec" in target.goals:
        place = target.goals["r_vec"]
    else:
        return False
    mu = central_mu(search.shooting, search.start)
    e = eccentricity(x, mu)
    return e < 1 and norm(cross(x[:3], x[3:])) ** 2 / (mu * (1 - e)) < _PARKED * norm(place)


def calls_for_a_transfer(search: Search) -> bool:
    """Whether the problem `is_far`, and has no capture, which is a phase of its own."""
    return is_far(search) and not has_capture(search.problem)


def has_capture(problem: Problem) -> bool:
    """Whether a single target has burns on the way to its body, and others at that body."""
    return 0 < first_in_orbit(problem) < len(problem.rules) and not problem.earlier


def is_far(search: Search) -> bool:
    """Whether one phase ends at a body far from the start, and no correction has been found to get there."""
    problem, plan = search.problem, search.plan
    if (
        len(problem.phases()) > 1
        or problem.target.body is None
        or not problem.active.any()
        or is_near(search)
    ):
        return False
    return not plan or sizes_of(plan.controls)[: first_in_orbit(problem)].sum() > CORRECTION * plan.speed[0]


def is_return(search: Search, mu: Scalar) -> bool:
    """Whether the start orbits a moon of the target body, and the goals say how far to come down to that."""
    problem, target = search.problem, search.problem.target
    body = body_at(search.shooting, search.start, problem.start)
    lower = target.goals.keys() & HEIGHTS and closest_radius(target) < _BELOW * norm(body)
    orbits = eccentricity(problem.x0, mu) < 1 and eccentricity(body, target.mu) < 1
    return bool(lower and target.mu > 2 * mu and orbits)


def between_planets(search: Search, mu: Scalar) -> str | None:
    """The body that the target body orbits, if the start is in orbit about another of its satellites."""
    problem = search.problem
    primary = primary_of(problem, problem.start)
    is_parked = primary and BODIES[primary].mu > 2 * mu and eccentricity(problem.x0, mu) < 1
    return primary if is_parked and not is_return(search, mu) else None


def first_in_orbit(problem: Problem) -> int:
    """The number of the first burn that is made at the target body, or of all burns if none is."""
    target, rules = problem.target, problem.rules
    there = [k for k, rule in enumerate(rules) if rule.event and rule.body == target.body]
    return min([*there, len(rules) - (target.ending == "burn")])


def with_other_goals(target: Target, **goals: Any) -> Target:
    """A new target about the body of `target` and in its axes. It needs numbers, and is on the host.

    `goals` are keywords of `Target`. The old goals, functions, tolerances and `at` are dropped.
    """
    names = "body", "pole", "radius", "flattening", "after", "frame", "orientation", "rotating"
    options: dict[str, Any] = {name: getattr(target, name) for name in names}
    options["t0"] = 0.0 if target.t0 is None else target.t0
    with host(False):
        return to_host(Target(target.mu, **options, **goals))


def aimed_at(problem: Problem, point: Array, time: float | None = None) -> Problem:
    """The problem of passing the target body within 1 km of B·T and B·R; at `time`, or else its own."""
    goals = {"b_dot_t": point[0], "b_dot_r": point[1]} | stated_goals(problem.target, "periapsis_time")
    goals |= {} if time is None else {"periapsis_time": time}
    aim = with_other_goals(problem.target, **goals, tolerances=dict.fromkeys(goals, 1.0))
    return replaced(problem, target=aim)


def stated_goals(target: Target, *names: str) -> dict[str, Any]:
    """The goals among `names` that a target has, as `Target` takes them."""
    ranges = {name: dict(zip(("min", "max"), ends, strict=True)) for name, ends in target.ranges.items()}
    return {name: value for name, value in (target.goals | ranges).items() if name in names}


def points_around(target: Target, v_inf: float) -> Array:
    """B·T and B·R as the goals give them; or four points around the body, if they leave its angle free."""
    goals: dict[str, Any] = target.goals
    if goals.keys() & {"b_dot_t", "b_dot_r"} and not goals.keys() & {*PERIAPSIS, "b_angle"}:
        return np.array([[goals.get(name, 0.0) for name in ("b_dot_t", "b_dot_r")]])
    angles = np.array([goals["b_angle"]]) if "b_angle" in goals else np.pi / 2 * np.arange(4)
    b = impact_parameter(target.mu, closest_radius(target), v_inf)
    return b * np.stack([np.cos(angles), np.sin(angles)], 1)


def closest_radius(target: Target) -> float:
    """The radius at which to pass the body, as far as the goals tell."""
    goals = {
        name: value
        for name, (value, _) in formulation.standard(target.goals, target.mu, target.radius).items()
    }
    radius = target.radius + goals["altitude"] if "altitude" in goals else 2 * target.radius
    if "a" in goals and ("e" in goals or 0 < goals["a"] < radius):
        radius = goals["a"] * (1 - goals.get("e", 0.0))
    return np.clip(goals.get("r", radius), *periapsis_range(target))


def arrival_times(problem: Problem, axis: float, mu: Scalar, durations: Any) -> list[float]:
    """The target's own, or those of some `durations` as shares of Hohmann's transfer with that `axis`."""
    target = problem.target
    if target.end_time is not None:
        return [float(target.end_time)]
    leaves = problem.start if problem.rules[0].event else problem.windows[0].mean()
    times = (leaves + np.pi * np.sqrt(axis**3 / mu) * np.array(durations)).clip(problem.windows[-1, 0])
    return np.unique(times.clip(*target.ranges.get("periapsis_time", (None, np.inf)))).tolist()


def roughly_solved(
    problem: Problem, tol: Scalar, guess: Guess, total: float
) -> Iterator[tuple[Guess, float]]:
    """`guess` roughly solved on the full force, if it can be flown, with its `total` on conics."""
    shooting, start = formulate(problem, tol)
    controls = first_controls(problem, shooting, start, guess)
    near = plan_of(problem, iterate(shooting, start, controls, settings=ROUGHLY), tol)
    if np.isfinite(np.asarray(near.miss)).all():
        yield Guess.of(near), total


def guess_of(shooting: Shooting, arc: Point) -> Guess:
    burns = np.array(shooting.nodes.burns)
    return Guess(arc.controls[burns, 0], arc.impulses[burns, :, 0], shooting.end_time(arc.controls)[0])


def conic_about(problem: Problem, mu: Scalar) -> Conic:
    return Conic(problem.force, problem.t0, np.asarray(mu), np.zeros(()))


def central_mu(shooting: Shooting, start: SampleStart) -> Scalar:
    """The central body's μ, roughly: the initial acceleration times the squared distance.

    It serves any force, even one that changes its centre or names no μ. Perturbations count too, so it is
    only for guesses. The acceleration comes from a flight of one second, which needs no program of its own.
    """
    later = about_first_center(shooting, start, after_a_second(shooting, start).states[0], start.time + 1)
    return norm(later[3:] - start.x0[3:, 0]) * norm(start.x0[:, 0]) * norm(later)


def after_a_second(shooting: Shooting, start: SampleStart) -> Arcs:
    return fly(Trajectory.coast(start.x0, start.time, start.time + 1), shooting.propagator)


def body_at(shooting: Shooting, start: SampleStart, time: Any, name: str | None = None) -> Array:
    """The state of a body, or else of the target's, about the start's centre."""
    times = np.array([time])
    return about_first_center(
        shooting, start, shooting.propagator.body(name or shooting.goals.body, times)[:6], times
    )


def about_first_center(shooting: Shooting, start: SampleStart, x: Array, times: Array) -> Array:
    """One state, which is about the centre of its time, about that of the start."""
    force, epoch = shooting.propagator.force, shooting.propagator.epoch
    legs = legs_at(force, epoch, times), legs_at(force, epoch, start.time)
    return (x + center_shifts(force, epoch, *legs, times))[:, 0]
