"""SGP4's element sets, as two lines and in each form of the OMM."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sgp4.api import Satrec
from sgp4.io import fix_checksum

import gltgjax as gj
from gltgjax.formats.ccsds.initial import initial_state
from gltgjax.formats.tle import read_tle, sgp4_state
from gltgjax.scenario.initial import start_of
from gltgjax.scenario.source import load

DAY = 86400.0
# The worked example of Vallado, Crawford, Hujsak and Kelso, "Revisiting Spacetrack Report #3", appendix C.
TLE = [
    "1 00005U 58002B   00179.78495062  .00000023  00000-0  28098-4 0  4753",
    "2 00005  34.2682 348.7242 1859667 331.7664  19.3264 10.82419157413667",
]
THREE_DAYS_ON = [-9059.9413786, 4659.6972000, 813.9588875]
OMM = {
    "OBJECT_NAME": "VANGUARD 1",
    "OBJECT_ID": "1958-002B",
    "EPOCH": "2000-06-27T18:50:19.733568",
    "MEAN_MOTION": 10.82419157,
    "ECCENTRICITY": 0.1859667,
    "INCLINATION": 34.2682,
    "RA_OF_ASC_NODE": 348.7242,
    "ARG_OF_PERICENTER": 331.7664,
    "MEAN_ANOMALY": 19.3264,
    "EPHEMERIS_TYPE": 0,
    "NORAD_CAT_ID": 5,
    "BSTAR": 2.8098e-5,
    "MEAN_MOTION_DOT": 2.3e-7,
}
OTHER = OMM | {"OBJECT_NAME": "NEW", "OBJECT_ID": "", "NORAD_CAT_ID": 799500001, "MEAN_ANOMALY": 200}
EPOCH = gj.time.parse_epoch(OMM["EPOCH"])
FALLING = [
    fix_checksum("1 99001U 22900A   25058.12407234  .09435527  24934+0  44853-1 0  999"),
    fix_checksum("2 99001  98.5849 110.9278 0014449 269.2407  90.7207 15.92146194 2668"),
]


def as_kvn(*sets):
    lines = [f"{key} = {value}\n" for each in sets for key, value in ({"CCSDS_OMM_VERS": 2.0} | each).items()]
    return "".join(lines)


def as_xml(*sets):
    bodies = ["".join(f"<{key}>{value}</{key}>\n" for key, value in each.items()) for each in sets]
    messages = [f'<omm version="2.0"><body><segment>{body}</segment></body></omm>' for body in bodies]
    return f'<?xml version="1.0"?>\n<ndm xmlns="urn:ccsds:schema:ndmxml">{"".join(messages)}</ndm>'


def as_json(*sets):
    return json.dumps(sets, indent=1)


def as_csv(*sets):
    return "".join(",".join(map(str, row)) + "\n" for row in [sets[0], *(each.values() for each in sets)])


FORMS = [as_kvn, as_xml, as_json, as_csv]


@pytest.fixture
def read(tmp_path):
    def read(text, epoch=None, name=None):
        (tmp_path / "omm").write_text(text)
        return initial_state(tmp_path / "omm", epoch, object_name=name)

    return read


def with_line(number, old, new):
    lines = list(TLE)
    lines[number - 1] = fix_checksum(lines[number - 1].replace(old, new))
    return lines


@pytest.mark.parametrize("days", [2, 4, 6, -6.9, 4000])
def test_no_state_is_given_beyond_a_failure_of_sgp4(days):
    elements = read_tle(FALLING)
    assert np.linalg.norm(sgp4_state(elements, elements.epoch + 0.5 * DAY).state[:3]) < 6700
    assert days in (2, 4000) or Satrec.twoline2rv(*FALLING).sgp4_tsince(days * 1440)[0] == 0
    with pytest.raises(
        ValueError, match=r"since it fails [\d.]+ days " + ("after" if days > 0 else "before")
    ):
        sgp4_state(elements, elements.epoch + days * DAY)


@pytest.mark.parametrize(
    ("lines", "note"),
    [
        ([line.replace("-", "−").replace(" ", "\xa0") for line in TLE], None),
        ([line[:-1] for line in TLE], "no checksums"),
        (with_line(1, "-4 0 ", "-4   "), None),
        (with_line(1, "-4 0 ", "-4 2 "), "ephemeris type 2"),
    ],
)
def test_a_tle_is_read_as_sources_and_documents_give_it(lines, note):
    start = sgp4_state(read_tle(lines), EPOCH + 3 * DAY)
    assert_allclose(start.state[:3], THREE_DAYS_ON, rtol=0, atol=2e-3)
    assert [note in each for each in start.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (with_line(1, "-4 0 ", "-4 4 "), r"ephemeris type '4' \(SGP4-XP\)"),
        (with_line(1, "-4 0 ", "-4 6 "), "ephemeris type '6'"),
        ([TLE[0].replace("U", "Ü"), TLE[1]], r"line 1 has U\+00DC .* in column 8"),
        ([TLE[0], TLE[1].replace("  ", "\t")], r"line 2 has U\+0009 \(a tab\) in column 8"),
        ([TLE[0], TLE[1][:-1]], "line 2 .* has 68; a space or its checksum is missing"),
        ([TLE[0], TLE[1] + " 0.0 1440.0"], "line 2 .* has 80; remove what was added"),
        ([line[:-1] + "0" for line in TLE], "computes no checksums, remove the last character"),
        (with_line(1, "28098-4", "2.81e-5"), "drag term in columns 54 to 61 of line 1 is ' 2.81e-5'"),
        (with_line(1, " 475", "    "), "element set number in columns 65 to 68"),
        (with_line(2, "10.82419157", " 0.00000000"), "mean motion in columns 53 to 63 of line 2"),
    ],
)
def test_what_is_wrong_with_a_tle_is_named(lines, message):
    with pytest.raises(ValueError, match=message):
        read_tle(lines)


@pytest.mark.parametrize("form", FORMS)
def test_an_omm_gives_the_published_state(read, form):
    assert read(form(OMM)).epoch == EPOCH
    for name in ("vanguard 1", "1958-002B", "5"):
        start = read(form(OTHER, OMM), EPOCH + 3 * DAY, name)
        assert_allclose(start.state[:3], THREE_DAYS_ON, rtol=0, atol=2e-3)
        assert (start.center, start.object_name, start.notes) == ("Earth", "VANGUARD 1", ())
    assert read(form(OTHER, OMM), name="799500001").object_name == "NEW"
    with pytest.raises(ValueError, match=r"several objects: 'NEW' \(id '799500001'\), 'VANGUARD 1'"):
        read(form(OTHER, OMM))
    with pytest.raises(ValueError, match="no object 'ISS'"):
        read(form(OMM), name="ISS")


def test_a_table_may_have_been_through_a_spreadsheet(read):
    text = "My satellites\n" + as_csv(OTHER, OMM | {"NORAD_CAT_ID": 5.0, "EPHEMERIS_TYPE": 0.0}) + ",,\n"
    start = read(text.replace(",", ";").replace("\n", "\r\n"), EPOCH + 3 * DAY, "5")
    assert_allclose(start.state[:3], THREE_DAYS_ON, rtol=0, atol=2e-3)


def test_of_an_objects_sets_the_nearest_is_used(read):
    history = as_json(OMM | {"EPOCH": "2000-07-20T00:00:00", "OBJECT_NAME": "RENAMED"}, OMM)
    assert read(history).epoch == gj.time.parse_epoch("2000-07-20")
    assert_allclose(read(history, EPOCH + 3 * DAY).state[:3], THREE_DAYS_ON, rtol=0, atol=2e-3)


def test_a_scenario_starts_from_an_omm_as_from_its_tle(tmp_path):
    more = {"TIME_SYSTEM": "TAI", "EPOCH": "2000-179T18:50:51.733568", "INCLINATION": "34.2682 [deg]"}
    (tmp_path / "a.omm").write_text(as_kvn(OMM | more | {"MASS": 1.47, "CX_X": 1}))
    by_omm, by_tle = (
        start_of(load({"duration_s": 1, "initial": {"epoch": "2000-08-01"} | initial}))
        for initial in ({"file": tmp_path / "a.omm"}, {"tle": TLE})
    )
    assert_allclose(by_omm.state, by_tle.state, rtol=0, atol=1e-5)
    assert by_omm.mass == 1.47
    assert by_omm.notes == (*by_tle.notes, "The covariance in the OMM is not used.")


@pytest.mark.parametrize("form", FORMS)
def test_no_cut_of_an_omm_is_misread(read, form):
    text = form({key: value for key, value in OMM.items() if key != "MEAN_MOTION_DOT"})
    right = read(text).state
    for lost in range(1, 70):
        try:
            state = read(text[:-lost]).state
        except ValueError:
            continue
        assert_allclose(state, right, rtol=0, atol=0)
        assert "2.8098e-05" in text[:-lost]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (as_kvn(OMM | {"MEAN_ELEMENT_THEORY": "SGP4-XP"}), "MEAN_ELEMENT_THEORY is 'SGP4-XP'"),
        (as_xml(OMM | {"MEAN_ELEMENT_THEORY": "DSST"}), "MEAN_ELEMENT_THEORY is 'DSST'"),
        (as_csv(OMM | {"EPHEMERIS_TYPE": 4}), "SGP4-XP"),
        (as_kvn(OMM | {"REF_FRAME": "EME2000"}), "in TEME, not about EARTH in EME2000"),
        (as_kvn(OMM | {"TIME_SYSTEM": "UT1"}), "'UT1' cannot be converted"),
        (as_kvn(OMM | {"INCLINATION": "0.6 [rad]"}), r"line 7: INCLINATION must be in \[deg\]"),
        (as_kvn(OMM).replace("MEAN_ANOMALY", "MEAN_ANOMALLY"), "did you mean MEAN_ANOMALY"),
        (as_json(OMM, OMM | {"BSTAR": None}), "line 17: .* has no BSTAR"),
        (as_json(OMM | {"ECCENTRICITY": 1.2}), "ECCENTRICITY from 0 to below 1"),
        (as_csv(OMM | {"INCLINATION": "34,2682"}), "line 2: it has 14 columns, and the header 13"),
        (as_csv(OMM).split("\n")[0], "no element set"),
        ("\n".join(["VANGUARD 1", *TLE]), "this is a TLE; give its lines as initial.tle"),
    ],
)
def test_what_is_wrong_with_an_omm_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
