"""The bodies that can be named, and physical constants."""

import math
import re
from dataclasses import dataclass

from gltgjax.core.messages import suggestion

AU = 149597870.7  # km
LIGHT_SPEED = 299792458.0  # m/s
SOLAR_FLUX = 1361.0  # W/m² at 1 au
STANDARD_GRAVITY = 0.00980665  # km/s²; a specific impulse (s) times this is the exhaust speed
OBLIQUITY = 0.40909280422232897  # rad; between the equator and the ecliptic of J2000
ECLIPTIC_POLE = (0.0, -math.sin(OBLIQUITY), math.cos(OBLIQUITY))
DAY = 86400.0  # s
YEAR = 365.25 * DAY

_DEGREE_A_DAY = math.radians(1) / DAY


@dataclass(frozen=True)
class Body:
    """The constants of a body of the solar system, as `body` returns them.

    A planet beyond the Earth stands for its whole system: its `mu` includes its moons, and its `naif_id`
    is that of their barycentre.

    Attributes:
        name: Its proper name, such as "Mars".
        naif_id: Its number in SPK files.
        mu: The gravitational parameter (km³/s²), from DE440.
        radius: The equatorial radius (km): of WGS 84 for the Earth, and of the IAU for the rest.
        flattening: One minus the ratio of the polar to the equatorial radius, from the same source.
        spin: The rate of rotation (rad/s) about the IAU's north pole; negative if it is retrograde.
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
        Body("Sun", 10, 132712440041.27942, 695700.0, 0.0, 14.1844 * _DEGREE_A_DAY),
        Body("Mercury", 1, 22031.868551, 2440.53, 1 - 2438.26 / 2440.53, 6.1385108 * _DEGREE_A_DAY),
        Body("Venus", 2, 324858.592, 6051.8, 0.0, -1.4813688 * _DEGREE_A_DAY),
        Body("Earth", 399, 398600.435507, 6378.137, 1 / 298.257223563, 7.292115e-5),
        Body("Moon", 301, 4902.800118, 1737.4, 0.0, 13.17635815 * _DEGREE_A_DAY),
        Body("Mars", 4, 42828.375816, 3396.19, 1 - 3376.2 / 3396.19, 7.088218e-5),
        Body("Jupiter", 5, 126712764.1, 71492.0, 1 - 66854 / 71492, 870.536 * _DEGREE_A_DAY),
        Body("Saturn", 6, 37940584.8418, 60268.0, 1 - 54364 / 60268, 810.7939024 * _DEGREE_A_DAY),
        Body("Uranus", 7, 5794556.4, 25559.0, 1 - 24973 / 25559, -501.1600928 * _DEGREE_A_DAY),
        Body("Neptune", 8, 6836527.10058, 24764.0, 1 - 24341 / 24764, 541.1397757 * _DEGREE_A_DAY),
        Body("Pluto", 9, 975.5, 1188.3, 0.0, 56.3625225 * _DEGREE_A_DAY),
    )
}
SSB, EMB = "Solar System Barycenter", "Earth-Moon Barycenter"
BARYCENTERS = {SSB: 0, EMB: 3}
"""The NAIF ids of the centres that are not bodies."""

_IDS = {name: known.naif_id for name, known in BODIES.items()} | BARYCENTERS
_SPELLINGS = {
    **{spelling: name for name, number in _IDS.items() for spelling in (name.upper(), str(number))},
    **{f"{name.upper()} BARYCENTER": name for name, number in _IDS.items() if 0 < number < 10},
    "SSB": SSB,
    "EMB": EMB,
    "EARTH BARYCENTER": EMB,
    "EARTH MOON BARYCENTER": EMB,
    "LUNA": "Moon",
    "199": "Mercury",
    "299": "Venus",
}


def identify(name: str | int) -> str | int:
    """The one identity of a body or barycentre that is given by name, NAIF id or CCSDS spelling.

    Letter case does not matter: 399, "399" and "EARTH" are all "Earth".

    Returns:
        A key of `BODIES` or `BARYCENTERS`, or else the NAIF id, which a user's SPK file may hold.

    Raises:
        ValueError: `name` is neither a known name nor a whole number.
    """
    text = name.strip() if isinstance(name, str) else str(int(name))
    if re.fullmatch(r"-?\d+", text):
        return _SPELLINGS.get(text, int(text))
    key = re.sub(r"[-_\s]+", " ", text.upper()).replace("CENTRE", "CENTER")
    if key not in _SPELLINGS:
        hint = suggestion(text, _IDS, f"the known ones are {', '.join(BODIES)}")
        raise ValueError(f"unknown body {name!r}; {hint}")
    return _SPELLINGS[key]


def built_in(name: str | int) -> str | None:
    """The key of `BODIES` or `BARYCENTERS` that `name` stands for, if there is one."""
    try:
        key = identify(name)
    except ValueError:
        return None
    return key if isinstance(key, str) else None


def naif_id(name: str | int) -> int:
    """The NAIF id of anything that `identify` accepts."""
    key = identify(name)
    return key if isinstance(key, int) else _IDS[key]


def body(name: str | int) -> Body:
    """The constants of the Sun, a planet, the Moon or Pluto, as in `body("Mars").mu`.

    Scenarios and forces use these unless they are given others.

    Args:
        name: Its name in any letter case, its NAIF id, or its spelling in a CCSDS file.

    Returns:
        Its gravitational parameter, radius, flattening and rate of rotation, as Python floats.

    Raises:
        ValueError: The body is unknown, or is a barycentre.
    """
    key = identify(name)
    if isinstance(key, int) or key in BARYCENTERS:
        what = f"NAIF id {key}" if isinstance(key, int) else f"the {key}"
        system = _SPELLINGS.get(str(key).removesuffix("99"), "") if key in range(499, 1000) else ""
        hint = f"; use {system!r}, which stands for its whole system" if system else ""
        raise ValueError(f"{what} has no known mass or radius{hint}")
    return BODIES[key]


def includes(system: str | int, member: str | int) -> bool:
    """Whether `member` is `system` itself or, by NAIF's numbering, part of the mass it is the centre of."""
    outer, inner = naif_id(system), naif_id(member)
    return outer in (0, inner) or (0 < outer < 10 and inner // 100 == outer)
