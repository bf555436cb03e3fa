"""The command line in real processes, which share one cache of compiled programs."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import tomlkit
from numpy.testing import assert_allclose, assert_array_equal

from tests.scenario.scenarios import APPROACH, changed

SAMPLES = 101_000
LAUNCHERS = ("SLURM_", "OMPI_", "JAX_", "XLA_")


class Shell:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(exist_ok=True)
        self.environment = {key: value for key, value in os.environ.items() if not key.startswith(LAUNCHERS)}
        self.environment["XDG_CACHE_HOME"] = str(folder / "cache")
        self.write("approach.toml", changed(APPROACH, dispersion__samples=SAMPLES))

    def write(self, name, scenario):
        (self.folder / name).write_text(tomlkit.dumps(scenario))
        return name

    def start(self, *arguments, python=("-m", "gltgjax"), launcher=()):
        command = [*launcher, sys.executable, *python, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=self.folder, env=self.environment, **pipes)

    def __call__(self, *arguments, status=0, **options):
        return self.finish(self.start(*arguments, **options), status)

    def finish(self, process, status=0):
        try:
            out, err = process.communicate(timeout=600)
        finally:
            process.kill()
        assert process.returncode == status, err
        assert "Traceback" not in err
        return out, err

    def programs(self):
        return {path: path.read_bytes() for path in self.folder.glob("cache/gltgjax/*.program")}


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    shell = Shell(tmp_path_factory.mktemp("shell"))
    shell.unbroken = json.loads(shell("run", "approach.toml", "--out", "unbroken", "--json")[0])
    shell.first_programs = shell.programs()
    return shell


def assert_same_run(shell, name, draws_rtol=0):
    ours, unbroken = (pq.read_table(shell.folder / each / "samples") for each in (name, "unbroken"))
    for column in ("sample", "status"):
        assert_array_equal(ours[column], unbroken[column])
    for column in ("x0_km", "vz0_km_s"):
        assert_allclose(ours[column], unbroken[column], rtol=draws_rtol, atol=0)
    assert_allclose(ours["dv1_y_km_s"], unbroken["dv1_y_km_s"], rtol=0, atol=1e-11)
    summary = json.loads((shell.folder / name / "summary.json").read_text())
    for key in ("samples", "failed", "dv_mean_km_s", "dv99_km_s"):
        assert_allclose(summary["monte_carlo"][key], shell.unbroken["monte_carlo"][key], rtol=1e-9)
    return summary


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(shell):
    one_core = ("-c", "import os; os.sched_getaffinity = lambda pid: {0}; import gltgjax.__main__")
    process = shell.start("run", "approach.toml", "--out", "killed", python=one_core)
    samples = shell.folder / "killed/samples"
    while not list(samples.glob("*.parquet")) and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    process.communicate()
    kept = {path: path.stat().st_mtime_ns for path in samples.glob("*.parquet")}
    assert 0 < pq.read_table(list(kept)).num_rows < SAMPLES
    assert not (shell.folder / "killed/summary.json").exists()
    assert "Report:" in shell("run", "approach.toml", "--out", "killed")[0]
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert_same_run(shell, "killed")


def on_mocked_machine(shell, name, *machine, draws_rtol=0):
    """The devices that the summary names, and the calls of programs."""
    script = Path(__file__).with_name("mocked_machine.py")
    own = Shell(shell.folder / f"on-{name}")  # its programs would be counted in the shared cache
    shutil.copytree(shell.folder / "cache", own.folder / "cache")
    own(*machine, "run", "approach.toml", "--out", shell.folder / name, python=[script])
    summary = assert_same_run(shell, name, draws_rtol)
    return summary["devices"], json.loads((own.folder / "calls.json").read_text())


@pytest.mark.slow
def test_128_cores_all_work_at_once(shell):
    named, calls = on_mocked_machine(shell, "cores", 128, 0, 128)
    assert named == ["128 CPU cores"]
    assert {device for name, device, _ in calls if name == "_integrate"} == set(range(4))
    sizes = [pq.read_metadata(path).num_rows for path in shell.folder.glob("cores/samples/*")]
    assert sum(-size % 792 for size in sizes) < 0.01 * SAMPLES


@pytest.mark.slow
def test_each_gpu_runs_the_whole_loop_and_nothing_else(shell):
    """There are only two, as each compiles that loop for itself."""
    # XLA makes these draws. On a CPU with AVX-512, NumPy's logarithm differs from its by a unit of rounding.
    named, calls = on_mocked_machine(shell, "gpus", 16, 2, 16, draws_rtol=1e-15)
    assert named == ["2 × cpu"]
    on_gpus = {tuple(call) for call in calls if call[1]}
    assert on_gpus == {("_compiled", device, 6336) for device in (1, 2)}
    on_the_cpu = [width for name, device, width in calls if name == "_integrate" and not device]
    assert set(on_the_cpu) == {6336} and len(on_the_cpu) < SAMPLES / 4 / 792  # only the pilots


def two_processes(shell, *arguments, statuses=(0, 0)):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        team = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
    both = [shell.start("run", "approach.toml", *arguments, *team, "--process-id", i) for i in range(2)]
    try:
        return [shell.finish(process, status) for process, status in zip(both, statuses, strict=True)]
    finally:
        for process in both:
            process.kill()


@pytest.mark.slow
def test_two_processes_share_a_run(shell):
    (lead, _), (other, _) = two_processes(shell, "--out", "shared", "--json")
    assert json.loads(lead) == assert_same_run(shell, "shared")
    assert json.loads(lead)["processes"] == 2
    assert other == ""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ompi_info"), reason="Open MPI is not installed")
def test_mpirun_shares_a_run(shell):
    local = ["--host", "127.0.0.1:2", "--allow-run-as-root"]
    mpirun = ["mpirun", *local, "--oversubscribe", "--bind-to", "none", "-n", "2"]
    summary = json.loads(shell("run", "approach.toml", "--out", "mpi", "--json", launcher=mpirun)[0])
    assert summary == assert_same_run(shell, "mpi") and summary["processes"] == 2
    assert not list(shell.folder.glob("mpi/.*.partial"))


@pytest.mark.slow
def test_when_one_process_fails_the_other_says_why(shell):
    for _, err in two_processes(shell, "--out", "unbroken", "--seed", 1, statuses=(2, 1)):
        assert "holds the results of seed 0" in err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_plain_run_opens_no_socket(shell):
    watched = (
        "import atexit, os, pathlib, sys; from gltgjax.cli import app;"
        "fds = lambda: filter(pathlib.Path.is_symlink, pathlib.Path('/proc/self/fd').iterdir());"
        "atexit.register(lambda: print(*map(os.readlink, fds()), file=sys.stderr));"
        "app()"
    )
    err = shell("run", "approach.toml", "--samples", 10, python=("-c", watched))[1]
    assert "pipe:" in err
    assert "socket:" not in err


@pytest.mark.slow
def test_other_numbers_reuse_the_programs_and_a_damaged_one_is_made_again(shell):
    before = shell.programs()
    damaged = min(before, key=lambda path: len(before[path]))
    damaged.write_bytes(before[damaged][:-9])
    moved = changed(APPROACH, target__b_dot_t_km=-7500, maneuvers__0__at_s=3e4, initial__epoch="2031-05-05")
    summary = json.loads(shell("run", shell.write("moved.toml", moved), "--json")[0])
    assert_allclose(summary["flyby"]["b_dot_t_km"], -7500)
    after = shell.programs()
    assert after.keys() == before.keys()
    assert len(after[damaged]) > len(before[damaged]) - 9


@pytest.mark.slow
def test_a_run_compiles_few_programs_and_more_burns_compile_none(shell):
    # The adaptive arc with Φ, the goals with and without H, the profile, the table and the kernel;
    # and for the files, the arc with its steps, and the states between those.
    assert len(shell.first_programs) == 8
    burns = [{"at_s": 1e4}, {"at_s": 4e4}, {"at_s": 9e4, "cleanup": True}]
    other = changed(APPROACH, maneuvers=burns, target__b_dot_t_km=None, dispersion__samples=50)
    before = shell.programs().keys()  # runs on one core or in two processes may have added theirs
    shell("run", shell.write("other.toml", other))
    assert shell.programs().keys() == before


@pytest.mark.slow
def test_a_script_keeps_its_programs_and_compiles_nothing_outside_them(shell):
    fresh = Shell(shell.folder / "script")
    fresh.environment["JAX_LOG_COMPILES"] = "1"
    script = "import gltgjax as gj; gj.run('approach.toml', samples=9)"
    assert (
        fresh(python=("-c", script))[1].count("Finished XLA compilation of jit(_")
        == len(fresh.programs())
        == 6
    )
    assert "Finished XLA compilation" not in fresh(python=("-c", script))[1]


@pytest.mark.slow
def test_exit_statuses(shell):
    out, err = shell(
        "run", shell.write("bad.toml", changed(APPROACH, target__b_dot_t_km=np.inf)), "--json", status=2
    )
    assert out == ""
    assert "bad.toml: target.b_dot_t_km must be a finite number" in err
    hit = changed(APPROACH, target__b_dot_t_km=0, target__b_dot_r_km=500)
    out, err = shell("run", shell.write("hit.toml", hit), "--json", status=3)
    assert json.loads(out)["status"] == "impact"
    assert "passes through a body" in err


def test_help_and_examples_need_no_jax(tmp_path):
    shell = Shell(tmp_path)
    for command in ("--help", "examples"):
        out, err = shell(command, python=("-X", "importtime", "-m", "gltgjax"))
        assert ("optimize" if command == "--help" else "artemis2") in out
        assert " typer\n" in err
        assert " jax\n" not in err


def test_new_copies_an_example_with_its_files_and_overwrites_nothing(tmp_path):
    shell = Shell(tmp_path)
    shell("new", "box-wing", "mine.toml")
    assert "box-wing.plates.toml" in (shell.folder / "mine.toml").read_text(encoding="utf-8")
    assert (shell.folder / "box-wing.plates.toml").exists()
    assert "exists already" in shell("new", "mars", "mine.toml", status=2)[1]
