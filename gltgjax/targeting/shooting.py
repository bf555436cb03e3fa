"""Single or multiple shooting: controls in, the miss and Γ = H Γx out. Samples are on the last axis."""

import functools
from dataclasses import field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from gltgjax.core.arrays import STATIC, record
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, for_all, maybe, scan, xp
from gltgjax.core.checks import known
from gltgjax.core.linalg import apply, inner, length, matmul
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import dot
from gltgjax.goals.constraints import Constraints, Ending
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.controls import Bounds, Controls, join, sizes_of, split
from gltgjax.targeting.multiple_shooting import Restarts, defects
from gltgjax.targeting.nodes import NodeEvent, Nodes, Waypoint
from gltgjax.targeting.problem import Problem
from gltgjax.trajectory.axes import Axes
from gltgjax.trajectory.flight import (
    Arcs,
    Propagator,
    Rates,
    States,
    Trajectory,
    fly,
    impulses,
)
from gltgjax.trajectory.jacobian import Moves, control_jacobians
from gltgjax.trajectory.steering import Steering
from gltgjax.twobody.osculating import periapsis_radius

PerSample = Float[Array, " samples"]

_TIME_DIFFERENCE, _DV_DIFFERENCE = 3e-6, 1e-8  # of the time scale and of the speed
_UNTIL_JOINED = 1e3  # after a restart of multiple shooting, tolerances are this many times wider
_CREEPING = 1e-3  # km/s; a slower flight is at rest, unless it would still cover its distance from the origin


class SampleStart(NamedTuple):
    """The inputs of a solve that differ by sample: the state `x0` at a `time`, the bounds and the force.

    Attributes:
        deviations: How the sample's force differs from the propagator's.
        states: For multiple shooting, a guess of the state before each node's impulse, or NaN.
        steering: If given, the spacecraft has a mass, and its burns may be thrust arcs.
    """

    x0: States
    time: PerSample
    bounds: Bounds
    deviations: Deviations | None = None
    states: Float[Array, "nodes 6 samples"] | None = None
    steering: Steering | None = None

    @classmethod
    def of(cls, problem: Problem, nodes: Nodes) -> "SampleStart":
        time = problem.start[None]
        return cls(problem.x0[:, None], time, nodes.bounds(time), steering=problem.steering)


class Slack(NamedTuple):
    """Where rows lie within their ranges, in scaled units.

    Attributes:
        raw_residual: Achieved minus wanted. It is smooth, whereas a point's residual is zero within a range.
        back, forward: How far each row may fall and rise. One that is on an end of its range has no room
            that way; one that is beyond it, or is no range, has none either way.
    """

    raw_residual: Float[Array, "rows samples"]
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
    """One evaluation of the shooting problem: some controls, their miss, and its Jacobian.

    Attributes:
        residual, jacobian: The miss in scaled rows, and Γ = H Γx in the same rows.
        largest_miss: The largest miss in tolerances.
        time_scales: The time scale r/v (s) at each burn and at the end.
        speed: The largest speed at a burn.
        status: Not OK if the flight failed, so that the point cannot be used at all.
        violation: Not OK if the point is usable but cannot be the answer, as when it passes through a
            body.
        values: The achieved value of every row.
        state: The state about the target body at the end.
        arcs: The whole flight, if it is kept.
        dv: The inertial impulses, if the controls hold any in other axes.
        slack: The room within each range; None if no row is a range.
        restarts: The states of multiple shooting; None with single shooting.
        penalty: That of the `TieBreak`; None without one.
    """

    controls: Controls
    residual: Float[Array, "rows samples"]
    jacobian: Float[Array, "rows controls samples"]
    largest_miss: PerSample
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
    def raw_residual(self) -> Float[Array, "rows samples"]:
        """Achieved minus wanted, even within a range. Γ is its derivative."""
        return self.residual if self.slack is None else self.slack.raw_residual

    @property
    def impulses(self) -> Float[Array, "nodes 3 samples"]:
        return split(self.controls)[1] if self.dv is None else self.dv

    @property
    def total(self) -> PerSample:
        return sizes_of(self.controls).sum(axis=0)

    @property
    def cost(self) -> PerSample:
        """What the corrector minimises: the total delta-v, plus any penalty."""
        return self.total if self.penalty is None else self.total + self.penalty.value


