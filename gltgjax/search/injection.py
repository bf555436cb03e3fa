"""The injection from which a flight meets its first target with no correction."""

from typing import NamedTuple

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.drivers import to_host
from gltgjax.core.vectors import State, Vector
from gltgjax.search.least_dv import least_dv
from gltgjax.search.porkchop import departure
from gltgjax.targeting.maneuver import Maneuver
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.solve import solve
from gltgjax.twobody import bplane

_ROUNDS = 4
_AT_PERIAPSIS = 1e-3  # km/s; a state that a smaller burn has changed is still about at its periapsis


class Injection(NamedTuple):
    """The `state` at the start, its velocity at infinity, and the `plan` of the burn that aimed it.

    It meets the target only if that is `ok`.
    """

    state: State
    v_inf: Vector
    plan: Plan


def aimed_injection(problem: Problem, mu: float, radius: float, v_inf: Vector, tol: float) -> Injection:
    """A start at periapsis of the least inclined hyperbola that meets the first target.

    A burn at the start aims the hyperbola that leaves at `v_inf`. That also moves its periapsis and tilts it,
    so the one with the same asymptote is aimed again. The burn nearest to the guess is wanted, so the whole
    search is made only if a solve from there fails.

    Args:
        problem: Its force, its date and its first target are used.
        mu, radius: Of the planet at the centre, and of the periapsis.
        v_inf: A guess of the velocity at infinity.
        tol: That of the flights.
    """
    for _ in range(_ROUNDS):
        x0 = np.asarray(departure(*map(np.asarray, (v_inf, mu, radius))))
        target = replaced(problem.targets[0], after=None)
        aiming = Problem(problem.force, x0, problem.t0, [Maneuver(0.0)], target)
        plan = to_host(solve(aiming, tol=tol))
        if not plan.ok:
            plan = to_host(least_dv(aiming, tol=tol))
        state = x0 + np.pad(plan.dv[0], (3, 0))
        v_inf = asymptote_of(state, mu)
        if not plan.ok or plan.dv_total < _AT_PERIAPSIS:
            break
    return Injection(state, v_inf, plan)


def asymptote_of(x: State, mu: float) -> Vector:
    """The velocity at infinity on leaving; NaN on a bound orbit."""
    plane = to_host(bplane.geometry(x, mu, outgoing=True))
    return plane.v_inf * plane.s
