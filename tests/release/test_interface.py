"""What releases 0.1.0 (b045db2) and 0.2.0 (cae4a3f) offered still holds. Later releases may add to it.

Each one's records were written by a script that imported it and listed its names, the signatures
of its functions, and the fields and methods that its manual and docstrings describe. They are never
renewed. In `api.txt`, `f()` stands for the type that `f` returns, and `...` for any default.
In `scenario-keys.json`, `Moon` stands for any body's name.
`0.1.0/units` is a run of that release which was stopped once it had claimed its folder.
"""

import inspect
import json
import math
import re
import shutil
import typing
from importlib.metadata import entry_points
from pathlib import Path

import pytest
from typer.testing import CliRunner

import gltgjax as gj

RECORDS = Path(__file__).parent / "records"
RELEASES = ("0.1.0", "0.2.0")
ARRAYS_OF_TABLES = ("legs", "maneuvers", "targets")


def record(release, name):
    """A release's record as a dict. "fields" and "signatures" are the two kinds of line in its `api.txt`."""
    lines = (RECORDS / release / "api.txt").read_text().splitlines()
    if name == "fields":
        return dict(line.split(": ") for line in lines if ": " in line)
    if name == "signatures":
        calls = [line for line in lines if ": " not in line]
        return dict(re.fullmatch(r"(.*?)\(((?:[^)].*)?)\)", call).groups() for call in calls)
    return json.loads((RECORDS / release / f"{name}.json").read_text())


def entries(name):
    """A test case for each key and value of that record, in every release."""
    return [
        pytest.param(key, value, id=f"{release}-{key}")
        for release in RELEASES
        for key, value in record(release, name).items()
    ]


def find(path):
    found = gj
    for name in path.split("."):
        found = getattr(found, name.removesuffix("()"))
        if name.endswith("()"):
            returned = inspect.signature(found, eval_str=True).return_annotation
            found = next(iter(typing.get_args(returned)), returned)  # the T of list[T]
    return found


def parameters(function):
    return {name: p for name, p in inspect.signature(function).parameters.items() if name != "self"}


@pytest.mark.parametrize(("module", "names"), entries("names"))
def test_names(module, names):
    module = gj if module == "gltgjax" else getattr(gj, module)
    assert set(names) <= {name for name in module.__all__ if hasattr(module, name)}


@pytest.mark.parametrize(("path", "signature"), entries("signatures"))
def test_a_released_call_means_the_same(path, signature):
    released = parameters(eval(f"lambda {signature}: None", {"inf": math.inf}))
    present = parameters(find(path))
    for place, (name, old) in enumerate(released.items()):
        new = present[name]
        if old.kind == old.KEYWORD_ONLY:
            assert new.kind in (new.KEYWORD_ONLY, new.POSITIONAL_OR_KEYWORD), name
        else:
            assert new.kind == old.kind, name
        if old.kind == old.POSITIONAL_OR_KEYWORD:
            assert list(present).index(name) == place
        if old.default is not old.empty:
            assert new.default is not new.empty and old.default in (..., new.default), name
    for new in (present[name] for name in present.keys() - released.keys()):
        assert new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL), new.name


@pytest.mark.parametrize(("path", "fields"), entries("fields"))
def test_documented_fields(path, fields):
    kind = find(path)
    declared = {name for base in kind.__mro__ for name in inspect.get_annotations(base)}
    assert set(fields.split()) <= {*dir(kind), *declared}


@pytest.mark.parametrize("release", RELEASES)
def test_status_codes(release):
    for name, code in record(release, "statuses").items():
        assert gj.Status[name] == code
        assert gj.Status.names([code]).tolist() == [name.lower()]
        assert gj.Status(code).advice


def test_the_known_time_scales():
    assert {"UTC", "TAI", "TT", "TDB", "GPS"} <= set(gj.time.SCALES)


@pytest.mark.parametrize(("command", "flags"), entries("commands"))
def test_commands_and_flags(command, flags):
    (script,) = entry_points(group="console_scripts", name="gltgjax")
    done = CliRunner().invoke(script.load(), [command, "--help"], env={"COLUMNS": "200", "TERM": "dumb"})
    assert done.exit_code == 0
    assert set(flags) <= set(re.findall(r"--[a-z-]+", done.output))


def spellings(key, units):
    for unit, endings in units.items():
        if key.endswith(f"_{unit}"):
            return [key.removesuffix(unit) + ending for ending in endings]
    return [key]


def refusal(table, key):
    """The message for a scenario that gives `key` a value that no key takes."""
    scenario = {key: [[[True]]]}
    for name in reversed(table.split(".") if table else []):
        scenario = {name: [scenario] if name in ARRAYS_OF_TABLES else scenario}
    with pytest.raises(ValueError) as caught:
        gj.run(scenario)
    return str(caught.value)


@pytest.mark.parametrize(
    ("release", "table"),
    [(release, table) for release in RELEASES for table in record(release, "scenario-keys")],
)
def test_scenario_keys_in_every_unit(release, table):
    units = record(release, "units")
    assert "unknown key" in refusal(table, "no_such_key_km")
    for key in record(release, "scenario-keys")[table].split():
        for spelling in spellings(key, units):
            message = refusal(table, spelling)
            assert spelling in message and "unknown key" not in message


def test_units_keep_their_sizes(tmp_path):
    """A folder knows its scenario by the values in the core's units, and checks that before the seed."""
    folder = shutil.copytree(RECORDS / "0.1.0/units", tmp_path / "units")
    (folder / "summary.json").write_text('{"converged": true}')  # a run without results would be replaced
    with pytest.raises(ValueError, match="results of seed 7"):
        gj.run(folder / "scenario.toml", seed=8, out=folder)
    text = (folder / "scenario.toml").read_text()
    (folder / "scenario.toml").write_text(text.replace("thrust_kn", "thrust_n"))
    with pytest.raises(ValueError, match="another scenario"):
        gj.run(folder / "scenario.toml", seed=8, out=folder)
