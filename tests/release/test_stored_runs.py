"""Result folders of earlier releases open, rebuild their report and resume; their seeded samples recur.

Releases 0.1.0 (b045db2) and 0.2.0 (cae4a3f) made each of their folders in `records` by
`gj.run(scenario, samples=24, seed=7, out=folder)`, and `report.html` was then deleted. None is renewed.

For `0.1.0/interrupted` the blocks were cut to 8 samples, and the process was killed after the first.
`0.1.0/answers.json` lists the keys that its commands printed. The folders of 0.2.0 are of its examples
`mars-capture`, whose long OEM file was deleted too, `gto`, and `low-thrust`, for which it had no Monte Carlo.
That one is compared with a new solution in `tests/scenario/test_thrust.py`, which compiles it anyway.
"""

import json
import shutil
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import gltgjax as gj

RECORDS = Path(__file__).parent / "records"
FLYBY, THRUST = "0.1.0/flyby", "0.2.0/thrust"
ANSWERS = json.loads((RECORDS / "0.1.0/answers.json").read_text())
STORED, MORE = 24, 32
UNDETERMINED = np.inf  # any finite value will do

# A column has the tolerance of the first pattern that it matches. The draws are held to rounding instead.
TOLERANCES = {
    # Two solutions, each within 1 m and 1 ms of the goals, may lie 3 m and 2 ms apart. The burn is made
    # 72,000 s earlier, so that is 0.05 mm/s. The pass is at 1.4 km/s, 8,300 km from the Moon.
    FLYBY: {"*_end_km_s": 2e-6, "*_km_s": 1e-7, "*_km": 1e-2, "*_s": 5e-3},
    # These solve nothing: the coast is integrated to 1e-12, and the launch chain is in closed form.
    "0.1.0/coast": {"*_km_s": 1e-9, "*_km": 1e-6},
    "0.1.0/launch": {"*_km_s": 1e-10, "*_km": 1e-3, "*_s": 1e-4, "*_rad": 1e-11},
    "0.2.0/capture": {
        # The arrival time is free, and the release stopped short along that direction: its sample 9 is
        # 3.1 mm/s from an adaptive solve. The cleanup inherits less than that: 1 km over 27 days.
        "dv[12]_?_km_s": 3.2e-6,
        # The scenario states their times.
        "dv[12]_at_s": 1e-6,
        # Execution errors of up to 1.5 % turn with the correction, and 1 mm/s of them moves B by 40 km.
        "after1_b_*": 1.0,
        # Likewise those of the cleanup, at 2.4 km for 1 mm/s, give 20 m in B, and so in the orbit.
        "*_km": 0.05,
        # At periapsis 50 m in B is 0.03 m/s, and the arrival time below adds 0.005 m/s.
        "*_km_s": 5e-5,
        # From 50 m in each apsis of an orbit of 4,000 by 12,000 km, and in a B of 7,000 km.
        "target2_period_s": 0.2,
        "target2_e": 1e-5,
        "target2_i_rad": 1e-5,
        # Along the direction that the goals leave free, 1 mm/s of the correction moves the arrival by 7 s.
        "*_s": 23.0,
    },
    "0.2.0/windows": {
        # The release stopped anywhere within 0.01 % of the least total, along a valley in which delta-v
        # passes from one burn to the other. Execution errors follow that split, so on such transfers its
        # own jitted and plain samples differed by up to 0.7 m/s in the total as flown.
        "dv_total_km_s": 7e-4,
        # What 0.7 m/s does to a circle flown at 3.07 km/s: 3 dv/v of the period, 2 dv/v, and dv/v.
        "period_s": 60.0,
        "e": 5e-4,
        "i_rad": 2.5e-4,
        # The split, the times of the burns, and so the place at which the last one ends the flight.
        "dv[12]_*": UNDETERMINED,
        "*end_*": UNDETERMINED,
    },
}
SAMPLED = tuple(TOLERANCES)

# In units of the last place of a vector's length. Dispersed elements also pass through sines and cosines.
ROUNDING = dict.fromkeys(SAMPLED, 8) | {"0.2.0/windows": 32}
# Four errors of elements make a singular covariance, so the fifth column of its root is the root of rounding.
# The release itself has 1e-9 or 4e-9 km/s there, by the processor's BLAS kernel. Only these feel that column.
SINGULAR = {"0.2.0/windows": {"vy0_km_s": 3e-8, "vz0_km_s": 3e-8}}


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


def released_keys(name):
    """The keys of a stored summary, but for the names of the libraries, which are free to change."""
    summary = json.loads((RECORDS / name / "summary.json").read_text())
    return {key for key in keys(summary) if not key.startswith("libraries.")}


