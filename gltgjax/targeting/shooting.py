"""Single shooting: controls in, the miss and Γ = H Γx out. Samples are on the last axis."""

import functools
from dataclasses import field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from gltgjax.core.arrays import STATIC, record
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, for_all, maybe, xp
from gltgjax.core.checks import known
from gltgjax.core.linalg import apply, inner, length, matmul
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import dot
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.constraints import Constraints, Ending
from gltgjax.targeting.controls import Bounds, Controls, join, sizes_of, split
from gltgjax.targeting.multiple_shooting import Restarts, defects
from gltgjax.targeting.nodes import NodeEvent, Nodes, Waypoint
from gltgjax.targeting.problem import Problem
from gltgjax.trajectory.flight import (
    Arcs,
    Propagator,
    Rates,
    States,
    Trajectory,
    control_jacobians,
    fly,
    impulses,
)
from gltgjax.twobody.osculating import periapsis_radius

PerSample = Float[Array, " samples"]

_TIME_DIFFERENCE, _DV_DIFFERENCE = 3e-6, 1e-8  # of the time scale and of the speed
_CREEPING = 1e-3  # km/s; a slower flight is at rest, unless it would still cover its distance from the origin


class Start(NamedTuple):
    """What each sample has of its own: its state at a `time`, its bounds, and its force's deviations.

    `states` are a guess of those before each node's impulse, or NaN.
    """

    x0: States
    time: PerSample
    bounds: Bounds
    deviations: Deviations | None = None
    states: Float[Array, "nodes 6 samples"] | None = None

    @classmethod
    def of(cls, problem: Problem, nodes: Nodes) -> "Start":
        return cls(problem.x0[:, None], problem.start[None], nodes.bounds(problem.start[None]))


class Slack(NamedTuple):
    """Where rows lie within their ranges, in scaled units.

    Attributes:
        gap: From what is wanted. Unlike the residual, it is smooth.
        back, forward: How far each row may fall and rise. One that is on an end of its range has no room
            that way; one that is beyond it, or is no range, has none either way.
    """

    gap: Float[Array, "rows samples"]
    back: Float[Array, "rows samples"]
    forward: Float[Array, "rows samples"]


class Penalty(NamedTuple):
    """The `value` (km/s) of a `TieBreak` at some controls, its `gradient`, and its diagonal Hessian."""

    value: PerSample
    gradient: Controls
    weights: Controls


class TieBreak(NamedTuple):
    """A small price for straying from some `controls`: half the weighted sum of the squared changes.

    Added to the total delta-v, it makes a flat minimum a definite one, near those controls.
    """

    controls: Controls
    weights: Controls

    def at(self, controls: Controls) -> Penalty:
        change = controls - self.controls
        gradient = self.weights * change
        return Penalty(inner(gradient, change) / 2, gradient, self.weights + 0 * change)


