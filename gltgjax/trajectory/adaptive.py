"""The adaptive propagator: diffrax integrates each sample's motion, with Φ and Γx."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Int

from gltgjax.core.backend import Array, is_traced
from gltgjax.core.drivers import in_batches
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.forces.thrust import Thrust
from gltgjax.propagation.coast import MAX_STEPS, coast
from gltgjax.propagation.derivatives import differentiable_coast
from gltgjax.propagation.parameters import perturbed
from gltgjax.runtime.programs import each_sample
from gltgjax.trajectory.flight import Arcs, Propagator, States, Trajectory


class Adaptive(Propagator):
    """Dopri8 at the relative tolerance `tol`. It gives Φ if `stm`, and with `record` every step.

    `most_steps` limits each arc's steps, unless they are recorded.
    """

    tol: Scalar
    stm: bool = eqx.field(static=True, default=True)
    record: bool = eqx.field(static=True, default=False)
    most_steps: Int[Array, " arcs"] | None = None

    @property
    def gives_transitions(self) -> bool:
        return self.stm

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        samples = x, trajectory.times[number], trajectory.times[number + 1], trajectory.deviations
        thrust, steps = jax.tree.map(lambda leaf: leaf[number], (trajectory.thrusts, self.most_steps))

        traced = is_traced((self, samples, thrust))

        def each(force: Force, *samples: Any) -> Arcs:
            shared = force, thrust, self.epoch, self.tol, self.stm, self.record, steps, traced
            return each_sample(_arc, shared, *samples, width=1, title="the adaptive integrator")

        def alone(sample: Any) -> Arcs:
            """With the deviations put into the force here, it shares the program of a flight without any."""
            deviations = jax.tree.map(lambda leaf: leaf[:, 0], sample[3])
            return each(perturbed(self.force, deviations), *sample[:3])

        if trajectory.deviations is not None:
            return in_batches(alone, samples, 1, 1)
        return each(self.force, *samples[:3])


def _arc(shared: tuple[Any, ...], x: State, start: Scalar, end: Scalar) -> Arcs:
    force, thrust, epoch, tol, stm, record, steps, traced = shared
    wrt = None
    if thrust is not None:
        force, wrt = force + thrust, _thrust_controls if stm else None
    steps = MAX_STEPS if steps is None else steps
    fly = differentiable_coast if traced else coast
    flown = fly(force, x, epoch, start, end, stm=stm, tol=tol, wrt=wrt, max_steps=steps, record=record)
    return Arcs(flown.state, flown.lowest, flown.status, flown.stm, flown.sensitivity, flown.nodes)


def _thrust_controls(force: Any) -> tuple[Array, ...]:
    thrust: Thrust = force.terms()[-1]
    return thrust.alpha, thrust.beta, thrust.thrust_n, thrust.mass
