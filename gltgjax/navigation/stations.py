"""Ground stations, and those of the Deep Space Network."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from gltgjax.core.messages import suggestion
from gltgjax.environment.bodies import BODIES

EARTH = BODIES["Earth"]
USUAL_MASK = math.radians(10.0)

_FURTHEST = 100.0  # km from the equatorial radius


@dataclasses.dataclass(frozen=True)
class Station:
    """An antenna on the Earth.

    Args:
        name: Stations of one name share their errors.
        position: In the ITRF (km).
        mask: The least elevation (rad) at which it tracks, above the plane normal to the ellipsoid.

    Raises:
        ValueError: The position is not near the Earth's surface, or the mask is not an elevation.
    """

    name: str
    position: Sequence[float]
    mask: float = USUAL_MASK

    def __post_init__(self) -> None:
        position = np.asarray(self.position, float)
        if position.shape != (3,) or not abs(np.linalg.norm(position) - EARTH.radius) < _FURTHEST:
            raise ValueError(f"{self.name} must be on the Earth's surface, in km; not at {position.tolist()}")
        if not abs(self.mask) < math.pi / 2:
            raise ValueError(f"the mask of {self.name} must be an elevation in radians, not {self.mask}")
        object.__setattr__(self, "position", tuple(position.tolist()))

    @classmethod
    def geodetic(
        cls, name: str, latitude: float, longitude: float, altitude: float = 0.0, mask: float = USUAL_MASK
    ) -> "Station":
        """A station by its place on the WGS 84 ellipsoid.

        Args:
            name, mask: As for the class.
            latitude, longitude, altitude: In radians and km.

        Returns:
            The station.

        Raises:
            ValueError: The latitude is beyond a pole, as one in degrees is likely to be.
        """
        if not abs(latitude) <= math.pi / 2:
            raise ValueError(f"the latitude of {name} must be in radians, from -π/2 to π/2; not {latitude}")
        squeeze = (1 - EARTH.flattening) ** 2
        normal = EARTH.radius / math.sqrt(math.cos(latitude) ** 2 + squeeze * math.sin(latitude) ** 2)
        across = (normal + altitude) * math.cos(latitude)
        up = (squeeze * normal + altitude) * math.sin(latitude)
        return cls(name, (across * math.cos(longitude), across * math.sin(longitude), up), mask)


DSN = {
    "Goldstone": Station("DSS-14", (-2353.621420, -4641.341472, 3677.052318)),
    "Canberra": Station("DSS-43", (-4460.894917, 2682.361507, -3674.748152)),
    "Madrid": Station("DSS-63", (4849.092518, -360.180348, 4115.109251)),
}
"""The 70 m antenna of each complex, from module 301 of the DSN's handbook 810-005."""

Stations = str | Station | Sequence[str | Station]


def stations_named(given: Stations, others: Mapping[str, Station] | None = None) -> tuple[Station, ...]:
    """Each station once. A name is "DSN", that of a complex or its antenna, or one of the `others`."""
    known = {name: (station,) for name, station in DSN.items()} | {"DSN": tuple(DSN.values())}
    known |= {station.name: (station,) for station in (*DSN.values(), *(others or {}).values())}
    folded, found = {name.casefold(): station for name, station in known.items()}, list[Station]()
    for item in [given] if isinstance(given, str | Station) else given:
        if isinstance(item, Station):
            found.append(item)
        elif not isinstance(item, str):
            raise TypeError(f"a station must be a name or a Station, not {type(item).__name__}")
        elif item.casefold() in folded:
            found += folded[item.casefold()]
        else:
            advice = suggestion(item, list(known), f"the stations are {', '.join(known)}")
            raise ValueError(f"unknown station {item!r}; {advice}")
    return tuple(dict.fromkeys(found))
