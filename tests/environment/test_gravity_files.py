import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax.environment.bodies import BODIES
from gltgjax.environment.gravity_files import read_field
from tests.environment.field_files import MU, RADIUS, made_up, text_of

FORMATS = ("gfc", "cof", "tab")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("fields") / "field"

    def read(data, degree=4, order=None, body="Moon"):
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_field(path, BODIES[body], degree, degree if order is None else order)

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


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("gfc", "max_degree 4", "max_degree 3", "goes to degree 3 and order 3, not to 4 and 4"),
        ("gfc", "fully_normalized", "unnormalized", "not fully normalised"),
        ("gfc", "-9.09000000000000D-05", "-2.033D-04", "C20 is -0.0002033, which is -J2"),
        ("gfc", "gfc    2    0", "gfct   2    0", "time-dependent rows"),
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
