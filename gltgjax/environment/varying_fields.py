"""The rows of an ICGEM gravity field that depend on time.

A coefficient is gfct + trnd Δt + Σ (acos cos(2π Δt / period) + asin sin(2π Δt / period)), with Δt in years.
In version 1 of the format, Δt counts from the date in the `gfct` row. In version 2 each row has two dates:
it holds from the first until the second, and Δt counts from the first.
"""

import datetime
import functools
import itertools
import math
import re

from gltgjax.core.text import excerpt
from gltgjax.environment.bodies import YEAR

CHANGES = ("trnd", "dot", "acos", "asin")
"""The keywords of the rows that add to a `gfct` row. `dot` is an older name of `trnd`."""

_J2000 = datetime.datetime(2000, 1, 1, 12)
_DATE = re.compile(r"(\d{8})(?:\.(\d{0,4})0*)?")  # yyyymmdd.hhmm
_NUMERIC = re.compile(r"[-+.\d][-+.\dedED]*")

Term = tuple[int, int]
"""A degree and an order."""


class TermsAt:
    """Weighs the rows of one file, in their order, for the time `t` (TDB seconds past J2000)."""

    def __init__(self, t: float) -> None:
        self._t = t
        self._origins: dict[Term, float] = {}
        self._limits: dict[Term, list[float]] = {}

    def weight(self, key: str, term: Term, columns: list[str], line: str) -> float | None:
        """The factor of the row `line`, or None if it is for other dates. `columns` are its words after S."""
        columns = list(itertools.takewhile(_NUMERIC.fullmatch, columns))  # a comment may follow
        period = _period(columns, line) if key in ("acos", "asin") else math.nan
        dates = [_seconds(word) for word in columns if _DATE.fullmatch(word)]
        piecewise = len(dates) == 2
        if not piecewise and (term in self._limits or (key == "gfct" and not dates)):
            raise ValueError(f"{excerpt(line)} lacks its dates, as yyyymmdd; is the file cut short?")
        if piecewise:
            self._limits.setdefault(term, []).extend(dates)
            if not dates[0] <= self._t < dates[1]:
                return None
        elif key == "gfct":
            self._origins[term] = dates[0]
        elif term not in self._origins:
            raise ValueError(f"{excerpt(line)} has no gfct row before it, whose date it would count from")
        years = (self._t - (dates[0] if piecewise else self._origins[term])) / YEAR
        if key in ("acos", "asin"):
            return (math.cos if key == "acos" else math.sin)(2 * math.pi * years / period)
        return 1.0 if key == "gfct" else years

    def coverage(self, term: Term) -> str:
        """The end of a message on a missing row, if the file has that `term` for other dates; else ""."""
        if term not in self._limits:
            return ""
        first, last = min(self._limits[term]), max(self._limits[term])
        return f" for {_day(self._t)}; its rows are for dates from {_day(first)} to {_day(last)}"


def _period(columns: list[str], line: str) -> float:
    """In years. Sigmas and dates come in pairs, so it is the odd one at the end."""
    try:
        period = float(columns[-1].lower().replace("d", "e")) if len(columns) % 2 else 0.0
    except ValueError:
        period = 0.0
    if not 1e-4 < period < 1e4:
        raise ValueError(f"{excerpt(line)} does not end in a period in years; is the file cut short?")
    return period


@functools.lru_cache(maxsize=1024)
def _seconds(date: str) -> float:
    """Past J2000. The time scale does not matter to terms that change over months."""
    day, _, clock = date.partition(".")
    hours, minutes = divmod(int(clock.ljust(4, "0")[:4]), 100)  # real files have a minute 60
    try:
        midnight = datetime.datetime.strptime(day, "%Y%m%d")
    except ValueError:
        raise ValueError(f"{excerpt(date)} is not a date, as yyyymmdd") from None
    return (midnight - _J2000).total_seconds() + 3600 * hours + 60 * minutes


def _day(t: float) -> str:
    try:
        return (_J2000 + datetime.timedelta(seconds=round(t))).date().isoformat()
    except (OverflowError, ValueError):
        return f"{t:g} s past J2000"
