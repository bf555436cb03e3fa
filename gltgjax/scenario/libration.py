"""Periodic orbits, files and rotating axes in a scenario: as its start, its reference and its targets."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from gltgjax.core.messages import within
from gltgjax.environment.bodies import DAY
from gltgjax.environment.rotating import RotatingFrame, Synodic
from gltgjax.formats.tracks import check_lasts, read_track, reference_along
from gltgjax.formats.units import keyed
from gltgjax.goals.constraints import CROSSINGS
from gltgjax.goals.kinds import Group
from gltgjax.goals.quantities import KINDS
from gltgjax.libration.periodic import PeriodicOrbit
from gltgjax.libration.reference import ReferenceOrbit
from gltgjax.libration.views import inertial_states, rotating_states
from gltgjax.scenario.dynamics import Dynamics, dynamics_of
from gltgjax.scenario.initial import Start, start_of
from gltgjax.scenario.rotating_paths import RotatingView
from gltgjax.scenario.schema.libration import OrbitTable
from gltgjax.scenario.schema.mission import ManeuverTable, TargetTable
from gltgjax.scenario.schema.scenario import Scenario
from gltgjax.scenario.source import Source
from gltgjax.scenario.systems import System, periodic_orbit_of

_NOTABLE_GAP = np.array([1.0, 1e-5])  # km and km/s
_LEAST_REVOLUTIONS = 2  # that a flight's start or end stays near its orbit
_ROTATING_KEYS = [
    keyed(name, kind.unit.symbol) for name, kind in KINDS.items() if kind.group == Group.ROTATING
]
_IN_ANY_PROBLEM = ("name", "after", "at_s", "at", "within_s", "system", "orbit", "tolerances")


def reference_of(
    source: Source, duration: float, spare: float = 0.0
) -> tuple[Start, Dynamics, ReferenceOrbit, PeriodicOrbit | None]:
    """The reference of `initial.orbit` or `initial.file`, the start on it, and the forces along it.

    It lasts `duration` seconds, and `spare` more unless its file ends first. A file has no periodic orbit.
    """
    initial, forces = source.scenario.initial, source.scenario.forces
    assert initial is not None
    if not (initial.orbit or initial.file):
        raise ValueError("a reference is missing: give initial.orbit, or an OEM or SPK as initial.file")
    if source.scenario.legs:
        raise ValueError("legs: the centre must not change along a reference")
    start = start_of(source)
    if initial.orbit:
        orbit = periodic_orbit_of(initial.orbit, "initial.orbit")
        duration += spare
        dynamics = dynamics_of(source, start, forces, max(duration, float(orbit.period)), DAY * 2)
        reference = along_orbit(source, start, dynamics, initial.orbit, "initial.orbit", 0.0, duration)
        return dataclasses.replace(start, state=np.asarray(reference.states)[0]), dynamics, reference, orbit

    with within("initial.file"):
        track = read_track(source.find(str(initial.file)), initial.object, start.center)
        check_lasts(track, start.t0, duration)
    duration = max(duration, min(duration + spare, track.span[1] - start.t0))
    dynamics = dynamics_of(source, start, forces, duration, DAY * 2)
    frame = frame_of(source, start, dynamics, initial.system, start.center) if initial.system else None
    with within("initial.file"):
        reference = reference_along(track, dynamics.force, start.t0, duration, frame)
    return dataclasses.replace(start, notes=(*start.notes, *_gap_notes(reference))), dynamics, reference, None


def flight_start(source: Source) -> Start:
    """The start of a coast or a mission. On an `orbit`, a coast from it stays there for the stated times."""
    scenario = source.scenario
    assert scenario.initial is not None
    if not scenario.initial.orbit:
        return start_of(source)
    stated = [scenario.duration_s, *(burn.at_s for burn in scenario.maneuvers[:1])]
    duration = max(stay_on(scenario.initial.orbit, "initial.orbit"), *(time or 0.0 for time in stated))
    about_one_center = dataclasses.replace(source, scenario=scenario.model_copy(update={"legs": []}))
    return reference_of(about_one_center, duration)[0]


def stay_on(table: OrbitTable, key: str) -> float:
    """The seconds for which a flight that starts or ends on an orbit must be able to stay there."""
    return _LEAST_REVOLUTIONS * float(periodic_orbit_of(table, key).period)


def rotating_goals(
    source: Source,
    start: Start,
    dynamics: Dynamics,
    key: str | None,
    table: TargetTable,
    burns: Sequence[ManeuverTable],
    body: str,
    end: float,
) -> dict[str, Any]:
    """The arguments of a `Target` about `body` for its orbit, and for the axes that it or its `burns` need.

    An orbit stands for its position and velocity, `end` seconds after the start.
    """
    needing = [*table.given("at", *_ROTATING_KEYS), *(burn.at for burn in burns if burn.at in CROSSINGS)]
    if not (needing or table.orbit):
        return {}
    if (name := table.pair or source.scenario.pairs.get("initial")) is None:
        where = f"{key}.system" if key else "initial.system"
        raise ValueError(f'{needing[0]} needs rotating axes; name them in {where}, as "Earth-Moon"')
    key = f"{key}.{'orbit' if table.orbit else 'system'}" if table.pair else "initial.system"
    frame = frame_of(source, start, dynamics, name, body, key)
    arguments: dict[str, Any] = {"rotating": frame} if needing else {}
    if table.orbit is None:
        return arguments | ({"at": table.at} if table.at else {})
    onward = along_orbit(source, start, dynamics, table.orbit, key, end, stay_on(table.orbit, key))
    assert onward.frame is not None
    date = np.array([start.t0 + end])
    rotating = rotating_states(onward.frame, date, np.asarray(onward.states)[:1])
    state = inertial_states(frame, date, rotating)[0]
    return arguments | {"r_vec": state[:3], "v_vec": state[3:]}


def rotating_view(source: Source, start: Start, dynamics: Dynamics) -> RotatingView | None:
    """The axes of the last system that the scenario names, and the last orbit that it names in them."""
    scenario = source.scenario
    if not scenario.pairs:
        return None
    *_, (key, name) = scenario.pairs.items()
    tables: dict[str, Any] = {"initial": scenario.initial} | scenario.keyed_targets
    orbits = [(own, table.orbit) for own, table in tables.items() if table.orbit and table.pair == name]
    orbit = periodic_orbit_of(orbits[-1][1], f"{orbits[-1][0]}.orbit") if orbits else None
    frame = frame_of(source, start, dynamics, name, start.center, f"{key}.system")
    return RotatingView(frame, System.named(name), orbit)


def check_circular(scenario: Scenario) -> None:
    """Refuse what has no meaning in the circular problem, whose origin is no body and whose axes turn."""
    stated = [
        f"{key}.{name}"
        for key, table in scenario.keyed_targets.items()
        for name in sorted(table.model_fields_set - {*_ROTATING_KEYS, *_IN_ANY_PROBLEM})
    ]
    for number, burn in enumerate(scenario.maneuvers, 1):
        names = burn.given("body", "aim", "thrust") + ["at"] * (burn.at not in (None, *CROSSINGS))
        stated += [f"maneuvers[{number}].{name}" for name in names]
    if stated:
        raise ValueError(
            f"{stated[0]} needs initial.epoch: the circular three-body problem takes only rotating goals, "
            "orbits, times and crossings"
        )


def along_orbit(
    source: Source,
    start: Start,
    dynamics: Dynamics,
    table: OrbitTable,
    key: str,
    since: float,
    duration: float,
) -> ReferenceOrbit:
    """The orbit at `key` under the scenario's forces, with its `phase` at `since` seconds after the start."""
    orbit = periodic_orbit_of(table, key)
    frame = frame_of(source, start, dynamics, table.system, dynamics.center_at(since), key)
    if not isinstance(frame, RotatingFrame):
        return orbit.reference(duration, table.phase)
    with within(key):
        return orbit.in_ephemeris(dynamics.force, frame, start.t0 + since, duration, phase=table.phase)


def frame_of(
    source: Source, start: Start, dynamics: Dynamics, name: str, center: str, key: str = "initial.system"
) -> Synodic:
    """The rotating axes of the system that `key` names, for states about `center` throughout the flight."""
    system = System.named(name)
    if start.three_body:
        if start.center != system.barycenter:
            raise ValueError(f"{key}: without initial.epoch, every system must be that of [initial]")
        return start.three_body.frame
    system.check_gravity(dynamics.bodies, key)
    assert dynamics.ephemeris is not None
    centers = [dynamics.bodies[name] for name in (center, *(name for _, name in dynamics.legs))]
    return system.frame(source, centers, *np.asarray(dynamics.ephemeris.series.span))


def _gap_notes(reference: ReferenceOrbit) -> list[str]:
    gaps = reference.gaps()
    km, km_s = largest = gaps.max(axis=0)
    note = (
        f"The scenario's forces do not reproduce initial.file: from one patch point to the next they miss it "
        f"by up to {km:.3g} km and {1e3 * km_s:.3g} m/s, and by {1e3 * gaps[:, 1].sum():.3g} m/s in all."
    )
    return [] if (largest < _NOTABLE_GAP).all() else [note]
