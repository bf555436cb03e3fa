"""The active set: which coordinates are held on their bounds, and when one is let go."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import apply, length, transposed
from gltgjax.targeting.controls import Bounds, join, split
from gltgjax.targeting.corrector.settings import Flags
from gltgjax.targeting.shooting import Point
from gltgjax.targeting.step import ALONG, Frame, StepPair, burn_gradient

Coordinates = Bool[Array, "coordinates samples"]

_MARGIN, _WIDEST_MARGIN = 100.0, 1e-3  # by which a release must pay: in precisions, and at the most


class ActiveSet(NamedTuple):
    """What is known of the bounds.

    Attributes:
        released: The coordinates on a bound that may leave it.
        directions: The most useful direction of each burn, which a burn of zero takes when it returns.
        zeros_held: Steps towards less cost have begun, so a burn of zero stays so unless it is released.
    """

    released: Coordinates
    directions: Float[Array, "burns 3 samples"]
    zeros_held: Flags

    @classmethod
    def start(cls, blank: Point) -> "ActiveSet":
        rows, controls, count = blank.jacobian.shape
        released = xp.zeros((controls + rows * (blank.slack is not None), count), bool)
        return cls(released, xp.zeros_like(split(blank.controls)[1]) + ALONG, xp.zeros(count, bool))


def worth_releasing(
    base: Point,
    frame: Frame,
    bounds: Bounds,
    step: StepPair,
    near: Flags,
    directions: Array,
    precision: float,
) -> tuple[Coordinates, Array]:
    """The coordinates that should leave their bounds, and the direction in which each burn helps most.

    `near` the goals that is judged by cost: a vanished burn returns if Lawden's primer vector is longer
    than one. Far from them it is judged by the miss.
    """
    slopes = apply(transposed(base.jacobian), xp.where(near, step.multipliers, step.left))
    if base.penalty is not None:
        slopes = slopes + xp.where(near, base.penalty.gradient, 0.0)
    times, primers = split(slopes)
    strengths = length(primers, 1)
    directions = xp.where(strengths[:, None] > 0, -primers / strengths[:, None], directions)
    strengths = xp.where(bounds.directed, -xp.sum(primers * frame.directions, axis=1), strengths)
    price = near & xp.any(burn_gradient(frame, bounds) != 0, axis=0)
    gradient = join(times * frame.time_units / frame.unit, (price - strengths)[:, None] * ALONG)
    if base.slack is not None:
        gradient = xp.concatenate([gradient, xp.where(near, -step.multipliers / frame.unit, 0.0)])
    margin = xp.where(near, min(_MARGIN * precision, _WIDEST_MARGIN), 0.0)
    return frame.inward(gradient, margin), directions
