"""A trajectory and its flight. Samples are on the last axis of every array."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from gltgjax.core.backend import Array, for_all, maybe, scan, xp
from gltgjax.core.linalg import apply
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import Scalar
from gltgjax.forces.base import Force
from gltgjax.forces.powered import Firing, powered
from gltgjax.propagation.centers import body_motion
from gltgjax.propagation.parameters import Deviations, perturbed, with_firing
from gltgjax.runtime.programs import each_sample
from gltgjax.trajectory.axes import NodeAxes

States = Float[Array, "6 samples"]

_NODES_AT_A_TIME = 392


class Trajectory(NamedTuple):
    """A flight to be made: a start, nodes with impulses, and an end. Arcs join them.

    Attributes:
        x0: The state at the start. Each state is about the centre of its time.
        times: The times of the start, the nodes and the end, in seconds after the propagator's epoch.
        dv: The impulse at each node, which is inertial unless it has `axes`.
        stops: For a propagator that is built on a reference trajectory, the stop of that reference
            which each of `times` stands for.
        deviations: How each sample's force differs from the propagator's.
        firings: What the engine does on each arc, in place of any firing in the `deviations`.
        restarts: For multiple shooting, the state to continue from at each node, before its impulse. With
            NaN the flight continues from where it arrived.
        on_time: A promise that all samples keep the reference's times, so that less is compiled.
        arrivals: If thrust arcs make a burn span several arcs: for each burn the arc that ends where it
            begins, and then the last arc.
        onward: An offset, which may be traced, that is added to all the `stops`.
    """

    x0: States
    times: Float[Array, "nodes+2 samples"]
    dv: Float[Array, "nodes 3 samples"]
    stops: tuple[int, ...] | None = None
    deviations: Deviations | None = None
    firings: Firing | None = None
    axes: NodeAxes | None = None
    restarts: Float[Array, "nodes 6 samples"] | None = None
    on_time: bool = False
    arrivals: tuple[int, ...] | None = None
    onward: Array | None = None

    @classmethod
    def coast(
        cls, x0: States, begin: Array, end: Array, stops: Any = None, deviations: Deviations | None = None
    ) -> "Trajectory":
        """A trajectory of one arc without impulses, from the state `x0` at `begin` to the time `end`."""
        return cls(x0, xp.stack(xp.broadcast_arrays(begin, end)), xp.zeros((0, 3, 1)), stops, deviations)

    def stop(self, number: Any) -> Any:
        """The stop of one of the `times`, whose `number` may be traced; None without stops."""
        if self.stops is None:
            return None
        return xp.asarray(self.stops)[number] + (0 if self.onward is None else self.onward)

    @property
    def node_arcs(self) -> np.ndarray:
        """For each burn, the arc that ends where it begins; and then the last arc."""
        return np.arange(len(self.dv) + 1) if self.arrivals is None else np.array(self.arrivals)

    def arc_of(self, node: int, after: bool) -> int:
        """The arc that ends just before the burn of a node, or just `after` it. The end is one more node."""
        return int(self.node_arcs[node + after] - after)

    def deviations_on(self, arc: Any) -> Deviations | None:
        """The `deviations` with the firing of an arc, whose number may be traced."""
        return with_firing(self.deviations, jax.tree.map(lambda leaf: xp.asarray(leaf)[arc], self.firings))

    def each_firing(self) -> Firing | None:
        """The firing of every arc, taken from `firings` or else from the `deviations`."""
        if self.firings is not None or self.deviations is None:
            return self.firings
        return jax.tree.map(lambda leaf: xp.stack([leaf] * (len(self.dv) + 1)), self.deviations.firing)

    def with_impulses(self, dv: Float[Array, "nodes 3 samples"]) -> "Trajectory":
        """A copy with the inertial impulses `dv`, one for each burn. Those of thrust arcs are ignored."""
        lengths = np.diff(self.node_arcs)
        return self._replace(dv=xp.repeat((lengths == 1)[:, None, None] * dv, lengths, axis=0), axes=None)

    def as_flown(self, arcs: "Arcs") -> "Trajectory":
        """A copy whose impulses are inertial, taken from the `arcs` of its flight."""
        return self if arcs.dv is None else self._replace(dv=arcs.dv[:-1], axes=None)

    def body(self, propagator: "Propagator", name: str | None, arc: Any) -> Float[Array, "9 samples"]:
        """The motion of a body at the end of an arc."""
        return propagator.body(name, self.times[arc + 1], self.stop(arc + 1))


class Arcs(NamedTuple):
    """The result of flying one arc; or of a whole flight, with the arcs on a first axis.

    Attributes:
        states: The state at the arc's end, before any impulse there.
        lowest: The least height (km) above any body.
        transitions: The state transition matrix Φ, if the propagator gives it.
        sensitivities: The derivative of the state by the deviations, from a propagator that gives that.
        steps: If they are recorded, the time and state after each step, and then infinities.
        dv: The inertial impulse at the arc's end, if the trajectory states it in local axes.
        by_firing: With Φ and a firing, the derivative of the state by the thrust, the mass and the flow.
    """

    states: Array
    lowest: Array
    status: Array
    transitions: Array | None = None
    sensitivities: Array | None = None
    steps: Array | None = None
    dv: Array | None = None
    by_firing: Array | None = None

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
    """At each arc's end: the state's time derivative `before` and `after` the impulse, and the height."""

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
        both_sides, firings = xp.stack([states, states + impulses(trajectory)], 1), trajectory.each_firing()
        arcs = np.arange(len(states))
        sides = np.minimum(arcs[:, None] + np.arange(2), arcs[-1])
        both, heights = self.rates_at(
            trajectory.times[1:],
            both_sides,
            trajectory.deviations,
            jax.tree.map(lambda leaf: leaf[sides], firings),
        )
        return Rates(both[:, 0], both[:, 1], heights)

    def rates_at(
        self,
        times: Float[Array, "points samples"],
        states: Float[Array, "points sides 6 samples"],
        deviations: Deviations | None,
        firings: Firing | None,
    ) -> tuple[Array, Float[Array, "points samples"]]:
        """The time derivatives of the `states` on both sides of some points, and the height of each point."""
        points, count = len(states), states.shape[-1]
        varied = (
            None
            if deviations is None
            else Deviations(xp.stack([deviations.values] * points), deviations.where)
        )
        flat = jax.tree.map(
            lambda leaf: xp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], points * count),
            for_all((times, states, varied, firings), count),
        )
        found = each_sample(
            _rates, (self.force, self.epoch), *flat, width=_NODES_AT_A_TIME, title="the forces"
        )
        return jax.tree.map(
            lambda leaf: xp.moveaxis(leaf.reshape(*leaf.shape[:-1], points, count), -2, 0), found
        )

    def body(self, name: str | None, times: Array, stop: Any = None) -> Float[Array, "9 samples"]:
        """The position, velocity and acceleration of a body about the centre, at times near to a `stop`."""
        return body_motion(self.force, name, self.epoch, times)


def fly(trajectory: Trajectory, propagator: Propagator) -> Arcs:
    """Fly each arc of a `trajectory` in turn, with the impulses between them.

    Returns the end of every arc.
    """
    kicks = impulses(trajectory)
    count = max(array.shape[-1] for array in (trajectory.x0, trajectory.times, trajectory.dv))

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


def ok_for(x: States) -> Int[Array, " samples"]:
    """The status OK for each of the samples of `x`."""
    return xp.full(x.shape[-1], Status.OK, np.int32)


def _with_end(of_nodes: Array, end: float = 0.0) -> Array:
    return xp.concatenate([of_nodes, xp.full((1, *of_nodes.shape[1:]), end)])


def _rates(
    shared: tuple[Force, Scalar],
    t: Scalar,
    states: Array,
    deviations: Deviations | None,
    firings: Firing | None,
) -> tuple[Array, Scalar]:
    """The rates of some states at one time and place, each with its own firing; and their least height."""
    force, epoch = perturbed(shared[0], deviations), shared[1]

    def under(firing: Firing | None) -> Force:
        return force if firing is None else powered(force, firing, epoch)

    first = under(jax.tree.map(lambda leaf: leaf[0], firings))
    scene = first.scene(epoch, t)
    accelerations = jax.vmap(lambda x, firing: under(firing).acceleration(scene, x))(states, firings)
    lowest = jnp.min(first.heights(scene, states[0]), initial=jnp.inf)
    return jnp.hstack([states[:, 3:], accelerations]), lowest
