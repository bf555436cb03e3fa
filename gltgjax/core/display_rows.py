"""Labelled numbers with their units, as lines of text and as an HTML table. It needs no JAX."""

import html
from typing import Any, NamedTuple

import numpy as np

from gltgjax.core.text import printable

_MOST_ROWS, _MOST_COLUMNS = 8, 8  # a larger array is shown by its shape and its range


class DisplayRow(NamedTuple):
    """One row of a display. The `value` is a string, a number or an array; with None the row is left out."""

    label: str
    value: Any
    unit: str = ""


def _lines(row: DisplayRow) -> list[str]:
    """The value of a row in words: one line, or one for each row of a small matrix."""
    value = row.value
    if not isinstance(value, np.ndarray | np.generic | float | int):
        return [printable(value)]
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or not array.size:
        return [f"of shape {array.shape}"]
    if array.ndim == 0:
        return [number_as_text(array.item())]
    matrix = np.atleast_2d(array)
    if array.ndim > 2 or len(matrix) > _MOST_ROWS or matrix.shape[1] > _MOST_COLUMNS:
        return [_range(array)]
    cells = [[number_as_text(number) for number in numbers] for numbers in matrix.tolist()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [f"[{'  '.join(map(str.rjust, line, widths))}]" for line in cells]


def _range(array: np.ndarray) -> str:
    finite = array[np.isfinite(array)]
    span = (
        f", from {number_as_text(finite.min().item())} to {number_as_text(finite.max().item())}"
        if finite.size
        else ""
    )
    others = f", {array.size - finite.size:,} not finite" if finite.size < array.size else ""
    return f"of shape {array.shape}{others}{span}"


def number_as_text(number: float) -> str:
    """Six significant digits, but all the whole ones of a time or a distance."""
    if isinstance(number, int):
        return str(number)
    return f"{number:.0f}" if 1e5 <= abs(number) < 1e12 else f"{number + 0.0:.6g}"


def rows_as_text(title: str, rows: list[DisplayRow]) -> str:
    width = max((len(row.label) for row in rows), default=0)
    text = [title]
    for row in rows:
        first, *others = _lines(row)
        text.append(f"  {printable(row.label):{width}}  {first} {row.unit}".rstrip())
        text += [f"  {'':{width}}  {line}" for line in others]
    return "\n".join(text)


def rows_as_html(title: str, rows: list[DisplayRow]) -> str:
    def cell(tag: str, text: str, style: str = "") -> str:
        return f'<{tag} style="text-align:left;{style}">{html.escape(text)}</{tag}>'

    body = "".join(
        "<tr>"
        + cell("th", row.label)
        + cell("td", "\n".join(_lines(row)), "white-space:pre-wrap;font-family:monospace")
        + cell("td", row.unit)
        + "</tr>"
        for row in rows
    )
    return f"<table>{cell('caption', title, 'font-weight:bold')}{body}</table>"