class _Rows(NamedTuple):
    """Some rows of a flight, unscaled, and the `state` about their body that they were measured at."""

    values: Array
    residual: Array
    gamma: Array | None
    state: States
    status: Array
    violation: Array


@record
class Shooting:
    """Maps controls to residuals: it flies them by `propagator`, and measures the rows of `nodes`.

    Attributes:
        stops, on_time: As in a `Trajectory`.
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
            return sum(len(waypoint.goals.index) for waypoint in self.nodes.constrained)
        return xp.sum(xp.equal(*self.nodes.limits()))

    def row_units(self, bounds: Bounds) -> Float[Array, "rows samples"]:
        """The scale of each row: its natural size or, if there are too many rows, its tolerance."""
        scales, tolerances = self.nodes.column("scales"), self.nodes.column("tolerances")
        return xp.where(self.equations() > bounds.freedoms, tolerances / xp.min(tolerances / scales), scales)

    def scaled_tolerances(self, bounds: Bounds) -> Float[Array, "rows samples"]:
        return self.tolerances() / self.row_units(bounds)

    def tolerances(self) -> Float[Array, "rows 1"]:
        """The tolerance of each row. It is wider after a restart, whose rounding errors are magnified."""
        first = min(self.restarts, default=np.inf)
        return xp.concatenate(
            [
                waypoint.goals.tolerances * (_UNTIL_JOINED if waypoint.node + waypoint.after > first else 1.0)
                for waypoint in self.nodes.constrained
            ]
        )

    def blank(self, start: SampleStart, controls: Controls) -> Point:
        """A placeholder `Point` with the shapes that `evaluate` returns, to start a loop with."""
        (size, count), rows = controls.shape, len(self.nodes.column("index"))
        arcs = size // 4 + 1

        def zeros(*shape: int, dtype: Any = float) -> Array:
            return xp.zeros((*shape, count), dtype)

        flown = len(start.steering.layout.firing) if start.steering else arcs
        flight = Arcs(zeros(flown, 6), zeros(flown), zeros(flown, dtype=np.int32), zeros(flown, 6, 6))
        restarts = Restarts(zeros(arcs - 1, 6) + xp.nan, zeros(arcs - 1, 6, size)) if self.restarts else None
        return Point(
            controls=controls,
            residual=zeros(rows),
            jacobian=zeros(rows, size),
            largest_miss=zeros() + xp.inf,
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

    def trajectory(self, start: SampleStart, controls: Controls) -> Trajectory:
        times, dv = split(controls)
        if start.steering:
            flight = start.steering.trajectory(
                start.x0, start.time, times, dv, self.goals.ending == Ending.BURN
            )
            return flight._replace(stops=self.stops, deviations=start.deviations, on_time=self.on_time)
        times = xp.concatenate(
            [for_all(start.time[None], times.shape[1]), times[:-1], self.end_time(controls)[None]]
        )
        axes, on_time = self.nodes.axes, self.on_time
        return Trajectory(start.x0, times, dv, self.stops, start.deviations, axes=axes, on_time=on_time)

    def moves(self, start: SampleStart, controls: Controls) -> Moves:
        """The derivatives of the trajectory by the controls. An end at the last burn moves with that burn."""
        moves, ending = Moves.of_impulses(len(controls) // 4), self.goals.ending
        if start.steering:
            copies = _tiled(start, len(controls))
            moves = Moves.of(functools.partial(self.trajectory, copies), controls)
        end = xp.where(ending == Ending.BURN, moves.times[-2], (ending != Ending.FIXED) * moves.times[-1])
        return moves._replace(times=xp.concatenate([moves.times[:-1], end[None]]))

    def impulses(self, controls: Controls, flown: Trajectory, arcs: Arcs) -> Float[Array, "nodes 3 samples"]:
        """The burns of some `controls` as inertial vectors.

        A thrust arc's is turned by the axes at its node.
        """
        if flown.arrivals is None:
            return flown.dv

        def inertial(dv: Array, arc: int, axes: Axes | None) -> Array:
            if axes is None:
                return dv
            return apply(axes.matrix(arcs.states[arc] - flown.body(self.propagator, axes.body, arc)[:6]), dv)

        dv, axes = split(controls)[1], self.nodes.axes
        by_node = map(inertial, dv, flown.arrivals, axes.each if axes else [None] * len(dv))
        return xp.stack(xp.broadcast_arrays(*by_node))

    def end_time(self, controls: Controls) -> PerSample:
        times = split(controls)[0]
        return xp.where(self.goals.ending == Ending.BURN, times[-2], times[-1])

    def evaluate(self, start: SampleStart, controls: Controls, base: Point | None = None) -> Point:
        """Fly `controls` from `start` and measure them.

        Multiple shooting predicts its restarts from `base`.
        """
        nodes, units, stated = self.nodes, self.row_units(start.bounds), self.trajectory(start, controls)
        used, gaps, broken_by, restarts = np.isin(np.arange(len(stated.dv)), self.restarts), None, 0.0, None
        if base is not None and base.restarts is not None:
            stated = stated._replace(restarts=self._restarted(start, controls, base, used))
        arcs = fly(stated, self.propagator)
        if stated.restarts is not None:
            gaps, broken_by = defects(arcs.states[:-1], stated.restarts)
        trajectory, constrained = stated.as_flown(arcs), nodes.constrained
        needs_rates = not self.timed and (self.differenced is None or self.goals.goal_functions.has_orbit)
        rates = self.propagator.rates(trajectory, arcs.states) if needs_rates else None
        moves = gammas = None
        if self.differenced is None:
            moves = self.moves(start, controls)
            gammas = control_jacobians(stated, self.propagator, arcs, rates, moves, gaps)
        if gammas is not None and gaps is not None:
            onward = xp.where(xp.isnan(stated.restarts), arcs.states[:-1], stated.restarts) + gaps
            restarts = Restarts.of(used, onward, [before for before, _ in gammas[:-1]])
        parts = [
            self._rows(waypoint, trajectory, arcs, rates, start.bounds, gammas, moves)
            for waypoint in constrained
        ]

        residual, tolerances = xp.concatenate([part.residual for part in parts]), self.tolerances()
        difference, slack = (
            _within_ranges(residual, nodes.limits(), tolerances, units) if nodes.ranged else (residual, None)
        )
        jacobian = xp.zeros((len(residual), *controls.shape))
        if gammas is not None:
            jacobian = (
                xp.concatenate(for_all([part.gamma for part in parts], residual.shape[1])) / units[:, None]
            )
        if self.first:
            later = np.arange(len(used)) >= self.first
            jacobian = jacobian * join(np.append(later, True), later[:, None].repeat(3, axis=1))[:, None]
        # A flight that is less accurate than asked for still shows the way.
        coarse = arcs.failure == Status.OVER_TOLERANCE
        broken = first_failure(
            (~xp.isfinite(jacobian.sum(axis=(0, 1)) + residual.sum(axis=0)), Status.NOT_FINITE)
        )
        statuses = [xp.where(coarse, Status.OK, arcs.failure), *(part.status for part in parts), broken]
        violations = [first_failure((coarse, Status.OVER_TOLERANCE)), *(part.violation for part in parts)]
        about = {waypoint.node: part.state for waypoint, part in zip(constrained, parts, strict=True)}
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
            arcs=arcs._replace(dv=None, by_firing=None) if self.keeps_arcs else None,
            dv=None if nodes.axes is None else self.impulses(controls, trajectory, arcs),
            slack=slack,
            restarts=restarts,
            penalty=self.tie_break and self.tie_break.at(controls),
        )

    def differences(self, start: SampleStart, point: Point) -> Array:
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
        gaps = self.gaps(_tiled(start, len(columns)), moved.reshape(size, -1)).reshape(
            -1, len(columns), count
        )
        return by_last + matmul((gaps - point.raw_residual[:, None]) / steps, xp.swapaxes(chosen, 0, 1))

    def relative(self, waypoint: Waypoint, trajectory: Trajectory, arcs: Arcs) -> tuple[States, Array]:
        """The state at a `waypoint` relative to its body, and that body's motion.

        Impulses must be inertial.
        """
        arc = trajectory.arc_of(waypoint.node, waypoint.after)
        body, x = trajectory.body(self.propagator, waypoint.goals.body, arc), arcs.states[arc]
        return (x + impulses(trajectory)[arc] if waypoint.after else x) - body[:6], body

    def _restarted(self, start: SampleStart, controls: Controls, base: Point, used: np.ndarray) -> Array:
        """The states that the `base` predicts at the `used` nodes. Each is flown to its node's new time."""
        assert base.restarts is not None
        guess = xp.nan if start.states is None else xp.where(used[:, None, None], start.states, xp.nan)
        states = base.restarts.after(controls - base.controls, guess)
        if self.timed:
            return states

        def moved(_: None, number: Any) -> tuple[None, States]:
            node = xp.asarray(self.restarts)[number]
            coast = Trajectory.coast(states[node], base.controls[node], controls[node])
            return None, fly(coast, self.propagator).states[0]

        flown = scan(moved, None, len(self.restarts))[1]
        return xp.where(used[:, None, None], flown[np.maximum(np.cumsum(used) - 1, 0)], xp.nan)

    def _by_last_burn(self, start: SampleStart, point: Point) -> Array:
        """Γ with only the columns of a burn at the very end, which changes just the velocity there."""
        goals, axes = self.goals, self.nodes.axes and self.nodes.axes.each[-1]
        measured = goals.goal_functions.measure(self.end_time(point.controls), point.state, True)
        slopes = xp.asarray(goals.straightened(goals.pick(measured)).jacobian)[:, 3:]
        if axes:
            slopes = matmul(slopes, axes.matrix(point.state - xp.pad(point.impulses[-1], ((3, 0), (0, 0)))))
        padding = (len(point.residual) - len(slopes), 0), (len(point.controls) - 3, 0), (0, 0)
        return xp.pad(slopes, padding) / self.row_units(start.bounds)[:, None]

    def gaps(self, start: SampleStart, controls: Controls) -> Array:
        """The `raw_residual` that `evaluate` would give for these `controls`, without computing the rest."""
        stated = self.trajectory(start, controls)
        return self.gaps_of(start, stated, fly(stated, self.propagator))

    def gaps_of(self, start: SampleStart, stated: Trajectory, arcs: Arcs) -> Array:
        """As `gaps`, for a trajectory whose `arcs` have already been flown."""
        rows = [
            self._rows(waypoint, stated.as_flown(arcs), arcs, None, start.bounds)
            for waypoint in self.nodes.constrained
        ]
        return xp.concatenate([part.residual for part in rows]) / self.row_units(start.bounds)

    def _rows(
        self,
        waypoint: Waypoint,
        trajectory: Trajectory,
        arcs: Arcs,
        rates: Rates | None,
        bounds: Bounds,
        gammas: Any = None,
        moves: Moves | None = None,
    ) -> _Rows:
        """The rows of one waypoint, with Γ = H Γx if there are `gammas`."""
        goals, arc = waypoint.goals, trajectory.arc_of(waypoint.node, waypoint.after)
        (state, body), time = self.relative(waypoint, trajectory, arcs), trajectory.times[arc + 1]
        if goals.expansion is not None:
            rows, violation = goals.expansion.at(time, state, goals.index), arcs.failure
        else:
            measured = goals.goal_functions.measure(time, state, gammas is not None)
            heights: tuple[Array, Array] = np.inf, 0.0
            if arc == len(trajectory.dv):
                heights = arcs.lowest.min(axis=0), _dip(trajectory, arcs, rates, bounds, goals)
            rows, violation = goals.pick(measured), goals.violation(state, measured, *heights)
        values, rows = rows.values, goals.straightened(rows)
        gamma = None if gammas is None else matmul(rows.jacobian, gammas[arc][waypoint.after])
        if gamma is not None and trajectory.restarts is not None:
            gamma, rows = gamma[:, :-1], rows._replace(values=rows.values + gamma[:, -1])
        if moves is not None and rates is not None:
            rate = apply(rows.jacobian, rates[waypoint.after][arc] - body[3:]) + rows.rates
            if isinstance(waypoint, NodeEvent):
                turning = rate[0] / goals.scales[0] * length(state[:3]) / length(state[3:])
                violation = then(violation, goals.wrong_way(turning))
            gamma = gamma + rate[:, None] * moves.times[arc]
        return _Rows(
            values, goals.residual(rows.values, True), gamma, state, goals.undefined(rows), violation
        )


