"""A first estimate of a free end time: the closest approach, or the entry if that comes first."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gltgjax.core.backend import xp
from gltgjax.core.programs import each_sample
from gltgjax.core.vectors import Scalar, State, dot, norm
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.forces.base import Force
from gltgjax.forces.legs import body_state
from gltgjax.propagation.coast import coast
from gltgjax.propagation.events import Event
from gltgjax.targeting.constraints import Ending
from gltgjax.targeting.controls import Controls
from gltgjax.targeting.shooting import PerSample, Shooting, Start
from gltgjax.trajectory.flight import fly

_HORIZON = 1e9  # s, where no ephemeris sets one
_APPROACHES = 100
_GOVERNS = 0.01  # an approach is the encounter if the body gives this share of the acceleration
_TOL = 1e-10


class _Search(NamedTuple):
    x: State
    time: Scalar
    nearest: Scalar
    estimate: Scalar
    approaches: Scalar
    done: Scalar


def first_arrival(shooting: Shooting, start: Start, controls: Controls) -> PerSample:
    """When the flight through `controls` arrives, after its last active burn; NaN if it never does."""
    goals, propagator = shooting.goals, shooting.propagator
    trajectory = shooting.trajectory(start, start.bounds.confine(controls))
    last = xp.where(start.bounds.active, trajectory.times[1:-1], start.time).max(axis=0)
    x = fly(trajectory._replace(times=xp.minimum(trajectory.times, last)), propagator).states[-1]
    floor = xp.where(goals.ending == Ending.ENTRY, goals.catalogue.radius + goals.floor, np.float64(0))
    shared = propagator.force, propagator.epoch, goals.body, goals.catalogue.mu, floor
    return each_sample(_arrival, shared, x, last, width=1, title="the search for the arrival")


def _arrives(floor: Scalar, t: Scalar, x: State) -> Scalar:
    """Rises through zero at periapsis or on sinking to the radius `floor`, whichever is first."""
    return jnp.maximum(dot(x[:3], x[3:]) / norm(x[3:]), floor - norm(x[:3]))


def _arrival(shared: tuple[Force, Scalar, str | None, Scalar, Scalar], x: State, start: Scalar) -> Scalar:
    force, epoch, body, mu, floor = shared
    spans = [ephemeris.series.span[1] - epoch - 1 for ephemeris in ephemerides_in(force)]
    horizon = jnp.min(jnp.array([start + _HORIZON, *spans]))
    event = Event(jax.tree_util.Partial(_arrives, floor), 1, body)

    def onward(past: _Search) -> _Search:
        arc = coast(force, past.x, epoch, past.time, horizon, tol=_TOL, until=event)
        relative = arc.state - body_state(force, body, epoch, arc.time)
        distance, speed = norm(relative[:3]), norm(relative[3:])
        pull, found = mu / distance**2, arc.ok & (distance < past.nearest)
        governs = pull > _GOVERNS * norm(force.acceleration(force.scene(epoch, arc.time), arc.state))
        # On a nearly circular orbit periapsis means little; a descent takes about a third of a turn.
        circular = (jnp.abs(speed**2 / (pull * distance) - 1) < 0.01) & (floor > 0)
        estimate = jnp.where(circular, start + 2 * distance / speed, arc.time)
        return _Search(
            arc.state,
            arc.time,
            jnp.where(found, distance, past.nearest),
            jnp.where(found, estimate, past.estimate),
            past.approaches + 1,
            ~arc.ok | (found & governs) | (past.approaches >= _APPROACHES),
        )

    begin = _Search(x, start, jnp.array(jnp.inf), jnp.array(jnp.nan), jnp.zeros((), int), jnp.array(False))
    return jax.lax.while_loop(lambda search: ~search.done, onward, begin).estimate
