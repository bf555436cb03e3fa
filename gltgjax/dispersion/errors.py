"""The errors of a flight: its start, its navigation, its burns and its forces."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from gltgjax.core.arrays import as_float
from gltgjax.core.backend import Array, is_traced, maybe, xp
from gltgjax.core.covariance import check_sigmas, factor
from gltgjax.core.drivers import to_device
from gltgjax.core.linalg import apply, transposed
from gltgjax.core.vectors import dot, safe_sqrt
from gltgjax.propagation.parameters import Deviations
from gltgjax.twobody.frames import rtn_axes


class Spread(eqx.Module):
    """A Gaussian error of a state. `StateCovariance` and `Spread` are the same class.

    Args:
        sigmas_or_covariance: Six sigmas (km, km/s), or a 6 × 6 covariance.
        frame: "inertial", or "rtn" for the radial, transverse and normal axes of the nominal state about
            the centre of its time. The velocity is only turned into those axes, not seen from them.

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
        along = safe_sqrt(self.magnitude_fixed**2 + self.magnitude_proportional**2 * square)
        across = safe_sqrt(self.pointing_fixed**2 + self.pointing_proportional**2 * square)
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


class Errors(eqx.Module):
    """The error model of a `Campaign`. An error that is left out is zero.

    Args:
        start: The dispersion of the initial state, as a `StateCovariance`.
        knowledge: The error of the estimate from which a burn is targeted: one `StateCovariance` for all
            burns, or a list with one (or None) for each. The errors of different burns are independent.
        execution: The maneuver execution errors, as `Gates`; likewise one, or a list.
        parameters: `(where, sigmas)`. `where(force)` picks arrays of the force, as `wrt` does in
            `propagate`, and `sigmas` has the same structure. Each is constant during a flight and
            unknown to the targeting.

    Raises:
        ValueError: A sigma is negative or not finite.
    """

    start: Spread
    knowledge: tuple[Spread, ...]
    execution: tuple[Gates, ...]
    sigmas: Float[Array, " parameters"]
    where: Callable[[Any], Any] | None = eqx.field(static=True)

    def __init__(
        self,
        start: Spread | None = None,
        *,
        knowledge: Spread | Sequence[Spread | None] | None = None,
        execution: Gates | Sequence[Gates | None] | None = None,
        parameters: tuple[Callable[[Any], Any], Any] | None = None,
    ) -> None:
        self.start = start or Spread(np.zeros(6))
        self.knowledge = _each(knowledge, Spread(np.zeros(6)))
        self.execution = _each(execution, Gates())
        self.where = parameters[0] if parameters else None
        sigmas = jax.tree.leaves(parameters[1]) if parameters else []
        arrays: Any = jnp if is_traced(sigmas) else np
        self.sigmas = _sigma(arrays.concatenate([np.zeros(0), *map(arrays.ravel, sigmas)]), "parameters")

    @property
    def after_aiming(self) -> bool:
        """Whether a flight can differ from what its burns were aimed to do."""
        return bool(self.knowledge or self.execution or self.where)

    def of_burns(self, burns: int) -> tuple[Spread, Gates]:
        """The knowledge and execution errors, stacked with the burns on axis 0."""
        knowledge = _stack(self.knowledge or (Spread(np.zeros(6)),), burns, "knowledge")
        return knowledge, _stack(self.execution or (Gates(),), burns, "execution")

    def deviations(self, normal: Float[Array, "parameters samples"]) -> Deviations | None:
        """How the force that each sample really flies under differs from the nominal."""
        return None if self.where is None else Deviations(self.sigmas[:, None] * normal, self.where)


def _sigma(value: Any, name: str) -> Array:
    return as_float(value if isinstance(value, jax.core.Tracer) else check_sigmas(value, name))


def _each(given: Any, nothing: Any) -> tuple[Any, ...]:
    given = given if isinstance(given, Sequence) else [given]
    return tuple(item or nothing for item in given) if any(given) else ()


def _stack(items: tuple[Any, ...], burns: int, name: str) -> Any:
    if len(items) not in (1, burns):
        raise ValueError(f"{name} has {len(items)} entries for {burns} maneuvers")
    return jax.tree.map(lambda *leaves: xp.broadcast_to(xp.stack(leaves), (burns, *leaves[0].shape)), *items)
