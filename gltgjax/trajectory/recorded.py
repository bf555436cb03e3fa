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
from gltgjax.forces.powered import Firing
from gltgjax.propagation.parameters import Deviations
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, States, Trajectory, fly, impulses, ok_for

_ROUNDING = 1e-15  # relative, of an arc's end
_LEAST_STEP = 3e-9  # of the distance and the speed, which keeps five digits even through a flyby
_PARAMETER_STEP = 1e-2  # of a parameter's scale
_MASS_STEP = 1e-5  # relative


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
        count, deviations = x.shape[1], trajectory.deviations_on(number)
        firing, none = deviations.firing if deviations else None, xp.zeros((0, 1))
        of_state = none if self.gains is None else self._steps(trajectory, number, x)
        of_values = none
        if deviations and deviations.where:
            of_values = _PARAMETER_STEP * xp.where(self.scales > 0, self.scales, 1.0)[:, None]
        of_firing = none
        if firing and len(of_state):
            span = xp.maximum(xp.abs(trajectory.times[number + 1] - trajectory.times[number]), 1.0)
            of_thrust, of_mass = 1e3 * firing.mass * of_state[3:] / span, _MASS_STEP * firing.mass
            of_firing = xp.vstack(for_all([of_thrust, of_mass, of_mass / span], count))
        steps = xp.concatenate(for_all([of_state, of_values, of_firing], count))
        signs = np.hstack([np.zeros((len(steps), 1)), np.eye(len(steps)), -np.eye(len(steps))])
        copies, parts = signs.shape[1], np.cumsum([len(of_state), len(of_values)])
        moves = xp.split((signs[..., None] * steps[:, None]).reshape(len(steps), copies * count), parts)

        def tiled(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: xp.tile(leaf, copies), for_all(tree, count))

        if deviations is not None:
            values = tiled(deviations.values) + (moves[1] if len(of_values) else 0.0)
            firing = tiled(firing).plus(moves[2]) if len(of_firing) else tiled(firing)
            deviations = Deviations(values, deviations.where, firing)
        times = trajectory.times if trajectory.times.shape[1] == 1 else xp.tile(trajectory.times, copies)
        trajectory = trajectory._replace(times=times, deviations=deviations, firings=None)
        flown = self.propagator.arc(trajectory, number, tiled(x) + (moves[0] if len(of_state) else 0.0))
        ahead, behind = xp.split(flown.states.reshape(6, copies, count)[:, 1:], 2, axis=1)
        by_state, by_values, by_firing = xp.split((ahead - behind) / (2 * steps), parts, axis=1)
        centre = jax.tree.map(lambda leaf: leaf[..., :count], flown)._replace(sensitivities=by_values)
        if not len(of_state):
            return centre
        return centre._replace(transitions=by_state, by_firing=by_firing if firing else None)

    def _steps(self, trajectory: Trajectory, number: Any, x: States) -> Array:
        """The difference steps in `x` that balance rounding against truncation on one arc."""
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
        firings, by_firing: If it is powered, the firing of each arc, and the derivative by that.
    """

    times: Float[Array, "arcs 2 samples"]
    states: Float[Array, "arcs 2 6 samples"]
    rates: Float[Array, "arcs 2 6 samples"]
    deviations: Float[Array, "arcs parameters samples"]
    transitions: Float[Array, "arcs 6 6 samples"]
    sensitivities: Float[Array, "arcs 6 parameters samples"]
    firings: Firing | None
    by_firing: Float[Array, "arcs 6 5 samples"] | None

    @classmethod
    def of(cls, trajectory: Trajectory, propagator: Differenced) -> "Recording":
        """Fly a trajectory, and record it."""
        arcs = fly(trajectory, propagator)
        count, deviations = arcs.states.shape[-1], trajectory.deviations
        onward = arcs.states + impulses(trajectory.as_flown(arcs))
        starts = xp.concatenate([for_all(trajectory.x0, count)[None], onward[:-1]])
        states = xp.stack([starts, arcs.states], axis=1)
        times = for_all(xp.stack([trajectory.times[:-1], trajectory.times[1:]], axis=1), count)

        firings, twice = for_all(trajectory.each_firing(), count), np.arange(len(times)).repeat(2)[:, None]
        points = times.reshape(-1, count), states.reshape(-1, 1, 6, count)
        rates = propagator.rates_at(*points, deviations, jax.tree.map(lambda leaf: leaf[twice], firings))[0]
        values = xp.zeros((0, count)) if deviations is None else for_all(deviations.values, count)
        flight = times, states, rates.reshape(states.shape), xp.stack([values] * len(times))
        return cls(*flight, arcs.transitions, arcs.sensitivities, firings, arcs.by_firing)


class Recorded(Propagator):
    """The arcs of a `recording`. Their ends keep their values, and follow their starts to first order."""

    recording: Recording

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        arc = jax.tree.map(lambda leaf: leaf[number], self.recording)
        early, late = (tangent_of(trajectory.times[number + k]) for k in (0, 1))
        change = apply(arc.transitions, tangent_of(x) - arc.rates[0] * early) + arc.rates[1] * late
        if trajectory.deviations is not None and arc.sensitivities.size:
            change = change + apply(arc.sensitivities, tangent_of(trajectory.deviations.values))
        if (deviations := trajectory.deviations_on(number)) and deviations.firing:
            change = change + apply(arc.by_firing, tangent_of(deviations.firing.minus(arc.firings)))
        lowest = xp.full(x.shape[1], xp.inf)
        return Arcs(arc.states[1] + change, lowest, ok_for(x), arc.transitions, by_firing=arc.by_firing)

    def rates(self, trajectory: Trajectory, states: Array) -> Rates:
        before = self.recording.rates[:, 1]
        after = xp.concatenate([self.recording.rates[1:, 0], before[-1:]])
        return Rates(before, after, xp.full_like(before[:, 0], xp.inf))
