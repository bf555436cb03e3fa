"""A flight with Φ at many times, from which the effect of an impulse at any of them follows. On the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gltgjax.core.backend import Array
from gltgjax.core.vectors import norm
from gltgjax.goals.constraints import Measured
from gltgjax.targeting.controls import split
from gltgjax.targeting.nodes import Waypoint
from gltgjax.targeting.shooting import Point, SampleStart, Shooting
from gltgjax.trajectory.flight import Trajectory, fly

_SPACING = 0.2  # of the time in which the motion changes much, which makes it radians on a circle
_FEWEST, _MOST = 24, 1500  # probes in a span of time, and in all of them


class FlightProbes(NamedTuple):
    """Points along a flight of `shooting`. Each node has two, just before its impulse and just after.

    Attributes:
        steps: Φ from the probe before to each.
        kicks: The inertial impulse between the probe before and each.
        before: The probe just before each node, and that of the end.
    """

    shooting: Shooting
    times: Float[Array, " probes"]
    states: Float[Array, "probes 6"]
    steps: Float[Array, "probes 6 6"]
    kicks: Float[Array, "probes 3"]
    before: Int[Array, " nodes+1"]

    @classmethod
    def along(
        cls, shooting: Shooting, start: SampleStart, point: Point, spans: Float[Array, "spans 2"]
    ) -> "FlightProbes":
        """The probes of the flight of `point`. They lie close together within the `spans` of time.

        Each arc starts from the point's own state, so a flyby does not magnify the change of steps.
        """
        assert point.arcs is not None
        ends = shooting.trajectory(start, point.controls).times[1:, 0]
        rows, before = [(start.time[0], start.x0[:, 0], np.eye(6), np.zeros(3))], []

        def coast_to(end: float) -> None:
            while (time := rows[-1][0]) < end:
                x, later = rows[-1][1], min(_next_time(time, rows[-1][1], spans), end)
                arc = fly(
                    Trajectory.coast(x[:, None], np.array([time]), np.array([later])), shooting.propagator
                )
                assert arc.transitions is not None
                rows.append((later, arc.states[0, :, 0], arc.transitions[0, ..., 0], np.zeros(3)))

        for node, end in enumerate(ends):
            coast_to(end)
            before.append(len(rows) - 1)
            if node < len(point.impulses):
                x, dv = point.arcs.states[node, :, 0], point.impulses[node, :, 0]
                rows.append((end, x + np.pad(dv, (3, 0)), _through_burn(shooting, point, node), dv))
        coast_to(spans.max(initial=0.0))
        times, states, steps, kicks = map(np.array, zip(*rows, strict=True))
        return cls(shooting, times, states, steps, kicks, np.array(before))

    def at(self, waypoint: Waypoint) -> int:
        """The probe at which some rows apply."""
        return self.before[waypoint.node] + waypoint.after

    def about(self, body: str | None, probes: Array) -> Float[Array, "6 probes"]:
        """The states of some probes about a body."""
        return self.states[probes].T - self.shooting.propagator.body(body, self.times[probes])[:6]

    def rows(self, waypoint: Waypoint, probes: Array) -> Measured:
        """A waypoint's rows and H, as the corrector has them, if they applied at each of some probes."""
        goals = waypoint.goals
        return goals.straightened(
            goals.pick(goals.at(self.times[probes], self.about(goals.body, probes), True))
        )

    def transitions_to(self, probe: int) -> Float[Array, "probes 6 6"]:
        """Φ from each probe to that one. Multiplied up from there, it keeps its digits across flybys."""
        found = np.broadcast_to(np.eye(6), self.steps.shape).copy()
        for k in range(probe, 0, -1):
            found[k - 1] = found[k] @ self.steps[k]
        backwards = np.linalg.inv(np.nan_to_num(self.steps[probe + 1 :]) + 1e-300 * np.eye(6))
        for k, step in enumerate(backwards, probe + 1):
            found[k] = found[k - 1] @ step
        return found


def _next_time(time: float, x: Array, spans: Array) -> float:
    """The time of the probe after one at `time` and `x`. There are no probes between the `spans`."""
    opens, closes = spans.T
    if not (within := (opens <= time) & (time < closes)).any():
        return opens[opens > time].min(initial=np.inf)
    lengths = closes - opens
    step = np.fmin(_SPACING * norm(x[:3]) / norm(x[3:]), lengths[within].min() / _FEWEST)
    return min(time + max(step, lengths.sum() / _MOST), closes[within].min())


def _through_burn(shooting: Shooting, point: Point, node: int) -> Array:
    """Φ across an impulse, which turns with the state if it is held in local axes."""
    assert point.arcs is not None
    if not (axes := shooting.nodes.axes and shooting.nodes.axes.each[node]):
        return np.eye(6)
    times, dv = split(point.controls)
    x = point.arcs.states[node] - shooting.propagator.body(axes.body, times[node])[:6]
    return np.eye(6) + np.pad(axes.turning(x, dv[node], np.eye(6)[..., None])[..., 0], ((3, 0), (0, 0)))
