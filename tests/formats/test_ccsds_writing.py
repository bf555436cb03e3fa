import dataclasses
import re

import ccsds_ndm
import numpy as np
import pytest

from gltgjax import Opm, Segment, read_oem, read_opm, time, write_oem, write_opm
from gltgjax.formats.ccsds.messages import Covariance, OpmManeuver, OpmSpacecraft
from tests.formats.ccsds_files import ellipse, sixteen_digits

RANDOM = np.random.default_rng(0)
STATES = sixteen_digits(RANDOM.normal(size=(6, 6)) * 10.0 ** RANDOM.integers(-12, 10, (6, 6)))
MATRIX = sixteen_digits(STATES @ STATES.T)
LEAP = time.parse_epoch("2016-12-31T23:59:60.25")


@pytest.fixture(params=["kvn", "xml"])
def path(request, tmp_path):
    return tmp_path / f"out.{request.param}"


def keywords(text):
    return re.findall(r"^([A-Z_\d]+) *=" if text[0] != "<" else r"<([A-Z_\d]+)[ >]", text, re.MULTILINE)


def assert_standard_order(path):
    """The other library writes what it has read in the standard's order."""
    theirs = ccsds_ndm.from_file(str(path)).to_str(path.suffix[1:])
    assert keywords(path.read_text()) == keywords(theirs) != []


@pytest.mark.parametrize(
    ("scale", "clock"),
    [
        ("UTC", ["2016-12-31T23:59:59.25", "2016-12-31T23:59:60.25", "2017-01-01T00:00:00.25"]),
        ("GPS", ["2017-01-01T00:00:16.25", "2017-01-01T00:00:17.25", "2017-01-01T00:00:18.25"]),
    ],
)
def test_an_oem_reads_back_exactly(path, scale, clock):
    times = LEAP + np.array([-1, 0, 1, 1, 100 / 3, 1e7 / 3]) + 1e-6
    covariance = Covariance(times[4], MATRIX, "RTN")
    cruise = Segment(times, STATES, "Earth", covariances=(covariance,))
    write_oem(path, [cruise, Segment(times[5:], STATES[:1], "Mars")], scale=scale)
    ours, theirs = read_oem(path).segments, ccsds_ndm.from_file(str(path)).segments
    assert [segment.center for segment in ours] == ["Earth", "Earth", "Mars"]
    assert np.array_equal(np.concatenate([segment.times for segment in ours[:2]]), times)
    for states in ([s.states for s in ours], [s.data.state_vector_numpy for s in theirs]):
        assert np.array_equal(np.concatenate(states), [*STATES, STATES[0]])
    assert [epoch[:22] for epoch in theirs[0].data.state_vector_epochs] == clock
    assert (theirs[0].metadata.time_system, theirs[2].metadata.center_name) == (scale, "MARS BARYCENTER")
    assert np.array_equal(ours[1].covariances[0].matrix, MATRIX)
    assert theirs[1].data.covariance_matrix[0].cy_dot_z == MATRIX[4, 2]
    assert_standard_order(path)


@pytest.mark.parametrize("spacecraft", [OpmSpacecraft(), OpmSpacecraft(1000 / 3, 2.0, 1.3, 4.0, 2.2)])
def test_an_opm_reads_back_exactly(path, spacecraft):
    burns = (
        OpmManeuver(LEAP + 1 / 3, STATES[1, :3], name="TCM-1"),
        OpmManeuver(LEAP + 9, STATES[2, :3], "TNW", 7.0, -0.1),
    )
    write_opm(path, Opm(LEAP, STATES[0], "Moon", "ICRF", Covariance(LEAP, MATRIX), spacecraft, burns))
    ours, theirs = read_opm(path), ccsds_ndm.from_file(str(path)).segment.data
    assert (ours.epoch, ours.center, ours.spacecraft) == (LEAP, "Moon", spacecraft)
    assert np.array_equal(ours.state, STATES[0]) and np.array_equal(ours.covariance.matrix, MATRIX)
    np.testing.assert_equal([*map(dataclasses.astuple, ours.maneuvers)], [*map(dataclasses.astuple, burns)])
    assert [getattr(theirs.state_vector, key) for key in ("x", "y", "z", "x_dot", "y_dot", "z_dot")] == list(
        STATES[0]
    )
    assert [burn.man_dv_3 for burn in theirs.maneuver_parameters] == list(STATES[1:3, 2])
    assert theirs.state_vector.epoch == "2016-12-31T23:59:60.250000000"
    assert_standard_order(path)


