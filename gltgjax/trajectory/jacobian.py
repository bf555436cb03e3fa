"""Γx, the derivative of a flight's states by its controls. Samples are on the last axis.

This is the one chain rule of planning, guidance and dispersion, after the GLTG memo. Each of them says how
its own controls move the times, the impulses and the firings of the trajectory.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.linalg import matmul
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, Trajectory

_STEP = 1e-30  # imaginary


class Moves(NamedTuple):
    """The derivatives of a trajectory's times, impulses and firings by the controls, one column for each.

    Attributes:
        times: The derivative of the time at which each arc ends.
        dv: That of the impulse there, in its own axes.
        firings: That of each arc's thrust, mass at a fixed time, and flow; None without thrust.
    """

    times: Float[Array, "arcs columns samples"]
    dv: Float[Array, "arcs-1 3 columns samples"]
    firings: Float[Array, "arcs 5 columns samples"] | None = None

    @classmethod
    def of_impulses(cls, nodes: int) -> "Moves":
        """For controls that are simply the times of the nodes and of the end, followed by the impulses."""
        columns = np.eye(4 * nodes + 1)[..., None]
        return cls(columns[: nodes + 1], columns[nodes + 1 :].reshape(nodes, 3, -1, 1))

    @classmethod
    def of(cls, trajectory_of: Callable[[Array], Trajectory], controls: Array) -> "Moves":
        """For any `controls` of a powered trajectory, by a complex step through `trajectory_of`."""

        def numbers(controls: Array) -> tuple[Array, ...]:
            trajectory = trajectory_of(controls)
            firings = trajectory.firings
            assert firings is not None
            mass = firings.mass + firings.flow.real * firings.start.imag * 1j
            parts = for_all((firings.thrust, mass[:, None], firings.flow[:, None]), controls.shape[1])
            return trajectory.times[1:], trajectory.dv, xp.concatenate(parts, axis=1)

        return cls(*complex_step(numbers, controls))


def complex_step(function: Callable[[Array], tuple[Array, ...]], controls: Array) -> tuple[Array, ...]:
    """The derivatives of an analytic `function` by each control, on a new axis before the samples.

    The function is called once, on one copy of all the samples for each control (Squire and Trapp, SIAM
    Review 40, 1998).
    """
    size, count = controls.shape
    moved = controls[:, None] + 1j * _STEP * np.eye(size)[..., None]
    results = for_all(function(moved.reshape(size, size * count)), size * count)
    return jax.tree.map(lambda leaf: leaf.imag.reshape(*leaf.shape[:-1], size, count) / _STEP, results)


def control_jacobians(
    trajectory: Trajectory,
    propagator: Propagator,
    arcs: Arcs,
    rates: Rates | None,
    moves: Moves,
    defects: Array | None = None,
) -> list[tuple[Array, Array]]:
    """Γx just before and just after the end of each arc: the derivative of the state at a fixed time.

    A later end changes the state by the jump of its rate there, as at an ignition, a cut-off or an impulse.
    Without `rates` the times are taken as fixed. With `defects` of the state at each node, one more column
    holds their effect.
    """
    assert arcs.transitions is not None
    if defects is not None:
        moves = jax.tree.map(lambda leaf: xp.concatenate([leaf, 0 * leaf[..., :1, :]], axis=-2), moves)
    columns, found = moves.times.shape[1], []
    after, of_defects = xp.zeros((6, columns, 1)), np.eye(columns)[-1, :, None]
    for k in range(len(trajectory.dv) + 1):
        before = matmul(arcs.transitions[k], after) if k else after
        if moves.firings is not None:
            assert arcs.by_firing is not None
            before = before + matmul(arcs.by_firing[k], moves.firings[k])
        if k == len(trajectory.dv):
            break
        onward = before if defects is None else before + defects[k][:, None] * of_defects
        kick, jump = moves.dv[k], 0.0
        if rates is not None:
            jump = (rates.before[k] - rates.after[k])[:, None] * moves.times[k]
        if trajectory.axes is not None and (axes := trajectory.axes.each[k]):
            body = trajectory.body(propagator, axes.body, k)
            x = arcs.states[k] - body[:6]
            dx = onward if rates is None else onward + (rates.before[k] - body[3:])[:, None] * moves.times[k]
            kick = matmul(axes.matrix(x), kick) + axes.turning(x, trajectory.dv[k], dx)
        after = onward + jump + xp.concatenate([0 * kick, kick])
        found.append((before, after))
    return [*found, (before, before)]
