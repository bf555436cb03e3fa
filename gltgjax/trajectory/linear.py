"""The linear propagator: first-order deviations from a reference trajectory."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import apply
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, States, Trajectory, ok_for


class Linearised(Propagator):
    """Arcs between the stops of a reference.

    Attributes:
        arriving, leaving: The reference's state just before and just after each stop.
        transitions: Φ from each stop to the next.
        sensitivities: The same for the derivative by the force's uncertain parameters.
        nominal_rates: The reference's, at each stop.
        motions: That of each body which matters, at each stop.
    """

    times: Float[Array, " stops"]
    arriving: Float[Array, "stops 6"]
    leaving: Float[Array, "stops 6"]
    transitions: Float[Array, "stops-1 6 6"]
    sensitivities: Float[Array, "stops-1 6 parameters"]
    nominal_rates: Rates
    motions: dict[str, Float[Array, "stops 9"]]

    def between(self, first: int, last: int) -> tuple[Float[Array, "6 6"], Float[Array, "6 parameters"]]:
        """Φ from one stop to a later one, and the derivative by the parameters."""
        stm, by_parameters = xp.eye(6), xp.zeros(self.sensitivities.shape[1:])
        for stop in range(first, last):
            stm = self.transitions[stop] @ stm
            by_parameters = self.transitions[stop] @ by_parameters + self.sensitivities[stop]
        return stm, by_parameters

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        stops, rates = trajectory.stops, self.nominal_rates
        assert stops is not None
        each = [self.between(*pair) for pair in itertools.pairwise(stops)]
        stm, by_parameters = (xp.stack(matrices)[number] for matrices in zip(*each, strict=True))
        first, last = trajectory.stop(number), trajectory.stop(number + 1)
        early = trajectory.times[number] - self.times[first]
        late = trajectory.times[number + 1] - self.times[last]
        start = self.leaving[first][:, None] + rates.after[first] * early
        end = self.arriving[last][:, None] + rates.before[last] * late + apply(stm[..., None], x - start)
        if trajectory.deviations is not None:
            end = end + by_parameters @ trajectory.deviations.values
        end = xp.where(first == last, x, end)  # which passes no impulse
        return Arcs(end, xp.full(end.shape[1], xp.inf), ok_for(end), stm[..., None])

    def rates(self, trajectory: Trajectory, states: Array) -> Rates:
        assert trajectory.stops is not None
        return Rates(*(each[np.array(trajectory.stops[1:])] for each in self.nominal_rates))

    def body(self, name: str | None, times: Array, stop: Any = None) -> Array:
        if name is None:
            return xp.zeros((9, 1))
        motion = self.motions[name][stop, :, None]
        return motion + xp.pad(motion[3:], ((0, 3), (0, 0))) * (times - self.times[stop])
