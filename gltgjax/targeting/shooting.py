"""Single shooting: controls in, the miss and Γ = H Γx out. Samples are on the last axis."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, for_all, on_host, xp
from gltgjax.core.checks import known
from gltgjax.core.linalg import apply, length, matmul
from gltgjax.core.status import Status, first_failure, then
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.constraints import Constraints, Ending, Measured
from gltgjax.targeting.controls import Bounds, Controls, join, sizes_of, split, with_end
from gltgjax.targeting.problem import Problem
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, States, Trajectory, control_jacobian, fly

PerSample = Float[Array, " samples"]

_TIME_DIFFERENCE, _DV_DIFFERENCE = 3e-6, 1e-8  # of the time scale and of the speed


class Start(NamedTuple):
    """What each sample has of its own: its state at a `time`, its bounds, and its force's deviations."""

    x0: States
    time: PerSample
    bounds: Bounds
    deviations: Deviations | None = None

    @classmethod
    def of(cls, problem: Problem, goals: Constraints) -> "Start":
        time = problem.start[None]
        return cls(
            problem.x0[:, None],
            time,
            Bounds.of(time, problem.windows, problem.magnitudes, problem.active, goals),
        )


class Point(NamedTuple):
    """Controls that have been flown, and the linear model about them.

    Attributes:
        residual, jacobian: The miss in scaled rows, and Γ = H Γx in the same rows.
        worst: The largest miss in tolerances.
        time_scales: The time (s) in which the motion changes much, at each burn and at the end.
        speed: The largest speed at a burn.
        status: Why the point cannot be used at all; `violation` is why it could not be the answer.
        values, state: The target's rows, and the state about the target body, at the end.
        arcs: The whole flight, if it is kept.
    """

    controls: Controls
    residual: Float[Array, "rows samples"]
    jacobian: Float[Array, "rows controls samples"]
    worst: PerSample
    time_scales: Float[Array, "burns+1 samples"]
    speed: PerSample
    status: Int[Array, " samples"]
    violation: Int[Array, " samples"]
    values: Float[Array, "rows samples"]
    state: States
    lowest: PerSample
    arcs: Arcs | None

    @property
    def total(self) -> PerSample:
        return sizes_of(self.controls).sum(axis=0)


class Expansion(NamedTuple):
    """A target's rows to first order about a `state` at a `time`."""

    time: Array
    state: States
    rows: Measured

    def at(self, t: Array, x: States) -> Measured:
        assert self.rows.slopes is not None
        change = apply(self.rows.slopes, x - self.state) + self.rows.rates * (t - self.time)
        return self.rows._replace(values=self.rows.values + change)


