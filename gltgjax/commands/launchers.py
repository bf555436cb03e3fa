"""How a process that Slurm or Open MPI started finds the others, and which GPUs are its own."""

import contextlib
import hashlib
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gltgjax.core.files import PARTIAL_FILES, write_whole
from gltgjax.core.text import printable
from gltgjax.runtime.nvidia import count_gpus

NEEDS_FOLDER = "several processes need --out, a folder that they all can reach"

_PATIENCE_S = 300  # as long as JAX waits for all to join


@contextlib.contextmanager
def launched(out: Path | None) -> Iterator[dict[str, Any] | None]:
    """The arguments of `jax.distributed.initialize`, to call within; None for a process that is alone."""
    env = os.environ
    by_mpi = "OMPI_COMM_WORLD_SIZE" in env  # in a Slurm job, Slurm's variables are those of mpirun's daemons
    size = int(env.get("OMPI_COMM_WORLD_SIZE" if by_mpi else "SLURM_STEP_NUM_TASKS", 1))
    if size == 1 or (not by_mpi and _in_slurm_shell()):
        yield None
    elif out is None:
        raise ValueError(NEEDS_FOLDER)
    elif by_mpi:
        rank, here = int(env["OMPI_COMM_WORLD_RANK"]), int(env["OMPI_COMM_WORLD_LOCAL_SIZE"])
        own = _own_gpus(int(env["OMPI_COMM_WORLD_LOCAL_RANK"]), shared=here > 1)
        options = {"num_processes": size, "process_id": rank, "local_device_ids": own}
        with _coordinator(out, rank, here == size) as address:
            yield options | address | {"cluster_detection_method": "deactivate"}
    else:
        given = "SLURM_GPUS_PER_TASK" in env or "gpu" in env.get("SLURM_TRES_PER_TASK", "")
        shared = size > int(env["SLURM_STEP_NUM_NODES"]) and not given
        own = _own_gpus(int(env["SLURM_LOCALID"]), shared)
        yield {"num_processes": size, "local_device_ids": own, "cluster_detection_method": "slurm"}


def _in_slurm_shell() -> bool:
    """Whether this process was started in the shell of `srun --pty bash`, whose other tasks have ended.

    Slurm gives that step SLURM_PTY_PORT, but a further `srun` from its shell hands the variable on. The tasks
    of that one differ in having no terminal to read from.
    """
    env = os.environ
    if "SLURM_PTY_PORT" not in env or env.get("SLURM_PROCID", "0") != "0":
        return False
    task = env.get("SLURM_TASK_PID")
    if task == str(os.getpid()):  # srun started this very command
        return False
    try:
        return os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
    except OSError:
        return True


def _own_gpus(rank_on_host: int, shared: bool) -> list[int] | None:
    """Numbers among the GPUs that this process sees. An empty list is all, and None is the user's choice."""
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    if not shared:
        return []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    count = len(visible.split(",")) if visible else count_gpus()
    return [rank_on_host % count] if count else []


@contextlib.contextmanager
def _coordinator(out: Path, rank: int, one_host: bool) -> Iterator[dict[str, str]]:
    """Where process 0 listens. Open MPI 5 tells a process of no other host, so that goes through a file."""
    if os.environ.get("JAX_COORDINATOR_ADDRESS"):
        yield {}
        return
    job = hashlib.sha256(os.environ.get("PMIX_NAMESPACE", "").encode()).hexdigest()[:32]
    path = out / PARTIAL_FILES.replace("*", job)  # a name that a run's folder may hold, and clears away
    if rank:
        yield {"coordinator_address": _awaited(path)}
        return
    with socket.socket() as probe:
        probe.bind(("127.0.0.1" if one_host else "", 0))
        address = f"{'127.0.0.1' if one_host else socket.gethostname()}:{probe.getsockname()[1]}"
    try:
        out.mkdir(parents=True, exist_ok=True)
        write_whole(path, address)
    except OSError as error:
        raise ValueError(f"cannot store results in {printable(out)}: {error.strerror}") from None
    try:
        yield {"coordinator_address": address} | ({"coordinator_bind_address": address} if one_host else {})
    finally:
        path.unlink(missing_ok=True)


def _awaited(path: Path) -> str:
    deadline = time.monotonic() + _PATIENCE_S
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            return path.read_text()
        time.sleep(0.1)
    raise ValueError(f"process 0 has left no address in {printable(path.parent)}; {NEEDS_FOLDER}")
