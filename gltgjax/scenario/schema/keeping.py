"""The table of station-keeping."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gltgjax.formats.table import AnyCase, Count, NotNegative, Number, Positive, TomlTable

_OF_EACH_RULE = {
    "crossing": ("revolutions_ahead", "phase_gain"),
    "target_point": ("points_s", "weights"),
    "deadband": (
        "longitude_rad",
        "longitude_deadband_rad",
        "inclination_deadband_rad",
        "altitude_km",
        "altitude_deadband_km",
    ),
}

Share = Annotated[NotNegative, Field(le=1)]
Event = Annotated[Literal["apoapsis", "periapsis", "far_crossing", "near_crossing"], AnyCase]


class UnloadingTable(TomlTable):
    sigma_km_s: NotNegative
    count: Count = 1


class KeepingTable(TomlTable):
    duration_s: Positive
    rule: Annotated[Literal["crossing", "target_point", "deadband"], AnyCase]
    at: Event | None = None
    every_s: Positive | None = None
    revolutions_ahead: Positive | None = None
    phase_gain: Share | None = None
    points_s: list[Positive] | None = None
    weights: list[Positive] | None = None
    longitude_rad: Number | None = None
    longitude_deadband_rad: Positive | None = None
    inclination_deadband_rad: Positive | None = None
    altitude_km: Positive | None = None
    altitude_deadband_km: Positive | None = None
    missed: Share | None = None
    unloading: UnloadingTable | None = None
    escape_km: Positive | None = None

    @model_validator(mode="after")
    def _of_one_rule(self) -> Self:
        self.one_of("at", "every_s")
        for rule, keys in _OF_EACH_RULE.items():
            if rule != self.rule and (foreign := self.given(*keys)):
                raise ValueError(f'{foreign[0]} is for rule = "{rule}", not "{self.rule}"')
        if self.rule == "crossing" and self.revolutions_ahead is None:
            raise ValueError("revolutions_ahead is missing: it says which crossing each burn aims at")
        if self.rule == "target_point" and self.points_s is None:
            raise ValueError("points_days is missing: it lists the times after a burn at which it aims")
        if self.rule == "deadband":
            self._check_deadband()
        return self

    def _check_deadband(self) -> None:
        if self.at:
            raise ValueError("a deadband is checked at an interval: give every_days in place of `at`")
        of_box = self.given("longitude_rad", "longitude_deadband_rad", "inclination_deadband_rad")
        of_band = self.given("altitude_km", "altitude_deadband_km")
        is_box = not of_band and self.longitude_deadband_rad is not None
        is_band = not of_box and len(of_band) == 2
        if not (is_box or is_band):
            raise ValueError(
                "a deadband has either longitude_deadband_deg, for a geostationary box, or both altitude_km "
                "and altitude_deadband_km"
            )
