import re

import ccsds_ndm
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gltgjax import read_oem, read_opm
from gltgjax.formats.ccsds import opm, reading
from gltgjax.formats.ccsds.initial import initial_state
from gltgjax.formats.ccsds.messages import OpmSpacecraft
from tests.formats.ccsds_files import OEM, OEM_EPOCH, OPM, OPM_EPOCH, saved

# The XML comes from another library's writer.
OPM_XML, OEM_XML = (ccsds_ndm.from_str(text).to_str("xml") for text in (OPM, OEM))

EITHER_SYNTAX = {
    "clean": str,
    "lower case": str.lower,
    "blank lines": lambda text: "\n" + text.replace("\n", " \r\n\r\n"),
    "day of year": lambda text: text.replace("2000-02-03T", "2000-034T"),
    "space": lambda text: text.replace("2000-02-03T", "2000-02-03 "),
    "month name": lambda text: text.replace("2000-02-03T", "03 Feb 2000 "),
    "no-break space": lambda text: text.replace("MARS B", "MARS\xa0B"),
    "final Z": lambda text: re.sub(r"(T\d\d:\d\d:[\d.]+)", r"\1Z", text),
    "no final line end": str.strip,
}
KVN_ONLY = {
    "tabs": lambda text: text.replace(" = ", "\t=").replace(".0 ", ".0\t"),
    "fortran": lambda text: text.replace("9000.0", "+9.0D+003").replace("-7.5", "−.75d1"),
    "metres": lambda text: text.replace("7000.25 [km]", "7000250[m]"),
    "millimetres": lambda text: text.replace("7000.25 [km]", "7000250000 [mm]"),
    "quotes and remarks": lambda text: re.sub(r"= (.*)", r'= "\1" # checked', text),
    "own keyword": lambda text: text.replace("ORIGINATOR", "USER_DEFINED_X"),
}
XML_ONLY = {
    "prefix": lambda text: re.sub(r"<(/?)(\w)", r"<\1ndm:\2", text),
    "metres": lambda text: text.replace('"km">9000', '"m">9000000').replace('"km">7000.25', '"m">7000250'),
    "wrapper": lambda text: "<ndm>" + text.partition("?>")[2] + "</ndm>",
    "stale declaration": lambda text: text.replace("UTF-8", "UTF-16"),
}


def forms(kvn, xml):
    """The two texts as they are, and under each change that applies to them."""
    return [
        pytest.param(change(text), id=f"{syntax} {name}")
        for syntax, text, own in (("kvn", kvn, KVN_ONLY), ("xml", xml, XML_ONLY))
        for name, change in (EITHER_SYNTAX | own).items()
        if name == "clean" or change(text) != text
    ]


def test_every_change_applies_to_some_message():
    used = {form.id for form in forms(OPM, OPM_XML) + forms(OEM, OEM_XML)}
    assert used >= {f"kvn {name}" for name in EITHER_SYNTAX | KVN_ONLY} | {f"xml {name}" for name in XML_ONLY}


@pytest.mark.parametrize("text", forms(OPM, OPM_XML))
def test_an_opm(tmp_path, text):
    message = read_opm(saved(tmp_path, text))
    assert (message.epoch, message.center, message.frame) == (OPM_EPOCH, "Earth", "EME2000")
    assert message.state.tolist() == [0, 7000.25, 0, -7.5, 0.125, 0]
    assert message.spacecraft == OpmSpacecraft(mass_kg=250, srp_area_m2=3.5)
    assert np.array_equal(message.covariance.matrix, np.diag([1, 2, 3, 4, 5, 6]))
    (burn,) = message.maneuvers
    assert (burn.epoch, burn.duration, burn.delta_mass, burn.frame) == (OEM_EPOCH + 3600, 20, -1.5, "RSW")
    assert (burn.dv.tolist(), burn.name.lower()) == ([0.001, 0.002, 0.003], "raise")


@pytest.mark.parametrize("text", forms(OEM, OEM_XML))
def test_an_oem(tmp_path, text):
    (segment,) = read_oem(saved(tmp_path, text)).segments
    assert (segment.center, segment.frame, list(segment.times - OEM_EPOCH)) == ("Mars", "ICRF", [0, 60, 120])
    assert segment.states.tolist() == [[9000, y, 1, 0, 2.5, 0] for y in (0, 150, 300)]
    (covariance,) = segment.covariances
    assert (covariance.epoch, covariance.frame) == (OEM_EPOCH + 60, "ICRF")
    assert (covariance.matrix[0, 1], covariance.matrix[4, 5], covariance.matrix.sum()) == (0.5, 0.25, 22.5)


def test_an_ephemeris_that_runs_backwards(tmp_path):
    lines = OEM.splitlines()
    lines[12:15] = lines[14:11:-1]
    assert read_oem(saved(tmp_path, "\n".join(lines))).segments[0].states[:, 1].tolist() == [0, 150, 300]


