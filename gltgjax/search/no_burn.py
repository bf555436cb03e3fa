"""The first guess of every search: no burn at all, or the maneuvers' own guesses."""

import numpy as np

from gltgjax.core.backend import is_traced
from gltgjax.search.patched import out_of_reach
from gltgjax.search.ranking import Offer, Search


def guesses(search: Search) -> list[Offer]:
    """The one guess of no burn. It is a last resort if that flight says little of the plan."""
    problem = search.problem
    is_tried = is_traced(problem) or problem.guesses is not None or problem.is_given or is_a_guide(search)
    return [Offer(search.no_burn, 0.0 if is_tried else np.inf)]


def is_a_guide(search: Search) -> bool:
    """Whether the plan may be near to the uncorrected flight.

    It is not from a parking orbit to another body. Nor is it after a flyby, which magnifies every miss.
    Nor is it once the phases, each of which has had a whole search, have needed more than a correction.
    """
    problem = search.problem
    passes_a_body = len(problem.phases()) > 1 and any(target.is_flyby for target in problem.earlier)
    return not (passes_a_body or search.is_transfer_by_phase or out_of_reach(search))
