"""Every file that a scenario names is found from any working folder."""

import shutil

import pytest
import tomlkit
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import gltgjax as gj
from gltgjax.cli import app
from gltgjax.commands.store import store_scenario
from gltgjax.formats.results.folder import open_run
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.editing import document_of, point_to_files
from gltgjax.scenario.source import load
from tests.scenario.scenarios import APPROACH, changed

HISTORY = "Start_Epoch = '01 Jan 2025 00:00:00'\nCoordinate_System = FixedInBody\n0 0 0 1\n7200 0 1 0\n"
STATE = [7000.0, 0, 0, 0, 7.5, 1]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "sub/data"))
    (tmp_path / "sub/data").mkdir(parents=True)
    (tmp_path / "elsewhere").mkdir()


def write_scenario(root, form, history):
    """A scenario in sub/, with a start and plates that name a `history` in the file or inline `form`."""
    sub = root / "sub"
    (sub / history.replace("\\", "/").replace("~", "data")).write_text(HISTORY)
    gj.write_opm(sub / "data/start.opm", gj.Opm(gj.time.parse_epoch("2025-01-01T00:10:00"), STATE, "Earth"))
    plates = {"panels": [{"drive": "fixed", "plates": [{"area_m2": 3, "history": history}]}]}
    (sub / "craft.toml").write_text(tomlkit.dumps(plates))
    (sub / "craft.script").write_text(
        f"Create Plate A\nA.Type = File\nA.Area = 3\nA.PlateNormalHistoryFile = '{history}'"
    )
    craft = {"mass_kg": 100, "srp": {}, "plates": plates if form == "inline" else f"craft.{form}"}
    scenario = {"duration_s": 600, "initial": {"file": "data/start.opm"}, "spacecraft": craft}
    (sub / "case.toml").write_text(tomlkit.dumps(scenario))


def assert_complete(scenario):
    coast = prepare(scenario)
    assert_allclose(coast.start.state, STATE)
    assert_allclose(coast.dynamics.force[1].spacecraft.histories[0].times, [0, 7200])


@pytest.mark.parametrize("form", ["toml", "script", "inline"])
@pytest.mark.parametrize(
    "history", ["dish.txt", "data/dish.txt", "data\\dish.txt", "../dish.txt", "~/dish.txt", "initial.opm"]
)
def test_stored_and_moved_copies_of_a_scenario_find_its_files(form, history, tmp_path, monkeypatch):
    write_scenario(tmp_path, form, history)
    source = load("sub/case.toml")
    fingerprint = source.fingerprint()
    with open_run("results", fingerprint=fingerprint, seed=0) as folder:
        store_scenario(folder, source, 0)
    moved = document_of(source)
    point_to_files(moved, source)  # as optimize does
    (tmp_path / "moved.toml").write_text(moved.as_string())

    monkeypatch.chdir("elsewhere")
    assert load("../sub/case.toml").fingerprint() == fingerprint
    for scenario in ("../sub/case.toml", "../moved.toml", "../results/scenario.toml"):
        assert_complete(scenario)
    if history == "dish.txt":
        (tmp_path / "sub").rename(tmp_path / "gone")
        assert_complete("../results/scenario.toml")
        assert load("../results/scenario.toml").fingerprint() == fingerprint


def test_a_folder_holds_its_fields_and_axes(tmp_path):
    """Two of them have one name, and one has a name that the run itself writes."""
    contents = {
        "a/field.gfc": "Earth's",
        "b/field.gfc": "true Earth's",
        "b/run.json": "Moon's",
        "a/pa.bpc": "axes",
    }
    for name, content in contents.items():
        (tmp_path / "sub" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "sub" / name).write_text(content)
    earth, true_earth, moon = ({"degree": 2, "file": name} for name in list(contents)[:3])
    forces = {"fields": {"Earth": earth, "Moon": moon}, "lunar_axes": "a/pa.bpc"}
    scenario = changed(APPROACH, forces=forces, guidance__true_forces__fields={"Earth": true_earth})
    (tmp_path / "sub/case.toml").write_text(tomlkit.dumps(scenario))
    fingerprint = load("sub/case.toml").fingerprint()
    for path in ("sub/case.toml", "results/scenario.toml"):
        with open_run("results", fingerprint=fingerprint, seed=0) as folder:
            store_scenario(folder, load(path), 0)
    shutil.rmtree("sub")
    stored = load((tmp_path / "results").rename("moved") / "scenario.toml")
    assert stored.fingerprint() == fingerprint
    assert {path.name: path.read_text() for path in stored.files().values()} == {
        "pa.bpc": "axes",
        "field.gfc": "Earth's",
        "copy1-run.json": "Moon's",
        "copy1-field.gfc": "true Earth's",
    }


@pytest.mark.slow
def test_each_command_takes_a_path_from_another_folder(tmp_path, monkeypatch):
    def gltgjax(line):
        done = CliRunner().invoke(app, line.split())
        assert done.exit_code == 0, done.output

    gltgjax("new box-wing sub")
    assert "box-wing.plates.toml" in str(load("sub/box-wing.toml").files())
    assert load("sub/box-wing.toml").fingerprint() == load("box-wing").fingerprint()
    write_scenario(tmp_path, "toml", "dish.txt")
    gltgjax("run sub/case.toml --out results")
    first = gj.read_result("results")
    monkeypatch.chdir("elsewhere")
    assert first.details["trajectory"][0]["position_km"][0] == STATE[:3]
    gltgjax("run ../results/scenario.toml --out ../results")
    gltgjax("report ../results")
    assert gj.read_result("../results").summary["end"] == first.summary["end"]
