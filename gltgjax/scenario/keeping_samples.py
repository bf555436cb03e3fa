"""The stored columns of station-keeping, and the statistics that are concluded from them.

A row has the same few columns however many cycles there are. Any sample's burns can be had by replaying it.
"""

from collections.abc import Callable

import jax
import numpy as np

from gltgjax.core.status import Status
from gltgjax.environment.bodies import YEAR
from gltgjax.formats.units import END_KEYS
from gltgjax.keeping.samples import KeptSamples
from gltgjax.keeping.station_keeping import StationKeeping
from gltgjax.results.details import Details, KeptHistory
from gltgjax.results.dispersion import DeltaV, FlightDispersion, KeepingDispersion, MeanAndSigma
from gltgjax.results.summary import ReplayedBurn, ReplayedSample
from gltgjax.scenario.columns import first_columns, first_row, named
from gltgjax.scenario.solution import Flights, Sampler
from gltgjax.scenario.statistics import Columns, SampleStatistics

_MOST_SPANS = 24
_LARGEST = "largest_distance_km"


class SampledKeeping:
    """The Monte Carlo of some `keeping`. `propellant` gives the mass that a delta-v takes."""

    def __init__(self, keeping: StationKeeping, propellant: Callable[[float], float]) -> None:
        self.keeping, self.propellant, self.kinds = keeping, propellant, keeping.keeper.rule.kinds
        cycles = len(keeping.times) - 1
        self.spans = np.array_split(np.arange(cycles), min(cycles, _MOST_SPANS))
        self.span_keys = [f"distance{number}_km" for number in range(1, len(self.spans) + 1)]
        self.kind_keys = [f"dv_{kind}_km_s" for kind in self.kinds]

    def sampler(self) -> Sampler:
        return Sampler(
            self._flights,
            self.keeping.block,
            burns=0,
            groups={"burns": ["burns"], "lateness": ["lateness_s"]},
            conclude=self._conclude,
            detailed=self._replay,
            derived=lambda columns: {"burns": columns["burns_made"].astype(float)},
            amounts=[_LARGEST, *self.kind_keys, *self.span_keys],
        )

    def _flights(self, seed: int) -> Flights:
        fly = self.keeping.sampler(seed)
        return lambda samples, progress: self._columns(fly(samples, progress))

    def _columns(self, samples: KeptSamples) -> Columns:
        """What a failed sample did not complete is NaN."""
        ok, distances = np.asarray(samples.ok), np.asarray(samples.distances)
        by_kind = np.where(ok[:, None], np.linalg.norm(samples.dv, axis=-1).sum(axis=1), np.nan)
        within = np.where(distances <= self.keeping.keeper.limit, distances, np.nan).astype(np.float32)
        return {
            **first_columns(samples.status, samples.x0, samples.dv_total),
            **dict(zip(self.kind_keys, by_kind.T, strict=False)),
            "burns_made": np.asarray(samples.burns_made),
            "end_s": np.asarray(samples.end_time),
            **named(samples.state, END_KEYS),
            "lateness_s": np.asarray(samples.lateness[:, -1]),
            _LARGEST: np.where(ok, distances.max(axis=1), np.nan),
            **{
                key: within[:, span].max(axis=1) for key, span in zip(self.span_keys, self.spans, strict=True)
            },
        }

    def _replay(self, sample: int, seed: int) -> ReplayedSample:
        flown = jax.device_get(self.keeping.replay(sample, seed))
        burns = [
            ReplayedBurn(
                name=f"Cycle {cycle + 1}" + (f", {self.kinds[burn].replace('_', '-')}" if self.kinds else ""),
                at_s=flown.times[0, cycle, burn],
                commanded_km_s=flown.commanded[0, cycle, burn],
                dv_km_s=flown.dv[0, cycle, burn],
            )
            for cycle, burn in np.argwhere(np.linalg.norm(flown.dv[0], axis=-1) > 0)
        ]
        return ReplayedSample(sample=sample, seed=seed, maneuvers=burns, **first_row(self._columns(flown)))

    def _conclude(self, found: SampleStatistics) -> tuple[FlightDispersion, Details]:
        times, total = self.keeping.times, found.total.result()
        years = (times[-1] - times[0]) / YEAR
        parts = zip(self.kinds, (found.amounts[key].result() for key in self.kind_keys), strict=True)
        mean, sigma, most, _ = found.amounts[_LARGEST].figures()
        dispersion = KeepingDispersion(
            per_year=_per_year(total, years),
            parts_per_year={kind: _per_year(dv, years) for kind, dv in parts} or None,
            burns_made=found.spread("burns"),
            largest_distance_km=MeanAndSigma(mean=mean, sigma=sigma),
            largest_distance99_km=most,
            lateness_s=found.spread("lateness"),
            share_escaped=found.failures[Status.ESCAPED.name.lower()] / found.samples,
        )
        spans = [found.amounts[key] for key in self.span_keys]
        means, _, percentiles, _ = zip(*(span.figures() for span in spans), strict=True)
        history = KeptHistory(
            at_s=times[[span[-1] + 1 for span in self.spans]],
            mean_km=means,
            distance99_km=percentiles,
            lost=1 - np.array([span.count for span in spans]) / found.samples,
            burns_made=found.first_rows["burns"][:, 0],
        )
        mass = self.propellant(total.dv99_km_s or 0.0)
        return (
            FlightDispersion(station_keeping=dispersion, propellant99_kg=mass),
            Details(histograms=found.histograms(), kept_samples=history),
        )


def _per_year(dv: DeltaV, years: float) -> DeltaV:
    return DeltaV(**{key: value / years for key, value in dv})
