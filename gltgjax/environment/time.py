"""Epochs as text in UTC, TAI, TT, TDB or GPS time, to and from TDB seconds past J2000.

Leap seconds are those of the installed pyerfa. Past the end of its table no further ones are assumed,
without a warning. UTC before 1960 is undefined and is refused. TDB is geocentric, by ERFA's full
series. One float resolves about 0.1 µs at present dates. These are NumPy functions, not for `jit`.
"""

import datetime
from collections.abc import Callable, Iterable, Sequence

import erfa
import numpy as np
from numpy.typing import ArrayLike

from gltgjax.environment.dates import DAYS, J2000_DAY, Dates, EpochError, read_dates

__all__ = ["SCALES", "format_epoch", "format_epochs", "parse_epoch", "parse_epochs"]

SCALES = ("UTC", "TAI", "TT", "TDB", "GPS")

_ALIASES = {"GMT": "UTC", "UT": "UTC", "UTCG": "UTC", "TDT": "TT", "ET": "TDB", "GPST": "GPS"}
_TT_MINUS = {"UTC": 32.184, "TAI": 32.184, "GPS": 51.184, "TT": 0.0, "TDB": 0.0}  # UTC: besides TAI - UTC
_DAY = 86400
_NOON = 43200
_FIRST_UTC_DAY = -14610  # 1960-01-01
_NO_UTC = "is before 1960, when UTC began; use TT or TDB"

Epoch = str | datetime.date | np.datetime64


def parse_epoch(text: Epoch, scale: str = "UTC") -> float:
    """Read an epoch.

    Args:
        text: `2025-02-03T06:30:00.5 TDB` (or with a space for the T), `2025-034T06:30:00`,
            `03 Feb 2025 06:30:00.000`, Horizons' `A.D. 2025-Feb-03 06:30:00.0000 TDB`, `JD 2460709.5`,
            `MJD 60709.25 TT`, a date alone, a `datetime` object or a `numpy.datetime64`. A `Z` or an offset
            such as `+01:00` means UTC. Second 60 exists only in a leap second.
        scale: The time scale, unless the text itself names one.

    Returns:
        TDB seconds past J2000.

    Raises:
        ValueError: It has another form, or can be read in two ways, as `01/02/2024` can.
    """
    return float(parse_epochs([text], scale)[0])


def parse_epochs(texts: Iterable[Epoch], scale: str = "UTC") -> np.ndarray:
    """As `parse_epoch`, for many epochs at once.

    Args:
        texts, scale: The epochs, and the time scale of those that name none.

    Returns:
        An array of TDB seconds past J2000.
    """
    scale, spelled = time_scale(scale), [_as_text(text) for text in texts]
    tdb = np.empty(len(spelled))
    for dates in read_dates(spelled):
        tdb[dates.rows] = _to_tdb(dates, scale, spelled)
    return tdb


def format_epoch(tdb: float, scale: str = "UTC", digits: int = 3) -> str:
    """Write an epoch as text, such as `2025-02-03T06:30:00.000`.

    Args:
        tdb: Seconds past J2000.
        scale: "UTC", "TAI", "TT", "TDB" or "GPS", as `SCALES` lists them.
        digits: The decimals of a second, from 0 to 9; 9 keeps all that a float holds.

    Returns:
        The text, without the name of the scale.
    """
    return format_epochs([float(tdb)], scale, digits)[0]


