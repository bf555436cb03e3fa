"""First guesses for a transfer to another body, by patched conics. It runs on the host.

Lambert arcs about the centre give the velocity at the body, and so its B-plane. The arcs are then moved
to the aim point in that plane, and solved for it on the full force. B·T, B·R and the time are nearly linear
in the burns, which a radius, an angle or an orbit about the body are not. From an orbit about another
planet, the arc is about the Sun, and gives the asymptote to leave on. From an orbit about a moon of the
target body, that asymptote is the one of the cheapest conic down to the body.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, host
from gltgjax.core.drivers import to_host
from gltgjax.core.vectors import Scalar, angles, cross, dot, norm, unit
from gltgjax.environment.bodies import BODIES
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.propagation.centers import center_shifts, legs_at
from gltgjax.targeting import formulation
from gltgjax.targeting.assists import b_plane_axes, periapsis_range, primary_of
from gltgjax.targeting.corrector import correct
from gltgjax.targeting.events import next_event, state_after
from gltgjax.targeting.guesses import lambert_arcs
from gltgjax.targeting.multistart import on_conics, posed_on_conics
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.returns import Arrival, Return, cheapest_returns
from gltgjax.targeting.sequential import aimed_at, flyby_of
from gltgjax.targeting.shooting import Point, Shooting, Start
from gltgjax.targeting.solve import ROUGHLY, Guess, first_controls, iterate, plan_of, posed
from gltgjax.targeting.target import PERIAPSIS, Target
from gltgjax.trajectory.conic import Conic
from gltgjax.trajectory.flight import Arcs, Trajectory, fly
from gltgjax.twobody.osculating import eccentricity, impact_parameter, periapsis_radius, period

_IN_PLANE = 0.1  # rad: a point this near the plane of the start's orbit is first taken to lie in it
_DURATIONS = (0.6, 0.8, 1.0)  # of Hohmann's, that are tried if the arrival is free
_SCAN = np.linspace(0.5, 1.5, 41)  # the same between planets, where the least energy is taken
_DEPARTURE = 3 * 86400.0  # s after the first burn, within which others may help to escape
_PARKED = 1 / 40  # of the body's distance; a higher orbit might get there by a gravity assist
_MARGIN = 1.05  # an arc that costs this much more than the best is dropped
_NEAR = 40  # radii of a body, within which conics are about it
_A_TURN, _TIMES = 72, 1000  # times tried for the burn of a return: in each revolution, and at most
_HEIGHTS = {"altitude", "r", *PERIAPSIS}  # the goals that say how far down a return comes
_BELOW = 0.95  # of the moon's distance, below which a return ends
_ON_THE_WAY = 0.7  # of a return's time of flight, where it is far from both bodies


def is_near(shooting: Shooting, start: Start) -> Array:
    """Whether the start is near the target body. It can be traced."""
    body = shooting.propagator.body(shooting.goals.body, start.time)
    return norm(start.x0[:3, 0] - body[:3, 0]) < _NEAR * shooting.goals.catalogue.radius


def out_of_reach(shooting: Shooting, start: Start, mu: Scalar | None = None) -> Array:
    """Whether the start is a parking orbit, from which no small correction reaches the target body.

    Given the `mu` of that orbit, it can be traced.
    """
    mu, x = _central_mu(shooting, start) if mu is None else mu, start.x0[:, 0]
    distance = norm(shooting.propagator.body(shooting.goals.body, start.time)[:3, 0])
    e = eccentricity(x, mu)
    return (e < 1) & (norm(cross(x[:3], x[3:])) ** 2 / (mu * (1 - e)) < _PARKED * distance)


def first_in_orbit(problem: Problem) -> int:
    """The number of the first burn that is made at the target body, or of all burns if none is."""
    target, rules = problem.target, problem.rules
    there = [k for k, rule in enumerate(rules) if rule.event and rule.body == target.body]
    return min([*there, len(rules) - (target.ending == "burn")])


def with_approach(problem: Problem) -> Problem:
    """A problem that ends in orbit about its target body, with the flyby that leads there as a target."""
    target, burn = problem.target, first_in_orbit(problem)
    goals: dict[str, Any] = {"periapsis_radius": _periapsis(target)}
    if not problem.rules[burn].event:
        earliest, latest = problem.windows[burn]
        goals["periapsis_time"] = {"min": earliest, "max": latest} if latest > earliest else earliest
    return replaced(problem, earlier=(flyby_of(replaced(target, after=burn - 1), **goals),))


def transfers(problem: Problem, tol: Scalar) -> tuple[list[tuple[Guess, float]], float]:
    """Guesses, each with its total delta-v on conics; none if the target body is the start's centre.

    Also the least of those totals, or NaN if the conics leave out a planet that the flight must climb from,
    or a goal or a constraint on the burns of a return.
    """
    shooting, start = posed(problem, tol)
    mu, target, found = _central_mu(shooting, start), problem.target, list[tuple[Guess, float]]()
    primary = primary_of(problem, problem.start)
    parked = eccentricity(problem.x0, mu) < 1
    if parked and _is_return(problem, mu, _body_at(shooting, start, problem.start)):
        found = list(_returns(problem, tol, mu))
        free = not (any(rule.directed for rule in problem.rules) or np.isfinite(problem.magnitudes).any())
        return found, _least_total(found) if free and target.goals.keys() <= {*_HEIGHTS, "gamma"} else np.nan
    if primary and BODIES[primary].mu > 2 * mu and parked:
        found = list(_escapes(problem, tol, mu, primary))
        return found, _least_total(found) if _orbits(problem, mu) == primary else np.nan
    for time in _arrival_times(
        problem, (norm(problem.x0) + norm(_body_at(shooting, start, problem.start))) / 2, mu
    ):
        body = _body_at(shooting, start, time)
        if not norm(body) > 0:
            continue
        meeting = _meeting(problem, mu, time, body[:3])
        arcs = on_conics(meeting, np.zeros(()))
        for controls in arcs.controls.T[np.isfinite(arcs.totals) & (arcs.totals <= _MARGIN * arcs.totals[0])]:
            conics = posed_on_conics(meeting, np.zeros(()))
            arc = conics[0].evaluate(conics[1], controls[:, None])
            if target.is_flyby or target.free_end:
                found += _aimed(problem, tol, mu, time, body, arc)
            else:
                found.append((_guess(conics[0], arc), arc.total[0]))
    return found, _least_total(found)


def _least_total(guesses: list[tuple[Guess, float]]) -> float:
    return min((total for _, total in guesses), default=np.nan)


def _orbits(problem: Problem, mu: Scalar) -> str | None:
    """The body that the start's centre orbits, whose own gravitational parameter is `mu`."""
    return primary_of(replaced(problem, target=replaced(problem.target, body=None, mu=mu)), problem.start)


