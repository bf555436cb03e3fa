"""Joining the processes of one run through `jax.distributed`."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator
from typing import Any

import jax

from gltgjax.formats.text import excerpt
from gltgjax.scenario.running import Team

_LAUNCHER_SIZES = ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE")
_PATIENCE_MS = 7 * 24 * 3600 * 1000  # a lost process is noticed by its heartbeat, long before this


@contextlib.contextmanager
def joined(coordinator: str | None, processes: int | None, process_id: int | None) -> Iterator[Team]:
    """This process's team. A plain run is a team of one, and opens no socket.

    If one process fails, the others learn why at their next meeting, and all leave together.
    """
    options = _options(coordinator, processes, process_id)
    if options is None:
        yield Team()
        return
    # The processes share only files and barriers, so they need no channel for collective operations.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(**options)
    from jax._src.distributed import global_state  # the barriers have no public name

    client: Any = global_state.client
    rank, meetings, told = global_state.process_id, itertools.count(), list[str]()

    def meet() -> None:
        meeting = next(meetings)
        client.wait_at_barrier(f"meeting-{meeting}", _PATIENCE_MS)
        told.extend(cause for _, cause in client.key_value_dir_get(f"failed-{meeting}"))
        if told:
            raise OSError(told[0])

    try:
        yield Team(rank, global_state.num_processes, meet)
        meet()
    except Exception as error:
        if not told:
            meeting = next(meetings)
            client.key_value_set(f"failed-{meeting}/{rank}", f"process {rank} failed: {error}")
            client.wait_at_barrier(f"meeting-{meeting}", _PATIENCE_MS)
        raise
    finally:
        jax.distributed.shutdown()


def _options(coordinator: str | None, processes: int | None, process_id: int | None) -> dict[str, Any] | None:
    """The arguments of `jax.distributed.initialize`: none under a launcher, which JAX detects by itself."""
    if (coordinator, processes, process_id) == (None, None, None):
        return {} if any(os.environ.get(name, "1") != "1" for name in _LAUNCHER_SIZES) else None
    if coordinator is None or processes is None or process_id is None:
        raise ValueError("--coordinator, --processes and --process-id go together")
    if not re.fullmatch(r"\S+:\d{1,5}", coordinator):
        raise ValueError(f"--coordinator must be HOST:PORT, not {excerpt(coordinator)}")
    if not 0 <= process_id < processes:
        raise ValueError(f"--process-id must be at least 0 and less than --processes, not {process_id}")
    return {
        "coordinator_address": coordinator,
        "coordinator_bind_address": coordinator,
        "num_processes": processes,
        "process_id": process_id,
        "cluster_detection_method": "deactivate",
    }