def test_a_bare_matrix_is_the_covariance_of_the_opms_own_state(path):
    matrix = np.diag([1.0, 2, 3, 4e-6, 5e-6, 6e-6])
    write_opm(path, Opm(0.0, np.array([7000.0, 0, 0, 0, 7.5, 0]), "Earth", covariance=matrix))
    np.testing.assert_array_equal(read_opm(path).covariance.matrix, matrix)


def test_no_number_has_more_than_sixteen_digits(path):
    states, covariance = STATES / 3, Covariance(0.0, MATRIX / 3)
    write_oem(path, [Segment(np.arange(6.0), states, "Earth", covariances=(covariance,))])
    assert np.array_equal(read_oem(path).segments[0].states, sixteen_digits(states))
    text = path.read_text()
    write_opm(path, Opm(0.0, states[0], "Earth", covariance=covariance))
    numbers = re.findall(r"(\d+)\.(\d+)e", text + path.read_text())
    assert [len(whole + fraction) for whole, fraction in numbers] == [16] * (36 + 21 + 6 + 21)


def test_the_form_that_gmat_loads(tmp_path):
    t = 60.0 * np.arange(12)
    turn = np.radians(84381.448 / 3600)
    ecliptic = Segment(
        t, np.tile([0, 9e3, 0, 0, 0, 0], (12, 1)), "Mars", "ECLIPJ2000", interpolation=("HERMITE", 11)
    )
    short = Segment(t[:3] + 660, ellipse(t[:3]), "Mars", covariances=(Covariance(660.0, MATRIX),))
    write_oem(tmp_path / "a.oem", [Segment(t[:1], STATES[:1], "Mars"), ecliptic, short], gmat=True)
    theirs = ccsds_ndm.from_file(str(tmp_path / "a.oem"))
    for segment, degree in zip(theirs.segments, [7, 2], strict=True):
        meta = segment.metadata
        assert (meta.center_name, meta.ref_frame, meta.time_system) == ("MARS", "EME2000", "UTC")
        assert (meta.interpolation, meta.interpolation_degree) == ("LAGRANGE", degree)
    position = theirs.segments[0].data.state_vector_numpy[0, :3]
    np.testing.assert_allclose(position, [0, 9e3 * np.cos(turn), 9e3 * np.sin(turn)], rtol=1e-14)
    text = (tmp_path / "a.oem").read_text()
    assert re.match(r"CCSDS_OEM_VERS += 1\.0\n", text) and "COVARIANCE" not in text


@pytest.mark.parametrize(
    ("name", "scale", "center", "cause"),
    [
        ("a.xml", "UTC", "Earth", "KVN"),
        ("a.oem", "TDB", "Earth", "UTC"),
        ("a.oem", "UTC", "Sun", "Earth and Sun"),
    ],
)
def test_what_gmat_would_not_read_is_refused(tmp_path, name, scale, center, cause):
    segments = [Segment([0, 1], STATES[:2], "Earth"), Segment([1, 2], STATES[:2], center)]
    with pytest.raises(ValueError, match=cause):
        write_oem(tmp_path / name, segments, scale=scale, gmat=True)


@pytest.mark.parametrize(("center", "written"), [("Mars", "MARS"), ("Sun", "SUN")])
def test_the_centre_keeps_its_spelling_unless_it_was_changed(path, center, written):
    segment = Segment(np.zeros(1), STATES[:1], "Mars", metadata={"CENTER_NAME": "MARS"})
    write_oem(path, [dataclasses.replace(segment, center=center)])
    assert read_oem(path).segments[0].metadata["CENTER_NAME"] == written


def test_a_name_stays_text(path):
    name = "Märs\nX = 1 [km]</OBJECT_NAME>&amp;\x1b[2J"
    write_opm(
        path,
        Opm(0.0, STATES[0], "Earth", maneuvers=(OpmManeuver(0.0, [1, 2, 3], name=name * 20),)),
        name=name,
    )
    expected = "Mars X = 1 (km)</OBJECT_NAME>&amp;"
    assert read_opm(path).metadata["OBJECT_NAME"] == expected
    assert ccsds_ndm.from_file(str(path)).segment.metadata.object_name == expected
    assert path.suffix == ".xml" or max(map(len, path.read_text(encoding="ascii").splitlines())) <= 254


@pytest.mark.parametrize(
    ("times", "states", "cause"),
    [([1, 0], STATES[:2], "ascend"), ([0], [[np.nan] * 6], "finite"), ([0], STATES[:2], "shape")],
)
def test_a_bad_segment_writes_nothing(tmp_path, times, states, cause):
    with pytest.raises(ValueError, match=cause):
        write_oem(tmp_path / "out.oem", [Segment(times, states, "Earth")])
    assert not list(tmp_path.iterdir())
