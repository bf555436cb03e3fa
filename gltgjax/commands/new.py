"""`new`: a copy of an example, to edit."""

from pathlib import Path

from gltgjax.formats.text import printable, write_whole
from gltgjax.scenario.shipped import describe, example


def copy_example(name: str, file: Path | None) -> list[Path]:
    """Write the example, and the files that it names beside it. Nothing is overwritten."""
    original = example(name)
    file = file or Path(original.name)
    file = file / original.name if file.is_dir() else file
    if not file.parent.is_dir():
        raise ValueError(f"{printable(file.parent)}: there is no such folder")
    copies = {file: original.read_bytes()}
    for path in describe(original)[1]:
        beside, data = file.with_name(path.name), path.read_bytes()
        if not (beside.is_file() and beside.read_bytes() == data):
            copies[beside] = data
    for path in copies:
        if path.exists():
            raise ValueError(f"{printable(path)} exists already; choose another name or folder")
    for path, data in copies.items():
        write_whole(path, data)
    return list(copies)
