"""Guesses for a transfer to a body that orbits the start's centre, on the host.

Lambert arcs about the centre give the velocity at the body, and so its B-plane. The arcs are then moved
to the aim point in that plane, and solved for it on the full force. B·T, B·R and the time are nearly linear
in the burns, which a radius, an angle or an orbit about the body are not.
"""

from collections.abc import Iterator

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, host
from gltgjax.core.drivers import to_host
from gltgjax.core.vectors import Scalar, cross, dot, norm, unit
from gltgjax.goals.target import Target
from gltgjax.search.flyby import b_plane_axes
from gltgjax.search.multistart import formulate_on_conics, on_conics
from gltgjax.search.patched import (
    MARGIN,
    aimed_at,
    arrival_times,
    between_planets,
    body_at,
    calls_for_a_transfer,
    central_mu,
    guess_of,
    is_return,
    points_around,
    roughly_solved,
)
from gltgjax.search.ranking import Offer, Search
from gltgjax.targeting.corrector import correct
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import Point
from gltgjax.targeting.solve import ROUGHLY, Guess

_IN_PLANE = 0.1  # rad: a point this near the plane of the start's orbit is first taken to lie in it
_DURATIONS = (0.6, 0.8, 1.0)  # of Hohmann's, that are tried if the arrival is free


def guesses(search: Search) -> list[Offer]:
    """Lambert arcs to the target body, each with its total on conics as its promise."""
    if not calls_for_a_transfer(search):
        return []
    mu = central_mu(search.shooting, search.start)
    if is_return(search, mu) or between_planets(search, mu):
        return []
    return [search.offer(guess, total, total) for guess, total in _transfers(search, mu)]


def _transfers(search: Search, mu: Scalar) -> Iterator[tuple[Guess, float]]:
    problem, target, where = search.problem, search.problem.target, (search.shooting, search.start)
    axis = (norm(problem.x0) + norm(body_at(*where, problem.start))) / 2
    for time in arrival_times(problem, axis, mu, _DURATIONS):
        body = body_at(*where, time)
        if not norm(body) > 0:
            continue
        meeting = _meeting(problem, mu, time, body[:3])
        arcs, conics = on_conics(meeting, np.zeros(())), formulate_on_conics(meeting, np.zeros(()))
        for controls in arcs.controls.T[np.isfinite(arcs.totals) & (arcs.totals <= MARGIN * arcs.totals[0])]:
            arc = conics[0].evaluate(conics[1], controls[:, None])
            if target.is_flyby or target.free_end:
                yield from _aimed(problem, search.tol, mu, time, body, arc)
            else:
                yield guess_of(conics[0], arc), arc.total[0]


def _aimed(
    problem: Problem, tol: Scalar, mu: Scalar, time: float, body: Array, arc: Point
) -> Iterator[tuple[Guess, float]]:
    """Guesses near an `arc` to the `body` that pass it as the target asks, with their totals on conics."""
    v_inf = arc.state[3:, 0] - body[3:]
    axes = b_plane_axes(problem.target, time, v_inf)
    for point in points_around(problem.target, norm(v_inf)):
        conics = formulate_on_conics(_meeting(problem, mu, time, body[:3] + point @ axes), np.zeros(()))
        moved = correct(*conics, arc.controls, ROUGHLY).best
        yield from roughly_solved(
            aimed_at(problem, point, time), tol, guess_of(conics[0], moved), moved.total[0]
        )


def _meeting(problem: Problem, mu: Scalar, time: float, point: Array) -> Problem:
    """The problem of being at a point about the centre.

    Near 180° a small step out of the plane takes a large burn on a conic, but far less with the body's pull.
    """
    normal = unit(cross(problem.x0[:3], problem.x0[3:]))
    height = dot(point, normal)
    point = point - height * normal * (abs(height) < _IN_PLANE * norm(point))
    with host(False):
        return replaced(problem, target=to_host(Target(mu, at=time, r_vec=point)))
