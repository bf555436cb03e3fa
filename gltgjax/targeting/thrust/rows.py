"""The cost and the constraints of a flight with thrust arcs, and their derivatives by the controls."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import length
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import cross, direction
from gltgjax.targeting.constraints import Measured
from gltgjax.targeting.nodes import NodeEvent, Waypoint
from gltgjax.targeting.thrust.transcription import Controls, Kind, Schedule, Transcription
from gltgjax.trajectory.flight import Arcs, Trajectory, fly, impulses

NEAR = 1e-6
"""A row within this much of its natural size is on its limit."""

_STEP = 1e-30  # imaginary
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

    def worst(self, flown: "Flown", rows: np.ndarray | slice = _ALL) -> float:
        """The largest miss of some rows, in tolerances."""
        return (self._miss(flown) / self.tolerances)[rows].max(initial=0.0)

    def are_near(self, flown: "Flown", rows: np.ndarray | slice = _ALL) -> bool:
        return bool(np.all((self._miss(flown) <= np.maximum(NEAR * self.scales, self.tolerances))[rows]))

    def peak(self, flown: "Flown") -> float:
        """The greatest throttle."""
        return flown.values[:-1][self.throttles].max(initial=0.0)

    def _miss(self, flown: "Flown") -> np.ndarray:
        return np.abs(flown.values[:-1] - np.clip(flown.values[:-1], self.lower, self.upper))


class Reading(NamedTuple):
    """One waypoint of a flight: the `state` about its `body`, the whole catalogue, and its own rows."""

    state: Array
    body: Array
    measured: Measured
    rows: Measured


class Flown(NamedTuple):
    """The flight of some controls. `values` are the rows, and last the logarithm of the mass ratio."""

    controls: Controls
    trajectory: Trajectory
    schedule: Schedule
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


def flown_with(layout: Transcription, controls: Controls) -> Flown:
    trajectory, schedule = layout.trajectory(controls)
    arcs = fly(trajectory, layout.propagator)
    kicks, readings, gaps, statuses = impulses(trajectory.as_flown(arcs)), [], [], [arcs.failure]
    for waypoint in layout.nodes.posed:
        goals, arc = waypoint.goals, layout.arc_of(waypoint)
        body = trajectory.body(layout.propagator, goals.body, arc)
        state = arcs.states[arc] + waypoint.after * kicks[arc] - body[:6]
        measured = goals.catalogue.measure(trajectory.times[arc + 1], state, True)
        readings.append(Reading(state, body, measured, rows := goals.straightened(goals.pick(measured))))
        gaps.append(goals.gap(rows.values, True))
        statuses.append(goals.undefined(rows))
    values = xp.concatenate([*gaps, _of_schedule(layout, schedule)])[:, 0]
    broken = first_failure((~xp.isfinite(values.sum()), Status.NOT_FINITE))
    status = functools.reduce(then, [*statuses, broken])[0]
    return Flown(controls, trajectory, schedule, arcs, readings, values, status)


def slopes_of(layout: Transcription, flown: Flown) -> Slopes:
    """Γ = H Γx, on the host.

    Its columns are first by the times, the leads and the sizes, and then by each segment's delta-v across
    its direction. The schedule is differentiated by a complex step (Squire and Trapp, SIAM Review 40, 1998).
    """
    controls, count = flown.controls, len(layout.owners)
    splits = np.cumsum([len(each) for each in controls[:3]])
    moved = np.concatenate(controls[:3])[:, None] + 1j * _STEP * np.eye(splits[-1])
    schedule = layout.schedule(*np.split(moved, splits[:-1]))
    moves, later_rows = jax.tree.map(
        lambda each: np.pad(each.imag / _STEP, ((0, 0), (0, 3 * count))),
        (schedule, _of_schedule(layout, schedule)),
    )
    rates = _rates(layout, flown)
    gammas, parts, violations = _chained(layout, flown, moves, rates), [], []
    for waypoint, reading in zip(layout.nodes.posed, flown.readings, strict=True):
        arc, rows, motion = layout.arc_of(waypoint), reading.rows, reading.body[3:]
        assert rows.slopes is not None and rows.rates is not None
        by_time = rows.rates - rows.slopes[..., 0] @ motion
        parts.append(rows.slopes[..., 0] @ gammas[arc][waypoint.after] + by_time * moves.times[arc + 1])
        violations.append(
            _violation(waypoint, reading, by_time + rows.slopes[..., 0] @ rates[1, arc, :, None])
        )
    times, leads, sizes, across = np.split(np.vstack([*parts, later_rows]), splits, axis=1)
    dv = sizes[..., None] * controls.directions + across.reshape(-1, count, 3)
    return Slopes(times, leads, dv, functools.reduce(then, violations)[0])


def _neighbours(layout: Transcription) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of places in the schedule's times that must be in order: each cut-off, and the next ignition."""
    counted = np.flatnonzero(layout.ordered)
    earlier, later = (
        np.append(0, layout.departures[counted] + 1),
        np.append(layout.ignitions[counted], len(layout.firing)),
    )
    return (earlier[:-1], later[:-1]) if layout.at_burn else (earlier, later)


