"""A scenario's tracking schedule, as a `Navigation`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from gltgjax.core.messages import within
from gltgjax.environment.bodies import Body
from gltgjax.navigation import measurements
from gltgjax.navigation.settings import Navigation, RandomAcceleration
from gltgjax.navigation.stations import Station, stations_named
from gltgjax.navigation.tracking import Tracking
from gltgjax.scenario.bodies import named
from gltgjax.scenario.dynamics import Dynamics
from gltgjax.scenario.initial import Start
from gltgjax.scenario.schema import navigation as schema
from gltgjax.scenario.schema.errors import StateError
from gltgjax.scenario.schema.scenario import Scenario
from gltgjax.scenario.source import Source

_PLAIN: dict[str, type[measurements.Measurement]] = {
    "range": measurements.Range,
    "delta_dor": measurements.DeltaDor,
    "angles": measurements.Angles,
    "position": measurements.PositionFix,
}
_OF_STATIONS = {"range_bias_km": "range_bias", "station_position_km": "station_position"}


def estimates_of(scenario: Scenario) -> list[StateError | float | None]:
    """For each burn its table of knowledge, or its data cutoff if it is navigated, or None.

    A burn's own table wins. One that is fully given, at a stated time, needs no estimate, so the common
    navigation passes it by.
    """
    found: list[StateError | float | None] = []
    for number, burn in enumerate(scenario.burns, 1):
        common = None if burn.is_given and burn.given("at_s", "epoch") else scenario.navigation
        knowledge, navigation = (
            (burn.knowledge, burn.navigation)
            if burn.knowledge or burn.navigation
            else (scenario.knowledge, common)
        )
        if knowledge and navigation and scenario.station_keeping:
            raise ValueError("give only one of [knowledge] and [navigation]")
        if knowledge and navigation:
            raise ValueError(
                f"maneuvers[{number}] has both [knowledge] and [navigation]; keep one, or give the "
                "maneuver one of its own"
            )
        if navigation and not scenario.navigation:
            raise ValueError(f"maneuvers[{number}].navigation needs a [navigation] table with the tracking")
        found.append(navigation.cutoff_s if navigation else knowledge)
    if scenario.navigation and not any(isinstance(each, float) for each in found):
        raise ValueError("navigation has no burn to navigate: each is fully given, or has its own knowledge")
    return found


def navigation_of(
    source: Source, start: Start, dynamics: Dynamics, target: Body, parameters: Sequence[str], initial: Any
) -> Navigation | None:
    """That of a scenario whose force's uncertain numbers have the names `parameters`.

    `target` is the body of its last target. `initial` is the covariance of a first estimate, or None.
    """
    scenario = source.scenario
    if (table := scenario.navigation) is None:
        return None
    sigmas = table.consider.model_dump(exclude_none=True) | table.estimate.model_dump(exclude_none=True)
    estimated = table.estimate.given(*schema.Uncertain.model_fields)
    settings: dict[str, Any] = {name: sigmas[key] for key, name in _OF_STATIONS.items() if key in sigmas}
    names = _OF_STATIONS | {"target_position_km": "body_position"}
    if "target_position_km" in sigmas:
        settings |= {"body": target, "body_position": sigmas["target_position_km"]}
    own = {}
    for number, stated in enumerate(table.stations, 1):
        with within(f"navigation.stations[{number}]"):
            own[stated.name] = _station(stated)
    tracking = []
    for number, each in enumerate(table.tracking, 1):
        with within(f"navigation.tracking[{number}]"):
            tracking.append(_tracking(each, own, target, dynamics))
    used = {station.name for each in tracking for link in each.links for station in link}
    if unused := [name for name in own if name not in used]:
        raise ValueError(
            f"navigation.stations: {unused[0]} tracks nothing; name it in a tracking's `stations`"
        )
    if start.epoch is None and any(each.measurement.needs_sky for each in tracking):
        raise ValueError("initial.epoch is missing: stations and optical data need a date")
    with within("navigation"):
        return Navigation(
            tracking,
            cutoff=[each if isinstance(each, float) else None for each in estimates_of(scenario)],
            estimate=[names[key] for key in estimated if key in names]
            + [number for number, name in enumerate(parameters) if name in estimated],
            initial=initial,
            center=start.center,
            bodies=[dynamics.bodies[name] for name in scenario.forces.custom_bodies],
            path=source.kernels(scenario.forces),
            **settings,
        )


def acceleration_of(table: schema.RandomAccelerationTable | None) -> RandomAcceleration | None:
    return RandomAcceleration(**table.by_stem()) if table else None


def _station(table: schema.StationTable) -> Station:
    if table.position_km:
        return Station(table.name, table.position_km)
    assert table.latitude_rad is not None and table.longitude_rad is not None
    return Station.geodetic(table.name, table.latitude_rad, table.longitude_rad, table.altitude_km or 0.0)


def _tracking(
    table: schema.TrackingTable, own: Mapping[str, Station], target: Body, dynamics: Dynamics
) -> Tracking:
    measurement: measurements.Measurement
    if table.type == "doppler":
        measurement = measurements.Doppler(table.count_s) if table.count_s else measurements.Doppler()
    elif table.type == "optical":
        body = named(table.body, dynamics.bodies) if table.body else target
        measurement = measurements.Optical(body.name)
    else:
        measurement = _PLAIN[table.type]()
    stations = stations_named(table.stations or ["DSN"] * bool(measurement.stations), own)
    if table.mask_rad is not None:
        stations = tuple(dataclasses.replace(each, mask=table.mask_rad) for each in stations)
    return Tracking(
        measurement,
        getattr(table, schema.SIGMA_KEYS[table.type]),
        stations=stations,
        every=table.every_s,
        times=table.times_s,
        intervals=table.intervals_s or [(table.from_s or 0.0, table.to_s or math.inf)],
        passes_per_week=table.passes_per_week,
        pass_length=table.pass_s,
        name=table.name,
    )
