"""Result folders of release b045db2 open, rebuild their report and resume; its seeded samples recur.

That release made each folder in `records` by `gj.run(scenario, samples=24, seed=7, out=folder)`, and
`report.html` was then deleted. For `interrupted` its blocks were cut to 8 samples, and the process was
killed after the first. `answers.json` lists the keys that its commands printed. They are never renewed.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import gltgjax as gj

RECORDS = Path(__file__).parent / "records"
FINISHED = ("flyby", "coast", "launch")
ANSWERS = json.loads((RECORDS / "answers.json").read_text())
STORED, MORE = 24, 32

# Two solutions of the flyby, each within 1 m and 1 ms of the goals, may lie 3 m and 2 ms apart. The burn
# is made 72,000 s earlier, so that is 0.05 mm/s. The pass is at 1.4 km/s, 8,300 km from the Moon.
# The others solve nothing: the coast is integrated to 1e-12, and the launch chain is in closed form.
TOLERANCES = {
    "flyby": {"_end_km_s": 2e-6, "_km_s": 1e-7, "_km": 1e-2, "_s": 5e-3},
    "coast": {"_km_s": 1e-9, "_km": 1e-6},
    "launch": {"_km_s": 1e-10, "_km": 1e-3, "_s": 1e-4, "_rad": 1e-11},
}


def gltgjax(line, folder):
    command = [sys.executable, "-m", "gltgjax", *line.split()]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return done.stdout


def keys(value, path=""):
    """The dotted path of every key in some JSON."""
    if isinstance(value, dict):
        return {each for key, item in value.items() for each in {path + key} | keys(item, f"{path}{key}.")}
    return {each for item in value for each in keys(item, path)} if isinstance(value, list) else set()


def samples(folder):
    table = pq.read_table(folder / "samples")
    return {name: table[name].to_numpy() for name in table.column_names}


def assert_same_samples(ours, reference, kind):
    for name, column in reference.items():
        values = ours[name][: len(column)]
        assert values.dtype == column.dtype, name
        if column.dtype != float:
            assert values.tolist() == column.tolist(), name
            continue
        tolerance = next(size for ending, size in TOLERANCES[kind].items() if name.endswith(ending))
        if name.endswith(("0_km", "0_km_s")):
            vector = [reference[name.replace(name.lstrip("v")[:2], f"{axis}0")] for axis in "xyz"]
            tolerance = 8 * np.spacing(np.linalg.norm(vector, axis=0).max())
        np.testing.assert_allclose(values, column, rtol=0, atol=tolerance, err_msg=name)


def continued(records, name, count):
    """Run a stored scenario again into its folder, and check that what was stored is untouched."""
    folder = records / name
    stored = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("samples/*")}
    summary = json.loads(
        gltgjax(f"run {name}/scenario.toml --samples {count} --seed 7 --out {name} --json", records)
    )
    assert stored and {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in stored} == stored
    assert (summary["monte_carlo"]["samples"], summary["monte_carlo"]["failed"]) == (count, 0)
    assert gj.read_result(folder).summary == summary
    assert samples(folder)["sample"].tolist() == list(range(count))
    return summary


@pytest.fixture
def records(tmp_path):
    return shutil.copytree(RECORDS, tmp_path / "records")


@pytest.mark.parametrize("name", FINISHED)
def test_a_folder_opens_and_rebuilds_its_report(records, name):
    result = gj.read_result(records / name)
    assert result.folder == records / name
    assert keys(json.loads((RECORDS / name / "summary.json").read_text())) <= keys(result.summary)
    assert keys(json.loads((RECORDS / name / "details.json").read_text())) <= keys(result.details)
    assert result.summary["name"].split()[0] in repr(result)
    gltgjax(f"report {name}", records)
    report = (records / name / "report.html").read_text(encoding="utf-8")
    assert result.summary["name"] in report and ("<svg" in report or "<img" in report)
    assert "did not record the force model" in report


def test_its_ccsds_files_are_read():
    summary = gj.read_result(RECORDS / "flyby").summary
    opm = gj.read_opm(RECORDS / "flyby/maneuvers.opm")
    (burn,), (before, after) = opm.maneuvers, gj.read_oem(RECORDS / "flyby/trajectory.oem").segments
    assert opm.state[:3].tolist() == before.states[0, :3].tolist() == summary["start"]["position_km"]
    assert burn.dv.tolist() == summary["maneuvers"][0]["dv_km_s"]
    assert (burn.epoch, burn.frame, burn.name) == (after.times[0], "ICRF", "Correction")
    assert (burn.duration, burn.delta_mass, opm.spacecraft.mass_kg) == (0, 0, None)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "flyby")) for n in FINISHED]
)
def test_the_same_seed_gives_the_same_run_and_a_folder_extends(records, name):
    gltgjax(f"run {name}/scenario.toml --samples {MORE} --seed 7 --out fresh", records)
    released, fresh = samples(RECORDS / name), samples(records / "fresh")
    assert_same_samples(fresh, released, name)
    assert {path.name for path in (RECORDS / name).iterdir()} <= {p.name for p in records.glob("fresh/*")}
    summary = json.loads((RECORDS / name / "summary.json").read_text())
    assert keys(summary) <= keys(gj.read_result(records / "fresh").summary)
    assert keys(summary) <= keys(continued(records, name, MORE))
    assert_same_samples(samples(records / name), {column: fresh[column] for column in released}, name)


def test_an_interrupted_run_resumes(records):
    with pytest.raises(ValueError, match="not finished"):
        gj.read_result(records / "interrupted")
    ours = continued(records, "interrupted", STORED)["monte_carlo"]
    assert_same_samples(samples(records / "interrupted"), samples(RECORDS / "flyby"), "flyby")
    released = gj.read_result(RECORDS / "flyby").summary["monte_carlo"]
    for key in ("dv_mean_km_s", "dv_sigma_km_s", "dv99_km_s"):
        assert ours[key] == pytest.approx(released[key], rel=0, abs=TOLERANCES["flyby"]["_km_s"])


@pytest.mark.parametrize("line", ANSWERS, ids=lambda line: line.split()[0])
def test_the_keys_that_a_command_prints(records, line):
    assert set(ANSWERS[line].split()) <= keys(json.loads(gltgjax(f"{line} --json", records)))
