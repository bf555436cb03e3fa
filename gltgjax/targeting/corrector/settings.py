"""What the corrector is told, and what it gives back."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from gltgjax.core.backend import Array
from gltgjax.targeting.shooting import PerSample, Point

Flags = Bool[Array, " samples"]


class Settings(NamedTuple):
    """When to stop.

    Attributes:
        passes: The most flights, of which half may be spent on coming near the goals at all.
        precision: The scaled gradient of the total delta-v that counts as zero.
        polish: The miss, in tolerances, below which another flight is not worth making.
        square: It is known that the goals leave the controls no freedom, and that they can be met.
        history: Whether to keep one.
        negligible: If the model promises to save less than this share of the total, as it does along a
            stiff direction, ten times the `precision` will do.
        resolution: The change of a burn, as a share of the speed, that an estimate of Γ cannot tell from
            none. It lessens the `precision` for a small total.
        trusted: The first estimate of Γ is as good as one by differences.
        width: The unfinished samples that a traced loop takes at a time; all of them unless given.
    """

    passes: int
    precision: float
    polish: float = 1e-4
    square: bool = False
    history: bool = False
    negligible: float = 0.0
    resolution: float = 0.0
    trusted: bool = False
    width: int | None = None


class History(NamedTuple):
    """The largest miss (in tolerances) and the total delta-v of each flight, then NaN."""

    miss: Float[Array, "passes ..."]
    dv_total: Float[Array, "passes ..."]


class Outcome(NamedTuple):
    """The `best` point of each sample, and how it was reached.

    `estimate` is the total delta-v by patched conics, where a search began with them.
    """

    best: Point
    status: Int[Array, " samples"]
    iterations: Int[Array, " samples"]
    history: History | None
    estimate: PerSample | None = None
