"""A trajectory, its flight, and the flight's Jacobian. Samples are on the last axis of every array."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from gltgjax.core.backend import Array, for_all, scan, xp
from gltgjax.core.linalg import apply, matmul
from gltgjax.core.programs import each_sample
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.forces.thrust import Thrust
from gltgjax.propagation.centers import body_motion
from gltgjax.propagation.parameters import Deviations

States = Float[Array, "6 samples"]

_NODES_AT_A_TIME = 128


class Trajectory(NamedTuple):
    """A start and an end, with nodes between them at which there are impulses. Arcs join them.

    Attributes:
        x0: The state at the start. Each state is about the centre of its time.
        times: Of the start, the nodes and the end, in seconds after the propagator's epoch.
        dv: The impulse at each node.
        stops: For a propagator that is built on a reference trajectory, the stop of that reference
            which each of `times` stands for.
        deviations: Of each sample's force from the propagator's.
        thrusts: The engine on each arc, with the mass at the arc's start; its arrays have the arcs first.
    """

    x0: States
    times: Float[Array, "nodes+2 samples"]
    dv: Float[Array, "nodes 3 samples"]
    stops: Int[Array, " nodes+2"] | None = None
    deviations: Deviations | None = None
    thrusts: Thrust | None = None

    @classmethod
    def coast(
        cls, x0: States, begin: Array, end: Array, stops: Any = None, deviations: Deviations | None = None
    ) -> "Trajectory":
        """One arc."""
        times, stops = xp.stack(xp.broadcast_arrays(begin, end)), stops and xp.asarray(stops)
        return cls(x0, times, xp.zeros((0, 3, 1)), stops, deviations)


class Arcs(NamedTuple):
    """The end of one arc, or of each arc of a flight along a first axis.

    Attributes:
        states: Before any impulse there.
        lowest: The least height (km) above any body.
        transitions: The state transition matrix Φ, if the propagator gives it.
        sensitivities: With thrust, the derivative of the state by α, β, the thrust and the mass.
        steps: If they are recorded, the time and state after each step, and then infinities.
    """

    states: Array
    lowest: Array
    status: Array
    transitions: Array | None = None
    sensitivities: Array | None = None
    steps: Array | None = None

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

    @abc.abstractmethod
    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        """Fly the arc of that `number` from the states `x`."""

    def rates(self, trajectory: Trajectory, states: Array) -> Rates:
        """The `Rates` of a flight whose arcs end at `states`."""
        count = states.shape[-1]
        nodes = for_all((trajectory.times[1:], states, impulses(trajectory)), count)
        flat = [xp.moveaxis(each, 0, -2).reshape(*each.shape[1:-1], -1) for each in nodes]
        found = each_sample(
            _rates, (self.force, self.epoch), *flat, width=_NODES_AT_A_TIME, title="the forces"
        )
        return jax.tree.map(lambda leaf: xp.moveaxis(leaf.reshape(*leaf.shape[:-1], -1, count), -2, 0), found)

    def body(self, name: str | None, times: Array) -> Float[Array, "9 samples"]:
        """The position, velocity and acceleration of a body about the centre."""
        return body_motion(self.force, name, self.epoch, times)


def fly(trajectory: Trajectory, propagator: Propagator) -> Arcs:
    """Fly each arc in turn, and make the impulses between them."""
    kicks = impulses(trajectory)
    count = max(each.shape[-1] for each in (trajectory.x0, trajectory.times, trajectory.dv))

    def arc(x: States, number: Any) -> tuple[States, Arcs]:
        flown = propagator.arc(trajectory, number, x)
        return flown.states + kicks[number], flown

    return scan(arc, for_all(trajectory.x0, count), len(kicks))[1]


def impulses(trajectory: Trajectory) -> Float[Array, "arcs 6 samples"]:
    """What is added to the state at the end of each arc."""
    return xp.concatenate([xp.zeros_like(dv := _with_end(trajectory.dv)), dv], axis=1)


def onward(transitions: Float[Array, "arcs 6 6 samples"]) -> Float[Array, "arcs+1 6 6 samples"]:
    """Φ to the end of the flight, from its start and from the end of each arc."""
    products = [for_all(np.eye(6)[..., None], transitions.shape[-1])]
    for transition in transitions[::-1]:
        products.append(matmul(products[-1], transition))
    return xp.stack(products[::-1])


def control_jacobian(transitions: Array, rates: Rates | None) -> tuple[Array, Array]:
    """The GLTG memo's Γx for impulses, in closed form: the end state's derivative by their times and vectors.

    A later impulse changes the state by the jump of its rate, [−Δv; 0] plus that of any force that
    depends on velocity. Without `rates` the times are taken as fixed. The columns are on axis 1.
    """
    stms = onward(transitions)[1:-1]
    by_dv = xp.concatenate([stm[:, 3:] for stm in stms], axis=1)
    if rates is None:
        return xp.zeros_like(by_dv[:, : len(stms)]), by_dv
    jumps = (rates.before - rates.after)[:-1]
    return xp.stack([apply(stm, jump) for stm, jump in zip(stms, jumps, strict=True)], axis=1), by_dv


def ok_for(x: States) -> Int[Array, " samples"]:
    return xp.full(x.shape[-1], Status.OK, np.int32)


def _with_end(dv: Array) -> Array:
    return xp.concatenate([dv, xp.zeros((1, *dv.shape[1:]))])


def _rates(shared: tuple[Force, Scalar], t: Scalar, x: State, kick: State) -> Rates:
    force, epoch = shared
    scene, states = force.scene(epoch, t), jnp.stack([x, x + kick])
    before, after = jnp.hstack([states[:, 3:], jax.vmap(force.acceleration, (None, 0))(scene, states)])
    return Rates(before, after, jnp.min(force.heights(scene, x), initial=jnp.inf))
