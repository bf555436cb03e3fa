"""The statistics of a Monte Carlo, accumulated from its rows a block at a time, in bounded memory."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gltgjax.core.programs import host_or_jit
from gltgjax.scenario.results import DeltaV, StateDispersion
from gltgjax.twobody.frames import rtn_axes
from gltgjax.uncertainty.statistics import UpperTail

Columns = Mapping[str, np.ndarray]

_BINS = 60
_KEPT_ROWS = 2000


def burn_keys(burn: int) -> list[str]:
    return [f"dv{burn}_{axis}_km_s" for axis in "xyz"]


def sigmas(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.diag(covariance), 0))


class Moments:
    """The mean and covariance of the finite rows that are added."""

    def __init__(self, size: int) -> None:
        self.count, self._origin = 0, np.zeros(size)
        self._sum, self._products = np.zeros(size), np.zeros((size, size))

    def add(self, rows: np.ndarray) -> None:
        rows = rows[np.isfinite(rows).all(axis=1)]
        if len(rows) and not self.count:
            self._origin = rows[0]  # sums about a point among the rows keep their digits
        rows = rows - self._origin
        self.count += len(rows)
        self._sum += rows.sum(axis=0)
        self._products += np.einsum("ki,kj->ij", rows, rows)

    @property
    def mean(self) -> np.ndarray:
        return self._origin + self._sum / (self.count or np.nan)

    @property
    def covariance(self) -> np.ndarray:
        spread = self._products - np.outer(self._sum, self._sum) / (self.count or np.nan)
        return spread / (self.count - 1 if self.count > 1 else np.nan)


class DeltaVStatistics:
    """The statistics of one delta-v. A failed sample counts against the percentile, and not in the mean."""

    def __init__(self, samples: int) -> None:
        self._tail, self._moments, self.made = UpperTail(samples), Moments(1), 0
        self._edges, self._counts = np.zeros(0), np.zeros(_BINS, int)

    def add(self, sizes: np.ndarray, ok: np.ndarray) -> None:
        self._tail.add(np.where(ok, sizes, np.inf))
        self._moments.add(sizes[ok, None])
        self.made += int(np.sum(sizes > 0))  # one that goes on to hit the body has still burned
        if ok.any():
            if not self._edges.size:
                low, high = sizes[ok].min(), sizes[ok].max()
                room = 0.2 * (high - low) + 1e-12
                self._edges = np.linspace(max(low - room, 0), high + room, _BINS + 1)
            self._counts += np.histogram(np.clip(sizes[ok], *self._edges[[0, -1]]), self._edges)[0]

    def result(self) -> DeltaV:
        dv99, *interval = self._tail.result()
        return DeltaV(self._moments.mean[0], sigmas(self._moments.covariance)[0], dv99, interval)

    def histogram(self) -> dict[str, Any]:
        """The end bins also hold what lies beyond them."""
        return {"edges_km_s": self._edges, "counts": self._counts[: max(len(self._edges) - 1, 0)]}


class SampleStatistics:
    """The failures, each delta-v, and the moments and first rows of `groups` of columns."""

    def __init__(self, samples: int, burns: int, groups: Mapping[str, Sequence[str]]) -> None:
        self.samples, self.failures, self._groups = samples, Counter[str](), groups
        self.adaptive = 0
        self.total, self.burns = DeltaVStatistics(samples), [DeltaVStatistics(samples) for _ in range(burns)]
        self.moments = {name: Moments(len(columns)) for name, columns in groups.items()}
        self.first_rows = {name: np.zeros((0, len(columns))) for name, columns in groups.items()}

    def add(self, columns: Columns) -> None:
        ok = columns["ok"]
        names, counts = np.unique(columns["status"][~ok], return_counts=True)
        self.failures.update(dict(zip(map(str, names), map(int, counts), strict=True)))
        self.adaptive += int(np.sum(columns.get("adaptive", 0)))
        self.total.add(columns["dv_total_km_s"], ok)
        for number, burn in enumerate(self.burns, 1):
            burn.add(np.sqrt(sum(columns[key] ** 2 for key in burn_keys(number))), ok)
        for name, group in self._groups.items():
            rows, kept = np.column_stack([columns[key] for key in group]), self.first_rows[name]
            self.moments[name].add(rows)
            self.first_rows[name] = np.concatenate([kept, rows[: _KEPT_ROWS - len(kept)]])


@host_or_jit
def spread_at(end: np.ndarray, covariance: np.ndarray, mean: np.ndarray | None = None) -> StateDispersion:
    """The dispersion about the nominal state `end`."""
    rotation = np.kron(np.eye(2), rtn_axes(end))
    local = sigmas(rotation @ covariance @ rotation.T)
    return StateDispersion(covariance, local[:3], local[3:], mean)


@host_or_jit
def end_of_samples(end: np.ndarray, found: SampleStatistics) -> tuple[StateDispersion, np.ndarray]:
    """The dispersion of the group "end" about the nominal, and its first positions in that one's RTN axes."""
    moments, offsets = found.moments["end"], (found.first_rows["end"] - end)[:, :3]
    return spread_at(end, moments.covariance, moments.mean), offsets @ rtn_axes(end).T
