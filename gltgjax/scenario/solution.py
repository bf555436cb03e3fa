"""What solving any kind of scenario gives: its nominal result, and the means to sample its errors."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Literal, NamedTuple

from gltgjax.core.status import Status
from gltgjax.dispersion.campaign import Campaign
from gltgjax.results.details import Details
from gltgjax.results.dispersion import FlightDispersion
from gltgjax.results.nominal import Nominal
from gltgjax.results.summary import ReplayedSample
from gltgjax.scenario.columns import first_row
from gltgjax.scenario.rotating_paths import RotatingView
from gltgjax.scenario.statistics import Columns, SampleStatistics
from gltgjax.scenario.trajectory import NominalFlight
from gltgjax.targeting.plan import Plan
from gltgjax.thrust.plan import ThrustPlan

Flights = Callable[[range, Callable[[int], None] | None], Columns]
"""Flies a range of samples and returns their columns, calling back with each count that it finishes."""


class Sampler(NamedTuple):
    """The Monte Carlo of a solved scenario.

    Attributes:
        flights: From a seed to the function that flies its samples, which several threads may call at once.
        block: The most samples that a CPU core flies, and stores, at a time.
        burns, groups, derived, b_planes, amounts: What `SampleStatistics` is to gather.
        conclude: From those statistics to the dispersion, and the data for its plots.
        detailed: Flies one sample of a seed in more detail than its columns give.
    """

    flights: Callable[[int], Flights]
    block: int
    burns: int
    groups: Mapping[str, list[str]]
    conclude: Callable[[SampleStatistics], tuple[FlightDispersion, Details]]
    detailed: Callable[[int, int], ReplayedSample] | None = None
    derived: Callable[[Columns], Columns] | None = None
    b_planes: Collection[str] = ()
    amounts: Sequence[str] = ()

    def statistics(self, samples: int) -> SampleStatistics:
        """Empty statistics for so many samples."""
        return SampleStatistics(samples, self.burns, self.groups, self.derived, self.b_planes, self.amounts)

    def replay(self, sample: int, seed: int) -> ReplayedSample:
        """One sample, flown alone."""
        if self.detailed:
            return self.detailed(sample, seed)
        columns = self.flights(seed)(range(sample, sample + 1), None)
        return ReplayedSample(sample=sample, seed=seed, **first_row(columns))


class Failure(NamedTuple):
    """Why there is no solution. `impact_radius_km` is given if the aim point lies within it.

    `number` is that of the target at fault, from 0, or of the burn whose event never comes or whose aim
    point is an impact. `limits` are those that the nearest design of an optimisation breaks.
    """

    step: Literal[
        "targeting",
        "aim",
        "thrust",
        "propellant",
        "event",
        "flyby",
        "arrival",
        "guidance",
        "propagation",
        "launch",
        "optimization",
        "keeping",
    ]
    status: Status
    at_s: float = math.nan
    lowest_km: float = math.nan
    impact_radius_km: float | None = None
    number: int = -1
    limits: Sequence[str] = ()


class Solution(NamedTuple):
    """A solved scenario, or as much of it as came before its `failure`.

    `details` are the data for plots that solving gave, besides those of the `plan` and the `trajectory`.
    """

    nominal: Nominal
    failure: Failure | None = None
    plan: Plan | ThrustPlan | None = None
    trajectory: NominalFlight | None = None
    details: Details = Details()
    linear: FlightDispersion | None = None
    campaign: Campaign | None = None
    sampler: Sampler | None = None
    rotating: RotatingView | None = None
