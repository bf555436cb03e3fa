"""The statistics of a Monte Carlo, accumulated from its rows a block at a time, in bounded memory.

Means, sigmas and counts of burns are of the samples that are `ok`. A failed sample keeps finite columns for
what it did before it failed, so it is told by `ok` and never by NaN. Percentiles are of all samples, with
failures ranked highest. A B-plane is of every sample that reached it: without those that hit the body, its
Gaussian would be cut off just where the probability of impact is read.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gltgjax.core.drivers import host_or_jit
from gltgjax.dispersion.statistics import UpperTail
from gltgjax.results.details import Histogram, Histograms
from gltgjax.results.dispersion import (
    DeltaV,
    FlightDispersion,
    MeanAndSigma,
    MonteCarlo,
    Populations,
    StateDispersion,
)
from gltgjax.twobody.frames import rtn_axes

Columns = Mapping[str, np.ndarray]

_BINS, _FOR_BINS = 60, 20_000  # they span so many of the first samples
_KEPT_ROWS = 2000


def burn_keys(burn: int) -> list[str]:
    return [f"dv{burn}_{axis}_km_s" for axis in "xyz"]


def sigmas(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.diag(covariance), 0))


class Moments:
    """The mean and covariance of the finite columns of `values`, and of those that are merged in."""

    def __init__(self, values: np.ndarray) -> None:
        values = values.compress(np.isfinite(values).all(axis=0), axis=1)
        self.count, first = values.shape[1], values[:, :1].sum(axis=1)
        offsets = values - first[:, None]  # sums about one of the values keep their digits
        shift = offsets.sum(axis=1) / max(self.count, 1)
        offsets -= shift[:, None]
        self._mean, self._products = first + shift, np.einsum("ik,jk->ij", offsets, offsets)

    def merge(self, other: "Moments") -> None:
        gap, share = other._mean - self._mean, other.count / max(self.count + other.count, 1)
        self._products += other._products + np.outer(gap, gap) * (self.count * share)
        self._mean += share * gap
        self.count += other.count

    @property
    def mean(self) -> np.ndarray:
        return self._mean + (0 if self.count else np.nan)

    @property
    def covariance(self) -> np.ndarray:
        return self._products / (self.count - 1 if self.count > 1 else np.nan)


class Sizes(NamedTuple):
    """One delta-v in a block.

    Its `values` are infinite where a sample failed. The others have the `moments`, and so many `made` it.
    """

    values: np.ndarray
    moments: Moments
    made: int

    @classmethod
    def of(cls, sizes: np.ndarray, ok: np.ndarray) -> "Sizes":
        values = np.where(ok, sizes, np.inf)
        made = int(np.sum(ok & (sizes > 0)))
        return cls(values, Moments(values[None]), made)


class BlockStatistics(NamedTuple):
    """What `SampleStatistics` takes from a block. `sizes` are the total's, each burn's and each amount's."""

    failures: dict[str, int]
    adaptive: int
    sizes: list[Sizes]
    moments: dict[str, Moments]
    first_rows: dict[str, np.ndarray]


class DeltaVStatistics:
    """The statistics of one delta-v. A failed sample counts against the percentile, and not in the mean."""

    def __init__(self, samples: int) -> None:
        self._tail, self._moments, self.made = UpperTail(samples), Moments(np.zeros((1, 0))), 0
        self._first, self._counts = np.zeros(0), np.zeros(_BINS, int)

    def add(self, sizes: Sizes) -> None:
        self._tail.add(sizes.values)
        self._moments.merge(sizes.moments)
        self.made += sizes.made
        sound = sizes.values[np.isfinite(sizes.values)]
        if len(self._first) < _FOR_BINS:  # so that the bins do not depend on how the blocks are cut
            self._first, sound = np.split(np.concatenate([self._first, sound]), [_FOR_BINS])
        if sound.size:
            self._counts += self._binned(sound)

    @property
    def count(self) -> int:
        """The number of samples that did not fail."""
        return self._moments.count

    def figures(self) -> tuple[float, float, float, np.ndarray]:
        """The mean, the sigma, the 99th percentile and the 95 % interval of that."""
        percentile, *interval = self._tail.result()
        return self._moments.mean[0], sigmas(self._moments.covariance)[0], percentile, np.array(interval)

    def result(self) -> DeltaV:
        mean, sigma, dv99, interval = self.figures()
        return DeltaV(dv_mean_km_s=mean, dv_sigma_km_s=sigma, dv99_km_s=dv99, dv99_interval_km_s=interval)

    def histogram(self) -> Histogram:
        if not self._first.size:
            return Histogram(edges_km_s=np.zeros(0), counts=np.zeros(0, int))
        return Histogram(edges_km_s=self._edges(), counts=self._counts + self._binned(self._first))

    def _edges(self) -> np.ndarray:
        low, high = self._first.min(), self._first.max()
        room = 0.2 * (high - low) + 1e-12
        return np.linspace(max(low - room, 0), high + room, _BINS + 1)

    def _binned(self, sizes: np.ndarray) -> np.ndarray:
        low, high = self._edges()[[0, -1]]
        bins = ((sizes - low) * (_BINS / (high - low))).clip(0, _BINS - 1)
        return np.bincount(bins.astype(int), minlength=_BINS)


