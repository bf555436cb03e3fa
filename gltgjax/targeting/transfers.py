"""First guesses for a transfer to another body, by patched conics. It runs on the host.

Lambert arcs about the centre give the velocity at the body, and so its B-plane. The arcs are then moved
to the aim point in that plane, and solved for it on the full force. B·T, B·R and the time are nearly linear
in the burns, which a radius, an angle or an orbit about the body are not.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from gltgjax.core.backend import Array, host
from gltgjax.core.programs import to_host
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, cross, dot, norm, unit
from gltgjax.propagation.centers import center_shifts, legs_at
from gltgjax.targeting.controls import join, split
from gltgjax.targeting.corrector import Settings, correct
from gltgjax.targeting.multistart import Candidates, on_conics, posed_on_conics
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import Shooting, Start
from gltgjax.targeting.solve import posed
from gltgjax.targeting.target import Target
from gltgjax.trajectory.conic import eccentricity
from gltgjax.trajectory.flight import Trajectory, fly

_ROUGHLY = Settings(passes=60, precision=1e-3, polish=1.0)
_TOLERANCES = {"b_dot_t": 1.0, "b_dot_r": 1.0, "periapsis_time": 1.0}  # km and s, of a guess
_IN_PLANE = 0.1  # rad: a point this near the plane of the start's orbit is first taken to lie in it
_DURATIONS = (0.6, 0.8, 1.0)  # of Hohmann's, that are tried if the arrival is free
_PARKED = 1 / 40  # of the body's distance; a higher orbit might get there by a gravity assist
_MARGIN = 1.05  # an arc that costs this much more than the best is dropped


class Transfers(NamedTuple):
    """Guesses for the problem, and the least total delta-v of their patched conics."""

    candidates: Candidates
    estimate: float


def out_of_reach(shooting: Shooting, start: Start) -> bool:
    """Whether the start is a parking orbit, from which no small correction reaches the target body."""
    mu, x = _central_mu(shooting, start), start.x0[:, 0]
    e, distance = eccentricity(x, mu), norm(_body_at(shooting, start, start.time[0]))
    return bool(e < 1 and norm(cross(x[:3], x[3:])) ** 2 / (mu * (1 - e)) < _PARKED * distance)


def transfers(problem: Problem, tol: Scalar) -> Transfers | None:
    """The guesses, or None if the target body is the start's centre or no conic reaches it."""
    shooting, start = posed(problem, tol, False)
    mu, target, found = _central_mu(shooting, start), problem.target, []
    captures = target.ending == "burn"
    # The burn at which the goals apply is left out until the flight arrives.
    cruise = problem.active & ~(captures & (np.arange(len(problem.active)) == len(problem.active) - 1))
    cruising = eqx.tree_at(lambda p: p.active, problem, cruise)
    for time in _arrival_times(problem, shooting, start, mu) if cruise.any() else ():
        body = _body_at(shooting, start, time)
        if not norm(body) > 0:
            continue
        arcs = on_conics(cruising, _meeting(problem, mu, time, body[:3]), np.zeros(()))
        if not (target.is_flyby or target.free_end or captures):
            found += list(zip(arcs.controls.T, arcs.totals, strict=True))
            continue
        for controls in arcs.controls.T[np.isfinite(arcs.totals) & (arcs.totals <= _MARGIN * arcs.totals[0])]:
            found += _aimed(cruising, tol, mu, time, body, controls[:, None])
    if not found or not np.isfinite(estimate := min(total for _, total in found)):
        return None
    return Transfers(Candidates(*map(np.transpose, zip(*found, strict=True))), estimate)


