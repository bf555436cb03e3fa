"""Guesses beside the best plan, in minima that the corrector cannot reach from it. On the host."""

import itertools

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.search.patched import is_far
from gltgjax.search.ranking import Offer, Search
from gltgjax.targeting.controls import join, split
from gltgjax.targeting.solve import ROUGHLY, formulate, iterate

_SHIFTS = (-0.03, -0.01, -0.003, 0.003, 0.01, 0.03)  # of the time scale, which is 14 minutes in a low orbit


def nearby_times(search: Search) -> list[Offer]:
    """A transfer's burn made a little earlier or later, where that is cheaper.

    At 180° from the arrival a burn cannot move that out of the plane. The total has a narrow ridge at that
    time, and often a minimum on each side.
    """
    if not (plan := search.plan) or not is_far(search):
        return []
    problem, nodes, offers = search.problem, search.shooting.nodes, []
    windowed = nodes.windowed(search.start.bounds)
    for (burn, node), shift in itertools.product(enumerate(nodes.burns), _SHIFTS):
        if windowed[node] and split(plan.controls)[1][node].any():
            windows = problem.windows.copy()
            windows[burn] = np.clip(plan.controls[node] + shift * plan.time_scales[node], *windows[burn])
            found = iterate(
                *formulate(replaced(problem, windows=windows), search.tol), plan.controls, settings=ROUGHLY
            ).best
            if found.largest_miss[0] <= 1 and found.total[0] < plan.total[0]:
                offers.append(Offer(found.controls, found.total[0]))
    return sorted(offers, key=lambda offer: offer.promise)[:1]


def mirrored(search: Search) -> list[Offer]:
    """Each burn of fixed size, reflected in the direction that moves the goals least.

    Such a burn wastes what it does not need in that direction, and may do so either way.
    """
    if not (plan := search.plan):
        return []
    bounds, (times, dv), offers = search.start.bounds, split(plan.controls), []
    states = None if plan.arcs is None else plan.arcs.states[:-1, :, 0]
    for node in np.flatnonzero((bounds.sized & ~bounds.directed)[:, 0]):
        levers = split(plan.jacobian[..., 0].T)[1][node].T
        weakest, turned = np.linalg.svd(levers)[2][-1, :, None], dv.copy()
        turned[node] -= 2 * weakest * (weakest.T @ dv[node])
        offers.append(Offer(join(times, turned), plan.total[0], states))
    return offers
