"""Joining the processes of one run through `jax.distributed`."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from gltgjax.commands.launchers import launched
from gltgjax.core.text import excerpt

_PATIENCE_MS = 7 * 24 * 3600 * 1000  # a lost process is noticed by its heartbeat, long before this


class ProcessGroup(NamedTuple):
    """The processes that share a run. `barrier()` waits until all of them have called it."""

    rank: int = 0
    size: int = 1
    barrier: Callable[[], None] = lambda: None


@contextlib.contextmanager
def joined(
    coordinator: str | None, processes: int | None, process_id: int | None, out: Path | None
) -> Iterator[ProcessGroup]:
    """This process's group. A plain run is a group of one, and opens no socket.

    If one process fails, the others learn why at their next barrier, and all leave together.
    """
    named = (coordinator, processes, process_id) != (None, None, None)
    with (
        contextlib.nullcontext(_options(coordinator, processes, process_id))
        if named
        else launched(out) as options
    ):
        if options:
            # The processes share only files and barriers, so they need no channel for collective operations.
            jax.config.update("jax_cpu_collectives_implementation", None)
            jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
            jax.distributed.initialize(**options)
    if not options:
        yield ProcessGroup()
        return
    from jax._src.distributed import global_state  # the barriers have no public name

    client: Any = global_state.client
    rank, barriers, told = global_state.process_id, itertools.count(), list[str]()

    def barrier() -> None:
        number = next(barriers)
        client.wait_at_barrier(f"barrier-{number}", _PATIENCE_MS)
        told.extend(cause for _, cause in client.key_value_dir_get(f"failed-{number}"))
        if told:
            raise OSError(told[0])

    try:
        yield ProcessGroup(rank, global_state.num_processes, barrier)
        barrier()
    except Exception as error:
        if not told:
            number = next(barriers)
            client.key_value_set(f"failed-{number}/{rank}", f"process {rank} failed: {error}")
            client.wait_at_barrier(f"barrier-{number}", _PATIENCE_MS)
        raise
    finally:
        jax.distributed.shutdown()


def _options(coordinator: str | None, processes: int | None, process_id: int | None) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`, from the flags."""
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
