"""The B-plane that a burn leads to, were no later cleanup made."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.linalg import apply, matmul
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import FlightState, Step
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.constraints import B_PLANE, Constraints, Measured
from gltgjax.trajectory.axes import NodeAxes
from gltgjax.trajectory.flight import States, Trajectory
from gltgjax.trajectory.linear import Linearised


def b_plane(goals: Constraints, time: Array, x: States, slopes: bool = False) -> Measured:
    """The rows of B·T, B·R and the time of periapsis, for states about the body of `goals`."""
    return goals.at(time, x, slopes).rows(goals.catalogue.rows(*B_PLANE))


class Lookahead(eqx.Module):
    """The true flight from just after a burn to a checkpoint, through the later planned burns as they stand.

    Attributes:
        later: The nodes of those burns, whose impulses are in these `axes`.
        stops: Of the burn, of the later ones and of the checkpoint.
        time: The plan's time at the checkpoint; None if that is the burn's own.
        follows: The node whose delay the checkpoint copies, with the plan's time there; or None.
    """

    later: tuple[int, ...] = eqx.field(static=True)
    stops: tuple[int, ...] = eqx.field(static=True)
    axes: NodeAxes | None
    time: Array | None
    follows: tuple[int, Array] | None
    on_time: bool = eqx.field(static=True)

    def flown(self, step: Step, flights: Flights) -> FlightState:
        """The truth at the checkpoint, with the status of that flight alone."""
        truth, schedule = step.after, step.schedule
        if self.time is None:
            return truth._replace(status=xp.zeros_like(truth.status))
        time = self.time[None]
        if self.follows:
            time = time + (schedule[self.follows[0]].time - self.follows[1])
        burns = [xp.clip(schedule[node].time, truth.time, time) for node in self.later]
        times = xp.stack(xp.broadcast_arrays(truth.time, *burns, time))
        dv = [for_all(schedule[node].dv, truth.x.shape[1]) for node in self.later]
        impulses = xp.stack(dv) if dv else xp.zeros((0, 3, 1))
        trajectory = Trajectory(truth.x, times, impulses, self.stops, truth.deviations, axes=self.axes)
        arcs = flights.fly(trajectory._replace(on_time=self.on_time))
        return truth._replace(time=time, x=arcs.states[-1], status=arcs.failure)


class BPlaneMap(NamedTuple):
    """What to add to the osculating B-plane at a checkpoint, to have that at the flyby.

    It is of first order in the `state` about the target body there, and in the force's deviations.
    """

    state: Float[Array, "6 1"]
    offset: Float[Array, "3 1"]
    by_state: Float[Array, "3 6 1"]
    by_parameters: Float[Array, "3 parameters 1"]

    @classmethod
    def of(cls, linear: Linearised, goals: Constraints, checkpoint: int, flyby: int) -> "BPlaneMap":
        """Between two stops of a linear model. The `goals` must be the exact ones."""

        def at(stop: int, x: Array) -> tuple[States, Measured]:
            time = linear.times[stop, None]
            relative = x[stop, :, None] - linear.body(goals.body, time, stop)[:6]
            return relative, b_plane(goals, time, relative, True)

        final = at(flyby, linear.arriving)[1]
        state, here = at(checkpoint, linear.leaving if checkpoint < flyby else linear.arriving)
        stm, by_parameters = (matrix[..., np.newaxis] for matrix in linear.between(checkpoint, flyby))
        by_state = matmul(final.slopes, stm) - here.slopes
        return cls(state, final.values - here.values, by_state, matmul(final.slopes, by_parameters))

    def correction(self, x: States, deviations: Deviations | None) -> Float[Array, "3 samples"]:
        change = self.offset + apply(self.by_state, x - self.state)
        return change if deviations is None else change + apply(self.by_parameters, deviations.values)
