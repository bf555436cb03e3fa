"""The controls as one vector, and the limits on them.

For K burns the vector holds K + 1 *moments*, the burn times and the end time, then 3K components
of delta-v. These are the columns of Γx.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gltgjax.core.vectors import Scalar
from gltgjax.targeting.constraints import Constraints, Ending
from gltgjax.targeting.householder import length
from gltgjax.targeting.problem import Problem

Controls = Float[Array, " 4*burns+1"]


def join(moments: Array, dv: Array) -> Array:
    return jnp.concatenate([moments, dv.ravel()])


def split(controls: Array) -> tuple[Float[Array, " burns+1"], Float[Array, "burns 3"]]:
    """The moments and the burns, or the same parts of anything laid out like the controls."""
    count = len(controls) // 4 + 1
    return controls[:count], controls[count:].reshape(-1, 3)


class Limits(NamedTuple):
    """Bounds on the moments, and which burns may be made. `magnitudes` counts only where `sized`.

    `pinned` marks the moments that matter even without a burn: those at which the goals apply.
    """

    start: Scalar
    lower: Float[Array, " burns+1"]
    upper: Float[Array, " burns+1"]
    pinned: Bool[Array, " burns+1"]
    active: Bool[Array, " burns"]
    sized: Bool[Array, " burns"]
    magnitudes: Float[Array, " burns"]

    @classmethod
    def of(cls, problem: Problem, goals: Constraints) -> "Limits":
        active = problem.active & ~(problem.magnitudes <= 0)
        sized = active & jnp.isfinite(problem.magnitudes)
        fixed, at_burn = goals.ending == Ending.FIXED, goals.ending == Ending.BURN
        end = jnp.where(fixed, goals.end_time, jnp.inf)
        earliest, latest = _within(problem.windows.T, problem.start, end)
        earliest = jnp.where(active, _at_least(earliest, _before(earliest, active)), earliest)
        latest = jnp.where(active, _at_least(_at_most(latest, _after(latest, active)), earliest), earliest)
        # After the last burn the end time is no control of its own, and is parked out of the way.
        end = jnp.where(at_burn, latest.max(), end)
        lower = jnp.append(earliest, jnp.where(fixed | at_burn, end, problem.start))
        pinned = jnp.append(active & at_burn & (jnp.arange(len(active)) == len(active) - 1), ~at_burn)
        magnitudes = jnp.where(sized, problem.magnitudes, 1.0)
        return cls(problem.start, lower, jnp.append(latest, end), pinned, active, sized, magnitudes)

    def confine(self, controls: Controls) -> Controls:
        """The nearest controls inside the windows, in order and of the right sizes.

        A burn of zero gives way to the others in time, and stays zero even if its size is fixed.
        """
        moments, dv = split(controls)
        dv = self.resized(dv)
        firm = self._firm(dv)
        moments = jnp.clip(moments, self.lower, self.upper)
        moments = jnp.where(firm, jnp.maximum(moments, _before(moments, firm)), moments)
        moments = jnp.minimum(moments, _after(moments, firm))
        return join(jnp.maximum(moments, _before(moments, jnp.ones_like(firm))), dv)

    def resized(self, dv: Array) -> Array:
        """The burns with the inactive ones at zero and the sized ones at their magnitudes."""
        sizes = length(dv)
        stretch = jnp.where(self.sized, self.magnitudes / jnp.where(sizes > 0, sizes, 1.0), 1.0)
        return jnp.where(self.active[:, None], stretch[:, None] * dv, 0.0)

    def room(self, controls: Controls) -> tuple[Array, Array]:
        """How far each moment can move back and forward before it meets a bound or a neighbour."""
        moments, dv = split(controls)
        firm = self._firm(dv)
        back = moments - jnp.maximum(self.lower, _before(moments, firm))
        forward = jnp.minimum(self.upper, _after(moments, firm)) - moments
        return jnp.maximum(back, 0.0), jnp.maximum(forward, 0.0)

    def _firm(self, dv: Array) -> Array:
        return self.pinned | jnp.append(length(dv) > 0, False)


# Unlike maximum and minimum, these give the whole derivative to `value` where it equals its bound.
def _at_least(value: Array, bound: Array) -> Array:
    return jnp.where(value < bound, bound, value)


def _at_most(value: Array, bound: Array) -> Array:
    return jnp.where(value > bound, bound, value)


def _within(value: Array, low: Array, high: Array) -> Array:
    return _at_least(_at_most(value, high), low)


def _before(values: Array, counted: Array) -> Array:
    """For each entry, the greatest of the counted entries before it."""
    return jnp.max(jnp.where(jnp.tri(len(values), k=-1, dtype=bool) & counted, values, -jnp.inf), axis=1)


def _after(values: Array, counted: Array) -> Array:
    """For each entry, the least of the counted entries after it."""
    return jnp.min(jnp.where(jnp.tri(len(values), k=-1, dtype=bool).T & counted, values, jnp.inf), axis=1)
