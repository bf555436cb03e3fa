"""A guess for a transfer whose B-plane angle is free: the least of the plans with that angle given.

A periapsis is a ring in the B-plane. Near 180° the burns move B easily along one line and hardly across it,
so the least delta-v lies where that line only touches the ring. The corrector creeps there, whereas each
given angle is a nearly linear problem. It runs on the host.
"""

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.status import Status
from gltgjax.goals.formulation import B_PLANE_GOALS
from gltgjax.goals.target import PERIAPSIS
from gltgjax.runtime.watch import out_of_time
from gltgjax.search.patched import calls_for_a_transfer, stated_goals, with_other_goals
from gltgjax.search.ranking import Offer, Search
from gltgjax.targeting.corrector import Outcome
from gltgjax.targeting.solve import ROUGHLY, formulate, iterate

_AROUND = 8  # angles
_CLOSE = 3e-3  # rad
_DEAR = 1e3  # km/s, which stands for an angle that cannot be reached


def guesses(search: Search) -> list[Offer]:
    """The plan at the cheapest B-plane angle, searched for from the best flight so far.

    That flight need not meet the goals.
    """
    from scipy.optimize import minimize_scalar

    problem, target, best = search.problem, search.problem.target, search.best
    exact = target.goals.keys() - target.ranges.keys() - {"periapsis_time"}
    if not (best and target.is_flyby and exact and exact <= PERIAPSIS and calls_for_a_transfer(search)):
        return []
    if target.goals.keys() & {*B_PLANE_GOALS} - {"periapsis_time"} or best.best.status[0] != Status.OK:
        return []
    goal_functions, end = search.shooting.goals.goal_functions, search.shooting.end_time(best.best.controls)
    (first,) = goal_functions.measure(end, best.best.state, True).values[goal_functions.rows("b_angle"), 0]
    goals, solved = stated_goals(target, *target.goals), {first: best.best}

    def total_at(angle: float) -> float:
        """Solve from the plan of the nearest angle."""
        if out_of_time():
            return _DEAR
        nearest = solved[min(solved, key=lambda known: abs(known - angle))]
        at_angle = replaced(problem, target=with_other_goals(target, **goals, b_angle=angle))
        outcome: Outcome = iterate(*formulate(at_angle, search.tol), nearest.controls, settings=ROUGHLY)
        if not outcome.best.largest_miss[0] <= 1:
            return _DEAR
        solved[angle] = outcome.best
        totals[angle] = outcome.best.total[0]
        return totals[angle]

    totals, step = dict[float, float](), 2 * np.pi / _AROUND
    for turn in sorted(range(1 - _AROUND // 2, _AROUND // 2 + 1), key=abs) if np.isfinite(first) else ():
        total_at(first + turn * step)
    if not totals:
        return []
    cheapest = min(totals, key=totals.__getitem__)
    minimize_scalar(total_at, bounds=(cheapest - step, cheapest + step), options={"xatol": _CLOSE})
    cheapest = min(totals, key=totals.__getitem__)
    return [Offer(solved[cheapest].controls, totals[cheapest])]
