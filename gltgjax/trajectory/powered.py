"""Powered arcs of a plan: thrust held in axes that travel with the spacecraft, whose mass falls."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import apply
from gltgjax.core.vectors import Scalar, State, Vector
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.forces.base import Force
from gltgjax.forces.thrust import Thrust
from gltgjax.trajectory.axes import Axes

FRAMES = ("inertial", "vnb", "rtn")

Scene = tuple[Any, Scalar, State]
"""That of the other forces, the seconds since ignition, and the state of the body of the axes."""


class SteeredThrust(Thrust):
    """A thrust whose α and β are in `FRAMES[frame]`, about row `body` of the ephemeris; −1 is the centre.

    Adding it to a force makes that force `Powered`. The axes are data, so one program flies every arc.
    """

    frame: Int[Array, ""]
    body: Int[Array, ""]

    def __init__(self, force: Force, axes: Sequence[Axes | None], **numbers: Array) -> None:
        """One for each of `axes`, on a first axis. `numbers` are the fields of a `Thrust`."""
        for name, value in numbers.items():
            setattr(self, name, value)
        self.frame = xp.asarray([FRAMES.index(own.frame) if own else 0 for own in axes])
        self.body = xp.asarray(
            [ephemerides_in(force)[0].index(own.body) if own and own.body else -1 for own in axes]
        )

    def _added_to(self, other: Force) -> Force:
        return Powered(other, self)


class Powered(Force):
    """`force` and a `thrust`, whose falling mass it is given through `with_mass`."""

    force: Force
    thrust: SteeredThrust

    def scene(self, epoch: Array, dt: Array) -> Scene:
        thrust, origin = self.thrust, jnp.zeros(6)
        for ephemeris in ephemerides_in(self.force)[:1]:
            origin = jnp.where(thrust.body < 0, 0.0, ephemeris.states(epoch, dt)[thrust.body])
        return self.force.scene(epoch, dt), (epoch - thrust.t0) + (dt - thrust.start), origin

    def acceleration(self, scene: Scene, x: State) -> Vector:
        return self._lightened(scene).acceleration(scene[0], x) + self._push(scene, x)

    def acceleration_and_partials(self, scene: Scene, x: State) -> tuple[Vector, Float[Array, "3 6"]]:
        acceleration, partials = self._lightened(scene).acceleration_and_partials(scene[0], x)
        return acceleration + self._push(scene, x), partials + jax.jacfwd(self._push, 1)(scene, x)

    def switches(self, scene: Scene, x: State) -> Float[Array, " switches"]:
        return self.force.switches(scene[0], x)

    def heights(self, scene: Scene, x: State) -> Float[Array, " bodies"]:
        return self.force.heights(scene[0], x)

    def terms(self) -> tuple[Force, ...]:
        return (*self.force.terms(), self.thrust)

    def _push(self, scene: Scene, x: State) -> Vector:
        _, elapsed, origin = scene
        push, relative = self.thrust.push(elapsed), (x - origin)[:, None]
        vnb, rtn = [apply(Axes(frame, None).matrix(relative), push[:, None])[:, 0] for frame in FRAMES[1:]]
        return jnp.where(self.thrust.frame == 0, push, jnp.where(self.thrust.frame == 1, vnb, rtn))

    def _lightened(self, scene: Scene) -> Force:
        return self.force.with_mass(self.thrust.mass - self.thrust.flow * scene[1])
