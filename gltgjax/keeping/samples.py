"""The dispersed flights of station-keeping."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gltgjax.core.backend import is_traced
from gltgjax.core.display import displayed
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, safe_norm
from gltgjax.dispersion.statistics import smooth_percentile
from gltgjax.environment.bodies import YEAR


@displayed(
    {
        "status": "",
        "duration": "s",
        "dv_per_year": "km/s",
        "dv99": "km/s",
        "burns_made": "",
        "distances": "km",
    },
    rank=("status", 1),
)
class KeptSamples(eqx.Module):
    """The result of `StationKeeping.monte_carlo`, with the samples on axis 0. Times are seconds after `t0`.

    A sample that fails keeps its `status` and what it did before, and is NaN in the later cycles.

    Attributes:
        status, ok: Each sample's `Status` code, and whether it is OK.
        dv_total, dv_per_year: Its delta-v (km/s) in all, and for 365.25 days; NaN unless it is OK.
        burns_made: The number of its burns, less those that were too small or were missed.
        x0: The dispersed start.
        end_time, state: When the flight ends or is first seen to have failed, and its state then.
        times, commanded, dv: The time of each burn of each cycle, and its impulse as aimed and as flown.
        distances: From the reference or the middle of the deadband (km), at the end of each cycle.
        lateness: How much later than the reference it ends each cycle (s); zero unless they end at an event.
        states: At the end of each cycle; None unless the samples were replayed.
        duration: That of all the cycles (s).
    """

    status: Int[Array, " samples"]
    x0: Float[Array, "samples 6"]
    end_time: Float[Array, " samples"]
    state: Float[Array, "samples 6"]
    times: Float[Array, "samples cycles burns"]
    commanded: Float[Array, "samples cycles burns 3"]
    dv: Float[Array, "samples cycles burns 3"]
    distances: Float[Array, "samples cycles"]
    lateness: Float[Array, "samples cycles"]
    states: Float[Array, "samples cycles 6"] | None
    duration: Scalar

    @property
    def ok(self) -> Bool[Array, " samples"]:
        return self.status == Status.OK

    @property
    def dv_total(self) -> Float[Array, " samples"]:
        arrays = self.dv.__array_namespace__()
        dv = arrays.where(self.ok[:, None, None, None], self.dv, 0.0)
        sizes = safe_norm(dv.T).T if is_traced(dv) else arrays.linalg.norm(dv, axis=-1)
        return arrays.where(self.ok, sizes.sum(axis=(1, 2)), arrays.nan)

    @property
    def dv_per_year(self) -> Float[Array, " samples"]:
        return self.dv_total * (YEAR / self.duration)

    @property
    def burns_made(self) -> Int[Array, " samples"]:
        return (abs(self.dv) > 0).any(axis=-1).sum(axis=(1, 2))

    def dv99(self) -> Scalar:
        """Delta-v 99 (km/s) of the whole duration: a smooth 99th percentile of `dv_total`.

        It is of all the samples. Those that failed rank highest, so it is infinite if 1 % or more did.
        """
        return smooth_percentile(jnp.where(self.ok, self.dv_total, 0.0), self.ok)
