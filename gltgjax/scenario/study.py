"""What every kind of scenario offers to the code that runs it."""

import abc
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gltgjax.core.status import Status
from gltgjax.formats.results.folder import RunFolder
from gltgjax.scenario.source import Source
from gltgjax.scenario.tally import Columns, Tally

Progress = Callable[[int], None]
Sampler = Callable[[range, Progress], Columns]

STATE_KEYS = ("x{}_km", "y{}_km", "z{}_km", "vx{}_km_s", "vy{}_km_s", "vz{}_km_s")
_AGREEMENT = 0.1


class Study(abc.ABC):
    """One scenario at work. Building it checks the input; `solve` does the nominal work.

    `summary` grows as the work goes on, and `warnings` with it.
    """

    dispersed = False
    """Whether the scenario has errors to sample."""

    def __init__(self, source: Source) -> None:
        self.source, self.scenario = source, source.scenario
        self.summary: dict[str, Any] = {
            "converged": True,
            "status": "ok",
            "dv_total_km_s": 0.0,
            "maneuvers": [],
        }
        self.warnings: list[str] = []

    @abc.abstractmethod
    def solve(self) -> None: ...

    @abc.abstractmethod
    def sampler(self, seed: int) -> tuple[Sampler, int]:
        """A function from a range of samples to their rows, and how many to ask it for at a time."""

    @abc.abstractmethod
    def tally(self, samples: int) -> Tally: ...

    @abc.abstractmethod
    def conclude(self, tally: Tally) -> dict[str, Any]:
        """What the Monte Carlo adds to its summary, beyond `Tally.summary`."""

    @abc.abstractmethod
    def details(self, tally: Tally | None) -> dict[str, Any]:
        """The data for pictures."""

    def replay(self, sample: int, seed: int) -> dict[str, Any]:
        """One sample, flown alone."""
        columns = self.sampler(seed)[0](range(sample, sample + 1), lambda _: None)
        return {key: column[0] for key, column in columns.items()}

    def write(self, folder: RunFolder) -> None:  # noqa: B027
        """Store the files that this kind of scenario has besides the usual ones."""

    def fail(self, status: Any, message: str) -> None:
        """Record that there is no solution: what failed, and the status's advice."""
        status = Status(int(status))
        self.summary |= {"converged": False, "status": status.name.lower(), "dv_total_km_s": None}
        self.summary["message"] = f"{message}: {status.advice}."

    def compare(self, sigmas: Iterable[tuple[str, float, float, float]], samples: int) -> None:
        """Warn of each (name, linear, sampled, least gap that matters) that differs beyond chance."""
        allowed = _AGREEMENT + 4 / np.sqrt(2 * max(samples, 1))
        for name, linear, sampled, least in sigmas:
            if abs(sampled - linear) > allowed * max(linear, sampled) + least:
                self.warnings.append(
                    f"Linear covariance and the Monte Carlo disagree on {name} "
                    f"({linear:.3g} against {sampled:.3g}); trust the Monte Carlo."
                )


def first_columns(status: np.ndarray, x0: np.ndarray, dv_total: Any = 0.0) -> dict[str, np.ndarray]:
    """The columns that every sample has."""
    ok = np.asarray(status) == Status.OK
    return {
        "ok": ok,
        "status": Status.names(status),
        **named(x0, (key.format("0") for key in STATE_KEYS)),
        "dv_total_km_s": np.where(ok, dv_total, np.nan),
    }


def named(rows: Any, keys: Iterable[str]) -> dict[str, np.ndarray]:
    """The columns of an array under their keys."""
    return dict(zip(keys, np.asarray(rows).T, strict=True))