def format_epochs(tdb: ArrayLike, scale: str = "UTC", digits: int = 3) -> list[str]:
    """As `format_epoch`, for many epochs at once.

    Args:
        tdb: A one-dimensional array of seconds past J2000.
        scale, digits: As in `format_epoch`.

    Returns:
        A list of the texts.
    """
    if digits not in range(10):
        raise ValueError(f"digits must be from 0 to 9, not {digits}")
    day, seconds, length = clock(tdb, scale)
    unit = 10**digits
    ticks = np.rint(seconds * unit).astype(np.int64)
    next_day = ticks >= np.rint(length * unit)
    whole, fraction = np.divmod(np.where(next_day, 0, ticks), unit)
    minute = np.minimum(whole // 60, 1439)
    date = (J2000_DAY + day + next_day).astype("datetime64[m]") + minute
    # A leading 1 pads the digits with zeros, and is cut off again.
    tails = ((100 + whole - 60 * minute) * unit + fraction).astype(str).tolist()
    point = "." if digits else ""
    heads = np.datetime_as_string(date).tolist()
    return [f"{head}:{tail[1:3]}{point}{tail[3:]}" for head, tail in zip(heads, tails, strict=True)]


def clock(tdb: ArrayLike, scale: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The day since 2000-01-01 in `scale`, the seconds into that day, and its length in seconds."""
    scale, tdb = time_scale(scale), np.asarray(tdb, float)
    inside = (tdb >= DAYS[0] * _DAY) & (tdb <= DAYS[1] * _DAY)
    if not inside.all():
        raise ValueError(f"{tdb[~inside][0]} s past J2000 is not a time in the years 1 to 9999")
    day = np.floor((tdb + _NOON) / _DAY).astype(np.int64)
    seconds = (tdb - (day * _DAY - _NOON)) - _TT_MINUS[scale]
    if scale != "TDB":
        seconds = seconds - tdb_minus_tt(tdb)
    earlier = seconds < (utc_day(day)[0] if scale == "UTC" else 0.0)
    day, seconds = day - earlier, seconds + _DAY * earlier
    if scale != "UTC":
        return day, seconds, np.full_like(seconds, _DAY)
    if (day < _FIRST_UTC_DAY).any():
        raise ValueError(f"{tdb.min()} s past J2000 {_NO_UTC}")
    offset, drift, length = utc_day(day)
    return day, (seconds - offset) / (1 + drift), length


def _as_text(epoch: Epoch) -> str:
    if isinstance(epoch, str):
        return str(epoch)
    if isinstance(epoch, np.datetime64):
        return str(np.datetime_as_string(epoch, "ns"))
    if isinstance(epoch, datetime.date):
        return epoch.isoformat()
    raise ValueError(
        f"an epoch must be text such as '2025-02-03T06:30:00' or 'JD 2460709.5', or a datetime, not {epoch!r}"
    )


def _to_tdb(dates: Dates, default: str, texts: Sequence[str]) -> np.ndarray:
    def require(good: np.ndarray, cause: str) -> None:
        if not good.all():
            raise EpochError(texts, dates.rows[np.argmin(good)], cause)

    scale = _ALIASES.get(dates.scale or default, dates.scale or default)
    if scale not in SCALES:
        raise EpochError(texts, dates.rows[0], f"names no known time scale; use {', '.join(SCALES)}")
    if dates.horizons and not dates.scale and scale == "UTC":
        raise EpochError(texts, dates.rows[0], "needs TDB or UTC after it, as the Horizons table's head says")
    seconds = 60 * dates.minute + dates.second
    small = dates.fraction + _TT_MINUS[scale]
    if scale == "UTC":
        require(dates.day >= _FIRST_UTC_DAY, _NO_UTC)
        offset, drift, length = utc_day(dates.day)
        exists = ((dates.second < 60) | (dates.minute == 1439)) & (dates.fraction < length - seconds)
        require(exists, "does not exist: there was no leap second then")
        small = small + offset + drift * (seconds + dates.fraction)
    else:
        require(dates.second < 60, f"does not exist: {scale} has no leap seconds")
    whole = dates.day * _DAY - _NOON + seconds
    # The small terms are summed first, so that the result is rounded only once.
    return whole + (small if scale == "TDB" else small + tdb_minus_tt(whole + small))


def utc_day(day: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """TAI - UTC at the start of each day, its rate (zero since 1972), and the day's length in UTC seconds."""

    def tai_minus_utc(day: np.ndarray, fraction: float) -> np.ndarray:
        year, month, date, _ = erfa.jd2cal(erfa.DJ00 - 0.5, day)
        return erfa.ufunc.dat(year, month, date, fraction)[0]  # the bare ufunc does not warn of late years

    days, where = np.unique(day, return_inverse=True)
    start, end = tai_minus_utc(days, 0.0), tai_minus_utc(days, 1.0)
    length = _DAY + np.round(tai_minus_utc(days + 1, 0.0) - end, 9)
    return start[where], (end - start)[where] / _DAY, length[where]


def tdb_minus_tt(t: np.ndarray) -> np.ndarray:
    """ERFA's series of 800 terms, evaluated once a day and interpolated by cubics to within 1 ns."""
    return between_days(lambda days: erfa.dtdb(erfa.DJ00, days, 0.0, 0.0, 0.0, 0.0), t / _DAY)


def between_days(daily: Callable[[np.ndarray], np.ndarray], days: np.ndarray) -> np.ndarray:
    """The cubic through the values at the four nearest whole days, which `daily` gives on its last axis."""
    node, s = np.divmod(days, 1.0)
    nodes, where = np.unique(node, return_inverse=True)
    needed, place = np.unique(nodes + np.arange(-1.0, 3.0)[:, None], return_inverse=True)
    values = daily(needed)
    a, b, c, d = (values[..., row[where]] for row in place.reshape(4, -1))
    return b + s * (c - b) + s * (s - 1) * ((2 - s) * (a - 2 * b + c) + (1 + s) * (b - 2 * c + d)) / 6


def time_scale(name: str) -> str:
    """The one of `SCALES` that `name` stands for, in any letter case."""
    key = str(name).strip().upper()
    if _ALIASES.get(key, key) not in SCALES:
        raise ValueError(f"unknown time scale {name!r}; the known ones are {', '.join(SCALES)}")
    return _ALIASES.get(key, key)
