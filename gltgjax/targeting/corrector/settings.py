"""What the corrector is told, and what it gives back."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from gltgjax.core.backend import Array
from gltgjax.targeting.shooting import Point

Flags = Bool[Array, " samples"]


class Settings(NamedTuple):
    """The corrector's limits and tolerances.

    Attributes:
        passes: The most flights. A sample that is not near its goals after half of them is given up.
        precision: The scaled gradient of the total delta-v that counts as zero.
        polish: The miss, in tolerances, below which another flight is not worth making.
        fully_determined: It is known that the goals leave the controls no freedom, and that they can be met.
        history: Whether to record the miss and the delta-v of each flight.
        negligible: If the model promises to save less than this share of the total, as it does along a
            stiff direction, ten times the `precision` will do.
        resolution: The smallest change of a burn, as a share of the speed, that an estimated Γ resolves.
            It loosens `precision` when the total delta-v is small.
        trusted: Whether the first estimate of Γ is as good as one by differences.
        trust_radius: The limit on the first restoring step, as a share of the longest.
        width: The unfinished samples that a traced loop takes at a time; all of them unless given.
    """

    passes: int
    precision: float
    polish: float = 1e-4
    fully_determined: bool = False
    history: bool = False
    negligible: float = 0.0
    resolution: float = 0.0
    trusted: bool = False
    trust_radius: float = 1.0
    width: int | None = None


class IterationHistory(NamedTuple):
    """The largest miss (in tolerances) and the total delta-v of each flight, then NaN."""

    miss: Float[Array, "passes ..."]
    dv_total: Float[Array, "passes ..."]


class Outcome(NamedTuple):
    """The corrector's result for each sample: its `best` point, its status and its number of flights."""

    best: Point
    status: Int[Array, " samples"]
    iterations: Int[Array, " samples"]
    history: IterationHistory | None
