"""The top level of a scenario file, with its start, its launch and what may be optimised."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gltgjax.formats.table import (
    AnyCase,
    Count,
    Epoch,
    Interval,
    Name,
    NameOrId,
    NotNegative,
    Number,
    Positive,
    Sigmas,
    TomlTable,
    Vector,
)
from gltgjax.scenario.schema.errors import Dispersion, Execution, StateError
from gltgjax.scenario.schema.forces import Forces, LegTable, SpacecraftTable
from gltgjax.scenario.schema.keeping import KeepingTable
from gltgjax.scenario.schema.libration import OrbitTable, SystemName
from gltgjax.scenario.schema.mission import EngineTable, GuidanceTable, ManeuverTable, TargetTable
from gltgjax.scenario.schema.navigation import NavigationTable, RandomAccelerationTable

FORMAT = 1
MOST_MANEUVERS = 16


class Elements(TomlTable):
    a_km: Number | None = None
    e: NotNegative | None = None
    periapsis_altitude_km: Number | None = None
    apoapsis_altitude_km: Number | None = None
    i_rad: NotNegative = 0.0
    node_rad: Number = 0.0
    argp_rad: Number = 0.0
    true_anomaly_rad: Number = 0.0
    mean_anomaly_rad: Number | None = None
    frame: Annotated[Literal["inertial", "equator"], AnyCase] = "inertial"

    @model_validator(mode="after")
    def _sized(self) -> Self:
        given = self.given("a_km", "e", "periapsis_altitude_km", "apoapsis_altitude_km")
        if len(given) != 2:
            raise ValueError(
                "give the size and shape by two of a_km, e, periapsis_altitude_km and apoapsis_altitude_km, "
                f"not by {', '.join(given) or 'none'}"
            )
        if self.mean_anomaly_rad is not None and "true_anomaly_rad" in self.model_fields_set:
            raise ValueError("give only one of the true anomaly and the mean anomaly")
        if self.i_rad > np.pi * (1 + 1e-15):
            raise ValueError(f"the inclination must be at most 180 degrees, not {np.degrees(self.i_rad):g}")
        return self


OTHER_STARTS = ("elements", "tle", "file", "orbit", "geostationary_longitude_rad")
"""The keys of `[initial]` that stand in place of a position and a velocity."""


class Initial(TomlTable):
    epoch: Epoch | None = None
    epoch_tdb_s: Number | None = None
    center: NameOrId | None = None
    position_km: Vector | None = None
    velocity_km_s: Vector | None = None
    elements: Elements | None = None
    tle: Annotated[list[Name], Field(min_length=2, max_length=3)] | None = None
    geostationary_longitude_rad: Number | None = None
    file: str | None = None
    object: NameOrId | None = None
    orbit: OrbitTable | None = None
    system: SystemName | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.one_of("epoch", "epoch_tdb_s")
        for key in ("position_km", "velocity_km_s"):
            self.one_of(key, *OTHER_STARTS)
            if not self.given(key, *OTHER_STARTS):
                raise ValueError(
                    f"{key} is missing; give the state, `elements`, a `tle`, or a `file` that holds it, "
                    "or an `orbit`"
                )
        self.one_of("system", "orbit", "elements", "tle", "geostationary_longitude_rad")
        if self.object and self.file is None:
            raise ValueError("object has no meaning without file")
        return self

    @property
    def pair(self) -> str | None:
        """The two bodies in whose rotating axes the start is stated, or a file's reference is kept."""
        return self.orbit.system if self.orbit else self.system


class Optimize(TomlTable):
    samples: Annotated[Count, Field(ge=200, le=1_000_000)] = 2000
    steps: Annotated[Count, Field(ge=1, le=10_000)] = 40
    b_dot_t_km: Interval | None = None
    b_dot_r_km: Interval | None = None
    periapsis_shift_s: Interval | None = None
    position_shift_km: Sigmas | None = None
    velocity_shift_km_s: Sigmas | None = None
    largest_ellipse_km: Positive | None = None
    largest_impact_probability: Annotated[Positive, Field(lt=1)] | None = None


class LaunchTable(TomlTable):
    radius_km: Positive
    speed_km_s: Positive
    gamma_rad: Number
    time_s: Number = 0.0
    longitude_rad: Number
    latitude_rad: Number
    azimuth_rad: Number
    arrival_radius_km: Positive
    branch: Annotated[Literal["outbound", "inbound"], AnyCase] = "outbound"
    earth_longitude_rad: Number | None = None
    epoch: Epoch | None = None
    planet_velocity_km_s: Vector | None = None
    sphere_radius_km: Positive = 900000.0
    first_order: bool = False

    @model_validator(mode="after")
    def _has_an_earth(self) -> Self:
        self.one_of("earth_longitude_rad", "epoch", required=True)
        return self

    @property
    def injection(self) -> np.ndarray:
        return np.array([getattr(self, key) for key in list(type(self).model_fields)[:7]])


