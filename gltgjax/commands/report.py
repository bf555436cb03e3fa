"""`report`: stored results in, `report.html` out. It needs no JAX."""

from pathlib import Path
from typing import NamedTuple

from gltgjax.formats.results.folder import read_run
from gltgjax.formats.text import printable, write_whole
from gltgjax.report.outline import Data
from gltgjax.report.page import page


class _Stored(NamedTuple):
    summary: Data
    details: Data


def rebuild(folder: Path) -> Path:
    """Write the report of a finished run anew. If its results are damaged, the old one is kept."""
    run = read_run(folder)
    stored = _Stored(run.summary, run.read_json("details.json"))
    try:
        text = page(stored)
    except (LookupError, TypeError, AttributeError, ArithmeticError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"summary.json or details.json in {printable(folder)} is damaged ({printable(cause)}); "
            "run the scenario into that folder again to repair it"
        ) from None
    write_whole(folder / "report.html", text)
    return folder / "report.html"