def _throttled(layout: Transcription) -> np.ndarray:
    """The arcs in windows."""
    firing = np.flatnonzero(layout.firing)
    return firing[layout.kinds[layout.owners[layout.segments[firing]]] == Kind.WINDOW]


def _of_schedule(layout: Transcription, schedule: Schedule) -> Array:
    """The rows after the goals, and the cost."""
    (earlier, later), arcs = _neighbours(layout), _throttled(layout)
    throttles = schedule.thrusts[arcs] / layout.limits[layout.segments[arcs], None]
    cost = xp.log(schedule.masses[:1] / schedule.masses[-1:])
    return xp.concatenate([schedule.times[later] - schedule.times[earlier], throttles, cost])


def _rates(layout: Transcription, flown: Flown) -> Float[np.ndarray, "2 arcs 6"]:
    """The state's rate at the start and at the end of each arc."""
    trajectory, ends = flown.trajectory, flown.arcs.states
    starts = np.concatenate([trajectory.x0[None], (ends + impulses(trajectory.as_flown(flown.arcs)))[:-1]])
    thrusts = jax.tree.map(lambda leaf: np.tile(leaf, 2), trajectory.thrusts)
    times = np.append(trajectory.times[:-1], trajectory.times[1:])
    rates = layout.propagator.rates_at(times, np.concatenate([starts, ends])[..., 0].T, thrusts=thrusts)
    return rates.T.reshape(2, -1, 6)


def _chained(
    layout: Transcription, flown: Flown, moves: Schedule, rates: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The derivative of the state at each arc's moving end, just before and just after its impulse."""
    (sizes, directions), trajectory, arcs = flown.controls[2:], flown.trajectory, flown.arcs
    thrusts, count = trajectory.thrusts, len(sizes)
    assert arcs.transitions is not None and arcs.sensitivities is not None and thrusts is not None
    columns = np.eye(4 * count, moves.times.shape[1], moves.times.shape[1] - 4 * count)
    by_size, by_turn = columns[:count], columns[count:].reshape(count, 3, -1)
    east = direction(thrusts.alpha + np.pi / 2, 0 * thrusts.alpha)
    north, flows = cross(direction(thrusts.alpha, thrusts.beta), east), thrusts.flow
    gamma, found = np.zeros((6, columns.shape[1])), []
    for arc, segment in enumerate(layout.segments):
        (begin, end), (by_alpha, by_beta, by_thrust, by_mass) = (
            moves.times[arc : arc + 2],
            arcs.sensitivities[arc].swapaxes(0, 1),
        )
        gamma = arcs.transitions[arc, ..., 0] @ (gamma - rates[0, arc, :, None] * begin)
        gamma += rates[1, arc, :, None] * end + by_thrust * moves.thrusts[arc]
        gamma += by_mass * (moves.masses[segment] + flows[arc] * begin)
        if layout.firing[arc]:
            turning = by_alpha / np.cos(thrusts.beta[arc]) * east[:, arc] + by_beta * north[:, arc]
            gamma += turning / sizes[segment] @ by_turn[segment]
        before = gamma
        if segment < count and layout.kinds[node := layout.owners[segment]] == Kind.IMPULSE:
            along = directions[segment, :, None]
            kick = along * by_size[segment] + (np.eye(3) - along * along.T) @ by_turn[segment]
            if axes := layout.axes[node]:
                body = trajectory.body(layout.propagator, axes.body, arc)
                x, dx = arcs.states[arc] - body[:6], (gamma - body[3:] * end)[..., None]
                kick = axes.matrix(x)[..., 0] @ kick + axes.turning(x, trajectory.dv[arc], dx)[..., 0]
            gamma = gamma + np.pad(kick, ((3, 0), (0, 0)))
        found.append((before, gamma))
    return found


def _violation(waypoint: Waypoint, reading: Reading, rate: np.ndarray) -> Array:
    goals, x = waypoint.goals, reading.state
    if isinstance(waypoint, NodeEvent):
        return goals.wrong_way(rate[0] / goals.scales[0] * length(x[:3]) / length(x[3:]))
    return goals.violation(x, reading.measured, np.full(1, np.inf), 0.0)
