"""The notebooks are stored with their figures, and still run."""

from pathlib import Path

import nbformat
import pytest

from notebooks.renew import execute

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def errors(notebook):
    return [output for output in outputs(notebook) if output.output_type == "error"]


def test_there_are_six():
    assert len(NOTEBOOKS) == 6


@each_notebook
def test_it_is_stored_as_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert figures(notebook) >= 2
    assert errors(notebook) == []
    assert [output.text for output in outputs(notebook) if output.get("name") == "stderr"] == []


@each_notebook
def test_it_runs_at_a_small_size(path, tmp_path, monkeypatch):
    monkeypatch.setenv("GLTGJAX_SMALL", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    execute(notebook, tmp_path)
    assert not any(cell.metadata for cell in notebook.cells)
    assert errors(notebook) == []
    assert figures(notebook) == stored
