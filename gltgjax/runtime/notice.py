"""Tells the user, once in a process, that a long wait is for the compiler."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator

_MESSAGE = (
    "gltgjax is compiling {title}. Later calls with arguments of the same form do not wait for this. "
    "Set GLTGJAX_QUIET=1 in the environment to hide this note."
)


class CompileNotice:
    """Adds up the seconds spent compiling, and writes to standard error once they exceed `patience`."""

    def __init__(self, patience: float) -> None:
        self._lock = threading.Lock()
        self._patience = patience  # what is left of it
        self._compiles = 0  # under way
        self._silencers = 0
        self._began = 0.0
        self._timer: threading.Timer | None = None
        self._is_given = False

    @contextlib.contextmanager
    def compiling(self, title: str) -> Iterator[None]:
        """Count the time within as spent on the program of this `title`."""
        with self._lock:
            self._compiles += 1
            if not (self._timer or self._is_given or self._silencers):
                self._began = time.monotonic()
                self._timer = threading.Timer(self._patience, self._give, [title])
                self._timer.daemon = True
                self._timer.start()
        try:
            yield
        finally:
            with self._lock:
                self._compiles -= 1
                if self._timer and not self._compiles:
                    self._timer.cancel()
                    self._timer = None
                    self._patience -= time.monotonic() - self._began

    @contextlib.contextmanager
    def silenced(self) -> Iterator[None]:
        """Say nothing within, as when a progress bar already tells of the compiling."""
        with self._lock:
            self._silencers += 1
        try:
            yield
        finally:
            with self._lock:
                self._silencers -= 1

    def _give(self, title: str) -> None:
        with self._lock:
            if self._is_given or self._silencers or os.environ.get("GLTGJAX_QUIET", "0") not in ("", "0"):
                return
            self._is_given = True
        print(_MESSAGE.format(title=title), file=sys.stderr, flush=True)


NOTICE = CompileNotice(patience=5.0)
