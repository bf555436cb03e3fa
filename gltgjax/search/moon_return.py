"""Guesses for a return from an orbit about a moon to its planet, on the host.

The flight leaves on the asymptote of the cheapest conic down to the planet, which `return_conics` finds.
"""

from collections.abc import Iterator

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.vectors import Scalar, norm
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.goals.target import PERIAPSIS
from gltgjax.search.departure import onto_asymptote
from gltgjax.search.patched import (
    HEIGHTS,
    about_first_center,
    after_a_second,
    body_at,
    calls_for_a_transfer,
    central_mu,
    closest_radius,
    conic_about,
    is_return,
    roughly_solved,
    with_other_goals,
)
from gltgjax.search.ranking import Offer, Search
from gltgjax.search.return_conics import Return, ReturnEnd, cheapest_returns
from gltgjax.targeting.events import next_event, state_after
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.solve import Guess, first_controls, formulate
from gltgjax.trajectory.flight import Trajectory, fly
from gltgjax.twobody.osculating import periapsis_radius, period

_A_TURN, _TIMES = 72, 1000  # times tried for the burn: in each revolution, and at most
_ON_THE_WAY = 0.7  # of the time of flight, where it is far from both bodies


def guesses(search: Search) -> list[Offer]:
    """Returns on patched conics, each with its total on conics as its promise.

    That total is no estimate of the plan's if the conics leave out a goal or a constraint.
    """
    if not calls_for_a_transfer(search):
        return []
    problem = search.problem
    if not is_return(search, mu := central_mu(search.shooting, search.start)):
        return []
    constrained = any(rule.directed for rule in problem.rules) or np.isfinite(problem.magnitudes).any()
    is_whole = not constrained and problem.target.goals.keys() <= {*HEIGHTS, "gamma"}
    found = _returns(problem, search.tol, mu)
    return [search.offer(guess, total, total if is_whole else np.nan) for guess, total in found]


def _returns(problem: Problem, tol: Scalar, mu: Scalar) -> Iterator[tuple[Guess, float]]:
    """Guesses, with their totals, that leave a moon on the cheapest conics down to its planet."""
    (shooting, start), burn, turn = formulate(problem, tol), np.argmax(problem.active), period(problem.x0, mu)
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
    x = about_first_center(shooting, start, x, times[:1])
    floor = norm(problem.x0) - after_a_second(shooting, start).lowest[0, 0]
    parked = fly(Trajectory.coast(x[:, None], times[:1], times), conic_about(problem, mu)).states[0]
    moon = -np.transpose([body_at(shooting, start, time) for time in times])
    for number, way in enumerate(cheapest_returns(times, parked, moon, mu, floor, arrival, turn / 3)):
        aim = _on_the_way(problem, way, arrival.earliest == arrival.latest)
        is_burn = np.arange(len(problem.active)) == burn
        others = np.where(
            np.arange(len(is_burn)) < burn, problem.windows[:, 0], problem.windows[:, 0].clip(way.leaves)
        )
        guesses = [(Guess(np.where(is_burn, way.leaves, others), is_burn[:, None] * way.dv), norm(way.dv))]
        if number == 0 and aim.active.sum() > 1:
            guesses += onto_asymptote(aim, mu, way.arrives, way.v_inf)
        for guess, total in guesses:
            for near, _ in roughly_solved(aim, tol, guess, total):
                # Barely above escape, a bound orbit can meet the aim too. Then the conic's own burn stands.
                conic = guess._replace(end_time=near.end_time)
                if onward := _onward(problem, tol, mu, near) or _onward(problem, tol, mu, conic):
                    yield onward, total


def _onward(problem: Problem, tol: Scalar, mu: Scalar, near: Guess) -> Guess | None:
    """`near`, which ends on the way, as a guess of the whole return; None if it has not left the moon.

    A free arrival is looked for from there on, since the distance to the planet may also dip at departure.
    """
    (shooting, start), time = formulate(problem, tol), np.array([near.end_time])
    x = state_after(shooting, start, first_controls(problem, shooting, start, near), time)
    influence = norm(body_at(shooting, start, time[0])) * (mu / problem.target.mu) ** 0.4  # Laplace's sphere
    if not norm(about_first_center(shooting, start, x, time)) > influence:
        return None
    if not problem.target.free_end:
        return near._replace(end_time=None)
    return near._replace(end_time=next_event(shooting.propagator, shooting.goals.arrival(), x, time)[0])


def _arrival(problem: Problem) -> ReturnEnd:
    """Where and when a return ends, as far as the goals tell. It is after every window has opened."""
    target, goals = problem.target, problem.target.goals
    if target.end_time is not None and (target.at_periapsis or goals.keys() & {"altitude", "r", "gamma"}):
        times = target.end_time, target.end_time
    else:
        last = ephemerides_in(problem.force)[0].series.span[1] - problem.t0
        times = np.clip(target.ranges.get("periapsis_time", (0, np.inf)), problem.windows[:, 0].max(), last)
    gamma = 0.0 if goals.keys() & PERIAPSIS else goals.get("gamma", 0.0)
    return ReturnEnd(target.mu, closest_radius(target), gamma, *times)


def _on_the_way(problem: Problem, way: Return, timed: bool) -> Problem:
    """The problem of having the periapsis of a return well before it, and if `timed` its distance too.

    Those are nearly linear in the burns, which an altitude and an angle at the arrival are not.
    """
    target, time = problem.target, way.leaves + _ON_THE_WAY * (way.arrives - way.leaves)
    goals = {"periapsis_radius": periapsis_radius(way.x, target.mu)}
    if timed:
        coast = Trajectory.coast(way.x[:, None], np.array([way.leaves]), np.array([time]))
        goals["r"] = norm(fly(coast, conic_about(problem, target.mu)).states[0, :3, 0])
    aim = with_other_goals(target, at=time, **goals, tolerances=dict.fromkeys(goals, 1.0))
    return replaced(problem, target=aim, active=problem.active & (problem.windows[:, 0] < time))
