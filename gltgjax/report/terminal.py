"""An outline as text for a terminal, a pipe or a `repr`. Lines break only between words."""

import itertools
import sys
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.style import Style

from gltgjax.core.text import printable
from gltgjax.report.outline import ReportOutline, TextTable

_NARROWEST, _WIDEST = 80, 100
_MOST_ROWS = 40
_PLAIN = {"σ": " sigma", "·": ".", "×": "x", "±": "+/-", "²": "^2", "³": "^3", "°": " deg", "µ": "u"}
_PLAIN |= {"Δ": "delta-"}


def print_outline(content: ReportOutline) -> None:
    """Print on standard output, in colour on a terminal. A failure's message is left to the caller."""
    screen = Console(file=sys.stdout, force_jupyter=False)
    width = min(max(screen.width, _NARROWEST), _WIDEST) if screen.is_terminal else _WIDEST
    coloured = screen.is_terminal and not screen.is_dumb_terminal and not screen.legacy_windows
    print(
        *_Layout(screen.encoding, width, coloured).lines(content._replace(failure="")), sep="\n", flush=True
    )


def as_text(content: ReportOutline) -> str:
    """Plain text, of at most 100 columns."""
    return "\n".join(_Layout("utf-8", _WIDEST, False).lines(content))


class _Layout(NamedTuple):
    encoding: str
    width: int
    coloured: bool

    def lines(self, content: ReportOutline) -> Iterator[str]:
        yield from [*self._paragraph(content.title, "bold", 0), ""]
        yield from self._grid(content.headlines, [["", "bold", "dim"]] * len(content.headlines), 3)
        yield from self._paragraph(content.failure, "red")
        for topic, blocks in content.sections.items():
            yield from ["", *self._paragraph(topic.value, "bold cyan", 0)]
            for k, block in enumerate(blocks):
                if isinstance(block, TextTable):
                    yield from [""] * bool(k) + self._table(block)
                else:
                    yield from self._paragraph(block)
        for warning in content.warnings:
            yield from ["", *self._paragraph(f"Warning: {warning}", "yellow", 0)]
        if content.footer:
            yield from ["", *self._paragraph(content.footer, "dim", 0)]

    def _paragraph(self, text: str, style: str = "", indent: int = 2) -> list[str]:
        return list(self._grid([[text]], [[style]], 1, indent))

    def _table(self, table: TextTable) -> list[str]:
        rows, more = table.rows[:_MOST_ROWS], len(table.rows) - _MOST_ROWS
        by_row = ["italic", *("" if row[0] else "dim" for row in rows)]
        styles = [[style] * len(table.header) for style in by_row]
        note = f"... and {more:,} more rows; --json gives them all." if more > 0 else ""
        return [*self._grid([table.header, *rows], styles, table.labels), *self._paragraph(note, "dim")]

    def _grid(
        self, rows: Sequence[Sequence[str]], styles: list[list[str]], labels: int, indent: int = 2
    ) -> Iterator[str]:
        """The first `labels` columns are aligned left. The widest are wrapped, if the line is too short."""
        rows = [[self._encodable(cell) for cell in row] for row in rows]
        columns = list(zip(*rows, strict=True))
        widths = [max(map(cell_len, column)) for column in columns]
        least = [max(map(cell_len, " ".join(column).split()), default=0) for column in columns]
        for _ in range(indent + sum(widths) + 2 * (len(widths) - 1) - self.width):
            if spare := [k for k, width in enumerate(widths) if width > least[k]]:
                widths[max(spare, key=widths.__getitem__)] -= 1
        for row, own in zip(rows, styles, strict=True):
            wrapped = [
                textwrap.wrap(cell, width or 1, break_long_words=False, break_on_hyphens=False)
                for cell, width in zip(row, widths, strict=True)
            ]
            for line in itertools.zip_longest(*wrapped, fillvalue=""):
                cells = []
                for k, text in enumerate(line):
                    padding = " " * (widths[k] - cell_len(text))
                    text = Style.parse(own[k]).render(text) if self.coloured else text
                    cells.append(text + padding if k < labels else padding + text)
                yield (" " * indent + "  ".join(cells)).rstrip()

    def _encodable(self, text: str) -> str:
        """Text that is never read as a terminal's commands, and that the output can encode."""
        text = printable(text)
        for symbol, plain in _PLAIN.items():
            if symbol in text and not symbol.encode(self.encoding, "ignore"):
                text = text.replace(f" {symbol}", f" {plain.strip()}").replace(symbol, plain).strip()
        return text.encode(self.encoding, "backslashreplace").decode(self.encoding)
