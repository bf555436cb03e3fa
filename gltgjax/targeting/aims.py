"""Aim-point biasing: early burns that lead to aim points of their own, well clear of the body.

Each such burn is solved alone, for the target with its B·T and B·R replaced, as if no later burn were made.
The remaining burns then start from the last of them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from gltgjax.core.arrays import replaced
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, host, is_traced, scan, xp
from gltgjax.core.drivers import to_host
from gltgjax.core.status import Status, then
from gltgjax.core.vectors import Scalar
from gltgjax.targeting.maneuver import Rule
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory, fly

Solver = Callable[[Problem, Any], Plan]
"""Solves a problem without aim points, from a guess or None."""


def through_aims(solver: Solver, problem: Problem, guess: Any, tol: Scalar) -> Plan:
    """The plan of any problem, whether or not it has aim points."""
    if not problem.biased:
        return solver(problem, guess)
    if is_traced((problem, guess, tol)):
        return _in_turn(solver, problem, guess, tol)
    with host():
        return _in_turn(solver, *to_host((problem, guess, tol)))


def _in_turn(solver: Solver, problem: Problem, guess: Any, tol: Scalar) -> Plan:
    count, flyby, aims = problem.biased, problem.phases()[0].targets[-1], problem.aim_points()

    def alone(before: tuple[Scalar, Array], k: Any) -> tuple[tuple[Scalar, Array], Plan]:
        target = problem.targets[flyby]
        goals = target.goals | {"b_dot_t": aims[k, 0], "b_dot_r": aims[k, 1]}
        own = _burns(problem, k + xp.arange(1), (Rule(),), *before)
        target = replaced(target, goals=goals, after=None)
        own = replaced(own, target=target, earlier=(), directions=None, guesses=None)
        first = guess and type(guess)(guess.times[k][None], guess.dv[k][None])
        plan = solver(own, first)
        return (plan.times[0], plan.states[0] + xp.pad(plan.dv[0], (3, 0))), plan

    # Under `grad` alone the numbers are known, so the burns are still solved on the host.
    last, early = scan(alone, (problem.start, problem.x0), count, not is_traced(detach((problem, guess))))
    *earlier, target = (
        replaced(own, after=after - count) for own, after in zip(problem.targets, problem.afters, strict=True)
    )
    rest = _burns(problem, slice(count, None), problem.rules[count:], *last)
    if guess is not None:
        states = None if guess.states is None else guess.states[count:]
        guess = guess._replace(times=guess.times[count:], dv=guess.dv[count:], states=states)
    late = solver(replaced(rest, target=target, earlier=tuple(earlier)), guess)

    statuses = [*xp.where(problem.active[:count], early.status, Status.OK), late.status]
    joined = {
        name: xp.concatenate([getattr(early, name)[:, 0], getattr(late, name)])
        for name in ("times", "dv", "states", "transitions")
    }
    times = xp.append(problem.start, early.times)
    flown = Trajectory(problem.x0[:, None], times[:, None], early.dv[:-1, 0, :, None])
    lowest = fly(flown, Adaptive(problem.force, problem.t0, tol)).lowest.min()
    return replaced(
        late,
        **joined,
        dv_total=early.dv_total.sum() + late.dv_total,
        status=functools.reduce(then, statuses),
        lowest=xp.minimum(lowest, late.lowest),
        full_search=xp.all(early.full_search) & late.full_search,
        settled=xp.all(early.settled) & late.settled,
    )


def _burns(problem: Problem, which: Any, rules: tuple[Rule, ...], start: Scalar, x: Array) -> Problem:
    """Some burns of a problem without their aim points, from `x` at `start`."""
    fields = {
        name: getattr(problem, name) for name in ("windows", "magnitudes", "active", "directions", "guesses")
    }
    picked = jax.tree.map(lambda leaf: leaf[which], fields)
    return replaced(problem, **picked, rules=rules, aims=None, start=start, x0=x)
