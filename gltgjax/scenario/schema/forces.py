"""The tables of the spacecraft and the forces on it."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, create_model

from gltgjax.formats.table import (
    AnyCase,
    Count,
    Direction,
    Name,
    NameOrId,
    NotNegative,
    Number,
    Positive,
    TomlTable,
    sized,
)

FORCE_PARAMETERS = ("cr", "srp_area_m2", "cp", "cd", "j2")
"""The keys of `Force.uncertain_parameters` that a scenario accepts. Append new ones: draws go in order."""


def parameter_table(name: str, sigma: Any) -> Any:
    """A table with an optional key of the type `sigma` for each of the `FORCE_PARAMETERS`."""
    keys: dict[str, Any] = dict.fromkeys(FORCE_PARAMETERS, (sigma | None, None))
    return create_model(name, __base__=TomlTable, **keys)


def _plates(value: Any) -> Any:
    if not isinstance(value, str | dict):
        raise ValueError("must be the name of a plate file, or a table of the same form")
    return value


def _files(value: Any) -> Any:
    names = value if isinstance(value, list) else [value]
    if not (names and all(isinstance(name, str) for name in names)):
        raise ValueError("must be the name of a file, or a list of them")
    return value


def _tides(value: Any) -> Any:
    if not (isinstance(value, int | float) and 0 <= value <= 1.5):
        raise ValueError("must be true, false, or the Love number k2")
    return value


class SunlightTable(TomlTable):
    area_m2: NotNegative | None = None
    cr: NotNegative | None = None
    flux_w_m2: NotNegative | None = None
    shadows: Annotated[list[NameOrId], Field(max_length=11)] | None = None


class Air(TomlTable):
    cd: NotNegative | None = None
    area_m2: NotNegative | None = None
    density_scale: NotNegative = 1.0
    table_km_kg_m3: Annotated[list[Annotated[list[Number], sized(2)]], Field(max_length=1000)] | None = None


class SpacecraftTable(TomlTable):
    mass_kg: Positive | None = None
    isp_s: Positive | None = None
    propellant_kg: Positive | None = None
    plates: Annotated[Any, AfterValidator(_plates)] = None
    gmat_spacecraft: Name | None = None
    attitude: Annotated[Literal["nadir", "inertial", "sun_pointing"], AnyCase] | None = None
    srp: SunlightTable | None = None
    drag: Air | None = None


class Gravity(TomlTable):
    mu_km3_s2: Positive | None = None
    radius_km: Positive | None = None
    j: Annotated[list[Number], Field(max_length=100)] = []
    pole: Direction | None = None
    flattening: Annotated[NotNegative, Field(lt=1)] | None = None


class GravityField(TomlTable):
    degree: Annotated[Count, Field(ge=0)]
    order: Annotated[Count, Field(ge=0)] | None = None
    file: str | None = None
    tides: Annotated[Any, AfterValidator(_tides)] = False


class CustomBody(TomlTable):
    naif_id: Count
    mu_km3_s2: Positive
    radius_km: Positive


class Forces(TomlTable):
    bodies: Annotated[list[NameOrId], Field(max_length=32)] = []
    custom_bodies: Annotated[dict[Name, CustomBody], Field(max_length=32)] = {}
    body_mu_km3_s2: dict[str, Positive] = {}
    gravity: Gravity = Field(default_factory=Gravity)
    fields: dict[str, GravityField] = {}
    ephemeris: Annotated[Any, AfterValidator(_files)] = None
    lunar_axes: str | None = None


class LegTable(TomlTable):
    from_s: Positive
    center: NameOrId
