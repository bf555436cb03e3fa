"""A trajectory, its flight, and the flight's Jacobian. Samples are on the last axis of every array."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from gltgjax.core.backend import Array, for_all, maybe, scan, xp
from gltgjax.core.linalg import apply, matmul
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import Scalar
from gltgjax.forces.base import Force
from gltgjax.forces.thrust import Thrust
from gltgjax.propagation.centers import body_motion
from gltgjax.propagation.parameters import Deviations, perturbed
from gltgjax.runtime.programs import each_sample
from gltgjax.trajectory.axes import NodeAxes

States = Float[Array, "6 samples"]

_NODES_AT_A_TIME = 392


class Trajectory(NamedTuple):
    """A start and an end, with nodes between them at which there are impulses. Arcs join them.

    Attributes:
        x0: The state at the start. Each state is about the centre of its time.
        times: Of the start, the nodes and the end, in seconds after the propagator's epoch.
        dv: The impulse at each node, which is inertial unless it has `axes`.
        stops: For a propagator that is built on a reference trajectory, the stop of that reference
            which each of `times` stands for.
        deviations: Of each sample's force from the propagator's.
        thrusts: The engine on each arc, with the mass at the arc's start; its arrays have the arcs first.
        restarts: The state that the flight goes on from at each node, before its impulse; NaN for its own.
        on_time: A promise that all samples keep the reference's times, so that less is compiled.
    """

    x0: States
    times: Float[Array, "nodes+2 samples"]
    dv: Float[Array, "nodes 3 samples"]
    stops: tuple[int, ...] | None = None
    deviations: Deviations | None = None
    thrusts: Thrust | None = None
    axes: NodeAxes | None = None
    restarts: Float[Array, "nodes 6 samples"] | None = None
    on_time: bool = False

    @classmethod
    def coast(
        cls, x0: States, begin: Array, end: Array, stops: Any = None, deviations: Deviations | None = None
    ) -> "Trajectory":
        """One arc."""
        return cls(x0, xp.stack(xp.broadcast_arrays(begin, end)), xp.zeros((0, 3, 1)), stops, deviations)

    def stop(self, number: Any) -> Any:
        """The stop of one of the `times`, whose `number` may be traced; None without stops."""
        return None if self.stops is None else xp.asarray(self.stops)[number]

    def as_flown(self, arcs: "Arcs") -> "Trajectory":
        """The same trajectory with inertial impulses, given its flight."""
        return self if arcs.dv is None else self._replace(dv=arcs.dv[:-1], axes=None)

    def body(self, propagator: "Propagator", name: str | None, arc: Any) -> Float[Array, "9 samples"]:
        """The motion of a body at the end of an arc."""
        return propagator.body(name, self.times[arc + 1], self.stop(arc + 1))


class Arcs(NamedTuple):
    """The end of one arc, or of each arc of a flight along a first axis.

    Attributes:
        states: Before any impulse there.
        lowest: The least height (km) above any body.
        transitions: The state transition matrix Φ, if the propagator gives it.
        sensitivities: The derivative of the state by α, β, the thrust and the mass, if there is thrust; or
            by the deviations of the force, from a propagator that gives that.
        steps: If they are recorded, the time and state after each step, and then infinities.
        dv: If the trajectory has local axes, the inertial impulse there.
    """

    states: Array
    lowest: Array
    status: Array
    transitions: Array | None = None
    sensitivities: Array | None = None
    steps: Array | None = None
    dv: Array | None = None

    @property
    def failure(self) -> Int[Array, " samples"]:
        """The status of a whole flight: that of the first arc which failed."""
        status = self.status[0]
        for later in self.status[1:]:
            status = then(status, later)
        return status

    def failure_or_impact(self, solid: bool) -> Int[Array, " samples"]:
        """As `failure`, or else IMPACT if the flight passes through a body and bodies are `solid`."""
        return then(self.failure, first_failure((solid & (self.lowest.min(axis=0) < 0), Status.IMPACT)))


class Rates(NamedTuple):
    """At the end of each arc: the state's rate just `before` and just `after` the impulse, and the height."""

    before: Float[Array, "arcs 6 samples"]
    after: Float[Array, "arcs 6 samples"]
    heights: Float[Array, "arcs samples"]


