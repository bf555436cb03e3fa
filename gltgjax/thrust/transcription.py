"""A problem with thrust arcs as its optimiser sees it: controls within bounds, and their trajectory."""

from collections.abc import Sequence

import numpy as np

from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar, norm
from gltgjax.environment.bodies import STANDARD_GRAVITY
from gltgjax.goals.constraints import Ending
from gltgjax.propagation.coast import MAX_STEPS
from gltgjax.targeting.maneuver import Rule
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.problem import Problem
from gltgjax.thrust.thruster import Thruster
from gltgjax.thrust.vehicle import Vehicle
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory
from gltgjax.trajectory.layout import BurnKind, Burns, Engines, Layout

_WINDOW_STEPS, _BURN_STEPS, _STEPS_A_RADIAN = 1000, 5000, 200


class Transcription:
    """The nodes of a problem, with the `arcs` and the `engines` of a vehicle.

    Attributes:
        kinds, counts, owners: Those of the arcs' `Layout`.
        directed: Whether each segment's direction is stated.
        ordered: The nodes whose times matter, which a cleanup's does not.
        held: How many of the first nodes are solved already, and have no controls.
    """

    def __init__(self, problem: Problem, vehicle: Vehicle, tol: Scalar, active: Sequence[bool]) -> None:
        """`active` is the problem's, which must be known even where that is traced."""
        self.problem, self.mass, self.nodes, self.tol = problem, vehicle.mass, Nodes.of(problem), tol
        self.bounds = self.nodes.bounds(problem.start[None])
        self.at_burn = problem.target.ending == Ending.BURN.name.lower()
        pairs = zip(problem.rules, vehicle.of_burns(active), strict=True)
        burns = dict(zip(self.nodes.burns, pairs, strict=True))
        by_node = [burns.get(node, (Rule(), None)) for node in range(len(self.nodes.active))]
        kinds, counts = zip(*(_kind_and_count(*burn) for burn in by_node), strict=True)
        self.arcs = Layout.of(
            kinds, counts, self.nodes.axes.each if self.nodes.axes else (None,) * len(by_node)
        )
        self.kinds, self.counts, self.owners = np.array(kinds), np.array(counts), self.arcs.owners
        self.directed = np.array([rule.directed for rule, _ in by_node])[self.owners]
        self.held = 0
        self.ordered = self.nodes.pinned.copy()
        self.ordered[list(burns)] |= np.array(active)
        self.ordered[-1] |= self.at_burn

        numbers = [
            (thruster.thrust_n, thruster.isp, thruster.duty_cycle) if thruster else (0.0, vehicle.isp, 1.0)
            for _, thruster in by_node
        ]
        newtons, isps, duty_cycles = xp.asarray(numbers).T
        self.duty_cycles = xp.where(self.kinds == BurnKind.WINDOW, duty_cycles, 1.0)
        windows = xp.stack([self.bounds.lower[:-1], self.bounds.upper[:-1]], axis=1)
        self.engines = Engines(newtons[:, None], STANDARD_GRAVITY * isps[:, None], windows)
        self.propagator = self.propagator_for(self.arcs.firing)

    @property
    def limits(self) -> Array:
        """The greatest thrust (N) that the plan may use in each segment."""
        return (self.duty_cycles * self.engines.thrust_n[:, 0])[self.owners]

    @property
    def exhaust_speeds(self) -> Array:
        return self.engines.exhaust_speeds[self.owners, 0]

    def propagator_for(self, firing: np.ndarray) -> Adaptive:
        """For a trajectory of which those arcs thrust.

        Their steps are limited, since a trial that brakes to a halt turns its own axes round and round.
        """
        x0, spans = self.problem.x0, (self.bounds.upper - self.bounds.lower)[:-1, 0] / self.counts
        turns = xp.where(self.kinds == BurnKind.WINDOW, spans, 0.0).max() * norm(x0[3:]) / norm(x0[:3])
        most = (_BURN_STEPS if BurnKind.FINITE in self.kinds else _WINDOW_STEPS) + _STEPS_A_RADIAN * turns
        steps = xp.where(firing, xp.minimum(most, MAX_STEPS), MAX_STEPS).astype(int)
        return Adaptive(self.problem.force, self.problem.t0, self.tol, most_steps=steps)

    def trajectory(self, controls: Burns) -> Trajectory:
        """The trajectory of one set of controls, or of a batch with the samples last."""
        burns = controls if controls.times.ndim > 1 else Burns(*(array[..., None] for array in controls))
        x0, start = self.problem.x0[:, None], self.problem.start[None]
        return self.arcs.trajectory(x0, start, self.mass[None], self.engines, burns, self.at_burn)

    def throttled(self, controls: Burns) -> Burns:
        """`controls` with no more delta-v in a window's segments than full thrust gives; on the host."""
        sizes, mass = controls.sizes.copy(), self.mass
        spans = (self.bounds.upper - self.bounds.lower)[:-1, 0] / self.counts
        for segment, (node, speed) in enumerate(zip(self.owners, self.exhaust_speeds, strict=True)):
            if self.kinds[node] == BurnKind.WINDOW:
                share = 1e-3 * self.limits[segment] * spans[node] / speed / mass
                sizes[segment] = np.fmin(sizes[segment], -speed * np.log1p(-share))
            mass = mass * np.exp(-sizes[segment] / speed)
        return controls._replace(sizes=sizes)

    def confined(self, controls: Burns, early: Array, late: Array) -> Burns:
        """`controls` with what the problem fixes, and with the `early` and `late` times on their bounds."""
        bounds, owners = self.bounds, self.owners
        times = xp.where(early, bounds.lower[:, 0], xp.where(late, bounds.upper[:, 0], controls.times))
        sizes = xp.where(
            bounds.sized[owners, 0], (bounds.magnitudes[:, 0] / self.counts)[owners], controls.sizes
        )
        directions = controls.directions
        if bounds.directions is not None:
            directions = xp.where(self.directed[:, None], bounds.directions[owners, :, 0], directions)
        return Burns(times, controls.leads, sizes, directions)


def _kind_and_count(rule: Rule, thruster: Thruster | None) -> tuple[BurnKind, int]:
    if thruster is None:
        return BurnKind.IMPULSE, 1
    assert thruster.segments is not None
    return BurnKind.WINDOW if rule.windowed else BurnKind.FINITE, thruster.segments
