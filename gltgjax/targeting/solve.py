"""`solve`: the corrector on the full force, from one guess."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.arrays import as_shape
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, choose, is_traced, only_for, scan, xp
from gltgjax.core.checks import known
from gltgjax.core.drivers import host_or_jit, to_device
from gltgjax.core.linalg import apply, matmul
from gltgjax.core.status import Status, then
from gltgjax.core.vectors import Scalar
from gltgjax.goals.constraints import Ending
from gltgjax.goals.target import miss_of
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.targeting.aims import through_aims
from gltgjax.targeting.controls import Controls, join, split, with_end
from gltgjax.targeting.corrector import Outcome, Settings, correct, is_met
from gltgjax.targeting.events import first_arrival, state_after, with_events
from gltgjax.targeting.nodes import NodeEvent, Nodes
from gltgjax.targeting.plan import Origin, Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.sensitivity import at_solution
from gltgjax.targeting.shooting import SampleStart, Shooting, is_timed
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory, fly

PLANNING = Settings(passes=200, precision=1e-9, history=True)
ROUGHLY = Settings(passes=100, precision=1e-3, polish=1.0, history=True)

_JOINING = Settings(passes=20, precision=1e-9, polish=0.5, fully_determined=True)
_SAME_EVENT = 0.1  # of the time scale


class Guess(NamedTuple):
    """As much of a `Plan` as is known."""

    times: Array
    dv: Array
    end_time: Array | None = None
    target_times: Array | None = None
    states: Array | None = None

    @classmethod
    def of(cls, plan: Plan) -> "Guess":
        return cls(plan.times, plan.dv, plan.end_time, plan.target_times, plan.states)


def solve(
    problem: Problem,
    *,
    guess: Any = None,
    tol: ArrayLike = DEFAULT_TOL,
    max_iterations: int = PLANNING.passes,
) -> Plan:
    """The burns nearest to `guess` that meet the targets, at a local least total delta-v.

    It works under `jit` and `vmap`. Derivatives with respect to any number in `problem` are those
    of the solution, forward and reverse; they need a plan that is `settled`, and OK or OVERDETERMINED.

    Args:
        problem: The `Problem`.
        guess: A previous `Plan`, or `(times, dv)`, or `(times, dv, end_time)`. None means the maneuvers'
            own guesses, or else no burns, which suits a small correction. `least_dv` needs no guess.
        tol: The relative tolerance of the flights, as in `propagate`.
        max_iterations: The most iterations from one guess, and the length of the plan's `history`. It gives
            up after half of them if it is still far from the goals, and keeps the last eighth, or at
            least 8, for meeting them. Under `vmap` all problems wait for the slowest, so a low limit saves
            time there.

    Returns:
        The plan. A failure raises nothing, and is named by its `status`.

    Raises:
        ValueError: `guess` has another form, `tol` is not between 0 and 1, or `max_iterations` is not a
            whole number of at least 1.
    """
    if not isinstance(max_iterations, int | np.integer) or max_iterations < 1:
        raise ValueError(f"max_iterations must be a whole number of at least 1, not {max_iterations}")
    settings = PLANNING._replace(passes=int(max_iterations))
    tol, timed = checked_tol(tol), is_timed(detach(problem))

    def solver(problem: Problem, guess: Guess | None) -> Plan:
        return plan_of(problem, _solve(*detach((problem, guess, tol)), timed, settings), tol, timed)

    return to_device(through_aims(solver, problem, detach(_checked_guess(guess, problem)), tol))


def checked_tol(tol: ArrayLike) -> Scalar:
    if (number := known(tol)) is not None and not 0 < number < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}")
    return detach(as_shape(tol, (), "tol"))


def formulate(problem: Problem, tol: Scalar, timed: bool = False) -> tuple[Shooting, SampleStart]:
    """The problem as the corrector takes it."""
    nodes, propagator = Nodes.of(problem), Adaptive(problem.force, problem.t0, tol)
    return Shooting(propagator, nodes, timed=timed, keeps_arcs=True), SampleStart.of(problem, nodes)


def first_controls(
    problem: Problem, shooting: Shooting, start: SampleStart, guess: Guess | None = None
) -> Controls:
    """The controls that a guess stands for, or else the maneuvers' own guesses.

    The times that it leaves out are those of the events on its flight, or NaN where there is none.
    """
    bounds, nodes, free = start.bounds, shooting.nodes, problem.target.free_end
    events, count, end = nodes.events, len(nodes.active), bounds.lower[-1]
    if guess is None:
        # Spread over the windows; early in them if they might reach beyond an arrival that is not yet known.
        shares = (np.arange(count)[:, None] + (not free)) / (count + 1) * ~nodes.pinned[:, None]
        times, dv = bounds.lower[:-1] + shares * (bounds.upper - bounds.lower)[:-1], xp.zeros((count, 3, 1))
    else:
        arrivals = guess.target_times
        if arrivals is None:
            arrivals = bounds.lower[np.array([waypoint.node for waypoint in nodes.waypoints], int), 0]
        events = tuple(e for e in events if guess.target_times is None and e.node not in nodes.burns)
        times, dv = nodes.times(guess.times, arrivals)[:, None], nodes.of_burns(guess.dv)[..., None]
        if guess.states is not None:
            dv = nodes.local(shooting.propagator, times, dv, nodes.of_burns(guess.states)[..., None])
        elif nodes.axes:
            inertial = Trajectory(start.x0, xp.concatenate([start.time[None], times, times[-1:]]), dv)
            dv = nodes.local(shooting.propagator, times, dv, fly(inertial, shooting.propagator).states)
        dv = bounds.along(dv)
    controls = join(with_end(times, end), bounds.resized(dv))
    for k, rule in enumerate(problem.rules):
        if guess is None and rule.guessed:
            controls = with_events(shooting, start, controls, [e for e in events if e.node <= nodes.burns[k]])
            controls = _with_guess(problem, shooting, start, controls, k)
    times, dv = split(with_events(shooting, start, controls, events))
    if free and guess is not None and guess.end_time is not None:
        end = guess.end_time
    elif free:
        end = first_arrival(shooting, start, join(with_end(times[:-1], xp.inf), dv))
    return join(with_end(times[:-1], end), dv)


def iterate(
    shooting: Shooting,
    start: SampleStart,
    guesses: Controls,
    skip: Array | None = None,
    settings: Settings = PLANNING,
) -> Outcome:
    """The corrector from each of `guesses`, whose times are NaN where an event was not found.

    A row holds a burn at some event of its kind, which may no longer be the one that was asked for. Such a
    sample is solved once more, from the right event.
    """
    events = [event for event in shooting.nodes.events if event.node in shooting.nodes.burns]
    if not events:
        return _corrected(shooting, start, guesses, skip, settings)

    def attempt(given: tuple[Controls, Array], _: Any) -> tuple[tuple[Controls, Array], Outcome]:
        outcome = _corrected(shooting, start, *given, settings)
        outcome, found, astray = _with_events_checked(shooting, start, outcome, events)
        again = astray & xp.isfinite(found).all(axis=0)
        return (found, ~again), outcome

    # As turns of one loop, the two attempts share one compiled corrector.
    skip = xp.zeros(guesses.shape[1], bool) if skip is None else skip
    attempts = scan(attempt, (guesses, skip), 2)[1]
    first, second = (jax.tree.map(operator.itemgetter(turn), attempts) for turn in range(2))
    return choose(second.iterations > 0, second, first)


@host_or_jit
def plan_of(problem: Problem, outcome: Outcome, tol: Scalar, timed: bool = False) -> Plan:
    """The plan of a finished iteration, as a differentiable function of `problem`."""
    (shooting, start), point = formulate(problem, tol, timed), outcome.best
    if is_traced(problem):
        point = at_solution(shooting, start, point, outcome.status)
    assert point.arcs is not None and point.arcs.transitions is not None and outcome.history is not None
    nodes, arcs = shooting.nodes, point.arcs
    flown = shooting.trajectory(start, point.controls).with_impulses(point.impulses)
    sizes = np.cumsum([len(waypoint.goals.index) for waypoint in nodes.constrained])[:-1]
    rows, ends = xp.split(point.values, sizes), [*nodes.waypoints, nodes.constrained[-1]]
    by_target = zip(problem.targets, ends, [*rows[: len(nodes.waypoints)], rows[-1]], strict=True)
    values, miss = zip(
        *((achieved[: len(t.rows)], miss_of(t, w.goals, achieved)) for t, w, achieved in by_target),
        strict=True,
    )
    burns = flown.node_arcs[np.array(nodes.burns)]
    coasts = xp.split(point.arcs.transitions, burns + 1)
    unsettled = _is_unsettled(outcome, start)
    # With controls enough, a least-squares miss is only a dead end.
    stalled = (outcome.status == Status.OVERDETERMINED) & ~problem.is_overdetermined
    status = xp.where(stalled, np.int32(Status.NOT_CONVERGED), outcome.status)
    plan = Plan(
        times=flown.times[burns + 1],
        dv=point.impulses[np.array(nodes.burns)],
        dv_total=point.total,
        status=xp.where(unsettled, np.int32(Status.OK), status),
        iterations=outcome.iterations,
        history=outcome.history,
        values=xp.concatenate(values),
        miss=xp.concatenate(miss),
        end_time=flown.times[-1],
        state=point.state,
        states=arcs.states[burns],
        transitions=xp.stack([functools.reduce(matmul, coast[::-1]) for coast in coasts]),
        lowest=point.lowest,
        estimate=xp.full(1, xp.nan),
        target_times=flown.times[np.array([flown.arc_of(end.node, end.after) + 1 for end in ends])],
        target_states=xp.stack([*(shooting.relative(end, flown, arcs)[0] for end in ends[:-1]), point.state]),
        full_search=xp.ones(1, bool),
        settled=~unsettled,
        finished=xp.ones(1, bool),
        doubtful=xp.zeros(1, bool),
        origin=xp.full(1, Origin.GUESS.value),
        linear_estimate=xp.full(1, xp.nan),
    )
    return jax.tree.map(lambda leaf: leaf[..., 0], plan)


def _is_unsettled(outcome: Outcome, start: SampleStart) -> Array:
    """Whether all constraints were met, but the delta-v was still falling when the corrector stopped."""
    return (outcome.status == Status.NOT_CONVERGED) & is_met(outcome.best, start.bounds)


def _with_events_checked(
    shooting: Shooting, start: SampleStart, outcome: Outcome, events: Sequence[NodeEvent]
) -> tuple[Outcome, Controls, Array]:
    """`outcome`, failed unless its burns are at their `events`.

    Also its controls with the true times of those events, and which samples have a burn at another time.
    """
    best, solved = outcome.best, outcome.iterations > 0
    found = only_for(
        solved,
        lambda arguments: with_events(shooting, arguments[0], arguments[1], events),
        (start, best.controls),
        best.controls,
    )
    shifts = split(found - best.controls)[0]
    astray = solved & ~xp.all(xp.abs(shifts) < _SAME_EVENT * best.time_scales, axis=0)
    never = solved & xp.isnan(found)
    usable = (outcome.status == Status.OK) | _is_unsettled(outcome, start)
    wrong = never.any(axis=0) | (astray & usable)
    best = best._replace(controls=xp.where(never, xp.nan, best.controls))
    status = xp.where(wrong, np.int32(Status.EVENT_NOT_FOUND), outcome.status)
    return outcome._replace(best=best, status=status), found, astray


def _corrected(
    shooting: Shooting, start: SampleStart, guesses: Controls, skip: Array | None, settings: Settings
) -> Outcome:
    """Run the corrector from `guesses`, and close any defects of multiple shooting.

    An event that is not on the flight of a guess may yet appear, so it is first put at the node before.
    """
    times, dv = split(guesses)
    lost = xp.isnan(times[-1]) & xp.isfinite(start.x0.sum())
    last = xp.where(shooting.nodes.pinned[:, None], -xp.inf, start.bounds.upper[:-1]).max()
    times = with_end(
        xp.where(xp.isnan(times), start.bounds.lower, times)[:-1], xp.where(lost, last, times[-1])
    )
    restarts = shooting.nodes.after_flybys
    outcome = correct(
        dataclasses.replace(shooting, restarts=restarts), start, join(times, dv), settings, skip=skip
    )
    for node in restarts:
        outcome = _joined(dataclasses.replace(shooting, restarts=restarts, first=node), start, outcome)
    never = xp.where(shooting.goals.ending == Ending.ENTRY, Status.NO_ENTRY, Status.EVENT_NOT_FOUND)
    unexplained = (outcome.status != Status.OK) & (outcome.status != Status.BOUND_ORBIT)
    return outcome._replace(status=xp.where(lost & unexplained, never, outcome.status).astype(np.int32))


def _joined(shooting: Shooting, start: SampleStart, outcome: Outcome) -> Outcome:
    """Close the defect at the `first` node, by changing only what follows, as an earlier change is noisy."""
    assert outcome.best.restarts is not None
    shooting = dataclasses.replace(
        shooting, restarts=tuple(n for n in shooting.restarts if n > shooting.first)
    )
    best, start = outcome.best, start._replace(states=outcome.best.restarts.states)
    met = (best.largest_miss <= 1) & (best.status == Status.OK)
    found = correct(shooting, start, best.controls, _JOINING, skip=~met)
    if not shooting.restarts:  # a failure is shown as the one flight that its burns make
        failed = ~met & (outcome.iterations > 0)
        best = only_for(
            failed, lambda arguments: shooting.evaluate(*arguments), (start, best.controls), found.best
        )
    status = xp.where(met, then(found.status, outcome.status), outcome.status)
    return outcome._replace(best=choose(met, found.best, best), status=status)


def _with_guess(
    problem: Problem, shooting: Shooting, start: SampleStart, controls: Controls, burn: int
) -> Controls:
    """`controls` with a maneuver's own guess."""
    assert problem.guesses is not None
    (times, dv), node, axes = split(controls), shooting.nodes.burns[burn], problem.rules[burn].axes
    numbers, guess = np.arange(len(dv))[:, None, None], problem.guesses[burn, :, None]
    if not problem.rules[burn].directed:
        x = state_after(shooting, start, join(times, dv * (numbers < node)), times[node])
        if axes:
            guess = apply(axes.matrix(x - shooting.propagator.body(axes.body, times[node])[:6]), guess)
        guess = shooting.nodes.local(shooting.propagator, times, guess + 0 * dv, [x] * len(dv))[node]
    return join(times, start.bounds.resized(xp.where(numbers == node, guess, dv)))


