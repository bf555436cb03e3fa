"""The result of a run, fresh or stored. Reading one and rebuilding its report need no JAX."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gltgjax.core.files import write_whole
from gltgjax.core.text import FilePath, printable
from gltgjax.formats.results.folder import DETAILS, REPORT, read_run
from gltgjax.formats.results.jsonfile import read_json
from gltgjax.report.contents import outline
from gltgjax.report.terminal import as_text


class Result:
    """The results of a scenario, as `run` and `read_result` return them.

    It prints as the terminal summary, and shows as the report in Jupyter. The functions of `plots` draw it.

    Attributes:
        summary: The answer and its inputs, as in `summary.json`: nested dicts and lists, whose keys end in
            their units (km, km/s, s and rad). A number that has no value is None.
        folder: Where it is stored, or None.
    """

    def __init__(
        self, summary: dict[str, Any], details: Callable[[], dict[str, Any]], folder: Path | None
    ) -> None:
        self.summary, self._details, self.folder = summary, details, folder

    @functools.cached_property
    def details(self) -> dict[str, Any]:
        """The data behind the plots, as in `details.json`. Unless stored, it is computed on first use."""
        return self._details()

    def __repr__(self) -> str:
        return as_text(outline(self.summary))

    def _repr_html_(self) -> str:
        from gltgjax.report.page import fragment

        return fragment(self)


def read_result(folder: FilePath) -> Result:
    """Read the results of a finished run, without computing anything.

    Args:
        folder: The `out` folder of the run, which an earlier release may have written.

    Returns:
        The result as it was stored. Its `details` are read on first use.

    Raises:
        ValueError: The folder holds no run, or one that is unfinished, damaged or in a newer format.
    """
    stored = read_run(folder)
    details = functools.partial(read_json, stored.path.absolute() / DETAILS)
    return Result(stored.summary, details, stored.path)


def rebuild_report(folder: Path) -> Path:
    """Write the report of a finished run anew. If its results are damaged, the old one is kept."""
    from gltgjax.report.page import page

    result = read_result(folder)
    _ = result.details  # a file that cannot be read has its own message
    try:
        text = page(result)
    except (LookupError, TypeError, AttributeError, ArithmeticError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"summary.json or details.json in {printable(folder)} is damaged ({printable(cause)}); "
            "run the scenario into that folder again to repair it"
        ) from None
    write_whole(folder / REPORT, text)
    return folder / REPORT