_EVERYWHERE = {"format", "name", "description", "dispersion"}
_OF_BURNS = ("knowledge", "navigation", "random_acceleration", "execution", "engine", "guidance", "optimize")
_NOT_OF_KEEPING = {
    "duration_s",
    "eclipses",
    "legs",
    "maneuvers",
    "target",
    "targets",
    "engine",
    "guidance",
    "optimize",
}


class Scenario(TomlTable):
    format: Count = FORMAT
    name: Name | None = None
    description: Annotated[str, Field(max_length=10_000)] | None = None
    tol: Annotated[Positive, Field(le=1e-4)] = 1e-12
    duration_s: Number | None = None
    eclipses: bool = False
    initial: Initial | None = None
    spacecraft: SpacecraftTable = Field(default_factory=SpacecraftTable)
    forces: Forces = Field(default_factory=Forces)
    legs: Annotated[list[LegTable], Field(max_length=32)] = []
    maneuvers: Annotated[list[ManeuverTable], Field(max_length=MOST_MANEUVERS)] = []
    target: TargetTable | None = None
    targets: Annotated[list[TargetTable], Field(max_length=MOST_MANEUVERS)] = []
    dispersion: Dispersion | None = None
    knowledge: StateError | None = None
    navigation: NavigationTable | None = None
    random_acceleration: RandomAccelerationTable | None = None
    execution: Execution | None = None
    engine: EngineTable | None = None
    guidance: GuidanceTable | None = None
    optimize: Optimize | None = None
    launch: LaunchTable | None = None
    station_keeping: KeepingTable | None = None

    @property
    def burns(self) -> list[ManeuverTable]:
        """The maneuvers. Under station-keeping, one that states nothing stands for all of its burns."""
        return [ManeuverTable.model_construct()] if self.station_keeping else self.maneuvers

    @property
    def keyed_targets(self) -> dict[str, TargetTable]:
        """The targets in order, by the key that messages call each."""
        listed = {f"targets[{number}]": table for number, table in enumerate(self.targets, 1)}
        return {"target": self.target} if self.target else listed

    @property
    def pairs(self) -> dict[str, str]:
        """The pairs of bodies whose rotating axes it uses, by the key of the table that names each."""
        tables = ({"initial": self.initial} if self.initial else {}) | self.keyed_targets
        return {key: table.pair for key, table in tables.items() if table.pair}

    @property
    def visited(self) -> dict[str, str]:
        """The bodies that the flight is to come near, by the key that names each."""
        burns = {f"maneuvers[{number}]": table for number, table in enumerate(self.maneuvers, 1)}
        return {
            f"{key}.body": table.body for key, table in (self.keyed_targets | burns).items() if table.body
        }

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, given: Any) -> Any:
        version = given.get("format", FORMAT)
        if isinstance(version, int | float) and version != FORMAT:
            advice = "upgrade gltgjax" if version > FORMAT else f"write format = {FORMAT}"
            raise ValueError(f"format is {version}, but only format {FORMAT} can be read; {advice}")
        return given

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if self.launch is not None:
            if extra := sorted(self.model_fields_set - _EVERYWHERE - {"launch"}):
                raise ValueError(f"{extra[0]} has no meaning beside [launch]")
        elif self.initial is None:
            raise ValueError("initial is missing: a scenario starts from an [initial] table")
        elif self.station_keeping:
            if extra := sorted(self.model_fields_set & _NOT_OF_KEEPING):
                raise ValueError(f"{extra[0]} has no meaning beside [station_keeping]")
        elif self.target and self.targets:
            raise ValueError("give only one of [target] and [[targets]]")
        elif self.maneuvers:
            if not self.keyed_targets and not all(burn.is_given for burn in self.maneuvers):
                raise ValueError("target is missing, and maneuvers need one unless each is given its dv_m_s")
        elif self.keyed_targets:
            raise ValueError("maneuvers is missing: a target needs at least one [[maneuvers]] table")
        elif extra := [key for key in _OF_BURNS if getattr(self, key)]:
            raise ValueError(f"target is missing, and {extra[0]} has no meaning without it")
        elif self.duration_s is None:
            raise ValueError(
                "target is missing; give one, or a duration_s above the tables just to propagate"
            )
        if self.keyed_targets and self.duration_s is not None:
            raise ValueError(
                "duration_s is for a scenario without a target; use target.at_s or target.within_s"
            )
        return self
