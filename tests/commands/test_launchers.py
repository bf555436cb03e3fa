"""Joining under the variables that launchers set. `test_runs.py` has a real `mpirun`."""

import os
import socket
import subprocess
import sys

import pytest

from gltgjax.commands import launchers
from gltgjax.commands.launchers import launched

SLURM = {"SLURM_JOB_ID": 7, "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_STEP_NUM_NODES": 1}
SLURM |= {"SLURM_NTASKS": 2, "SLURM_STEP_NUM_TASKS": 2, "SLURM_PROCID": 1, "SLURM_LOCALID": 1}
MPI = {"OMPI_COMM_WORLD_SIZE": 4, "OMPI_COMM_WORLD_LOCAL_SIZE": 4, "PMIX_NAMESPACE": "prterun-a-1@1"}
MPI |= {"OMPI_COMM_WORLD_RANK": 0, "OMPI_COMM_WORLD_LOCAL_RANK": 0}

JOIN = """
import jax, pathlib
from gltgjax.commands.cluster import joined
with joined(None, None, None, pathlib.Path("out")) as group:
    print(group.rank, group.size, jax.config.values["jax_cuda_visible_devices"])
"""


@pytest.fixture
def given(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "OMPI_", "CUDA_VISIBLE"))]:
        monkeypatch.delenv(name)
    return lambda variables: [monkeypatch.setenv(name, str(value)) for name, value in variables.items()]


def test_each_slurm_task_keeps_the_one_gpu_that_it_was_given(given):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    given(SLURM | {"SLURM_GPUS_PER_TASK": 1, "CUDA_VISIBLE_DEVICES": 0})
    given({"JAX_COORDINATOR_PORT": port, "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"})
    tasks = []
    for rank in range(2):
        given({"SLURM_PROCID": rank, "SLURM_LOCALID": rank})
        tasks.append(subprocess.Popen([sys.executable, "-c", JOIN], stdout=subprocess.PIPE, text=True))
    try:
        assert [task.communicate(timeout=300)[0] for task in tasks] == ["0 2 all\n", "1 2 all\n"]
    finally:
        for task in tasks:
            task.kill()


@pytest.mark.parametrize(
    ("variables", "gpus"),
    [
        (SLURM | {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [1]),
        (SLURM | {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        (SLURM | {"SLURM_LOCALID": 31}, [3]),
        (SLURM | {"SLURM_TRES_PER_TASK": "cpu=4,gres/gpu=2", "CUDA_VISIBLE_DEVICES": "0,1"}, []),
        (SLURM | {"SLURM_STEP_NUM_NODES": 2, "SLURM_LOCALID": 0}, []),
        (SLURM | {"JAX_LOCAL_DEVICE_IDS": "2,3"}, None),
        (SLURM | MPI, [0]),
    ],
)
def test_which_gpus_a_process_takes(given, monkeypatch, tmp_path, variables, gpus):
    monkeypatch.setattr(launchers, "count_gpus", lambda: 4)
    given(variables)
    with launched(tmp_path) as options:
        assert options["local_device_ids"] == gpus


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_run_in_an_interactive_shell_is_alone_but_an_srun_from_it_is_not(given, tmp_path):
    def is_alone(variables):
        given(SLURM | {"SLURM_PTY_PORT": 45418, "SLURM_PROCID": 0, "SLURM_LOCALID": 0} | variables)
        with launched(tmp_path) as options:
            return options is None

    keyboard, terminal = os.openpty()
    with (
        subprocess.Popen("cat", stdin=terminal) as shell,
        subprocess.Popen("cat", stdin=subprocess.PIPE) as script,
    ):
        try:
            assert is_alone({})
            assert is_alone({"SLURM_TASK_PID": shell.pid})
            assert not is_alone({"SLURM_TASK_PID": script.pid})
            assert not is_alone({"SLURM_TASK_PID": os.getpid()})
            assert not is_alone({"SLURM_TASK_PID": shell.pid, "SLURM_PROCID": 1})
            assert not is_alone({"SLURM_TASK_PID": shell.pid} | MPI)
        finally:
            shell.kill()
            os.close(keyboard)
            os.close(terminal)


def test_open_mpi_5_finds_process_0_through_the_folder(given, tmp_path, monkeypatch):
    monkeypatch.setattr(launchers, "_PATIENCE_S", 0.2)
    given(MPI)
    with pytest.raises(ValueError, match="need --out"), launched(None):
        pass
    with launched(tmp_path / "new") as first:
        given({"OMPI_COMM_WORLD_RANK": 3})
        with launched(tmp_path / "new") as last:
            assert last["coordinator_address"] == first["coordinator_bind_address"]
            assert (last["process_id"], last["num_processes"]) == (3, 4)
        given({"PMIX_NAMESPACE": "another job"})
        with pytest.raises(ValueError, match="left no address"), launched(tmp_path / "new"):
            pass
    assert not list((tmp_path / "new").iterdir())