def is_timed(problem: Problem) -> bool:
    """Whether it is known that no time of a problem can move."""
    windows = known(problem.windows)
    free = any(target.free_end for target in problem.targets) or problem.steering is not None
    return windows is not None and not np.ptp(windows, axis=1).any() and not free


def _tiled(start: SampleStart, copies: int) -> SampleStart:
    return jax.tree.map(lambda leaf: leaf if leaf.shape[-1] == 1 else xp.tile(leaf, copies), start)


def _dip(
    trajectory: Trajectory, arcs: Arcs, rates: Rates | None, bounds: Bounds, goals: Constraints
) -> Array | float:
    """How far (km) the coast from the last active burn to an entry sinks below both of its ends.

    Heights are above any body, so a coast that begins by sinking towards a moon counts from its periapsis.
    """
    if rates is None or not maybe(goals.ending == Ending.ENTRY):
        return 0.0
    numbers = np.arange(len(arcs.lowest))[:, None]
    last = xp.where(bounds.active, trajectory.node_arcs[1:, None] - 1, 0).max(axis=0)
    sunk = xp.where(numbers > last, arcs.lowest, xp.inf).min(axis=0)
    heights = _over_a_moon(*detach((arcs.states, rates, goals.goal_functions.radius)))
    ends = xp.minimum(xp.where(numbers == last, heights, xp.inf).min(axis=0), rates.heights[-1])
    return xp.where(xp.isfinite(sunk), ends - sunk, 0.0)


