"""The pairs of bodies that a scenario names: their three-body problem, rotating axes and periodic orbits."""

import functools
from typing import NamedTuple

import numpy as np

from gltgjax.core.messages import within
from gltgjax.environment.bodies import EMB, Body
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.environment.rotating import RotatingFrame
from gltgjax.forces.three_body import ThreeBody, orbiting_pair
from gltgjax.libration.periodic import PeriodicOrbit, periodic_orbit
from gltgjax.scenario.bodies import pulling
from gltgjax.scenario.schema.libration import OrbitTable
from gltgjax.scenario.source import Source


class System(NamedTuple):
    """Two bodies that circle each other. Beside the Sun, the `smaller` is the Earth-Moon barycentre."""

    larger: str
    smaller: str

    @classmethod
    def named(cls, name: str) -> "System":
        """From a name that the schema has checked, such as "Sun-Earth"."""
        return cls(*orbiting_pair(*name.split("-")))

    @property
    def home(self) -> str:
        """The usual centre of a flight near the smaller body."""
        return "Earth" if self.smaller == EMB else self.smaller

    @property
    def barycenter(self) -> str:
        """What results call the origin of the circular problem."""
        return f"{self.larger}-{self.home} rotating barycenter"

    @property
    def problem(self) -> ThreeBody:
        return ThreeBody.of(self.larger, self.smaller)

    @property
    def smaller_state(self) -> np.ndarray:
        """That of the smaller body in the circular problem."""
        return np.pad(np.asarray(self.problem.frame.origin), (0, 3))

    def frame(self, source: Source, centers: list[Body], start: float, end: float) -> RotatingFrame:
        """The rotating axes between two dates, about the first of `centers`; they can move to the others."""
        path = source.kernels(source.scenario.forces)
        ephemeris = Ephemeris.load([*self, *centers], start, end, center=centers[0], path=path)
        return RotatingFrame(ephemeris, self.larger, self.smaller)

    def check_gravity(self, bodies: dict[str, Body], key: str) -> None:
        """Raise `ValueError` unless all of this system is among the `bodies` that pull."""
        for name in (self.larger, self.home, *(["Moon"] if self.smaller == EMB else [])):
            pulling(name, bodies, key)


@functools.lru_cache(maxsize=8)
def periodic_orbit_of(table: OrbitTable, key: str) -> PeriodicOrbit:
    """The periodic orbit that the table at `key` asks for."""
    chosen = table.by_stem("resonance", "period_s", "size_km", "jacobi")
    with within(key):
        return periodic_orbit(System.named(table.system).problem, table.family, **chosen)
