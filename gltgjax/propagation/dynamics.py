"""The equations of motion about one centre, their variational equations, and where a flight stops."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from gltgjax.core.vectors import Scalar, State, dot, norm
from gltgjax.forces.base import Force
from gltgjax.forces.legs import body_state, on_leg
from gltgjax.propagation.events import Event

Columns = Float[Array, "6 columns"]
"""The state, then Φ if it is wanted, and after Φ the sensitivity to each chosen parameter."""

_ROUNDING = 1e-15  # the relative error of a time or a state that a caller has been given and passes back


class EquationsOfMotion(eqx.Module):
    """The equations of motion on one leg, in seconds after `epoch`, and where a flight stops.

    `for_adjoint` says that its steps are to be differentiated later, though this flight itself is not.
    A flight that takes `most_steps_below` a surface in a row ends there, as an impact.
    """

    force: Force
    leg: Int[Array, ""]
    epoch: Scalar
    until: Event | None = None
    stop_at_surface: Any = False
    wrt: Callable[[Any], Any] | None = eqx.field(static=True, default=None)
    for_adjoint: bool = eqx.field(static=True, default=False)
    most_steps_below: int | None = eqx.field(static=True, default=None)

    def rate(self, t: Scalar, y: Columns) -> Columns:
        """x′ = (v, a), Φ′ = FΦ and Γx′ = FΓx + G."""
        force, x = on_leg(self.force, self.leg), y[:, 0]
        scene = force.scene(self.epoch, t)
        if y.shape[1] == 1:
            return jnp.concatenate([y[3:], force.acceleration(scene, x)[:, None]])
        acceleration, partials = force.acceleration_and_partials(scene, x)
        # FΦ by component: `@` is a library call, and slower.
        linear = dot(partials.T[:3, :, None], y[:3, None, 1:]) + dot(partials.T[3:, :, None], y[3:, None, 1:])
        if self.wrt is not None:
            g = self._parameter_partials(self.wrt, t, x)
            linear += jnp.pad(g, ((0, 0), (linear.shape[1] - g.shape[1], 0)))
        return jnp.concatenate([y[3:], jnp.concatenate([acceleration[:, None], linear], axis=1)])

    def partials(self, t: Scalar, x: State) -> Float[Array, "3 6"]:
        """The derivative of the acceleration by the state."""
        force = on_leg(self.force, self.leg)
        return force.partials(force.scene(self.epoch, t), x)

    def event(self, t: Scalar, x: State) -> Scalar:
        assert self.until is not None
        origin = body_state(on_leg(self.force, self.leg), self.until.body, self.epoch, t)
        return jnp.reshape(self.until.function(self.epoch + t, x - origin), ())

    def switching_functions(self, t: Scalar, x: State) -> tuple[tuple[Array, Array, Array], Array]:
        """The event if any, the force's switches and its heights; and whether its tables hold `t`."""
        force = on_leg(self.force, self.leg)
        scene = force.scene(self.epoch, t)
        event = jnp.zeros(0) if self.until is None else self.event(t, x)[None]
        in_tables = jnp.all(jnp.isfinite(ravel_pytree(scene)[0]))
        return (event, force.switches(scene, x), force.heights(scene, x)), in_tables

    def event_noise(self, t: Scalar, x: State) -> Scalar:
        """How much the event's value changes with the rounding of the date and of the state."""
        by_time, by_state = jax.jacfwd(self.event, (0, 1))(t, x)
        date = jnp.abs(self.epoch) + jnp.abs(t)
        in_state = norm(by_state[:3]) * norm(x[:3]) + norm(by_state[3:]) * norm(x[3:])
        return _ROUNDING * (date * jnp.abs(by_time) + in_state)

    def _parameter_partials(self, wrt: Callable[[Any], Any], t: Scalar, x: State) -> Array:
        parameters, unravel = ravel_pytree(wrt(self.force))

        def acceleration(parameters: Array) -> Array:
            force = on_leg(eqx.tree_at(wrt, self.force, unravel(parameters)), self.leg)
            return force.acceleration(force.scene(self.epoch, t), x)

        return jax.jacfwd(acceleration)(parameters)


# Under jit these are traced once for all their uses, in every program that has the same force.
rate_of = eqx.filter_jit(EquationsOfMotion.rate)
switching_functions = eqx.filter_jit(EquationsOfMotion.switching_functions)


def heights_of(dynamics: EquationsOfMotion, t: Scalar, x: State) -> Float[Array, " bodies"]:
    """The height (km) above each body of the force."""
    return switching_functions(dynamics, t, x)[0][2]
