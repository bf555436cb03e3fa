"""Multiple shooting, condensed. Samples are on the last axis.

Each flyby magnifies an error some thousandfold, so a flight through several is too nonlinear, and too
noisy, to correct as a whole. It is restarted at the burn after each, from a state that is one more
unknown. Those unknowns are eliminated from the linear model, which leaves the corrector the controls and
the rows of single shooting (Bock and Plitt, "A multiple shooting algorithm for direct solution of optimal
control problems"; Albersmeyer and Diehl, "The lifted Newton method and its application in optimization").
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import apply, length

_CONTINUOUS = np.array([1e-9, 1e-8])[:, None]  # of the position and the velocity: a smaller defect is noise


class Restarts(NamedTuple):
    """The `states` before each node's impulse at which the flight would be continuous, to first order.

    They are NaN where it is not restarted. `slopes` are their derivatives by the controls, at a fixed time.
    """

    states: Float[Array, "nodes 6 samples"]
    slopes: Float[Array, "nodes 6 controls samples"]

    @classmethod
    def of(cls, used: Array, onward: Array, gammas: list[Array]) -> "Restarts":
        """The restarts at the `used` nodes, from a flight's states and Γx there, both with the `defects`."""
        before = xp.stack(xp.broadcast_arrays(*gammas))
        return cls(xp.where(used[:, None, None], onward + before[:, :, -1], xp.nan), before[:, :, :-1])

    def after(self, change: Array, otherwise: Array) -> Array:
        """The states for a `change` of the controls, or `otherwise` before the first flight."""
        states = self.states + xp.stack([apply(slopes, change) for slopes in self.slopes])
        return xp.where(xp.isnan(states), otherwise, states)


def defects(arrived: Array, restarted: Array) -> tuple[Array, Array]:
    """By how much the flight arrives beyond each restart, unless that is noise; and the worst, in noises."""
    gaps = xp.nan_to_num(arrived - restarted)
    sizes, scales = (length(states.reshape(len(states), 2, 3, -1), 2) for states in (gaps, arrived))
    excess = (sizes / (_CONTINUOUS * scales)).max(axis=1)
    excess = xp.where(excess > 1, excess, 0.0)
    return xp.where(excess[:, None] > 0, gaps, 0.0), excess.max(axis=0)
