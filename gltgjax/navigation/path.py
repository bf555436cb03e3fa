"""A plan's trajectory at any time, and the force's partials along it, made from concrete numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from gltgjax.core.backend import Array, take
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.forces.legs import on_leg
from gltgjax.forces.powered import Firing
from gltgjax.propagation.batch.mesh import capacity_for
from gltgjax.propagation.centers import center_shifts, legs_at
from gltgjax.propagation.parameters import Deviations, perturbed
from gltgjax.runtime.programs import each_sample
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory, fly

_INSTANT = 1e-6  # s; a shorter step is left out
_LEAST_CAPACITY, _POINTS_AT_A_TIME = 1024, 1056
# From the position, h times the velocity and h² times the acceleration at both ends, to the powers.
_HERMITE = np.linalg.inv(
    [
        np.polynomial.polynomial.polyval(end, np.polynomial.polynomial.polyder(np.eye(6), order))
        for end in (0, 1)
        for order in range(3)
    ]
)


class FlownSteps(NamedTuple):
    """The integrator's steps along a flight, which are on the last axis.

    Each lasts until the next `starts`. Its `first` and `last` states, `lengths` apart, are about the centre
    of its leg.
    """

    starts: Float[Array, " steps"]
    lengths: Float[Array, " steps"]
    first: Float[Array, "6 steps"]
    last: Float[Array, "6 steps"]
    legs: Int[Array, " steps"]
    firings: Firing | None


class Path(NamedTuple):
    """A polynomial of degree five for the position in each step. The arrays are padded with late steps."""

    starts: Float[Array, " steps"]
    lengths: Float[Array, " steps"]
    powers: Float[Array, "steps 6 3"]
    legs: Int[Array, " steps"]

    def at(self, t: Any) -> tuple[State, Array]:
        """The state at one time about the centre of a leg, and the number of that leg."""
        step = jnp.maximum(jnp.searchsorted(self.starts, t, "right", method="scan_unrolled") - 1, 0)
        share, powers = (t - self.starts[step]) / self.lengths[step], self.powers[step]
        position, rate = powers[-1], jnp.zeros(3)
        for power in reversed(powers[:-1]):
            position, rate = position * share + power, rate * share + position
        return jnp.concatenate([position, rate / self.lengths[step]]), self.legs[step]


class TrackedFlight(NamedTuple):
    """A flight under a `force` until `end`, of which `where` picks so many uncertain `parameters`."""

    force: Force
    epoch: Scalar
    where: Callable[[Any], Any] | None
    parameters: int
    steps: FlownSteps
    end: float

    @classmethod
    def of(cls, trajectory: Trajectory, adaptive: Adaptive, where: Any, parameters: int) -> "TrackedFlight":
        """Fly a `trajectory` and keep its steps. Raises `ValueError` if it cannot be flown."""
        force, epoch = adaptive.force, adaptive.epoch
        arcs = fly(trajectory, Adaptive(force, epoch, adaptive.tol, stm=False, record=True))
        if (status := Status(int(arcs.failure[0]))) != Status.OK:
            raise ValueError(f"the trajectory that is to be tracked cannot be flown: {status.name.lower()}")
        assert arcs.steps is not None
        pairs, numbers = np.zeros((0, 2, 7)), np.zeros(0, int)
        for number, nodes in enumerate(arcs.steps[..., 0]):
            nodes = nodes[np.isfinite(nodes[:, 0])]
            steps = np.stack([nodes[:-1], nodes[1:]], axis=1)[np.diff(nodes[:, 0]) > _INSTANT]
            # The coast to a finite burn's time goes beyond its ignition.
            kept = pairs[:, 0, 0] < nodes[0, 0]
            pairs = np.concatenate([pairs[kept], steps])
            numbers = np.append(numbers[kept], [number] * len(steps))
        if not len(pairs):
            raise ValueError("the trajectory that is to be tracked must last some time")
        (starts, ends), (first, last) = pairs[..., 0].T, pairs[..., 1:].transpose(1, 2, 0)
        legs = legs_at(force, epoch, (starts + ends) / 2)
        last = last + center_shifts(force, epoch, np.append(legs[1:], legs[-1]), legs, ends)
        firings = jax.tree.map(lambda leaf: leaf[numbers.astype(int), ..., 0].T, trajectory.firings)
        return cls(
            force,
            epoch,
            where,
            parameters,
            FlownSteps(starts, ends - starts, first, last, legs, firings),
            ends[-1],
        )

    def path(self) -> Path:
        starts, lengths, first, last, legs, _ = self.steps
        ends = []
        for times, x in ((starts, first), (starts + lengths, last)):
            acceleration = self.forces(np.arange(len(starts)), times, x)[0]
            ends += [x[:3], lengths * x[3:], lengths**2 * acceleration]
        spare = capacity_for(len(starts), _LEAST_CAPACITY) - len(starts)
        powers = np.einsum("pe,eis->spi", _HERMITE, np.stack(ends))
        padded = (
            np.concatenate([array, array[-1:].repeat(spare, axis=0)]) for array in (lengths, powers, legs)
        )
        return Path(np.append(starts, np.full(spare, np.inf)), *padded)

    def forces(self, steps: Array, times: Array, x: Array) -> tuple[Array, Array]:
        """The acceleration at some states within `steps`, and its partials by the state and parameters."""
        deviations = Deviations(np.zeros((self.parameters, 1)), self.where, take(self.steps.firings, steps))
        points = times, x, self.steps.legs[steps], deviations
        return each_sample(
            _forces, (self.force, self.epoch), *points, width=_POINTS_AT_A_TIME, title="the partials"
        )


def states_on(path: Path, times: Array) -> Float[Array, "6 times"]:
    return each_sample(_state, path, times, width=_POINTS_AT_A_TIME, title="the trajectory")


def _state(path: Path, t: Scalar) -> State:
    return path.at(t)[0]


def _forces(
    shared: tuple[Force, Scalar], t: Scalar, x: State, leg: Array, deviations: Deviations
) -> tuple[Array, Array]:
    def under(values: Array) -> Force:
        return on_leg(perturbed(shared[0], Deviations(values, deviations.where, deviations.firing)), leg)

    force = under(deviations.values)
    scene = force.scene(shared[1], t)
    acceleration, by_state = force.acceleration_and_partials(scene, x)
    by_parameters = jax.jacfwd(lambda values: under(values).acceleration(scene, x))(deviations.values)
    return acceleration, jnp.hstack([by_state, by_parameters])
