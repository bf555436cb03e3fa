"""An outline as text for a terminal, a pipe or a `repr`."""

import io
import sys
from collections.abc import Callable, Iterator

from rich import table as grids
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.text import Text

from gltgjax.formats.text import printable
from gltgjax.report.answer import outline
from gltgjax.report.outline import Data, Outline, Table

_NARROWEST, _WIDEST = 80, 100
_MOST_ROWS = 40
_PLAIN = {"σ": " sigma", "·": ".", "×": "x", "±": "+/-", "²": "^2", "³": "^3", "°": " deg"}


def print_summary(summary: Data, describe: Callable[[Data], Outline] | None = None) -> None:
    """Print on standard output, in colour if that is a terminal and in whatever encoding it has.

    `describe` outlines a summary that is not a scenario's. A failure's message is left to the caller.
    """
    content = (describe or outline)(summary)._replace(failure="")
    screen = Console(file=sys.stdout, force_jupyter=False)
    width = min(max(screen.width, _NARROWEST), _WIDEST) if screen.is_terminal else _WIDEST
    coloured = screen.is_terminal and not screen.is_dumb_terminal and not screen.legacy_windows
    sys.stdout.write(_Layout(screen.encoding, width, coloured).text(content) + "\n")
    sys.stdout.flush()


def as_text(summary: Data) -> str:
    """A summary as plain text, of at most 100 columns."""
    return _Layout("utf-8", _WIDEST, False).text(outline(summary))


class _Layout:
    def __init__(self, encoding: str, width: int, coloured: bool) -> None:
        self._encoding, self._buffer = encoding, io.StringIO()
        self._console = Console(
            file=self._buffer,
            width=width,
            height=25,
            color_system="standard" if coloured else None,
            force_jupyter=False,
            legacy_windows=False,
        )

    def text(self, content: Outline) -> str:
        for part in self._parts(content):
            self._console.print(part)
        return "\n".join(line.rstrip() for line in self._buffer.getvalue().splitlines())

    def _parts(self, content: Outline) -> Iterator[RenderableType]:
        yield self._words(content.title, "bold")
        yield ""
        headlines = grids.Table.grid(*(grids.Column(overflow="fold") for _ in range(3)), padding=(0, 2))
        for label, value, note in content.headlines:
            headlines.add_row(self._words(label), self._words(value, "bold"), self._words(note, "dim"))
        yield _indented(headlines)
        if content.failure:
            yield _indented(self._words(content.failure, "red"))
        for topic, blocks in content.sections.items():
            yield ""
            yield self._words(topic.value, "bold cyan")
            for k, block in enumerate(blocks):
                if not isinstance(block, Table):
                    yield _indented(self._words(block))
                    continue
                yield _indented(self._table(block), above=int(k > 0))
                if len(block.rows) > _MOST_ROWS:
                    more = f"... and {len(block.rows) - _MOST_ROWS:,} more rows; --json gives them all."
                    yield _indented(self._words(more, "dim"))
        for warning in content.warnings:
            yield ""
            yield self._words(f"Warning: {warning}", "yellow")
        if content.footer:
            yield ""
            yield self._words(content.footer, "dim")

    def _table(self, table: Table) -> grids.Table:
        grid = grids.Table(box=None, pad_edge=False, header_style="italic")
        for k, name in enumerate(table.header):
            grid.add_column(
                self._words(name), justify="left" if k < table.labels else "right", overflow="fold"
            )
        for row in table.rows[:_MOST_ROWS]:
            grid.add_row(*map(self._words, row), style=None if row[0] else "dim")
        return grid

    def _words(self, words: str, style: str = "") -> Text:
        """Text that is never read as markup or as a terminal's commands, and that the output can encode."""
        words = printable(words)
        for symbol, plain in _PLAIN.items():
            if symbol in words and not symbol.encode(self._encoding, "ignore"):
                words = words.replace(f" {symbol}", f" {plain.strip()}").replace(symbol, plain).strip()
        return Text(words.encode(self._encoding, "backslashreplace").decode(self._encoding), style)


def _indented(part: RenderableType, above: int = 0) -> Padding:
    return Padding(part, (above, 0, 0, 2), expand=False)
