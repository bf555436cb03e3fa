"""The manual says what the code does."""

import inspect
import operator
import re
import tomllib
import typing

import pytest

import gltgjax as gj
from gltgjax.formats.table import TomlTable
from gltgjax.formats.units import UNITS
from gltgjax.goals.formulation import GOALS
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.schema.scenario import Scenario
from tests.pages import ROOT, blocks, check_excerpt, follow, text

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
ENTRIES = re.findall(
    r"^\.\. auto\w+:: gltgjax\.([\w.]+)(\(\))?(?:\n +:members: (.*))?",
    text("docs/reference.rst"),
    re.MULTILINE,
)


def names_in(section, column):
    rows = [line.split("|") for line in section.splitlines() if line.startswith("| ")]
    return {name for row in rows for name in re.findall(r"`(\w+)`", row[column])}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python", "console")], ids=lambda page: page.stem
)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(page)


@pytest.mark.parametrize(
    "shown",
    [
        ["Total 1,002.5 m/s"],
        ["Total 1,000.4 km/s"],
        ["...", "Burn 0.14"],
        ["Total 1,000.4 m/s", "Burn 0.12"],
        ["...", "Burn 0.12", "...", "Samples 3"],
        ["...", "Samples 4"],
    ],
)
def test_output_that_is_shown_wrongly_is_noticed(shown):
    output = "Total  1,000.0 m/s\nSamples 3\nBurn 0.12"
    check_excerpt(["Total 1,000.4 m/s", "...", "Burn 0.13"], output)
    with pytest.raises(AssertionError):
        check_excerpt(shown, output)


def test_the_scenario_on_its_page_is_valid():
    ((_, scenario),) = blocks("docs/scenarios.md", "toml")
    assert len(prepare(tomllib.loads(scenario)).names) == 2


def table_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, TomlTable):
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


def test_the_docstring_of_a_target_lists_exactly_the_goals():
    listed = re.search(r"goals: By keyword:(.*?)A scalar goal", gj.Target.__doc__, re.DOTALL)[1]
    assert sorted(re.findall(r"`(\w+)`", listed)) == sorted(GOALS)


def public(name):
    return operator.attrgetter(name)(gj)


def test_the_api_page_has_exactly_the_public_names():
    assert set(re.findall(r"`gj\.(\w+)`", text("docs/api.md"))) == set(gj.__all__)


def test_the_reference_has_every_public_class_function_and_module():
    modules = [name for name in gj.__all__ if inspect.ismodule(public(name))]
    names = [*gj.__all__, *(f"{module}.{name}" for module in modules for name in public(module).__all__)]
    listed = [public(name) for name, _, _ in ENTRIES]
    assert [name for name in names if public(name) not in listed] == ["time.SCALES"]


@pytest.mark.parametrize(
    "api", sorted(ROOT.glob("tests/release/records/*/api.txt")), ids=lambda api: api.parent.name
)
def test_the_reference_has_every_released_method(api):
    released = re.findall(r"^((?:\w+\.)?[A-Z]\w*\.[a-z]\w*)\((?!\)\.)", text(api), re.MULTILINE)
    listed = [
        public(f"{name}.{member}") for name, _, members in ENTRIES for member in re.findall(r"\w+", members)
    ]
    assert released and [name for name in released if public(name) not in listed] == []


@pytest.mark.parametrize(("name", "hidden", "members"), ENTRIES, ids=[entry[0] for entry in ENTRIES])
def test_a_docstring_describes_every_argument_and_the_result(name, hidden, members):
    thing = public(name)
    assert thing.__doc__
    if callable(thing) and not hidden:
        assert described(thing) == arguments(thing)
    if callable(thing) and not inspect.isclass(thing):
        assert ("\nReturns:\n" in inspect.getdoc(thing)) == (
            inspect.signature(thing).return_annotation is not None
        )
    for method in filter(callable, (getattr(thing, member) for member in re.findall(r"\w+", members))):
        # A short method may name its arguments in its sentence.
        assert arguments(method) <= (described(method) or set(re.findall(r"`(\w+)`", method.__doc__))), method


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self"}


def described(function):
    section = inspect.getdoc(function).partition("\nArgs:\n")[2].split("\n\n")[0]
    return set(re.findall(r"\w+", " ".join(re.findall(r"^    (\w[\w, ]*):", section, re.MULTILINE))))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