def samples(folder):
    table = pq.read_table(folder / "samples")
    return {name: table[name].to_numpy() for name in table.column_names}


def assert_same_samples(ours, reference, kind):
    for name, column in reference.items():
        values = ours[name][: len(column)]
        assert values.dtype == column.dtype, name
        if name == "adaptive":  # how a sample was flown, which is no part of the answer
            continue
        if column.dtype != float:
            assert values.tolist() == column.tolist(), name
            continue
        if name in SINGULAR.get(kind, {}):
            tolerance = SINGULAR[kind][name]
        elif name.endswith(("0_km", "0_km_s")):
            vector = [reference[name.replace(name.lstrip("v")[:2], f"{axis}0")] for axis in "xyz"]
            tolerance = ROUNDING[kind] * np.spacing(np.linalg.norm(vector, axis=0).max())
        else:
            tolerance = next(size for pattern, size in TOLERANCES[kind].items() if fnmatch(name, pattern))
        if tolerance == UNDETERMINED:
            assert np.isfinite(values).all(), name
        else:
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


@pytest.mark.parametrize("name", [*SAMPLED, THRUST])
def test_a_folder_opens_and_rebuilds_its_report(records, name):
    result = gj.read_result(records / name)
    assert result.folder == records / name
    assert released_keys(name) <= keys(result.summary)
    assert keys(json.loads((RECORDS / name / "details.json").read_text())) <= keys(result.details)
    assert result.summary["name"].split()[0] in repr(result)
    gltgjax(f"report {name}", records)
    report = (records / name / "report.html").read_text(encoding="utf-8")
    assert result.summary["name"] in report and ("<svg" in report or "<img" in report)
    assert ("did not record the force model" in report) == name.startswith("0.1.0")


@pytest.mark.parametrize("name", [*SAMPLED, THRUST])
def test_a_folder_still_knows_its_scenario(records, name):
    """The scenario is checked before the seed, and both before anything is solved."""
    with pytest.raises(ValueError, match="results of seed 7"):
        gj.run(records / name / "scenario.toml", seed=8, out=records / name)


def test_its_ccsds_files_are_read():
    summary = gj.read_result(RECORDS / FLYBY).summary
    opm = gj.read_opm(RECORDS / FLYBY / "maneuvers.opm")
    (burn,), (before, after) = opm.maneuvers, gj.read_oem(RECORDS / FLYBY / "trajectory.oem").segments
    assert opm.state[:3].tolist() == before.states[0, :3].tolist() == summary["start"]["position_km"]
    assert burn.dv.tolist() == summary["maneuvers"][0]["dv_km_s"]
    assert (burn.epoch, burn.frame, burn.name) == (after.times[0], "ICRF", "Correction")
    assert (burn.duration, burn.delta_mass, opm.spacecraft.mass_kg) == (0, 0, None)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != FLYBY)) for n in SAMPLED])
def test_the_same_seed_gives_the_same_run_and_a_folder_extends(records, name):
    gltgjax(f"run {name}/scenario.toml --samples {MORE} --seed 7 --out fresh", records)
    released, fresh = samples(RECORDS / name), samples(records / "fresh")
    assert_same_samples(fresh, released, name)
    assert {path.name for path in (RECORDS / name).iterdir()} <= {p.name for p in records.glob("fresh/*")}
    assert released_keys(name) <= keys(gj.read_result(records / "fresh").summary)
    assert released_keys(name) <= keys(continued(records, name, MORE))
    assert_same_samples(samples(records / name), {column: fresh[column] for column in released}, name)


def test_an_interrupted_run_resumes(records):
    name = "0.1.0/interrupted"
    with pytest.raises(ValueError, match="not finished"):
        gj.read_result(records / name)
    ours = continued(records, name, STORED)["monte_carlo"]
    assert_same_samples(samples(records / name), samples(RECORDS / FLYBY), FLYBY)
    released = gj.read_result(RECORDS / FLYBY).summary["monte_carlo"]
    for key in ("dv_mean_km_s", "dv_sigma_km_s", "dv99_km_s"):
        assert ours[key] == pytest.approx(released[key], rel=0, abs=TOLERANCES[FLYBY]["*_km_s"])


@pytest.mark.parametrize("line", ANSWERS, ids=lambda line: line.split()[0])
def test_the_keys_that_a_command_prints(records, line):
    assert set(ANSWERS[line].split()) <= keys(json.loads(gltgjax(f"{line} --json", records / "0.1.0")))
