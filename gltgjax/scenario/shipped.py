"""The example scenarios. This module is light, so that listing them needs no JAX."""

import tomllib
from pathlib import Path

from gltgjax.formats.messages import suggestion
from gltgjax.formats.text import excerpt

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


def describe(path: Path) -> tuple[str, list[Path]]:
    """An example's title, and the files beside it that it names."""
    data = tomllib.loads(path.read_text(encoding="utf-8"))
    plates = data.get("spacecraft", {}).get("plates")
    return data["name"], [FOLDER / plates] if isinstance(plates, str) else []