def _is_return(problem: Problem, mu: Scalar, body: Array) -> bool:
    """Whether the start's centre orbits the target `body`, and the goals say how far to come down to it."""
    target = problem.target
    lower = target.goals.keys() & _HEIGHTS and _periapsis(target) < _BELOW * norm(body)
    return bool(lower and target.mu > 2 * mu and eccentricity(body, target.mu) < 1)


def _aimed(
    problem: Problem, tol: Scalar, mu: Scalar, time: float, body: Array, arc: Point
) -> Iterator[tuple[Guess, float]]:
    """From an `arc` to the `body`, guesses that pass it as the target asks; each with its cost on conics."""
    v_inf = arc.state[3:, 0] - body[3:]
    axes = b_plane_axes(problem.target, time, v_inf)
    for point in _aim_points(problem.target, norm(v_inf)):
        conics = posed_on_conics(_meeting(problem, mu, time, body[:3] + point @ axes), np.zeros(()))
        moved = correct(*conics, arc.controls, ROUGHLY).best
        yield from _flown(aimed_at(problem, point, time), tol, _guess(conics[0], moved), moved.total[0])


def _escapes(problem: Problem, tol: Scalar, mu: Scalar, primary: str) -> Iterator[tuple[Guess, float]]:
    """From an orbit about one planet: the hyperbola that leaves on a Lambert arc about the `primary`."""
    (shooting, start), target, sun = posed(problem, tol), problem.target, np.asarray(BODIES[primary].mu)
    leaves = problem.start if problem.rules[0].event else problem.windows[0].mean()

    def about_primary(time: float) -> Array:
        return _body_at(shooting, start, time) - _body_at(shooting, start, time, primary)

    origin = -_body_at(shooting, start, leaves, primary)[:, None]
    times = np.array(
        _arrival_times(problem, (norm(origin[:, 0]) + norm(about_primary(leaves))) / 2, sun, _SCAN)
    )
    ends = np.transpose([about_primary(time) for time in times])
    velocities = lambert_arcs(sun, origin, ends[:3], times - leaves, np.zeros((3, 1)))
    best = np.argmin(np.nan_to_num(norm(velocities - origin[3:]), nan=np.inf))
    time, v_inf = times[best], velocities[:, best] - origin[3:, 0]
    if not np.isfinite(v_inf).all():
        return
    cruise = Trajectory.coast(
        np.vstack([origin[:3], velocities[:, best, None]]), np.array([leaves]), times[best, None]
    )
    arriving = norm(fly(cruise, _conic(problem, sun)).states[0, 3:, 0] - ends[3:, best])
    early = replaced(problem, active=problem.active & (problem.windows[:, 0] <= leaves + _DEPARTURE))
    for guess, total in _onto_asymptote(early, mu, time, v_inf):
        # A step of a planet's width costs next to nothing, so one side of it will do.
        aim = (
            aimed_at(problem, _aim_points(target, arriving)[0])
            if target.is_flyby or target.free_end
            else problem
        )
        yield from _flown(aim, tol, guess, total)


