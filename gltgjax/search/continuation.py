"""Continuation: the goals are moved in steps, from where the uncorrected flight ends to what is wanted.

Each step is short enough for Newton's method, so the burns stay on the branch that begins at no burn. The
predictor is the secant (Allgower and Georg, "Introduction to Numerical Continuation Methods", chapter 6).
"""

import dataclasses

import jax
import numpy as np

from gltgjax.core.linalg import length
from gltgjax.core.status import Status
from gltgjax.goals.constraints import Constraints
from gltgjax.runtime.watch import out_of_time
from gltgjax.search.no_burn import is_a_guide
from gltgjax.search.ranking import Offer, Search
from gltgjax.targeting.controls import sizes_of
from gltgjax.targeting.corrector import Settings, correct
from gltgjax.targeting.nodes import Nodes, Waypoint
from gltgjax.targeting.shooting import Shooting

_A_STEP = Settings(passes=12, precision=1e-3, polish=1.0, fully_determined=True)
_FIRST_STEP, _SHORTEST_STEP = 1 / 8, 1 / 1024  # of the whole way
_CLOSE = 0.03  # of a step's own miss, that it may leave
_EASY = 3  # flights, after which the next step is twice as long
_MOST_FLIGHTS = 150
_TOO_DEAR = 2.0  # times the best plan, at which it is given up


def guesses(search: Search) -> list[Offer]:
    """The burns at which the continuation ends, even if that is short of the goals.

    They are a last resort if it made no headway. There are none if they became too dear.
    """
    if search.plan and not is_a_guide(search):
        return []
    if (uncorrected := search.uncorrected).status[0] != Status.OK or uncorrected.largest_miss[0] <= 1:
        return []
    met, miss = _met_already(search), length(uncorrected.residual)[0]
    most = _TOO_DEAR * search.plan.total[0] if search.plan else np.inf
    controls, slope = uncorrected.controls, 0.0
    done, step, flights = 0.0, _FIRST_STEP, 0
    while done < 1 and step >= _SHORTEST_STEP and flights < _MOST_FLIGHTS and not out_of_time():
        step = min(step, 1 - done)
        shooting = _on_the_way(search.shooting, met, done + step, _CLOSE * step * miss)
        outcome = correct(shooting, search.start, controls + step * slope, _A_STEP)
        flights += outcome.iterations[0]
        if not (outcome.best.largest_miss[0] <= 1 and outcome.best.status[0] == Status.OK):
            step /= 4
            continue
        controls, slope = outcome.best.controls, (outcome.best.controls - controls) / step
        done, step = done + step, step * (2 if outcome.iterations[0] <= _EASY else 1)
        if sizes_of(controls).sum() > most:
            return []
    return [Offer(controls, 0.0 if done else np.inf, followed=done)]


def _met_already(search: Search) -> Nodes:
    """The problem's nodes, with goals that the uncorrected flight meets."""
    shooting, point = search.shooting, search.uncorrected
    assert point.arcs is not None
    arcs, flown = point.arcs, shooting.trajectory(search.start, point.controls).with_impulses(point.impulses)

    def met(waypoint: Waypoint) -> Constraints:
        goals, (state, _) = waypoint.goals, shooting.relative(waypoint, flown, arcs)
        values = goals.pick(goals.at(flown.times[waypoint.node + 1], state, True)).values
        return dataclasses.replace(goals, wanted=goals.wanted + goals.difference(values))

    return shooting.nodes.with_goals(met)


def _on_the_way(shooting: Shooting, met: Nodes, share: float, allowed: float) -> Shooting:
    """`shooting` with its goals moved a `share` of the way from `met`, to within `allowed` natural sizes."""

    def loosened(waypoint: Waypoint) -> Constraints:
        return dataclasses.replace(waypoint.goals, tolerances=allowed * waypoint.goals.scales)

    nodes = jax.tree.map(
        lambda old, new: new if old is new else old + share * (new - old), met, shooting.nodes
    )
    return dataclasses.replace(shooting, nodes=nodes.with_goals(loosened))
