"""The result of a run, fresh or stored. Reading one and rebuilding its report need no JAX."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from gltgjax.core.files import write_whole
from gltgjax.core.text import FilePath, printable
from gltgjax.formats.results.folder import DETAILS, REPORT, read_run
from gltgjax.formats.results.jsonfile import read_json
from gltgjax.report.contents import outline
from gltgjax.report.terminal import as_text
from gltgjax.results.dispersion import FlightDispersion, MonteCarlo
from gltgjax.results.summary import PlanSummary, Summary


class SampledResult(MonteCarlo):
    """The statistics of a run's samples, and the `columns` of those that it stored."""

    _folder: Path | None = pydantic.PrivateAttr(None)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Each stored column by name, with a row for each sample. Every use reads them from the folder.

        Raises:
            ValueError: The run has no folder, or its samples are damaged or missing.
        """
        if self._folder is None:
            raise ValueError("only a run with a folder keeps its samples; give `run` the argument `out`")
        return read_run(self._folder).columns(self.samples)


class Result:
    """The results of a scenario, as `run` and `read_result` return them.

    It prints as the terminal summary, and shows as the report in Jupyter. The functions of `plots` draw it.
    Its `plan`, `linear` and `samples` are the same whether it is fresh or stored. Their attributes are the
    summary's keys. In them a vector is a NumPy array, a number that has no value is NaN, and a part that the
    scenario lacks is None or empty. For objects to differentiate, see `load`.

    Attributes:
        summary: The answer and its inputs, as in `summary.json`: nested dicts and lists, whose keys end in
            their units (km, km/s, s and rad). A number that has no value is None.
        folder: Where it is stored, or None.
    """

    def __init__(
        self, summary: dict[str, Any], details: Callable[[], dict[str, Any]], folder: Path | None
    ) -> None:
        self.summary, self._details, self.folder = summary, details, folder
        self._absolute = folder and folder.absolute()  # the working folder may change

    @functools.cached_property
    def details(self) -> dict[str, Any]:
        """The data behind the plots, as in `details.json`. Unless stored, it is computed on first use."""
        return self._details()

    @functools.cached_property
    def plan(self) -> PlanSummary:
        """The flight without errors: whether it `converged`, its `maneuvers`, `targets` and so on."""
        return PlanSummary.from_json(self.summary)

    @functools.cached_property
    def linear(self) -> FlightDispersion | None:
        """The statistics by linear covariance, such as `dv99_km_s`; None without errors or a solution."""
        return Summary.from_json(self.summary).linear

    @functools.cached_property
    def samples(self) -> SampledResult | None:
        """The same statistics by Monte Carlo, with the stored `columns`; None if no samples were flown."""
        if not (statistics := Summary.from_json(self.summary).monte_carlo):
            return None
        sampled = SampledResult(**dict(statistics))
        sampled._folder = self._absolute
        return sampled

    def __repr__(self) -> str:
        return as_text(outline(Summary.from_json(self.summary)))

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
