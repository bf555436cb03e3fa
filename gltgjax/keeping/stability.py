"""Whether a rule's linear loop is stable."""

import math

import numpy as np
from jaxtyping import Float

from gltgjax.core.linalg import matmul
from gltgjax.keeping.cycles import Course

UNSTABLE = 1.0005  # the growth in a cycle; a neutral loop has 1, but for rounding


class UnstableRuleWarning(UserWarning):
    """Errors grow from cycle to cycle under a rule of station-keeping."""


def instability(growth: float, cycles: int) -> str:
    """The warning for a rule with this `growth`."""
    digits = cycles * math.log10(growth)
    in_all = f"{10**digits:,.2f}" if digits < 6 else f"1e{digits:.0f}"
    return (
        f"The rule's linear loop is unstable: an error can grow {growth:.4g} times in each cycle, and "
        f"{in_all} times in all. Try another horizon, gain or interval."
    )


def open_loop(course: Course) -> tuple[Float[np.ndarray, "7 7 cycles"], Float[np.ndarray, "7 3 cycles"]]:
    """The offset at the end of each cycle, by that at its beginning and by the burn. It runs on the host."""
    model, transitions = course.model, course.flown_to(course.times[1:])[1]
    at_end = model.to_offset_on_surface if course.at_events else model.to_offset
    by_state = matmul(at_end[..., 1:], transitions)
    return matmul(by_state, model.by_offset[..., :-1]), by_state[:, 3:]


def growth_of(loops: Float[np.ndarray, "cycles 7 7"]) -> float:
    """The factor by which the worst offset grows in a mean cycle: the spectral radius of all, to the 1/n."""
    product, logarithm = np.eye(7), 0.0
    for loop in loops:
        product = loop @ product
        size = np.abs(product).max()
        product, logarithm = product / size, logarithm + np.log(size)
    radius = np.abs(np.linalg.eigvals(product)).max()
    return float(np.exp((logarithm + np.log(radius)) / len(loops)))
