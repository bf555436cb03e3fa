"""The notebooks are stored with their figures. The quick tests run this, and not `test_notebooks.py`."""

import nbformat

from tests.stored_notebooks import NOTEBOOKS, each_notebook, errors, figures, outputs


def test_they_are_numbered_in_order():
    assert NOTEBOOKS and [int(path.name[0]) for path in NOTEBOOKS] == list(range(1, len(NOTEBOOKS) + 1))


@each_notebook
def test_it_is_stored_as_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert figures(notebook) >= 2
    assert errors(notebook) == []
    assert [output.text for output in outputs(notebook) if output.get("name") == "stderr"] == []


@each_notebook
def test_it_does_not_store_when_its_cells_were_run(path):
    assert not any(cell.metadata for cell in nbformat.read(path, as_version=4).cells)
