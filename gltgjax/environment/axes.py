"""Named reference frames, turned into the axes of DE440. These are NumPy functions, not for `jit`.

EME2000 is taken to be the axes of DE440, without the frame bias of 23 mas, as in SPICE. Frames of date
follow the IAU 1976 precession and 1980 nutation, and count as inertial. Earth-fixed frames are those of
`Orientation`: the ITRF with polar motion, and the pseudo Earth-fixed frame PEF without it.
"""

import re
from collections.abc import Callable

import erfa
import numpy as np
from numpy.typing import ArrayLike

from gltgjax.environment.bodies import DAY, OBLIQUITY

_ABOUT_Z = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])  # the rate of axes that turn about their z, over them
_SPELLINGS = {
    "ICRF": r"EME2000|EME2K|M?J2000|J2K|MJ2000EQ|[IG]CR[FS]\d?",
    "ECLIPJ2000": r"ECLIPJ2000|ECLIPTIC(J?2000)?|MJ2000EC|EMO2000|J2000ECLIPTIC",
    "MOD": r"MOD(EARTH)?",
    "TOD": r"TO[DE](EARTH)?",
    "TEME": r"TEME(OFDATE|OFEPOCH)?",
    "ITRF": r"ITR[FS]\d*|ECEF|ECF|WGS84",
    "PEF": r"PEF|EFG|TDR|GRC|GTOD|TIRS",
    "RTN": r"(RTN|RSW|RIC|QSW|UVW)(INERTIAL)?",
    "RTN_ROTATING": r"(RTN|RSW|RIC|QSW)ROTATING",
    "TNW": r"TNW(INERTIAL)?",
}
EARTH_FIXED = ("ITRF", "PEF")
ORBIT_FRAMES = ("RTN", "RTN_ROTATING", "TNW")


def frame_kind(frame: str) -> str | None:
    """The usual name of a frame that has several, or None for one that cannot be converted."""
    key = re.sub(r"[-_ ]", "", frame.upper())
    return next((kind for kind, pattern in _SPELLINGS.items() if re.fullmatch(pattern, key)), None)


def from_frame(frame: str, center: str, tdb: ArrayLike, frame_epoch: float | None = None) -> np.ndarray:
    """The 6×6 matrices, one for each time, that take a state or its error from `frame` to DE440's axes.

    `frame_epoch` freezes a frame of date. An unknown frame, or one of the Earth's about another
    `center`, raises `ValueError`.
    """
    kind, tdb = frame_kind(frame), np.asarray(tdb, float)
    if kind is None or kind in ORBIT_FRAMES:
        raise ValueError(
            f"the frame {frame!r} cannot be converted; use EME2000, ICRF, GCRF or ECLIPJ2000, "
            "or about the Earth MOD, TOD, TEME or ITRF"
        )
    if kind in ("ICRF", "ECLIPJ2000"):
        fixed = erfa.rx(OBLIQUITY if kind == "ECLIPJ2000" else 0.0, np.eye(3))
        return np.broadcast_to(_state_matrix(fixed), (*tdb.shape, 6, 6))
    if center != "Earth":
        raise ValueError(f"the frame {frame} cannot be converted about {center}, only about the Earth")
    if kind in EARTH_FIXED:
        return _from_earth_fixed(tdb, kind == "ITRF")
    of_date: dict[str, Callable[..., np.ndarray]] = {"MOD": erfa.pmat76, "TOD": erfa.pnm80, "TEME": _teme}
    date = tdb if frame_epoch is None else np.full_like(tdb, frame_epoch)
    return _state_matrix(of_date[kind](erfa.DJ00, date / DAY))


def from_orbit_frame(frame: str, state: np.ndarray) -> np.ndarray:
    """The 6×6 matrix that takes an error from one of the `ORBIT_FRAMES` of `state` to its own axes.

    RTN is radial, transverse, normal. TNW is along the velocity, inward, normal. Only RTN_ROTATING
    counts velocity relative to the turning axes.
    """
    r, v = state[:3], state[3:]
    h = np.cross(r, v)
    if np.linalg.norm(h) <= 1e-14 * np.linalg.norm(r) * np.linalg.norm(v):
        raise ValueError(f"the frame {frame} is undefined for a state with no angular momentum")
    kind = frame_kind(frame)
    first = v if kind == "TNW" else r
    axes = np.array([first, np.cross(h, first), h])
    spin = float(np.linalg.norm(h) / (r @ r)) if kind == "RTN_ROTATING" else 0.0
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return _state_matrix(axes, spin * _ABOUT_Z @ axes)


def _from_earth_fixed(tdb: np.ndarray, wobbles: bool) -> np.ndarray:
    """The rate counts all that turns the axes: the length of the day, precession and polar motion too."""
    from gltgjax.environment.earth import Rotation
    from gltgjax.environment.rotation import rotation_table

    table = rotation_table("Earth", tdb.min(), tdb.max())
    now, rate = Rotation.unpacked(table.at(tdb)), Rotation.unpacked(table.at(tdb, 1))
    axes = erfa.rz(now.angle, now.equator)
    turning = erfa.rz(now.angle, rate.equator) + rate.angle[..., None, None] * (_ABOUT_Z @ axes)
    if wobbles:
        axes, turning = now.wobble @ axes, now.wobble @ turning + rate.wobble @ axes
    return _state_matrix(axes, turning)


def _teme(origin: float, days: np.ndarray) -> np.ndarray:
    equation_of_equinoxes = erfa.nut80(origin, days)[0] * np.cos(erfa.obl80(origin, days))
    return erfa.rz(equation_of_equinoxes, erfa.pnm80(origin, days))


def _state_matrix(axes: np.ndarray, rate: ArrayLike = 0.0) -> np.ndarray:
    """The 6 × 6 matrix that takes states out of a frame whose `axes` (rows) change at `rate`."""
    matrix = np.zeros((*axes.shape[:-2], 6, 6))
    matrix[..., :3, :3] = matrix[..., 3:, 3:] = axes
    matrix[..., :3, 3:] = rate
    return np.swapaxes(matrix, -1, -2)