def _checked_guess(guess: Any, problem: Problem) -> Guess | None:
    if guess is None:
        return None
    if isinstance(guess, Plan):
        guess = Guess.of(guess)
        guess = (
            guess if len(guess.target_times) == len(problem.targets) else guess._replace(target_times=None)
        )
    elif not (isinstance(guess, tuple | list) and len(guess) in (2, 3)):
        raise ValueError("guess must be a Plan, (times, dv) or (times, dv, end_time)")
    burns = len(problem.active)
    shapes = (burns,), (burns, 3), (), (len(problem.targets),), (burns, 6)
    parts = zip(guess, shapes, Guess._fields, strict=False)
    return Guess(
        *(
            part if part is None else as_shape(part, shape, f"the guess's {name}")
            for part, shape, name in parts
        )
    )


@host_or_jit
def _solve(problem: Problem, guess: Guess | None, tol: Scalar, timed: bool, settings: Settings) -> Outcome:
    shooting, start = formulate(problem, tol, timed)
    controls = first_controls(problem, shooting, start, guess)
    if problem.steering:  # it only ever follows a plan that is near
        return correct(shooting, start, controls, settings)
    if shooting.nodes.after_flybys and guess and guess.states is not None:
        start = start._replace(states=shooting.nodes.of_burns(guess.states)[..., None])
    return iterate(shooting, start, controls, settings=settings)
