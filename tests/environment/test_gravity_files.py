import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax import time
from gltgjax.environment.bodies import BODIES
from gltgjax.environment.gravity_files import read_field
from tests.environment.field_files import MU, RADIUS, made_up, text_of

FORMATS = ("gfc", "cof", "tab")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("fields") / "field"

    def read(data, degree=4, order=None, body="Moon", date="2000-01-01"):
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_field(
            path, BODIES[body], degree, degree if order is None else order, time.parse_epoch(date, "TT")
        )

    return read


def assert_is_made_up(field, whole=4):
    assert (field.mu, field.radius) == pytest.approx((MU, RADIUS), rel=1e-15)
    degrees, orders = field.c.shape
    np.testing.assert_allclose([field.c, field.s], np.array(made_up(whole))[:, :degrees, :orders], rtol=1e-14)


@pytest.mark.parametrize("kind", FORMATS)
def test_each_format_is_read(read, kind):
    assert_is_made_up(read(text_of(kind, 101), 101), 101)  # where the columns of a .cof file touch
    text = text_of(kind)
    assert read(text, 3, 1).c.shape == (4, 2)
    for data in (text.rstrip(), text.lower(), text.encode("utf-16"), gzip.compress(text.encode())):
        assert_is_made_up(read(data))


def test_a_pds_file_may_have_a_label_and_metres(read):
    assert_is_made_up(read("PDS_VERSION_ID = PDS3\nEND\n" + text_of("tab", mu=MU * 1e9, radius=RADIUS * 1e3)))


@given(st.sampled_from(FORMATS), st.integers(0, 1000), st.integers(0, 4))
def test_a_file_that_is_cut_short_is_never_misread(read, kind, lost, degree):
    text = text_of(kind)
    try:
        assert_is_made_up(read(text[: max(len(text) - lost, 0)], degree))
    except ValueError as error:
        assert "field: " in str(error)


@pytest.mark.parametrize("kind", FORMATS)
def test_no_cut_in_the_last_row_is_misread(read, kind):
    text = text_of(kind)
    for lost in range(1, 90):
        try:
            assert_is_made_up(read(text[:-lost]))
        except ValueError as error:
            assert any(cause in str(error) for cause in ("cut short", "not a number", "no gravity field has"))


HEAD = "gravity_constant 4.9028e12\nradius 1738000\nmax_degree 2\nend_of_head\n"


@pytest.mark.parametrize(
    ("text", "order"),
    [
        (HEAD + "gfc 2 0 -9.09e-05 0\ngfc 2 1 0.3e-07 -0.14e-10", 1),
        (HEAD + "gfc 2 0 -0.0000909 0\ngfc 2 1 0.0000003 -0.0000014", 1),
        ("POTFIELD  2  0  0 4.9028e+12 1.738e+06\nRECOEF    2  0   -0.909e-10", 0),
    ],
)
def test_a_last_number_that_is_cut_anywhere_is_refused(read, text, order):
    last = text.split()[-1]
    field = read(text, 2, order)
    assert (field.s if order else field.c)[2, order] == float(last)
    for lost in range(1, len(last) + 1):
        with pytest.raises(ValueError, match=r"cut short|not a number|no gravity field has"):
            read(text[:-lost], 2, order)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("fully_normalized", "fully_normalised"),
        ("fully_normalized", "Fully normalized"),
        ("tide_free", "tide free (IERS)"),
        ("norm fully_normalized", "Norm of the residuals: 3 mm"),
        ("max_degree 4", "max_degree 4 of 900\nRadius and GM are those of DE440"),
        ("radius of a body", "product_type unknown\nnorm L2\nbegin_of_head ==\nradius of a body"),
        ("gravity_constant", "moon_gravity_constant"),
        ("gfc    3    1", "# gfc 3 1 0 0\nend of order 0\ngfc    3    1"),
        ("1e-12\n", "1e-12 a comment\n"),
    ],
)
def test_an_icgem_file_may_have_comments_and_other_spellings(read, old, new):
    assert old in text_of("gfc")
    assert_is_made_up(field := read(text_of("gfc").replace(old, new)))
    assert field.tide_system == "tide_free"


@pytest.mark.parametrize("sigmas", ["", "1e-13 1e-13 ", "1e-13 0 1e-13 0 "])
def test_a_field_that_varies_is_taken_at_the_date(read, sigmas):
    rows = ["gfct 2 1 1e-6 2e-6 20040101", "dot 2 1 1e-8 -1e-8 ", "acos 2 1 3e-9 0 1.0", "asin 2 1 0 5e-9 16"]
    rows = ["{} {} {} {} {} {sigmas}{}\n".format(*row.split(" "), sigmas=sigmas) for row in rows]
    text = HEAD + "gfc 2 0 -9.09e-5 0\n" + "".join(rows)
    # Four years on, a yearly cosine is 1 again, and so is a sine of sixteen years.
    for date, right in (("2004-01-01", [1.003e-6, 2e-6]), ("2008-01-01", [1.043e-6, 1.965e-6])):
        field = read(text, 2, 1, date=date)
        assert [field.c[2, 1], field.s[2, 1]] == pytest.approx(right, rel=0, abs=1e-16)


