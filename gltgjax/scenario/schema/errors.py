"""The tables of errors: of the start, of knowledge, of execution and of forces."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from gltgjax.core.covariance import check_correlation, check_covariance
from gltgjax.formats.table import (
    AnyCase,
    Count,
    NotNegative,
    Number,
    Positive,
    Sigmas,
    TomlTable,
    sized,
)
from gltgjax.scenario.schema.forces import parameter_table

MOST_SAMPLES = 1_000_000_000


def _square(size: int, check: Any) -> Any:
    def checked(matrix: list[list[float]]) -> list[list[float]]:
        check(matrix, "the matrix")
        return matrix

    return Annotated[list[Annotated[list[Number], sized(size)]], sized(size), AfterValidator(checked)]


Covariance: Any = _square(6, check_covariance)
Correlation: Any = _square(6, check_correlation)
InjectionCorrelation: Any = _square(7, check_correlation)


class StateError(TomlTable):
    position_sigma_km: Sigmas | None = None
    velocity_sigma_km_s: Sigmas | None = None
    correlation: Correlation | None = None
    covariance: Covariance | None = None
    frame: Annotated[Literal["inertial", "rtn"], AnyCase] = "inertial"

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        for key in ("position_sigma_km", "velocity_sigma_km_s", "correlation"):
            self.one_of(key, "covariance")
        if self.covariance is None and not self.given("position_sigma_km", "velocity_sigma_km_s"):
            for key in {"correlation", "frame"} & self.model_fields_set:
                raise ValueError(f"{key} has no meaning without position_sigma_km or velocity_sigma_km_s")
        return self


class InjectionTable(TomlTable):
    radius_sigma_km: NotNegative = 0.0
    speed_sigma_km_s: NotNegative = 0.0
    gamma_sigma_rad: NotNegative = 0.0
    time_sigma_s: NotNegative = 0.0
    longitude_sigma_rad: NotNegative = 0.0
    latitude_sigma_rad: NotNegative = 0.0
    azimuth_sigma_rad: NotNegative = 0.0
    correlation: InjectionCorrelation | None = None
    turns_with_body: bool | None = None
    relative: bool = False

    @model_validator(mode="after")
    def _rotation_is_chosen(self) -> Self:
        if self.turns_with_body is None and self.time_sigma_s > 0:
            raise ValueError(
                "with time_sigma_s, say whether a late injection is carried round with the launch site "
                "(turns_with_body = true) or happens at the same point in space (false)"
            )
        if self.relative and not self.turns_with_body:
            raise ValueError("relative = true needs turns_with_body = true")
        return self

    @property
    def sigmas(self) -> np.ndarray:
        return np.array([getattr(self, key) for key in type(self).model_fields if "_sigma_" in key])


class ElementSigmas(TomlTable):
    a_sigma_km: NotNegative | None = None
    e_sigma: NotNegative | None = None
    periapsis_altitude_sigma_km: NotNegative | None = None
    apoapsis_altitude_sigma_km: NotNegative | None = None
    i_sigma_rad: NotNegative = 0.0
    node_sigma_rad: NotNegative = 0.0
    argp_sigma_rad: NotNegative = 0.0
    true_anomaly_sigma_rad: NotNegative = 0.0
    correlation: Correlation | None = None

    @model_validator(mode="after")
    def _one_pair(self) -> Self:
        for key in ("a_sigma_km", "e_sigma"):
            for other in self.heights:
                self.one_of(key, other)
        return self

    @property
    def heights(self) -> list[str]:
        return self.given("periapsis_altitude_sigma_km", "apoapsis_altitude_sigma_km")

    @property
    def sigmas(self) -> np.ndarray:
        """Of a and e, or else of the two heights; then of the four angles."""
        values = [getattr(self, key) or 0.0 for key in list(type(self).model_fields)[:8]]
        return np.array((values[2:4] if self.heights else values[:2]) + values[4:])


Parameters: Any = parameter_table("Parameters", NotNegative)


class Dispersion(StateError):
    injection: InjectionTable | None = None
    elements: ElementSigmas | None = None
    parameter_sigmas: Parameters | None = None
    mass_sigma_kg: NotNegative | None = None
    samples: Annotated[Count, Field(ge=0, le=MOST_SAMPLES)] | None = None

    @model_validator(mode="after")
    def _one_start(self) -> Self:
        for key in ("position_sigma_km", "velocity_sigma_km_s", "covariance"):
            self.one_of(key, "injection", "elements")
        return self


class GatesTable(TomlTable):
    magnitude_fixed_km_s: NotNegative = 0.0
    magnitude_proportional: NotNegative = 0.0
    pointing_fixed_km_s: NotNegative = 0.0
    pointing_proportional_rad: NotNegative = 0.0
    smallest_burn_km_s: NotNegative = 0.0


class EngineErrorsTable(TomlTable):
    thrust_proportional: NotNegative | None = None
    isp_proportional: NotNegative | None = None
    timing_s: NotNegative | None = None
    outage_every_s: Positive | None = None
    outage_s: Positive | None = None


class Execution(GatesTable, EngineErrorsTable):
    @model_validator(mode="after")
    def _whole_outages(self) -> Self:
        if len(self.given("outage_every_s", "outage_s")) == 1:
            raise ValueError(
                "outages need both outage_every_days, the mean time between them, and outage_days"
            )
        return self
