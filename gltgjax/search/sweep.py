"""Guesses from a sweep of the burns in the direction to which the goals are most sensitive. On the host.

A long flight is far from linear in that one direction, and nearly linear in the others. It is the phase after
many revolutions, or the unstable mode near a libration point. Newton's method finds only the nearest dip of
the miss along it, and the sweep finds the others.
"""

import numpy as np

from gltgjax.core.linalg import length
from gltgjax.core.status import Status
from gltgjax.search.no_burn import is_a_guide
from gltgjax.search.ranking import CORRECTION, Offer, Search
from gltgjax.targeting.controls import join, sizes_of, split
from gltgjax.targeting.corrector import Settings, correct
from gltgjax.targeting.events import with_events

_SHARES = 0.85 ** np.arange(32)  # of the greatest burn, that are flown each way
_MOST = 6  # dips
_CAUTIOUSLY = Settings(passes=60, precision=1e-3, polish=1.0, fully_determined=True, trust_radius=1e-4)


def guesses(search: Search) -> list[Offer]:
    """Burns that meet the goals, from the deepest dips among corrections smaller than the best plan."""
    if not is_a_guide(search) or (uncorrected := search.uncorrected).status[0] != Status.OK:
        return []
    shooting, start, (times, dv) = search.shooting, search.start, split(uncorrected.controls)
    levers = uncorrected.jacobian[:, len(times) :, 0] * start.bounds.active[:, 0].repeat(3)
    direction = np.linalg.svd(levers)[2][0].reshape(dv.shape)
    most = min(CORRECTION * uncorrected.speed[0], search.plan.total[0] if search.plan else np.inf)
    sizes = most * np.concatenate([-_SHARES, _SHARES[::-1]])
    controls = start.bounds.confine(join(times + 0 * sizes, dv + direction * sizes))
    controls = with_events(shooting, start, controls, shooting.nodes.events)
    flown = shooting.evaluate(start, controls)

    misses = np.where(flown.status == Status.OK, length(flown.residual), np.inf)
    beside = np.pad(misses, 1, constant_values=np.inf)
    dips = np.flatnonzero((misses < beside[:-2]) & (misses < beside[2:]))
    deepest = dips[np.argsort(misses[dips])][:_MOST]
    if not len(deepest):
        return []
    found = correct(shooting, start, controls[:, deepest], _CAUTIOUSLY).best
    # The least delta-v is still to be found, and may be far below that of these burns.
    promises = np.where(
        found.largest_miss <= 1, np.minimum(found.total, sizes_of(controls)[:, deepest].sum(axis=0)), np.inf
    )
    return [Offer(found.controls[:, k, None], promise) for k, promise in enumerate(promises)]
