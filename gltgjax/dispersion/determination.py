"""The covariance of orbit determination along one flight."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape, replaced
from gltgjax.core.backend import is_traced
from gltgjax.core.checks import positive
from gltgjax.core.display import displayed
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.vectors import Scalar, State
from gltgjax.dispersion.errors import Errors, uncertain_arrays
from gltgjax.dispersion.gaussian import gaussian_start
from gltgjax.forces.base import Force, check_force
from gltgjax.navigation.filtering import NEVER, Filter, Probes, respond
from gltgjax.navigation.geometry import TrackingGeometry
from gltgjax.navigation.passes import Passes
from gltgjax.navigation.path import TrackedFlight
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.runtime.programs import program
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory

_MOST_CUTOFFS = 200  # their joint covariance grows with the square
_OF_PARTS = {"state": "start", "body_position": "body position", "range_bias": "range bias"}
_OF_PARTS |= {"station_position": "station position", "acceleration": "random acceleration"}


def _causes(knowledge: "Knowledge") -> list[tuple[str, Any]]:
    """Rows for the display: the sigmas that each cause alone leaves at the last cutoff."""
    sigmas = {
        cause: np.sqrt(np.diag(np.asarray(part)[-1])) for cause, part in knowledge.contributions.items()
    }
    return [(f"last, from {cause}", part) for cause, part in sigmas.items() if part.any()]


@displayed({"sigmas": "", "parameter_sigmas": ""}, more=_causes, rank=("joint", 4))
class Knowledge(eqx.Module):
    """The result of `OrbitDetermination.knowledge`: the real errors of the estimate at each cutoff.

    Attributes:
        covariance: Of the state (km, km/s), or of the quantities that were asked for.
        sigmas: The roots of its diagonal.
        contributions: The parts of that covariance, by cause. They are the noise of each kind of tracking,
            by its name; "start", "execution" and "random acceleration"; and the errors of "range bias",
            "station position", "body position", and of the force's "parameter 0" and so on.
        joint: The covariance between the errors at all the cutoffs, which persist from one to the next.
        parameter_sigmas: Those of the errors that remain in the force's uncertain parameters.
    """

    joint: Float[Array, "cutoffs n cutoffs n"]
    contributions: dict[str, Float[Array, "cutoffs n n"]]
    parameter_sigmas: Float[Array, "cutoffs parameters"]

    @property
    def covariance(self) -> Float[Array, "cutoffs n n"]:
        return jnp.einsum("cicj->cij", self.joint)

    @property
    def sigmas(self) -> Float[Array, "cutoffs n"]:
        return jnp.sqrt(jnp.einsum("cici->ci", self.joint))


@displayed(
    {"x0": "km, km/s", "burn_times": "s"},
    more=lambda shown: [("passes", len(shown.passes.start))],
    rank=("x0", 1),
)
class OrbitDetermination(eqx.Module):
    """How well a tracking schedule determines a coast. A `Campaign` has one for its plan, with the burns.

    Building one finds the passes and the partials, so it needs concrete numbers. `moved` and `knowledge` can
    then be jitted and differentiated.

    Args:
        force: A `Force`, or a sum of them.
        x0, t0: The initial state (km, km/s), and its time in TDB seconds past J2000.
        duration: Of the flight (s).
        errors: `Errors` that have a `navigation`.
        tol: The relative tolerance of the flight, as in `propagate`.

    Attributes:
        passes: The `stations`, `start`, `end` and number of `points` of each pass.

    Raises:
        ValueError: The errors have no navigation, some tracking has no visible pass, or there are over a
            million points.
    """

    geometry: TrackingGeometry
    errors: Errors
    x0: State
    burn_times: Float[Array, " burns"]
    burn_roots: Float[Array, "burns 3 3"]
    force_form: Any = eqx.field(static=True)

    def __init__(
        self,
        force: Force,
        x0: ArrayLike,
        t0: ArrayLike,
        duration: ArrayLike,
        errors: Errors,
        *,
        tol: float = DEFAULT_TOL,
    ) -> None:
        check_force(force)
        if not (isinstance(errors, Errors) and errors.navigation):
            raise ValueError("errors must be gj.Errors that have a `navigation`")
        if is_traced((force, x0, t0, duration, errors)):
            raise ValueError("build the OrbitDetermination outside jit and grad, and call its `moved` inside")
        self.x0, self.errors = as_shape(x0, (6,), "x0"), errors
        self.force_form = jax.tree.structure(force)
        self.burn_times, self.burn_roots = as_float(np.zeros(0)), as_float(np.zeros((0, 3, 3)))
        adaptive = Adaptive(force, as_shape(t0, (), "t0"), as_float(tol))
        self.geometry = _of_coast(adaptive, self.x0, positive(duration, "duration"), errors)
        self.geometry.check(errors.navigation, errors.acceleration)

    @classmethod
    def of_parts(cls, **fields: Any) -> "OrbitDetermination":
        return replaced(object.__new__(cls), **fields)

    @property
    def passes(self) -> Passes:
        return self.geometry.passes

    def moved(self, errors: Errors) -> "OrbitDetermination":
        """The same with other sigmas, or with weights on the passes.

        Args:
            errors: `Errors` of the same schedule, whose numbers may be traced.

        Returns:
            The new one.

        Raises:
            ValueError: The schedule differs, or what is estimated.
        """
        self.geometry.check(errors.navigation, errors.acceleration)
        if uncertain_arrays(self.force_form, errors) != uncertain_arrays(self.force_form, self.errors):
            raise ValueError("the errors have other uncertain parameters; build it anew")
        return replaced(self, errors=errors)

    def knowledge(
        self, cutoffs: ArrayLike, at: ArrayLike | None = None, of: ArrayLike | None = None
    ) -> Knowledge:
        """The errors of the estimates that have all the data up to some times.

        Args:
            cutoffs: One time or several, in seconds after `t0`. Data count by when they are received.
            at: The time, or one for each cutoff, to which the estimate is predicted; its cutoff unless given.
                The prediction feels the random accelerations, but not the errors of later burns.
            of: The partials by the state of some quantities, such as those of the B-plane, whose errors are
                wanted in place of the state's. It is one matrix, or one for each cutoff.

        Returns:
            The `Knowledge`, with the cutoffs on axis 0.

        Raises:
            ValueError: A time is outside the flight, a prediction is to before its cutoff, the shapes do not
                agree, or there are over 200 cutoffs.
        """
        cutoffs = jnp.atleast_1d(as_float(cutoffs))
        at = cutoffs if at is None else as_float(at)
        of = as_float(np.eye(6) if of is None else of)
        if cutoffs.ndim > 1 or not 0 < len(cutoffs) <= _MOST_CUTOFFS:
            raise ValueError(f"cutoffs must be from 1 to {_MOST_CUTOFFS} times, not of shape {cutoffs.shape}")
        if at.shape not in ((), cutoffs.shape):
            raise ValueError(f"at must be one time or one for each cutoff, not of shape {at.shape}")
        if of.ndim < 2 or of.shape[-1] != 6 or of.shape[:-2] not in ((), cutoffs.shape):
            raise ValueError(f"of must have the shape (n, 6) or (cutoffs, n, 6), not {of.shape}")
        self.geometry.check_within(cutoffs, "a cutoff")
        self.geometry.check_within(at, "the time of a prediction")
        if not is_traced((at, cutoffs)) and np.any(np.asarray(at) < np.asarray(cutoffs)):
            raise ValueError("at must not be before its cutoff, as the filter does not smooth")
        return _knowledge(self, cutoffs, at, of)

    def filter(self) -> Filter:
        errors, settings = self.errors, (self.errors.navigation, self.errors.acceleration)
        start = gaussian_start(errors, self.x0).inertial_root(self.x0)
        prior = self.geometry.unknowns.prior(start, errors.sigmas, *settings)
        return Filter(self.geometry, *settings, prior, self.burn_times, self.burn_roots)


def geometry_of(
    flight: Trajectory, adaptive: Adaptive, errors: Errors, targets: tuple[str, ...] = ()
) -> TrackingGeometry:
    tracked = TrackedFlight.of(flight, adaptive, errors.where, len(errors.sigmas))
    return TrackingGeometry.of(tracked, errors.navigation, errors.acceleration, targets)


@host_or_jit
def _of_coast(adaptive: Adaptive, x0: State, duration: Scalar, errors: Errors) -> TrackingGeometry:
    return geometry_of(Trajectory.coast(x0[:, None], np.zeros(1), duration[None]), adaptive, errors)


@program(title="the orbit determination", batch=True)
def _knowledge(determination: OrbitDetermination, cutoffs: Array, at: Array, of: Array) -> Knowledge:
    estimator, unknowns = determination.filter(), determination.geometry.unknowns
    assert estimator.navigation is not None
    count, size = len(cutoffs), of.shape[-2]
    of_force = np.eye(unknowns.size)[unknowns.of_part("parameters")]
    asked = of @ np.eye(6, unknowns.size), of_force
    rows = jnp.concatenate(
        [jnp.broadcast_to(weights, (count, *weights.shape[-2:])) for weights in asked], axis=1
    )
    times, ends = (jnp.broadcast_to(when, (count,)).repeat(rows.shape[1]) for when in (at, cutoffs))
    response = respond(estimator, Probes(rows.reshape(-1, unknowns.size), times, ends, NEVER + 0 * times))

    parts: dict[str, Any] = {"random acceleration": response.of_acceleration}
    columns, made = response.by_start @ estimator.prior, estimator.burn_times[:, None] < ends
    causes = {name: columns[:, unknowns.of_part(part)] for part, name in _OF_PARTS.items()}
    causes |= {f"parameter {k}": row[:, None] for k, row in enumerate(of_force @ columns.T)}
    of_burns = made[..., None] * response.by_burns @ estimator.burn_roots
    causes["execution"] = jnp.moveaxis(of_burns, 0, 1).reshape(len(times), -1)
    for name, errors_of_cause in causes.items():
        parts[name] = parts.get(name, 0.0) + errors_of_cause @ errors_of_cause.T
    for tracking, errors_of_cause in zip(estimator.navigation.tracking, response.of_tracking, strict=True):
        parts[tracking.name] = parts.get(tracking.name, 0.0) + errors_of_cause

    parts = {name: part.reshape(2 * rows.shape[:2]) for name, part in parts.items()}
    total: Any = sum(parts.values())
    contributions = {name: jnp.einsum("cicj->cij", part)[:, :size, :size] for name, part in parts.items()}
    return Knowledge(
        total[:, :size, :, :size], contributions, jnp.sqrt(jnp.einsum("cici->ci", total)[:, size:])
    )
