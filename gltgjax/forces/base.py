"""What a force is, and the sum of forces."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape, replaced
from gltgjax.core.vectors import State, Vector
from gltgjax.environment.series import repeated_series, share_series

Description = dict[str, Any]
"""Sections by name. Each is a table of values whose keys end in their units, or a list of such tables."""


class ForceParameter(NamedTuple):
    """An array of a force that may be uncertain. A sigma is that of each entry, or of the `first_only`."""

    value: Array
    first_only: bool = False


class Force(eqx.Module):
    """The acceleration of one spacecraft. Forces add with `+`, and `force(t, x)` evaluates one (km/s²).

    To write your own, subclass this, declare its numbers as array fields and define
    `acceleration(self, t, x)`, with `t` in TDB seconds past J2000. The other methods are optional.
    """

    rough: ClassVar[bool] = False
    """True for a small force with kinks at the zeros of `switches`; a batch integrates it separately."""

    at_origin: ClassVar[bool] = False
    """True for a force that takes its body to be at the origin, and so cannot change centre by itself."""

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass does not inherit partials, or a shortcut to them, that ignore what it redefines."""
        super().__init_subclass__(**options)
        own = set(vars(cls))
        if "acceleration" in own and "partials" not in own:
            cls.partials = Force.partials  # type: ignore[method-assign]
        if own & {"acceleration", "partials"} and "acceleration_and_partials" not in own:
            cls.acceleration_and_partials = Force.acceleration_and_partials  # type: ignore[method-assign]

    def scene(self, epoch: Array, dt: Array) -> Any:
        """The part of the model that depends on the time `epoch` plus `dt` alone; by default that time.

        A batch computes it once for all samples. It must be a pytree of float arrays, smooth in
        time, must hold all that depends on the centre of integration, and must not depend on the
        force's own parameters, which may differ from sample to sample.
        """
        return epoch + dt

    @abc.abstractmethod
    def acceleration(self, scene: Any, x: State) -> Vector:
        """The acceleration (km/s²) at the state `x`, given the `scene` of its time."""

    def partials(self, scene: Any, x: State) -> Float[Array, "3 6"]:
        """The derivative of the acceleration in a `scene` by `x`, for the variational equations."""
        return jax.jacfwd(self.acceleration, 1)(scene, x)

    def acceleration_and_partials(self, scene: Any, x: State) -> tuple[Vector, Float[Array, "3 6"]]:
        """Both at once. Define it where they share work that the compiler cannot merge, such as a branch."""
        return self.acceleration(scene, x), self.partials(scene, x)

    def switches(self, scene: Any, x: State) -> Float[Array, " switches"]:
        """Smooth functions of `scene` and `x` that change sign wherever the acceleration is not smooth."""
        return jnp.zeros(0)

    def heights(self, scene: Any, x: State) -> Float[Array, " bodies"]:
        """The height (km) above the sphere of each body that this force belongs to."""
        return jnp.zeros(0)

    def with_mass(self, mass: Array) -> "Force":
        """This force on a spacecraft of another `mass` (kg). A powered flight asks for it as it burns.

        Define it if the force depends on the mass, as `eqx.tree_at(lambda old: old.mass, self, mass)`.
        By default the mass is passed on to any forces that this one holds. Beside a plain `Thrust`, as in
        `finite_burn`, every force keeps the mass that it was given.
        """

        def is_part(node: Any) -> bool:
            return isinstance(node, Force) and node is not self

        return jax.tree.map(
            lambda node: node.with_mass(mass) if is_part(node) else node, self, is_leaf=is_part
        )

    def describe(self, center: str) -> Description:
        """This force's numbers, for the `inputs` of a result. `center` names the body at the origin.

        By default it gives the name of the class and its scalar fields, in the section "other".
        """
        numbers = {name: value for name, value in vars(self).items() if eqx.is_array_like(value)}
        scalars = {name: value for name, value in numbers.items() if np.ndim(value) == 0}
        return {"other": [{"name": type(self).__name__, **scalars}]}

    def uncertain_parameters(self) -> dict[str, ForceParameter]:
        """The array fields to which a scenario can give a sigma, by their keys there; by default none."""
        return {}

    def terms(self) -> tuple["Force", ...]:
        """The forces that were added to make this one."""
        return (self,)

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Vector:
        return self.acceleration(self.scene(as_float(t), as_float(0.0)), as_shape(x, (6,), "x"))

    def __add__(self, other: "Force") -> "Force":
        if not isinstance(other, Force):
            return NotImplemented
        return other._added_to(self)

    def _added_to(self, other: "Force") -> "Force":
        return Sum(other._summands() + self._summands())

    def _summands(self) -> tuple["Force", ...]:
        return self.terms()


class Sum(Force):
    """Several forces at once. `force[i]` is the i-th that was added.

    Parts that were given the same `Ephemeris` evaluate it once between them.
    """

    parts: tuple[Force, ...]
    repeats: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, parts: tuple[Force, ...]) -> None:
        self.parts, self.repeats = parts, repeated_series(parts)

    def scene(self, epoch: Array, dt: Array) -> tuple[Any, ...]:
        return tuple(part.scene(epoch, dt) for part in self._summands())

    def acceleration(self, scene: tuple[Any, ...], x: State) -> Vector:
        return _total(*self._each("acceleration", scene, x))

    def partials(self, scene: tuple[Any, ...], x: State) -> Float[Array, "3 6"]:
        return _total(*self._each("partials", scene, x))

    def acceleration_and_partials(self, scene: tuple[Any, ...], x: State) -> tuple[Array, Array]:
        return jax.tree.map(_total, *self._each("acceleration_and_partials", scene, x))

    def switches(self, scene: tuple[Any, ...], x: State) -> Float[Array, " switches"]:
        return jnp.concatenate(self._each("switches", scene, x))

    def heights(self, scene: tuple[Any, ...], x: State) -> Float[Array, " bodies"]:
        return jnp.concatenate(self._each("heights", scene, x))

    def terms(self) -> tuple[Force, ...]:
        return self.parts

    def __getitem__(self, index: int) -> Force:
        return self.parts[index]

    def _summands(self) -> tuple[Force, ...]:
        return share_series(self.parts, self.repeats)

    def _each(self, method: str, scene: tuple[Any, ...], x: State) -> list[Array]:
        return [
            getattr(part, method)(its_scene, x) for part, its_scene in zip(self.parts, scene, strict=True)
        ]


class SurfaceForce(Force):
    """A force that has the spacecraft's `mass` among its fields, as drag and solar pressure have."""

    mass: eqx.AbstractVar[Array]

    def with_mass(self, mass: Array) -> Force:
        return replaced(self, mass=mass)


def check_force(force: Any) -> None:
    if not isinstance(force, Force):
        raise TypeError(f"force must be a Force, such as ZonalGravity, not {type(force).__name__}")


def _total(first: Array, *rest: Array) -> Array:
    return sum(rest, first)
