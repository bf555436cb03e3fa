"""The tables of maneuvers, their engines and their targets."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import AfterValidator, Field, PlainSerializer, WrapValidator, model_validator

from gltgjax.formats.table import (
    AnyCase,
    Count,
    Direction,
    Epoch,
    Name,
    NameOrId,
    NotNegative,
    Number,
    Positive,
    TomlTable,
    Vector,
    Window,
    sized,
)
from gltgjax.formats.units import keyed
from gltgjax.goals.kinds import NOT_NEGATIVE, POSITIVE, Kind
from gltgjax.goals.quantities import KINDS
from gltgjax.scenario.schema.errors import Execution, StateError
from gltgjax.scenario.schema.forces import Forces
from gltgjax.scenario.schema.libration import OrbitTable, SystemName
from gltgjax.scenario.schema.navigation import Cutoff
from gltgjax.targeting.maneuver import DIRECTIONS
from gltgjax.thrust.thruster import MOST_SEGMENTS


def _or_range(number: Any) -> Any:
    """The type `number`, or a table of a `min`, a `max` or both of that type."""

    def checked(value: Any, as_number: Callable[[Any], float]) -> Any:
        if not isinstance(value, Mapping):
            return as_number(value)
        if not value or value.keys() - {"min", "max"}:
            raise ValueError("a range has a min, a max or both, as in { min = 3700 }")
        ends = {end: as_number(value[end]) for end in value}
        if not ends.get("min", -math.inf) < ends.get("max", math.inf):
            raise ValueError(
                "the range is empty: its min must be below its max; swap them, or give one value"
            )
        return ends

    return Annotated[number, WrapValidator(checked), PlainSerializer(lambda value: value)]


def _direction(value: Any) -> Any:
    numbers = isinstance(value, list) and all(type(each) in (int, float) for each in value)
    if not (numbers or (isinstance(value, str) and value in DIRECTIONS)):
        raise ValueError(f"must be {', '.join(DIRECTIONS)} or a vector of three numbers")
    return value


def _at_is_an_event(given: Any) -> Any:
    if isinstance(given, Mapping) and isinstance(given.get("at"), int | float):
        raise ValueError("`at` is for an event; for a time, did you mean 'at_s'?")
    return given


Crossing = Literal["rising_crossing", "falling_crossing"]
Goal: Any = _or_range(Number)
PositiveGoal: Any = _or_range(Positive)
NotNegativeGoal: Any = _or_range(NotNegative)
EpochGoal: Any = _or_range(Epoch)


class EngineTable(TomlTable):
    thrust_n: Positive
    isp_s: Positive
    propellant_kg: Positive | None = None
    dry_mass_kg: NotNegative | None = None
    solid: bool = False


class ThrustTable(TomlTable):
    thrust_n: Positive
    isp_s: Positive | None = None
    segments: Annotated[Count, Field(ge=1, le=MOST_SEGMENTS)] | None = None
    cutoff: Annotated[Literal["accelerometer", "timer"], AnyCase] = "accelerometer"
    duty_cycle: Annotated[Positive, Field(le=1)] | None = None
    correct_every_s: Positive | None = None


class GuidanceTable(TomlTable):
    cycle_s: Positive = 2.0
    estimate: bool = True
    true_thrust_scale: Positive = 1.0
    true_isp_scale: Positive = 1.0
    true_pointing_rad: Annotated[list[Number], sized(2)] = [0.0, 0.0]
    true_forces: Forces | None = None
    accelerometer_bias_km_s2: NotNegative | None = None
    accelerometer_noise_km_s: NotNegative | None = None


class ReferenceTable(TomlTable):
    dv_km_s: Vector
    source: Name = "the reference"


class Aim(TomlTable):
    b_dot_t_km: Number
    b_dot_r_km: Number
    vary_km: Positive | None = None


class ManeuverTable(TomlTable):
    name: Name | None = None
    at_s: NotNegative | None = None
    epoch: Epoch | None = None
    window_s: Window | None = None
    at: (
        Annotated[Literal["periapsis", "apoapsis", "ascending_node", "descending_node", Crossing], AnyCase]
        | None
    ) = None
    count: Annotated[Count, Field(ge=1, le=1000)] = 1
    body: NameOrId | None = None
    magnitude_km_s: Positive | None = None
    direction: Annotated[Any, AfterValidator(_direction), AnyCase] = None
    dv_km_s: Vector | None = None
    guess_km_s: Vector | None = None
    frame: Annotated[Literal["vnb", "rtn", "inertial"], AnyCase] = "vnb"
    cleanup: bool = False
    aim: Aim | None = None
    vary_s: Window | None = None
    knowledge: StateError | None = None
    navigation: Cutoff | None = None
    execution: Execution | None = None
    engine: EngineTable | None = None
    thrust: ThrustTable | None = None
    reference: ReferenceTable | None = None

    _at_has_a_unit = model_validator(mode="before")(_at_is_an_event)

    @model_validator(mode="after")
    def _timed(self) -> Self:
        self.one_of("at_s", "epoch", "window_s", "at", required=True)
        self.one_of("window_s", "vary_s", "at")
        if "count" in self.model_fields_set and self.at is None:
            raise ValueError("count has no meaning without `at`")
        if "frame" in self.model_fields_set and not (
            self.given("dv_km_s", "guess_km_s") or isinstance(self.direction, list)
        ):
            raise ValueError("frame has no meaning without a vector: a dv, a direction or a guess")
        return self

    @property
    def is_given(self) -> bool:
        return bool(self.dv_km_s or (self.direction and self.magnitude_km_s))


def _field(kind: Kind) -> tuple[Any, None]:
    """The type and the default of a goal's key."""
    scalars: dict[Any, Any] = {POSITIVE: PositiveGoal, NOT_NEGATIVE: NotNegativeGoal}
    return (Vector if kind.is_vector else scalars.get(kind.domain, Goal)) | None, None


