"""The Earth's rotation by the IERS Conventions (2010), chapter 5, in NumPy."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import astropy_iers_data
import erfa
import numpy as np

from gltgjax.environment.bodies import DAY
from gltgjax.environment.time import between_days, format_epoch, tdb_minus_tt, utc_day

_FIRST_DAY = -13879  # 1962-01-01, in days since 2000-01-01
_MJD = 51544  # of 2000-01-01


class Rotation(NamedTuple):
    """The matrix from inertial to body-fixed axes is `wobble` R3(`angle`) `equator`."""

    equator: Any
    angle: Any
    wobble: Any

    def packed(self) -> np.ndarray:
        """Its 19 numbers, along a last axis."""
        return np.concatenate([part.reshape(*self.angle.shape, -1) for part in self], axis=-1)

    @classmethod
    def unpacked(cls, values: Any) -> "Rotation":
        square = (*values.shape[:-1], 3, 3)
        return cls(values[..., :9].reshape(square), values[..., 9], values[..., 10:].reshape(square))


def earth_rotation(tdb: np.ndarray) -> Rotation:
    """The true equator and equinox of date, Greenwich apparent sidereal time and polar motion."""
    tt = (tdb - tdb_minus_tt(tdb)) / DAY
    tai = tt - erfa.TTMTAI / DAY
    day = np.maximum(np.floor(tai + 0.5), _FIRST_DAY)
    xp, yp, ut1_minus_tai, dx, dy = between_days(_parameters, tai + 0.5 - utc_day(day)[0] / DAY)
    model = erfa.pnm06a(erfa.DJ00, tt)
    x, y = erfa.bpn2xy(model)
    s = erfa.s06(erfa.DJ00, tt, x, y)
    origins = erfa.eors(model, s)
    equator = erfa.rz(origins, erfa.c2ixys(x + dx * erfa.DAS2R, y + dy * erfa.DAS2R, s))
    # Equation 5.15. Unlike ERFA's angle, this one does not jump back at each turn.
    angle = 2 * np.pi * (0.7790572732640 + 1.00273781191135448 * (tai + ut1_minus_tai / DAY))
    wobble = erfa.pom00(xp * erfa.DAS2R, yp * erfa.DAS2R, erfa.sp00(erfa.DJ00, tt))
    return Rotation(equator, angle - origins, wobble)


def tabulated_span() -> tuple[float, float]:
    """The first and last time (s past J2000) of the IERS's measured and predicted values."""
    return (_FIRST_DAY - 0.5) * DAY, (_FIRST_DAY + len(_lines()) - 1.5) * DAY


def untabulated(*times: float) -> list[str]:
    """A sentence on what is assumed, if any of `times` is beyond the IERS's values."""
    first, last = tabulated_span()
    note = (
        f"Earth orientation is known from 1962 to {format_epoch(last, 'TDB')[:10]}, by astropy-iers-data. "
        "Beyond, UT1 and polar motion keep their last values, so longitudes may drift by 500 m a year."
    )
    return [] if first <= min(times) and max(times) <= last else [note]


def _parameters(days: np.ndarray) -> np.ndarray:
    """Rows of xp, yp (″), UT1 − TAI (s), dX and dY (″) at 0 h UTC. Beyond the table its ends are held."""
    rows = np.clip(days.astype(int) - _FIRST_DAY, 0, len(_lines()) - 1)
    values = np.array([_values(_lines()[row], _MJD + _FIRST_DAY + row) for row in rows]).reshape(-1, 5).T
    values[2] -= utc_day(rows + _FIRST_DAY)[0]
    return values


@functools.cache
def _lines() -> list[bytes]:
    """A line a day: the final series C04, then Bulletin A's rapid values and its year of predictions."""
    final = Path(astropy_iers_data.IERS_B_FILE).read_bytes().splitlines()
    final = [line for line in final if not line.startswith(b"#")]
    rapid = Path(astropy_iers_data.IERS_A_FILE).read_bytes().splitlines()
    overlap = _MJD + _FIRST_DAY + len(final) - int(float(rapid[0][7:15]))
    return final + [line for line in rapid[overlap:] if line[58:68].strip()]


def _values(line: bytes, mjd: int) -> list[float]:
    if line[7:15] == b"%8.2f" % mjd:  # Bulletin A has fixed columns, and dX and dY in mas or not at all
        offsets = [float(line[at : at + 9].strip() or 0) / 1000 for at in (97, 116)]
        return [float(line[18:27]), float(line[37:46]), float(line[58:68]), *offsets]
    if line[16:26] != b"%10.2f" % mjd:
        raise ValueError(f"astropy-iers-data has no row for MJD {mjd} where it is expected; install it again")
    return [float(word) for word in line.split()[5:10]]
