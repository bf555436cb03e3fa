"""Orbits that are their own mirror image in the plane y = 0, in the three-body problem's own units.

One that crosses that plane at right angles twice is periodic (Roy and Ovenden's mirror theorem), so half a
revolution is all that is flown (Howell, "Three-dimensional, periodic, 'halo' orbits", 1984).
"""

from dataclasses import field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import STATIC, record
from gltgjax.core.backend import Array, xp
from gltgjax.forces.three_body import ThreeBody, jacobi_constant
from gltgjax.libration.reference import TOL
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory, fly

Unknowns = Float[Array, "4"]
"""At a crossing, x from the centre of the family, z and vy, in the family's unit; then half the period."""

_FREE, _ACROSS = np.array([0, 2, 4]), np.array([1, 3, 5])  # at a crossing: x, z and vy; y, vx and vz
_MIRROR = np.array([1.0, -1.0, 1.0, -1.0, 1.0, -1.0])


class Half(NamedTuple):
    """Half a revolution from `first` to `last`, with Φ.

    Attributes:
        miss, slopes: What must be zero at its end, and the derivative of that by the unknowns.
        lowest: The least height above either body.
    """

    first: Array
    last: Array
    transition: Array
    miss: Float[Array, "3"]
    slopes: Float[Array, "3 4"]
    lowest: Array

    @property
    def monodromy(self) -> Float[Array, "6 6"]:
        """Φ of the whole revolution from `first`. The second half is the first, mirrored and backwards."""
        return _MIRROR[:, None] * xp.linalg.solve(self.transition, _MIRROR[:, None] * self.transition)


@record
class Symmetric:
    """The symmetric orbits of a `system` of unit length and time, near x = `center`.

    Lengths and speeds are counted in a `unit` that suits them. A `planar` orbit keeps z = 0.
    """

    system: ThreeBody
    center: Array
    unit: Array
    planar: bool = field(metadata=STATIC)

    def state(self, unknowns: Unknowns) -> Array:
        return np.eye(6)[0] * self.center + self.unit * (np.eye(6)[:, _FREE] @ unknowns[:3])

    def half(self, unknowns: Unknowns) -> Half:
        first, zero = self.state(unknowns), np.zeros(1)
        propagator = Adaptive(self.system, np.zeros(()), np.array(TOL))
        arcs = fly(Trajectory.coast(first[:, None], zero, unknowns[3:]), propagator)
        assert arcs.transitions is not None
        last, transition = arcs.states[0, :, 0], arcs.transitions[0, ..., 0]
        rate = xp.concatenate([last[3:], self.system.acceleration((), last)])
        miss = last[_ACROSS] / self.unit
        slopes = xp.column_stack([transition[_ACROSS][:, _FREE], rate[_ACROSS] / self.unit])
        if self.planar:  # vz would not fix z where a halo branches off
            miss, slopes = xp.append(miss[:2], unknowns[1]), xp.vstack([slopes[:2], np.eye(4)[1]])
        return Half(first, last, transition, miss, slopes, arcs.lowest[0, 0])

    def measure(self, quantity: str, unknowns: Unknowns) -> tuple[Array, Float[Array, "4"]]:
        """The "period", "size" or "jacobi" of an orbit, and the gradient of that by its unknowns."""
        if quantity == "period":
            return 2 * unknowns[3], 2 * np.eye(4)[3]
        if quantity == "size":
            along = 0 if self.planar else 1
            gradient = self.unit * xp.sign(unknowns[along]) * np.eye(4)[along]
            return gradient @ unknowns, gradient
        x = self.state(unknowns)
        at_rest = self.system.acceleration((), x * (np.arange(6) < 3))
        gradient = 2 * self.unit * xp.stack([at_rest[0], at_rest[2], -x[4], 0 * x[4]])
        return jacobi_constant(self.system, x), gradient
