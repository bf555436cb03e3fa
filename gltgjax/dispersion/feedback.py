"""The correction of low thrust: feedback about the plan, on its linear model. Samples are on the last axis.

From a deviation of the state and the mass, the model gives the miss of the goals. The thrust of the segments
that remain is changed by damped least squares to remove it, and is kept within what the engine can give.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gltgjax.core.backend import Array, scan, xp
from gltgjax.core.linalg import apply, decompose, length, transposed
from gltgjax.core.vectors import Scalar
from gltgjax.targeting.step import damping_for
from gltgjax.trajectory.flight import States
from gltgjax.trajectory.linear import Linearised
from gltgjax.twobody.frames import local_axes

Throttles = Float[Array, "segments 3 samples"]
"""The thrust of each segment, as a share of the greatest."""

_PASSES = 5
_IDLE_WEIGHT = 0.03  # of a segment that coasts in the plan, against one at full thrust
_REACH = 0.5  # the longest step of one pass: the root mean square of the change of the throttles
_FULL = 1 - 1e-6


class Feedback(NamedTuple):
    """The plan at the start of each segment of a window, and the derivatives of the goals' scaled rows.

    Attributes:
        by_state, by_mass: By the state and the mass there.
        by_throttle, by_level: By the segment's own throttle vector; and by its length, through the mass.
        directed: Whether the thrust must keep the plan's `directions`.
    """

    states: Float[Array, "segments 6"]
    masses: Float[Array, " segments"]
    throttles: Float[Array, "segments 3"]
    directions: Float[Array, "segments 3"]
    by_state: Float[Array, "segments rows 6"]
    by_mass: Float[Array, "segments rows"]
    by_throttle: Float[Array, "segments rows 3"]
    by_level: Float[Array, "segments rows"]
    directed: Bool[Array, ""]

    @classmethod
    def of(
        cls,
        linear: Linearised,
        stops: range,
        rows: list[tuple[int, Array]],
        engine: tuple[Scalar, Scalar],
        directions: Array,
        directed: bool,
    ) -> "Feedback":
        """The feedback for the segments that begin at some `stops`. The numbers must be concrete.

        Args:
            rows: For each target, its stop and the derivative of its rows by the state there.
            engine: The greatest thrust (N), and the exhaust speed (km/s).
        """
        assert linear.firings is not None and linear.by_firing is not None

        def onward(stop: int) -> tuple[Array, Array]:
            """The derivatives of the rows by the state and by the mass at a stop."""
            to_targets = [(slopes, linear.between(stop, end)) for end, slopes in rows]
            by_state = np.vstack([slopes @ arc.transition for slopes, arc in to_targets])
            return by_state, np.concatenate([slopes @ arc.by_firing[:, 3] for slopes, arc in to_targets])

        by_state, by_mass = map(np.stack, zip(*map(onward, [*stops, stops.stop]), strict=True))
        (thrust_n, speed), stop_numbers = engine, np.array(stops)
        by_firing = by_state[1:] @ linear.by_firing[stop_numbers]
        lengths = np.diff(linear.times)[stop_numbers, None]
        by_flow = by_firing[..., 4] - by_mass[1:] * lengths
        slopes = by_state[:-1], by_mass[:-1], thrust_n * by_firing[..., :3], 1e-3 * thrust_n / speed * by_flow
        # Each row counts by the thrust that it takes to change it.
        units = np.maximum(length(slopes[2], (0, 2)), 1e-300)
        scaled = ((slope.swapaxes(1, -1) / units).swapaxes(1, -1) for slope in slopes)
        plan = (
            linear.leaving[stop_numbers],
            linear.firings.mass[stop_numbers, 0],
            linear.firings.thrust[stop_numbers, :, 0] / thrust_n,
        )
        return cls(*plan, directions, *scaled, np.asarray(directed))  # type: ignore[call-arg]

    def corrected(self, segment: Array, x: States, mass: Array) -> Throttles:
        """The throttles for a flight that begins a `segment` at the state `x`, with this `mass`."""
        planned, by_level = self.throttles[..., None], self.by_level[..., None]
        levels, ahead = length(planned, 1), (np.arange(len(planned)) >= segment)[:, None]
        weights = ahead * (levels + _IDLE_WEIGHT)
        deviation = _curvilinear(x, self.states[segment, :, None])
        drift = apply(self.by_state[segment, ..., None], deviation)
        drift = drift + self.by_mass[segment, :, None] * (mass - self.masses[segment])

        def one_pass(past: tuple[Throttles, Array], _: Array) -> tuple[tuple[Throttles, Array], None]:
            """A segment at a limit that the last step pushed against can only turn."""
            (throttles, pushed), level = past, length(past[0], 1)
            along = xp.where(level[:, None] > 0, throttles / xp.where(level > 0, level, 1.0)[:, None], 0.0)
            along = xp.where(self.directed, self.directions[..., None], along)
            miss = drift + xp.einsum("jri,jis->rs", self.by_throttle, throttles - planned)
            miss = miss + xp.einsum("jr,js->rs", self.by_level, level - levels)
            lengthwise = xp.einsum("jri,jis->jrs", self.by_throttle, along)
            by_length, of_length = lengthwise + by_level, weights * ~pushed
            of_turn = xp.where(self.directed, 0.0, weights)
            gram = xp.einsum("jri,jqi,j->rq", self.by_throttle, self.by_throttle, of_turn[:, 0])[..., None]
            gram = gram + _squares(by_length, of_length) - _squares(lengthwise, of_turn)
            damping = damping_for(miss, _REACH * xp.sqrt(ahead.sum()))
            prices = apply(decompose(gram + damping**2 * np.eye(len(miss))[..., None]).inverse, miss)
            across = xp.einsum("jri,rs->jis", self.by_throttle, prices)
            across = across - along * xp.sum(along * across, axis=1, keepdims=True)
            growth = -xp.sum(by_length * prices, axis=1)
            moved = throttles + (of_length * growth)[:, None] * along - of_turn[:, None] * across
            moved = xp.where(self.directed & (xp.sum(moved * along, axis=1, keepdims=True) < 0), 0.0, moved)
            level = length(moved, 1)
            pushed = ((level > _FULL) & (growth > 0)) | (self.directed & (level == 0) & (growth < 0))
            return (moved / xp.where(level > 1, level, 1.0)[:, None], pushed), None

        throttles = planned + xp.zeros(x.shape[1])
        return scan(one_pass, (throttles, xp.zeros(throttles[:, 0].shape, bool)), _PASSES)[0][0]


def _squares(columns: Array, weights: Array) -> Float[Array, "rows rows samples"]:
    """The weighted sum over the segments of each column times its transpose."""
    return xp.einsum("jrs,jqs->rqs", columns * weights[:, None], columns)


def _curvilinear(x: States, planned: States) -> States:
    """`x` less the `planned` state, to first order, but measured in cylindrical coordinates about its orbit.

    A flight that is ahead of the plan on the same circle then deviates along the track alone, however far.
    """
    axes = local_axes("rtn", planned)
    (r, v), (r0, v0) = ((apply(axes, state[:3]), apply(axes, state[3:])) for state in (x, planned))
    angle, radius = xp.arctan2(r[1], r[0]), xp.hypot(r[0], r[1])
    radial, transverse = (v[0] * r[0] + v[1] * r[1]) / radius, (v[1] * r[0] - v[0] * r[1]) / radius
    position = xp.stack([radius - r0[0], r0[0] * angle, r[2]])
    velocity = xp.stack([radial - v0[0] - v0[1] * angle, transverse - v0[1] + v0[0] * angle, v[2]])
    return xp.concatenate([apply(transposed(axes), position), apply(transposed(axes), velocity)])