def _over_a_moon(states: Array, rates: Rates, planet: Array) -> Array:
    """The height of each node; or that of the next periapsis, if it is descending towards a moon.

    The centre counts as a moon if its radius is under half that of the `planet`.
    """
    distance = length(states[:, :3], 1)
    surface = distance - rates.heights
    if not maybe(small := (surface > 0) & (surface < planet / 2)):
        return rates.heights
    r, v = (xp.swapaxes(vectors[:, :3], 0, 1) for vectors in xp.broadcast_arrays(states, rates.after))
    lowest = periapsis_radius(xp.concatenate([r, v]), length(rates.before[:, 3:], 1) * distance**2) - surface
    return xp.where(small & (dot(r, v) < 0) & (lowest > 0), lowest, rates.heights)


def _within_ranges(residual: Array, limits: Array, tolerances: Array, units: Array) -> tuple[Array, Slack]:
    """Each row's distance from the end of its range that it is on or beyond, zero inside; and the `Slack`."""
    back, forward, on = residual - limits[0], limits[1] - residual, tolerances / 2
    difference = xp.where(back <= on, back, xp.where(forward <= on, -forward, 0.0))
    within = (limits[1] > limits[0]) & (xp.abs(difference) <= on)
    rooms = (xp.where(within & (room > on), room, 0.0) / units for room in detach((back, forward)))
    return difference, Slack(residual / units, *rooms)


def _scales(
    trajectory: Trajectory, states: Array, about: dict[int, States], rates: Rates | None
) -> tuple[Array, PerSample]:
    """A point's `time_scales` and `speed`. `about` holds the states of some nodes relative to their bodies.

    A flight that starts at rest, as in a rotating frame, takes them from its duration and its burns.
    """
    states = xp.stack([about.get(node, states[arc]) for node, arc in enumerate(trajectory.node_arcs)])
    r, v = length(states[:, :3], 1), length(states[:, 3:], 1)
    if rates is not None:
        v = xp.maximum(v, xp.sqrt(r * length(rates.before[trajectory.node_arcs, 3:], 1)))
    speed, duration = v[:-1].max(axis=0), trajectory.times[-1] - trajectory.times[0]
    creeping = xp.minimum(_CREEPING, xp.where(r.any(axis=0), r.max(axis=0) / duration, xp.inf))
    speed = xp.where(speed < creeping, creeping + length(trajectory.dv, 1).sum(axis=0), speed)
    return xp.where(r > 0, r / xp.maximum(v, creeping), duration), speed