PIECEWISE = HEAD + (
    "gfct 2 0 -9.0e-5 0 1e-13 0 19500101.0000 20041226.0060\n"
    "trnd 2 0 0 0 1e-13 0 19500101.0000 20041226.0060\n"
    "gfct 2 0 -9.1e-5 0 1e-13 0 20041226.0060 20500101.0000\n"
    "trnd 2 0 1e-8 0 1e-13 0 20041226.0060 20500101.0000\n"
    "acos 2 0 1e-9 0 1e-13 0 20041226.0060 20500101.0000 8.0\n"
)


def test_a_piecewise_field_has_the_rows_of_the_date(read):
    for date, right in (("2004-12-26T00:59", -9e-5), ("2008-12-26T01:00", -9.1e-5 + 4e-8 - 1e-9)):
        assert read(PIECEWISE, 2, 0, date=date).c[2, 0] == pytest.approx(right, rel=0, abs=1e-16)
    with pytest.raises(ValueError, match=r"order 0 for 2051-01-01; .* from 1950-01-01 to 2050-01-01"):
        read(PIECEWISE, 2, 0, date="2051-01-01")
    for lost in range(4, 40):
        with pytest.raises(ValueError, match="cut short"):
            read(PIECEWISE[:-lost], 2, 0, date="2008-01-01")


@pytest.mark.parametrize("order", [1, 3])
def test_a_field_of_mars_in_the_axes_of_1991_is_turned(read, order):
    """Three terms, whose longitudes were 0.238° less when the prime meridian lay that much east."""

    def field_of(meridian):
        terms = np.zeros((4, 4), complex)
        for n, m, size, longitude in ((2, 2, 9.78e-5, 74.98), (3, 1, 2.5e-5, 81.0), (3, 3, 4.3e-5, 12.0)):
            terms[n, m] = size * np.exp(1j * m * np.radians(longitude - meridian))
        return read(text_of("cof", 3, (terms.real, terms.imag), 42828.37, 3394.2), 3, order, "Mars")

    old, new = field_of(0.238), field_of(0.0)
    np.testing.assert_allclose([old.c, old.s], [new.c, new.s], rtol=0, atol=1e-18)
    assert new.s[3, 1] == pytest.approx(2.5e-5 * np.sin(np.radians(81)), rel=1e-12, abs=0)
    assert (new.notes, new.c.shape) == ((), (4, order + 1))
    assert "axes of 1991" in old.notes[0]


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("gfc", "max_degree 4", "max_degree 3", "goes to degree 3 and order 3, not to 4 and 4"),
        ("gfc", "fully_normalized", "unnormalized", "not fully normalised"),
        ("gfc", "-9.09000000000000D-05", "-2.033D-04", "C20 is -0.0002033, which is -J2"),
        ("gfc", "gfc    2    0", "gfct   2    0", "lacks its date"),
        ("gfc", "gfc    2    0", "trnd   2    0", "no gfct row"),
        ("gfc", "gfc    2    0", "gfx    2    0", "no row of degree 2 and order 0"),
        ("gfc", "fully_normalized", "unnormalised (as in the paper)", "not fully normalised"),
        ("gfc", "gfc    3    1", "gfc    3    2", "two rows of degree 3 and order 2"),
        ("gfc", "gfc    3    1", "gfc    3    4", "is not a degree, an order"),
        ("gfc", "gfc    3    1", "gfc    5    1", "no row of degree 3 and order 1"),
        ("gfc", "1.0d0", "1737.0", "no gravity field has"),
        ("gfc", "gravity_constant", "constant", "has no gravity_constant"),
        ("gfc", "gravity_field", "topography", "product_type"),
        ("gfc", "end_of_head", "", "it is no gravity field"),
        ("cof", "1.0e+00", "0.0", "not fully normalised"),
        ("cof", "-9.09000000000000e-05", "nan", "'nan' is not a number"),
        ("cof", "4.90280000000000e+12", "4.2828e+13", "are not those of Moon"),
        ("tab", "    1, 0.0E+00", "    0, 0.0E+00", "normalisation state is 0"),
        ("tab", "    1, 0.0E+00", "    1, 9.0E+01", "reference longitude"),
    ],
)
def test_what_cannot_be_used_is_named(read, kind, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(text_of(kind).replace(old, new))
