"""Conditions at which a flight stops."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import ArrayLike

from gltgjax.core.arrays import as_float
from gltgjax.core.vectors import Scalar, State, dot, norm
from gltgjax.environment.rotating import Synodic


class Event(eqx.Module):
    """A stopping condition for `propagate`: the first zero of a function after the start.

    A zero within the rounding of the start's date and state is the start itself, so a flight that goes
    on from an event finds the next.

    Args:
        function: `function(t, x)`, with `t` in TDB seconds past J2000. It must be smooth and turn at most
            twice within a step. Make it a pytree (`jax.tree_util.Partial` or an equinox module) to
            change its numbers without recompiling.
        direction: +1 for a zero where the function rises with time, -1 where it falls and 0 for either.
            It means the same on a backward flight.
        body: The body that `x` is about; the centre of integration unless given.
    """

    function: Callable[[Scalar, State], Scalar]
    direction: int = eqx.field(default=0, static=True)
    body: str | int | None = eqx.field(default=None, static=True)

    @classmethod
    def periapsis(cls, body: str | int | None = None) -> "Event":
        """The next closest approach to `body`, or to the centre."""
        return cls(_radial_motion, 1, body)

    @classmethod
    def apoapsis(cls, body: str | int | None = None) -> "Event":
        """The next greatest distance from `body`, or from the centre."""
        return cls(_radial_motion, -1, body)

    @classmethod
    def radius(cls, radius: ArrayLike, direction: int = 0, body: str | int | None = None) -> "Event":
        """The next crossing of a `radius` (km) about `body`: outbound for `direction` +1, inbound for -1."""
        return cls(jax.tree_util.Partial(_beyond, as_float(radius)), direction, body)

    @classmethod
    def crossing(cls, frame: Synodic, direction: int = 0) -> "Event":
        """The next passage of the plane y = 0 of a rotating `frame`, with y rising for `direction` +1.

        The frame is a `RotatingFrame` about the centre of integration, or that of a `ThreeBody`.
        """
        return cls(jax.tree_util.Partial(_off_plane, frame), direction)


def _off_plane(frame: Synodic, t: Scalar, x: State) -> Scalar:
    return frame.to_rotating(t, x)[1]


def _radial_motion(t: Any, x: State) -> Scalar:
    return dot(x[:3], x[3:])


def _beyond(radius: Scalar, t: Any, x: State) -> Scalar:
    return norm(x[:3]) - radius
