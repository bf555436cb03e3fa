"""The controls of the finite burns, and the moves that guidance may make in them.

A change of the controls is laid out like those of impulses: K ignition times and the end time, then
for each burn a vector of propellant (kg) along the thrust and along the two directions of turning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gltgjax.core.linalg import length
from gltgjax.core.vectors import Scalar, State, angles, norm
from gltgjax.guidance.vehicle import Stages
from gltgjax.targeting.controls import join, split
from gltgjax.targeting.problem import Problem
from gltgjax.twobody.flight_conditions import horizon_axes

_TOUCHING = 1e-6  # s: burns with less than this between them move as one


class BurnSequence(NamedTuple):
    """What is left of each burn, flown at one attitude. A past burn ignites now and burns nothing."""

    ignitions: Float[Array, " burns"]
    propellant: Float[Array, " burns"]
    directions: Float[Array, "burns 3"]
    end_time: Scalar

    def cutoffs(self, flows: Array) -> Float[Array, " burns"]:
        return self.ignitions + self.propellant / flows

    def follows(self, flows: Array) -> Bool[Array, " burns"]:
        """Which burns ignite at the cut-off of the one before."""
        return jnp.append(False, self.ignitions[1:] <= self.cutoffs(flows)[:-1] + _TOUCHING)


class BurnLimits(NamedTuple):
    """The limits on a schedule, and the size of change that counts as one unit.

    Attributes:
        earliest, latest: The window of each ignition. It gives way to `now` and to the burn before.
        time_units: The unit (s) of each ignition and of the end time; zero where it is fixed.
        mass_units: The unit (kg) of each burn's propellant; zero where it is fixed.
        steered: Which burns may turn.
        lit: Which burn is under way. It may be cut short, but not reversed.
    """

    now: Scalar
    flows: Float[Array, " burns"]
    earliest: Float[Array, " burns"]
    latest: Float[Array, " burns"]
    time_units: Float[Array, " burns+1"]
    mass_units: Float[Array, " burns"]
    steered: Bool[Array, " burns"]
    lit: Bool[Array, " burns"]

    def units(self, schedule: BurnSequence) -> Array:
        """The unit of each control. That of a turn is a radian, unless the burn moves as a vector."""
        across = jnp.where(self._as_vector, self.mass_units, schedule.propellant) * self.steered
        return join(self.time_units, jnp.stack([self.mass_units, across, across], axis=1))

    def room(self, schedule: BurnSequence) -> tuple[Array, Array]:
        """How far each control can go back and forward."""
        clear = jnp.append(self.now, schedule.cutoffs(self.flows)[:-1])
        sooner = schedule.ignitions - jnp.where(clear > self.earliest, clear, self.earliest)
        endless = jnp.full_like(schedule.directions, jnp.inf)
        less = endless.at[:, 0].set(jnp.where(self.lit, schedule.propellant, jnp.inf))
        back = join(jnp.append(sooner, jnp.inf), less)
        forward = join(jnp.append(self.latest - schedule.ignitions, jnp.inf), endless)
        return jnp.where(back > 0, back, 0.0), jnp.where(forward > 0, forward, 0.0)

    def move(self, schedule: BurnSequence, change: Array) -> BurnSequence:
        """The schedule after `change`, with its ignitions inside their limits and in order."""
        delays, local = split(change)
        axes = jax.vmap(lambda u: horizon_axes(*angles(u)))(schedule.directions)
        along = schedule.propellant + local[:, 0]
        aims = jnp.sum(
            local.at[:, 0].set(jnp.where(self._as_vector, along, schedule.propellant))[..., None] * axes, 1
        )
        sizes = length(aims, 1)
        directions = jnp.where(
            sizes[:, None] > 0, aims / jnp.where(sizes > 0, sizes, 1.0)[:, None], axes[:, 0]
        )
        propellant = jnp.where(self._as_vector, sizes, jnp.where(along > 0, along, 0.0))

        follows, clear, ignitions = schedule.follows(self.flows), self.now, []
        for k in range(len(follows)):
            time = jnp.where(follows[k], clear, schedule.ignitions[k]) + delays[k]
            time = jnp.where(time >= self.latest[k], self.latest[k], time)
            for bound in (self.earliest[k], clear):
                time = jnp.where(time < bound, bound, time)
            ignitions.append(time)
            clear = time + propellant[k] / self.flows[k]
        return BurnSequence(jnp.stack(ignitions), propellant, directions, schedule.end_time + delays[-1])

    @property
    def _as_vector(self) -> Bool[Array, " burns"]:
        return (self.mass_units > 0) & ~self.lit


class Impulses(NamedTuple):
    """The fields of a `Plan` that guidance starts from. The states only set the units."""

    times: Float[Array, " burns"]
    dv: Float[Array, "burns 3"]
    end_time: Scalar
    states: Float[Array, "burns 6"]
    state: State


def from_impulses(
    problem: Problem, vehicle: Stages, sized: Array, impulses: Impulses
) -> tuple[Stages, BurnSequence, BurnLimits]:
    """The vehicle with its `sized` burns loaded, and burns whose centroids lie on the impulses."""
    (times, dv, end_time), states = impulses[:3], jnp.vstack([impulses.states, impulses.state])
    sizes, speeds = length(dv, 1), vehicle.exhaust_speeds
    flying, masses, used = vehicle, [], []
    for k in range(len(dv)):
        masses.append(flying.mass)
        used.append(
            jnp.where(vehicle.sized[k], vehicle.loads[k], -flying.mass * jnp.expm1(-sizes[k] / speeds[k]))
        )
        flying = flying.after_burning(k, used[k]).after_staging(k)
    mass, propellant = jnp.stack(masses), jnp.where(problem.active, jnp.stack(used), 0.0)
    vehicle = vehicle._replace(loads=jnp.where(sized, propellant, jnp.inf))

    # With L the logarithm of the mass ratio, the centroid is 1/(1 − exp(−L)) − 1/L of the way through.
    ratio = sizes / speeds
    leads = propellant / vehicle.flows * (1 / 2 + ratio / 12 - ratio**3 / 720)
    directions = jnp.where(
        sizes[:, None] > 0, dv / jnp.where(sizes > 0, sizes, 1.0)[:, None], vehicle.nozzles
    )
    schedule = BurnSequence(times - leads, propellant, directions, end_time)

    speed = norm(states.T[3:])
    time_scales = (norm(states.T[:3]) / speed).at[-1].max(0.1 * (end_time - times[-1]))
    earliest, latest = problem.windows.T - leads
    time_units = jnp.minimum(time_scales, jnp.append(latest - earliest, time_scales[-1]))
    least = mass * (0.1 * sizes.sum() + 1e-4 * speed[:-1]) / speeds
    usable = problem.active | (problem.windows[:, 1] >= problem.start)
    mass_units = jnp.where(usable & ~sized, jnp.maximum(propellant, least), 0.0)
    unlit = jnp.zeros_like(usable)
    return (
        vehicle,
        schedule,
        BurnLimits(problem.start, vehicle.flows, earliest, latest, time_units, mass_units, usable, unlit),
    )
