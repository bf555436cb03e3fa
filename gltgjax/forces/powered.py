"""The force on a powered arc: thrust held in axes that travel with the spacecraft, whose mass falls.

The engine's numbers are data and are in no scene, so one program and one mesh fly every arc of every sample.
"""

import dataclasses
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import STATIC, as_float, record, replaced
from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.vectors import Scalar, State, Vector, dot
from gltgjax.environment.ephemeris import Ephemeris, ephemerides_in
from gltgjax.forces.base import Force, Sum
from gltgjax.forces.legs import Legs

INERTIAL = -1.0
"""The `frame` of a thrust in inertial axes."""

Components = tuple[Array, ...]

_LEAST_SQUARE = 1e-100


@record
class Firing:
    """What an engine does on one arc. A batch has the samples last, and a trajectory's has the arcs first.

    Attributes:
        thrust: The vector (N) in its frame; zero on a coast.
        mass, flow: The spacecraft's mass (kg) at `start`, in seconds after the epoch, and its rate of fall.
        frame: The number of its axes among the `axes`, or INERTIAL.
        axes: Each is "vnb" or "rtn", with the body that it is about, which is None for the centre.
    """

    thrust: Float[Array, "3 *samples"]
    mass: Array
    flow: Array
    start: Array
    frame: Array
    axes: tuple[tuple[str, str | None], ...] = field(metadata=STATIC, default=())

    @classmethod
    def off(cls, mass: Array, axes: tuple[tuple[str, str | None], ...]) -> "Firing":
        """A coast with this `mass`."""
        zero = np.zeros((1,) * np.ndim(mass))
        return cls(np.zeros((3, *zero.shape)), mass, zero, zero, zero + INERTIAL, axes)

    def mass_at(self, time: Array) -> Array:
        return self.mass - self.flow * (time - self.start)

    def minus(self, other: "Firing") -> Float[Array, "5 samples"]:
        """The change from the `other` of the thrust, the mass and the flow, to first order."""
        mass = self.mass - other.mass + other.flow * (self.start - other.start)
        parts = self.thrust - other.thrust, mass[None], (self.flow - other.flow)[None]
        return xp.concatenate(for_all(parts, max(part.shape[-1] for part in parts)))

    def plus(self, change: Float[Array, "5 samples"]) -> "Firing":
        thrust, mass, flow = self.thrust + change[:3], self.mass + change[3], self.flow + change[4]
        return dataclasses.replace(self, thrust=thrust, mass=mass, flow=flow)


class Powered(Force):
    """`force` and a `firing`, whose times count from `epoch`. Each term sees the falling mass."""

    force: Force
    firing: Firing
    epoch: Scalar

    def scene(self, epoch: Array, dt: Array) -> Any:
        return self._sum().scene(epoch, dt)

    def acceleration(self, scene: Any, x: State) -> Vector:
        return self._sum().acceleration(scene, x)

    def acceleration_and_partials(self, scene: Any, x: State) -> tuple[Vector, Float[Array, "3 6"]]:
        return self._sum().acceleration_and_partials(scene, x)

    def switches(self, scene: Any, x: State) -> Float[Array, " switches"]:
        return self._sum().switches(scene, x)

    def heights(self, scene: Any, x: State) -> Float[Array, " bodies"]:
        return self._sum().heights(scene, x)

    def terms(self) -> tuple[Force, ...]:
        others, engine = self.force._summands(), (self.firing, self.epoch)
        lightened = (_Lightened(*engine, term) if _has_mass(term) else term for term in others)
        return *lightened, _Push(*engine, next(iter(ephemerides_in(others)), None))

    def _sum(self) -> Sum:
        return Sum(self.terms())


def powered(force: Force, firing: Firing, epoch: Scalar) -> Force:
    """`force` with this `firing`, in place of any that it has."""
    if isinstance(force, Legs):
        return replaced(force, force=powered(force.force, firing, epoch))
    return Powered(unpowered(force), firing, epoch)


def unpowered(force: Force) -> Force:
    """`force` as it was before it was `powered`."""
    if isinstance(force, Legs):
        return replaced(force, force=unpowered(force.force))
    return force.force if isinstance(force, Powered) else force


