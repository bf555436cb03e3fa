"""The dispersed flights of a Monte Carlo."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import xp
from gltgjax.core.display import displayed
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, safe_norm
from gltgjax.dispersion import statistics
from gltgjax.dispersion.simulate import Fired
from gltgjax.goals.constraints import B_PLANE, GoalFunctions
from gltgjax.goals.target import Target, as_stated
from gltgjax.twobody.osculating import impact_parameter, speed_at_infinity


class Arrival(NamedTuple):
    """Dispersed flights at one target. See `Samples`; here `b_plane` is the one that is flown through."""

    time: Array
    state: Array
    achieved: dict[str, Array]
    b_plane: Array | None
    impact_radius: Array | None

    @classmethod
    def of(
        cls, target: Target, goal_functions: GoalFunctions, time: Array, x: Array, has_b_plane: bool
    ) -> "Arrival":
        measured, plane, radius = goal_functions.measure(time, x, False), None, None
        if has_b_plane:
            plane = measured.values[goal_functions.rows(*B_PLANE)]
            # A bound orbit has no such radius, and its NaN must not reach the gradients of other results.
            escapes = xp.isfinite(speed_at_infinity(detach(x), detach(target.mu)))
            x_safe, mu = xp.where(escapes, x, detach(x)), xp.where(escapes, target.mu, detach(target.mu))
            surface = xp.where(escapes, target.radius, detach(target.radius))
            radius = impact_parameter(mu, surface, speed_at_infinity(x_safe, mu))
        return cls(time, x, as_stated(target, goal_functions, measured), plane, radius)


def _means(samples: "Samples") -> list[tuple[str, Any, str]]:
    """Rows for the display: the mean size of each burn, over the samples that are `ok`."""
    sizes = np.linalg.norm(np.asarray(samples.dv)[np.asarray(samples.ok)], axis=-1)
    return [("mean of each burn", sizes.mean(axis=0), "km/s")] if len(sizes) else []


@displayed(
    {"status": "", "dv_total": "km/s", "dv99": "km/s", "propellant99": "kg", "impact_probability": ""},
    more=_means,
    rank=("status", 1),
)
class Samples(eqx.Module):
    """The result of `Campaign.monte_carlo`, with the samples on axis 0. Times are seconds after `t0`.

    A failed sample keeps its `x0`, its `status` and the burns that it made, and is NaN from there on. One
    that fails by IMPACT has been flown on through a point mass, and keeps its arrival at the next target.

    Attributes:
        status, ok: Each sample's `Status` code, and whether it is OK.
        dv_total: The sum of the magnitudes of its burns (km/s); NaN unless it made them all.
        x0: The dispersed start.
        times, states, estimates: When each burn is made; the state just before it, about the centre
            of that time; and the estimate of the state, at the burn's planned time, that aimed it.
        commanded, dv: Each burn as it was aimed, and as it was flown (km/s).
        end_time, state: When the flight ends, and its state about the last target's body then. For a
            B-plane that is at the sample's own closest approach.
        achieved: The value of each of that target's goals there, by name.
        b_plane: B·T, B·R and the time of periapsis that each burn leads to, without the cleanup
            burns after it. It is NaN unless the burn's next target is a flyby or a hyperbolic entry, and
            None if none is.
        impact_radius: The length of B at which the sample would graze the body; None unless the last
            target has a B-plane.
        adaptive: Whether the sample was flown with adaptive steps, which is far slower than the mesh.
        arrivals: For each target, the `time`, `state`, `achieved` goals, `b_plane` and `impact_radius`.
        aimed_at: For each burn, the number of the target that its `b_plane` is of.
        masses, propellant: The mass (kg) at the start and after each burn, and what was burnt in all; None
            without a vehicle. A sample that ran dry has them as if it had not.
        firings: For each burn, None if it is an impulse. A thrust arc has the `times` between its segments,
            the `thrusts` in them (N, in the burn's axes) and the real `isp`. Its `dv` is as long as its
            delta-v, and `times` and `states` are those of a coast to its time or event.
    """

    status: Int[Array, " samples"]
    x0: Float[Array, "samples 6"]
    times: Float[Array, "samples burns"]
    states: Float[Array, "samples burns 6"]
    estimates: Float[Array, "samples burns 6"]
    commanded: Float[Array, "samples burns 3"]
    dv: Float[Array, "samples burns 3"]
    end_time: Float[Array, " samples"]
    state: Float[Array, "samples 6"]
    achieved: dict[str, Array]
    b_plane: Float[Array, "samples burns 3"] | None
    impact_radius: Float[Array, " samples"] | None
    adaptive: Bool[Array, " samples"] | None = None
    arrivals: tuple[Arrival, ...] = ()
    aimed_at: tuple[int, ...] = eqx.field(static=True, default=())
    masses: Float[Array, "samples burns+1"] | None = None
    firings: tuple[Fired | None, ...] = ()

    @property
    def ok(self) -> Bool[Array, " samples"]:
        return self.status == Status.OK

    @property
    def dv_total(self) -> Float[Array, " samples"]:
        return jnp.sum(safe_norm(jnp.transpose(self.dv)), axis=0)

    @property
    def propellant(self) -> Float[Array, " samples"] | None:
        return None if self.masses is None else self.masses[:, 0] - self.masses[:, -1]

    def propellant99(self) -> Scalar:
        """Propellant 99 (kg): as `dv99`, of what each sample burnt. One that ran dry has failed.

        Raises:
            ValueError: The campaign has no vehicle.
        """
        if (propellant := self.propellant) is None:
            raise ValueError("the samples have no mass; give the Campaign a vehicle")
        return statistics.smooth_percentile(jnp.where(self.ok, propellant, 0.0), self.ok)

    def dv99(self) -> Scalar:
        """Delta-v 99 (km/s): a smooth 99th percentile of `dv_total`.

        It is of all the samples. Those that failed rank highest, so it is infinite if 1 % or more did.
        """
        dv = jnp.where(self.ok[:, None, None], self.dv, 0.0)
        return statistics.smooth_percentile(jnp.sum(safe_norm(dv.T), axis=0), self.ok)

    def ellipse(self, burn: int = -1) -> tuple[Scalar, Scalar, Scalar]:
        """The delivery ellipse in the B-plane, of all the samples that have one, even if they hit the body.

        Args:
            burn: The number, from 0, of the last burn that is made.

        Returns:
            The one-sigma semi-major and semi-minor axes (km), and the major axis's angle (rad) from T to R.

        Raises:
            ValueError: That burn's target is not a flyby.
        """
        return statistics.ellipse(self._moments(burn)[1])

    def impact_probability(self, burn: int = -1) -> Scalar:
        """The share of a Gaussian with the samples' mean and `ellipse` after a `burn` that hits the body."""
        mean, covariance = self._moments(burn)
        radii = self.arrivals[self.aimed_at[burn]].impact_radius if self.arrivals else self.impact_radius
        assert radii is not None
        radius = statistics.moments(radii[:, None])[0][0]
        return statistics.impact_probability(mean, covariance, radius)

    def _moments(self, burn: int) -> tuple[Array, Array]:
        if self.b_plane is None or (self.arrivals and self.arrivals[self.aimed_at[burn]].b_plane is None):
            raise ValueError("the target is not a flyby, so the samples have no B-plane")
        return statistics.moments(self.b_plane[:, burn, :2])