class Shooting(eqx.Module):
    """The flights that `propagator` makes of some controls, measured against `goals`.

    Attributes:
        stops: Those of the trajectory.
        expansion: Stands for the goals on a linear model.
        timed: No time can move, so the forces at the nodes are not needed.
        keeps_arcs: Whether a point holds the whole flight.
        differenced: None if the propagator gives Φ. If not, the controls whose columns of Γ can be
            found by `differences`; `evaluate` leaves Γ at zero.
    """

    propagator: Propagator
    goals: Constraints
    stops: Int[Array, " burns+2"] | None = None
    expansion: Expansion | None = None
    timed: bool = eqx.field(static=True, default=False)
    keeps_arcs: bool = eqx.field(static=True, default=False)
    differenced: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def row_units(self, bounds: Bounds) -> Float[Array, "rows samples"]:
        """What each row is divided by: its natural size, or its tolerance if not all can be met."""
        scales, tolerances = self.goals.scales, self.goals.tolerances
        return xp.where(len(scales) > bounds.freedoms, tolerances / xp.min(tolerances / scales), scales)

    def trajectory(self, start: Start, controls: Controls) -> Trajectory:
        times, dv = split(controls)
        times = xp.concatenate(
            [for_all(start.time[None], times.shape[1]), times[:-1], self.end_time(controls)[None]]
        )
        return Trajectory(start.x0, times, dv, self.stops, start.deviations)

    def end_time(self, controls: Controls) -> PerSample:
        times = split(controls)[0]
        return xp.where(self.goals.ending == Ending.BURN, times[-2], times[-1])

    def evaluate(self, start: Start, controls: Controls) -> Point:
        """Fly `controls`."""
        goals, units, trajectory = self.goals, self.row_units(start.bounds), self.trajectory(start, controls)
        arcs, end = fly(trajectory, self.propagator), trajectory.times[-1]
        body = self.propagator.body(goals.body, end)
        state, lowest = arcs.states[-1] - body[:6], arcs.lowest.min(axis=0)
        needs_rates = not self.timed and (self.differenced is None or goals.catalogue.has_orbit)
        rates = self.propagator.rates(trajectory, arcs.states) if needs_rates else None
        if self.expansion is None:
            measured = goals.catalogue.measure(end, state, self.differenced is None)
            violation = goals.violation(state, measured, lowest, _dip(arcs, rates, start.bounds))
            rows = goals.pick(measured)
        else:
            rows, violation = self.expansion.at(end, state), arcs.failure

        difference = goals.difference(rows.values)
        jacobian = xp.zeros((len(difference), *controls.shape))
        if self.differenced is None:
            jacobian = jacobian + self._gamma(arcs, rates, body, rows) / units[:, None]
        # A flight that is less accurate than asked for still shows the way.
        coarse = arcs.failure == Status.OVER_TOLERANCE
        broken = ~xp.isfinite(jacobian.sum(axis=(0, 1)) + difference.sum(axis=0))
        status = then(xp.where(coarse, Status.OK, arcs.failure), goals.undefined(rows))
        time_scales, speed = _scales(*detach((arcs.states, state, rates)))
        return Point(
            controls=controls,
            residual=difference / units,
            jacobian=jacobian,
            worst=xp.abs(difference / goals.tolerances).max(axis=0),
            time_scales=time_scales,
            speed=speed,
            status=then(status, first_failure((broken, Status.NOT_FINITE))),
            violation=then(first_failure((coarse, Status.OVER_TOLERANCE)), violation),
            values=rows.values,
            state=state,
            lowest=lowest,
            arcs=arcs if self.keeps_arcs else None,
        )

    def differences(self, start: Start, point: Point) -> Array:
        """Γ by forward differences. On a fixed mesh the flight is smooth, so they keep about six digits."""
        assert self.differenced is not None
        (size, count), columns = point.controls.shape, np.array(self.differenced)
        # A burn at the very end changes only the velocity there, so its columns are those of H.
        by_last = np.zeros((1, size, 1))
        if on_host() and self.goals.ending == Ending.BURN:
            measured = self.goals.catalogue.measure(self.end_time(point.controls), point.state, True)
            slopes = np.asarray(self.goals.pick(measured).slopes) / self.row_units(start.bounds)[:, None]
            by_last, columns = np.pad(slopes[:, 3:], ((0, 0), (size - 3, 0), (0, 0))), columns[:-3]
            if not len(columns):
                return by_last
        dv = split(point.controls)[1]
        steps = join(_TIME_DIFFERENCE * point.time_scales, _DV_DIFFERENCE * point.speed + xp.zeros_like(dv))
        chosen = np.eye(size)[:, columns, None]
        moved = point.controls[:, None] + chosen * steps[:, None]
        steps = (moved - point.controls[:, None]).sum(axis=0)  # as rounded
        copies = jax.tree.map(
            lambda leaf: leaf if leaf.shape[-1] == 1 else xp.tile(leaf, len(columns)), start
        )
        residuals = self.evaluate(copies, moved.reshape(size, -1)).residual.reshape(-1, len(columns), count)
        return by_last + matmul((residuals - point.residual[:, None]) / steps, xp.swapaxes(chosen, 0, 1))

    def _gamma(self, arcs: Arcs, rates: Rates | None, body: Array, rows: Measured) -> Array:
        """Γ = H Γx. A free end has its own column; one at the last burn moves with that burn."""
        assert arcs.transitions is not None and rows.slopes is not None
        by_time, by_dv = (matmul(rows.slopes, part) for part in control_jacobian(arcs.transitions, rates))
        by_end = 0.0 if rates is None else apply(rows.slopes, rates.before[-1] - body[3:]) + rows.rates
        burns, ending = by_time.shape[1], self.goals.ending
        column = xp.where(ending == Ending.FIXED, -1, burns - (ending == Ending.BURN))
        by_time = xp.swapaxes(with_end(xp.swapaxes(by_time, 0, 1), 0.0), 0, 1)
        by_time = by_time + (np.arange(burns + 1)[:, None] == column) * (by_end + 0 * by_time[:, 0])[:, None]
        return xp.concatenate(for_all((by_time, by_dv), by_time.shape[-1]), axis=1)


def is_timed(problem: Problem) -> bool:
    """Whether it is known that no time of a problem can move."""
    windows = known(problem.windows)
    return windows is not None and not np.ptp(windows, axis=1).any() and not problem.target.free_end


def _dip(arcs: Arcs, rates: Rates | None, bounds: Bounds) -> Array | float:
    """How far (km) the coast after the last active burn sinks below both of its ends."""
    if rates is None:
        return 0.0
    numbers = np.arange(len(arcs.lowest))[:, None]
    last = xp.where(bounds.active, numbers[:-1], 0).max(axis=0)
    sunk = xp.where(numbers > last, arcs.lowest, xp.inf).min(axis=0)
    ends = xp.where((numbers == last) | (numbers == numbers[-1]), rates.heights, xp.inf).min(axis=0)
    return xp.where(xp.isfinite(sunk), ends - sunk, 0.0)


def _scales(states: Array, end: States, rates: Rates | None) -> tuple[Array, PerSample]:
    """A point's `time_scales` and `speed`."""
    states = xp.concatenate([states[:-1], end[None]])
    r, v = length(states[:, :3], 1), length(states[:, 3:], 1)
    if rates is None:
        return r / v, xp.where(v[:-1].any(axis=0), v[:-1].max(axis=0), v[-1])
    v = xp.maximum(v, xp.sqrt(r * length(rates.before[:, 3:], 1)))
    return r / v, v[:-1].max(axis=0)
