"""A scenario without burns: it just propagates, with or without dispersions."""

from typing import Any

import numpy as np

from gltgjax.core.status import Status
from gltgjax.dispersion.coast import Coasts, DispersedCoast
from gltgjax.formats.units import END_KEYS
from gltgjax.propagation.flight import propagate
from gltgjax.scenario.columns import first_columns, named
from gltgjax.scenario.dispersion import errors_of
from gltgjax.scenario.dynamics import dynamics_of
from gltgjax.scenario.initial import start_of
from gltgjax.scenario.results import CoastDispersion, Failure, Nominal
from gltgjax.scenario.solution import BLOCK, Flights, Sampler, Solution
from gltgjax.scenario.source import Source
from gltgjax.scenario.statistics import Columns, SampleStatistics, end_of_samples, spread_at
from gltgjax.scenario.trajectory import NominalFlight


class Coast:
    """The unpowered flight of a scenario, with its errors."""

    def __init__(self, source: Source) -> None:
        self.source, self.start, scenario = source, start_of(source), source.scenario
        self.duration, self.tol = scenario.duration_s or 0.0, scenario.tol
        self.dynamics = dynamics_of(source, self.start, scenario.forces, self.duration, 0.0)
        self.errors = errors_of(scenario, self.start, self.dynamics)
        self.notes = [*self.start.notes, *self.dynamics.notes]
        self._arc = (self.dynamics.force, self.start.state, self.start.t0, self.start.t0 + self.duration)

    def solve(self) -> Solution:
        """Propagate the start, and its covariance if there are errors."""
        start, flight = self.start, propagate(*self._arc, tol=self.tol, stop_at_surface=True)
        end, lowest = np.asarray(flight.state), float(flight.lowest)
        nominal = Nominal(start=start.state_at(0.0, start.center, start.state))
        if (status := Status(int(flight.status))) == Status.IMPACT:
            at = float(flight.time) - start.t0
            nominal = nominal._replace(end=start.state_at(at, self.dynamics.center_at(at), end))
        if status != Status.OK:
            return Solution(nominal, Failure("propagation", status))
        trajectory = NominalFlight(
            start, self.dynamics, np.zeros(0), np.zeros((0, 3)), self.duration, self.tol
        )
        nominal = nominal._replace(
            end=start.state_at(self.duration, self.dynamics.center_at(self.duration), end),
            lowest_km=lowest,
            eclipses=trajectory.eclipses() if self.source.scenario.eclipses else None,
        )
        if self.errors is None:
            return Solution(nominal, trajectory=trajectory)

        def conclude(found: SampleStatistics) -> tuple[CoastDispersion, dict[str, Any]]:
            spread, offsets = end_of_samples(end, found)
            return CoastDispersion(spread), {"end_rtn_km": offsets}

        def flights(seed: int) -> Flights:
            fly = dispersed.sampler(seed)
            return lambda samples, progress: _columns_of(fly(samples, progress))

        dispersed = DispersedCoast(*self._arc[:3], self.duration, self.errors, self.tol)
        nominal = nominal._replace(
            linear=CoastDispersion(spread_at(end, dispersed.deviation @ dispersed.deviation.T))
        )
        sampler = Sampler(flights, BLOCK, 0, {"end": END_KEYS}, conclude)
        return Solution(nominal, trajectory=trajectory, sampler=sampler)


def _columns_of(coasts: Coasts) -> Columns:
    ends = named(coasts.state.T, END_KEYS)
    return first_columns(coasts.status, coasts.x0.T) | ends | {"adaptive": coasts.adaptive}
