"""The time limit of a search, and whom it tells of its progress. Neither reaches into a trace."""

import contextlib
import contextvars
import math
import numbers
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gltgjax.core.drivers import is_tracing


class _Watch(NamedTuple):
    deadline: float = math.inf
    listener: Callable[[str], None] | None = None


_WATCH = contextvars.ContextVar("watch", default=_Watch())  # noqa: B039


@contextlib.contextmanager
def watching(time_limit: float | None, listener: Callable[[str], None] | None = None) -> Iterator[None]:
    """Allow searches so many seconds from now, by the wall clock. An outer limit still holds."""
    check_time_limit(time_limit)
    outer = _WATCH.get()
    deadline = min(outer.deadline, time.monotonic() + (time_limit or math.inf))
    token = _WATCH.set(_Watch(deadline, listener or outer.listener))
    try:
        yield
    finally:
        _WATCH.reset(token)


def check_time_limit(time_limit: float | None) -> None:
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit > 0):
        raise ValueError(f"the time limit must be a positive number of seconds, not {time_limit!r:.40}")


def out_of_time() -> bool:
    return time.monotonic() > _WATCH.get().deadline and not is_tracing()


def tell(doing: str) -> None:
    """Say what the search is doing now."""
    if listener := _WATCH.get().listener:
        listener(doing)
