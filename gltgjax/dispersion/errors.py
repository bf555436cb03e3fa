"""The errors of a flight: its start, its navigation, its burns and its forces."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.backend import Array, is_traced, maybe, xp
from gltgjax.core.checks import known
from gltgjax.core.covariance import check_sigmas, factor
from gltgjax.core.drivers import to_device
from gltgjax.core.linalg import apply, transposed
from gltgjax.core.vectors import State, dot, safe_sqrt
from gltgjax.navigation.settings import Navigation, RandomAcceleration
from gltgjax.propagation.parameters import Deviations
from gltgjax.runtime.devices import CPU_CHUNK
from gltgjax.runtime.programs import each_sample
from gltgjax.twobody.frames import rtn_axes


class Distribution(eqx.Module):
    """An error of a state that need not be Gaussian, for the `start` or the `knowledge` of `Errors`.

    Subclass it, declare its numbers as array fields, and define `transform`.
    """

    @abc.abstractmethod
    def transform(self, x: State, normal: Float[Array, "6"]) -> State:
        """One inertial error (km, km/s) of the state `x`, from six independent standard `normal` numbers.

        It must be a JAX function. `jax.scipy.stats.norm.cdf` makes the numbers uniform.
        """

    def error(self, x: Float[Array, "6 samples"], normal: Float[Array, "6 samples"]) -> Array:
        """`transform` for a batch, with the samples last."""
        return each_sample(_transform, self, x, normal, width=CPU_CHUNK, title="a distribution")


class Spread(Distribution):
    """A Gaussian error of a state. `StateCovariance` and `Spread` are the same class.

    Args:
        sigmas_or_covariance: Six sigmas (km, km/s), or a 6 × 6 covariance.
        frame: "inertial", or "rtn" for the radial, transverse and normal axes of the state that is in
            error, about the centre of its time: the nominal start, or a sample's true state at a burn. The
            velocity is only turned into those axes, not seen from them.

    Raises:
        ValueError: A sigma is negative, or the covariance is not symmetric and positive semi-definite.
    """

    root: Float[Array, "6 6"]
    in_rtn: Bool[Array, ""]

    def __init__(self, sigmas_or_covariance: Any, frame: str = "inertial") -> None:
        if frame.lower() not in ("inertial", "rtn"):
            raise ValueError(f'frame must be "inertial" or "rtn", not {frame!r}')
        self.root = factor(sigmas_or_covariance, "the spread")
        self.in_rtn = to_device(np.asarray(frame.lower() == "rtn"))

    def inertial_root(self, x: Float[Array, "6"]) -> Float[Array, "6 6"]:
        """The matrix that turns six standard normal numbers into an inertial error of `x`."""
        return self.error(x[:, None], xp.eye(6))

    def transform(self, x: State, normal: Float[Array, "6"]) -> State:
        """One inertial error (km, km/s) of the state `x`, from six standard `normal` numbers."""
        return self.inertial_root(x) @ normal

    def error(self, x: Float[Array, "6 samples"], normal: Float[Array, "6 samples"]) -> Array:
        """The inertial error of each of the states `x`, from six standard normal numbers for each."""
        error = apply(self.root[..., None], normal)
        if not maybe(self.in_rtn):
            return error
        x = xp.where(self.in_rtn, x, np.array([1.0, 0, 0, 0, 1, 0])[:, None])
        axes = transposed(rtn_axes(x))
        return xp.concatenate([apply(axes, error[:3]), apply(axes, error[3:])])


StateCovariance = Spread


class Gates(eqx.Module):
    """Execution errors after Gates, "A Simplified Model of Midcourse Maneuver Execution Errors".

    Args:
        magnitude_fixed, magnitude_proportional: Sigmas along the burn, in km/s and as a share of it.
        pointing_fixed, pointing_proportional: Sigmas on each axis across it, in km/s and in radians.
        smallest_burn: A burn under this (km/s) is not made.

    Raises:
        ValueError: A number is negative or not finite.
    """

    magnitude_fixed: Array
    magnitude_proportional: Array
    pointing_fixed: Array
    pointing_proportional: Array
    smallest_burn: Array

    def __init__(
        self,
        *,
        magnitude_fixed: ArrayLike = 0.0,
        magnitude_proportional: ArrayLike = 0.0,
        pointing_fixed: ArrayLike = 0.0,
        pointing_proportional: ArrayLike = 0.0,
        smallest_burn: ArrayLike = 0.0,
    ) -> None:
        self.magnitude_fixed = _sigma(magnitude_fixed, "magnitude_fixed")
        self.magnitude_proportional = _sigma(magnitude_proportional, "magnitude_proportional")
        self.pointing_fixed = _sigma(pointing_fixed, "pointing_fixed")
        self.pointing_proportional = _sigma(pointing_proportional, "pointing_proportional")
        self.smallest_burn = _sigma(smallest_burn, "smallest_burn")

    def fly(self, dv: Float[Array, "3 ..."], normal: Float[Array, "3 ..."]) -> Float[Array, "3 ..."]:
        """The burn as executed (km/s), from the commanded `dv` and three standard `normal` numbers."""
        square = dot(dv, dv)
        along = _combined(self.magnitude_fixed, self.magnitude_proportional, square)
        across = _combined(self.pointing_fixed, self.pointing_proportional, square)
        skipped = (square == 0) | (square < self.smallest_burn**2)
        error = across * normal + (along - across) * dot(dv, normal) / xp.where(skipped, 1.0, square) * dv
        return xp.where(skipped, 0.0, dv + error)

    def covariance(self, second_moment: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
        """The covariance of the error, given `second_moment`: the mean of dv dvᵀ over the commanded burns.

        It is exact for one known burn. For a random one it is exact but for the fixed terms, whose
        directions are weighted by the burn's square. `smallest_burn` is left out.
        """
        square = xp.trace(second_moment)
        share = second_moment / xp.where(square > 0, square, 1.0)
        along = self.magnitude_fixed**2 + self.magnitude_proportional**2 * square
        across = self.pointing_fixed**2 + self.pointing_proportional**2 * square
        return (square > 0) * (along * share + across * (xp.eye(3) - share))


class EngineErrors(eqx.Module):
    """How a real engine differs from its `Thruster`. Each burn draws its own, and keeps them throughout.

    Its pointing, and the error of the accelerometer that cuts it off, are those of its `Gates`.

    Args:
        thrust, isp: Sigmas, as shares of the stated values. An impulse has only that of `isp`.
        timing: The sigma of a finite burn's ignition (s).
        outage_rate, outage_duration: How many times in a second low thrust stops at random, and for how
            long (s). Linear covariance leaves outages out.

    Raises:
        ValueError: A number is negative or not finite.
    """

    thrust: Array
    isp: Array
    timing: Array
    outage_rate: Array
    outage_duration: Array

    def __init__(
        self,
        *,
        thrust: ArrayLike = 0.0,
        isp: ArrayLike = 0.0,
        timing: ArrayLike = 0.0,
        outage_rate: ArrayLike = 0.0,
        outage_duration: ArrayLike = 0.0,
    ) -> None:
        self.thrust, self.isp = _sigma(thrust, "thrust"), _sigma(isp, "isp")
        self.timing = _sigma(timing, "timing")
        self.outage_rate = _sigma(outage_rate, "outage_rate")
        self.outage_duration = _sigma(outage_duration, "outage_duration")


class Errors(eqx.Module):
    """The error model of a `Campaign`. An error that is left out is zero.

    Args:
        start: The dispersion of the initial state, as a `StateCovariance` or another `Distribution`.
        knowledge: The error of the estimate from which a burn is targeted: one such distribution for all
            burns, or a list with one (or None) for each. The errors of different burns are independent.
        execution: The maneuver execution errors, as `Gates`; likewise one, or a list.
        parameters: `(where, sigmas)`. `where(force)` picks arrays of the force, as `wrt` does in
            `propagate`, and `sigmas` has the same structure. Each is constant during a flight and
            unknown to the targeting. The force must not read them in its `scene`.
        initial_states: In place of `start`, the dispersed states themselves, of shape (samples, 6). Sample k
            starts from row k.
        engine: The `EngineErrors` of a campaign's vehicle; one, or a list.
        mass: The sigma of that vehicle's mass (kg). The burns are targeted with the stated one.
        navigation: A `Navigation`, whose filter gives the burns their estimates in place of `knowledge`.
        acceleration: A `RandomAcceleration`.

    Raises:
        TypeError: An error is of another kind.
        ValueError: A sigma is negative or not finite, or `initial_states` has another shape.
    """

    start: Distribution
    knowledge: tuple[Distribution, ...]
    execution: tuple[Gates, ...]
    sigmas: Float[Array, " parameters"]
    initial_states: Float[Array, "samples 6"] | None
    engine: tuple[EngineErrors, ...]
    mass: Array
    navigation: Navigation | None
    acceleration: RandomAcceleration | None
    where: Callable[[Any], Any] | None = eqx.field(static=True)

    def __init__(
        self,
        start: Distribution | None = None,
        *,
        knowledge: Distribution | Sequence[Distribution | None] | None = None,
        execution: Gates | Sequence[Gates | None] | None = None,
        parameters: tuple[Callable[[Any], Any], Any] | None = None,
        initial_states: ArrayLike | None = None,
        engine: EngineErrors | Sequence[EngineErrors | None] | None = None,
        mass: ArrayLike = 0.0,
        navigation: Navigation | None = None,
        acceleration: RandomAcceleration | None = None,
    ) -> None:
        if start is not None and initial_states is not None:
            raise ValueError("give either start or initial_states, and not both")
        none, wanted = Spread(np.zeros(6)), "gj.StateCovariance or a gj.Distribution"
        self.start = none if start is None else _of_kind(start, Distribution, "start", wanted)
        self.knowledge = _each(knowledge, none, Distribution, "knowledge", wanted)
        self.execution = _each(execution, Gates(), Gates, "execution", "gj.Gates")
        self.engine = _each(engine, EngineErrors(), EngineErrors, "engine", "gj.EngineErrors")
        self.mass = _sigma(mass, "mass")
        self.navigation = navigation and _of_kind(navigation, Navigation, "navigation", "gj.Navigation")
        self.acceleration = acceleration and _of_kind(
            acceleration, RandomAcceleration, "acceleration", "gj.RandomAcceleration"
        )
        self.initial_states = None if initial_states is None else _states(initial_states)
        self.where = parameters[0] if parameters else None
        sigmas = jax.tree.leaves(parameters[1]) if parameters else []
        arrays: Any = jnp if is_traced(sigmas) else np
        self.sigmas = _sigma(arrays.concatenate([np.zeros(0), *map(arrays.ravel, sigmas)]), "parameters")

    @property
    def after_aiming(self) -> bool:
        """Whether a flight can differ from what its burns were aimed to do."""
        return bool(self.knowledge or self.execution or self.where or self.navigation or self.acceleration)

    def deviations(self, normal: Float[Array, "parameters samples"]) -> Deviations | None:
        """How the force that each sample really flies under differs from the nominal."""
        return None if self.where is None else Deviations(self.sigmas[:, None] * normal, self.where)


def _combined(fixed: Array, proportional: Array, square: Array) -> Array:
    """The root sum square of the two sigmas, for a burn of this `square` size.

    Where both are zero it has the one-sided derivative by each, since a sigma cannot be negative.
    """
    variance = fixed**2 + proportional**2 * square
    return xp.where(variance > 0, safe_sqrt(variance), fixed + proportional * safe_sqrt(square))


def _sigma(value: Any, name: str) -> Array:
    return as_float(value if isinstance(value, jax.core.Tracer) else check_sigmas(value, name))


def for_each_burn(items: tuple[Any, ...], burns: int, name: str) -> tuple[Any, ...]:
    """One of `items` for each burn, given one for all or one for each; or None for each, given none."""
    if len(items) not in (0, 1, burns):
        raise ValueError(f"{name} has {len(items)} entries for {burns} maneuvers")
    return items if len(items) == burns else (items or (None,)) * burns


def _transform(distribution: Distribution, x: State, normal: Array) -> State:
    return as_shape(distribution.transform(x, normal), (6,), "the result of a Distribution's transform")


def _of_kind(given: Any, kind: type, name: str, wanted: str) -> Any:
    if not isinstance(given, kind):
        raise TypeError(f"{name} must be a {wanted}, not {type(given).__name__}")
    return given


def _each(given: Any, nothing: Any, kind: type, name: str, wanted: str) -> tuple[Any, ...]:
    given = given if isinstance(given, Sequence) else [given]
    if all(item is None for item in given):
        return ()
    return tuple(nothing if item is None else _of_kind(item, kind, name, wanted) for item in given)


def _states(given: ArrayLike) -> Array:
    states = as_float(given)
    if states.ndim != 2 or states.shape[1] != 6 or not len(states):
        raise ValueError(f"initial_states must have shape (samples, 6), not {states.shape}")
    if (numbers := known(states)) is not None and not np.isfinite(numbers).all(axis=1).any():
        raise ValueError("initial_states has no row that is finite")
    return states


def uncertain_arrays(force_form: Any, errors: Errors) -> tuple[list[int], int]:
    """Which arrays of a force with this pytree structure are uncertain, and how many numbers they hold."""
    picked = errors.where and errors.where(jax.tree.unflatten(force_form, range(force_form.num_leaves)))
    return jax.tree.leaves(picked), len(errors.sigmas)
