"""Reading TOML files."""

import re
import tomllib
from typing import Any

from gltgjax.core.text import UNREADABLE, FilePath, excerpt, printable, read_text


def read_toml(path: FilePath) -> dict[str, Any]:
    """The table in a TOML file. A syntax error raises `ValueError` with the file and the line."""
    return parse_toml(read_text(path), path)[0]


def parse_toml(text: str, path: FilePath) -> tuple[dict[str, Any], str]:
    """As `read_toml`, from the file's `text`; also that text as it was understood."""
    try:
        try:
            table = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Text pasted from a web page has no-break spaces, which TOML allows only in strings.
            text = text.replace("\xa0", " ")
            table = tomllib.loads(text)
        if UNREADABLE in str(table):  # in a comment it does no harm
            raise ValueError("a key or a value is in an unknown code page; save the file as UTF-8")
    except RecursionError:
        raise ValueError(f"{printable(path)}: brackets are nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{printable(path)}{_toml_cause(str(error), text)}") from None
    return table, text


def _toml_cause(message: str, text: str) -> str:
    found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", message, re.DOTALL)
    if not found:
        return f": {printable(message)}"
    line = text.split("\n")[int(found[2]) - 1]
    hint = ""
    if UNREADABLE in line:
        hint = "; save the file as UTF-8"
    elif re.search("[“”‘’]", line):
        hint = '; use straight quotes (")'
    elif "−" in line or "–" in line:
        hint = "; use a plain minus sign (-)"
    elif "\\" in line:
        hint = "; write a path with forward slashes or in single quotes"
    elif re.search(r"=\s*[-+]?\d+,\d", line):
        hint = "; write a number with a decimal point and no commas"
    return f", line {found[2]}: {printable(found[1])} in {excerpt(line)}{hint}"
