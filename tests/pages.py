"""Reads the manual's pages, and follows their examples as a reader would."""

import contextlib
import io
import math
import re
import shlex
from pathlib import Path

from typer.testing import CliRunner

from gltgjax.cli import app

ROOT = Path(__file__).parents[1]
_NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?")


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, *languages):
    """The language and the text of each fenced block in one of `languages`."""
    return re.findall(rf"^```({'|'.join(languages)})\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL)


def follow(page):
    """Do what a page shows, in the working folder, and check the output that it shows.

    A `python` block is run, and a `text` block is what the last one printed. A `console` block is a
    command and its output. A `diff` block edits the file that its first line names.
    """
    names, printed = {"__name__": "__main__"}, io.StringIO()
    for language, block in blocks(page, "python", "text", "console", "diff"):
        first, *rest = block.replace("\\\n", "").splitlines()
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(block, str(page), "exec"), names)
        elif language == "text":
            check_excerpt([first, *rest], printed.getvalue())
        elif language == "console":
            result = CliRunner().invoke(app, shlex.split(first.removeprefix("$ gltgjax ")))
            assert result.exit_code == 0, result.output
            check_excerpt(rest, result.stdout)
        else:
            _edit(Path(first.removeprefix("--- ")), rest)


def check_excerpt(shown, output):
    """The lines that are `shown` come in that order, and with others between them only at a `...`."""
    lines, may_skip = iter(output.splitlines()), False
    for line in shown:
        if line != "...":
            candidates = lines if may_skip else [next(lines, "")]
            assert any(_same(line, other) for other in candidates), f"{line}\nis not in\n{output}"
        may_skip = line == "..."


def _same(shown, printed):
    words, others = shown.split(), printed.split()
    return len(words) == len(others) and all(map(_same_word, words, others))


def _same_word(shown, printed):
    """Numbers may differ by 0.1 %, or by one in the last decimal."""
    if not ((number := _NUMBER.fullmatch(shown)) and _NUMBER.fullmatch(printed)):
        return shown == printed
    rounding = 1.5 * 10 ** -len(number[1]) if number[1] else 0
    values = (float(word.replace(",", "")) for word in (shown, printed))
    return math.isclose(*values, rel_tol=1e-3, abs_tol=rounding)


def _edit(file, diff):
    old, new = ("\n".join(line[1:] for line in diff if line[0] != other) for other in "+-")
    content = file.read_text(encoding="utf-8")
    assert content.count(old) == 1, old
    file.write_text(content.replace(old, new), encoding="utf-8")
