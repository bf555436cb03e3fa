"""`solve`: the corrector on the full force, from one guess."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.arrays import as_shape
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, on_host, xp
from gltgjax.core.checks import known
from gltgjax.core.programs import host_or_jit, to_device
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.targeting.arrival import first_arrival
from gltgjax.targeting.constraints import Ending
from gltgjax.targeting.controls import Controls, join, split, with_end
from gltgjax.targeting.corrector import Outcome, Settings, correct
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.sensitivity import at_solution
from gltgjax.targeting.shooting import Shooting, Start, is_timed
from gltgjax.trajectory.adaptive import Adaptive

_PLANNING = Settings(passes=200, precision=1e-9, history=True)


def solve(problem: Problem, *, guess: Any = None, tol: ArrayLike = DEFAULT_TOL) -> Plan:
    """The burns nearest to `guess` that meet the target, at a local least total delta-v.

    It works under `jit` and `vmap`. Derivatives with respect to any number in `problem` are those
    of the solution, forward and reverse; they mean nothing unless the status is OK or OVERDETERMINED.

    Args:
        guess: A previous `Plan`, or `(times, dv)`, or `(times, dv, end_time)`. None means no burns,
            which suits a small correction; `least_dv` needs no guess for anything else.
        tol: The relative tolerance of the flights, as in `propagate`.

    Returns:
        The plan. A failure raises nothing, and is named by its `status`.
    """
    tol, (fixed, guess) = checked_tol(tol), detach((problem, _checked_guess(guess, len(problem.active))))
    timed = is_timed(fixed)
    return as_plan(problem, _solve(fixed, guess, tol, timed), tol, timed)


def checked_tol(tol: ArrayLike) -> Scalar:
    if (number := known(tol)) is not None and not 0 < number < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}")
    return detach(as_shape(tol, (), "tol"))


def posed(problem: Problem, tol: Scalar, timed: bool) -> tuple[Shooting, Start]:
    """The problem as the corrector takes it."""
    goals, propagator = problem.target.constraints(), Adaptive(problem.force, problem.t0, tol)
    return Shooting(propagator, goals, timed=timed, keeps_arcs=True), Start.of(problem, goals)


def first_controls(
    problem: Problem, shooting: Shooting, start: Start, guess: tuple[Array, ...] = ()
) -> Controls:
    """The controls that a guess stands for, with a free end time estimated if the guess has none."""
    bounds, burns, free = start.bounds, len(problem.active), problem.target.free_end
    if guess:
        times, dv = guess[0][:, None], guess[1][..., None]
    else:
        # Spread over the windows; early in them if they might reach beyond an arrival that is not yet known.
        shares = (np.arange(burns)[:, None] + (not free)) / (burns + 1)
        times, dv = bounds.lower[:-1] + shares * (bounds.upper - bounds.lower)[:-1], xp.zeros((burns, 3, 1))
    end = bounds.lower[-1]
    if free:
        end = (
            guess[2] if len(guess) == 3 else first_arrival(shooting, start, join(with_end(times, xp.inf), dv))
        )
    return join(with_end(times, end), dv)


def iterate(shooting: Shooting, start: Start, guesses: Controls, skip: Array | None = None) -> Outcome:
    """The corrector from each of `guesses`, whose end time is NaN where no arrival was found."""
    times, dv = split(guesses)
    lost = xp.isnan(times[-1]) & xp.isfinite(start.x0.sum())
    guesses = join(with_end(times[:-1], xp.where(lost, start.bounds.upper[:-1].max(), times[-1])), dv)
    outcome = correct(shooting, start, guesses, _PLANNING, skip=skip)
    never = xp.where(shooting.goals.ending == Ending.ENTRY, Status.NO_ENTRY, Status.EVENT_NOT_FOUND)
    unexplained = (outcome.status != Status.OK) & (outcome.status != Status.BOUND_ORBIT)
    return outcome._replace(status=xp.where(lost & unexplained, never, outcome.status).astype(np.int32))


def as_plan(problem: Problem, outcome: Outcome, tol: Scalar, timed: bool) -> Plan:
    """The plan of a finished iteration, as a differentiable function of `problem`."""
    return to_device(_as_plan(problem, outcome, tol, timed))


def _checked_guess(guess: Any, burns: int) -> tuple[Array, ...]:
    if isinstance(guess, Plan):
        guess = (guess.times, guess.dv, guess.end_time)
    if guess is not None and not (isinstance(guess, tuple | list) and len(guess) in (2, 3)):
        raise ValueError("guess must be a Plan, (times, dv) or (times, dv, end_time)")
    shapes = {"times": (burns,), "dv": (burns, 3), "end_time": ()}.items()
    parts = zip(guess or (), shapes, strict=False)
    return tuple(as_shape(part, shape, f"the guess's {name}") for part, (name, shape) in parts)


@host_or_jit
def _solve(problem: Problem, guess: tuple[Array, ...], tol: Scalar, timed: bool) -> Outcome:
    shooting, start = posed(problem, tol, timed)
    return iterate(shooting, start, first_controls(problem, shooting, start, guess))


@host_or_jit
def _as_plan(problem: Problem, outcome: Outcome, tol: Scalar, timed: bool) -> Plan:
    (shooting, start), point = posed(problem, tol, timed), outcome.best
    if not on_host():
        point = at_solution(shooting, start, point, outcome.status)
    assert point.arcs is not None and point.arcs.transitions is not None and outcome.history is not None
    times, dv = split(point.controls)
    plan = Plan(
        times=times[:-1],
        dv=dv,
        dv_total=point.total,
        status=outcome.status,
        iterations=outcome.iterations,
        history=outcome.history,
        values=point.values,
        miss=shooting.goals.difference(point.values) / shooting.goals.tolerances,
        end_time=shooting.end_time(point.controls),
        state=point.state,
        states=point.arcs.states[:-1],
        transitions=point.arcs.transitions,
        lowest=point.lowest,
        estimate=xp.full(1, xp.nan) if outcome.estimate is None else outcome.estimate,
    )
    return jax.tree.map(lambda leaf: leaf[..., 0], plan)
