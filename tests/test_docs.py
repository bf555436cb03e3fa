"""The manual says what the code does."""

import ast
import re
import tomllib
import typing
from pathlib import Path

import pytest

import gltgjax as gj
from gltgjax.formats.table import Table
from gltgjax.formats.units import UNITS
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.schema.scenario import Scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL)


def names_in(section, column):
    rows = [line.split("|") for line in section.splitlines() if line.startswith("| ")]
    return {name for row in rows for name in re.findall(r"`(\w+)`", row[column])}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})


def test_the_scenario_on_its_page_is_valid():
    (scenario,) = blocks("docs/scenarios.md", "toml")
    assert len(prepare(tomllib.loads(scenario)).names) == 2


def table_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation
    return next(filter(None, map(table_in, typing.get_args(annotation))), None)


def test_the_scenario_reference_lists_exactly_the_keys_of_the_schema():
    sections = dict(
        re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", text("docs/scenarios.md"), re.MULTILINE | re.DOTALL)
    )
    assert names_in(sections.pop("Units"), 2) == {f"_{unit}" for units in UNITS.values() for unit in units}
    common = {"maneuvers.knowledge", "maneuvers.execution", "maneuvers.engine", "targets"}
    assert sections.pop("targets")

    def check(table, path):
        inner = {key: table_in(field.annotation) for key, field in table.model_fields.items()}
        paths = {key: f"{path}.{key}".lstrip(".") for key in inner}
        apart = {key for key in inner if paths[key] in sections}
        expected = {key for key in inner if key not in apart and paths[key] not in common}
        assert names_in(sections.pop(path or "Top level"), 1) == expected, path
        for key in apart:
            check(inner[key], paths[key])

    check(Scenario, "")
    assert not sections


def test_the_api_page_and_the_type_checkers_list_are_the_public_names():
    typed = ast.walk(
        [node for node in ast.parse(text("gltgjax/__init__.py")).body if type(node) is ast.If][-1]
    )
    assert {node.asname or node.name for node in typed if isinstance(node, ast.alias)} == set(gj.__all__)
    assert names_in(text("docs/api.md").split("\n## ")[0], 2) == set(gj.__all__)
    assert all(getattr(gj, name).__doc__ for name in gj.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
