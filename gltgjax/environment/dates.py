"""The spellings of a calendar date and time of day, or of a Julian date, read in bulk."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

J2000_DAY = np.datetime64("2000-01-01")
DAYS = (-730119, 2921939)  # the first of the year 1 and the last of 9999, counted from J2000_DAY

_LONGEST = 80
_ZEROED = str.maketrans("123456789", "0" * 9)
_MONTHS = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER".split()  # noqa: SIM905
_GREGORIAN_REFORM = -152384  # 1582-10-15
_SCALE = r" *\(?(?P<scale>[A-Z]{2,4}\d?)?\)?"
_JULIAN = r"(?P<julian>\d{1,7})(?:\.(?P<fraction>\d*))?"
_HORIZONS = r"(?:(?:\d{7}\.\d+ *[=,] *)?(?P<era>A\.D\.) *)?"
_TIME = (
    r"(?:(?:T|_|,? +|/|:)(?P<hour>\d\d?)(?P<colon>:?)(?P<minute>\d\d)"
    r"(?:(?P=colon)(?P<second>\d\d)(?:[.,](?P<fraction>\d*))?)? *(?P<half>[AP]M)?"
    r" *(?:(?P<zulu>Z)|(?:UTC|GMT)?(?P<sign>[-+])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?)?"
)
_SPELLINGS = [
    re.compile(_HORIZONS + date + _TIME + _SCALE + ",?", re.ASCII)
    for date in (
        r"(?P<year>\d{4})[-/. ](?P<month>\d\d?)[-/. ](?P<day>\d\d?)",
        r"(?P<year>\d{4})[-/:](?P<ordinal>\d{3})",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)[-/. ]*(?P<name>[A-Z]{3,9})[-/., ]*(?P<year>\d{4})",
        r"(?P<name>[A-Z]{3,9})[-/. ]+(?P<day>\d\d?)[-/, ]+(?P<year>\d{4})",
        r"(?P<year>\d{4})[-/. ]+(?P<name>[A-Z]{3,9})[-/. ]+(?P<day>\d\d?)",
        r"(?P<first>\d\d?)[-/.](?P<other>\d\d?)[-/.](?P<year>\d{4})",
    )
] + [
    re.compile(spelling, re.ASCII)
    for spelling in (
        r"(?P<modified>M)?JD *=? *" + _JULIAN + _SCALE,
        r"(?P<modified>M)?JD" + _SCALE + " *=? *" + _JULIAN,
        _JULIAN + r" *(?P<modified>M)?JD" + _SCALE,
    )
]


class EpochError(ValueError):
    """An epoch that cannot be read; `index` is its place among those given."""

    def __init__(self, texts: Sequence[str], index: int, cause: str) -> None:
        super().__init__(f"the epoch {texts[index][:_LONGEST]!r} {cause}")
        self.index = int(index)


@dataclass(frozen=True)
class Dates:
    """Clock readings of one spelling, with any zone offset taken out.

    `day` counts from 2000-01-01 and `minute` from midnight. `second` may be 60. `scale` is the word
    after the time, or "UTC" where a zone implies it, or None. `horizons` marks the form with "A.D.".
    """

    rows: np.ndarray
    day: np.ndarray
    minute: np.ndarray
    second: np.ndarray
    fraction: np.ndarray
    scale: str | None
    horizons: bool = False


def read_dates(texts: Sequence[str]) -> Iterator[Dates]:
    """Read `texts` in groups that differ only in their digits, so that each group is matched once."""
    groups = defaultdict(list)
    for row, text in enumerate(texts):
        groups[text.translate(_ZEROED)].append(row)
    for rows in groups.values():
        yield _Group(texts, rows).dates()


class _Group:
    def __init__(self, texts: Sequence[str], rows: list[int]) -> None:
        self.texts, self.rows = texts, np.array(rows)
        first = texts[rows[0]]
        # Each substitution keeps the length, so that a field's place holds for the whole group.
        plain = re.sub(r"[^!-~]", "?", first[:_LONGEST], flags=re.ASCII).upper()
        plain = "".join(" " if c.isspace() else p for c, p in zip(first, plain, strict=False))
        span = (len(plain) - len(plain.lstrip()), len(plain.rstrip()))
        match = next(filter(None, (spelling.fullmatch(plain, *span) for spelling in _SPELLINGS)), None)
        if match is None or len(first) > _LONGEST:
            raise EpochError(
                texts, rows[0], "is not a date; write it like 2025-02-03T06:30:00 or JD 2460709.5"
            )
        self.match, self.fields = match, match.groupdict()
        joined = "".join([texts[row] for row in rows]).encode("ascii", "replace")
        self.codes = np.frombuffer(joined, np.uint8).reshape(len(rows), -1)

    def dates(self) -> Dates:
        fraction = self.number("fraction") / 10.0 ** min(len(self.fields["fraction"] or ""), 15)
        if "julian" in self.fields:
            return self.julian_dates(fraction)
        hour, minute, second = self.number("hour"), self.number("minute"), self.number("second")
        if self.fields["half"]:
            self.require((hour >= 1) & (hour <= 12), "has an hour that does not go with AM or PM")
            hour = hour % 12 + 12 * (self.fields["half"] == "PM")
        midnight = (hour == 24) & (minute + second + fraction == 0)
        self.require(((hour < 24) & (minute < 60) & (second <= 60)) | midnight, "has no such time of day")
        zone_hour, zone_minute = self.number("zone_hour"), self.number("zone_minute")
        self.require((zone_hour <= 14) & (zone_minute < 60), "has no such time zone")
        zone = (60 * zone_hour + zone_minute) * (-1 if self.fields["sign"] == "-" else 1)
        carried, minute = np.divmod(60 * hour + minute - zone, 1440)
        scale = self.fields["scale"] or ("UTC" if self.fields["zulu"] or self.fields["sign"] else None)
        day, horizons = self.day() + carried, bool(self.fields["era"])
        if horizons:
            self.require(day >= _GREGORIAN_REFORM, "may be in the Julian calendar; give its JD instead")
        return Dates(self.rows, day, minute, second, fraction, scale, horizons)

    def julian_dates(self, fraction: np.ndarray) -> Dates:
        """The whole days and their fraction are kept apart, since one float resolves only 40 µs of a JD."""
        origin, start = (51544, 0) if self.fields["modified"] else (2451545, 43200)
        seconds, fraction = np.divmod(86400 * fraction + start, 1.0)
        minutes, second = np.divmod(seconds.astype(np.int64), 60)
        day = self.number("julian") - origin + minutes // 1440
        self.require((day >= DAYS[0]) & (day <= DAYS[1]), "is not in the years 1 to 9999; is it JD or MJD?")
        return Dates(self.rows, day, minutes % 1440, second, fraction, self.fields["scale"])

    def day(self) -> np.ndarray:
        year = (self.number("year") - 1970).astype("datetime64[Y]")
        if "ordinal" in self.fields:
            period, day = year, self.number("ordinal")
        else:
            month, day = self.month_and_day()
            self.require((month >= 1) & (month <= 12), "has no such month")
            period = year.astype("datetime64[M]") + (month - 1)
        date = period.astype("datetime64[D]") + (day - 1)
        self.require(date.astype(period.dtype) == period, "has no such day")
        return (date - J2000_DAY).astype(np.int64)

    def month_and_day(self) -> tuple[np.ndarray, np.ndarray]:
        if "name" in self.fields:
            month = next((i + 1 for i, name in enumerate(_MONTHS) if name.startswith(self.fields["name"])), 0)
            return np.full(len(self.rows), month), self.number("day")
        if "first" in self.fields:
            first, other = self.number("first"), self.number("other")
            self.require(
                (np.maximum(first, other) > 12) | (first == other),
                "is ambiguous, since the day or the month may come first; write it as year-month-day",
            )
            return np.minimum(first, other), np.maximum(first, other)
        return self.number("month"), self.number("day")

    def number(self, field: str) -> np.ndarray:
        """A field of every row, to its first 15 digits; zero if it is absent."""
        start, stop = self.match.span(field)
        value = np.zeros(len(self.rows), np.int64)
        for column in range(start, min(stop, start + 15)):
            value = 10 * value + (self.codes[:, column] - ord("0"))
        return value

    def require(self, good: np.ndarray, cause: str) -> None:
        if not good.all():
            raise EpochError(self.texts, int(self.rows[np.argmin(good)]), cause)
