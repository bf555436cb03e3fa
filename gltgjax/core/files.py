"""Writing files whole."""

import contextlib
import os
import uuid
from pathlib import Path

from gltgjax.core.text import FilePath, printable

PARTIAL_FILES = ".*.partial"  # what a kill during `write_whole` can leave; parquet readers skip dot files


def write_whole(path: FilePath, data: str | bytes) -> None:
    """Write a file (text as UTF-8) so that it appears whole or not at all, even after a power cut.

    A failure, such as a full disk, raises `OSError` naming the file and leaves an older one as it was.
    """
    path = Path(path)
    partial = path.with_name(PARTIAL_FILES.replace("*", uuid.uuid4().hex))
    try:
        with partial.open("xb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {printable(path)}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    with contextlib.suppress(OSError):  # Windows and some network file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