def _onto_asymptote(problem: Problem, mu: Scalar, time: float, v_inf: Array) -> Iterator[tuple[Guess, float]]:
    """The cheapest burns on conics that leave the centre at `v_inf` by `time`, with their totals."""
    rla, dla = angles(v_inf)
    with host(False):
        asymptote = to_host(Target(mu, at=time, c3=dot(v_inf, v_inf), rla=rla, dla=dla))
    leaving = replaced(problem, target=asymptote)
    arcs, conics = on_conics(leaving, np.zeros(())), posed_on_conics(leaving, np.zeros(()))
    for controls, total in zip(arcs.controls.T[:2], arcs.totals, strict=False):
        if total <= _MARGIN * arcs.totals[0] < np.inf:
            yield _guess(conics[0], conics[0].evaluate(conics[1], controls[:, None])), total


def _returns(problem: Problem, tol: Scalar, mu: Scalar) -> Iterator[tuple[Guess, float]]:
    """From an orbit about a moon: the hyperbolas that leave on the cheapest conics down to its planet."""
    (shooting, start), burn, turn = posed(problem, tol), np.argmax(problem.active), period(problem.x0, mu)
    first, last = np.maximum(problem.windows[burn], problem.start)
    for event in shooting.nodes.events:
        if event.node == shooting.nodes.burns[burn]:
            first = last = next_event(shooting.propagator, event.goals, start.x0, start.time, event.number)[0]
    arrival = _arrival(problem)
    if not first < arrival.latest:
        return
    last = min(last, arrival.latest)
    times = np.linspace(first, last, min(int(np.ceil(_A_TURN * (last - first) / turn)) + 1, _TIMES))
    # The orbit is flown to the window on the full force, and through it on a conic.
    x = fly(Trajectory.coast(start.x0, start.time, times[:1]), shooting.propagator).states[0]
    x = _about_first_center(shooting, start, x, times[:1])
    floor = norm(problem.x0) - _after_a_second(shooting, start).lowest[0, 0]
    parked = fly(Trajectory.coast(x[:, None], times[:1], times), _conic(problem, mu)).states[0]
    moon = -np.transpose([_body_at(shooting, start, time) for time in times])
    for number, way in enumerate(cheapest_returns(times, parked, moon, mu, floor, arrival, turn / 3)):
        aim = _on_the_way(problem, way, arrival.earliest == arrival.latest)
        own = np.arange(len(problem.active)) == burn
        others = np.where(
            np.arange(len(own)) < burn, problem.windows[:, 0], problem.windows[:, 0].clip(way.leaves)
        )
        guesses = [(Guess(np.where(own, way.leaves, others), own[:, None] * way.dv), norm(way.dv))]
        if number == 0 and aim.active.sum() > 1:
            guesses += _onto_asymptote(aim, mu, way.arrives, way.v_inf)
        for guess, total in guesses:
            for near, _ in _flown(aim, tol, guess, total):
                # Barely above escape, a bound orbit can meet the aim too. Then the conic's own burn stands.
                conic = guess._replace(end_time=near.end_time)
                if onward := _onward(problem, tol, mu, near) or _onward(problem, tol, mu, conic):
                    yield onward, total


