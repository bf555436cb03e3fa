"""A problem with thrust arcs as a trajectory, by the transcription of Sims and Flanagan (AAS 99-338).

Each segment is controlled by its ideal delta-v, as an impulse is, and the rocket equation gives the masses.
But a segment is integrated at constant thrust: in a window its length is fixed and its delta-v sets the
throttle, and in a finite burn the throttle is open and its delta-v sets the length.

The flight coasts to a finite burn's time or event, and goes back from there to the ignition. So events and
targets before the burn mean what they do before an impulse.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar, angles, norm
from gltgjax.environment.bodies import STANDARD_GRAVITY
from gltgjax.propagation.coast import MAX_STEPS
from gltgjax.targeting.constraints import Ending
from gltgjax.targeting.maneuver import Rule
from gltgjax.targeting.nodes import Nodes, Waypoint
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.thrust.thruster import Thruster
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.axes import NodeAxes
from gltgjax.trajectory.flight import Trajectory
from gltgjax.trajectory.powered import SteeredThrust

_WINDOW_SEGMENTS, _BURN_SEGMENTS = 60, 4
_WINDOW_STEPS, _BURN_STEPS, _STEPS_A_RADIAN = 1000, 5000, 200


class Kind(enum.IntEnum):
    IMPULSE = 0
    FINITE = 1
    WINDOW = 2


class Vehicle(NamedTuple):
    """The `mass` at the start, each maneuver's thruster or None, and the `isp` of the impulses."""

    mass: Scalar
    thrusters: Sequence[Thruster | None]
    isp: Scalar


class Controls(NamedTuple):
    """What is solved for. An impulse counts as one segment, and so does a node without a burn.

    Attributes:
        times: Of the nodes and of the end.
        leads: The share of each finite burn that comes before its node's time.
        sizes, directions: Of each segment's delta-v, in its node's axes.
    """

    times: Float[Array, " nodes+1"]
    leads: Float[Array, " nodes"]
    sizes: Float[Array, " segments"]
    directions: Float[Array, "segments 3"]


class Schedule(NamedTuple):
    """The `times` between the arcs, each arc's `thrusts` (N), and the `masses` between the segments."""

    times: Array
    thrusts: Array
    masses: Array


