"""What solving any kind of scenario gives: its nominal result, and the means to sample its errors."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from gltgjax.dispersion.campaign import Campaign
from gltgjax.dispersion.running import BATCH
from gltgjax.scenario.columns import first_row
from gltgjax.scenario.results import Dispersion, Failure, Nominal, Replay
from gltgjax.scenario.statistics import Columns, SampleStatistics
from gltgjax.scenario.trajectory import NominalFlight
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.thrust.plan import ThrustPlan

BLOCK = BATCH
"""The `block` of samples that are flown on a mesh."""

Flights = Callable[[range, Callable[[int], None] | None], Columns]
"""Flies a range of samples and returns their columns, calling back with each count that it finishes."""


class Sampler(NamedTuple):
    """The Monte Carlo of a solved scenario.

    Attributes:
        flights: From a seed to the function that flies its samples, which several threads may call at once.
        block: The most samples that a CPU core flies, and stores, at a time.
        burns, groups, derived, b_planes: What `SampleStatistics` is to gather.
        conclude: From those statistics to the dispersion, and the data for its plots.
        detailed: Flies one sample of a seed in more detail than its columns give.
    """

    flights: Callable[[int], Flights]
    block: int
    burns: int
    groups: Mapping[str, list[str]]
    conclude: Callable[[SampleStatistics], tuple[Dispersion, dict[str, Any]]]
    detailed: Callable[[int, int], Replay] | None = None
    derived: Callable[[Columns], Columns] | None = None
    b_planes: Collection[str] = ()

    def statistics(self, samples: int) -> SampleStatistics:
        """Empty statistics for so many samples."""
        return SampleStatistics(samples, self.burns, self.groups, self.derived, self.b_planes)

    def replay(self, sample: int, seed: int) -> Replay:
        """One sample, flown alone."""
        if self.detailed:
            return self.detailed(sample, seed)
        return Replay(sample, seed, first_row(self.flights(seed)(range(sample, sample + 1), None)))


class Solution(NamedTuple):
    """A solved scenario, or as much of it as came before its `failure`. `steering` is by guidance cycle."""

    nominal: Nominal
    failure: Failure | None = None
    plan: Plan | ThrustPlan | None = None
    trajectory: NominalFlight | None = None
    steering: Columns | None = None
    campaign: Campaign | None = None
    sampler: Sampler | None = None
