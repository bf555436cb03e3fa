"""What every command shares: exit statuses, error messages, new files and the progress bar."""

import contextlib
import itertools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

from gltgjax.commands.interrupts import before_ending
from gltgjax.core.text import printable

FAILED, BAD_INPUT, NO_SOLUTION = 1, 2, 3

_PICTURES = (".png", ".svg", ".pdf")


def leave(status: int, message: Any) -> NoReturn:
    for line in str(message).split("\n"):
        print(f"gltgjax: {printable(line)}", file=sys.stderr)
    sys.exit(status)


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turn bad input, a failed write and a lack of memory into a message and an exit status."""
    try:
        yield
    except ValueError as error:
        leave(BAD_INPUT, error)
    except MemoryError as error:
        leave(FAILED, str(error) or "out of memory")
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error
        leave(FAILED, f"{cause}\nWhat was stored is kept; run the same command again to resume.")


@contextlib.contextmanager
def checked_output() -> Iterator[None]:
    """Turn a failed write to standard output, as on a full disk, into a message and an exit status."""
    try:
        try:
            yield
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except OSError as error:
        if error.filename:
            leave(FAILED, f"{error.filename}: {error.strerror}")
        # What is left in the buffer would fail again as Python exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # the reader has all that it wants
            sys.exit(FAILED)
        leave(FAILED, f"cannot write to standard output: {error.strerror or error}")


def new_file(path: Path, option: str) -> Path:
    """`path`, if a file can be made there without replacing one."""
    if path.exists() or path.is_symlink():
        raise ValueError(f"{printable(path)} exists already; choose another {option}")
    if not path.parent.is_dir():
        raise ValueError(f"there is no folder {printable(path.parent)}; choose another {option}")
    return path


def new_picture(path: Path | None, stem: str) -> Path:
    """The file for `--out`; if that is not given, one named from `stem` that is not taken."""
    if path is None:
        names = (
            Path(f"{stem}-{number}.png" if number > 1 else f"{stem}.png") for number in itertools.count(1)
        )
        return next(name for name in names if not (name.exists() or name.is_symlink()))
    if new_file(path, "--out").suffix.lower() not in _PICTURES:
        raise ValueError(f"--out must end in one of {', '.join(_PICTURES)}, unlike {printable(path)}")
    return path


class Progress:
    """Shows the stages of a command on a progress `bar`, if there is one.

    `advanced` tells whether any of the present stage has been finished.
    """

    def __init__(self, bar: Any = None) -> None:
        self._bar, self.advanced = bar, False

    def stage(self, doing: str, total: int | None = None, done: int = 0) -> None:
        """A stage begins; one that is counted has a `total`, of which `done` were finished earlier."""
        self.advanced = False
        if self._bar:
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._bar.add_task(doing, total=total, completed=done)

    def describe(self, doing: str) -> None:
        """Say more of the present stage."""
        if self._bar:
            self._bar.update(self._bar.task_ids[0], description=doing)

    def advance(self, count: int) -> None:
        """More of a counted stage is finished."""
        self.advanced = True
        if self._bar:
            self._bar.advance(self._bar.task_ids[0], count)


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """A progress bar on standard error, if that is a terminal."""
    from rich import progress
    from rich.console import Console

    from gltgjax.runtime.notice import NOTICE
    from gltgjax.runtime.programs import compiling

    class Compiling(progress.ProgressColumn):
        def render(self, task: Any) -> str:
            return "".join(f"compiling {title}" for title in compiling[:1])

    console = Console(stderr=True, force_jupyter=False)
    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}"),
        progress.BarColumn(12),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        Compiling(),
        console=console,
        transient=True,
        refresh_per_second=4,
        disable=not (console.is_terminal and sys.stderr.isatty()),  # a Jupyter kernel passes for one
    )
    with NOTICE.silenced(), before_ending(bar.live.stop), bar:  # it hides the terminal's cursor
        yield Progress(bar)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning on standard error as it arises, without a line of source."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr, flush=True)
        yield


def show(summary: dict[str, Any], as_json: bool, describe: Callable[..., Any] | None = None) -> None:
    """Print a summary, and exit with NO_SOLUTION if it has no solution.

    `describe` makes the outline of a summary that is not a scenario's.
    """
    from gltgjax.formats.results.jsonfile import json_text
    from gltgjax.report.contents import outline
    from gltgjax.report.terminal import print_outline
    from gltgjax.results.summary import Summary

    if as_json:
        print(json_text(summary), end="", flush=True)
    else:
        print_outline(describe(summary) if describe else outline(Summary.from_json(summary)))
    if not summary["converged"]:
        leave(NO_SOLUTION, summary["message"])
