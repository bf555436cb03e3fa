"""Stations, and the passes and points of a timetable."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.navigation.passes import tags_in, windows_of
from gltgjax.navigation.stations import stations_named

nav = gj.navigation
DAY = 86400.0
SURVEY = np.arange(0, 28 * DAY + 1, 1800.0)


def in_view(link, t):
    """Three stations, each of which sees the spacecraft for ten hours a day."""
    return (t / 3600 + 8 * link) % 24 <= 10


def points(**schedule):
    timetable = nav.Tracking(nav.Range(), 1.0, **schedule).timetable
    windows = windows_of(timetable, SURVEY, [in_view(link, SURVEY)[None] for link in range(3)])
    return [(window.link, tags_in(timetable, window)) for window in windows]


@given(st.integers(1, 21), st.integers(1, 8))
def test_each_week_has_its_passes_in_view_and_no_two_overlap(count, hours):
    passes = points(passes_per_week=count, pass_length=3600.0 * hours, every=600.0)
    assert len(passes) == 4 * count
    assert all(in_view(link, tags).all() and len(tags) <= 6 * hours for link, tags in passes)
    assert np.all(np.diff(np.concatenate([tags for _, tags in passes])) > 0)
    if count <= 3:  # each slot then holds a whole pass of every station
        assert [(link, len(tags)) for link, tags in passes] == [(k % 3, 6 * hours) for k in range(4 * count)]


def test_a_chosen_pass_has_a_point_however_seldom_they_are_taken():
    assert [len(tags) for _, tags in points(passes_per_week=3, every=DAY)] == [1] * 12


@given(st.floats(60, 2e4), st.floats(0, 20), st.floats(1, 8))
def test_a_continuous_schedule_tries_every_point_that_is_in_view(every, start, days):
    interval = start * DAY, (start + days) * DAY
    passes, tags = points(every=every, intervals=[interval]), every * np.arange(1, interval[1] // every + 1)
    for link in range(3):
        tried = np.concatenate([own for number, own in passes if number == link])
        assert np.all((interval[0] <= tried) & (tried <= interval[1]))
        assert np.isin(
            (tags[in_view(link, tags) & (tags > interval[0])] / every).round(), (tried / every).round()
        ).all()


@given(st.floats(-1.5, 1.5), st.floats(-3, 3), st.floats(-0.4, 6))
def test_a_station_is_where_its_geodetic_coordinates_say(latitude, longitude, altitude):
    earth, station = gj.body("Earth"), nav.Station.geodetic("own", latitude, longitude, altitude)
    found = gj.geodetic(station.position, earth.radius, earth.flattening)
    assert_allclose(found, [longitude, latitude, altitude], atol=1e-9)


def test_the_complexes_go_by_either_name():
    assert stations_named(["goldstone", "DSS-43", "Madrid", "DSS-14"]) == stations_named("DSN")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nav.Tracking(nav.Range(), 1.0, stations="Madird"), "unknown station 'Madird'.*Madrid"),
        (lambda: nav.Tracking(nav.Range(), 0.0), "the sigma of Range must be a positive number"),
        (lambda: nav.Tracking(nav.DeltaDor(), 1.0, stations="Madrid"), "needs at least 2 stations"),
        (lambda: nav.Tracking(nav.Doppler(600), 1.0, every=60), "would overlap"),
        (lambda: nav.Tracking(nav.Doppler(600), 1.0, times=[0, 900, 1000]), "one every 100 s"),
        (lambda: nav.Tracking(nav.PositionFix(), 1.0, stations="DSN"), "on board"),
        (lambda: nav.Tracking(nav.Range(), 1.0, intervals=[(5, 1)]), "in order"),
        (lambda: nav.Tracking(nav.Range(), 1.0, first=DAY, passes_per_week=3), "first has no meaning"),
        (lambda: nav.Tracking(nav.Range(), 1.0, first=np.nan), "first must be a finite number"),
        (lambda: nav.Station.geodetic("degrees", 40.4, -4.2), "latitude of degrees must be in radians"),
        (lambda: nav.Station("metres", [4849092.5, -360180.3, 4115109.3]), "surface, in km"),
        (lambda: gj.Navigation(nav.Tracking(nav.Range(), 1.0), estimate="range_bias"), "above zero"),
        (lambda: gj.RandomAcceleration(1e-12), "time of correlation"),
    ],
)
def test_what_has_no_meaning_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
