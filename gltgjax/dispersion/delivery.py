"""The B-plane that a burn leads to if no later cleanup burn is made."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.linalg import apply, matmul
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import FlightState, Step
from gltgjax.goals.constraints import B_PLANE, Constraints, Measured
from gltgjax.propagation.parameters import Deviations
from gltgjax.trajectory.axes import NodeAxes
from gltgjax.trajectory.flight import States, Trajectory
from gltgjax.trajectory.linear import Linearised
from gltgjax.trajectory.steering import Steering


def b_plane(goals: Constraints, time: Array, x: States, slopes: bool = False) -> Measured:
    """The rows of B·T, B·R and the time of periapsis, for states about the body of `goals`."""
    return goals.at(time, x, slopes).rows(goals.goal_functions.rows(*B_PLANE))


class Lookahead(eqx.Module):
    """Propagates the truth from just after a burn to a checkpoint, with the later planned burns as scheduled.

    Attributes:
        later: The nodes of those burns, whose impulses are in these `axes`, and which may have a `steering`.
        stops: The stops of the end of the burn, of the later burns, and of the checkpoint.
        time: The plan's time at the checkpoint; None if that is the burn's own.
        follows: The node whose delay the checkpoint copies, with the plan's time there; or None.
        drift: The part of the sample's story that stands for the random accelerations to come; or None.
    """

    later: tuple[int, ...] = eqx.field(static=True)
    stops: tuple[int, ...] = eqx.field(static=True)
    axes: NodeAxes | None
    time: Array | None
    follows: tuple[int, Array] | None
    on_time: bool = eqx.field(static=True)
    steering: Steering | None = None
    drift: int | None = eqx.field(static=True, default=None)

    def flown(self, step: Step, flights: Flights) -> FlightState:
        """The truth at the checkpoint, with the status of that flight alone."""
        truth, schedule = step.after, step.schedule
        if self.drift is not None:
            truth = truth.displaced(self.drift)
        if self.time is None:
            return truth._replace(status=xp.zeros_like(truth.status))
        time = self.time[None]
        if self.follows:
            time = time + (schedule[self.follows[0]].time - self.follows[1])
        burns = [xp.clip(schedule[node].time, truth.time, time) for node in self.later]
        times = xp.stack(xp.broadcast_arrays(truth.time, *burns, time))
        dv = [for_all(schedule[node].dv, truth.x.shape[1]) for node in self.later]
        impulses = xp.stack(dv) if dv else xp.zeros((0, 3, 1))
        trajectory = Trajectory(truth.x, times, impulses, axes=self.axes)
        if self.steering and truth.tanks:
            steering = self.steering._replace(mass=truth.tanks.mass)
            trajectory = steering.trajectory(truth.x, times[0], times[1:], impulses)
        arcs = flights.fly(
            trajectory._replace(stops=self.stops, deviations=truth.deviations, on_time=self.on_time)
        )
        return truth._replace(time=time, x=arcs.states[-1], status=arcs.failure)


class BPlaneMap(NamedTuple):
    """A linear correction from the osculating B-plane at a checkpoint to the B-plane at the flyby.

    It is expanded about the plan's `state` there, relative to the target body, and the nominal force.
    """

    state: Float[Array, "6 1"]
    offset: Float[Array, "3 1"]
    by_state: Float[Array, "3 6 1"]
    by_parameters: Float[Array, "3 parameters 1"]

    @classmethod
    def of(cls, linear: Linearised, goals: Constraints, checkpoint: int, flyby: int) -> "BPlaneMap":
        """The map between two stops of a `linear` model. The `goals` must not be linearised ones."""

        def at(stop: int, x: Array) -> tuple[States, Measured]:
            time = linear.times[stop, None]
            relative = x[stop, :, None] - linear.body(goals.body, time, stop)[:6]
            return relative, b_plane(goals, time, relative, True)

        final = at(flyby, linear.arriving)[1]
        state, here = at(checkpoint, linear.leaving if checkpoint < flyby else linear.arriving)
        stm, by_parameters = (matrix[..., np.newaxis] for matrix in linear.between(checkpoint, flyby)[:2])
        by_state = matmul(final.jacobian, stm) - here.jacobian
        return cls(state, final.values - here.values, by_state, matmul(final.jacobian, by_parameters))

    def correction(self, x: States, deviations: Deviations | None) -> Float[Array, "3 samples"]:
        change = self.offset + apply(self.by_state, x - self.state)
        return (
            change + apply(self.by_parameters, deviations.values)
            if deviations and deviations.where
            else change
        )
