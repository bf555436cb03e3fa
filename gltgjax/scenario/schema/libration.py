"""The keys that name a pair of bodies and a periodic orbit of theirs."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from gltgjax.environment.bodies import EMB
from gltgjax.forces.three_body import orbiting_pair
from gltgjax.formats.table import Name, NotNegative, Number, Positive, TomlTable
from gltgjax.libration.families import Family


def _system(name: str) -> str:
    """The usual spelling of a pair's name."""
    larger, dash, smaller = name.partition("-")
    if not dash:
        raise ValueError('must be two bodies, as in "Earth-Moon" or "Sun-Earth"')
    return "-".join(orbiting_pair(larger.strip(), smaller.strip())).replace(EMB, "Earth")


SystemName = Annotated[Name, AfterValidator(_system)]


class OrbitTable(TomlTable):
    system: SystemName
    family: Annotated[Name, AfterValidator(lambda name: Family.named(name).name)]
    resonance: Name | None = None
    period_s: Positive | None = None
    size_km: Positive | None = None
    jacobi: Number | None = None
    phase: Annotated[NotNegative, Field(lt=1)] = 0.0

    @model_validator(mode="after")
    def _chosen(self) -> Self:
        self.one_of("resonance", "period_s", "size_km", "jacobi", required=True)
        return self
