import json
from pathlib import Path

import pytest
import tomlkit
from typer.testing import CliRunner

import gltgjax as gj
from gltgjax.cli import app
from tests.scenario.scenarios import APPROACH, changed


@pytest.mark.slow
def test_a_scenario_that_is_corrected_in_its_folder_runs_into_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not gj.run(changed(APPROACH, target__b_dot_t_km=0, target__b_dot_r_km=500), out="out").summary[
        "converged"
    ]
    Path("out/scenario.toml").write_text(tomlkit.dumps(APPROACH))
    done = CliRunner().invoke(app, ["run", "out/scenario.toml", "--out", "out", "--json"])
    assert done.exit_code == 0, done.output
    assert gj.read_result("out").summary == json.loads(done.stdout)
    assert gj.read_result("out/failed-1").summary["status"] == "impact"
