"""Run the notebooks that are named, and store their outputs in them.

`jupyter execute` would also store the time of each cell, so that every run changed every cell.
"""

import sys
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient


def execute(notebook: nbformat.NotebookNode, folder: Path) -> None:
    # With no folders to search, "python3" is this interpreter, whatever kernels are installed.
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, kernel, timeout=900, record_timing=False, coalesce_streams=True)
    client.execute(cwd=folder, cleanup_kc=True)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        notebook = nbformat.read(path, as_version=4)
        execute(notebook, path.parent)
        nbformat.write(notebook, path)
