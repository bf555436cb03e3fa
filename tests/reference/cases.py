"""Where the reference tests find their inputs and answers."""

import json
import os
from pathlib import Path


def load(name):
    folder = Path(os.environ.get("GLTGJAX_REFERENCE_DIR") or Path(__file__).parent / "data")
    return json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))
