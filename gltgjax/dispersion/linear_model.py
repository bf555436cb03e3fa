"""The flight and the goals of a mission, to first order about its plan."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import length
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.timeline import Timeline
from gltgjax.goals.constraints import Constraints
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.nodes import Nodes, Waypoint
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, Trajectory, fly, impulses
from gltgjax.trajectory.linear import Linearised


class LinearModel(NamedTuple):
    """A `propagator` between the stops of a timeline, and the problem's `nodes` with linear rows."""

    propagator: Linearised
    nodes: Nodes

    @classmethod
    def of(
        cls,
        adaptive: Propagator,
        nodes: Nodes,
        timeline: Timeline,
        flight: Trajectory,
        errors: Errors | None,
        timed: bool,
    ) -> "LinearModel":
        """Fly a plan's `flight`, whose impulses are inertial, from stop to stop with Φ.

        Args:
            errors: For the sensitivity to their uncertain parameters; None leaves that out.
            timed: No solve moves a time, so the rates of the states are not needed.
        """
        times, places = timeline.times(flight), timeline.places
        on = np.array([*timeline.arcs, len(flight.dv)])  # the plan's arc that leaves each stop
        # The flight ends with an arc of no length, so that there can be an impulse at its last stop.
        kicks = np.isin(np.arange(1, len(times)), [place.stop for place in places])[:, None, None]
        at_stops = kicks * impulses(flight)[on[:-1], 3:]
        firings = jax.tree.map(lambda leaf: xp.asarray(leaf)[on], flight.firings)
        trajectory = Trajectory(flight.x0, xp.append(times, times[-1])[:, None], at_stops, firings=firings)
        arcs, by_parameters = with_sensitivities(trajectory, adaptive, errors)
        assert arcs.transitions is not None
        arriving = xp.concatenate([trajectory.x0[None], arcs.states[:-1]])
        leaving = arriving + xp.pad(trajectory.dv, ((1, 0), (3, 0), (0, 0)))

        rates = Rates(0 * arriving, 0 * arriving, xp.zeros((len(times), 1)))
        if not timed:
            # Likewise the start is taken as the end of one more arc.
            every = xp.concatenate([times[:1], times, times[-1:]])[:, None]
            padded = Trajectory(trajectory.x0, every, xp.pad(trajectory.dv, ((1, 0), (0, 0), (0, 0))))
            padded = padded._replace(
                firings=jax.tree.map(lambda leaf: xp.concatenate([leaf[:1], leaf]), firings)
            )
            found = adaptive.rates(padded, xp.concatenate([arriving, leaving[-1:]]))
            rates = Rates(found.before[:-1], found.after[:-1], rates.heights)
        local = [axes for axes in (nodes.axes.each if nodes.axes else ()) if axes]
        names = {waypoint.goals.body for waypoint in (*nodes.constrained, *nodes.events)} | {
            axes.body for axes in local
        }
        motions = {n: xp.broadcast_to(adaptive.body(n, times), (9, len(times))).T for n in names if n}
        tables = arriving[..., 0], leaving[..., 0], arcs.transitions[:-1, ..., 0], by_parameters[:-1]
        by_firing = None if arcs.by_firing is None else arcs.by_firing[..., 0]
        linear = Linearised(
            adaptive.force, adaptive.epoch, times, *tables, rates, motions, firings, by_firing
        )

        def expanded(waypoint: Waypoint) -> Constraints:
            after = waypoint.after or waypoint.node == len(places)
            stop = places[min(waypoint.node, len(places) - 1)].stop_of(after)
            x, goals, time = (leaving if after else arriving)[stop], waypoint.goals, times[stop, None]
            return goals.linearised(time, x - linear.body(goals.body, time, stop)[:6])

        return cls(linear, nodes.with_goals(expanded))

    def error_growth(self) -> Float[Array, "arcs 2"]:
        """The errors of position and velocity at each arc's end, for a relative error of 1 at its start."""
        linear = self.propagator
        gains = length(linear.transitions.reshape(-1, 2, 3, 2, 3), (2, 4))
        return xp.sum(gains * length(linear.leaving[:-1].reshape(-1, 1, 2, 3), 3), axis=2)

    def gains(self) -> Float[Array, " arcs"]:
        """About how many times each arc magnifies a relative error."""
        sizes = length(self.propagator.arriving[1:].reshape(-1, 2, 3), 2)
        return xp.maximum(xp.nan_to_num(self.error_growth() / sizes).max(axis=1) / np.sqrt(3), 1.0)


def with_sensitivities(
    trajectory: Trajectory, adaptive: Propagator, errors: Errors | None
) -> tuple[Arcs, Float[Array, "arcs 6 p"]]:
    """The arcs of a flown trajectory, and the derivative of each one's end by the uncertain parameters.

    That is by central differences over one sigma, which needs no program of its own.
    """
    arcs, count = fly(trajectory, adaptive), len(trajectory.times) - 1
    if errors is None or errors.where is None:
        return arcs, xp.zeros((count, 6, 0))
    sigmas = detach(errors.sigmas)
    starts = xp.concatenate([trajectory.x0[None], (arcs.states + impulses(trajectory))[:-1]])[..., 0].T
    times = trajectory.times[:, 0]
    steps = xp.tile(xp.hstack([xp.diag(sigmas), -xp.diag(sigmas)]), count)
    x0, begin, end = (xp.repeat(array, 2 * len(sigmas), axis=-1) for array in (starts, times[:-1], times[1:]))
    firings = jax.tree.map(
        lambda leaf: xp.repeat(leaf[..., 0].T, 2 * len(sigmas), axis=-1), trajectory.firings
    )
    coasts = Trajectory.coast(x0, begin, end, deviations=Deviations(steps, errors.where, firings))
    ends = fly(coasts, adaptive).states[0].reshape(6, count, 2, -1)
    return arcs, xp.swapaxes(ends[:, :, 0] - ends[:, :, 1], 0, 1) / xp.where(sigmas > 0, 2 * sigmas, 1.0)
