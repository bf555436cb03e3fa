"""Which way the body points: the matrix M of Nguyen's eq 3, from inertial to body axes."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_shape
from gltgjax.core.checks import direction, known, rotation
from gltgjax.core.vectors import Scalar, State, Vector, product
from gltgjax.environment.bodies import ECLIPTIC_POLE, identify
from gltgjax.forces.solar.triad import Matrix, triad, triad_derivative

MatrixSlope = Float[Array, "3 3 6"]


class PointingInputs(NamedTuple):
    """The time, the state about the attitude's body, and the vector from the spacecraft to the Sun."""

    t: Scalar
    x: State
    to_sun: Vector


class Attitude(eqx.Module):
    """A law for the inertial-to-body rotation M. `nadir`, `inertial`, `sun_pointing` and `of` make one."""

    law: ClassVar[str] = "steered"
    """What a report calls it."""

    @abc.abstractmethod
    def matrix(self, now: PointingInputs) -> Matrix:
        """M, whose rows are the body axes, given `now`: the time, the state and the vector to the Sun."""

    @abc.abstractmethod
    def derivative(self, now: PointingInputs) -> MatrixSlope:
        """The derivative of `matrix` with respect to the state in `now`."""

    @staticmethod
    def nadir(
        body: str | int | None = None, *, down: Any = (0, 0, 1), forward: Any = (1, 0, 0)
    ) -> "Attitude":
        """Point at a body. The defaults give Nguyen's frame, whose y axis is −r × v.

        Args:
            body: The ephemeris's centre unless given. It stays the same when the centre changes.
            down: The body vector that points at it.
            forward: The body vector that lies as nearly as it can along the velocity. In radial motion
                the inertial z axis stands in for the velocity, or the x axis within 45° of ±z.

        Returns:
            The attitude law.
        """
        return Nadir(_mounting(down, forward, "down", "forward"), _name(body))

    @staticmethod
    def inertial(inertial_to_body: ArrayLike | None = None) -> "Attitude":
        """Hold a constant attitude.

        Args:
            inertial_to_body: The rotation whose rows are the body axes; the identity unless given.

        Returns:
            The attitude law.

        Raises:
            ValueError: The matrix is not a rotation.
        """
        matrix = np.eye(3) if inertial_to_body is None else inertial_to_body
        return Inertial(rotation(matrix, "inertial_to_body"))

    @staticmethod
    def sun_pointing(
        *, sunward: Any = (0, 0, 1), up: Any = (0, 1, 0), pole: Any = ECLIPTIC_POLE
    ) -> "Attitude":
        """Point at the Sun.

        Args:
            sunward: The body vector that points at it.
            up: The body vector that points as nearly as it can at `pole`.
            pole: An inertial vector; the north pole of the ecliptic unless given.

        Returns:
            The attitude law.
        """
        return SunPointing(_mounting(sunward, up, "sunward", "up"), direction(pole, "pole"))

    @staticmethod
    def of(
        function: Callable[[Scalar, State, Vector], ArrayLike], body: str | int | None = None
    ) -> "Attitude":
        """Follow a law of your own.

        Args:
            function: A smooth JAX function `(t, x, to_sun)` that returns M. `t` is in TDB seconds past
                J2000, and `to_sun` runs from the spacecraft to the Sun. Make it a pytree
                (`jax.tree_util.Partial` or an equinox module) to change its numbers without recompiling.
            body: The body that `x` is about; the ephemeris's centre unless given.

        Returns:
            The attitude law.
        """
        is_plain = jax.tree_util.all_leaves([function])
        return Steered(jax.tree_util.Partial(function) if is_plain else function, _name(body))


class Inertial(Attitude):
    law: ClassVar[str] = "inertial"

    inertial_to_body: Matrix

    def matrix(self, now: PointingInputs) -> Matrix:
        return self.inertial_to_body

    def derivative(self, now: PointingInputs) -> MatrixSlope:
        return jnp.zeros((3, 3, 6))


class Nadir(Attitude):
    law: ClassVar[str] = "nadir"

    mounting: Matrix
    body: str | int | None = eqx.field(static=True)

    def matrix(self, now: PointingInputs) -> Matrix:
        return product(self.mounting, jnp.stack(triad(-now.x[:3], now.x[3:])))

    def derivative(self, now: PointingInputs) -> MatrixSlope:
        slopes = triad_derivative(-now.x[:3], now.x[3:], -jnp.eye(3, 6), jnp.eye(3, 6, 3))
        return product(self.mounting, jnp.stack(slopes))


class SunPointing(Attitude):
    law: ClassVar[str] = "Sun pointing"

    mounting: Matrix
    pole: Vector

    def matrix(self, now: PointingInputs) -> Matrix:
        return product(self.mounting, jnp.stack(triad(now.to_sun, self.pole)))

    def derivative(self, now: PointingInputs) -> MatrixSlope:
        slopes = triad_derivative(now.to_sun, self.pole, -jnp.eye(3, 6), jnp.zeros((3, 6)))
        return product(self.mounting, jnp.stack(slopes))


class Steered(Attitude):
    function: Callable[[Scalar, State, Vector], ArrayLike]
    body: str | int | None = eqx.field(static=True)

    def matrix(self, now: PointingInputs) -> Matrix:
        return as_shape(self.function(*now), (3, 3), "the result of the attitude function")

    def derivative(self, now: PointingInputs) -> MatrixSlope:
        return jax.jacfwd(lambda dx: self.matrix(PointingInputs(now.t, now.x + dx, now.to_sun - dx[:3])))(
            jnp.zeros(6)
        )


def _mounting(first: Any, second: Any, *names: str) -> Matrix:
    """The matrix whose columns are the triad of two body vectors."""
    first, second = direction(first, names[0]), direction(second, names[1])
    one, other = known(first), known(second)
    if one is not None and other is not None and np.linalg.norm(np.cross(one, other)) < 1e-9:
        raise ValueError(f"{names[0]} and {names[1]} must not be parallel, but both lie along {one.tolist()}")
    return _triad_columns(first, second)


@jax.jit
def _triad_columns(first: Vector, second: Vector) -> Matrix:
    return jnp.stack(triad(first, second), axis=1)


def _name(name: str | int | None) -> str | int | None:
    return None if name is None else identify(name)