def test_mission_relative_time_is_read_but_not_placed(tmp_path):
    path = saved(tmp_path, OEM.replace("TDB", "MET").replace("2000-02-03", "0000-000"))
    (segment,) = read_oem(path).segments
    message = read_opm(saved(tmp_path, OPM.replace("TDB", "MRT"), "opm"))
    assert (segment.states[1, 1], message.state[1]) == (150, 7000.25)
    for place in (lambda: segment.times, lambda: message.epoch, lambda: initial_state(path)):
        with pytest.raises(ValueError, match="mission-relative, so it cannot be placed in time"):
            place()


def with_doctype(declaration):
    return OPM_XML.replace("?>", f"?><!DOCTYPE opm {declaration}>", 1).replace("Kite", "&name;")


FAULTS = [
    ("", "is empty"),
    ("t,x,y,z", "not a CCSDS message"),
    (OPM.replace("OPM", "OMM"), "'OMM' message"),
    (OPM.replace("= 2.0", "= 4.0", 1), "line 1: only versions"),
    (OPM + OPM, "second message"),
    (OPM.replace("Z = 0.0 [km]\n", ""), "has no Z"),
    (OPM.replace("MASS = 250.0", "X = 1"), "line 16: X was already given.*line 10"),
    (OPM.replace("7000.25", "7000,25"), "line 11: Y must be.*decimal point"),
    (OPM.replace("7000.25", "nan"), "line 11: Y must be a finite"),
    (OPM.replace("25 [km]", "25 [ft]"), r"line 11: Y must be in \[km\]"),
    (OPM.replace("COV_REF_FRAME", "COV_REF_FRAM"), "did you mean COV_REF_FRAME"),
    (OPM.replace("2000-02-03T12", "02/03/2000 12"), "line 9.*ambiguous"),
    (OPM.replace("MAN_DV_3 = 0.003 [km/s]", ""), "has no MAN_DV_3"),
    (OPM.replace("Kite", "e" * 200_000), "line 4.*limit"),
    (OEM.replace("12:01:00 9000.0", "12:03:00 9000.0"), "line 15.*out of order"),
    (OEM.replace("300.0 1.0", "300.0"), "line 15: expected an epoch and 6 or 9"),
    (OEM.replace("300.0", "3OO.0"), "line 15.*3OO"),
    (OEM.replace("0.5 2.0", "2.0"), "line 17.*21 values, not 20"),
    (OEM[: OEM.index("2000-02-03T12:01") - 2], "line 13: the file is cut short"),
    (OEM[: OEM.index("META_STOP")], "no states"),
    (OEM_XML[:-30], "cut short"),
    ("<a>" * 1000, "nested"),
    (with_doctype('[<!ENTITY name "Kite">]'), "entities.*not expanded"),
    (with_doctype('SYSTEM "absent.dtd"'), "entities.*not expanded"),
]


@pytest.mark.parametrize(("text", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_a_fault_is_named(tmp_path, text, cause):
    with pytest.raises(ValueError, match=rf"message\.txt: .*{cause}"):
        reading.read_message(saved(tmp_path, text))


def test_the_wrong_kind_and_the_limits(tmp_path, monkeypatch):
    path = saved(tmp_path, OPM)
    with pytest.raises(ValueError, match="use read_opm"):
        read_oem(path)
    monkeypatch.setattr(opm, "MANEUVER_LIMIT", 0)
    with pytest.raises(ValueError, match="more maneuvers than the limit"):
        read_opm(path)
    monkeypatch.setattr(reading, "SIZE_LIMIT", 100)
    with pytest.raises(ValueError, match="larger than the limit"):
        read_opm(path)


@pytest.mark.filterwarnings("error")
@settings(max_examples=400)
@given(st.sampled_from([OPM, OEM, OPM_XML, OEM_XML]), st.randoms(use_true_random=False))
def test_damage_gives_a_state_or_a_message(tmp_path_factory, text, random):
    parts = re.findall(r"[^\n]*\n|<[^>]*>|[^<]+" if random.random() < 0.5 else r"[\w.:-]+|.|\n", text)
    for _ in range(random.randint(1, 3)):
        junk = ["", "0", "1e999", "1e29", "-", "\x1b[2J", "=", "[", "<", "é", random.choice(parts)]
        parts[random.randrange(len(parts))] = random.choice(junk)
    path = saved(tmp_path_factory.getbasetemp(), "".join(parts))
    try:
        assert np.isfinite(initial_state(path, OEM_EPOCH + 20 if "OEM" in text else None).state).all()
    except ValueError as error:
        assert str(error).startswith(str(path)) and str(error).isprintable()
