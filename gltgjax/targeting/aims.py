"""Aim-point biasing: early burns that lead to aim points of their own, well clear of the body.

A plan is made in stages. Each ends with a biased burn, and is solved for that burn's flyby with its B·T and
B·R replaced, as if no later burn were made. The last stage has the remaining burns and targets.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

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


class AimStage(NamedTuple):
    """Some `burns`, and the `targets` that they really meet. Unless it is the last, it is `aimed`."""

    burns: range
    targets: range
    aimed: bool


def stages_of(problem: Problem) -> list[AimStage]:
    ends = [burn + 1 for burn in range(len(problem.rules)) if problem.is_biased(burn)]
    stages = []
    for first, end in itertools.pairwise([0, *ends, len(problem.rules)]):
        targets = np.searchsorted(problem.afters, [first, end]).tolist()
        stages.append(AimStage(range(first, end), range(*targets), end in ends))
    return stages


def through_aims(solver: Solver, problem: Problem, guess: Any, tol: Scalar) -> Plan:
    """The plan of any problem, whether or not it has aim points."""
    if not problem.biased:
        return solver(problem, guess)
    if is_traced((problem, guess, tol)):
        return _in_turn(solver, problem, guess, tol)
    with host():
        return _in_turn(solver, *to_host((problem, guess, tol)))


_Departure = tuple[Scalar, Array]  # the time and the state at which a stage begins


def _in_turn(solver: Solver, problem: Problem, guess: Any, tol: Scalar) -> Plan:
    """Solve the stages in order, each from the last burn of the one before.

    Lone burns in a row differ only in their numbers, so they are the turns of one loop.
    """

    def solved(stage: AimStage, before: _Departure, turn: Any) -> tuple[_Departure, Plan]:
        burns = xp.arange(stage.burns.start, stage.burns.stop) + turn
        plan = solver(_problem_of(problem, stage, burns, *before), guess and _guess_of(guess, stage, burns))
        return (plan.times[-1], plan.states[-1] + xp.pad(plan.dv[-1], (3, 0))), plan

    (*early, last), departure, plans = stages_of(problem), (problem.start, problem.x0), list[Plan]()
    # Under `grad` alone the numbers are known, so the burns are still solved on the host.
    known = not is_traced(detach((problem, guess)))
    for _, group in itertools.groupby(early, lambda stage: stage.targets):
        first, *others = group
        departure, by_stage = scan(functools.partial(solved, first), departure, 1 + len(others), known)
        plans += [jax.tree.map(lambda leaf, k=k: leaf[k], by_stage) for k in range(1 + len(others))]
    return _joined(problem, early, plans, solved(last, departure, 0)[1], tol)


def _problem_of(problem: Problem, stage: AimStage, burns: Array, start: Scalar, x: Array) -> Problem:
    """The problem of a stage whose `burns` have these numbers, from `x` at `start`."""
    first, rules = stage.burns.start, problem.rules[stage.burns.start : stage.burns.stop]
    targets = [replaced(problem.targets[n], after=problem.afters[n] - first) for n in stage.targets]
    if stage.aimed:
        flyby, aim = problem.aimed_flyby(stage.burns[-1]), problem.aim_points()[burns[-1]]
        goals = flyby.goals | {"b_dot_t": aim[0], "b_dot_r": aim[1]}
        targets.append(replaced(flyby, goals=goals, after=None))
        rules = *rules[:-1], Rule(follows_flyby=rules[-1].follows_flyby and len(rules) > 1)
    fields = {name: getattr(problem, name) for name in ("windows", "magnitudes", "active")}
    fields["directions"] = problem.directions if any(rule.directed for rule in rules) else None
    fields["guesses"] = problem.guesses if any(rule.guessed for rule in rules) else None
    picked = jax.tree.map(lambda leaf: leaf[burns], fields)
    *earlier, target = targets
    return replaced(
        problem, **picked, rules=rules, aims=None, start=start, x0=x, target=target, earlier=tuple(earlier)
    )


def _guess_of(guess: Any, stage: AimStage, burns: Array) -> Any:
    """A stage's part of a `Guess`. That does not say when a biased burn would arrive."""
    times, dv, states = jax.tree.map(lambda leaf: leaf[burns], (guess.times, guess.dv, guess.states))
    arrivals = None if guess.target_times is None else guess.target_times[stage.targets.start :]
    return type(guess)(times, dv, None if stage.aimed else guess.end_time, arrivals, states)


def _joined(problem: Problem, stages: list[AimStage], early: list[Plan], late: Plan, tol: Scalar) -> Plan:
    """The plans of the aimed `stages` and of the last as one, without the flybys that are never flown."""
    every, rows = [*early, late], [len(target.rows) for target in problem.targets]
    of_burns, of_targets = [len(stage.burns) for stage in stages], [len(stage.targets) for stage in stages]
    of_rows = [sum(rows[number] for number in stage.targets) for stage in stages]
    kept = (
        dict.fromkeys(("times", "dv", "states", "transitions"), of_burns)
        | dict.fromkeys(("target_times", "target_states"), of_targets)
        | dict.fromkeys(("values", "miss"), of_rows)
    )
    joined = {
        name: xp.concatenate(
            [getattr(plan, name)[:n] for plan, n in zip(every, [*counts, None], strict=True)]
        )
        for name, counts in kept.items()
    }

    def each(name: str) -> Array:
        return xp.stack([xp.asarray(getattr(plan, name)) for plan in every])

    made = [problem.active[np.array(stage.burns)].any() for stage in stages]
    statuses = [xp.where(is_made, plan.status, Status.OK) for is_made, plan in zip(made, early, strict=True)]
    before_last = each("dv_total")[:-1].sum()
    return replaced(
        late,
        **joined,
        dv_total=before_last + late.dv_total,
        status=functools.reduce(then, [*statuses, late.status]),
        lowest=xp.minimum(_lowest(problem, joined, sum(of_burns), tol), late.lowest),
        full_search=each("full_search").all(),
        settled=each("settled").all(),
        doubtful=each("doubtful").any(),
        finished=each("finished").all(),
        linear_estimate=before_last + late.linear_estimate,
    )


def _lowest(problem: Problem, plan: dict[str, Array], count: int, tol: Scalar) -> Scalar:
    """The least height on the coasts before the first `count` burns, each flown from the plan's own state."""
    leaving = plan["states"] + xp.pad(plan["dv"], ((0, 0), (3, 0)))
    x, times = xp.vstack([problem.x0, leaving[: count - 1]]), xp.append(problem.start, plan["times"][:count])
    return fly(
        Trajectory.coast(x.T, times[:-1], times[1:]), Adaptive(problem.force, problem.t0, tol)
    ).lowest.min()
