"""The tables of the spacecraft and the forces on it."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from gltgjax.formats.table import (
    AnyCase,
    Direction,
    Name,
    NameOrId,
    NotNegative,
    Number,
    Positive,
    Table,
    sized,
)


def _plates(value: Any) -> Any:
    if not isinstance(value, str | dict):
        raise ValueError("must be the name of a plate file, or a table of the same form")
    return value


class Sunlight(Table):
    area_m2: NotNegative | None = None
    cr: NotNegative | None = None
    flux_w_m2: NotNegative | None = None
    shadows: Annotated[list[NameOrId], Field(max_length=11)] | None = None


class Air(Table):
    cd: NotNegative | None = None
    area_m2: NotNegative | None = None
    density_scale: NotNegative = 1.0
    table_km_kg_m3: Annotated[list[Annotated[list[Number], sized(2)]], Field(max_length=1000)] | None = None


class Spacecraft(Table):
    mass_kg: Positive | None = None
    isp_s: Positive | None = None
    plates: Annotated[Any, AfterValidator(_plates)] = None
    gmat_spacecraft: Name | None = None
    attitude: Annotated[Literal["nadir", "inertial", "sun_pointing"], AnyCase] | None = None
    srp: Sunlight | None = None
    drag: Air | None = None


class Gravity(Table):
    mu_km3_s2: Positive | None = None
    radius_km: Positive | None = None
    j: Annotated[list[Number], Field(max_length=100)] = []
    pole: Direction | None = None
    flattening: Annotated[NotNegative, Field(lt=1)] | None = None


class Forces(Table):
    bodies: Annotated[list[NameOrId], Field(max_length=11)] = []
    body_mu_km3_s2: dict[str, Positive] = {}
    gravity: Gravity = Field(default_factory=Gravity)
    ephemeris: str | None = None


class Leg(Table):
    from_s: Positive
    center: NameOrId
