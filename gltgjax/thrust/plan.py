"""The result of planning with thrust arcs."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from gltgjax.core.backend import Array
from gltgjax.core.display import displayed
from gltgjax.core.linalg import length
from gltgjax.core.status import Status, then
from gltgjax.core.vectors import Scalar
from gltgjax.goals.target import miss_of
from gltgjax.runtime.watch import out_of_time
from gltgjax.targeting.corrector import IterationHistory
from gltgjax.targeting.plan import Plan, caveats
from gltgjax.thrust.optimizer import ThrustOptimizer, ThrustOutcome
from gltgjax.trajectory.flight import Trajectory, fly
from gltgjax.trajectory.layout import BurnKind, Burns

_OFF = 1e-12  # of the total delta-v


class Segments(NamedTuple):
    """The segments of all thrust arcs, in order. Each has a constant thrust, and a fixed direction.

    Attributes:
        maneuver: The number, from 0, of the maneuver that it belongs to.
        start, end: In seconds after `t0`.
        direction: A unit vector in its maneuver's axes. It means nothing where the thrust is zero.
        mass: At its start (kg).
    """

    maneuver: Int[Array, " segments"]
    start: Float[Array, " segments"]
    end: Float[Array, " segments"]
    thrust_n: Float[Array, " segments"]
    direction: Float[Array, "segments 3"]
    mass: Float[Array, " segments"]


@displayed(
    {
        "status": "",
        "propellant": "kg",
        "dv_total": "km/s",
        "ignitions": "s",
        "cutoffs": "s",
        "magnitudes": "km/s",
        "burnt": "kg",
        "end_time": "s",
        "miss": "tolerances",
        "iterations": "",
    },
    more=caveats,
)
class ThrustPlan(eqx.Module):
    """The result of `least_propellant`: thrust arcs and impulses; if not `ok`, the nearest that was found.

    Attributes:
        propellant: All that is burnt (kg). It alone has derivatives; those of the rest are NaN.
        ignitions, cutoffs: Of each maneuver, in seconds after `t0`. They are the ends of a window, and
            equal for an impulse.
        magnitudes, burnt: Each maneuver's delta-v by the rocket equation (km/s), and its propellant (kg).
        segments: For each segment, the number of its `maneuver`, its `start` and `end` (s), `thrust_n`,
            unit `direction` and initial `mass` (kg).
        axes: The frame of each maneuver's directions, "inertial", "vnb" or "rtn", and the body that it is
            about, which is None for the centre.
        thrust_needed: If the thrust is too little, how many times as much is found to do; otherwise NaN. It
            is a factor on the thrusters of the windows, or on all if no window thrusts.
        impulsive: The plan of impulses that the finite burns began from; None if a window thrusts. What
            `dv_total` exceeds its by is the gravity loss.
        times, dv, states: As a `Plan`'s, but `dv` is zero for a thrust arc. A finite burn spans its time, and
            its state is that which a coast to then would have.
        status, ok, dv_total, iterations, history, miss, end_time, lowest: As in a `Plan`.
        target_times, target_states, settled, finished: Likewise.
        trajectory, controls: The flight and the burns in the library's own form, which may change.
    """

    status: Int[Array, ""]
    propellant: Scalar
    dv_total: Scalar
    ignitions: Float[Array, " burns"]
    cutoffs: Float[Array, " burns"]
    magnitudes: Float[Array, " burns"]
    burnt: Float[Array, " burns"]
    segments: Segments
    axes: tuple[tuple[str, str | None], ...] = eqx.field(static=True)
    thrust_needed: Scalar
    impulsive: Plan | None
    times: Float[Array, " burns"]
    dv: Float[Array, "burns 3"]
    states: Float[Array, "burns 6"]
    iterations: Int[Array, ""]
    history: IterationHistory
    miss: Float[Array, " rows"]
    end_time: Scalar
    lowest: Scalar
    target_times: Float[Array, " targets"]
    target_states: Float[Array, "targets 6"]
    trajectory: Trajectory
    settled: Bool[Array, ""] | bool = True
    finished: Bool[Array, ""] | bool = True
    controls: Burns | None = None

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK


def plan_of(optimizer: ThrustOptimizer, outcome: ThrustOutcome, impulsive: Plan | None) -> ThrustPlan:
    """The `ThrustPlan` of an optimiser's `outcome`. It runs on the host."""
    layout, flown = optimizer.layout, outcome.flown
    nodes, burns, sizes = layout.nodes, np.array(layout.nodes.burns), flown.controls.sizes
    sizes = np.where(sizes > max(_OFF * sizes.sum(), 1e-30), sizes, 0.0)
    stated, speeds = layout.trajectory(flown.controls._replace(sizes=sizes)), layout.exhaust_speeds
    assert stated.firings is not None
    times, thrusts = stated.times[:, 0], length(stated.firings.thrust[..., 0], 1)
    masses = layout.mass * np.exp(-np.cumsum(np.append(0.0, sizes / speeds)))
    inertial = stated.as_flown(flown.arcs)
    inertial = inertial._replace(dv=np.where(stated.dv.any(axis=1, keepdims=True), inertial.dv, 0.0))
    trajectory = _coasts_joined(inertial)
    assert trajectory.firings is not None
    lowest = fly(trajectory, layout.propagator_for(trajectory.firings.flow[:, 0] > 0)).lowest.min()

    arrivals, firing = layout.arcs.arrivals[burns], np.flatnonzero(layout.arcs.firing)
    fired = layout.arcs.segments[firing]
    maneuvers = np.searchsorted(burns, layout.owners[fired])
    ends = [*range(len(nodes.waypoints)), -1]
    readings, waypoints = [flown.readings[k] for k in ends], [nodes.constrained[k] for k in ends]
    miss = [
        miss_of(t, w.goals, w.goals.pick(reading.measured).values)[:, 0]
        for t, w, reading in zip(layout.problem.targets, waypoints, readings, strict=True)
    ]
    # An entry ends below the sphere that `lowest` is taken from, so the last target judges that.
    impact = waypoints[-1].goals.violation(readings[-1].state, readings[-1].measured, lowest, 0.0)
    met = np.abs(np.concatenate(miss)).max(initial=0.0) <= 1
    return ThrustPlan(
        status=then(met * impact, np.int32(outcome.status)).reshape(()),
        propellant=masses[0] - masses[-1],
        dv_total=sizes.sum(),
        ignitions=times[layout.arcs.ignitions[burns]],
        cutoffs=times[layout.arcs.departures[burns] + 1],
        magnitudes=np.bincount(layout.owners, sizes)[burns],
        burnt=np.bincount(layout.owners, -np.diff(masses))[burns],
        segments=Segments(
            maneuvers,
            times[firing],
            times[firing + 1],
            np.where(
                layout.kinds[layout.owners[fired]] == BurnKind.FINITE, layout.limits[fired], thrusts[firing]
            ),
            flown.controls.directions[fired],
            masses[fired],
        ),
        axes=tuple(layout.arcs.axes[node] or ("inertial", None) for node in burns),
        thrust_needed=np.float64(outcome.needed),
        impulsive=impulsive,
        times=times[arrivals + 1],
        dv=inertial.dv[arrivals, :, 0],
        states=flown.arcs.states[arrivals, :, 0],
        iterations=np.int64(len(optimizer.history)),
        history=IterationHistory(*np.transpose(optimizer.history)),
        miss=np.concatenate(miss),
        end_time=times[-1],
        lowest=lowest,
        target_times=times[[layout.arcs.arc_of(waypoint.node, waypoint.after) + 1 for waypoint in waypoints]],
        target_states=np.stack([reading.state[:, 0] for reading in readings]),
        trajectory=trajectory,
        settled=np.bool_(outcome.settled),
        controls=flown.controls._replace(sizes=sizes),
        finished=np.bool_(not out_of_time()),
    )


def _coasts_joined(trajectory: Trajectory) -> Trajectory:
    """The same flight with one arc between burns, and so never backwards."""
    assert trajectory.firings is not None
    off = trajectory.firings.flow[:, 0] == 0
    kept = np.append(~(off[:-1] & off[1:]) | trajectory.dv.any(axis=(1, 2)), True)
    firings = jax.tree.map(lambda leaf: leaf[kept], trajectory.firings)
    times = trajectory.times[np.append(True, kept)]
    return trajectory._replace(times=times, dv=trajectory.dv[kept[:-1]], firings=firings)
