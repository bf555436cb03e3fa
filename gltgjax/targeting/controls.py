"""The controls as one vector, and the bounds on them. Samples are on the last axis.

For K nodes the vector holds K + 1 times, those of the nodes and of the end, then 3K components of
delta-v. These are the columns of Γx.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.linalg import length
from gltgjax.goals.constraints import Constraints, Ending

Controls = Float[Array, "4*burns+1 samples"]


def join(times: Array, dv: Array) -> Array:
    return xp.concatenate([times, dv.reshape(-1, *dv.shape[2:])])


def split(controls: Array) -> tuple[Float[Array, "burns+1 ..."], Float[Array, "burns 3 ..."]]:
    """The times and the burns, or the same parts of anything laid out like the controls."""
    count = len(controls) // 4 + 1
    return controls[:count], controls[count:].reshape(-1, 3, *controls.shape[1:])


def sizes_of(controls: Controls) -> Float[Array, "burns samples"]:
    return length(split(controls)[1], 1)


def with_end(of_burns: Array, end: Array | bool) -> Array:
    """Append `end`, a value for the end time, to an array with one for each burn's time."""
    return xp.concatenate([of_burns, xp.broadcast_to(end, (1, *of_burns.shape[1:]))])


class Bounds(NamedTuple):
    """Bounds on the times, and which burns may be made. `magnitudes` counts only where `sized`.

    `pinned` marks the times that matter even without a burn: those at which the goals apply. `directions`
    are zero for the burns that may point anywhere.
    """

    lower: Float[Array, "burns+1 samples"]
    upper: Float[Array, "burns+1 samples"]
    pinned: Bool[Array, "burns+1 samples"]
    active: Bool[Array, "burns samples"]
    sized: Bool[Array, "burns samples"]
    magnitudes: Float[Array, "burns samples"]
    directions: Float[Array, "burns 3 1"] | None = None

    @classmethod
    def of(
        cls,
        start: Array,
        windows: Array,
        magnitudes: Array,
        active: Array,
        pinned: Array,
        directions: Array | None,
        goals: Constraints,
    ) -> "Bounds":
        """See `Nodes.bounds`."""
        magnitudes, active = for_all((magnitudes[:, None], active[:, None]), len(start))
        active = active & ~(magnitudes <= 0)
        sized = active & xp.isfinite(magnitudes)
        fixed, at_burn = goals.ending == Ending.FIXED, goals.ending == Ending.BURN
        end = xp.where(fixed, goals.end_time, xp.inf)
        earliest, latest = _at_least(_at_most(windows.T[..., None], end), start)
        timed = active | pinned[:, None]
        earliest = xp.where(timed, _at_least(earliest, _before(earliest, timed)), earliest)
        latest = xp.where(timed, _at_least(_at_most(latest, _after(latest, timed)), earliest), earliest)
        # After the last burn the end time is no control of its own, and is parked out of the way.
        end = xp.where(at_burn, latest.max(axis=0), end)
        lower = with_end(earliest, xp.where(fixed | at_burn, end, start))
        last = np.arange(len(active))[:, None] == len(active) - 1
        pinned = with_end(pinned[:, None] | (active & at_burn & last), ~at_burn)
        sizes, directions = (
            xp.where(sized, magnitudes, 1.0),
            None if directions is None else directions[..., None],
        )
        return cls(lower, with_end(latest, end), pinned, active, sized, sizes, directions)

    @property
    def directed(self) -> Bool[Array, "burns 1"]:
        return np.zeros((1, 1), bool) if self.directions is None else xp.any(self.directions != 0, axis=1)

    @property
    def freedoms(self) -> Array:
        """The number of controls that can move."""
        timing = (self.upper > self.lower) & (with_end(self.active, True) | self.pinned)
        return timing.sum(axis=0) + (self.active * (3 - 2 * self.directed) - self.sized).sum(axis=0)

    def confine(self, controls: Controls) -> Controls:
        """The nearest controls inside the windows, in order and of the right sizes.

        A burn of zero gives way to the others in time, and stays zero even if its size is fixed.
        """
        times, dv = split(controls)
        dv = self.resized(dv)
        firm = self._firm(dv)
        times = xp.clip(times, self.lower, self.upper)
        times = xp.where(firm, xp.maximum(times, _before(times, firm)), times)
        times = xp.minimum(times, _after(times, firm))
        return join(xp.maximum(times, _before(times, xp.ones_like(firm))), dv)

    def resized(self, dv: Array) -> Array:
        """The burns with the inactive ones at zero, and the others in their directions and of their sizes."""
        if self.directions is not None:
            along = xp.sum(dv * self.directions, axis=1)
            dv = self.along(dv, xp.where(self.sized, 1.0, xp.where(along > 0, along, 0.0)))
        sizes = length(dv, 1)
        stretch = xp.where(self.sized, self.magnitudes / xp.where(sizes > 0, sizes, 1.0), 1.0)
        return xp.where(self.active[:, None], stretch[:, None] * dv, 0.0)

    def along(self, dv: Array, sizes: Array | None = None) -> Array:
        """The burns with the directed ones turned into their directions, at their own sizes or at `sizes`."""
        if self.directions is None:
            return dv
        sizes = length(dv, 1) if sizes is None else sizes
        return xp.where(self.directed[:, None], sizes[:, None] * self.directions, dv)

    def room(self, controls: Controls) -> tuple[Array, Array]:
        """How far each time can move back and forward before it meets a bound or a neighbour."""
        times, dv = split(controls)
        firm = self._firm(dv)
        back = times - xp.maximum(self.lower, _before(times, firm))
        forward = xp.minimum(self.upper, _after(times, firm)) - times
        return xp.maximum(back, 0.0), xp.maximum(forward, 0.0)

    def _firm(self, dv: Array) -> Array:
        return self.pinned | with_end(length(dv, 1) > 0, False)


# Unlike maximum and minimum, these give the whole derivative to `value` where it equals its bound.
def _at_least(value: Array, bound: Array) -> Array:
    return xp.where(value < bound, bound, value)


def _at_most(value: Array, bound: Array) -> Array:
    return xp.where(value > bound, bound, value)


def _before(values: Array, counted: Array) -> Array:
    """For each entry, the greatest of the counted entries before it."""
    return xp.where(np.tri(len(values), k=-1, dtype=bool)[..., None] & counted, values, -xp.inf).max(axis=1)


def _after(values: Array, counted: Array) -> Array:
    """For each entry, the least of the counted entries after it."""
    return xp.where(np.tri(len(values), k=-1, dtype=bool).T[..., None] & counted, values, xp.inf).min(axis=1)
