"""The linear propagator: first-order deviations from a reference trajectory."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import apply
from gltgjax.forces.powered import Firing
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, States, Trajectory, ok_for


class LinearArc(NamedTuple):
    """The derivatives of the state at an arc's end: by its start, the force's parameters, and its firing."""

    transition: Float[Array, "6 6"]
    by_parameters: Float[Array, "6 parameters"]
    by_firing: Float[Array, "6 5"]


class Linearised(Propagator):
    """Flies arcs between the stops of a reference trajectory, to first order in the deviation from it.

    Attributes:
        arriving, leaving: The reference's state just before and just after each stop.
        transitions: Φ from each stop to the next.
        sensitivities: The same for the derivative by the force's uncertain parameters.
        nominal_rates: The reference's `Rates` at each stop.
        motions: The position, velocity and acceleration of each named body at each stop.
        firings, by_firing: The reference's firing after each stop, and the derivative of that arc's end by
            it.
    """

    times: Float[Array, " stops"]
    arriving: Float[Array, "stops 6"]
    leaving: Float[Array, "stops 6"]
    transitions: Float[Array, "stops-1 6 6"]
    sensitivities: Float[Array, "stops-1 6 parameters"]
    nominal_rates: Rates
    motions: dict[str, Float[Array, "stops 9"]]
    firings: Firing | None = None
    by_firing: Float[Array, "stops 6 5"] | None = None

    def between(self, first: int, last: int, onward: Any = 0) -> LinearArc:
        """The derivatives from stop `first` to the later stop `last`, both shifted by `onward`."""
        stm, by_parameters, by_firing = xp.eye(6), xp.zeros(self.sensitivities.shape[1:]), xp.zeros((6, 5))
        for stop in range(first, last):
            transition = self.transitions[stop + onward]
            stm = transition @ stm
            by_parameters = transition @ by_parameters + self.sensitivities[stop + onward]
            if self.by_firing is not None:
                by_firing = transition @ by_firing + self.by_firing[stop + onward]
        return LinearArc(stm, by_parameters, by_firing)

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        stops, rates, deviations = trajectory.stops, self.nominal_rates, trajectory.deviations_on(number)
        assert stops is not None
        onward = 0 if trajectory.onward is None else trajectory.onward
        spans = [self.between(*pair, onward) for pair in itertools.pairwise(stops)]
        stm, by_parameters, by_firing = (xp.stack(matrices)[number] for matrices in zip(*spans, strict=True))
        first, last = trajectory.stop(number), trajectory.stop(number + 1)
        early = trajectory.times[number] - self.times[first]
        late = trajectory.times[number + 1] - self.times[last]
        start = self.leaving[first][:, None] + rates.after[first] * early
        end = self.arriving[last][:, None] + rates.before[last] * late + apply(stm[..., None], x - start)
        if deviations and deviations.where:
            end = end + by_parameters @ deviations.values
        if deviations and deviations.firing:
            # A change of the thrust acts for as long as the arc really lasts, so a short burn can grow.
            stretch = 1 + (late - early) * self._per_second(first, last)
            by_firing = by_firing[..., None] * xp.where(np.arange(5)[:, None] < 3, stretch, 1.0)
            end = end + apply(by_firing, deviations.firing.minus(self._firing(first)))
        end = xp.where(first == last, x, end)  # which passes no impulse
        by_firing = by_firing if deviations and deviations.firing else None
        return Arcs(end, xp.full(end.shape[1], xp.inf), ok_for(end), stm[..., None], by_firing=by_firing)

    def rates(self, trajectory: Trajectory, states: Array) -> Rates:
        assert trajectory.stops is not None
        firsts, lasts = np.array(trajectory.stops[:-1]), np.array(trajectory.stops[1:])
        before, after, heights = (rates[lasts] for rates in self.nominal_rates)
        if len(lasts) > 1 and firsts[-1] == lasts[-1]:  # it ends just after a burn
            before = xp.concatenate([before[:-1], after[-1:]])
        if trajectory.firings is None or self.by_firing is None:
            return Rates(before, after, heights)
        changes = trajectory.firings.thrust - self._firing(firsts).thrust
        pushes = self.by_firing[firsts, :, :3] @ changes * self._per_second(firsts, lasts)[:, None, None]
        at_starts = xp.linalg.solve(self.transitions[np.minimum(firsts, len(self.transitions) - 1)], pushes)
        return Rates(before + pushes, after + xp.pad(at_starts[1:], ((0, 1), (0, 0), (0, 0))), heights)

    def _firing(self, stops: Any) -> Firing:
        return jax.tree.map(lambda leaf: xp.asarray(leaf)[stops], self.firings)

    def _per_second(self, first: Any, last: Any) -> Array:
        """One over the length of an arc; zero if it has none."""
        span = self.times[last] - self.times[first]
        return xp.where(span != 0, 1 / xp.where(span != 0, span, 1.0), 0.0)

    def body(self, name: str | None, times: Array, stop: Any = None) -> Array:
        if name is None:
            return xp.zeros((9, 1))
        motion = self.motions[name][stop, :, None]
        return motion + xp.pad(motion[3:], ((0, 3), (0, 0))) * (times - self.times[stop])
