"""The cost and the constraints of a flight with thrust arcs, and their derivatives by the controls."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import apply, length, matmul
from gltgjax.core.status import Status, first_failure, then
from gltgjax.goals.constraints import Measured
from gltgjax.targeting.nodes import NodeEvent, Waypoint
from gltgjax.thrust.transcription import Transcription
from gltgjax.trajectory.flight import Arcs, Trajectory, fly, impulses
from gltgjax.trajectory.jacobian import Moves, complex_step, control_jacobians
from gltgjax.trajectory.layout import BurnKind, Burns

NEAR = 1e-6
"""A row within this much of its natural size is on its limit."""

_ORDER_TOLERANCE = 1e-6  # s
_THROTTLE_TOLERANCE = 1e-9
_ALL = slice(None)


class Limits(NamedTuple):
    """What the rows must keep to. They are the goals' gaps, the seconds between burns, and the throttles."""

    lower: np.ndarray
    upper: np.ndarray
    tolerances: np.ndarray
    scales: np.ndarray
    goals: np.ndarray
    throttles: np.ndarray

    @classmethod
    def of(cls, layout: Transcription) -> "Limits":
        nodes = layout.nodes
        goals = np.hstack([nodes.limits()[..., 0].T, nodes.column("tolerances"), nodes.column("scales")])
        order = np.tile([0.0, np.inf, _ORDER_TOLERANCE, 1e3], (len(_neighbours(layout)[0]), 1))
        throttles = np.tile([-np.inf, 1.0, _THROTTLE_TOLERANCE, 1.0], (len(_throttled(layout)), 1))
        kinds = np.repeat([0, 1, 2], [len(goals), len(order), len(throttles)])
        lower, upper, tolerances, scales = np.vstack([goals, order, throttles]).T
        return cls(lower, upper, tolerances, scales, kinds == 0, kinds == 2)

    def largest_miss(self, flown: "FlownControls", rows: np.ndarray | slice = _ALL) -> float:
        """The largest miss of some rows, in tolerances."""
        return (self._miss(flown) / self.tolerances)[rows].max(initial=0.0)

    def are_near(self, flown: "FlownControls", rows: np.ndarray | slice = _ALL) -> bool:
        return bool(np.all((self._miss(flown) <= np.maximum(NEAR * self.scales, self.tolerances))[rows]))

    def peak(self, flown: "FlownControls") -> float:
        """The greatest throttle."""
        return flown.values[:-1][self.throttles].max(initial=0.0)

    def _miss(self, flown: "FlownControls") -> np.ndarray:
        return np.abs(flown.values[:-1] - np.clip(flown.values[:-1], self.lower, self.upper))


class Reading(NamedTuple):
    """One waypoint of a flight: the `state` about its `body`, all goal functions, and its own rows."""

    state: Array
    body: Array
    measured: Measured
    rows: Measured


class FlownControls(NamedTuple):
    """The flight of some controls. `values` are the rows, and last the logarithm of the mass ratio."""

    controls: Burns
    trajectory: Trajectory
    arcs: Arcs
    readings: list[Reading]
    values: Float[Array, " rows+1"]
    status: Array


class Slopes(NamedTuple):
    """The derivatives of a flight's `values`, and why it is no answer even if it keeps to the limits."""

    times: Float[np.ndarray, "rows+1 nodes+1"]
    leads: Float[np.ndarray, "rows+1 nodes"]
    dv: Float[np.ndarray, "rows+1 segments 3"]
    violation: Array


def flown_with(layout: Transcription, controls: Burns) -> FlownControls:
    trajectory = layout.trajectory(controls)
    arcs = fly(trajectory, layout.propagator)
    kicks, readings, gaps, statuses = impulses(trajectory.as_flown(arcs)), [], [], [arcs.failure]
    for waypoint in layout.nodes.constrained:
        goals, arc = waypoint.goals, layout.arcs.arc_of(waypoint.node, waypoint.after)
        body = trajectory.body(layout.propagator, goals.body, arc)
        state = arcs.states[arc] + waypoint.after * kicks[arc] - body[:6]
        measured = goals.goal_functions.measure(trajectory.times[arc + 1], state, True)
        readings.append(Reading(state, body, measured, rows := goals.straightened(goals.pick(measured))))
        gaps.append(goals.residual(rows.values, True))
        statuses.append(goals.undefined(rows))
    values = xp.concatenate([*gaps, _of_schedule(layout, controls.sizes[:, None], trajectory)])[:, 0]
    broken = first_failure((~xp.isfinite(values.sum()), Status.NOT_FINITE))
    status = functools.reduce(then, [*statuses, broken])[0]
    return FlownControls(controls, trajectory, arcs, readings, values, status)


