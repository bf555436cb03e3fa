"""A window of low thrust under errors: outages, and corrections of the rest of the arc."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, for_all, when, xp
from gltgjax.core.drivers import in_batches
from gltgjax.core.linalg import length
from gltgjax.core.vectors import turned
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.engines import Request, ThrustingEngine
from gltgjax.dispersion.feedback import Feedback, Throttles
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import FlightState, Navigator, Order
from gltgjax.runtime.devices import NARROW
from gltgjax.runtime.programs import program

MOST_OUTAGES = 16
"""The limit on the mean number of outages that begin in one segment."""


class _ArcProgress(NamedTuple):
    """The flight so far, the `throttles` that are commanded, and how long the engine will still be `down`."""

    truth: FlightState
    throttles: Throttles
    down: Array


class LowThrust(ThrustingEngine):
    """The plan's segments, which a `feedback` corrects at `every` so many, from a `navigator`'s estimate.

    An outage lowers the mean thrust of the segments that it falls in. The Gates errors scale and turn the
    thrust of all the segments alike.
    """

    feedback: Feedback | None
    navigator: Navigator
    every: int = eqx.field(static=True)

    def burn(
        self, truth: FlightState, order: Order, request: Request, draws: Draws, flights: Flights
    ) -> tuple[FlightState, Array, Array]:
        count, real, speed = len(truth.status), self.supply.performance(draws), self.supply.exhaust_speed
        size = length(request.asked)
        scale = real.thrust_scale * xp.where(
            size > 0, length(request.delivered) / xp.where(size > 0, size, 1.0), 1.0
        )
        planned = self.steering.trajectory(
            truth.x, truth.time, xp.stack([truth.time] * 2), size * self.steering.means
        )
        assert planned.firings is not None
        ends, throttles = planned.times[1:-1], planned.firings.thrust[1:-1] / self.thrust_n

        def one_segment(now: _ArcProgress, segment: Any, flights: Flights) -> tuple[_ArcProgress, Array]:
            throttles = when(
                segment % self.every == 0, lambda: self._corrected(now, segment, draws), now.throttles
            )
            span = ends[segment + 1] - ends[segment]
            down = now.down + self._outages(draws, segment, span) * self.supply.errors.outage_duration
            lost = xp.minimum(down, span)
            commanded = (1 - lost / span) * self.thrust_n * throttles[segment]
            thrust = scale * turned(
                commanded, self.direction(request.asked), self.direction(request.delivered)
            )
            truth = self.flown(now.truth, thrust, real.exhaust_speed, ends[segment + 1], segment, flights)
            truth = truth.lighter(0.0, 1e-3 * length(commanded) / speed * span)
            return for_all((_ArcProgress(truth, throttles, down - lost), thrust), count)

        first = for_all(_ArcProgress(truth, throttles, xp.zeros(1)), count)
        last, thrusts = flights.repeat(one_segment, first, len(throttles))
        return last.truth, ends, thrusts

    def _corrected(self, now: _ArcProgress, segment: Any, draws: Draws) -> Throttles:
        if self.feedback is None:
            return now.throttles
        estimate = self.navigator.estimate(now.truth, draws)
        assert estimate.tanks is not None

        def some(samples: tuple[Array, Array]) -> Throttles:
            return _corrected(self.feedback, xp.asarray(segment), *samples)

        return in_batches(some, (estimate.x, estimate.tanks.booked), NARROW)

    def _outages(self, draws: Draws, segment: Any, span: Array) -> Array:
        """The number of outages that begin in a segment, by Poisson's law. It has no derivative."""
        expected = detach(self.supply.errors.outage_rate * span)
        counts = np.arange(1.0, 3 * MOST_OUTAGES)[:, None]
        chances = xp.exp(-expected) * xp.cumprod(
            xp.concatenate([xp.ones_like(expected)[None], expected / counts]), axis=0
        )
        # Half the squared length of two normal numbers has the exponential distribution.
        uniform = xp.exp(-xp.sum(draws.during(self.supply.burn, segment, 2) ** 2, axis=0) / 2)
        return xp.sum(xp.cumsum(chances, axis=0) < 1 - uniform, axis=0)


_corrected = program(Feedback.corrected, title="the correction of low thrust", batch=True)
