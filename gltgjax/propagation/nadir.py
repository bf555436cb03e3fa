"""The lowest point of a flight, as a differentiable function of the step in which it lies.

The integrator only keeps that step, so a flight that is not differentiated evaluates nothing more.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gltgjax.core.arrays import replaced
from gltgjax.core.vectors import Scalar, State
from gltgjax.propagation.controller import Cubic
from gltgjax.propagation.dynamics import EquationsOfMotion, heights_of


class LowestPoint(NamedTuple):
    """The least `height` (km) of a flight, and the `time` and the `state` at which it is reached."""

    height: Scalar
    time: Scalar
    state: State


class Stride(NamedTuple):
    """One step on a `leg`. At each end it has a time, a state, and the step's length times their rate."""

    leg: Int[Array, ""]
    times: Float[Array, "2"]
    states: Float[Array, "2 6"]
    changes: Float[Array, "2 6"]

    @classmethod
    def at(cls, leg: Array, time: Scalar, x: State) -> "Stride":
        """A step of no length."""
        return cls(leg, jnp.stack([time, time]), jnp.stack([x, x]), jnp.zeros((2, 6)))

    def nadir(self, dynamics: EquationsOfMotion) -> LowestPoint:
        """The lowest point of the cubics through the heights above the bodies, which may be none."""
        heights = functools.partial(heights_of, replaced(dynamics, leg=self.leg))
        duration = self.times[1] - self.times[0]

        def with_slopes(time: Scalar, x: State, change: State) -> tuple[Array, Array]:
            return jax.jvp(heights, (time, x), (duration, change))

        cubic = Cubic(*jax.vmap(with_slopes)(self.times, self.states, self.changes))
        shares = jnp.pad(cubic.extremes(), ((1, 1), (0, 0)), constant_values=(0.0, 1.0))
        candidates, shares = jnp.append(cubic(shares), jnp.inf), jnp.append(shares, 0.0)
        least = jnp.argmin(candidates)
        time = self.times[0] + shares[least] * duration
        return LowestPoint(candidates[least], time, Cubic(self.states, self.changes)(shares[least]))
