"""The tables of maneuvers, their engines and their targets."""

from typing import Annotated, Any, Self

import pydantic
from pydantic import model_validator

from gltgjax.formats.table import (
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
