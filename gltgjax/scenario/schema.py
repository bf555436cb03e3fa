"""The tables and keys of a scenario file."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gltgjax.formats.table import (
    AnyCase,
    Direction,
    Epoch,
    Interval,
    Name,
    NotNegative,
    Number,
    Positive,
    Sigmas,
    Table,
    Vector,
    Window,
    sized,
)
from gltgjax.uncertainty.covariance import check_correlation, check_covariance

FORMAT = 1
MOST_SAMPLES = 1_000_000_000
MOST_MANEUVERS = 16


def _square(size: int, check: Any) -> Any:
    def checked(matrix: list[list[float]]) -> list[list[float]]:
        check(matrix, "the matrix")
        return matrix

    return Annotated[list[Annotated[list[Number], sized(size)]], sized(size), AfterValidator(checked)]


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _plates(value: Any) -> Any:
    if not isinstance(value, str | dict):
        raise ValueError("must be the name of a plate file, or a table of the same form")
    return value


Covariance: Any = _square(6, check_covariance)
Correlation: Any = _square(6, check_correlation)
InjectionCorrelation: Any = _square(7, check_correlation)
Count = Annotated[int, BeforeValidator(_whole)]
NameOrId = Annotated[Name, BeforeValidator(lambda value: str(value) if type(value) is int else value)]


class Elements(Table):
    a_km: Number | None = None
    e: NotNegative | None = None
    periapsis_altitude_km: Number | None = None
    apoapsis_altitude_km: Number | None = None
    i_rad: NotNegative = 0.0
    node_rad: Number = 0.0
    argp_rad: Number = 0.0
    true_anomaly_rad: Number = 0.0

    @model_validator(mode="after")
    def _sized(self) -> Self:
        given = self.given("a_km", "e", "periapsis_altitude_km", "apoapsis_altitude_km")
        if len(given) != 2:
            raise ValueError(
                "give the size and shape by two of a_km, e, periapsis_altitude_km and apoapsis_altitude_km, "
                f"not by {', '.join(given) or 'none'}"
            )
        if self.i_rad > np.pi * (1 + 1e-15):
            raise ValueError(f"the inclination must be at most 180 degrees, not {np.degrees(self.i_rad):g}")
        return self


class Initial(Table):
    epoch: Epoch | None = None
    epoch_tdb_s: Number | None = None
    center: NameOrId | None = None
    position_km: Vector | None = None
    velocity_km_s: Vector | None = None
    elements: Elements | None = None
    tle: Annotated[list[Name], Field(min_length=2, max_length=3)] | None = None
    file: str | None = None
    object: NameOrId | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.one_of("epoch", "epoch_tdb_s")
        for key in ("position_km", "velocity_km_s"):
            self.one_of(key, "elements", "tle", "file")
            if not self.given(key, "elements", "tle", "file"):
                raise ValueError(
                    f"{key} is missing; give the state, `elements`, a `tle`, or a `file` that holds it"
                )
        if self.object and self.file is None:
            raise ValueError("object has no meaning without file")
        return self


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


class StateError(Table):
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


class Injection(Table):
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


class ElementSigmas(Table):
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


class Parameters(Table):
    cr: NotNegative | None = None
    cp: NotNegative | None = None
    srp_area_m2: NotNegative | None = None
    cd: NotNegative | None = None
    j2: NotNegative | None = None


class Dispersion(StateError):
    injection: Injection | None = None
    elements: ElementSigmas | None = None
    parameter_sigmas: Parameters | None = None
    samples: Annotated[Count, Field(ge=0, le=MOST_SAMPLES)] | None = None

    @model_validator(mode="after")
    def _one_start(self) -> Self:
        for key in ("position_sigma_km", "velocity_sigma_km_s", "covariance"):
            self.one_of(key, "injection", "elements")
        return self


class Execution(Table):
    magnitude_fixed_km_s: NotNegative = 0.0
    magnitude_proportional: NotNegative = 0.0
    pointing_fixed_km_s: NotNegative = 0.0
    pointing_proportional_rad: NotNegative = 0.0
    smallest_burn_km_s: NotNegative = 0.0


class Engine(Table):
    thrust_n: Positive
    isp_s: Positive
    propellant_kg: Positive | None = None
    dry_mass_kg: NotNegative | None = None
    solid: bool = False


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


class Maneuver(Table):
    name: Name | None = None
    at_s: NotNegative | None = None
    epoch: Epoch | None = None
    window_s: Window | None = None
    magnitude_km_s: Positive | None = None
    cleanup: bool = False
    vary_s: Window | None = None
    knowledge: StateError | None = None
    execution: Execution | None = None
    engine: Engine | None = None
    reference: Reference | None = None

    @model_validator(mode="after")
    def _timed(self) -> Self:
        self.one_of("at_s", "epoch", "window_s", required=True)
        self.one_of("window_s", "vary_s")
        return self


class Goals(Table):
    b_dot_t_km: Number | None = None
    b_dot_r_km: Number | None = None
    periapsis_radius_km: Positive | None = None
    b_angle_rad: Number | None = None
    r_vec_km: Vector | None = None
    v_vec_km_s: Vector | None = None
    r_km: Positive | None = None
    v_km_s: Positive | None = None
    gamma_rad: Number | None = None
    altitude_km: Number | None = None
    h_vec_km2_s: Vector | None = None
    h_km2_s: Positive | None = None
    h_z_km2_s: Number | None = None
    e_vec: Vector | None = None
    e_z: Number | None = None
    c3_km2_s2: Number | None = None
    rla_rad: Number | None = None
    dla_rad: Number | None = None
    a_km: Number | None = None
    e: NotNegative | None = None
    i_rad: Number | None = None
    node_rad: Number | None = None
    argp_rad: Number | None = None


_TOLERANCES: dict[str, Any] = dict.fromkeys(
    [*Goals.model_fields, "periapsis_time_s"], (Positive | None, None)
)
Tolerances: Any = pydantic.create_model("Tolerances", __base__=Table, **_TOLERANCES)


class Target(Goals):
    body: NameOrId | None = None
    periapsis_epoch: Epoch | None = None
    periapsis_epoch_tdb_s: Number | None = None
    periapsis_time_s: Positive | None = None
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


class Optimize(Table):
    samples: Annotated[Count, Field(ge=200, le=1_000_000)] = 2000
    steps: Annotated[Count, Field(ge=1, le=10_000)] = 40
    b_dot_t_km: Interval | None = None
    b_dot_r_km: Interval | None = None
    periapsis_shift_s: Interval | None = None
    position_shift_km: Sigmas | None = None
    velocity_shift_km_s: Sigmas | None = None
    largest_ellipse_km: Positive | None = None
    largest_impact_probability: Annotated[Positive, Field(lt=1)] | None = None


class Launch(Table):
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
_TARGETED = ("maneuvers", "knowledge", "execution", "engine", "guidance", "optimize")


class Scenario(Table):
    format: Count = FORMAT
    name: Name | None = None
    description: Annotated[str, Field(max_length=10_000)] | None = None
    tol: Annotated[Positive, Field(le=1e-4)] = 1e-12
    duration_s: Number | None = None
    eclipses: bool = False
    initial: Initial | None = None
    spacecraft: Spacecraft = Field(default_factory=Spacecraft)
    forces: Forces = Field(default_factory=Forces)
    legs: Annotated[list[Leg], Field(max_length=32)] = []
    maneuvers: Annotated[list[Maneuver], Field(max_length=MOST_MANEUVERS)] = []
    target: Target | None = None
    dispersion: Dispersion | None = None
    knowledge: StateError | None = None
    execution: Execution | None = None
    engine: Engine | None = None
    guidance: Guidance | None = None
    optimize: Optimize | None = None
    launch: Launch | None = None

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
        elif self.target is None:
            if extra := [key for key in _TARGETED if getattr(self, key)]:
                raise ValueError(f"target is missing, and {extra[0]} has no meaning without it")
            if self.duration_s is None:
                raise ValueError(
                    "target is missing; give one, or a duration_s above the tables just to propagate"
                )
        elif not self.maneuvers:
            raise ValueError("maneuvers is missing: a target needs at least one [[maneuvers]] table")
        elif self.duration_s is not None:
            raise ValueError(
                "duration_s is for a scenario without a target; use target.at_s or target.within_s"
            )
        return self