class Transcription:
    """The arcs and segments of a problem.

    Attributes:
        kinds: Of each node.
        owners, directed: The node of each segment, and whether its direction is stated.
        arrivals, departures: The arc that ends at each node's time, and that which ends with its burn.
        ignitions: The first arc of each node's burn, or that after its impulse.
        segments: For each arc, the segment that it flies or that comes next.
        firing: The arcs that fly a segment.
        ordered: The nodes whose times matter, which a cleanup's does not.
        held: How many of the first nodes are solved already, and have no controls.
        exhaust_speeds, limits: Each segment's, in km/s, and its greatest thrust.
    """

    def __init__(self, problem: Problem, vehicle: Vehicle, tol: Scalar, active: Sequence[bool]) -> None:
        """`active` is the problem's, which must be known even where that is traced."""
        self.problem, self.mass, self.nodes, self.tol = problem, vehicle.mass, Nodes.of(problem), tol
        self.bounds = self.nodes.bounds(problem.start[None])
        self.at_burn = problem.target.ending == Ending.BURN.name.lower()
        burns = dict(zip(self.nodes.burns, zip(problem.rules, vehicle.thrusters, strict=True), strict=True))
        each = [burns.get(node, (Rule(), None)) for node in range(len(self.nodes.active))]
        self.kinds, self.counts = np.array([_kind_and_count(*own) for own in each]).T
        self.owners = np.repeat(np.arange(len(each)), self.counts)
        self.directed = np.array([rule.directed for rule, _ in each])[self.owners]
        self.held = 0
        self.ordered = self.nodes.pinned.copy()
        self.ordered[list(burns)] |= np.array(active)
        self.ordered[-1] |= self.at_burn
        self.axes = self.nodes.axes.each if self.nodes.axes else (None,) * len(each)
        engines = [(own.thrust_n, own.isp) if own else (0.0, vehicle.isp) for _, own in each]
        self.limits, isps = xp.asarray(engines)[self.owners].T
        self.exhaust_speeds = STANDARD_GRAVITY * isps

        coasts, powered = 1 + (self.kinds == Kind.FINITE), self.counts * (self.kinds != Kind.IMPULSE)
        self.departures = np.cumsum(coasts + powered) - 1
        self.arrivals = self.departures + 1 - coasts - powered
        self.ignitions = self.arrivals + coasts
        segments, firing = list[int](), list[bool]()
        for first, idle, count in zip(np.cumsum(self.counts) - self.counts, coasts, powered, strict=True):
            segments += [first] * idle + list(range(first, first + count))
            firing += [False] * idle + [True] * count
        self.segments, self.firing = np.array([*segments, len(self.owners)]), np.array([*firing, False])
        self.propagator = self.propagator_for(self.firing)

    def propagator_for(self, firing: np.ndarray) -> Adaptive:
        """For a trajectory of which those arcs thrust.

        Their steps are limited, since a trial that brakes to a halt turns its own axes round and round.
        """
        x0, spans = self.problem.x0, (self.bounds.upper - self.bounds.lower)[:-1, 0] / self.counts
        turns = xp.where(self.kinds == Kind.WINDOW, spans, 0.0).max() * norm(x0[3:]) / norm(x0[:3])
        most = (_BURN_STEPS if Kind.FINITE in self.kinds else _WINDOW_STEPS) + _STEPS_A_RADIAN * turns
        steps = xp.where(firing, xp.minimum(most, MAX_STEPS), MAX_STEPS).astype(int)
        return Adaptive(self.problem.force, self.problem.t0, self.tol, most_steps=steps)

    def arc_of(self, waypoint: Waypoint) -> int:
        """The arc at whose end some rows apply."""
        if waypoint.node == len(self.kinds):
            return len(self.firing) - 1
        return (self.departures if waypoint.after else self.arrivals)[waypoint.node]

    def schedule(self, times: Array, leads: Array, sizes: Array) -> Schedule:
        """From the first three `Controls`, with samples on a last axis. They may be complex."""
        zero, speeds = 0 * times[:1], self.exhaust_speeds[:, None]
        masses = self.mass * xp.exp(-xp.cumsum(xp.concatenate([zero, sizes / speeds]), axis=0))
        impulses = -1e3 * speeds * masses[:-1] * xp.expm1(-sizes / speeds)  # N s
        ends, thrusts = [self.problem.start + zero], []
        for node, kind in enumerate(self.kinds):
            own, time = np.flatnonzero(self.owners == node), times[node, None]
            if kind == Kind.WINDOW:
                opens, closes = self.bounds.lower[node], self.bounds.upper[node]
                ends.append(zero + opens + (closes - opens) * np.linspace(0, 1, len(own) + 1)[:, None])
                thrusts += [zero, impulses[own] * len(own) / (closes - opens)]
            elif kind == Kind.FINITE:
                elapsed = xp.cumsum(xp.concatenate([zero, impulses[own] / self.limits[own, None]]), axis=0)
                ends += [time, time + elapsed - leads[node] * elapsed[-1]]
                thrusts += [zero, zero, zero + self.limits[own, None]]
            else:
                ends, thrusts = [*ends, time], [*thrusts, zero]
        ends.append(ends[-1][-1:] if self.at_burn else times[-1:])
        return Schedule(xp.concatenate(ends), xp.concatenate([*thrusts, zero]), masses)

    def trajectory(self, controls: Controls) -> tuple[Trajectory, Schedule]:
        schedule = self.schedule(*(each[:, None] for each in controls[:3]))
        own = np.minimum(self.segments, len(self.owners) - 1)
        owners, times = self.owners[own], schedule.times[:, 0]
        alpha, beta = angles(controls.directions[own].T)
        thrusts = SteeredThrust(
            self.problem.force,
            [self.axes[node] if fires else None for node, fires in zip(owners, self.firing, strict=True)],
            thrust_n=schedule.thrusts[:, 0],
            isp=self.exhaust_speeds[own] / STANDARD_GRAVITY,
            alpha=alpha,
            beta=beta,
            mass=schedule.masses[self.segments, 0],
            t0=self.problem.t0 + 0 * alpha,
            start=times[:-1],
        )
        kicks = self.kinds[owners[:-1]] == Kind.IMPULSE
        dv = kicks[:, None] * (controls.sizes[:, None] * controls.directions)[own[:-1]]
        each = tuple(self.axes[node] if kick else None for node, kick in zip(owners, kicks, strict=False))
        axes = NodeAxes(each) if any(each) else None
        x0 = self.problem.x0[:, None]
        return Trajectory(x0, schedule.times, dv[..., None], thrusts=thrusts, axes=axes), schedule

    def throttled(self, controls: Controls) -> Controls:
        """`controls` with no more delta-v in a window's segments than full thrust gives; on the host."""
        sizes, mass = controls.sizes.copy(), self.mass
        spans = (self.bounds.upper - self.bounds.lower)[:-1, 0] / self.counts
        for segment, (node, speed) in enumerate(zip(self.owners, self.exhaust_speeds, strict=True)):
            if self.kinds[node] == Kind.WINDOW:
                share = 1e-3 * self.limits[segment] * spans[node] / speed / mass
                sizes[segment] = np.fmin(sizes[segment], -speed * np.log1p(-share))
            mass = mass * np.exp(-sizes[segment] / speed)
        return controls._replace(sizes=sizes)

    def confined(self, controls: Controls, early: Array, late: Array) -> Controls:
        """`controls` with what the problem fixes, and with the `early` and `late` times on their bounds."""
        bounds, owners = self.bounds, self.owners
        times = xp.where(early, bounds.lower[:, 0], xp.where(late, bounds.upper[:, 0], controls.times))
        sizes = xp.where(
            bounds.sized[owners, 0], (bounds.magnitudes[:, 0] / self.counts)[owners], controls.sizes
        )
        directions = controls.directions
        if bounds.directions is not None:
            directions = xp.where(self.directed[:, None], bounds.directions[owners, :, 0], directions)
        return Controls(times, controls.leads, sizes, directions)


def _kind_and_count(rule: Rule, thruster: Thruster | None) -> tuple[Kind, int]:
    if thruster is None:
        return Kind.IMPULSE, 1
    if rule.windowed:
        return Kind.WINDOW, thruster.segments or _WINDOW_SEGMENTS
    return Kind.FINITE, thruster.segments or (1 if rule.directed else _BURN_SEGMENTS)
