"""An unpowered flight across changes of centre, in seconds after an epoch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import as_float
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.forces.legs import center_shift, leg_at, leg_changes
from gltgjax.propagation.arc import Arc, Motion, fly_arc
from gltgjax.propagation.events import Event

DEFAULT_TOL = 1e-12
MAX_STEPS = 500_000


class Coast(NamedTuple):
    """The end of a coast: see `Flight`, except that times are seconds after the epoch.

    `sensitivity` has a column for each number that `wrt` picks. `nodes` has a row (time, state)
    for the start and for each of the `steps`, and infinite rows after those.
    """

    state: State
    stm: Float[Array, "6 6"] | None
    sensitivity: Float[Array, "6 parameters"] | None
    time: Scalar
    status: Int[Array, ""]
    lowest: Scalar
    steps: Int[Array, ""]
    nodes: Float[Array, "nodes 7"] | None

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK


def coast(
    force: Force,
    x0: State,
    epoch: ArrayLike,
    start: ArrayLike,
    end: ArrayLike,
    *,
    stm: bool = False,
    tol: ArrayLike = DEFAULT_TOL,
    until: Event | None = None,
    wrt: Callable[[Any], Any] | None = None,
    max_steps: int = MAX_STEPS,
    record: bool = False,
) -> Coast:
    """The core of `propagate`, for the layers above: not jitted, and differentiable forwards only.

    `record` keeps every step, in a buffer of `max_steps` rows.
    """
    epoch, start, end, tol = as_float(epoch), as_float(start), as_float(end), as_float(tol)
    finite = jnp.all(jnp.isfinite(x0)) & jnp.isfinite(epoch + start + end + tol)
    parameters = 0 if wrt is None else ravel_pytree(wrt(force))[0].size
    y0 = jnp.concatenate([x0[:, None], jnp.eye(6, 6 * stm), jnp.zeros((6, parameters))], axis=1)

    def fly(leg: Array, y: Array, start: Scalar, end: Scalar) -> Arc:
        return fly_arc(Motion(force, leg, epoch, until, wrt), y, start, end, tol, max_steps, record)

    first = jnp.concatenate([start[None], x0])[None]
    if leg_changes(force, epoch).size:
        arc = _across_legs(fly, force, epoch, y0, start, end, first if record else None, max_steps)
    else:
        arc = fly(jnp.array(0), y0, start, end)
        arc = arc._replace(nodes=None if arc.nodes is None else jnp.concatenate([first, arc.nodes]))
    arrived = (arc.status == Status.OK) | (arc.status == Status.EVENT_NOT_FOUND)
    status = first_failure((~finite, Status.NOT_FINITE), (~arrived | (until is not None), arc.status))
    y = arc.y + jnp.where(finite & arrived, 0.0, jnp.nan)
    sensitivity = None if wrt is None else y[:, 1 + 6 * stm :]
    return Coast(
        y[:, 0], y[:, 1:7] if stm else None, sensitivity, arc.time, status, arc.lowest, arc.steps, arc.nodes
    )


def _across_legs(
    fly: Callable[[Array, Array, Scalar, Scalar], Arc],
    force: Force,
    epoch: Scalar,
    y0: Array,
    start: Scalar,
    end: Scalar,
    first_node: Array | None,
    max_steps: int,
) -> Arc:
    """Fly the legs between two times in one loop, so that the solve is traced once for all."""
    changes, last = leg_changes(force, epoch), leg_at(force, epoch, end)

    def one_leg(carry: tuple[Arc, Array, Array]) -> tuple[Arc, Array, Array]:
        past, leg, _ = carry
        following = leg + jnp.sign(last - leg)
        stop = jnp.where(leg == last, end, changes[jnp.minimum(leg, following)])
        arc = fly(leg, past.y, past.time, stop)
        onward = (arc.status == Status.EVENT_NOT_FOUND) & (leg != last)
        y = arc.y.at[:, 0].add(jnp.where(onward, center_shift(force, leg, following, epoch, stop), 0.0))
        steps, nodes, status = past.steps + arc.steps, past.nodes, arc.status
        if nodes is not None and arc.nodes is not None:
            nodes = nodes.at[past.steps + 1 + jnp.arange(max_steps)].set(arc.nodes, mode="drop")
            # A node at a change of centre is about the later leg's.
            nodes = nodes.at[jnp.where(onward & (following > leg), steps, len(nodes)), 1:].set(
                y[:, 0], mode="drop"
            )
            status = jnp.where(steps > max_steps, jnp.int32(Status.MAX_STEPS), status)
        lowest = jnp.minimum(past.lowest, arc.lowest)
        return Arc(y, arc.time, status, lowest, steps, nodes), following, onward & (status == arc.status)

    nodes = None if first_node is None else jnp.concatenate([first_node, jnp.full((max_steps, 7), jnp.inf)])
    begin = Arc(y0, start, jnp.int32(Status.OK), as_float(jnp.inf), jnp.array(0), nodes)
    carry = (begin, leg_at(force, epoch, start), jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[2], one_leg, carry)[0]
