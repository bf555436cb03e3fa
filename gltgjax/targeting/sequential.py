"""First guesses for a whole mission: its phases solved one after another. It runs on the host.

Where a flyby is left free and another target follows, several aim points are tried. Each guess meets all
the targets if the later burns can; solving the burns together then only has to lower their total.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, host
from gltgjax.core.drivers import to_host
from gltgjax.core.vectors import Scalar
from gltgjax.targeting import formulation
from gltgjax.targeting.assists import aim_points, periapsis_range
from gltgjax.targeting.corrector import Outcome
from gltgjax.targeting.events import next_event
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Phase, Problem
from gltgjax.targeting.solve import Guess, plan_of, posed
from gltgjax.targeting.target import Target
from gltgjax.trajectory.flight import Trajectory, fly

Search = Callable[[Problem, Scalar], Outcome]

_KEPT = 2  # guesses
_NEARLY = 1e-3  # of a row's natural size


def by_phases(problem: Problem, tol: Scalar, search: Search) -> tuple[list[tuple[Guess, float]], float]:
    """Guesses with their total delta-v, best first, given a `search` that solves one phase.

    Also the first one's total with each transfer counted by patched conics, or NaN if it has no transfer.
    """
    chains = _chains(problem, problem.phases(), problem.start, problem.x0, problem.start, tol, search)
    guesses = []
    for plans in chains[:_KEPT]:
        made = [plan for plan, phase in zip(plans, problem.phases(), strict=True) if phase.burns]
        times, dv, states = (
            np.concatenate([getattr(plan, name) for plan in made]) for name in ("times", "dv", "states")
        )
        arrivals = np.concatenate([plan.target_times for plan in plans])
        guesses.append((Guess(times, dv, arrivals[-1], arrivals, states), _cost(plans)[1]))
    estimates = np.array([(plan.estimate, plan.dv_total) for plan in chains[0]])
    known = np.isfinite(estimates[:, 0])
    return guesses, float(np.where(known, estimates[:, 0], estimates[:, 1]).sum()) if known.any() else np.nan


def flyby_of(target: Target, **goals: Any) -> Target:
    """Other goals about the body of `target`, in its axes."""
    names = "body", "pole", "radius", "after", "frame", "orientation"
    options: dict[str, Any] = {name: getattr(target, name) for name in names} | {
        "t0": 0.0 if target.t0 is None else target.t0
    }
    with host(False):
        return to_host(Target(target.mu, **options, **goals))


def aimed_at(problem: Problem, point: Array, time: float | None = None) -> Problem:
    """The problem of passing the target body within 1 km of B·T and B·R; at `time`, or else its own."""
    goals = {"b_dot_t": point[0], "b_dot_r": point[1]} | _stated(problem.target, "periapsis_time")
    goals |= {} if time is None else {"periapsis_time": time}
    return replaced(problem, target=flyby_of(problem.target, **goals, tolerances=dict.fromkeys(goals, 1.0)))


def _stated(target: Target, *names: str) -> dict[str, Any]:
    """Those of some goals that a target has, with ranges as ranges."""
    ranges = {name: dict(zip(("min", "max"), ends, strict=True)) for name, ends in target.ranges.items()}
    return {name: value for name, value in (target.goals | ranges).items() if name in names}


def _chains(
    problem: Problem, phases: list[Phase], time: Scalar, x: Array, opens: Scalar, tol: Scalar, search: Search
) -> list[list[Plan]]:
    """Plans for each of `phases`, best first, from `x` just after a burn at `time`; burns from `opens`."""
    phase, *later = phases
    part = _from_first_burn(problem.part(phase, time, x, opens), opens, phase.targets.start > 0, tol)
    chains = []
    for plan in _plans(part, problem.targets[phase.targets.stop] if later else None, tol, search):
        after = plan.states[-1] + np.pad(plan.dv[-1], (3, 0))
        rest = _chains(problem, later, plan.times[-1], after, plan.end_time, tol, search) if later else [[]]
        chains += [[plan, *each] for each in rest]
    return sorted(chains, key=_cost)


def _cost(plans: list[Plan]) -> tuple[int, float]:
    total = sum(plan.dv_total for plan in plans)
    return sum(not plan.ok for plan in plans), float(np.nan_to_num(total, nan=np.inf))


def _from_first_burn(part: Problem, opens: Scalar, coasts: bool, tol: Scalar) -> Problem:
    """A phase with its first burn at a time instead of an event, and if it `coasts`, begun then."""
    (shooting, start), rule, windows = posed(part, tol), part.rules[0], part.windows.copy()
    windows[0] = np.maximum(windows[0], np.minimum(opens, windows[0, 1]))
    if rule.event:
        event = shooting.nodes.events[0]
        time = next_event(shooting.propagator, event.goals, start.x0, start.time, event.number, coasts)
        windows[0] = np.where(np.isnan(time), opens, time)
        part = replaced(part, rules=(rule._replace(event=None, number=1), *part.rules[1:]))
    if not coasts:
        return replaced(part, windows=windows)
    x = fly(Trajectory.coast(start.x0, start.time, windows[0, :1]), shooting.propagator).states[0, :, 0]
    return replaced(part, windows=windows, start=np.asarray(windows[0, 0]), x0=x)


def _plans(part: Problem, following: Target | None, tol: Scalar, search: Search) -> list[Plan]:
    """The plans of one phase that are worth going on from."""
    target = part.target
    free = following and target.is_flyby and not target.fixes_b_plane and part.active.any()
    if free and not (target.goals.keys() - target.ranges.keys()) & {"b_dot_t", "b_dot_r"}:
        # Left to itself, the phase would pass as far from the body as it may.
        stated = {name: target.goals[name] for name in formulation.B_PLANE_GOALS if name in target.goals}
        radius = np.clip(2 * target.radius, *periapsis_range(target))
        part = replaced(part, target=flyby_of(target, **stated, periapsis_radius=radius))
    if not target.is_flyby:
        # The burns before may have left it just out of reach, and the nearest miss may be a dear one.
        tolerances = np.maximum(target.tolerances, _NEARLY * target.scales)
        part = replaced(part, target=replaced(target, tolerances=tolerances))
    first = plan_of(part, search(part, tol), tol)
    if not (free and following):
        return [first]
    points = aim_points(replaced(part, target=target), following, first.end_time, first.state)
    time = None if following.body == target.body else first.end_time  # an assist is for that date
    aims = [aimed_at(part, point, time) for point in points]
    others = [plan_of(aim, search(aim, tol), tol) for aim in aims]
    return [plan for plan in others if plan.ok] or [first]
