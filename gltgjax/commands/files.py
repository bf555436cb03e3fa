"""Files that commands make, such as the copy of an example that `new` writes. None replaces another."""

from pathlib import Path

from gltgjax.formats.text import printable, write_whole
from gltgjax.scenario.shipped import describe, example


def new_file(path: Path, option: str) -> Path:
    """`path`, if a file can be made there without replacing one."""
    if path.exists() or path.is_symlink():
        raise ValueError(f"{printable(path)} exists already; choose another {option}")
    if not path.parent.is_dir():
        raise ValueError(f"there is no folder {printable(path.parent)}; choose another {option}")
    return path


def copy_example(name: str, file: Path | None) -> list[Path]:
    """Write the example, and the files that it names beside it."""
    original = example(name)
    file = file or Path(original.name)
    file = file / original.name if file.is_dir() else file
    copies = {file: original.read_bytes()}
    for path in describe(original)[1]:
        beside, data = file.with_name(path.name), path.read_bytes()
        if not (beside.is_file() and beside.read_bytes() == data):
            copies[beside] = data
    for path in copies:
        new_file(path, "name or folder")
    for path, data in copies.items():
        write_whole(path, data)
    return list(copies)
