"""The notebooks still run."""

import nbformat

from notebooks.renew import execute
from tests.stored_notebooks import each_notebook, errors, figures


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
