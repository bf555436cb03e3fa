"""First guesses for a whole mission: its phases solved one after another. It runs on the host.

Where a flyby is left free and another target follows, several aim points are tried. Each guess meets all
the targets if the later burns can; solving the burns together then only has to lower their total.
"""

from typing import Any

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array
from gltgjax.core.vectors import Scalar
from gltgjax.goals import formulation
from gltgjax.search.flyby import aims_of, is_capture, periapsis_range
from gltgjax.search.patched import (
    aimed_at,
    closest_radius,
    first_in_orbit,
    has_capture,
    is_far,
    with_other_goals,
)
from gltgjax.search.ranking import Offer, Search
from gltgjax.targeting.events import next_event
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Phase, Problem
from gltgjax.targeting.solve import Guess, formulate
from gltgjax.trajectory.flight import Trajectory, fly

_KEPT = 3  # guesses
_NEARLY = 1e-3  # of a row's natural size


def guesses(search: Search) -> list[Offer]:
    """The best chains of plans. All are to be solved, as a chain's total says little of the joint minimum.

    The estimate is the best chain's total, with each transfer in it counted by patched conics.
    """
    problem = search.problem
    if is_far(search) and has_capture(problem):
        problem = _with_approach(problem)
    if len(phases := problem.phases()) == 1:
        return []
    chains = _chains(problem, phases, problem.start, problem.x0, problem.start, search)
    estimates, totals = np.array([(plan.estimate, plan.dv_total) for plan in chains[0]]).T
    known = np.isfinite(estimates)
    estimate = float(np.sum(np.where(known, estimates, totals))) if known.any() else np.nan
    offers = []
    for plans in chains[:_KEPT]:
        made = [plan for plan, phase in zip(plans, phases, strict=True) if phase.burns]
        times, dv, states = (
            np.concatenate([getattr(plan, name) for plan in made]) for name in ("times", "dv", "states")
        )
        arrivals = np.concatenate([plan.target_times for plan in plans])
        guess = Guess(times, dv, arrivals[-1], arrivals if problem is search.problem else None, states)
        offers.append(search.offer(guess, 0.0, estimate))
    return offers


def _with_approach(problem: Problem) -> Problem:
    """A problem that ends in orbit about its target body, with the flyby that leads there as a target."""
    target, burn = problem.target, first_in_orbit(problem)
    goals: dict[str, Any] = {"periapsis_radius": closest_radius(target)}
    if not problem.rules[burn].event:
        earliest, latest = problem.windows[burn]
        goals["periapsis_time"] = {"min": earliest, "max": latest} if latest > earliest else earliest
    return replaced(problem, earlier=(with_other_goals(replaced(target, after=burn - 1), **goals),))


def _chains(
    problem: Problem, phases: list[Phase], time: Scalar, x: Array, opens: Scalar, search: Search
) -> list[list[Plan]]:
    """Sequences of one plan for each of `phases`, the best first.

    They start from `x`, just after a burn at `time`. No burn is made before `opens`.
    """
    phase, *later = phases
    part = _from_first_burn(problem.part(phase, time, x, opens), opens, phase.targets.start > 0, search.tol)
    (plans, next_burn), chains = _plans(part, problem, phases, search), []
    if not later:
        return sorted(([plan] for plan in plans), key=_cost)
    for plan in plans:
        after = plan.states[-1] + np.pad(plan.dv[-1], (3, 0))
        for second, *rest in _chains(problem, later, plan.times[-1], after, plan.end_time, search):
            chains.append([plan, replaced(second, estimate=np.fmin(second.estimate, next_burn)), *rest])
    return sorted(chains, key=_cost)


def _cost(plans: list[Plan]) -> tuple[int, float]:
    total = sum(plan.dv_total for plan in plans)
    return sum(not plan.ok for plan in plans), float(np.nan_to_num(total, nan=np.inf))


def _from_first_burn(part: Problem, opens: Scalar, coasts: bool, tol: Scalar) -> Problem:
    """A phase whose first burn is at a time instead of an event. If it `coasts`, it starts then."""
    (shooting, start), rule, windows = formulate(part, tol), part.rules[0], part.windows.copy()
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


def _plans(part: Problem, problem: Problem, phases: list[Phase], search: Search) -> tuple[list[Plan], float]:
    """The plans of a `part` that are worth continuing. It is the first of the remaining `phases`.

    The second result is what the next phase would cost on linked conics, or NaN.
    """
    following = problem.targets[phases[0].targets.stop] if phases[1:] else None
    target = part.target
    free = following and target.is_flyby and not target.fixes_b_plane and part.active.any()
    if free and not (target.goals.keys() - target.ranges.keys()) & {"b_dot_t", "b_dot_r"}:
        # Left to itself, the phase would pass as far from the body as it may.
        stated = {name: target.goals[name] for name in formulation.B_PLANE_GOALS if name in target.goals}
        radius = np.clip(2 * target.radius, *periapsis_range(target))
        part = replaced(part, target=with_other_goals(target, **stated, periapsis_radius=radius))
    if not target.is_flyby:
        # The burns before may have left it just out of reach, and the nearest miss may be a dear one.
        tolerances = np.maximum(target.tolerances, _NEARLY * target.scales)
        part = replaced(part, target=replaced(target, tolerances=tolerances))
    first = search.roughly(part)
    if not (free and following):
        return [first], np.nan
    aims = aims_of(problem, phases, first.end_time, first.state)
    time = None if is_capture(target, following) else first.end_time  # an assist is for that date
    aimed = [search.roughly(aimed_at(part, point, time)) for point in aims.points]
    # A burn with few freedoms may not meet any aim point, and its nearest miss is then still a guide.
    return [plan for plan in aimed if plan.ok] or [*aimed, first], aims.next_burn
