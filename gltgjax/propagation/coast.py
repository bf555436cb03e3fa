"""A flight without impulses, across changes of centre, in seconds after an epoch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import as_float, replaced
from gltgjax.core.autodiff import detach, tangent_of
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.forces.legs import center_shift, leg_at, leg_changes
from gltgjax.propagation.arc import ArcState, integrate
from gltgjax.propagation.dynamics import Columns, EquationsOfMotion
from gltgjax.propagation.events import Event
from gltgjax.propagation.nadir import LowestPoint, Stride

DEFAULT_TOL = 1e-12
MAX_STEPS = 500_000


class CoastEnd(NamedTuple):
    """The end of a coast: see `Flight`, except that times are seconds after the epoch.

    `sensitivity` has a column for each number that `wrt` picks. `nodes` has a row (time, state)
    for the start and for each of the `steps`, and infinite rows after those. The `nadir` has no derivative.
    """

    state: State
    stm: Float[Array, "6 6"] | None
    sensitivity: Float[Array, "6 parameters"] | None
    time: Scalar
    status: Int[Array, ""]
    lowest: Scalar
    steps: Int[Array, ""]
    nodes: Float[Array, "nodes 7"] | None
    nadir: LowestPoint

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
    stop_at_surface: ArrayLike = False,
    wrt: Callable[[Any], Any] | None = None,
    max_steps: int = MAX_STEPS,
    record: bool = False,
    most_steps_below: int | None = None,
) -> CoastEnd:
    """The core of `propagate`, for the layers above: not jitted, and differentiable forwards only.

    `start` and `end` are seconds after `epoch`. `record` keeps every step, in a buffer of `max_steps`
    rows. `wrt` needs `stm`. `most_steps_below` is as in `EquationsOfMotion`.
    The other arguments are those of `propagate`.

    Returns:
        The `CoastEnd`. Its state is NaN unless the status is OK, EVENT_NOT_FOUND or IMPACT.
    """
    epoch, start, end, tol = as_float(epoch), as_float(start), as_float(end), as_float(tol)
    finite = jnp.all(jnp.isfinite(x0)) & jnp.isfinite(epoch + start + end + tol)
    nodes = jnp.full((max_steps + 1, 7), jnp.inf).at[0].set(jnp.append(start, x0)) if record else None
    solid = jnp.asarray(stop_at_surface, bool)
    dynamics = EquationsOfMotion(
        force, jnp.array(0), epoch, until, solid, wrt, most_steps_below=most_steps_below
    )
    last = fly_on(dynamics, first_columns(force, x0, stm, wrt), start, end, tol, max_steps, nodes)
    at_end = last.status == Status.EVENT_NOT_FOUND
    status = first_failure(
        (~finite, Status.NOT_FINITE),
        (record & (last.steps > max_steps), Status.MAX_STEPS),
        (~at_end | (until is not None), last.status),
    )
    arrived = (status == Status.OK) | (status == Status.EVENT_NOT_FOUND) | (status == Status.IMPACT)
    y = last.y + jnp.where(arrived, 0.0, jnp.nan)
    nadir = last.lowest_step.nadir(dynamics)
    return CoastEnd(
        y[:, 0],
        y[:, 1:7] if stm else None,
        None if wrt is None else y[:, 7:],
        last.time,
        status,
        last.lowest + tangent_of(nadir.height),
        last.steps,
        last.nodes,
        detach(nadir),
    )


def first_columns(force: Force, x0: State, stm: bool, wrt: Callable[[Any], Any] | None) -> Columns:
    parameters = 0 if wrt is None else ravel_pytree(wrt(force))[0].size
    return jnp.concatenate([x0[:, None], jnp.eye(6, 6 * stm), jnp.zeros((6, parameters))], axis=1)


def fly_on(
    dynamics: EquationsOfMotion,
    y: Columns,
    start: Scalar,
    end: Scalar,
    tol: Scalar,
    max_steps: int,
    nodes: Array | None,
) -> ArcState:
    """Fly the legs up to `end` in one loop, so that the solve is traced once for all."""
    force, epoch = dynamics.force, dynamics.epoch
    changes, first, last = leg_changes(force, epoch), leg_at(force, epoch, start), leg_at(force, epoch, end)
    at_start = Stride.at(first, start, y[:, 0])
    begin = ArcState(y, start, jnp.int32(Status.OK), as_float(jnp.inf), at_start, jnp.zeros((), int), nodes)
    if not changes.size:
        return integrate(dynamics, begin, end, tol, max_steps)

    def one_leg(carry: tuple[ArcState, Array, Array]) -> tuple[ArcState, Array, Array]:
        past, leg, _ = carry
        following = leg + jnp.sign(last - leg)
        stop = jnp.where(leg == last, end, changes[jnp.minimum(leg, following)])
        now = integrate(replaced(dynamics, leg=leg), past, stop, tol, max_steps)
        onward = (now.status == Status.EVENT_NOT_FOUND) & (leg != last)
        shift = jnp.where(onward, center_shift(force, leg, following, epoch, stop), 0.0)
        y = now.y + shift[:, None] * np.eye(1, now.y.shape[1])
        if (nodes := now.nodes) is not None:  # a node at a change of centre is about the later leg's
            row = jnp.where(onward & (following > leg), now.steps, len(nodes))
            nodes = nodes.at[row, 1:7].set(y[:, 0], mode="drop")
        return now._replace(y=y, nodes=nodes), following, onward

    carry = (begin, first, jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[2], one_leg, carry)[0]
