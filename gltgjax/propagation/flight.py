"""`propagate`: one flight with adaptive steps."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.display import displayed
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force, check_force
from gltgjax.propagation.coast import DEFAULT_TOL, MAX_STEPS
from gltgjax.propagation.derivatives import differentiable_coast
from gltgjax.propagation.events import Event
from gltgjax.runtime.programs import program

_DENSE_STEPS = 32_768


class Steps(eqx.Module):
    """The steps of a flight: `elapsed` seconds after `epoch` and `states`, both padded with infinities."""

    force: Force
    epoch: Scalar
    elapsed: Float[Array, " nodes"]
    states: Float[Array, "nodes 6"]
    duration: Scalar
    tol: Scalar


@displayed(
    {
        "status": "",
        "time": "s past J2000",
        "state": "km, km/s",
        "min_altitude": "km",
        "steps": "",
        "stm": "",
        "states": "km, km/s",
    }
)
class Flight(eqx.Module):
    """The result of `propagate`, or of `propagate_batch` with the samples on axis 0.

    Attributes:
        state: Position and velocity (km, km/s) at the end; NaN if the flight failed on the way.
        time: When it ended, in TDB seconds past J2000.
        status, ok: A `Status` code, and whether it is OK.
        lowest, min_altitude: The minimum altitude (km) above any body's sphere, or above an atmosphere's
            ellipsoid.
        steps: The number of steps taken.
        stm: The state transition matrix Φ, if asked for. At an event it holds the time fixed, whereas
            JAX's derivative of `state` lets the event move.
        sensitivity: The derivative of `state` with respect to what `wrt` picked, in the same structure.
        states: The states at the requested `times`; NaN for those outside the flight.
        trajectory: The steps that `at` starts from, if `dense` was set. Its fields are not public.
    """

    state: Array
    time: Array
    status: Int[Array, "..."]
    lowest: Array
    steps: Int[Array, "..."]
    stm: Array | None = None
    sensitivity: Any = None
    states: Array | None = None
    trajectory: Steps | None = None

    @property
    def ok(self) -> Bool[Array, "..."]:
        return self.status == Status.OK

    @property
    def min_altitude(self) -> Array:
        """Another name for `lowest`."""
        return self.lowest

    def at(self, t: ArrayLike) -> Float[Array, "... 6"]:
        """The states at any times `t` of the flight, as accurate as `state`.

        Raises:
            ValueError: The flight was not made with `dense=True`.
        """
        if self.trajectory is None:
            raise ValueError("propagate with dense=True to evaluate a flight at any time")
        t = as_float(t)
        return _states_at(self.trajectory, t.ravel()).reshape(*t.shape, 6)


def propagate(
    force: Force,
    x0: ArrayLike,
    t0: ArrayLike,
    t1: ArrayLike,
    *,
    stm: bool = False,
    tol: ArrayLike = DEFAULT_TOL,
    until: Event | None = None,
    stop_at_surface: ArrayLike = False,
    times: ArrayLike | None = None,
    dense: bool = False,
    wrt: Callable[[Any], Any] | None = None,
    max_steps: int | None = None,
) -> Flight:
    """Propagate one state with adaptive steps, forwards or backwards.

    It is jitted, can be mapped, and has derivatives of every mode and order with respect to the
    state, the times and the force. Unless `dense`, a gradient costs about the same by thousands of
    the force's numbers as by one. Steps end on shadow edges and other kinks of the force.

    Args:
        force: A `Force`, or a sum of them.
        x0: The initial state (km, km/s).
        t0, t1: The start and the end, in TDB seconds past J2000.
        stm: Also integrate the state transition matrix, from the variational equations of the full force.
        tol: Relative tolerance. After a day in low orbit the position is off by about `tol` times
            the distance flown. Below 1e-15 rounding leaves nothing to gain.
        until: Stop at this `Event`. If `t1` comes first the status is EVENT_NOT_FOUND.
        stop_at_surface: Stop where `lowest` reaches zero, with the status IMPACT and that `time` and
            `state`. By default a flight passes through bodies. Changing it compiles nothing.
        times: Also return the states at these times, in any order.
        dense: Keep the steps, so that the result's `at(t)` gives the state at any time.
        wrt: Picks arrays of the force, as in `lambda force: force.j`, for `sensitivity`. Each new
            function object compiles anew, so define it once.
        max_steps: The limit on steps: 500,000 by default, or 32,768 with `dense`, which stores them.

    Returns:
        The `Flight`. A flight that fails does not raise, so check its `ok` or `status`.

    Raises:
        TypeError: `force` is not a `Force`.
        ValueError: An argument has the wrong shape, or `tol` is not between 0 and 1.
    """
    t0, t1, tol, times = checked(force, t0, t1, tol, times)
    limit = max_steps or (_DENSE_STEPS if dense else MAX_STEPS)
    options = {"stm": stm, "tol": tol, "until": until, "wrt": wrt, "record": dense}
    options |= {"stop_at_surface": jnp.asarray(stop_at_surface, bool), "max_steps": limit}
    return _propagate(force, as_shape(x0, (6,), "x0"), t0, t1, times, options)


def checked(force: Any, t0: Any, t1: Any, tol: Any, times: Any) -> tuple[Array, Array, Array, Array | None]:
    """Check these arguments of `propagate`, and return all but the force as arrays."""
    check_force(force)
    if isinstance(tol, int | float) and not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}")
    times = None if times is None else jnp.ravel(as_float(times))
    return as_shape(t0, (), "t0"), as_shape(t1, (), "t1"), as_shape(tol, (), "tol"), times


@program
def _propagate(
    force: Force, x0: State, t0: Scalar, t1: Scalar, times: Array | None, options: dict[str, Any]
) -> Flight:
    """The compiled body of `propagate`. The `options` are the keywords of `coast`."""
    tol, stm, wrt = options["tol"], options["stm"], options["wrt"]
    end = differentiable_coast(force, x0, t0, 0.0, t1 - t0, **options | {"stm": stm or wrt is not None})
    states = None if times is None else _states_along(force, x0, t0, times, end.time, tol)
    sensitivity = None
    if wrt is not None and end.sensitivity is not None:
        sensitivity = jax.vmap(ravel_pytree(wrt(force))[1])(end.sensitivity)
    trajectory = None
    if end.nodes is not None:
        duration = jnp.where(jnp.isfinite(end.state[0]), end.time, jnp.nan)
        trajectory = Steps(force, t0, end.nodes[:, 0], end.nodes[:, 1:], duration, tol)
    transition = end.stm if stm else None
    return Flight(
        end.state,
        t0 + end.time,
        end.status,
        end.lowest,
        end.steps,
        transition,
        sensitivity,
        states,
        trajectory,
    )


def within(epoch: Scalar, t: Array, duration: Scalar) -> tuple[Array, Bool[Array, "..."]]:
    """The seconds from `epoch` to `t`, and whether that is in the flight, to the rounding of `t`."""
    elapsed, slack = t - epoch, 4e-16 * jnp.abs(t)
    inside = (elapsed >= jnp.minimum(duration, 0) - slack) & (elapsed <= jnp.maximum(duration, 0) + slack)
    return jnp.where(inside, elapsed, 0.0), inside


def _states_along(force: Force, x0: State, t0: Scalar, times: Array, duration: Scalar, tol: Scalar) -> Array:
    """Fly from each requested time to the next, which needs no store of steps."""
    elapsed, inside = within(t0, times, duration)
    order = jnp.argsort(jnp.abs(elapsed))

    def advance(past: tuple[State, Scalar], t: Scalar) -> tuple[tuple[State, Scalar], State]:
        x = differentiable_coast(force, past[0], t0, past[1], t, tol=tol).state
        return (x, t), x

    states = jax.lax.scan(advance, (x0, jnp.zeros(())), elapsed[order])[1]
    return jnp.where(inside[:, None], states[jnp.argsort(order)], jnp.nan)


@program
def _states_at(trajectory: Steps, times: Array) -> Array:
    elapsed, inside = within(trajectory.epoch, times, trajectory.duration)
    rows = jnp.searchsorted(jnp.abs(trajectory.elapsed), jnp.abs(elapsed), side="right") - 1

    def from_node(x: State, start: Scalar, end: Scalar) -> State:
        return differentiable_coast(
            trajectory.force, x, trajectory.epoch, start, end, tol=trajectory.tol
        ).state

    states = jax.vmap(from_node)(trajectory.states[rows], trajectory.elapsed[rows], elapsed)
    return jnp.where(inside[:, None], states, jnp.nan)