def slopes_of(layout: Transcription, flown: FlownControls) -> Slopes:
    """Γ = H Γx, on the host."""
    (controls, trajectory, arcs), propagator = flown[:3], layout.propagator
    splits = np.cumsum([len(array) for array in controls[:3]])

    def trajectory_of(numbers: Array) -> Trajectory:
        """The trajectory of packed controls, the last of which turn each segment but keep its size."""
        times, leads, sizes, across = np.split(numbers, splits)
        turns = across.reshape(len(sizes), 3, -1) / controls.sizes[:, None, None]
        return layout.trajectory(Burns(times, leads, sizes, controls.directions[..., None] + turns))

    def schedule_of(numbers: Array) -> tuple[Array]:
        times, leads, sizes = np.split(numbers, splits[:-1])
        moved = layout.trajectory(Burns(times, leads, sizes, controls.directions[..., None]))
        return (_of_schedule(layout, sizes, moved),)

    numbers = np.concatenate([*controls[:3], np.zeros(controls.directions.size)])[:, None]
    moves, rates = Moves.of(trajectory_of, numbers), propagator.rates(trajectory.as_flown(arcs), arcs.states)
    gammas, parts, violations = control_jacobians(trajectory, propagator, arcs, rates, moves), [], []
    for waypoint, reading in zip(layout.nodes.constrained, flown.readings, strict=True):
        arc, rows = layout.arcs.arc_of(waypoint.node, waypoint.after), reading.rows
        rate = rows.rates + apply(rows.jacobian, rates[waypoint.after][arc] - reading.body[3:])
        parts.append(matmul(rows.jacobian, gammas[arc][waypoint.after]) + rate[:, None] * moves.times[arc])
        violations.append(_violation(waypoint, reading, rate))
    (of_schedule,) = complex_step(schedule_of, numbers[: splits[-1]])
    parts.append(np.pad(of_schedule, ((0, 0), (0, controls.directions.size), (0, 0))))
    times, leads, sizes, turning = np.split(np.vstack(parts)[..., 0], splits, axis=1)
    turning = turning.reshape(len(turning), -1, 3)
    along = sizes - np.sum(turning * controls.directions, axis=2)
    dv = along[..., None] * controls.directions + turning
    return Slopes(times, leads, dv, functools.reduce(then, violations)[0])


def _neighbours(layout: Transcription) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of places in the schedule's times that must be in order: each cut-off, and the next ignition."""
    counted = np.flatnonzero(layout.ordered)
    earlier, later = (
        np.append(0, layout.arcs.departures[counted] + 1),
        np.append(layout.arcs.ignitions[counted], len(layout.arcs.firing)),
    )
    return (earlier[:-1], later[:-1]) if layout.at_burn else (earlier, later)


def _throttled(layout: Transcription) -> np.ndarray:
    """The arcs in windows."""
    firing = np.flatnonzero(layout.arcs.firing)
    return firing[layout.kinds[layout.owners[layout.arcs.segments[firing]]] == BurnKind.WINDOW]


def _of_schedule(layout: Transcription, sizes: Array, trajectory: Trajectory) -> Array:
    """The rows after the goals, and the cost, of a trajectory whose segments have these `sizes`."""
    (earlier, later), arcs, times = _neighbours(layout), _throttled(layout), trajectory.times
    assert trajectory.firings is not None
    full_flows = (1e-3 * layout.limits / layout.exhaust_speeds)[layout.arcs.segments[arcs], None]
    cost = xp.sum(sizes / layout.exhaust_speeds[:, None], axis=0, keepdims=True)
    return xp.concatenate([times[later] - times[earlier], trajectory.firings.flow[arcs] / full_flows, cost])


def _violation(waypoint: Waypoint, reading: Reading, rate: np.ndarray) -> Array:
    goals, x = waypoint.goals, reading.state
    if isinstance(waypoint, NodeEvent):
        return goals.wrong_way(rate[0] / goals.scales[0] * length(x[:3]) / length(x[3:]))
    return goals.violation(x, reading.measured, np.full(1, np.inf), 0.0)
