"""The recorded propagator: a flight that has been made before, with its first derivatives.

It holds no integrator, so reverse mode through a flight only chains the arcs' 6 × 6 Jacobians backwards.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.autodiff import tangent_of
from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.linalg import apply, length
from gltgjax.propagation.parameters import Deviations
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, States, Trajectory, fly, impulses, ok_for

_ROUNDING = 1e-15  # relative, of an arc's end
_LEAST_STEP = 3e-9  # of the distance and the speed, which keeps five digits even through a flyby
_PARAMETER_STEP = 1e-2  # of a parameter's scale


class Differenced(Propagator):
    """Another `propagator`, with Φ by central differences unless it gives Φ itself.

    Attributes:
        gains: For each stop, about how many times the flight to the next magnifies a relative error. None
            if the propagator gives Φ.
        scales: Those of the deviations, for the derivative by them; or empty to leave that out.
    """

    propagator: Propagator
    gains: Float[Array, " stops-1"] | None
    scales: Float[Array, " parameters"]

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        count, deviations = x.shape[1], trajectory.deviations
        steps = xp.zeros((0, count)) if self.gains is None else self._steps(trajectory, number, x)
        varied = len(steps)
        if deviations is not None:
            scales = xp.where(self.scales > 0, self.scales, 1.0)[:, None]
            steps = xp.concatenate([steps, for_all(_PARAMETER_STEP * scales, count)])
        signs = np.hstack([np.zeros((len(steps), 1)), np.eye(len(steps)), -np.eye(len(steps))])
        copies = signs.shape[1]
        moves = (signs[..., None] * steps[:, None]).reshape(len(steps), copies * count)

        def shifted(values: Array, moves: Array) -> Array:
            return xp.tile(for_all(values, count), copies) + (moves if len(moves) else 0.0)

        if deviations is not None:
            deviations = Deviations(shifted(deviations.values, moves[varied:]), deviations.where)
        times = trajectory.times if trajectory.times.shape[1] == 1 else xp.tile(trajectory.times, copies)
        trajectory = trajectory._replace(times=times, deviations=deviations)
        flown = self.propagator.arc(trajectory, number, shifted(x, moves[:varied]))
        ahead, behind = xp.split(flown.states.reshape(6, copies, count)[:, 1:], 2, axis=1)
        slopes = (ahead - behind) / (2 * steps)
        centre = jax.tree.map(lambda leaf: leaf[..., :count], flown)
        transitions = slopes[:, :varied] if varied else centre.transitions
        return centre._replace(transitions=transitions, sensitivities=slopes[:, varied:])

    def _steps(self, trajectory: Trajectory, number: Any, x: States) -> Array:
        """Those that balance the rounding of a difference against its truncation."""
        assert self.gains is not None
        stops = np.arange(len(self.gains))
        passed = (trajectory.stop(number) <= stops) & (stops < trajectory.stop(number + 1))
        gain = xp.prod(xp.where(passed, self.gains, 1.0))
        share = xp.maximum(xp.cbrt(_ROUNDING / gain**2), _LEAST_STEP)
        return share * xp.repeat(length(x.reshape(2, 3, -1), 1), 3, axis=0)


class Recording(NamedTuple):
    """A flight, arc by arc on the first axis, with the samples last.

    Attributes:
        times, states, rates: At the start of each arc, and at its end. The rates are those of the states.
        deviations: Of the force, on each arc; there may be none.
        transitions, sensitivities: The derivative of each arc's end by its start, and by the deviations.
    """

    times: Float[Array, "arcs 2 samples"]
    states: Float[Array, "arcs 2 6 samples"]
    rates: Float[Array, "arcs 2 6 samples"]
    deviations: Float[Array, "arcs parameters samples"]
    transitions: Float[Array, "arcs 6 6 samples"]
    sensitivities: Float[Array, "arcs 6 parameters samples"]

    @classmethod
    def of(cls, trajectory: Trajectory, propagator: Differenced) -> "Recording":
        """Fly a trajectory, and record it."""
        arcs = fly(trajectory, propagator)
        count, deviations = arcs.states.shape[-1], trajectory.deviations
        onward = arcs.states + impulses(trajectory.as_flown(arcs))
        starts = xp.concatenate([for_all(trajectory.x0, count)[None], onward[:-1]])
        states = xp.stack([starts, arcs.states], axis=1)
        times = for_all(xp.stack([trajectory.times[:-1], trajectory.times[1:]], axis=1), count)

        points = 2 * len(times)
        tiled = jax.tree.map(lambda leaf: xp.tile(for_all(leaf, count), points), deviations)
        rates = propagator.rates_at(times.ravel(), xp.moveaxis(states, 2, 0).reshape(6, -1), tiled)
        rates = xp.moveaxis(rates.reshape(6, -1, 2, count), 0, 2)
        values = xp.zeros((0, count)) if deviations is None else for_all(deviations.values, count)
        return cls(
            times, states, rates, xp.stack([values] * len(times)), arcs.transitions, arcs.sensitivities
        )


class Recorded(Propagator):
    """The arcs of a `recording`. Their ends keep their values, and follow their starts to first order."""

    recording: Recording

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        arc = jax.tree.map(lambda leaf: leaf[number], self.recording)
        early, late = (tangent_of(trajectory.times[number + k]) for k in (0, 1))
        change = apply(arc.transitions, tangent_of(x) - arc.rates[0] * early) + arc.rates[1] * late
        if trajectory.deviations is not None and arc.sensitivities.size:
            change = change + apply(arc.sensitivities, tangent_of(trajectory.deviations.values))
        return Arcs(arc.states[1] + change, xp.full(x.shape[1], xp.inf), ok_for(x), arc.transitions)

    def rates(self, trajectory: Trajectory, states: Array) -> Rates:
        before = self.recording.rates[:, 1]
        after = xp.concatenate([self.recording.rates[1:, 0], before[-1:]])
        return Rates(before, after, xp.full_like(before[:, 0], xp.inf))
