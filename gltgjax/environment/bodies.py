"""The bodies that can be named, and physical constants."""

import difflib
from dataclasses import dataclass

AU = 149597870.7  # km
LIGHT_SPEED = 299792458.0  # m/s
SOLAR_FLUX = 1361.0  # W/m² at 1 au
STANDARD_GRAVITY = 0.00980665  # km/s²
OBLIQUITY = 0.40909280422232897  # rad; between the equator and the ecliptic of J2000
DAY = 86400.0  # s


@dataclass(frozen=True)
class Body:
    """A body of the solar system. A planet beyond the Earth stands for its whole system.

    `mu` (km³/s²) is that of DE440. `radius` (km) is equatorial; it and `flattening` are those of
    WGS 84 for the Earth and of the IAU for the rest. `spin` is in rad/s.
    """

    name: str
    naif_id: int
    mu: float
    radius: float
    flattening: float = 0.0
    spin: float = 0.0


BODIES = {
    body.name: body
    for body in (
        Body("Sun", 10, 132712440041.27942, 695700.0),
        Body("Mercury", 1, 22031.868551, 2440.53),
        Body("Venus", 2, 324858.592, 6051.8),
        Body("Earth", 399, 398600.435507, 6378.137, 1 / 298.257223563, 7.292115e-5),
        Body("Moon", 301, 4902.800118, 1737.4),
        Body("Mars", 4, 42828.375816, 3396.19, 1 - 3376.2 / 3396.19, 7.088218e-5),
        Body("Jupiter", 5, 126712764.1, 71492.0, 1 - 66854 / 71492),
        Body("Saturn", 6, 37940584.8418, 60268.0, 1 - 54364 / 60268),
        Body("Uranus", 7, 5794556.4, 25559.0, 1 - 24973 / 25559),
        Body("Neptune", 8, 6836527.10058, 24764.0, 1 - 24341 / 24764),
        Body("Pluto", 9, 975.5, 1188.3),
    )
}


def body(name: str) -> Body:
    """The body called `name`, in any letter case."""
    key = name.strip().capitalize()
    if key not in BODIES:
        close = difflib.get_close_matches(key, BODIES, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the known ones are {', '.join(BODIES)}"
        raise ValueError(f"unknown body {name!r}; {hint}")
    return BODIES[key]
