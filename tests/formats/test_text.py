import bz2
import gzip
import lzma
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax.core.files import write_whole
from gltgjax.core.text import printable, read_text
from gltgjax.formats.text import read_toml

TEXT = 'name = "Café – 5°"\nx = 1.5\n'


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_however_a_file_was_saved(tmp_path, end):
    unicode = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
    for mark, encoding in [("", "cp1252"), *((mark, name) for mark in ("", "\ufeff") for name in unicode)]:
        write_whole(tmp_path / "a", (mark + TEXT.replace("\n", end)).encode(encoding))
        assert read_text(tmp_path / "a") == TEXT
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\3\4\0\0\1\2\3\4", "not a text file"),
        (TEXT.encode("utf-16")[:-1], "damaged at byte"),
        (b"a = 1\nb = 1,5\n", "line 2.*decimal point"),
        ("a = “x”".encode(), "line 1.*straight quotes"),
        (b'file = "C:\\data"', "forward slashes"),
        (b"a = [1,", "end of document"),
        pytest.param(b"a = " + b"[" * 5000, "nested", id="nested"),
    ],
)
def test_a_bad_file_is_named(tmp_path, data, cause):
    (tmp_path / "a.toml").write_bytes(data)
    with pytest.raises(ValueError, match=rf"a\.toml.*{cause}"):
        read_toml(tmp_path / "a.toml")


def test_what_is_not_a_file_of_a_sensible_size(tmp_path):
    write_whole(tmp_path / "a", "12345")
    assert read_text(tmp_path / "a", limit=5) == "12345"
    for name, cause in [("a", "limit of 4 bytes"), ("", "a folder"), ("b", "No such file")]:
        with pytest.raises(ValueError, match=cause):
            read_text(tmp_path / name, limit=4)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_compressed_file_is_read_whole_or_not_at_all(tmp_path, module):
    data = TEXT.encode("utf-16")
    packed = module.compress(data[:9]) + module.compress(data[9:])  # as parallel compressors write
    write_whole(tmp_path / "a", packed)
    assert read_text(tmp_path / "a") == TEXT
    for damaged in (packed[:-9], packed[:30] + bytes(9) + packed[39:]):
        write_whole(tmp_path / "a", damaged)
        with pytest.raises(ValueError, match="a: the file is compressed, and cannot be decompressed"):
            read_text(tmp_path / "a")


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_the_size_limit_stops_decompression(tmp_path, module):
    write_whole(tmp_path / "a", module.compress(b"a" * 2**20))
    assert len(read_text(tmp_path / "a", limit=2**20)) == 2**20
    write_whole(tmp_path / "a", (tmp_path / "a").read_bytes() * 200)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"once decompressed.*limit of 1,048,576 bytes"):
            read_text(tmp_path / "a", limit=2**20)
        assert tracemalloc.get_traced_memory()[1] < 20 * 2**20
    finally:
        tracemalloc.stop()


def test_the_code_page_that_xml_declares(tmp_path):
    text = '<?xml version="1.0" encoding="windows-1251"?><a>Марс</a>'
    write_whole(tmp_path / "a", text.encode("cp1251"))
    assert read_text(tmp_path / "a") == text


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "cp932"])
def test_an_undeclared_code_page_is_harmless_only_in_a_comment(tmp_path, encoding):
    write_whole(tmp_path / "a", "x = 1 # Марс".encode(encoding))
    assert read_toml(tmp_path / "a") == {"x": 1}
    write_whole(tmp_path / "a", 'x = "Марс"'.encode(encoding))
    with pytest.raises(ValueError, match="UTF-8"):
        read_toml(tmp_path / "a")


def test_a_stray_byte_spoils_nothing(tmp_path):
    write_whole(tmp_path / "a", TEXT.encode().replace("é".encode(), b"\xe9"))
    assert read_text(tmp_path / "a") == TEXT


def test_a_name_stays_text():
    assert printable("\x1b[31mMärs\x07\r\n\u202e[b]") == "Märs [b]"


@given(junk=st.binary(max_size=5), at=st.integers(0, len(TEXT)))
def test_damage_gives_a_table_or_a_message(tmp_path_factory, junk, at):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(TEXT.encode()[:at] + junk + TEXT.encode()[at:])
    try:
        assert isinstance(read_toml(path), dict)
    except ValueError as error:
        assert str(error).startswith(str(path))
