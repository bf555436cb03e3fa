"""A deadband for the altitude of a low, nearly circular orbit."""

import numpy as np
from jaxtyping import ArrayLike, Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.checks import positive
from gltgjax.core.linalg import length
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import Command, Commander, FlightState, Intent, Schedule, Vectors
from gltgjax.keeping.cycles import Course
from gltgjax.keeping.rule import CycleView, KeepingRule, Opportunity
from gltgjax.trajectory.flight import Trajectory, ok_for

_POINTS = 6  # of a revolution, whose mean lacks all swings up to the fifth harmonic
_ESCAPE = 10  # deadbands
_AFTER = 0.9  # deadbands beyond the middle, at which a correction aims


class AltitudeBand(KeepingRule):
    """Keeps the mean altitude of a nearly circular orbit within a deadband, as against drag.

    The mean is of the distance from the centre over one revolution, less the `radius`. Once it is out of the
    band, two equal burns along the track, half a revolution apart, take it nearly to the other edge.

    Args:
        mu, radius: The body's gravitational parameter (km³/s²) and radius (km).
        altitude: The middle of the band (km).
        deadband: Half its width (km).

    Raises:
        ValueError: A number is not positive.
    """

    mu: Scalar
    radius: Scalar
    altitude: Scalar
    deadband: Scalar

    def __init__(self, mu: ArrayLike, radius: ArrayLike, altitude: ArrayLike, deadband: ArrayLike) -> None:
        self.mu, self.radius = positive(mu, "mu"), positive(radius, "radius")
        self.altitude, self.deadband = positive(altitude, "altitude"), positive(deadband, "deadband")

    @property
    def arcs(self) -> int:
        return _POINTS - 1

    @property
    def burns(self) -> int:
        return 2

    @property
    def period(self) -> Scalar:
        return 2 * np.pi * ((self.radius + self.altitude) ** 3 / self.mu) ** 0.5

    def prepare(self, course: Course) -> tuple[()]:
        if course.at_events or np.diff(course.times).min() < self.period:
            raise ValueError("an altitude band is checked at an interval, of a revolution or more")
        return ()

    def opportunities(self, view: CycleView) -> tuple[Opportunity, ...]:
        return Opportunity(_FirstHalf(self, view)), Opportunity(_SecondHalf(), self.period / 2)

    def distance(self, view: CycleView, truth: FlightState, flights: Flights) -> Float[Array, " samples"]:
        return xp.abs(self.excess(view, truth, flights)[0])

    def limit(self, course: Course) -> float:
        return _ESCAPE * float(self.deadband)

    def excess(self, view: CycleView, flight: FlightState, flights: Flights) -> tuple[Array, Array]:
        """How far (km) the mean altitude of the coming revolution is above the middle, and a status."""
        times = flight.time + self.period * np.arange(_POINTS)[:, None] / _POINTS
        no_burns, stops = xp.zeros((_POINTS - 2, 3, 1)), view.stops(0, _POINTS - 1)
        arcs = flights.fly(Trajectory(flight.x, times, no_burns, stops, flight.deviations))
        total = length(flight.x[:3]) + length(arcs.states[:, :3], 1).sum(axis=0)
        return total / _POINTS - self.radius - self.altitude, arcs.failure


class _FirstHalf(Commander):
    """It leaves the size of the second burn in the schedule."""

    band: AltitudeBand
    view: CycleView

    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        band, (excess, status) = self.band, self.band.excess(self.view, estimate, flights)
        rise = xp.where(
            xp.abs(excess) > band.deadband, -excess - xp.sign(excess) * _AFTER * band.deadband, 0.0
        )
        size = rise * np.pi / (2 * band.period)
        command = Command(estimate.time, _along_track(estimate, size), status, ok_for(estimate.x))
        return command, (Intent(estimate.time, size[None]),)


class _SecondHalf(Commander):
    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        ok = xp.full(estimate.x.shape[1], Status.OK, np.int32)
        return Command(estimate.time, _along_track(estimate, schedule[0].dv[0]), ok, ok), schedule


def _along_track(flight: FlightState, size: Array) -> Vectors:
    return size * flight.x[3:] / length(flight.x[3:])
