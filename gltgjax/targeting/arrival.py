"""A first estimate of a free end time: the closest approach, or the entry if that comes first."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gltgjax.core.programs import program
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State, dot, norm
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.forces.legs import body_state
from gltgjax.propagation.coast import coast
from gltgjax.propagation.events import Event
from gltgjax.targeting.controls import Controls, split
from gltgjax.targeting.model import Model

_HORIZON = 1e9  # s, where no ephemeris sets one
_APPROACHES = 100
_GOVERNS = 0.01  # an approach is the encounter if the body gives this share of the acceleration
_TOL = 1e-10


class _Watch(NamedTuple):
    x: State
    time: Scalar
    burn: Array
    nearest: Scalar
    estimate: Scalar
    approaches: Array
    done: Array


def _arrives(floor: Scalar, t: Scalar, x: State) -> Scalar:
    """Rises through zero at periapsis or on sinking to the radius `floor`, whichever is first."""
    return jnp.maximum(dot(x[:3], x[3:]) / norm(x[3:]), floor - norm(x[:3]))


@program
def arrival(model: Model, controls: Controls, floor: Scalar) -> Scalar:
    """When the flight through `controls` arrives, after its last active burn; NaN if it never does."""
    problem, goals = model
    force, epoch = problem.force, problem.t0
    moments, dv = split(model.limits.confine(controls.at[len(problem.active)].set(jnp.inf)))
    last = jnp.max(jnp.where(problem.active, jnp.arange(len(dv)), 0))
    spans = [ephemeris.series.span[1] - epoch - 1 for ephemeris in ephemerides_in(force)]
    horizon = jnp.min(jnp.array([problem.start + _HORIZON, *spans]))
    event = Event(jax.tree_util.Partial(_arrives, floor), 1, goals.body)

    def onward(watch: _Watch) -> _Watch:
        watching = watch.burn > last
        stop = jnp.where(watching, horizon, moments[watch.burn])
        arc = coast(force, watch.x, epoch, watch.time, stop, tol=_TOL, until=event)
        relative = arc.state - body_state(force, goals.body, epoch, arc.time)
        distance, speed = norm(relative[:3]), norm(relative[3:])
        pull = goals.mu / distance**2
        found = watching & arc.ok & (distance < watch.nearest)
        governs = pull > _GOVERNS * norm(force.acceleration(force.scene(epoch, arc.time), arc.state))
        # On a nearly circular orbit periapsis means little; a descent takes about a third of a turn.
        circular = (jnp.abs(speed**2 / (pull * distance) - 1) < 0.01) & (floor > 0)
        estimate = jnp.where(circular, moments[last] + 2 * distance / speed, arc.time)
        burns = ~watching & (arc.status == Status.EVENT_NOT_FOUND)
        return _Watch(
            arc.state.at[3:].add(jnp.where(burns, dv[watch.burn], 0.0)),
            arc.time,
            watch.burn + burns,
            jnp.where(found, distance, watch.nearest),
            jnp.where(found, estimate, watch.estimate),
            watch.approaches + watching,
            ~(arc.ok | burns) | (found & governs) | (watch.approaches >= _APPROACHES),
        )

    none = jnp.zeros((), int)
    begin = _Watch(
        problem.x0, problem.start, none, jnp.array(jnp.inf), jnp.array(jnp.nan), none, jnp.array(False)
    )
    return jax.lax.while_loop(lambda watch: ~watch.done, onward, begin).estimate
