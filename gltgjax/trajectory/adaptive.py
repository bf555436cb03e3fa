"""The adaptive propagator: diffrax integrates each sample's motion, with Φ and Γx."""

from typing import Any

import equinox as eqx
from jaxtyping import Int

from gltgjax.core.backend import Array, is_traced
from gltgjax.core.drivers import in_batches
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.forces.powered import Firing, engine_of, powered, unpowered
from gltgjax.propagation.coast import MAX_STEPS, coast
from gltgjax.propagation.derivatives import differentiable_coast
from gltgjax.propagation.parameters import Deviations, perturbed
from gltgjax.runtime.programs import each_sample
from gltgjax.trajectory.flight import Arcs, Propagator, States, Trajectory

# A trial may pass through a body, which takes some hundred steps. One that drag has stopped there would sink
# on in tiny steps for as long as it is flown.
_MOST_STEPS_BELOW = 1000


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
        deviations, steps = trajectory.deviations_on(number), self.most_steps
        firing = deviations.firing if deviations else None
        samples = x, trajectory.times[number], trajectory.times[number + 1], firing
        traced = is_traced((self, samples, deviations))

        def one_sample(force: Force, *samples: Any) -> Arcs:
            most = None if steps is None else steps[number]
            force = force if firing is None else unpowered(force)
            shared = force, self.epoch, self.tol, self.stm, self.record, most, traced
            return each_sample(_arc, shared, *samples, width=1, title="the adaptive integrator")

        def alone(sample: Any) -> Arcs:
            """Fly one sample with its deviations in the force, to share a plain flight's program."""
            assert deviations is not None
            return one_sample(
                perturbed(self.force, Deviations(sample[-1][:, 0], deviations.where)), *sample[:-1]
            )

        if deviations and deviations.where:
            return in_batches(alone, (*samples, deviations.values), 1, 1)
        return one_sample(self.force, *samples)


def _arc(shared: tuple[Any, ...], x: State, start: Scalar, end: Scalar, firing: Firing | None) -> Arcs:
    force, epoch, tol, stm, record, steps, traced = shared
    wrt = None
    if firing is not None:
        force, wrt = powered(force, firing, epoch), _of_firing if stm else None
    steps = MAX_STEPS if steps is None else steps
    fly = differentiable_coast if traced else coast
    limits: dict[str, Any] = {"max_steps": steps, "most_steps_below": _MOST_STEPS_BELOW}
    flown = fly(force, x, epoch, start, end, stm=stm, tol=tol, wrt=wrt, record=record, **limits)
    return Arcs(
        flown.state, flown.lowest, flown.status, flown.stm, steps=flown.nodes, by_firing=flown.sensitivity
    )


def _of_firing(force: Force) -> tuple[Array, ...]:
    firing = engine_of(force).firing
    return firing.thrust, firing.mass, firing.flow