def _onward(problem: Problem, tol: Scalar, mu: Scalar, near: Guess) -> Guess | None:
    """`near`, which ends on the way, as a guess of the whole return; None if it has not left the moon.

    A free arrival is looked for from there on, since the distance to the planet may also dip at departure.
    """
    (shooting, start), time = posed(problem, tol), np.array([near.end_time])
    x = state_after(shooting, start, first_controls(problem, shooting, start, near), time)
    influence = norm(_body_at(shooting, start, time[0])) * (mu / problem.target.mu) ** 0.4  # Laplace's sphere
    if not norm(_about_first_center(shooting, start, x, time)) > influence:
        return None
    if not problem.target.free_end:
        return near._replace(end_time=None)
    return near._replace(end_time=next_event(shooting.propagator, shooting.goals.arrival(), x, time)[0])


def _arrival(problem: Problem) -> Arrival:
    """Where and when a return ends, as far as the goals tell. It is after every window has opened."""
    target, goals = problem.target, problem.target.goals
    if target.end_time is not None and (target.at_periapsis or goals.keys() & {"altitude", "r", "gamma"}):
        times = target.end_time, target.end_time
    else:
        last = ephemerides_in(problem.force)[0].series.span[1] - problem.t0
        times = np.clip(target.ranges.get("periapsis_time", (0, np.inf)), problem.windows[:, 0].max(), last)
    gamma = 0.0 if goals.keys() & PERIAPSIS else goals.get("gamma", 0.0)
    return Arrival(target.mu, _periapsis(target), gamma, *times)


def _on_the_way(problem: Problem, way: Return, timed: bool) -> Problem:
    """The problem of having the periapsis of a return well before it, and if `timed` its distance too.

    Those are nearly linear in the burns, which an altitude and an angle at the arrival are not.
    """
    target, time = problem.target, way.leaves + _ON_THE_WAY * (way.arrives - way.leaves)
    goals = {"periapsis_radius": periapsis_radius(way.x, target.mu)}
    if timed:
        coast = Trajectory.coast(way.x[:, None], np.array([way.leaves]), np.array([time]))
        goals["r"] = norm(fly(coast, _conic(problem, target.mu)).states[0, :3, 0])
    aim = flyby_of(target, at=time, **goals, tolerances=dict.fromkeys(goals, 1.0))
    return replaced(problem, target=aim, active=problem.active & (problem.windows[:, 0] < time))


def _conic(problem: Problem, mu: Scalar) -> Conic:
    return Conic(problem.force, problem.t0, np.asarray(mu), np.zeros(()))


def _flown(problem: Problem, tol: Scalar, guess: Guess, total: float) -> Iterator[tuple[Guess, float]]:
    """`guess` roughly solved on the full force, if it can be flown, with its `total` on conics."""
    shooting, start = posed(problem, tol)
    controls = first_controls(problem, shooting, start, guess)
    near = plan_of(problem, iterate(shooting, start, controls, settings=ROUGHLY), tol)
    if np.isfinite(np.asarray(near.miss)).all():
        yield Guess.of(near), total