class SampleStatistics:
    """The failures, each delta-v, and the moments and first rows of `groups` of columns.

    A group is of the samples that did not fail, but one that is named in `b_planes` is of all that reached
    that plane. The first rows are NaN for the samples that are left out. A group may also name columns that
    are `derived` from the stored ones. `amounts` are more columns that are summed up as a delta-v is; each is
    NaN where its flight failed.
    """

    def __init__(
        self,
        samples: int,
        burns: int,
        groups: Mapping[str, Sequence[str]],
        derived: Callable[[Columns], Columns] | None = None,
        b_planes: Collection[str] = (),
        amounts: Sequence[str] = (),
    ) -> None:
        self.samples, self.failures, self.adaptive = samples, Counter[str](), 0
        self._groups, self._derived, self._b_planes = groups, derived, b_planes
        self.total, self.burns = DeltaVStatistics(samples), [DeltaVStatistics(samples) for _ in range(burns)]
        self.amounts = {key: DeltaVStatistics(samples) for key in amounts}
        self.moments = {name: Moments(np.zeros((len(columns), 0))) for name, columns in groups.items()}
        self.first_rows = {name: np.zeros((0, len(columns))) for name, columns in groups.items()}

    def of_block(self, columns: Columns) -> BlockStatistics:
        """The greater part of the work, which changes nothing here, so that many threads can do it."""
        if self._derived:
            columns = {**columns, **self._derived(columns)}
        ok = columns["ok"]
        names, counts = np.unique(columns["status"][~ok], return_counts=True)
        numbers = range(1, len(self.burns) + 1)
        burns = [np.sqrt(sum(columns[key] ** 2 for key in burn_keys(number))) for number in numbers]
        columns = defaultdict(lambda: np.full(len(ok), np.nan), columns)  # an earlier release stored fewer
        values = {name: np.stack([columns[key] for key in group]) for name, group in self._groups.items()}
        for name in values.keys() - self._b_planes:
            values[name][:, ~ok] = np.nan
        sizes = [Sizes.of(np.asarray(own), ok) for own in (columns["dv_total_km_s"], *burns)]
        return BlockStatistics(
            dict(zip(map(str, names), map(int, counts), strict=True)),
            int(np.sum(columns.get("adaptive", 0))),
            sizes + [Sizes.of(columns[key], np.isfinite(columns[key])) for key in self.amounts],
            {name: Moments(own) for name, own in values.items()},
            {name: own[:, :_KEPT_ROWS].T.copy() for name, own in values.items()},
        )

    def add(self, block: BlockStatistics) -> None:
        """Take in the next block, in the order of the samples."""
        self.failures.update(block.failures)
        self.adaptive += block.adaptive
        for delta_v, sizes in zip(
            (self.total, *self.burns, *self.amounts.values()), block.sizes, strict=True
        ):
            delta_v.add(sizes)
        for name, kept in self.first_rows.items():
            self.moments[name].merge(block.moments[name])
            self.first_rows[name] = np.concatenate([kept, block.first_rows[name][: _KEPT_ROWS - len(kept)]])

    def spread(self, name: str) -> MeanAndSigma:
        """The `mean` and `sigma` of a group of one column, and how many `samples` they are of.

        That count leaves out failures, and samples that lack the figure, as a hyperbola lacks a period.
        """
        moments = self.moments[name]
        return MeanAndSigma(mean=moments.mean[0], sigma=sigmas(moments.covariance)[0], samples=moments.count)

    def histograms(self) -> Histograms:
        return Histograms(total=self.total.histogram(), maneuvers=[burn.histogram() for burn in self.burns])

    def result(self, dispersion: FlightDispersion, seed: int | None = None) -> MonteCarlo:
        """The counts and the total delta-v, with the `dispersion` that was concluded from the rest."""
        return MonteCarlo(
            samples=self.samples,
            failed=self.failures.total(),
            failures=self.failures,
            seed=seed,
            adaptive=self.adaptive,
            populations=Populations(),
            **dict(dispersion) | dict(self.total.result()),
        )


@host_or_jit
def spread_at(end: np.ndarray, covariance: np.ndarray, mean: np.ndarray | None = None) -> StateDispersion:
    """The dispersion about the nominal state `end`."""
    rotation = np.kron(np.eye(2), rtn_axes(end))
    local = sigmas(rotation @ covariance @ rotation.T)
    return StateDispersion(
        covariance=covariance, position_sigma_rtn_km=local[:3], velocity_sigma_rtn_km_s=local[3:], mean=mean
    )


@host_or_jit
def end_of_samples(end: np.ndarray, found: SampleStatistics) -> tuple[StateDispersion, np.ndarray]:
    """The dispersion of the group "end" about the nominal, and its first positions in that one's RTN axes."""
    moments, offsets = found.moments["end"], (found.first_rows["end"] - end)[:, :3]
    return spread_at(end, moments.covariance, moments.mean), offsets @ rtn_axes(end).T