def _aimed(
    problem: Problem, tol: Scalar, mu: Scalar, time: float, body: Array, controls: Array
) -> Iterator[tuple[Array, float]]:
    """From an arc to the `body`, guesses that pass it as the target asks; each with its cost on conics."""
    target = problem.target
    shooting, start = posed_on_conics(problem, _meeting(problem, mu, time, body[:3]), np.zeros(()))
    v_inf = fly(shooting.trajectory(start, controls), shooting.propagator).states[-1, 3:, 0] - body[3:]
    t_axis = unit(cross(v_inf, target.pole))
    for b_dot_t, b_dot_r in _aim_points(target, norm(v_inf)):
        point = body[:3] + b_dot_t * t_axis + b_dot_r * cross(unit(v_inf), t_axis)
        conics = posed_on_conics(problem, _meeting(problem, mu, time, point), np.zeros(()))
        arc = correct(*conics, controls, _ROUGHLY).best
        goals = {"b_dot_t": b_dot_t, "b_dot_r": b_dot_r, "periapsis_time": time, "tolerances": _TOLERANCES}
        flyby = _target(target.mu, body=target.body, pole=target.pole, **goals)
        full = posed(eqx.tree_at(lambda p: p.target, problem, flyby), tol, False)
        if (near := correct(*full, arc.controls, _ROUGHLY).best).status[0] != Status.OK:
            continue
        (times, dv), capture = split(near.controls.copy()), 0.0
        if target.ending == "burn":
            r, v = norm(near.state[:3]), near.state[3:]
            dv[-1] = v * (
                np.sqrt(target.mu * np.maximum(2 / r + _c3(target, r) / target.mu, 0)) / norm(v) - 1
            )
            times[-2], capture = time, norm(dv[-1, :, 0])
        yield join(times, dv)[:, 0], arc.total[0] + capture


def _aim_points(target: Target, v_inf: float) -> list[tuple[float, float]]:
    """B·T and B·R as the goals give them; or four points around the body, if they leave its angle free."""
    goals: dict[str, Any] = target.goals
    if goals.keys() & {"b_dot_t", "b_dot_r"} and not goals.keys() & {"periapsis_radius", "b_angle"}:
        return [tuple(goals.get(name, 0.0) for name in ("b_dot_t", "b_dot_r"))]
    radius = target.radius + goals["altitude"] if "altitude" in goals else 2 * target.radius
    if "a" in goals:
        radius = goals["a"] * (1 - goals.get("e", 0.0))
    radius = goals.get("periapsis_radius", goals.get("r", radius))
    size = np.sqrt(radius**2 + 2 * target.mu * radius / v_inf**2)
    angles = [goals["b_angle"]] if "b_angle" in goals else np.pi / 2 * np.arange(4)
    return [(size * np.cos(angle), size * np.sin(angle)) for angle in angles]


def _c3(target: Target, radius: Array) -> Array:
    """That of the orbit which the goals ask for, or else of a circle."""
    goals = target.goals
    return goals["c3"] if "c3" in goals else -target.mu / goals.get("a", radius)


def _arrival_times(problem: Problem, shooting: Shooting, start: Start, mu: Scalar) -> list[float]:
    target, (earliest, latest) = problem.target, problem.windows[-1]
    if target.ending == "fixed":
        return [float(shooting.goals.end_time)]
    axis = (norm(problem.x0) + norm(_body_at(shooting, start, problem.start))) / 2
    times = problem.windows[0].mean() + np.pi * np.sqrt(axis**3 / mu) * np.array(_DURATIONS)
    return np.unique(times.clip(earliest, latest if target.ending == "burn" else None)).tolist()


def _meeting(problem: Problem, mu: Scalar, time: float, point: Array) -> Target:
    """The target of being at a point about the centre.

    Near 180° a small step out of the plane takes a large burn on a conic, but far less with the body's pull.
    """
    normal = unit(cross(problem.x0[:3], problem.x0[3:]))
    height = dot(point, normal)
    return _target(mu, at=time, r_vec=point - height * normal * (abs(height) < _IN_PLANE * norm(point)))


def _target(mu: Scalar, **goals: Any) -> Target:
    with host(False):
        return to_host(Target(mu, **goals))


def _central_mu(shooting: Shooting, start: Start) -> Scalar:
    """The μ that the start feels, from a flight of one second, which needs no program of its own."""
    later = fly(Trajectory.coast(start.x0, start.time, start.time + 1), shooting.propagator).states[0]
    later = _about_first_center(shooting, start, later, start.time + 1)
    return norm(later[3:] - start.x0[3:, 0]) * norm(start.x0[:, 0]) * norm(later)


def _body_at(shooting: Shooting, start: Start, time: Any) -> Array:
    """The state of the target body about the start's centre."""
    times = np.array([time])
    return _about_first_center(
        shooting, start, shooting.propagator.body(shooting.goals.body, times)[:6], times
    )


def _about_first_center(shooting: Shooting, start: Start, x: Array, times: Array) -> Array:
    """One state, which is about the centre of its time, about that of the start."""
    force, epoch = shooting.propagator.force, shooting.propagator.epoch
    legs = legs_at(force, epoch, times), legs_at(force, epoch, start.time)
    return (x + center_shifts(force, epoch, *legs, times))[:, 0]