def engine_of(force: Force) -> Powered:
    """The part of a `powered` force that holds its firing."""
    part = force.force if isinstance(force, Legs) else force
    assert isinstance(part, Powered)
    return part


class _Timed(Force):
    """A term that needs the mass at each time."""

    firing: Firing
    epoch: Scalar

    def _time(self, epoch: Array, dt: Array) -> Scalar:
        return (epoch - self.epoch) + dt

    def _mass(self, time: Scalar) -> Scalar:
        """NaN where none is left."""
        mass = self.firing.mass_at(time)
        return jnp.where(mass > 0, mass, jnp.nan)


class _Push(_Timed):
    """The thrust. Its scene is the time, and the state of the body of each of the axes."""

    ephemeris: Ephemeris | None

    def scene(self, epoch: Array, dt: Array) -> tuple[Scalar, list[State | None]]:
        origins = [self._state(body, epoch, dt) for _, body in self.firing.axes]
        return self._time(epoch, dt), origins

    def acceleration(self, scene: tuple[Scalar, list[State | None]], x: State) -> Vector:
        (time, origins), firing = scene, self.firing
        thrust = local = tuple(firing.thrust)
        # Without the barriers XLA would work out the velocity and the axes again for each use of them.
        apart = jax.lax.optimization_barrier if firing.axes else lambda value: value
        x = apart(x)
        for number, ((frame, _), origin) in enumerate(zip(firing.axes, origins, strict=True)):
            inertial = _from_local(frame, local, x if origin is None else x - origin)
            thrust = tuple(
                jnp.where(firing.frame == number, *both) for both in zip(inertial, thrust, strict=True)
            )
        per_newton = 1e-3 / self._mass(time)
        return apart(jnp.stack([per_newton * component for component in thrust]))

    def _state(self, body: str | None, epoch: Array, dt: Array) -> State | None:
        return None if body is None or self.ephemeris is None else self.ephemeris.state(body, epoch, dt)


class _Lightened(_Timed):
    """A `force` that depends on the mass. Its scene is that force's, and the time."""

    force: Force

    @property
    def rough(self) -> bool:  # type: ignore[override]
        return self.force.rough

    def scene(self, epoch: Array, dt: Array) -> tuple[Any, Scalar]:
        return self.force.scene(epoch, dt), self._time(epoch, dt)

    def acceleration(self, scene: tuple[Any, Scalar], x: State) -> Vector:
        return self.force.with_mass(self._mass(scene[1])).acceleration(scene[0], x)

    def acceleration_and_partials(self, scene: tuple[Any, Scalar], x: State) -> tuple[Array, Array]:
        return self.force.with_mass(self._mass(scene[1])).acceleration_and_partials(scene[0], x)

    def switches(self, scene: tuple[Any, Scalar], x: State) -> Float[Array, " switches"]:
        return self.force.switches(scene[0], x)

    def heights(self, scene: tuple[Any, Scalar], x: State) -> Float[Array, " bodies"]:
        return self.force.heights(scene[0], x)


def _from_local(frame: str, local: Components, x: State) -> Components:
    """A vector in the "vnb" or "rtn" axes of `x`, made inertial. Radial motion has only the first axis.

    It is by component, as a batch runs three times slower on the matrices of `twobody.frames`.
    """

    def crossed(a: Components, b: Components) -> Components:
        return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]

    def over_length(a: Components) -> Scalar:
        return jnp.sqrt(1 / jnp.maximum(dot(a, a), _LEAST_SQUARE))

    r, v = tuple(x[:3]), tuple(x[3:])
    first, normal = v if frame == "vnb" else r, crossed(r, v)
    along, across, outward = local if frame == "vnb" else (local[0], local[2], -local[1])
    of_first, of_normal = over_length(first), over_length(normal)
    sizes = along * of_first, across * of_normal, outward * of_first * of_normal
    return tuple(dot(sizes, axes) for axes in zip(first, normal, crossed(first, normal), strict=True))


def _has_mass(force: Force) -> bool:
    pairs = zip(jax.tree.leaves(force), jax.tree.leaves(force.with_mass(as_float(1.0))), strict=True)
    return any(old is not new for old, new in pairs)
