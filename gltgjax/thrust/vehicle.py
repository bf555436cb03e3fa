"""A spacecraft's mass, engines and propellant."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.arrays import as_float
from gltgjax.core.checks import known, positive
from gltgjax.core.vectors import Scalar
from gltgjax.thrust.thruster import Thruster


class Vehicle(eqx.Module):
    """The spacecraft that a `Campaign` flies, whose mass falls with each burn.

    Args:
        mass: At the start (kg).
        thrusters: One `Thruster` for all maneuvers but the cleanups; or one for each, with None for an
            impulse. Without any, all burns are impulses.
        isp: The specific impulse (s) of the impulses; that of the first thruster unless given.
        propellant: What is on board (kg); no limit unless given.

    Raises:
        TypeError: `thrusters` is of another kind.
        ValueError: A number is not positive, there is no specific impulse, or the propellant is not less than
            the mass.
    """

    mass: Scalar
    thrusters: Thruster | tuple[Thruster | None, ...]
    isp: Scalar
    propellant: Scalar

    def __init__(
        self,
        mass: ArrayLike,
        thrusters: Thruster | Sequence[Thruster | None] = (),
        *,
        isp: ArrayLike | None = None,
        propellant: ArrayLike | None = None,
    ) -> None:
        listed = [thrusters] if isinstance(thrusters, Thruster) else thrusters
        if not (
            isinstance(listed, Sequence) and all(isinstance(thruster, Thruster | None) for thruster in listed)
        ):
            raise TypeError("thrusters must be a Thruster, or a list of a Thruster or None for each maneuver")
        if isp is None and (isp := next((thruster.isp for thruster in listed if thruster), None)) is None:
            raise ValueError("isp must be given, as there are no thrusters to take it from")
        self.mass, self.isp = positive(mass, "mass"), positive(isp, "isp")
        self.thrusters = thrusters if isinstance(thrusters, Thruster) else tuple(listed)
        self.propellant = as_float(np.inf) if propellant is None else positive(propellant, "propellant")
        if propellant is not None and (both := known([mass, propellant])) is not None and both[1] >= both[0]:
            raise ValueError(f"propellant must be less than the mass of {both[0]:g} kg, not {both[1]:g}")

    def of_burns(self, active: Sequence[bool]) -> tuple[Thruster | None, ...]:
        """The thruster of each maneuver, of which some are `active`; None for an impulse."""
        if isinstance(self.thrusters, Thruster):
            return tuple(self.thrusters if made else None for made in active)
        return self.thrusters or (None,) * len(active)
