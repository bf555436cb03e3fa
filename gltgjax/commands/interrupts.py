"""Ctrl-C on the command line.

Python acts on a signal only between two instructions of the main thread, which may be within the compiler
for a minute, and on the way out it waits for every other thread that compiles. So a thread of our own hears
the signal and ends the process. Nothing needs unwinding: files appear whole, and a run resumes after a kill.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

INTERRUPTED = 130

_last_words: list[Callable[[], None]] = []
_winding_up: list[Callable[[], bool]] = []


def end_on_ctrl_c() -> None:
    """From now on, Ctrl-C ends this process at once, with the status `INTERRUPTED`.

    A process that ignores the signal, as a shell's background job does, or has a handler, is left as it is.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    heard, told = os.pipe()
    if sys.platform != "win32":
        os.set_blocking(told, False)
    signal.set_wakeup_fd(told)
    signal.signal(signal.SIGINT, _in_main_thread)
    threading.Thread(target=_listen, args=(heard,), name="Ctrl-C", daemon=True).start()


def before_ending(action: Callable[[], None]) -> contextlib.AbstractContextManager[None]:
    """Within this, `action` is called before Ctrl-C ends the process, from another thread."""
    return _listed(action, _last_words)


def winding_up(possible: Callable[[], bool]) -> contextlib.AbstractContextManager[None]:
    """Within this and while `possible()`, the first Ctrl-C only raises `KeyboardInterrupt`.

    That is for work which catches it and keeps what it has found. A second Ctrl-C ends the process.
    """
    return _listed(possible, _winding_up)


@contextlib.contextmanager
def _listed(item: Any, items: list[Any]) -> Iterator[None]:
    items.append(item)
    try:
        yield
    finally:
        items.remove(item)


def _can_wind_up() -> bool:
    return any(possible() for possible in _winding_up)


def _in_main_thread(*_: Any) -> None:
    if _can_wind_up():
        raise KeyboardInterrupt


def _listen(heard: int) -> None:
    def wait() -> None:
        while os.read(heard, 1)[0] != signal.SIGINT:
            pass

    wait()
    try:
        if _can_wind_up():
            print("gltgjax: keeping the best so far; press Ctrl-C again to quit", file=sys.stderr, flush=True)
            wait()
        for action in _last_words:
            action()
    finally:
        os._exit(INTERRUPTED)
