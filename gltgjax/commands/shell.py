"""What every command shares: exit statuses, error messages and the progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import typer

from gltgjax.formats.text import printable

if TYPE_CHECKING:
    from gltgjax.scenario.running import Watcher

FAILED, BAD_INPUT, NO_SOLUTION = 1, 2, 3


def leave(status: int, message: Any) -> NoReturn:
    for line in str(message).split("\n"):
        print(f"gltgjax: {printable(line)}", file=sys.stderr)
    raise typer.Exit(status)


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turn bad input and a failed write into a message and an exit status."""
    try:
        yield
    except ValueError as error:
        leave(BAD_INPUT, error)
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error
        leave(FAILED, f"{cause}\nWhat was stored is kept; run the same command again to resume.")


@contextlib.contextmanager
def watching() -> Iterator["Watcher"]:
    """A progress bar on standard error, if that is a terminal."""
    from rich import progress
    from rich.console import Console

    from gltgjax.scenario.running import Watcher

    console = Console(stderr=True)
    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
        disable=not console.is_terminal,
    )

    class Bar(Watcher):
        def stage(self, doing: str, total: int | None = None, done: int = 0) -> None:
            for task in bar.task_ids:
                bar.remove_task(task)
            bar.add_task(doing, total=total, completed=done)

        def advance(self, count: int) -> None:
            bar.advance(bar.task_ids[0], count)

    with bar:
        yield Bar()


def show(summary: dict[str, Any], as_json: bool, describe: Callable[..., Any] | None = None) -> None:
    """Print a summary, and leave with NO_SOLUTION if that is what it says.

    `describe` outlines a summary that is not a scenario's.
    """
    if as_json:
        from gltgjax.formats.results.jsonfile import json_text

        sys.stdout.write(json_text(summary))
    else:
        from gltgjax.report.terminal import print_summary

        print_summary(summary, describe)
    if not summary["converged"]:
        leave(NO_SOLUTION, summary["message"])
