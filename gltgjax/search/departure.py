"""Guesses for a transfer from an orbit about one planet to another, on the host.

A Lambert arc about the Sun gives the asymptote to leave on, and conics about the planet give the burns.
"""

from collections.abc import Iterator

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, host
from gltgjax.core.drivers import to_host
from gltgjax.core.vectors import Scalar, angles, dot, norm
from gltgjax.environment.bodies import BODIES
from gltgjax.goals.target import Target
from gltgjax.search.flyby import primary_of
from gltgjax.search.multistart import formulate_on_conics, on_conics
from gltgjax.search.patched import (
    MARGIN,
    aimed_at,
    arrival_times,
    between_planets,
    body_at,
    calls_for_a_transfer,
    central_mu,
    conic_about,
    guess_of,
    points_around,
    roughly_solved,
)
from gltgjax.search.ranking import Offer, Search
from gltgjax.search.scatter import lambert_arcs
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.solve import Guess, formulate
from gltgjax.trajectory.flight import Trajectory, fly

_SCAN = np.linspace(0.5, 1.5, 41)  # of Hohmann's duration; if the arrival is free, the least energy is taken
_DEPARTURE = 3 * 86400.0  # s after the first burn, within which others may help to escape


def guesses(search: Search) -> list[Offer]:
    """Departures on Lambert arcs between the planets, each with its total on conics as its promise.

    That total is no estimate of the plan's if the flight must also climb from a moon.
    """
    if not calls_for_a_transfer(search):
        return []
    problem = search.problem
    mu = central_mu(search.shooting, search.start)
    if not (primary := between_planets(search, mu)):
        return []
    is_whole = _orbits(problem, mu) == primary
    found = _escapes(problem, search.tol, mu, primary)
    return [search.offer(guess, total, total if is_whole else np.nan) for guess, total in found]


def onto_asymptote(problem: Problem, mu: Scalar, time: float, v_inf: Array) -> Iterator[tuple[Guess, float]]:
    """The cheapest burns on conics that leave the centre at `v_inf` by `time`, with their totals."""
    rla, dla = angles(v_inf)
    with host(False):
        asymptote = to_host(Target(mu, at=time, c3=dot(v_inf, v_inf), rla=rla, dla=dla))
    leaving = replaced(problem, target=asymptote)
    arcs, conics = on_conics(leaving, np.zeros(())), formulate_on_conics(leaving, np.zeros(()))
    for controls, total in zip(arcs.controls.T[:2], arcs.totals, strict=False):
        if total <= MARGIN * arcs.totals[0] < np.inf:
            yield guess_of(conics[0], conics[0].evaluate(conics[1], controls[:, None])), total


def _escapes(problem: Problem, tol: Scalar, mu: Scalar, primary: str) -> Iterator[tuple[Guess, float]]:
    """Guesses, with their totals, that escape from a planet onto a Lambert arc about the `primary`."""
    (shooting, start), target, sun = formulate(problem, tol), problem.target, np.asarray(BODIES[primary].mu)
    leaves = problem.start if problem.rules[0].event else problem.windows[0].mean()

    def about_primary(time: float) -> Array:
        return body_at(shooting, start, time) - body_at(shooting, start, time, primary)

    origin = -body_at(shooting, start, leaves, primary)[:, None]
    times = np.array(
        arrival_times(problem, (norm(origin[:, 0]) + norm(about_primary(leaves))) / 2, sun, _SCAN)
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
    arriving = norm(fly(cruise, conic_about(problem, sun)).states[0, 3:, 0] - ends[3:, best])
    early = replaced(problem, active=problem.active & (problem.windows[:, 0] <= leaves + _DEPARTURE))
    for guess, total in onto_asymptote(early, mu, time, v_inf):
        # A step of a planet's width costs next to nothing, so one side of it will do.
        aim = (
            aimed_at(problem, points_around(target, arriving)[0])
            if target.is_flyby or target.free_end
            else problem
        )
        yield from roughly_solved(aim, tol, guess, total)


def _orbits(problem: Problem, mu: Scalar) -> str | None:
    """The body that the start's centre orbits, whose own gravitational parameter is `mu`."""
    return primary_of(replaced(problem, target=replaced(problem.target, body=None, mu=mu)), problem.start)
