"""Plane crossings and apsides: where a reference has them, and where each sample does."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array
from gltgjax.core.runge_kutta import classical_step
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar, State, dot, norm
from gltgjax.dispersion.simulate import FlightState
from gltgjax.environment.rotating import Synodic
from gltgjax.forces.base import Force
from gltgjax.libration.reference import ReferenceOrbit
from gltgjax.propagation.parameters import Deviations, perturbed
from gltgjax.runtime.devices import NARROW
from gltgjax.runtime.programs import each_sample

_POINTS_A_PATCH = 3
_JUST_PASSED = 0.04  # of the time between two passages; a reference that starts so near to one starts on it
# In the time scale of the motion. A Runge-Kutta step this long is good to 1e-10, and Newton's method leaves
# the square of its last step.
_LONGEST_STEP, _LAST_STEP = 0.02, 1e-4
_MOST_STEPS = 200


def off_plane(rotating: State) -> Scalar:
    return rotating[1]


def radial_motion(rotating: State) -> Scalar:
    return dot(rotating[:3], rotating[3:])


class Surface(eqx.Module):
    """The zeros of a `function` of the state in a `frame`, for flights under `force` from `epoch`."""

    force: Force
    frame: Synodic
    epoch: Scalar
    function: Callable[[State], Scalar] = eqx.field(static=True)

    def seen(self, t: Scalar, x: State) -> State:
        """The state `x`, at `t` seconds after the epoch, in the frame."""
        return self.frame.to_rotating(self.epoch + t, x)

    def plane(self) -> "Surface":
        """The x-z plane of the same frame."""
        return dataclasses.replace(self, function=off_plane)

    def reached(self, flight: FlightState) -> tuple[FlightState, Float[Array, "6 samples"]]:
        """Flights that are near the surface, moved on or back to it; and their states in the frame there."""
        samples = flight.time, flight.x, flight.deviations
        time, x, rotating, found = each_sample(_reached, self, *samples, width=NARROW, title="the crossings")
        status = first_failure((~found, Status.EVENT_NOT_FOUND))
        return flight._replace(time=time, x=x).failing(status), rotating

    def rates(self, times: Array, states: Float[Array, "6 points"]) -> Float[Array, "6 points"]:
        """The derivative by time of each state, under the nominal force."""
        return each_sample(_nominal_rate, self, times, states, width=NARROW, title="the rates of states")

    def linearised(self, times: Array, states: Float[Array, "6 points"]) -> "LocalModel":
        """The `LocalModel` at each of some points, which are on the last axis."""
        return each_sample(_local_model, self, times, states, width=NARROW, title="the rotating frame")


class LocalModel(NamedTuple):
    """The motion near some points of a flight, to first order.

    A neighbour is given by its `offset`, which is seven numbers: the difference of its state in the frame,
    and how much later it is.

    Attributes:
        rotating: The point's state in the frame.
        value, rate: The surface's function, and its derivative along the flight.
        by_offset: From an offset to the neighbour's inertial deviation at the point's own time.
        to_offset: From such a deviation to the offset at that time.
        to_offset_on_surface: From it to the offset where the neighbour meets the surface.
    """

    rotating: Float[Array, "6 points"]
    value: Float[Array, " points"]
    rate: Float[Array, " points"]
    by_offset: Float[Array, "6 7 points"]
    to_offset: Float[Array, "7 6 points"]
    to_offset_on_surface: Float[Array, "7 6 points"]


class Passages(NamedTuple):
    """The `times` at which a reference meets a surface, whether its function `rises`, and the distances."""

    times: Float[np.ndarray, " passages"]
    rises: Bool[np.ndarray, " passages"]
    distances: Float[np.ndarray, " passages"]


def passages_of(reference: ReferenceOrbit, surface: Surface) -> Passages:
    """All those of a reference. It runs on the host."""
    from scipy.optimize import elementwise

    def model(times: np.ndarray) -> LocalModel:
        return surface.linearised(times, reference.at(times).T)

    patches = np.asarray(reference.times)
    places = np.linspace(0, len(patches) - 1, _POINTS_A_PATCH * (len(patches) - 1) + 1)
    grid = np.interp(places, np.arange(len(patches)), patches)
    on_grid = model(grid)
    before = np.flatnonzero((on_grid.value[:-1] > 0) != (on_grid.value[1:] > 0))
    if len(before) < 2:
        return Passages(np.zeros(0), np.zeros(0, bool), np.zeros(0))
    brackets, close = (grid[before], grid[before + 1]), {"xatol": 1e-9 * np.diff(grid).min(), "xrtol": 1e-14}
    times = elementwise.find_root(
        lambda t: model(t.ravel()).value.reshape(t.shape), brackets, tolerances=close
    ).x
    margin = _JUST_PASSED * np.median(np.diff(times))
    if times[0] > margin and abs(on_grid.value[0]) < margin * abs(on_grid.rate[0]):
        times = np.append(0.0, times)
    found = model(times)
    return Passages(times, found.rate > 0, np.linalg.norm(found.rotating[:3], axis=0))


def _rate(force: Force, epoch: Scalar, t: Scalar, x: State) -> State:
    return jnp.concatenate([x[3:], force.acceleration(force.scene(epoch, t), x)])


def _nominal_rate(surface: Surface, t: Scalar, x: State) -> State:
    return _rate(surface.force, surface.epoch, t, x)


def _reached(
    surface: Surface, time: Scalar, x: State, deviations: Deviations | None
) -> tuple[Scalar, State, State, Array]:
    """Newton's method on the time. Each of its steps is flown by one of the classical Runge-Kutta method."""
    force = perturbed(surface.force, deviations)

    def step(past: tuple[Scalar, State, State, Scalar, Array]) -> tuple[Scalar, State, State, Scalar, Array]:
        t, x, _, _, count = past
        first = _rate(force, surface.epoch, t, x)
        rotating, turning = jax.jvp(surface.seen, (t, x), (jnp.ones(()), first))
        value, slope = jax.jvp(surface.function, (rotating,), (turning,))
        distance = norm(rotating[:3])
        scale = detach(jnp.minimum(distance / norm(rotating[3:]), jnp.sqrt(distance / norm(turning[3:]))))
        h = jnp.clip(-value / slope, -_LONGEST_STEP * scale, _LONGEST_STEP * scale)
        moved = classical_step(lambda share, x: _rate(force, surface.epoch, t + share * h, x), x, first, h)
        return t + h, moved, rotating + h * turning, jnp.abs(h) / scale, count + 1

    def goes_on(now: tuple[Scalar, State, State, Scalar, Array]) -> Array:
        return (now[3] > _LAST_STEP) & (now[4] < _MOST_STEPS)

    time, x, rotating, last, _ = jax.lax.while_loop(goes_on, step, (time, x, x, jnp.ones(()), 0))
    return time, x, rotating, last <= _LAST_STEP


def _local_model(surface: Surface, t: Scalar, x: State) -> LocalModel:
    rotating, rate = surface.seen(t, x), _nominal_rate(surface, t, x)
    by_time, by_state = jax.jacfwd(surface.seen, (0, 1))(t, x)
    turning, normal = by_time + by_state @ rate, jax.grad(surface.function)(rotating)
    by_offset = jnp.linalg.solve(by_state, jnp.column_stack([jnp.eye(6), -turning]))
    to_offset = jnp.pad(by_state, ((0, 1), (0, 0)))
    delay = -(normal @ by_state) / (normal @ turning)
    on_surface = to_offset + jnp.outer(jnp.append(turning, 1.0), delay)
    return LocalModel(
        rotating, surface.function(rotating), normal @ turning, by_offset, to_offset, on_surface
    )
