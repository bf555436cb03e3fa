"""The tables of navigation: the tracking schedule, what is uncertain, and the random accelerations."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from gltgjax.formats.table import (
    AnyCase,
    Name,
    NameOrId,
    NotNegative,
    Number,
    Positive,
    Sigmas,
    TomlTable,
    Vector,
    Window,
)
from gltgjax.navigation.settings import MOST_TRACKING
from gltgjax.scenario.schema.errors import StateError
from gltgjax.scenario.schema.forces import parameter_table

SIGMA_KEYS = {"range": "sigma_km", "doppler": "sigma_km_s", "delta_dor": "sigma_km", "angles": "sigma_rad"}
SIGMA_KEYS |= {"position": "sigma_km", "optical": "sigma_rad"}

_MOST_TIMES = 100_000
Elevation = Annotated[Number, Field(gt=-np.pi / 2, lt=np.pi / 2)]
Names = Annotated[
    list[Name],
    Field(min_length=1),
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]


_ForceSigmas: Any = parameter_table("ForceSigmas", Positive)


class Uncertain(_ForceSigmas):
    range_bias_km: Positive | None = None
    station_position_km: Positive | None = None
    target_position_km: Sigmas | None = None


class StationTable(TomlTable):
    name: Name
    latitude_rad: Annotated[Number, Field(ge=-np.pi / 2, le=np.pi / 2)] | None = None
    longitude_rad: Number | None = None
    altitude_km: Number | None = None
    position_km: Vector | None = None

    @model_validator(mode="after")
    def _placed(self) -> Self:
        self.one_of("altitude_km", "position_km")
        for key in ("latitude_rad", "longitude_rad"):
            self.one_of(key, "position_km", required=True)
        return self


class TrackingTable(TomlTable):
    type: Annotated[Literal["range", "doppler", "delta_dor", "angles", "position", "optical"], AnyCase]
    name: Name | None = None
    sigma_km: Positive | None = None
    sigma_km_s: Positive | None = None
    sigma_rad: Positive | None = None
    stations: Names | None = None
    mask_rad: Elevation | None = None
    body: NameOrId | None = None
    count_s: Positive | None = None
    every_s: Positive | None = None
    times_s: Annotated[list[NotNegative], Field(min_length=1, max_length=_MOST_TIMES)] | None = None
    intervals_s: Annotated[list[Window], Field(min_length=1, max_length=_MOST_TIMES)] | None = None
    from_s: NotNegative | None = None
    to_s: Positive | None = None
    passes_per_week: Annotated[Positive, Field(le=1000)] | None = None
    pass_s: Positive | None = None

    @model_validator(mode="after")
    def _suits_its_type(self) -> Self:
        if self.given("sigma_km", "sigma_km_s", "sigma_rad") != [key := SIGMA_KEYS[self.type]]:
            raise ValueError(f"{self.type} needs one sigma, as {key} or in another unit of that kind")
        on_board = self.type in ("position", "optical")
        allowed = {"count_s": self.type == "doppler", "body": self.type == "optical"}
        allowed |= {"stations": not on_board, "mask_rad": not on_board}
        for key in self.given(*allowed):
            if not allowed[key]:
                raise ValueError(f"{key} has no meaning for {self.type}")
        for key in ("from_s", "to_s"):
            self.one_of(key, "intervals_s")
        if (self.from_s or 0.0) >= (self.to_s or np.inf):
            raise ValueError("the phase ends before it begins: to_s must be later than from_s")
        return self


class Cutoff(TomlTable):
    cutoff_s: NotNegative = 0.0


class NavigationTable(Cutoff):
    estimate: Uncertain = Field(default_factory=Uncertain)
    consider: Uncertain = Field(default_factory=Uncertain)
    initial: StateError | None = None
    stations: Annotated[list[StationTable], Field(max_length=64)] = []
    tracking: Annotated[list[TrackingTable], Field(min_length=1, max_length=MOST_TRACKING)]

    @model_validator(mode="after")
    def _one_role(self) -> Self:
        for key in self.estimate.given(*self.consider.given(*Uncertain.model_fields)):
            raise ValueError(f"{key} is both estimated and considered; choose one")
        if len({station.name.casefold() for station in self.stations}) < len(self.stations):
            raise ValueError("two stations have the same name")
        return self


class RandomAccelerationTable(TomlTable):
    sigma_km_s2: Sigmas | None = None
    correlation_s: Positive | None = None
    white_km_s: Sigmas | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if len(self.given("sigma_km_s2", "correlation_s")) == 1 or not self.model_fields_set:
            raise ValueError("give sigma_km_s2 with correlation_days, or white_mm_s, or all three")
        return self
