"""The linear model of one phase, about the plan."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, scan, xp
from gltgjax.core.linalg import apply, length, matmul
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.layout import Layout
from gltgjax.propagation.centers import body_motion
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.constraints import B_PLANE, Catalogue, Constraints, Measured
from gltgjax.targeting.nodes import Nodes, Waypoint
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, Trajectory, fly, impulses
from gltgjax.trajectory.linear import Linearised

_WORST_CONDITION = 1e7  # of three goals by the three components of a burn, for the problem to count as square
_LARGE_BURN = 0.05  # of the speed; leaving out the goals' curvature errs by about that share


class LinearModel(NamedTuple):
    """The flight and the rows to first order about the plan."""

    propagator: Linearised
    nodes: Nodes

    def b_plane(self, x: Array | None = None) -> Measured:
        """That of the plan, or of states `x` about the centre at the plan's end time."""
        goals, linear = self.nodes.goals, self.propagator
        assert goals.expansion is not None
        x = goals.expansion.state if x is None else x - linear.body(goals.body, linear.times[-1:], -1)[:6]
        return goals.expansion.at(goals.expansion.time, x, goals.catalogue.rows(*B_PLANE))

    def classified(self, layout: Layout) -> Layout:
        """`layout` with its `square` and `curved`."""
        nodes, goals, linear = self.nodes, self.nodes.goals, self.propagator
        expansion = goals.expansion
        assert expansion is not None
        three = len(goals.index) == 3 and not nodes.ranged and layout.ending in ("burn", "fixed")

        def square(node: int) -> bool:
            if not (three and layout.alone(node)) or (
                nodes.directions is not None and nodes.directions[node].any()
            ):
                return False
            slopes = np.asarray(goals.pick(expansion.rows).slopes)[..., 0]
            gamma = slopes @ linear.transitions[layout.made[node], -1, :, 3:]
            return bool(np.linalg.cond(gamma / length(gamma, 1).clip(1e-300)[:, None]) < _WORST_CONDITION)

        each = tuple(map(square, range(layout.nodes)))
        dv = (linear.leaving - linear.arriving)[layout.made[-1], 3:]
        spare = not all(each) and (nodes.directions is None or not nodes.directions[-1].any())
        large = length(dv) > _LARGE_BURN * length(expansion.state[3:, 0])
        # If a coast or a time could change too, the flight's curvature would count as much as the goals'.
        lone = layout.ending == "burn" and layout.nodes == 1 and not any(layout.windowed)
        return dataclasses.replace(layout, square=each, curved=bool(lone and spare and large))


def linearise(
    adaptive: Propagator, nodes: Nodes, x0: Array, dv: Array, errors: Errors, layout: Layout, times: Array
) -> LinearModel:
    """Fly the inertial impulses `dv` from `x0`, through the stops at `times`, with Φ."""
    count = len(times)
    dv = xp.tensordot(np.arange(1, count - 1)[:, None] == layout.made, dv, 1)
    trajectory = Trajectory(x0[:, None], times[:, None], dv[..., None])
    arcs, by_parameters = with_sensitivities(trajectory, adaptive, errors)
    assert arcs.transitions is not None
    stms = arcs.transitions[..., 0]

    def reach(past: tuple[Array, Array], arc: Any) -> tuple[Any, Any]:
        """Φ and the sensitivities from every stop to the end of one more arc."""
        there = (xp.arange(count) == arc + 1)[:, None, None]
        both = (
            xp.where(there, np.eye(6), stms[arc] @ past[0]),
            xp.where(there, 0.0, stms[arc] @ past[1] + by_parameters[arc]),
        )
        return both, both

    first = xp.zeros((count, 6, 6)) + np.eye(6), xp.zeros((count, *by_parameters.shape[1:]))
    later = scan(reach, first, count - 1)[1]
    tables = jax.tree.map(lambda a, b: xp.swapaxes(xp.concatenate([a[None], b]), 0, 1), first, later)

    arriving = xp.concatenate([trajectory.x0[None], arcs.states])
    leaving = arriving + xp.pad(trajectory.dv, ((1, 1), (3, 0), (0, 0)))
    rates = Rates(0 * arriving, 0 * arriving, xp.zeros((count, 1)))
    if not (layout.timed and layout.simple):
        # The start is taken as the end of one more arc, of no length.
        padded = Trajectory(
            trajectory.x0,
            xp.append(times[0], times)[:, None],
            xp.pad(trajectory.dv, ((1, 0), (0, 0), (0, 0))),
        )
        rates = adaptive.rates(padded, arriving)._replace(heights=rates.heights)
    local = [axes for axes in (nodes.axes.each if nodes.axes else ()) if axes]
    names = {each.goals.body for each in (*nodes.posed, *nodes.events)} | {axes.body for axes in local}
    motions = {name: xp.broadcast_to(adaptive.body(name, times), (9, count)).T for name in names if name}
    states = arriving[..., 0], leaving[..., 0]
    linear = Linearised(adaptive.force, adaptive.epoch, times, *states, tables[0], tables[1], rates, motions)

    def expanded(waypoint: Waypoint) -> Constraints:
        stop = xp.append(layout.made, layout.end)[waypoint.node]
        x, goals, time = (leaving if waypoint.after else arriving)[stop], waypoint.goals, times[stop, None]
        return goals.linearised(time, x - linear.body(goals.body, time, stop)[:6])

    return LinearModel(linear, nodes.with_goals(expanded))


