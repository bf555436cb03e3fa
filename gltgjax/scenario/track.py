"""The nominal trajectory of a scenario, step by step: for pictures, for CCSDS files and for eclipses."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from gltgjax.core.programs import program
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.environment.time import format_epoch
from gltgjax.formats.results.folder import RunFolder
from gltgjax.propagation.coast import MAX_STEPS
from gltgjax.propagation.flight import propagate
from gltgjax.scenario.model import Model
from gltgjax.scenario.start import Start

_MOST_POINTS = 4000  # of one segment, in a picture
_UTC_SPAN = (-1.26e9, 2.4e11)  # TDB seconds; from 1960, when UTC began, to the last year of four digits


@dataclass(frozen=True)
class Piece:
    """The integrator's steps between two burns or changes of centre."""

    center: str
    elapsed: np.ndarray
    states: np.ndarray


@dataclass(frozen=True)
class Track:
    """A flight from `start` to `end` seconds after it, through the burns `dv` at `times`."""

    start: Start
    model: Model
    times: np.ndarray
    dv: np.ndarray
    end: float
    tol: float

    def pieces(self) -> list[Piece]:
        return [piece for _, _, pieces in self._coasts for piece in pieces]

    def picture(self) -> list[dict[str, Any]]:
        """Each piece's positions, with those of the other bodies about its centre."""
        drawn = []
        for piece in self.pieces():
            rows = np.unique(np.linspace(0, len(piece.elapsed) - 1, _MOST_POINTS).round().astype(int))
            others = {
                name: self._body(name, piece.center, piece.elapsed[rows])[:, :3]
                for name in self.model.bodies
                if name != piece.center
            }
            drawn.append(
                {
                    "center": piece.center,
                    "radius_km": self.model.bodies[piece.center].radius,
                    "elapsed_s": piece.elapsed[rows],
                    "position_km": piece.states[rows, :3].round(3),
                    "bodies_km": {name: positions.round() for name, positions in others.items()},
                }
            )
        return drawn

    def eclipses(self) -> list[dict[str, Any]]:
        """The eclipses, with times in seconds after the start."""
        from gltgjax.propagation.eclipses import eclipses

        t0, found = self.start.t0, list[dict[str, Any]]()
        for x, (begin, end), _ in self._coasts:
            for eclipse in eclipses(
                self.model.force, x, t0 + begin, t0 + end, tol=self.tol, max_steps=MAX_STEPS
            ):
                body, kind, *moments = dataclasses.astuple(eclipse)
                keys = (f"{field.name}_s" for field in dataclasses.fields(eclipse)[2:])
                row = {"body": body, "kind": kind} | {
                    k: t and t - t0 for k, t in zip(keys, moments, strict=True)
                }
                if (
                    found
                    and found[-1]["body"] == body
                    and found[-1]["penumbra_exit_s"] is None
                    and row["penumbra_entry_s"] is None
                ):
                    before = found.pop()  # a burn fell within it
                    row = {key: value if before[key] is None else before[key] for key, value in row.items()}
                    row["kind"] = kind if before["kind"] == "partial" else before["kind"]
                found.append(row)
        return found

    def write(self, folder: RunFolder, name: str, burn_names: list[str], masses: list[float] | None) -> None:
        """Store the flight as an OEM, and its start and burns as an OPM. `masses` hold between burns."""
        from gltgjax.formats.ccsds.messages import Maneuver, Opm, Segment, Spacecraft
        from gltgjax.formats.ccsds.writing import write_oem, write_opm

        t0 = self.start.t0
        segments = []
        for piece in sorted(self.pieces(), key=lambda piece: piece.elapsed.min()):
            times, rows = np.unique(t0 + piece.elapsed, return_index=True)
            segments.append(Segment(times, piece.states[rows], piece.center))
        write_oem(folder.path / "trajectory.oem", segments, name=name)
        used = np.diff(masses) if masses else np.zeros(len(self.times))
        each = zip(self.times, self.dv, used, burn_names, strict=True)
        burns = tuple(
            Maneuver(t0 + t, dv, delta_mass=mass, name=label) for t, dv, mass, label in each if dv.any()
        )
        craft = Spacecraft(mass_kg=masses[0] if masses else None)
        opm = Opm(t0, self.start.state, self.start.center, spacecraft=craft, maneuvers=burns)
        write_opm(folder.path / "maneuvers.opm", opm, name=name)

    @functools.cached_property
    def _coasts(self) -> list[tuple[np.ndarray, tuple[float, float], list[Piece]]]:
        """Each coast between burns that are made: its first state, its span and its pieces."""
        made = self.dv.any(axis=1)
        x, t0, coasts = self.start.state, self.start.t0, []
        spans = itertools.pairwise([0.0, *self.times[made], self.end])
        for (begin, end), dv in zip(spans, [*self.dv[made], np.zeros(3)], strict=True):
            flight = propagate(
                self.model.force, x, t0 + begin, t0 + end, tol=self.tol, dense=True, max_steps=MAX_STEPS
            )
            assert flight.trajectory is not None
            elapsed, states = (
                np.asarray(a)[: int(flight.steps) + 1]
                for a in (flight.trajectory.elapsed, flight.trajectory.states)
            )
            coasts.append((x, (begin, end), list(self._by_center((t0 + begin) - t0 + elapsed, states))))
            x = np.asarray(flight.state) + np.pad(dv, (3, 0))
        return coasts

    def _by_center(self, elapsed: np.ndarray, states: np.ndarray) -> Iterator[Piece]:
        """Cut a coast where its centre changes. The step at a change ends one piece and begins the next."""
        t0 = self.start.t0
        changes = np.array([t0 + since for since, _ in self.model.legs[1:]])
        legs = np.searchsorted(changes, t0 + elapsed, side="right")
        for leg in np.unique(legs):
            rows, center = np.flatnonzero(legs == leg), self.model.legs[leg][1]
            piece = Piece(center, elapsed[rows], states[rows])
            if leg < legs[-1]:
                row = slice(rows[-1] + 1, rows[-1] + 2)
                last = states[row] + self._body(self.model.legs[leg + 1][1], center, elapsed[row])
                piece = Piece(
                    center, np.append(piece.elapsed, elapsed[row]), np.concatenate([piece.states, last])
                )
            yield piece

    def _body(self, name: str, center: str, elapsed: np.ndarray) -> np.ndarray:
        assert self.model.ephemeris is not None
        ephemeris = self.model.ephemeris.about(center)
        states = _states(ephemeris, np.asarray(self.start.t0), np.resize(elapsed, _MOST_POINTS))
        return np.asarray(states)[: len(elapsed), ephemeris.index(name)]


@program
def _states(ephemeris: Ephemeris, epoch: np.ndarray, elapsed: np.ndarray) -> jax.Array:
    return jax.vmap(ephemeris.states, (None, 0))(epoch, elapsed)


def moment(start: Start, elapsed: Any) -> dict[str, Any]:
    """A time as the summary gives it: seconds after the start, and the date if there is one."""
    dated = start.epoch is not None and _UTC_SPAN[0] < start.t0 + elapsed < _UTC_SPAN[1]
    return {"at_s": elapsed, "epoch_utc": format_epoch(start.t0 + float(elapsed)) if dated else None}


def placed(start: Start, elapsed: Any, center: str, state: Any) -> dict[str, Any]:
    """A state as the summary gives it."""
    state = np.asarray(state)
    return moment(start, elapsed) | {"center": center, "position_km": state[:3], "velocity_km_s": state[3:]}