# The time of periapsis has several spellings, which `TargetTable` lists.
_GOALS: dict[str, Any] = {
    keyed(name, kind.unit.symbol): _field(kind)
    for name, kind in KINDS.items()
    if kind.domain and name != "periapsis_time"
}
Goals: Any = pydantic.create_model("Goals", __base__=TomlTable, **_GOALS)

_TOLERANCES: dict[str, Any] = dict.fromkeys(
    [*Goals.model_fields, "periapsis_time_s"], (Positive | None, None)
)
Tolerances: Any = pydantic.create_model("Tolerances", __base__=TomlTable, **_TOLERANCES)


class TargetTable(Goals):
    name: Name | None = None
    after: Name | None = None
    body: NameOrId | None = None
    frame: Annotated[Literal["inertial", "equator"], AnyCase] = "inertial"
    periapsis_epoch: EpochGoal | None = None
    periapsis_epoch_tdb_s: Goal | None = None
    periapsis_time_s: PositiveGoal | None = None
    at_s: NotNegative | None = None
    epoch: Epoch | None = None
    at: Annotated[Crossing, AnyCase] | None = None
    system: SystemName | None = None
    orbit: OrbitTable | None = None
    within_s: Positive | None = None
    pole: Direction = [0.0, 0.0, 1.0]
    tolerances: Tolerances | None = None

    _at_has_a_unit = model_validator(mode="before")(_at_is_an_event)

    @model_validator(mode="after")
    def _timed_once(self) -> Self:
        self.one_of("periapsis_epoch", "periapsis_epoch_tdb_s", "periapsis_time_s")
        self.one_of("at_s", "epoch", "at")
        return self

    @model_validator(mode="after")
    def _on_orbit(self) -> Self:
        if self.orbit is None:
            return self
        if not self.given("at_s", "epoch"):
            raise ValueError("an orbit needs at_s or epoch, the time at which the flight is at its `phase`")
        others = self.given(
            *Goals.model_fields, "system", "periapsis_time_s", "periapsis_epoch", "periapsis_epoch_tdb_s"
        )
        if others:
            raise ValueError(f"an orbit fixes the whole state, so {others[0]} has no meaning beside it")
        return self

    @property
    def pair(self) -> str | None:
        """The two bodies whose rotating axes it names."""
        return self.orbit.system if self.orbit else self.system
