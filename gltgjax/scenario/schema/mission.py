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
    Table,
    Vector,
    Window,
    sized,
)
from gltgjax.scenario.schema.errors import Execution, StateError
from gltgjax.scenario.schema.forces import Forces
from gltgjax.targeting.maneuver import DIRECTIONS
from gltgjax.targeting.thrust.thruster import MOST_SEGMENTS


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


Goal: Any = _or_range(Number)
PositiveGoal: Any = _or_range(Positive)
NotNegativeGoal: Any = _or_range(NotNegative)
EpochGoal: Any = _or_range(Epoch)


class Engine(Table):
    thrust_n: Positive
    isp_s: Positive
    propellant_kg: Positive | None = None
    dry_mass_kg: NotNegative | None = None
    solid: bool = False


class Thrust(Table):
    thrust_n: Positive
    isp_s: Positive | None = None
    segments: Annotated[Count, Field(ge=1, le=MOST_SEGMENTS)] | None = None


class Guidance(Table):
    cycle_s: Positive = 2.0
    estimate: bool = True
    true_thrust_scale: Positive = 1.0
    true_isp_scale: Positive = 1.0
    true_pointing_rad: Annotated[list[Number], sized(2)] = [0.0, 0.0]
    true_forces: Forces | None = None


class Reference(Table):
    dv_km_s: Vector
    source: Name = "the reference"


class Aim(Table):
    b_dot_t_km: Number
    b_dot_r_km: Number
    vary_km: Positive | None = None


class Maneuver(Table):
    name: Name | None = None
    at_s: NotNegative | None = None
    epoch: Epoch | None = None
    window_s: Window | None = None
    at: Annotated[Literal["periapsis", "apoapsis", "ascending_node", "descending_node"], AnyCase] | None = (
        None
    )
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
    execution: Execution | None = None
    engine: Engine | None = None
    thrust: Thrust | None = None
    reference: Reference | None = None

    @model_validator(mode="before")
    @classmethod
    def _at_has_a_unit(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and isinstance(given.get("at"), int | float):
            raise ValueError("`at` is for an event; for a time, did you mean 'at_s'?")
        return given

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


class Goals(Table):
    b_dot_t_km: Goal | None = None
    b_dot_r_km: Goal | None = None
    periapsis_radius_km: PositiveGoal | None = None
    periapsis_altitude_km: Goal | None = None
    apoapsis_radius_km: PositiveGoal | None = None
    apoapsis_altitude_km: Goal | None = None
    period_s: PositiveGoal | None = None
    b_angle_rad: Goal | None = None
    r_vec_km: Vector | None = None
    v_vec_km_s: Vector | None = None
    r_km: PositiveGoal | None = None
    v_km_s: PositiveGoal | None = None
    gamma_rad: Goal | None = None
    altitude_km: Goal | None = None
    latitude_rad: Goal | None = None
    longitude_rad: Goal | None = None
    h_vec_km2_s: Vector | None = None
    h_km2_s: PositiveGoal | None = None
    h_z_km2_s: Goal | None = None
    e_vec: Vector | None = None
    e_z: Goal | None = None
    c3_km2_s2: Goal | None = None
    rla_rad: Goal | None = None
    dla_rad: Goal | None = None
    a_km: Goal | None = None
    e: NotNegativeGoal | None = None
    i_rad: Goal | None = None
    node_rad: Goal | None = None
    argp_rad: Goal | None = None


_TOLERANCES: dict[str, Any] = dict.fromkeys(
    [*Goals.model_fields, "periapsis_time_s"], (Positive | None, None)
)
Tolerances: Any = pydantic.create_model("Tolerances", __base__=Table, **_TOLERANCES)


class Target(Goals):
    name: Name | None = None
    after: Name | None = None
    body: NameOrId | None = None
    frame: Annotated[Literal["inertial", "equator"], AnyCase] = "inertial"
    periapsis_epoch: EpochGoal | None = None
    periapsis_epoch_tdb_s: Goal | None = None
    periapsis_time_s: PositiveGoal | None = None
    at_s: NotNegative | None = None
    epoch: Epoch | None = None
    within_s: Positive | None = None
    pole: Direction = [0.0, 0.0, 1.0]
    tolerances: Tolerances | None = None

    @model_validator(mode="after")
    def _timed_once(self) -> Self:
        self.one_of("periapsis_epoch", "periapsis_epoch_tdb_s", "periapsis_time_s")
        self.one_of("at_s", "epoch")
        return self
