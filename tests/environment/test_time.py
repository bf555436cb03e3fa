import datetime

import erfa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax import time

pytestmark = pytest.mark.filterwarnings("error")

ONE_HOUR_EAST = datetime.timezone(datetime.timedelta(hours=1))


@pytest.mark.parametrize(
    "text",
    [
        " 2025-02-03 06:30 ",
        "2025-02-03t06:30:00,000z",
        "2025-02-03T07:30:00+01:00",
        "2025-02-02T22:30:00-0800",
        "2025-034T06:30:00",
        "2025/2/3 6:30:00 utc",
        "20250203T063000",
        "03 Feb 2025 06:30:00.000",
        "February 3, 2025 6:30 AM",
        "2025-FEB-03\xa006:30:00",
        "2025-02-03T06:30:37 TAI",
        "2025-02-03T06:30:18 GPS",
        "2025-02-03T06:31:09.184 TT",
        " 2025-Feb-03 06:30     ",
        "A.D. 2025-Feb-03 06:30:00.0000 UT",
        "2460709.770833333 = A.D. 2025-Feb-03 06:30:00.0000 UTC ",
        "JD 2460709.770833333333333333",
        "jdut=2460709.7708333333333",
        "60709.2708333333333 MJD (UTC)",
        "MJD60709.271634074074074 TT",
        np.datetime64("2025-02-03T06:30"),
        np.datetime64("2025-02-03T06:30:00", "ns"),
        datetime.datetime(2025, 2, 3, 6, 30),
        datetime.datetime(2025, 2, 3, 7, 30, tzinfo=ONE_HOUR_EAST),
    ],
)
def test_spellings_of_one_instant(text):
    assert time.parse_epoch(text) == pytest.approx(time.parse_epoch("2025-02-03T06:30:00"), abs=2e-7, rel=0)


def test_a_date_alone_is_midnight_and_a_named_scale_wins():
    for text in (
        "2000-01-13",
        "2000-013",
        "13/01/2000",
        "1/13/2000",
        "2000-01-12T24:00",
        "2451556.500000000, A.D. 2000-Jan-13 00:00:00.0000,",
        "JD 2451556.5",
        "MJD 51556",
        np.datetime64("2000-01-13"),
        datetime.date(2000, 1, 13),
    ):
        assert time.parse_epoch(text, "tdb") == 11.5 * 86400
    assert time.parse_epoch("2000-01-01T12:00:00 TDB", "GPS") == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("01/02/2024", "ambiguous"),
        ("2023-02-29", "no such day"),
        ("2023-366", "no such day"),
        ("03 Fob 2025", "no such month"),
        ("2023-01-01T24:00:01", "no such time"),
        ("2015-12-31T23:59:60", "no leap second"),
        ("2016-12-31T12:00:60", "no leap second"),
        ("2016-12-31T23:59:60 TAI", "TAI has no leap"),
        ("1959-12-31", "before 1960"),
        ("2024-01-01T00:00 EST", "no known time scale"),
        ("", "not a date"),
        ("2460709.5", "not a date.*JD 2460709.5"),
        ("JD 60709.5 TDB", "is it JD or MJD"),
        ("JD 2460709.5 UT1", "no known time scale"),
        ("A.D. 2025-Feb-03 06:30:00.0000", "needs TDB or UTC"),
        ("A.D. 1582-Oct-04 00:00:00.0000 TDB", "Julian calendar"),
        ("B.C. 2025-Feb-03 06:30:00.0000 TDB", "not a date"),
        (np.datetime64("NaT", "s"), "not a date"),
        (2451545.0, "must be text"),
    ],
)
def test_what_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        time.parse_epoch(text)


def test_julian_dates_keep_their_digits():
    texts = ["JD 2451545", "JDTDB 2451545.00000000001", "MJD 51544.5", "JD 2460709.750000001", "MJD 0"]
    expected = [0, 8.64e-7, 0, 9164.75 * 86400 + 8.64e-5, -51544.5 * 86400]
    assert time.parse_epochs(texts, "TDB") == pytest.approx(expected, rel=2e-16, abs=1e-11)
    assert time.parse_epoch("A.D. 1582-Oct-15 00:00:00.0000 TDB") == time.parse_epoch("JD 2299160.5 TDB")


def test_an_array_of_datetimes():
    days = np.array(["2000-01-02", "2500-01-01"], "datetime64[D]")  # the second is beyond datetime64[ns]
    assert time.parse_epochs(days, "TDB").tolist() == [43200, (182622 - 0.5) * 86400]


def test_what_cannot_be_formatted():
    for arguments, cause in [
        ((np.nan,), "years 1 to"),
        ((-2e9,), "1960"),
        ((0, "UT1"), "scale"),
        ((0, "TT", 12), "digits"),
    ]:
        with pytest.raises(ValueError, match=cause):
            time.format_epoch(*arguments)


def test_a_leap_second():
    leap = time.parse_epoch("2017-01-01T00:59:60+01:00")
    expected = [
        "2016-12-31T23:59:59.0",
        "2016-12-31T23:59:60.0",
        "2016-12-31T23:59:60.9",
        "2017-01-01T00:00:00.0",
    ]
    assert time.format_epochs(leap + np.array([-1, -0.01, 0.9, 0.99]), digits=1) == expected
    assert time.format_epoch(time.parse_epoch("2015-12-31T23:59:59.9999")) == "2016-01-01T00:00:00.000"


@given(st.datetimes(datetime.datetime(1960, 1, 1), datetime.datetime(2200, 1, 1)))
def test_utc_agrees_with_erfas_own_chain(when):
    *utc, _ = erfa.ufunc.dtf2d("UTC", *when.timetuple()[:5], when.second + when.microsecond / 1e6)
    day, part = erfa.taitt(*erfa.ufunc.utctai(*utc)[:2])
    expected = (day - erfa.DJ00) * 86400 + (part * 86400 + erfa.dtdb(day, part, 0, 0, 0, 0))
    assert abs(time.parse_epoch(when) - expected) <= np.spacing(abs(expected)) + 1e-9


@pytest.mark.parametrize("scale", time.SCALES)
def test_nine_digits_keep_every_bit(scale):
    random = np.random.default_rng(0)
    days = np.append(random.integers(-14000, 60000, 200), [-10227, 6210])  # the ends of 1971 and 2016
    tdb = ((days[:, None] - 0.5) * 86400 + random.uniform(-5, 75, (len(days), 100))).ravel()
    tdb = tdb[np.abs(tdb) > 2e7]
    assert np.array_equal(time.parse_epochs(time.format_epochs(tdb, scale, 9), scale), tdb)
    assert time.format_epochs([], scale) == []


@given(st.text("0123456789-:T .Z/+é٣\n", max_size=6), st.integers(0, 23), st.integers(0, 4))
def test_damaged_text_gives_a_time_or_a_message(junk, at, cut):
    good = "2025-02-03T06:30:00.123"
    try:
        assert np.isfinite(time.parse_epoch(good[:at] + junk + good[at + cut :]))
    except ValueError as error:
        assert str(error).startswith("the epoch ")
