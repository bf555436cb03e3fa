"""The example scenarios. This module is light, so that listing them needs no JAX."""

from pathlib import Path

from gltgjax.core.messages import suggestion
from gltgjax.core.text import excerpt
from gltgjax.formats.text import read_toml

FOLDER = Path(__file__).parents[1] / "examples"


def examples() -> dict[str, Path]:
    """The shipped scenarios by name."""
    return dict(sorted((path.stem, path) for path in FOLDER.glob("*.toml") if "." not in path.stem))


def example(name: str) -> Path:
    """The file of the example called `name`."""
    if name.lower() not in examples():
        hint = suggestion(name, examples(), f"the examples are {', '.join(examples())}")
        raise ValueError(f"there is no file or example called {excerpt(name, 200)}; {hint}")
    return examples()[name.lower()]


def copies(name: str, file: Path | None) -> dict[Path, bytes]:
    """What to write for a copy of an example at `file`, with its plates unless they are there already."""
    original = example(name)
    file = file or Path(original.name)
    file = file / original.name if file.is_dir() else file
    contents = {file: original.read_bytes()}
    if plates := read_toml(original).get("spacecraft", {}).get("plates"):
        copy, data = file.with_name(plates), (FOLDER / plates).read_bytes()
        if not (copy.is_file() and copy.read_bytes() == data):
            contents[copy] = data
    return contents