class Point(NamedTuple):
    """Controls that have been flown, and the linear model about them.

    Attributes:
        residual, jacobian: The miss in scaled rows, and Γ = H Γx in the same rows.
        worst: The largest miss in tolerances.
        time_scales: The time (s) in which the motion changes much, at each burn and at the end.
        speed: The largest speed at a burn.
        status: Why the point cannot be used at all; `violation` is why it could not be the answer.
        values, state: All the rows; and the state about the target body at the end.
        arcs: The whole flight, if it is kept.
        dv: The inertial impulses, if the controls hold any in other axes.
        slack, restarts, penalty: None unless a row is a range, the flight is restarted, and ties are broken.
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
    dv: Float[Array, "nodes 3 samples"] | None = None
    slack: Slack | None = None
    restarts: Restarts | None = None
    penalty: Penalty | None = None

    @property
    def gap(self) -> Float[Array, "rows samples"]:
        """What Γ is the derivative of."""
        return self.residual if self.slack is None else self.slack.gap

    @property
    def impulses(self) -> Float[Array, "nodes 3 samples"]:
        return split(self.controls)[1] if self.dv is None else self.dv

    @property
    def total(self) -> PerSample:
        return sizes_of(self.controls).sum(axis=0)

    @property
    def cost(self) -> PerSample:
        """What the corrector lowers."""
        return self.total if self.penalty is None else self.total + self.penalty.value


class _Rows(NamedTuple):
    """Some rows of a flight, unscaled, and the `state` about their body that they were measured at."""

    values: Array
    gap: Array
    gamma: Array | None
    state: States
    status: Array
    violation: Array


@record
class Shooting:
    """The flights that `propagator` makes of some controls, measured against the rows of `nodes`.

    Attributes:
        stops, on_time: Those of the trajectory.
        timed: No time can move, so the forces at the nodes are not needed.
        keeps_arcs: Whether a point holds the whole flight.
        differenced: None if the propagator gives Φ. If not, the controls whose columns of Γ can be
            found by `differences`; `evaluate` leaves Γ at zero.
        ends_at_burn: The goals apply just after the last burn, and are about the body of its axes. Its
            columns of Γ are then those of H, and are not among the `differenced`.
        tie_break: Chooses among controls that cost the same.
        restarts: The nodes at which multiple shooting restarts the flight.
        first: The first node whose controls have columns in Γ.
    """

    propagator: Propagator
    nodes: Nodes
    stops: tuple[int, ...] | None = field(metadata=STATIC, default=None)
    timed: bool = field(metadata=STATIC, default=False)
    keeps_arcs: bool = field(metadata=STATIC, default=False)
    differenced: tuple[int, ...] | None = field(metadata=STATIC, default=None)
    restarts: tuple[int, ...] = field(metadata=STATIC, default=())
    first: int = field(metadata=STATIC, default=0)
    on_time: bool = field(metadata=STATIC, default=False)
    ends_at_burn: bool = field(metadata=STATIC, default=False)
    tie_break: TieBreak | None = None

    @property
    def goals(self) -> Constraints:
        return self.nodes.goals

    def equations(self) -> Array | int:
        """The number of rows that are not ranges."""
        if not self.nodes.ranged:
            return sum(len(each.goals.index) for each in self.nodes.posed)
        return xp.sum(xp.equal(*self.nodes.limits()))

    def row_units(self, bounds: Bounds) -> Float[Array, "rows samples"]:
        """What each row is divided by: its natural size, or its tolerance if not all can be met."""
        scales, tolerances = self.nodes.column("scales"), self.nodes.column("tolerances")
        return xp.where(self.equations() > bounds.freedoms, tolerances / xp.min(tolerances / scales), scales)

    def scaled_tolerances(self, bounds: Bounds) -> Float[Array, "rows samples"]:
        return self.nodes.column("tolerances") / self.row_units(bounds)

    def blank(self, controls: Controls) -> Point:
        """A point of the form that `evaluate` gives, which has not been flown."""
        (size, count), rows = controls.shape, len(self.nodes.column("index"))
        arcs = size // 4 + 1

        def zeros(*shape: int, dtype: Any = float) -> Array:
            return xp.zeros((*shape, count), dtype)

        flight = Arcs(zeros(arcs, 6), zeros(arcs), zeros(arcs, dtype=np.int32), zeros(arcs, 6, 6))
        restarts = Restarts(zeros(arcs - 1, 6) + xp.nan, zeros(arcs - 1, 6, size)) if self.restarts else None
        return Point(
            controls=controls,
            residual=zeros(rows),
            jacobian=zeros(rows, size),
            worst=zeros() + xp.inf,
            time_scales=zeros(arcs),
            speed=zeros(),
            status=zeros(dtype=np.int32),
            violation=zeros(dtype=np.int32),
            values=zeros(rows),
            state=zeros(6),
            lowest=zeros(),
            arcs=flight if self.keeps_arcs else None,
            dv=None if self.nodes.axes is None else zeros(arcs - 1, 3),
            slack=Slack(*[zeros(rows)] * 3) if self.nodes.ranged else None,
            restarts=restarts,
            penalty=self.tie_break and self.tie_break.at(controls),
        )

    def trajectory(self, start: Start, controls: Controls) -> Trajectory:
        times, dv = split(controls)
        times = xp.concatenate(
            [for_all(start.time[None], times.shape[1]), times[:-1], self.end_time(controls)[None]]
        )
        axes, on_time = self.nodes.axes, self.on_time
        return Trajectory(start.x0, times, dv, self.stops, start.deviations, axes=axes, on_time=on_time)

    def end_time(self, controls: Controls) -> PerSample:
        times = split(controls)[0]
        return xp.where(self.goals.ending == Ending.BURN, times[-2], times[-1])

    def evaluate(self, start: Start, controls: Controls, base: Point | None = None) -> Point:
        """Fly `controls`. Multiple shooting predicts its restarts from the point `base`."""
        nodes, units, stated = self.nodes, self.row_units(start.bounds), self.trajectory(start, controls)
        used, gaps, broken_by, restarts = np.isin(np.arange(len(stated.dv)), self.restarts), None, 0.0, None
        if base is not None and base.restarts is not None:
            guess = xp.nan if start.states is None else xp.where(used[:, None, None], start.states, xp.nan)
            stated = stated._replace(restarts=base.restarts.after(controls - base.controls, guess))
        arcs = fly(stated, self.propagator)
        if stated.restarts is not None:
            gaps, broken_by = defects(arcs.states[:-1], stated.restarts)
        trajectory, posed = stated.as_flown(arcs), nodes.posed
        needs_rates = not self.timed and (self.differenced is None or self.goals.catalogue.has_orbit)
        rates = self.propagator.rates(trajectory, arcs.states) if needs_rates else None
        gammas = (
            control_jacobians(stated, self.propagator, arcs, rates, gaps)
            if self.differenced is None
            else None
        )
        if gammas is not None and gaps is not None:
            onward = xp.where(xp.isnan(stated.restarts), arcs.states[:-1], stated.restarts) + gaps
            restarts = Restarts.of(used, onward, [before for before, _ in gammas[:-1]], rates)
        parts = [self._rows(each, trajectory, arcs, rates, gammas, start.bounds) for each in posed]

        gap, tolerances = xp.concatenate([part.gap for part in parts]), nodes.column("tolerances")
        difference, slack = (
            _within_ranges(gap, nodes.limits(), tolerances, units) if nodes.ranged else (gap, None)
        )
        jacobian = xp.zeros((len(gap), *controls.shape))
        if gammas is not None:
            jacobian = xp.concatenate(for_all([part.gamma for part in parts], gap.shape[1])) / units[:, None]
        if self.first:
            later = np.arange(len(used)) >= self.first
            jacobian = jacobian * join(np.append(later, True), later[:, None].repeat(3, axis=1))[:, None]
        # A flight that is less accurate than asked for still shows the way.
        coarse = arcs.failure == Status.OVER_TOLERANCE
        broken = first_failure((~xp.isfinite(jacobian.sum(axis=(0, 1)) + gap.sum(axis=0)), Status.NOT_FINITE))
        statuses = [xp.where(coarse, Status.OK, arcs.failure), *(part.status for part in parts), broken]
        violations = [first_failure((coarse, Status.OVER_TOLERANCE)), *(part.violation for part in parts)]
        about = {each.node: part.state for each, part in zip(posed, parts, strict=True)}
        return Point(
            controls,
            difference / units,
            jacobian,
            xp.maximum(xp.abs(difference / tolerances).max(axis=0), broken_by),
            *_scales(*detach((trajectory, arcs.states, about, rates))),
            status=functools.reduce(then, statuses),
            violation=functools.reduce(then, violations),
            values=xp.concatenate([part.values for part in parts]),
            state=parts[-1].state,
            lowest=arcs.lowest.min(axis=0),
            arcs=arcs._replace(dv=None) if self.keeps_arcs else None,
            dv=None if nodes.axes is None else trajectory.dv,
            slack=slack,
            restarts=restarts,
            penalty=self.tie_break and self.tie_break.at(controls),
        )

    def differences(self, start: Start, point: Point) -> Array:
        """Γ by forward differences. On a fixed mesh the flight is smooth, so they keep about six digits."""
        assert self.differenced is not None
        (size, count), columns = point.controls.shape, np.array(self.differenced, int)
        by_last = self._by_last_burn(start, point) if self.ends_at_burn else np.zeros((1, size, 1))
        if not len(columns):
            return by_last + 0 * point.jacobian
        dv = split(point.controls)[1]
        steps = join(_TIME_DIFFERENCE * point.time_scales, _DV_DIFFERENCE * point.speed + xp.zeros_like(dv))
        chosen = np.eye(size)[:, columns, None]
        moved = point.controls[:, None] + chosen * steps[:, None]
        steps = (moved - point.controls[:, None]).sum(axis=0)  # as rounded
        copies = jax.tree.map(
            lambda leaf: leaf if leaf.shape[-1] == 1 else xp.tile(leaf, len(columns)), start
        )
        gaps = self.gaps(copies, moved.reshape(size, -1)).reshape(-1, len(columns), count)
        return by_last + matmul((gaps - point.gap[:, None]) / steps, xp.swapaxes(chosen, 0, 1))

    def relative(self, waypoint: Waypoint, trajectory: Trajectory, arcs: Arcs) -> tuple[States, Array]:
        """The state about its body at a waypoint of a trajectory as flown, and the motion of that body."""
        body, x = (
            trajectory.body(self.propagator, waypoint.goals.body, waypoint.node),
            arcs.states[waypoint.node],
        )
        return (x + impulses(trajectory)[waypoint.node] if waypoint.after else x) - body[:6], body

    def _by_last_burn(self, start: Start, point: Point) -> Array:
        """Γ with only the columns of a burn at the very end, which changes just the velocity there."""
        goals, axes = self.goals, self.nodes.axes and self.nodes.axes.each[-1]
        measured = goals.catalogue.measure(self.end_time(point.controls), point.state, True)
        slopes = xp.asarray(goals.straightened(goals.pick(measured)).slopes)[:, 3:]
        if axes:
            slopes = matmul(slopes, axes.matrix(point.state - xp.pad(point.impulses[-1], ((3, 0), (0, 0)))))
        padding = (len(point.residual) - len(slopes), 0), (len(point.controls) - 3, 0), (0, 0)
        return xp.pad(slopes, padding) / self.row_units(start.bounds)[:, None]

    def gaps(self, start: Start, controls: Controls) -> Array:
        """The `gap` of the point that `evaluate` would give, with none of the rest."""
        arcs = fly(stated := self.trajectory(start, controls), self.propagator)
        flown = stated.as_flown(arcs), arcs, None, None, start.bounds
        return xp.concatenate([self._rows(each, *flown).gap for each in self.nodes.posed]) / self.row_units(
            start.bounds
        )

    def _rows(
        self,
        waypoint: Waypoint,
        trajectory: Trajectory,
        arcs: Arcs,
        rates: Rates | None,
        gammas: Any,
        bounds: Bounds,
    ) -> _Rows:
        """The rows of one waypoint, with Γ = H Γx if there are `gammas`."""
        goals, node, last = waypoint.goals, waypoint.node, len(trajectory.dv)
        (state, body), time = self.relative(waypoint, trajectory, arcs), trajectory.times[node + 1]
        if goals.expansion is not None:
            rows, violation = goals.expansion.at(time, state, goals.index), arcs.failure
        else:
            measured = goals.catalogue.measure(time, state, gammas is not None)
            heights: tuple[Array, Array] = np.inf, 0.0
            if node == last:
                heights = arcs.lowest.min(axis=0), _dip(arcs, rates, bounds, goals)
            rows, violation = goals.pick(measured), goals.violation(state, measured, *heights)
        values, rows = rows.values, goals.straightened(rows)
        gamma = None if gammas is None else matmul(rows.slopes, gammas[node][waypoint.after])
        if gamma is not None and trajectory.restarts is not None:
            gamma, rows = gamma[:, :-1], rows._replace(values=rows.values + gamma[:, -1])
        if gamma is not None and rates is not None:
            rate = apply(rows.slopes, rates[waypoint.after][node] - body[3:]) + rows.rates
            if isinstance(waypoint, NodeEvent):
                turning = rate[0] / goals.scales[0] * length(state[:3]) / length(state[3:])
                violation = then(violation, goals.wrong_way(turning))
            # A free end has its own column; one at the last burn moves with that burn.
            ending = goals.ending
            column = (
                node if node < last else xp.where(ending == Ending.FIXED, -1, last - (ending == Ending.BURN))
            )
            gamma = gamma + rate[:, None] * (np.arange(4 * last + 1)[:, None] == column)
        return _Rows(values, goals.gap(rows.values, True), gamma, state, goals.undefined(rows), violation)


def is_timed(problem: Problem) -> bool:
    """Whether it is known that no time of a problem can move."""
    windows = known(problem.windows)
    free = any(target.free_end for target in problem.targets)
    return windows is not None and not np.ptp(windows, axis=1).any() and not free


def _dip(arcs: Arcs, rates: Rates | None, bounds: Bounds, goals: Constraints) -> Array | float:
    """How far (km) the coast from the last active burn to an entry sinks below both of its ends.

    Heights are above any body, so a coast that begins by sinking towards a moon counts from its periapsis.
    """
    if rates is None or not maybe(goals.ending == Ending.ENTRY):
        return 0.0
    numbers = np.arange(len(arcs.lowest))[:, None]
    last = xp.where(bounds.active, numbers[:-1], 0).max(axis=0)
    sunk = xp.where(numbers > last, arcs.lowest, xp.inf).min(axis=0)
    heights = _over_a_moon(*detach((arcs.states, rates, goals.catalogue.radius)))
    ends = xp.minimum(xp.where(numbers == last, heights, xp.inf).min(axis=0), rates.heights[-1])
    return xp.where(xp.isfinite(sunk), ends - sunk, 0.0)


def _over_a_moon(states: Array, rates: Rates, planet: Array) -> Array:
    """The height of each node, or that of the periapsis after it if it sinks towards a moon.

    The centre is taken for one if it is under half the radius of the `planet`.
    """
    distance = length(states[:, :3], 1)
    surface = distance - rates.heights
    if not maybe(small := (surface > 0) & (surface < planet / 2)):
        return rates.heights
    r, v = (xp.swapaxes(each[:, :3], 0, 1) for each in xp.broadcast_arrays(states, rates.after))
    lowest = periapsis_radius(xp.concatenate([r, v]), length(rates.before[:, 3:], 1) * distance**2) - surface
    return xp.where(small & (dot(r, v) < 0) & (lowest > 0), lowest, rates.heights)


def _within_ranges(gap: Array, limits: Array, tolerances: Array, units: Array) -> tuple[Array, Slack]:
    """How far each row is from the end of its range that it is on or beyond, if any; and the slack."""
    back, forward, on = gap - limits[0], limits[1] - gap, tolerances / 2
    difference = xp.where(back <= on, back, xp.where(forward <= on, -forward, 0.0))
    within = (limits[1] > limits[0]) & (xp.abs(difference) <= on)
    rooms = (xp.where(within & (room > on), room, 0.0) / units for room in detach((back, forward)))
    return difference, Slack(gap / units, *rooms)


def _scales(
    trajectory: Trajectory, states: Array, about: dict[int, States], rates: Rates | None
) -> tuple[Array, PerSample]:
    """A point's `time_scales` and `speed`. Some nodes have their states `about` a body.

    A flight from rest, as in a rotating frame, takes them from its duration and its burns instead.
    """
    states = xp.stack([about.get(node, x) for node, x in enumerate(states)])
    r, v = length(states[:, :3], 1), length(states[:, 3:], 1)
    if rates is not None:
        v = xp.maximum(v, xp.sqrt(r * length(rates.before[:, 3:], 1)))
    speed, duration = v[:-1].max(axis=0), trajectory.times[-1] - trajectory.times[0]
    creeping = xp.minimum(_CREEPING, xp.where(r.any(axis=0), r.max(axis=0) / duration, xp.inf))
    speed = xp.where(speed < creeping, creeping + length(trajectory.dv, 1).sum(axis=0), speed)
    return xp.where(r > 0, r / xp.maximum(v, creeping), duration), speed
