"""A scenario without burns: it just propagates, with or without dispersions."""

import numpy as np

from gltgjax.core.status import Status
from gltgjax.dispersion.coast import Coasts, DispersedCoast
from gltgjax.dispersion.running import BATCH
from gltgjax.formats.units import END_KEYS
from gltgjax.propagation.flight import propagate
from gltgjax.results.details import Details
from gltgjax.results.dispersion import FlightDispersion
from gltgjax.results.nominal import Nominal
from gltgjax.scenario.columns import first_columns, named
from gltgjax.scenario.dispersion import errors_of
from gltgjax.scenario.dynamics import dynamics_of
from gltgjax.scenario.libration import flight_start, rotating_view
from gltgjax.scenario.solution import Failure, Flights, Sampler, Solution
from gltgjax.scenario.source import Source
from gltgjax.scenario.statistics import Columns, SampleStatistics, end_of_samples, spread_at
from gltgjax.scenario.trajectory import NominalFlight


class Coast:
    """The unpowered flight of a scenario, with its errors."""

    kind = "a scenario without maneuvers"
    parts = ("errors",)

    def __init__(self, source: Source) -> None:
        self.source, self.start, scenario = source, flight_start(source), source.scenario
        self.duration, self.tol = scenario.duration_s or 0.0, scenario.tol
        self.dynamics = dynamics_of(source, self.start, scenario.forces, self.duration, 0.0)
        self.errors = errors_of(source, self.start, self.dynamics)
        self.rotating = rotating_view(source, self.start, self.dynamics)
        self.notes = [*self.start.notes, *self.dynamics.notes]
        self._arc = (self.dynamics.force, self.start.state, self.start.t0, self.start.t0 + self.duration)

    def solve(self) -> Solution:
        """Propagate the start, and its covariance if there are errors."""
        start, flight = self.start, propagate(*self._arc, tol=self.tol, stop_at_surface=True)
        end, lowest = np.asarray(flight.state), float(flight.lowest)
        nominal = Nominal(start=start.state_at(0.0, start.center, start.state))
        if (status := Status(int(flight.status))) == Status.IMPACT:
            at = float(flight.time) - start.t0
            nominal = nominal.replace(end=start.state_at(at, self.dynamics.center_at(at), end))
        if status != Status.OK:
            return Solution(nominal, Failure("propagation", status))
        trajectory = NominalFlight(
            start, self.dynamics, np.zeros(0), np.zeros((0, 3)), self.duration, self.tol
        )
        nominal = nominal.replace(
            end=start.state_at(self.duration, self.dynamics.center_at(self.duration), end),
            lowest_km=lowest,
            eclipses=trajectory.eclipses() if self.source.scenario.eclipses else None,
        )
        if self.errors is None:
            return Solution(nominal, trajectory=trajectory, rotating=self.rotating)

        def conclude(found: SampleStatistics) -> tuple[FlightDispersion, Details]:
            spread, offsets = end_of_samples(end, found)
            return FlightDispersion(end=spread), Details(end_rtn_km=offsets)

        def flights(seed: int) -> Flights:
            fly = dispersed.sampler(seed)
            return lambda samples, progress: _columns_of(fly(samples, progress))

        dispersed = DispersedCoast(*self._arc[:3], self.duration, self.errors, self.tol)
        linear = FlightDispersion(end=spread_at(end, dispersed.deviation @ dispersed.deviation.T))
        sampler = Sampler(flights, BATCH, 0, {"end": END_KEYS}, conclude)
        return Solution(
            nominal, trajectory=trajectory, linear=linear, sampler=sampler, rotating=self.rotating
        )


def _columns_of(coasts: Coasts) -> Columns:
    ends = named(coasts.state.T, END_KEYS)
    return first_columns(coasts.status, coasts.x0.T) | ends | {"adaptive": coasts.adaptive}
