"""The OEM of a run, as the `oem` package reads it by the method that it declares."""

import ccsds_ndm
import numpy as np
import pytest
import tomlkit
from typer.testing import CliRunner

import gltgjax as gj
from gltgjax.cli import app
from gltgjax.propagation.coast import MAX_STEPS
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.segments import segments_of
from tests.formats.ccsds_files import positions_by_oem_package
from tests.scenario.scenarios import changed

ORBIT = {
    "duration_hours": 5,
    "initial": {"epoch": "2025-01-01", "position_km": [7000, 0, 0], "velocity_km_s": [0, 7, 3]},
}


@pytest.mark.parametrize("name", ["box-wing", "mars"])
@pytest.mark.slow
def test_an_independent_reader_is_within_a_metre_of_the_flight(name, tmp_path):
    gj.run(name, samples=0, out=tmp_path, gmat=True)
    trajectory = prepare(name).solve().trajectory
    start, random = trajectory.start, np.random.default_rng(0)
    for arc in trajectory.arcs():
        steps = start.t0 + arc.elapsed
        flight = gj.propagate(
            trajectory.dynamics.force, arc.states[0], *steps[[0, -1]], dense=True, max_steps=MAX_STEPS
        )
        shortest = np.argsort(np.diff(steps))[:10]
        rows = np.r_[random.uniform(0, len(steps) - 1, 180), shortest - 0.5, shortest + 1.5]
        times = np.interp(rows.clip(0.01, len(steps) - 1.01), np.arange(len(steps)), steps)
        truth = np.array(flight.at(times))[:, :3]
        found = positions_by_oem_package(tmp_path / "trajectory.oem", times)
        assert np.linalg.norm(found - truth, axis=1).max() < 1e-3
        if arc.center != start.center:
            truth -= trajectory.bodies(arc.center, times - start.t0)[start.center][:, :3]
        found = positions_by_oem_package(tmp_path / "trajectory-gmat.oem", times)
        assert np.linalg.norm(found - truth, axis=1).max() < 1e-3


def test_the_flag_adds_gmats_form_of_a_backward_flight(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.toml").write_text(tomlkit.dumps(changed(ORBIT, duration_hours=-5)))
    path = tmp_path / "out/trajectory-gmat.oem"
    for flags in ([], ["--gmat"]):
        assert CliRunner().invoke(app, ["run", "a.toml", "--out", "out", *flags]).exit_code == 0
        assert path.exists() == bool(flags)
    (segment,) = (theirs := ccsds_ndm.from_file(str(path))).segments
    assert (theirs.version, segment.metadata.ref_frame) == ("1.0", "EME2000")
    assert segment.metadata.interpolation == "LAGRANGE"
    t0, t = gj.time.parse_epoch("2025-01-01"), np.linspace(-17990, -10, 50)
    truth = np.array([gj.kepler(np.array([7000.0, 0, 0, 0, 7, 3]), dt, 398600.435507)[:3] for dt in t])
    for each in (path, path.with_name("trajectory.oem")):
        assert np.linalg.norm(positions_by_oem_package(each, t0 + t) - truth, axis=1).max() < 1e-3


def test_a_run_that_could_leave_no_file_for_gmat_is_refused(tmp_path):
    with pytest.raises(ValueError, match="gmat needs out"):
        gj.run(ORBIT, gmat=True)
    for scenario in ("launch-errors", changed(ORBIT, initial__epoch=None), changed(ORBIT, duration_hours=0)):
        with pytest.raises(ValueError, match="gmat needs a flight"):
            gj.run(scenario, out=tmp_path, gmat=True)
    with pytest.raises(ValueError, match="station-keeping stores no trajectory"):
        gj.run("geo-keeping", out=tmp_path, gmat=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("gmat", [False, True])
def test_a_loose_tolerance_takes_no_more_rows(gmat):
    start = {"epoch": "2025-01-01", "center": "Sun", "position_au": [1, 0, 0], "velocity_km_s": [0, 20, 0]}
    solution = prepare({"tol": 1e-4, "duration_days": 300, "initial": start}).solve()
    (segment,) = segments_of(solution.trajectory, gmat)
    assert len(segment.times) < 700
    np.testing.assert_allclose(segment.states[-1, :3], solution.nominal.end.position_km, rtol=0, atol=1e-5)
