"""This runs with the quick tests, which leave out `test_notebooks.py`."""

import json
from pathlib import Path


def test_no_notebook_stores_when_its_cells_were_run():
    notebooks = {
        path.name: json.loads(path.read_bytes())
        for path in Path(__file__).parents[1].glob("notebooks/*.ipynb")
    }
    assert notebooks
    assert [name for name, own in notebooks.items() if any(cell["metadata"] for cell in own["cells"])] == []
