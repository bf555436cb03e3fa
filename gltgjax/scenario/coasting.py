"""A scenario without a target: it just propagates, with or without dispersions."""

from typing import Any

import numpy as np

from gltgjax.core.status import Status
from gltgjax.formats.results.folder import RunFolder
from gltgjax.propagation.flight import propagate
from gltgjax.scenario.dispersion import errors_of
from gltgjax.scenario.model import model_of
from gltgjax.scenario.source import Source
from gltgjax.scenario.start import start_of
from gltgjax.scenario.study import STATE_KEYS, Progress, Sampler, Study, first_columns, named
from gltgjax.scenario.surface import mass_of
from gltgjax.scenario.tally import Columns, Tally
from gltgjax.scenario.track import Track, placed
from gltgjax.twobody.frames import rtn
from gltgjax.uncertainty.coasting import fly_dispersed, linear_deviation

_BLOCK = 16384
_END_KEYS = [key.format("_end") for key in STATE_KEYS]


class Coasting(Study):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        assert self.scenario.duration_s is not None
        self.start, self.duration = start_of(source), self.scenario.duration_s
        self.model = model_of(source, self.start, self.scenario.forces, self.duration, 0.0)
        self.errors = errors_of(self.scenario, self.start, self.model)
        self.dispersed = self.errors is not None
        self.track = Track(
            self.start, self.model, np.zeros(0), np.zeros((0, 3)), self.duration, self.scenario.tol
        )
        self.flight = (self.model.force, self.start.state, self.start.t0, self.start.t0 + self.duration)
        self.warnings += [*self.start.notes, *self.model.notes]

    def solve(self) -> None:
        start, flight = self.start, propagate(*self.flight, tol=self.scenario.tol)
        self.summary["start"] = placed(start, 0.0, start.center, start.state)
        if flight.lowest < 0 or not flight.ok:
            depth = (
                f", which goes {-float(flight.lowest):.6g} km below a surface" if flight.lowest < 0 else ""
            )
            self.fail(Status.IMPACT if depth else flight.status, f"The flight failed{depth}")
            return
        self.end = np.asarray(flight.state)
        self.summary["end"] = placed(start, self.duration, self.model.center_at(self.duration), self.end)
        self.summary["lowest_km"] = flight.lowest
        if self.scenario.eclipses:
            self.summary["eclipses"] = self.track.eclipses()
        if self.errors:
            deviation = np.asarray(linear_deviation(*self.flight, self.errors, self.scenario.tol))
            self.summary["linear"] = {"end": self._spread(deviation @ deviation.T)}

    def sampler(self, seed: int) -> tuple[Sampler, int]:
        def fly(samples: range, progress: Progress) -> Columns:
            assert self.errors is not None
            x0, status, end = fly_dispersed(*self.flight, self.errors, samples, seed, self.scenario.tol)
            progress(len(samples))
            return first_columns(status, x0) | named(end, _END_KEYS)

        return fly, _BLOCK

    def tally(self, samples: int) -> Tally:
        return Tally(samples, 0, {"end": _END_KEYS})

    def conclude(self, tally: Tally) -> dict[str, Any]:
        moments = tally.moments["end"]
        end = self._spread(moments.covariance) | {"mean": moments.mean}
        linear = self.summary["linear"]["end"]["position_sigma_rtn_km"]
        pairs = zip(("radial", "transverse", "normal"), linear, end["position_sigma_rtn_km"], strict=True)
        self.compare([(f"the {axis} sigma at the end", a, b, 1e-6) for axis, a, b in pairs], moments.count)
        return {"end": end}

    def details(self, tally: Tally | None) -> dict[str, Any]:
        details: dict[str, Any] = {"trajectory": self.track.picture()} if self.summary["converged"] else {}
        if tally:
            details["end_rtn_km"] = (tally.first_rows["end"] - self.end)[:, :3] @ np.asarray(rtn(self.end)).T
        return details

    def write(self, folder: RunFolder) -> None:
        mass = mass_of(self.source, self.start)
        self.track.write(folder, self.source.name, [], [mass] if mass else None)

    def _spread(self, covariance: np.ndarray) -> dict[str, Any]:
        axes = np.kron(np.eye(2), rtn(self.end))
        sigmas = np.sqrt(np.maximum(np.diag(axes @ covariance @ axes.T), 0))
        return {
            "covariance": covariance,
            "position_sigma_rtn_km": sigmas[:3],
            "velocity_sigma_rtn_km_s": sigmas[3:],
        }
