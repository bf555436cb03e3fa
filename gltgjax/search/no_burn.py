"""The first guess of every search: no burn at all, or the maneuvers' own guesses."""

import numpy as np

from gltgjax.core.backend import is_traced
from gltgjax.core.status import Status
from gltgjax.core.vectors import norm
from gltgjax.search.patched import out_of_reach
from gltgjax.search.ranking import Offer, Search
from gltgjax.targeting.controls import split
from gltgjax.targeting.solve import Guess

_NUDGES = np.array([1e-5, 1e-3])  # of the initial speed


def guesses(search: Search) -> list[Offer]:
    """The guess of no burn. It is a last resort if that flight says little of the plan."""
    problem = search.problem
    is_tried = is_traced(problem) or problem.guesses is not None or problem.is_given or is_a_guide(search)
    first = Offer(search.no_burn, 0.0 if is_tried else np.inf)
    return [first] if is_traced(problem) or not is_tried else [first, *_nudged(search)]


def _nudged(search: Search) -> list[Offer]:
    """Tiny burns of two sizes, if the uncorrected flight dives so deep into a body that it is given up."""
    flight = search.uncorrected
    if flight.status[0] != Status.IMPACT:
        return []
    burns = search.shooting.nodes.burns
    times = split(flight.controls)[0][np.array(burns), 0]
    sizes = _NUDGES * norm(search.problem.x0[3:])
    return [search.offer(Guess(times, np.full((len(burns), 3), size)), 0.0) for size in sizes]


def is_a_guide(search: Search) -> bool:
    """Whether the plan may be near to the uncorrected flight.

    It is not from a parking orbit to another body. Nor is it after a flyby, which magnifies every miss.
    Nor is it once the phases, each of which has had a whole search, have needed more than a correction.
    """
    problem = search.problem
    passes_a_body = len(problem.phases()) > 1 and any(target.is_flyby for target in problem.earlier)
    return not (passes_a_body or search.is_transfer_by_phase or out_of_reach(search))
