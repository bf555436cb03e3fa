"""The recorded propagator: arcs that have been flown before, with their first derivatives.

It holds no integrator, so reverse mode through a flight only chains the arcs' 6 × 6 Jacobians backwards.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from gltgjax.core.autodiff import tangent_of
from gltgjax.core.backend import Array, for_all, scan, xp
from gltgjax.core.linalg import apply, length
from gltgjax.propagation.parameters import Deviations
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, States, Trajectory, fly, ok_for

_STEP, _PARAMETER_STEP = 3e-9, 1e-2  # of the distance and the speed; of a parameter's scale


class Coasts(NamedTuple):
    """Separate arcs, each from `x` between two `stops` and `times`, and with its own `deviations`."""

    x: Float[Array, "arcs 6 samples"]
    stops: Int[Array, "arcs 2"]
    times: Float[Array, "arcs 2 samples"]
    deviations: Deviations | None

    def ends(self, propagator: Propagator) -> Float[Array, "arcs 6 samples"]:
        def arc(_: None, number: Any) -> tuple[None, States]:
            x, stops, times, deviations = jax.tree.map(lambda leaf: leaf[number], self)
            coast = Trajectory(x, times, xp.zeros((0, 3, 1)), stops, deviations)
            return None, fly(coast, propagator).states[0]

        return scan(arc, None, len(self.x))[1]

    def rates(self, propagator: Propagator, ends: Array) -> Float[Array, "arcs 2 6 samples"]:
        """The rate of the state at the start of each arc, and at its end."""
        arcs, _, count = self.x.shape
        deviations = jax.tree.map(lambda leaf: xp.stack([leaf, leaf], axis=1), self.deviations)
        points = for_all((self.times, xp.stack([self.x, ends], axis=1), deviations), count)
        flat = jax.tree.map(lambda a: xp.moveaxis(a, (0, 1), (-3, -2)).reshape(*a.shape[2:-1], -1), points)
        rates = propagator.rates_at(*flat)
        return xp.moveaxis(rates.reshape(6, arcs, 2, count), 0, 2)


class Record(NamedTuple):
    """Of each of some `Coasts`: its end, Φ, its derivative by the deviations, and the rate at both ends."""

    stops: Int[Array, "arcs 2"]
    ends: Float[Array, "arcs 6 samples"]
    transitions: Float[Array, "arcs 6 6 samples"]
    sensitivities: Float[Array, "arcs 6 parameters samples"]
    rates: Float[Array, "arcs 2 6 samples"]

    @classmethod
    def of(cls, coasts: Coasts, propagator: Propagator, scales: Float[Array, " parameters"]) -> "Record":
        """By central differences, which keep five digits on a mesh even through a flyby.

        `scales` are those of the deviations, or are empty to leave out the derivative by them.
        """
        (arcs, _, count), moves = coasts.x.shape, np.eye(6 + len(scales))
        moves = np.hstack([0 * moves[:, :1], moves, -moves])[..., None]
        columns, sizes = moves.shape[1], length(coasts.x.reshape(arcs, 2, 3, count), 2)
        steps = _STEP * xp.repeat(sizes, 3, axis=1)
        x = (coasts.x[:, :, None] + steps[:, :, None] * moves[:6]).reshape(arcs, 6, -1)
        deviations = jax.tree.map(lambda leaf: xp.tile(leaf, columns), coasts.deviations)
        own_steps = _PARAMETER_STEP * xp.where(scales > 0, scales, 1.0)[:, None]
        if deviations is not None and len(scales):
            shifts = xp.repeat(own_steps * moves[6:, :, 0], count, axis=1)
            deviations = Deviations(deviations.values + shifts, deviations.where)
        times = coasts.times if coasts.times.shape[-1] == 1 else xp.tile(coasts.times, columns)
        ends = Coasts(x, coasts.stops, times, deviations).ends(propagator).reshape(arcs, 6, columns, count)
        changes = xp.subtract(*xp.split(ends[:, :, 1:], 2, axis=2)) / 2
        derivatives = changes[:, :, :6] / steps[:, None], changes[:, :, 6:] / own_steps
        return cls(coasts.stops, ends[:, :, 0], *derivatives, coasts.rates(propagator, ends[:, :, 0]))


class Recorded(Propagator):
    """The arcs of a `record`, found by their stops. Any other arc must have no length."""

    record: Record

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        found, own = self._find(trajectory, number)
        begin, end = (tangent_of(trajectory.times[number + k]) for k in (0, 1))
        change = apply(own.transitions, tangent_of(x) - own.rates[0] * begin) + own.rates[1] * end
        if trajectory.deviations is not None and own.sensitivities.size:
            change += apply(own.sensitivities, tangent_of(trajectory.deviations.values))
        stm = xp.where(found, own.transitions, np.eye(6)[..., None])
        return Arcs(xp.where(found, own.ends + change, x), xp.full(x.shape[1], xp.inf), ok_for(x), stm)

    def rates(self, trajectory: Trajectory, states: Array) -> Rates:
        each = [self._find(trajectory, number) for number in range(len(states))]
        rates = xp.stack([found * own.rates[1] for found, own in each])
        return Rates(rates, rates, xp.full_like(states[:, 0], xp.inf))

    def _find(self, trajectory: Trajectory, number: Any) -> tuple[Array, Record]:
        assert trajectory.stops is not None
        stops = self.record.stops
        same = (stops[:, 0] == trajectory.stops[number]) & (stops[:, 1] == trajectory.stops[number + 1])
        return same.any(), jax.tree.map(lambda leaf: leaf[xp.argmax(same)], self.record)
