"""The random numbers of station-keeping, which are drawn a cycle at a time."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Float, Int

from gltgjax.core.backend import Array, xp
from gltgjax.dispersion.draws import Seed, normals
from gltgjax.keeping.cycles import MOST_CYCLES

STREAMS = "start", "parameters", "knowledge", "execution", "missed", "unloading", "unknowns", "tracking"
"""Each source of error has its own, so that adding one leaves the others' numbers as they were."""


class Noise(eqx.Module):
    """Standard normal numbers for the samples with these `numbers`."""

    numbers: Int[Array, " samples"]

    @abc.abstractmethod
    def draw(self, stream: str, count: int, cycle: Any = 0) -> Float[Array, "count samples"]:
        """So many for each sample, of one of the `STREAMS`, for a `cycle` that may be traced."""


class Seeded(Noise):
    """Those of a `seed`, each times its sample's `width`."""

    seed: Seed
    width: Float[Array, " samples"]

    def draw(self, stream: str, count: int, cycle: Any = 0) -> Float[Array, "count samples"]:
        if not count:
            return xp.zeros((0, len(self.numbers)))
        counters = self.numbers * MOST_CYCLES + cycle
        return self.width * normals(self.seed, [(STREAMS.index(stream), count)], counters)[0]


class Tabulated(Noise):
    """Those in some `tables`, by stream. A stream that has none gives zeros."""

    tables: dict[str, Float[Array, "cycles count samples"]]

    def draw(self, stream: str, count: int, cycle: Any = 0) -> Float[Array, "count samples"]:
        if stream not in self.tables:
            return xp.zeros((count, len(self.numbers)))
        return xp.asarray(self.tables[stream])[cycle]
