"""The linear propagator: first-order deviations from a reference trajectory."""

from typing import Any

from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import apply
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, States, Trajectory, ok_for


class Linearised(Propagator):
    """Arcs between the stops of a reference.

    Attributes:
        arriving, leaving: The reference's state just before and just after each stop.
        transitions: Φ from the stop on axis 0 to the one on axis 1, if that is not earlier.
        sensitivities: The same for the derivative by the force's uncertain parameters.
        nominal_rates: The reference's, at each stop.
        motions: That of each body which matters, at each stop.
    """

    times: Float[Array, " stops"]
    arriving: Float[Array, "stops 6"]
    leaving: Float[Array, "stops 6"]
    transitions: Float[Array, "stops stops 6 6"]
    sensitivities: Float[Array, "stops stops 6 parameters"]
    nominal_rates: Rates
    motions: dict[str, Float[Array, "stops 9"]]

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        assert trajectory.stops is not None
        (first, last), rates = (trajectory.stops[number], trajectory.stops[number + 1]), self.nominal_rates
        stm = self.transitions[first, last][..., None]
        start = self.leaving[first][:, None] + rates.after[first] * (
            trajectory.times[number] - self.times[first]
        )
        end = self.arriving[last][:, None] + rates.before[last] * (
            trajectory.times[number + 1] - self.times[last]
        )
        end = xp.where(first == last, x, end + apply(stm, x - start))  # which passes no impulse
        if trajectory.deviations is not None:
            end = end + self.sensitivities[first, last] @ trajectory.deviations.values
        return Arcs(end, xp.full(end.shape[1], xp.inf), ok_for(end), stm)

    def rates(self, trajectory: Trajectory, states: Array) -> Rates:
        assert trajectory.stops is not None
        return Rates(*(each[trajectory.stops[1:]] for each in self.nominal_rates))

    def body(self, name: str | None, times: Array, stop: Any = None) -> Array:
        if name is None:
            return xp.zeros((9, 1))
        motion = self.motions[name][stop, :, None]
        return motion + xp.pad(motion[3:], ((0, 3), (0, 0))) * (times - self.times[stop])
