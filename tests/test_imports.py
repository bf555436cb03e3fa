"""No module imports itself through others, even inside a function, and slow libraries wait until needed."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import gltgjax

ROOT = Path(gltgjax.__file__).parent


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def imported(path, modules):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in modules else node.module


def test_there_is_no_import_cycle():
    modules = {name_of(path): path for path in ROOT.rglob("*.py")}
    graph = {name: set(imported(path, modules)) & modules.keys() for name, path in modules.items()}
    assert "gltgjax.commands.run" in graph["gltgjax.cli"]  # an import inside a function is seen
    graphlib.TopologicalSorter(graph).prepare()


def test_a_run_of_stored_programs_does_not_wait_for_diffrax():
    code = "import sys, gltgjax.commands.run; sys.exit('diffrax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT.parent).returncode == 0
