"""One finite burn at a fixed attitude, with Φ and Γx."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.autodiff import by_forward_mode
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.forces.checks import not_negative
from gltgjax.forces.thrust import Thrust, mass_flow
from gltgjax.propagation.coast import DEFAULT_TOL, coast
from gltgjax.targeting.householder import product


class Burn(NamedTuple):
    """The end of a finite burn.

    Attributes:
        state: Position, velocity and mass at cut-off; NaN if the burn failed.
        stm: Φ, the derivative of `state` with respect to the same seven numbers at ignition.
        gamma: Γx, its derivative with respect to α, β, the thrust (N), the time of ignition and the time
            of cut-off. The last two hold the ends of the flight fixed and let the vehicle coast in the
            gap, so Φ of a later coast carries all five columns alike.
        lowest: The least height (km) above any body.
    """

    state: Float[Array, "7"]
    stm: Float[Array, "7 7"]
    gamma: Float[Array, "7 5"]
    lowest: Scalar
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK


def finite_burn(
    force: Force, thrust: Thrust, x0: ArrayLike, duration: ArrayLike, *, tol: ArrayLike = DEFAULT_TOL
) -> Burn:
    """Fly `x0` under `force` and `thrust` for `duration` seconds, from the time and mass that `thrust` holds.

    Φ and Γx are integrated along with the state, from Φ′ = FΦ and Γx′ = FΓx + G. It is jitted, can be
    mapped, and has derivatives in both modes. A burn that would use up the whole mass has the status
    OUT_OF_PROPELLANT. `tol` is as for `propagate`.
    """
    if not isinstance(force, Force):
        raise TypeError(f"force must be a Force, such as ZonalGravity, not {type(force).__name__}")
    if not isinstance(thrust, Thrust):
        raise TypeError(f"thrust must be a Thrust, not {type(thrust).__name__}")
    return _finite_burn(
        force, thrust, as_shape(x0, (6,), "x0"), not_negative(duration, "duration"), as_float(tol)
    )


@eqx.filter_jit
def _finite_burn(force: Force, thrust: Thrust, x0: State, duration: Scalar, tol: Scalar) -> Burn:
    return by_forward_mode(fly_burn, force, thrust, x0, duration, tol)


def fly_burn(force: Force, thrust: Thrust, x0: State, duration: Scalar, tol: ArrayLike) -> Burn:
    """The core of `finite_burn`: not jitted, and differentiable forwards only. No thrust makes it a coast."""
    mass = thrust.mass - thrust.flow * duration
    empty = mass <= 0
    end = thrust.start + jnp.where(empty, jnp.nan, duration)
    arc = coast(force + thrust, x0, thrust.t0, thrust.start, end, stm=True, tol=tol, wrt=_controls)
    assert arc.stm is not None and arc.sensitivity is not None
    stm = jnp.eye(7).at[:6].set(jnp.concatenate([arc.stm, arc.sensitivity[:, 3:]], axis=1))
    steering = jnp.zeros((7, 3)).at[:6].set(arc.sensitivity[:, :3])
    steering = steering.at[6, 2].set(-mass_flow(duration, thrust.isp))

    def jump(elapsed: Scalar) -> Array:
        """What the engine adds to the rate of the state."""
        return jnp.concatenate([jnp.zeros(3), thrust.push(elapsed), -thrust.flow[None]])

    timing = jnp.stack([-product(stm, jump(jnp.zeros(()))), jump(duration)], axis=1)
    state = jnp.append(arc.state, jnp.where(arc.ok, mass, jnp.nan))
    status = first_failure((empty, Status.OUT_OF_PROPELLANT), (True, arc.status))
    return Burn(state, stm, jnp.concatenate([steering, timing], axis=1), arc.lowest, status)


def _controls(force: Any) -> tuple[Scalar, ...]:
    thrust = force.terms()[-1]
    return thrust.alpha, thrust.beta, thrust.thrust_n, thrust.mass