class Propagator(eqx.Module):
    """A way to fly arcs under `force`, with times in seconds after `epoch`."""

    force: Force
    epoch: Scalar

    @property
    def gives_transitions(self) -> bool:
        """Whether its arcs have Φ."""
        return True

    @abc.abstractmethod
    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        """Fly the arc of that `number` from the states `x`."""

    def rates(self, trajectory: Trajectory, states: Array) -> Rates:
        """The `Rates` of a trajectory with inertial impulses, whose arcs end at `states`."""
        count = states.shape[-1]
        deviations = jax.tree.map(lambda leaf: xp.stack([leaf] * len(states)), trajectory.deviations)
        both_sides = xp.stack([states, states + impulses(trajectory)], 1)
        flat = jax.tree.map(
            lambda each: xp.moveaxis(each, 0, -2).reshape(*each.shape[1:-1], len(states) * count),
            for_all((trajectory.times[1:], both_sides, deviations), count),
        )
        both, heights = (
            xp.moveaxis(each.reshape(*each.shape[:-1], -1, count), -2, 0) for each in self._rates(*flat, None)
        )
        return Rates(both[:, 0], both[:, 1], heights)

    def rates_at(
        self,
        times: Array,
        states: States,
        deviations: Deviations | None = None,
        thrusts: Thrust | None = None,
    ) -> States:
        """The rate of each of `states`, under its own deviations of the force and its own thrust."""
        return self._rates(times, states[None], deviations, thrusts)[0][0]

    def _rates(self, *samples: Any) -> tuple[Array, Array]:
        return each_sample(
            _rates, (self.force, self.epoch), *samples, width=_NODES_AT_A_TIME, title="the forces"
        )

    def body(self, name: str | None, times: Array, stop: Any = None) -> Float[Array, "9 samples"]:
        """The position, velocity and acceleration of a body about the centre, at times near to a `stop`."""
        return body_motion(self.force, name, self.epoch, times)


def fly(trajectory: Trajectory, propagator: Propagator) -> Arcs:
    """Fly each arc in turn, and make the impulses between them."""
    kicks = impulses(trajectory)
    count = max(each.shape[-1] for each in (trajectory.x0, trajectory.times, trajectory.dv))

    def arc(x: States, number: Any) -> tuple[States, Arcs]:
        flown = propagator.arc(trajectory, number, x)
        x = flown.states
        if trajectory.restarts is not None:
            x = xp.where(xp.isnan(given := _with_end(trajectory.restarts, xp.nan)[number]), x, given)
        if trajectory.axes is None:
            return x + kicks[number], flown
        dv = local = for_all(kicks[number, 3:], count)
        for axes, users in trajectory.axes.users().items():
            if maybe(uses := xp.asarray(users)[number]):
                relative = x - trajectory.body(propagator, axes.body, number)[:6]
                dv = xp.where(uses, apply(axes.matrix(relative), local), dv)
        return x + xp.concatenate([0 * dv, dv]), flown._replace(dv=dv)

    return scan(arc, for_all(trajectory.x0, count), len(kicks))[1]


def impulses(trajectory: Trajectory) -> Float[Array, "arcs 6 samples"]:
    """What is added to the state at the end of each arc."""
    return xp.concatenate([xp.zeros_like(dv := _with_end(trajectory.dv)), dv], axis=1)


def control_jacobians(
    trajectory: Trajectory,
    propagator: Propagator,
    arcs: Arcs,
    rates: Rates | None,
    defects: Array | None = None,
) -> list[tuple[Array, Array]]:
    """The GLTG memo's Γx for impulses, in closed form, just before and just after the end of each arc.

    It is the derivative of the state at a fixed time. Its columns, on axis 1, are by the times of the nodes
    and of the end, and then by the impulses. A later impulse changes the state by the jump of its rate,
    [−Δv; 0] plus that of any force that depends on velocity. Without `rates` the times are taken as fixed.
    With `defects` of the state at each node, a last column holds their effect.
    """
    assert arcs.transitions is not None
    nodes = len(trajectory.dv)
    columns, found = np.eye(4 * nodes + 1 + (defects is not None))[..., None], []
    after = xp.zeros((6, len(columns), 1))
    for k in range(nodes):
        before = matmul(arcs.transitions[k], after) if k else after
        onward = before if defects is None else before + defects[k][:, None] * columns[-1]
        turned, jump = columns[nodes + 1 + 3 * k :][:3], 0.0
        if rates is not None:
            jump = (rates.before[k] - rates.after[k])[:, None] * columns[k]
        if trajectory.axes is not None and (axes := trajectory.axes.each[k]):
            body = trajectory.body(propagator, axes.body, k)
            x = arcs.states[k] - body[:6]
            dx = onward if rates is None else onward + (rates.before[k] - body[3:])[:, None] * columns[k]
            turned = matmul(axes.matrix(x), turned) + axes.turning(x, trajectory.dv[k], dx)
        after = onward + jump + xp.concatenate([0 * turned, turned])
        found.append((before, after))
    return [*found, (matmul(arcs.transitions[-1], after),) * 2]


def ok_for(x: States) -> Int[Array, " samples"]:
    return xp.full(x.shape[-1], Status.OK, np.int32)


def _with_end(of_nodes: Array, end: float = 0.0) -> Array:
    return xp.concatenate([of_nodes, xp.full((1, *of_nodes.shape[1:]), end)])


def _rates(
    shared: tuple[Force, Scalar],
    t: Scalar,
    states: Array,
    deviations: Deviations | None,
    thrust: Thrust | None,
) -> tuple[Array, Scalar]:
    """The rates of some states at one time and place, and their least height."""
    force = perturbed(shared[0], deviations)
    force = force if thrust is None else force + thrust
    scene = force.scene(shared[1], t)
    rates = jnp.hstack([states[:, 3:], jax.vmap(force.acceleration, (None, 0))(scene, states)])
    return rates, jnp.min(force.heights(scene, states[0]), initial=jnp.inf)
