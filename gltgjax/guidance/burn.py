"""One finite burn at a fixed attitude, with Φ and Γx."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.checks import not_negative
from gltgjax.core.display import displayed
from gltgjax.core.linalg import apply
from gltgjax.core.sharding import shardable
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force, check_force
from gltgjax.forces.thrust import Thrust, mass_flow
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.propagation.derivatives import differentiable_coast


@displayed({"status": "", "state": "km, km/s, kg", "min_altitude": "km"})
class Burn(NamedTuple):
    """The result of `finite_burn`.

    Attributes:
        state: Position, velocity and mass (km, km/s, kg) at cut-off; NaN if the burn failed.
        stm: The 7 × 7 state transition matrix Φ from ignition.
        gamma: Γx, 7 × 5: the derivative of `state` with respect to α, β, the thrust (N), the time of
            ignition and the time of cut-off. The last two hold the ends of the flight fixed and let the
            vehicle coast in the gap, so Φ of a later coast carries all five columns alike.
        lowest, min_altitude: The minimum altitude (km) above any body.
        status, ok: A `Status` code, and whether it is OK.
    """

    state: Float[Array, "7"]
    stm: Float[Array, "7 7"]
    gamma: Float[Array, "7 5"]
    lowest: Scalar
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    @property
    def min_altitude(self) -> Array:
        """Another name for `lowest`."""
        return self.lowest


def finite_burn(
    force: Force, thrust: Thrust, x0: ArrayLike, duration: ArrayLike, *, tol: ArrayLike = DEFAULT_TOL
) -> Burn:
    """Propagate through one burn at a fixed attitude, with its partial derivatives.

    Φ and Γx are integrated along with the state, from Φ′ = FΦ and Γx′ = FΓx + G. It is jitted, can be
    mapped, and has derivatives in both modes.

    Args:
        force: All the forces but the engine.
        thrust: The `Thrust`, which holds the time and the mass at ignition.
        x0: The state at ignition (km, km/s).
        duration: The length of the burn (s).
        tol: The relative tolerance, as in `propagate`.

    Returns:
        The `Burn`. One that would use up the whole mass has the status OUT_OF_PROPELLANT.

    Raises:
        TypeError: `force` is not a `Force`, or `thrust` not a `Thrust`.
        ValueError: `x0` is not a state, or `duration` is negative.
    """
    check_force(force)
    if not isinstance(thrust, Thrust):
        raise TypeError(f"thrust must be a Thrust, not {type(thrust).__name__}")
    return _finite_burn(
        force, thrust, as_shape(x0, (6,), "x0"), not_negative(duration, "duration"), as_float(tol)
    )


@eqx.filter_jit
@shardable
def _finite_burn(force: Force, thrust: Thrust, x0: State, duration: Scalar, tol: Scalar) -> Burn:
    empty = thrust.mass <= thrust.flow * duration
    end = thrust.start + jnp.where(empty, jnp.nan, duration)
    arc = differentiable_coast(
        force + thrust, x0, thrust.t0, thrust.start, end, stm=True, tol=tol, wrt=_controls
    )
    assert arc.stm is not None and arc.sensitivity is not None
    stm = jnp.eye(7).at[:6].set(jnp.concatenate([arc.stm, arc.sensitivity[:, 3:]], axis=1))
    steering = jnp.zeros((7, 3)).at[:6].set(arc.sensitivity[:, :3])
    steering = steering.at[6, 2].set(-mass_flow(duration, thrust.isp))

    def jump(elapsed: Scalar) -> Array:
        """What the engine adds to the rate of the state."""
        return jnp.concatenate([jnp.zeros(3), thrust.push(elapsed), -thrust.flow[None]])

    timing = jnp.stack([-apply(stm, jump(jnp.zeros(()))), jump(duration)], axis=1)
    mass = jnp.where(arc.ok, thrust.mass - thrust.flow * duration, jnp.nan)
    status = first_failure((empty, Status.OUT_OF_PROPELLANT), (True, arc.status))
    return Burn(jnp.append(arc.state, mass), stm, jnp.hstack([steering, timing]), arc.lowest, status)


def _controls(force: Any) -> tuple[Array, ...]:
    thrust: Thrust = force.terms()[-1]
    return thrust.alpha, thrust.beta, thrust.thrust_n, thrust.mass
