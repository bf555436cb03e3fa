"""Strict JSON, which any language can read."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gltgjax.core.text import printable, read_text

_SIZE_LIMIT = 2**28  # bytes


def json_text(value: Any) -> str:
    """`value` as indented ASCII JSON. Arrays become lists; NaN and the infinities become null."""
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """`value` in the types that JSON has."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_json(path: Path) -> dict[str, Any]:
    """The object in a JSON file."""
    text = read_text(path, limit=_SIZE_LIMIT)
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{printable(path)} is damaged: {error}") from None
    if not isinstance(value, dict):
        raise ValueError(f"{printable(path)} is damaged: it holds no JSON object")
    return value