def _guess(shooting: Shooting, arc: Point) -> Guess:
    burns = np.array(shooting.nodes.burns)
    return Guess(arc.controls[burns, 0], arc.impulses[burns, :, 0], shooting.end_time(arc.controls)[0])


def _aim_points(target: Target, v_inf: float) -> Array:
    """B·T and B·R as the goals give them; or four points around the body, if they leave its angle free."""
    goals: dict[str, Any] = target.goals
    if goals.keys() & {"b_dot_t", "b_dot_r"} and not goals.keys() & {
        "periapsis_radius",
        "periapsis_altitude",
        "b_angle",
    }:
        return np.array([[goals.get(name, 0.0) for name in ("b_dot_t", "b_dot_r")]])
    angles = np.array([goals["b_angle"]]) if "b_angle" in goals else np.pi / 2 * np.arange(4)
    return impact_parameter(target.mu, _periapsis(target), v_inf) * np.stack(
        [np.cos(angles), np.sin(angles)], 1
    )


def _periapsis(target: Target) -> float:
    """The radius at which to pass the body, as far as the goals tell."""
    goals = {
        name: value
        for name, (value, _) in formulation.standard(target.goals, target.mu, target.radius).items()
    }
    radius = target.radius + goals["altitude"] if "altitude" in goals else 2 * target.radius
    if "a" in goals and ("e" in goals or 0 < goals["a"] < radius):
        radius = goals["a"] * (1 - goals.get("e", 0.0))
    return np.clip(goals.get("r", radius), *periapsis_range(target))


def _arrival_times(problem: Problem, axis: float, mu: Scalar, durations: Any = _DURATIONS) -> list[float]:
    """The target's own, or those of some `durations` as shares of Hohmann's transfer with that `axis`."""
    target = problem.target
    if target.end_time is not None:
        return [float(target.end_time)]
    leaves = problem.start if problem.rules[0].event else problem.windows[0].mean()
    times = (leaves + np.pi * np.sqrt(axis**3 / mu) * np.array(durations)).clip(problem.windows[-1, 0])
    return np.unique(times.clip(*target.ranges.get("periapsis_time", (None, np.inf)))).tolist()


def _meeting(problem: Problem, mu: Scalar, time: float, point: Array) -> Problem:
    """The problem of being at a point about the centre.

    Near 180° a small step out of the plane takes a large burn on a conic, but far less with the body's pull.
    """
    normal = unit(cross(problem.x0[:3], problem.x0[3:]))
    height = dot(point, normal)
    point = point - height * normal * (abs(height) < _IN_PLANE * norm(point))
    with host(False):
        return replaced(problem, target=to_host(Target(mu, at=time, r_vec=point)))


def _central_mu(shooting: Shooting, start: Start) -> Scalar:
    """The μ that the start feels, from a flight of one second, which needs no program of its own."""
    later = _about_first_center(shooting, start, _after_a_second(shooting, start).states[0], start.time + 1)
    return norm(later[3:] - start.x0[3:, 0]) * norm(start.x0[:, 0]) * norm(later)


def _after_a_second(shooting: Shooting, start: Start) -> Arcs:
    return fly(Trajectory.coast(start.x0, start.time, start.time + 1), shooting.propagator)


def _body_at(shooting: Shooting, start: Start, time: Any, name: str | None = None) -> Array:
    """The state of a body, or else of the target's, about the start's centre."""
    times = np.array([time])
    return _about_first_center(
        shooting, start, shooting.propagator.body(name or shooting.goals.body, times)[:6], times
    )


def _about_first_center(shooting: Shooting, start: Start, x: Array, times: Array) -> Array:
    """One state, which is about the centre of its time, about that of the start."""
    force, epoch = shooting.propagator.force, shooting.propagator.epoch
    legs = legs_at(force, epoch, times), legs_at(force, epoch, start.time)
    return (x + center_shifts(force, epoch, *legs, times))[:, 0]