def b_plane(catalogue: Catalogue, measured: Measured) -> Measured:
    """The rows of B·T, B·R and the time of periapsis."""
    return measured.rows(catalogue.rows(*B_PLANE))


class BPlaneMap(eqx.Module):
    """For each burn: what to add to the osculating B-plane at its checkpoint to have that at the end.

    It is of first order in the state about the target body there, and in the force's deviations. A
    burn after the checkpoint is its own.
    """

    state: Float[Array, "6 burns"]
    offset: Float[Array, "3 burns"]
    by_state: Float[Array, "3 6 burns"]
    by_parameters: Float[Array, "3 parameters burns"]

    @classmethod
    def of(cls, model: LinearModel, layout: Layout) -> "BPlaneMap":
        linear, final, stops = model.propagator, model.b_plane(), np.maximum(layout.made, layout.checkpoint)
        times, goals = linear.times[stops], model.nodes.goals
        state = linear.leaving[stops].T - body_motion(linear.force, goals.body, linear.epoch, times)[:6]
        here = b_plane(goals.catalogue, goals.catalogue.measure(times, state, True))
        stm, by_parameters = (
            np.moveaxis(table[stops, -1], 0, -1) for table in (linear.transitions, linear.sensitivities)
        )
        by_state = matmul(final.slopes, stm) - here.slopes
        return cls(state, final.values - here.values, by_state, matmul(final.slopes, by_parameters))

    def correction(self, burn: int, x: Array, deviations: Deviations | None) -> Float[Array, "3 samples"]:
        own: Any = jax.tree.map(lambda leaf: leaf[..., burn, None], self)
        change = own.offset + apply(own.by_state, x - own.state)
        return change if deviations is None else change + apply(own.by_parameters, deviations.values)


def with_sensitivities(
    trajectory: Trajectory, adaptive: Propagator, errors: Errors
) -> tuple[Arcs, Float[Array, "arcs 6 p"]]:
    """The arcs, and the derivative of each one's end by the uncertain parameters.

    That is by central differences over one sigma, which needs no program of its own.
    """
    arcs, count, sigmas = fly(trajectory, adaptive), len(trajectory.times) - 1, detach(errors.sigmas)
    if errors.where is None:
        return arcs, xp.zeros((count, 6, 0))
    starts = xp.concatenate([trajectory.x0[None], (arcs.states + impulses(trajectory))[:-1]])[..., 0].T
    times = trajectory.times[:, 0]
    steps = xp.tile(xp.hstack([xp.diag(sigmas), -xp.diag(sigmas)]), count)
    x0, begin, end = (xp.repeat(each, 2 * len(sigmas), axis=-1) for each in (starts, times[:-1], times[1:]))
    coasts = Trajectory.coast(x0, begin, end, deviations=Deviations(steps, errors.where))
    ends = fly(coasts, adaptive).states[0].reshape(6, count, 2, -1)
    return arcs, xp.swapaxes(ends[:, :, 0] - ends[:, :, 1], 0, 1) / xp.where(sigmas > 0, 2 * sigmas, 1.0)
