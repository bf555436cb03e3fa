"""Reading an OPM or an OEM, in KVN or XML, of version 1 to 3."""

import re

from gltgjax.core.messages import within
from gltgjax.core.text import FilePath, excerpt, printable, read_text
from gltgjax.formats.ccsds.fields import fault
from gltgjax.formats.ccsds.messages import Oem, Opm
from gltgjax.formats.ccsds.oem import build_oem
from gltgjax.formats.ccsds.opm import build_opm
from gltgjax.formats.ccsds.tokens import VERSION, tokens

SIZE_LIMIT = 2**30  # bytes


def read_oem(path: FilePath) -> Oem:
    """Read an orbit ephemeris message.

    Args:
        path: A file in KVN or XML, which may be compressed.

    Returns:
        The `Oem`, with times in TDB seconds past J2000 and states (km, km/s) in the file's own frame.

    Raises:
        ValueError: The file is damaged or larger than 1 GiB. The message has the line and the cause.
    """
    message = read_message(path)
    if not isinstance(message, Oem):
        raise ValueError(f"{printable(path)}: this is an OPM, not an OEM; use read_opm")
    return message


def read_opm(path: FilePath) -> Opm:
    """Read an orbit parameter message.

    Args:
        path: A file in KVN or XML, which may be compressed.

    Returns:
        The `Opm`, with the units and frames of `read_oem`.

    Raises:
        ValueError: As for `read_oem`.
    """
    message = read_message(path)
    if not isinstance(message, Opm):
        raise ValueError(f"{printable(path)}: this is an OEM, not an OPM; use read_oem")
    return message


def read_message(path: FilePath) -> Oem | Opm:
    """Read either kind of message, which is told by the content and not by the file's name."""
    text = read_text(path, limit=SIZE_LIMIT)
    with within(path):
        return parse_message(text)


def parse_message(text: str) -> Oem | Opm:
    """As `read_message`, from the file's `text`."""
    if not text or text.isspace():
        raise ValueError("the file is empty")
    stream = tokens(text)
    line, keyword, version = next((token for token in stream if token[1] != "COMMENT"), (1, "", ""))
    kind = VERSION.fullmatch(keyword)
    if not kind:
        raise ValueError("this is not a CCSDS message: it must begin with CCSDS_OPM_VERS or CCSDS_OEM_VERS")
    if kind[1] not in ("OPM", "OEM"):
        hint = ", and an OMM only as a scenario's initial.file" if kind[1] == "OMM" else ""
        raise ValueError(
            f"this is a CCSDS {excerpt(kind[1])} message; only an OPM or an OEM can be read{hint}"
        )
    if not re.fullmatch(r"[123](\.\d+)?", version):
        raise fault(line, f"only versions 1 to 3 can be read, not {excerpt(version)}")
    return build_opm(line, stream) if kind[1] == "OPM" else build_oem(line, stream, text[-1] != "\n")
