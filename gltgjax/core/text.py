"""Reading users' text files however they were saved."""

import codecs
import contextlib
import importlib
import io
import os
import re
import unicodedata
from typing import IO

FilePath = str | os.PathLike[str]

SIZE_LIMIT = 16 * 2**20  # bytes
UNREADABLE = "\ufffd"

# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# How each kind of compressed file begins, by the standard module that reads it.
_COMPRESSED = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", "lzma": rb"\xfd7zXZ\0"}
_HIDDEN_CATEGORIES = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_ESCAPE_SEQUENCE = re.compile(r"(?:\x1b\[|\x9b)[0-?]*[ -/]*[@-~]")


def read_text(path: FilePath, *, limit: int = SIZE_LIMIT) -> str:
    """The text of a file, with "\\n" for every kind of line end and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised with or without a mark. Anything else is in the code page
    that an XML file declares, or else in Windows-1252. Letters that are plainly of another code page
    become `UNREADABLE`; numbers are never changed. gzip, bzip2 and xz are decompressed. A file that is
    missing, unreadable, not text or larger than `limit` bytes, before or after that, raises `ValueError`.
    """
    try:
        text = _decode(_read_bytes(path, limit))
    except OSError as error:
        raise ValueError(f"{printable(path)}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{printable(path)}: {error}") from None
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Old DOS editors end a file with Ctrl-Z, and joining files leaves marks in the middle.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def printable(name: object) -> str:
    """`name` on one line, without the control characters that a terminal or a file format would obey."""
    text = re.sub(r"[\t-\r\x85\u2028\u2029]+", " ", _ESCAPE_SEQUENCE.sub("", str(name)))
    return "".join(c for c in text if unicodedata.category(c) not in _HIDDEN_CATEGORIES)


def excerpt(text: str, length: int = 80) -> str:
    """The start of a piece of a user's file, in quotes, for a message."""
    text = text.strip()
    return f"'{printable(text[:length])}{'...' if len(text) > length else ''}'"


def _read_bytes(path: FilePath, limit: int) -> bytes:
    if os.path.isdir(path):
        raise ValueError("this is a folder, not a file")
    with open(path, "rb") as file:
        data = _read_at_most(file, limit)
    module = next((name for name, start in _COMPRESSED.items() if re.match(start, data)), None)
    if module is None:
        return data
    try:
        with importlib.import_module(module).open(io.BytesIO(data)) as file:
            return _read_at_most(file, limit)
    except ValueError as error:
        raise ValueError(f"once decompressed, {error}") from None
    except Exception as error:  # each module has errors of its own, and Python may be built without it
        raise ValueError(f"the file is compressed, and cannot be decompressed: {error}") from None


def _read_at_most(file: IO[bytes], limit: int) -> bytes:
    """Read in blocks, since a pipe or a compressed stream does not tell its size."""
    data = io.BytesIO()
    while data.write(file.read(2**20)):
        if data.tell() > limit:
            raise ValueError(f"the file is larger than the limit of {limit:,} bytes")
    return data.getvalue()


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked(data[:4096])
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"the {encoding.upper()} text is damaged at byte {error.start}") from None
        text = _decode_code_page(data.removeprefix(codecs.BOM_UTF8))
    if "\0" in text:
        raise ValueError("it is damaged or is not a text file; if it is an archive, such as a zip, unpack it")
    return text


def _decode_code_page(data: bytes) -> str:
    if declared := re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data[:200]):
        with contextlib.suppress(LookupError, ValueError):
            if (text := data.decode(declared[1].decode())).lstrip().startswith("<"):
                return text
    text = data.decode("utf-8", errors="surrogateescape")
    # Western text has its accented letters one or two at a time; other scripts have long runs of such bytes.
    if re.search("[\udc80-\udcff][^\0-\x7f]{2}|[^\0-\x7f]{2}[\udc80-\udcff]", text):
        return data.decode("utf-8", errors="replace")
    return re.sub("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), text)


def _unmarked(head: bytes) -> str:
    """The encoding of mostly ASCII text, from where its zero bytes fall."""
    zeros = "".join("0" if 2 * head[i::4].count(0) > len(head[i::4]) else "x" for i in range(4))
    return {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(
        zeros, "utf-8"
    )
