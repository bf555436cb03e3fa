"""Joining the processes of one run through `jax.distributed`."""

import contextlib
import os
from collections.abc import Iterator

from gltgjax.scenario.running import Team

_LAUNCHER_SIZES = ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE")
_PATIENCE_MS = 7 * 24 * 3600 * 1000  # a lost process is noticed by its heartbeat, long before this


@contextlib.contextmanager
def joined(coordinator: str | None, processes: int | None, process_id: int | None) -> Iterator[Team]:
    """This process's team. A plain run is a team of one, and opens no socket."""
    import jax

    explicit = (coordinator, processes, process_id)
    if explicit == (None, None, None):
        if not any(os.environ.get(name, "1") != "1" for name in _LAUNCHER_SIZES):
            yield Team()
            return
        jax.distributed.initialize()
    elif coordinator is None or processes is None or process_id is None:
        raise ValueError("--coordinator, --processes and --process-id go together")
    elif not 0 <= process_id < processes:
        raise ValueError(f"--process-id must be from 0 to {processes - 1}, not {process_id}")
    else:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,
        )
    from jax._src.distributed import global_state

    yield Team(
        jax.process_index(),
        jax.process_count(),
        lambda name: global_state.client.wait_at_barrier(name, _PATIENCE_MS),
    )
    global_state.client.wait_at_barrier("finished", _PATIENCE_MS)
    jax.distributed.shutdown()
