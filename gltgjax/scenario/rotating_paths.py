"""Flights, references and periodic orbits as seen in rotating axes, for plots."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gltgjax.core.backend import host
from gltgjax.core.vectors import norm, unit
from gltgjax.environment.bodies import EMB
from gltgjax.environment.rotating import RotatingFrame, Synodic
from gltgjax.forces.base import Force
from gltgjax.forces.three_body import ThreeBody
from gltgjax.libration.periodic import PeriodicOrbit
from gltgjax.libration.reference import ReferenceOrbit
from gltgjax.libration.views import rotating_states
from gltgjax.results.details import RotatingPath
from gltgjax.scenario.trajectory import NominalFlight

_MOST_POINTS = 6000
_FIRST_POINTS, _LEAST_POINTS = 4, 128  # between two patch points, and in all
_SHARPEST = 0.1  # rad, between the velocity at a point and the line to its neighbour
_MOST_HALVINGS = 8
_UNNAMED = ("larger body", "smaller body")


class RotatingView(NamedTuple):
    """The axes to see a flight in, the `names` of their bodies, and an orbit to show with it."""

    frame: Synodic
    names: Sequence[str] = _UNNAMED
    orbit: PeriodicOrbit | None = None


def path_of_flight(flight: NominalFlight, view: RotatingView) -> RotatingPath:
    """A nominal flight at the steps of its integrator."""
    times, states = [], []
    for arc in flight.arcs():
        frame = view.frame.about(arc.center) if flight.dynamics.ephemeris else view.frame
        rows = np.unique(np.linspace(0, len(arc.elapsed) - 1, _MOST_POINTS // 2).round().astype(int))
        seen = rotating_states(frame, flight.start.t0 + arc.elapsed[rows], arc.states[rows])
        times.append(arc.elapsed[rows])
        states.append(seen)
    path = path_through(
        np.concatenate(times), np.vstack(states), view.frame, flight.dynamics.force, view.names
    )
    return path.replace(orbit_km=path_of_orbit(view.orbit).position_km) if view.orbit else path


@host()
def path_of_reference(reference: ReferenceOrbit, names: Sequence[str] = _UNNAMED) -> RotatingPath:
    """A reference in its frame, or the first part of a very long one. `names` are for a circular problem."""
    if reference.frame is None:
        raise ValueError("this reference has no rotating frame")
    frame, t0 = reference.frame, float(reference.t0)

    def seen(times: np.ndarray) -> np.ndarray:
        return rotating_states(frame, t0 + times, reference.at(times))

    patches = np.asarray(reference.times)
    parts = max(_FIRST_POINTS, _LEAST_POINTS // (len(patches) - 1))
    places = np.arange(parts * (len(patches) - 1) + 1)[: _MOST_POINTS // 4] / parts
    times = np.interp(places, np.arange(len(patches)), patches)
    states = seen(times)
    for _ in range(_MOST_HALVINGS):
        headings, chords = unit(states.T[3:]), unit(np.diff(states.T[:3]))
        angles = np.maximum(norm(headings[:, :-1] - chords), norm(headings[:, 1:] - chords))
        bends = np.flatnonzero(angles > _SHARPEST)
        if not len(bends):
            break
        middles = (times[bends] + times[bends + 1]) / 2
        times = np.insert(times, bends + 1, middles)[:_MOST_POINTS]
        states = np.insert(states, bends + 1, seen(middles), axis=0)[:_MOST_POINTS]
    return path_through(times, states, frame, reference.force, names)


def path_of_orbit(orbit: PeriodicOrbit, names: Sequence[str] = _UNNAMED) -> RotatingPath:
    """One revolution of a periodic orbit."""
    return path_of_reference(orbit.reference(float(orbit.period)), names)


def path_through(
    times: np.ndarray, states: np.ndarray, frame: Synodic, force: Force, names: Sequence[str] = _UNNAMED
) -> RotatingPath:
    """Some `states` in a `frame`, with its bodies and libration points where those are known."""
    system = force if isinstance(force, ThreeBody) else None
    if isinstance(frame, RotatingFrame):
        names = [str(frame.ephemeris.bodies[row]) for row in frame.rows]
        with contextlib.suppress(ValueError):  # a pair of the user's own
            system = ThreeBody.of(*names)
    larger, smaller = ("Earth" if name == EMB else name for name in names)
    path = RotatingPath(
        larger=larger,
        smaller=smaller,
        circular=isinstance(force, ThreeBody),
        elapsed_s=times,
        position_km=states[:, :3].round(9 if system and system.length == 1 else 3),
    )
    if system is None:
        return path
    points = np.asarray(system.libration_points()) - np.asarray(system.frame.origin)
    return path.replace(separation_km=system.length, radii_km=np.asarray(system.radii), points_km=points)
